"""The reasons not to trust a constrained model, each as a sentence with its remedy."""

import numpy as np

from fastkrig.gp.interpolation import MISSED
from fastkrig.inputs.checks import Array
from fastkrig.models.constrained.conditioning import Conditioned, System

# Excesses of χ² that chance does not explain: over the count of rows, in its deviations, and of the
# mean over the mode.
MISFIT = 6.0
BIAS = 12.0
# The knots' error may be this many times the deviation before bands are too narrow.
COARSE = 2.0


def _misses(system: System, noises: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return each row's residual in deviations of y, and its χ², which is zero if it is exact."""
    misses = (system.A @ coefficients - system.b) * ~system.is_exact
    return misses, misses**2 / np.where(system.is_exact, 1.0, noises)


def mode_warnings(system: System, law: Conditioned) -> list[str]:
    misses, squares = _misses(system, law.noises, law.mode)
    n = np.sum(~system.is_exact)
    if squares.sum() <= n + MISFIT * np.sqrt(2 * n) + BIAS or np.abs(misses).max() < MISSED:
        return []
    return [
        f"The mode misses the data by {np.sqrt(squares.sum() / n):.3g} times their noise, most at "
        f"rows {np.argsort(-squares)[:3].tolist()}. Check the constraints and their direction. "
        "If they are right, use more knots or a larger nugget."
    ]


def _knot_error(system: System, coefficients: Array) -> float:
    """Return the root mean square error of straight lines between knots, from their bends."""
    splines = system.splines
    square = 0.0
    for axis, knots in enumerate(splines.knots):
        if splines.degrees[axis] == 1 and len(knots) > 2:
            values = np.moveaxis(coefficients.reshape(splines.shape), axis, -1)
            steps = np.diff(knots)
            bends = np.diff(np.diff(values) / steps) * (steps[1:] + steps[:-1]) / 2
            square += np.mean(bends**2) / 120
    return float(np.sqrt(square))


def draw_warnings(system: System, law: Conditioned, draws: Array) -> list[str]:
    warnings = []
    mean = draws.mean(axis=0)
    (misses, squares), at_mode = (_misses(system, law.noises, c) for c in (mean, law.mode))
    if squares.sum() > at_mode[1].sum() + BIAS and np.abs(misses).max() > MISSED:
        warnings.append(
            "The data lie along a constraint, and paths keep away from it, so their mean and bands "
            "are biased there. Trust the mode, and use fewer knots or constraints for bands."
        )
    error = _knot_error(system, mean)
    deviation = np.sqrt(np.sum(law.root**2) / len(mean))
    if error > max(COARSE * deviation, 1e-6):
        warnings.append(
            f"Straight lines between the knots err by about {error * system.scale:.2g}, which the "
            "bands leave out, so they are too narrow. Use more knots, or that error's square as "
            "the nugget."
        )
    return warnings
