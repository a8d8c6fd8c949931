"""Checking a constrained model's data and domain, and laying out its knots."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Frame
from fastkrig.inputs import checks, dataframes
from fastkrig.inputs.checks import Array, Names
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.parameters import check_entry
from fastkrig.models.constrained.conditioning import Observations, System
from fastkrig.models.constrained.constraints import Constraint
from fastkrig.models.constrained.polytope import Contradiction, Polytope
from fastkrig.models.constrained.splines import Splines, default_knots, given_knots

# Default knots are multiplied by these in turn until the exact data can be met. The last
# resort is a basis with kinks.
REFINEMENTS = 1, 2, 6


def check_observations(
    X: Any, y: Any, noise: Any, operator: Any, names: Any
) -> tuple[Observations, Names]:
    points, columns = checks.check_table(X)
    n = len(points)
    labels = dataframes.row_labels(X)
    if operator is None:
        y, noise = dataframes.align_rows(labels, y=y, noise=noise)
    else:
        y, noise = dataframes.align_rows(
            dataframes.row_labels(operator), "operator", y=y, noise=noise
        )
        operator = checks.as_real(
            "operator", dataframes.match_columns_to_rows(operator, labels, "operator")
        )
        operator = checks.Queries(operator, n, None, "operator").whole(check_size=True)
        if not operator.any(axis=1).all():
            raise InputError(f"Row {np.argmin(operator.any(axis=1))} of operator is zero. Drop it.")
        n = len(operator)
        labels = None
    values = checks.check_values(y, n)
    variances = checks.check_noise(noise, n)
    data = Observations(points, values, variances, operator, labels)
    return data, checks.check_names(names, points.shape[1], columns)


def first_outside(X: Array, box: Array) -> int | None:
    margin = 1e-12 * np.ptp(box, axis=1) + 4 * np.spacing(np.abs(box).max(axis=1))
    is_outside = np.any((box[:, 0] - margin > X) | (box[:, 1] + margin < X), axis=1)
    return int(is_outside.argmax()) if is_outside.any() else None


def check_domain(domain: Any, X: Array, names: Names) -> Array:
    if domain is None:
        return np.column_stack([X.min(axis=0), X.max(axis=0)])
    is_pair = isinstance(domain, list | tuple | np.ndarray) and all(map(checks.is_number, domain))
    boxes = [law.box for law in Laws([domain] if is_pair else domain, X.shape[1], names).each]
    if None in boxes:
        raise InputError(f"domain is {domain!r}. Use one (low, high) pair an input.")
    if (row := first_outside(X, np.array(boxes))) is not None:
        raise InputError(
            f"Row {row} of X, {X[row].tolist()}, is outside the domain {boxes}. Widen it."
        )
    return np.array(boxes)


def make_system(
    data: Observations,
    names: Names,
    box: Array,
    constraints: tuple[Constraint, ...],
    nugget: Any,
    n_knots: Any,
    knots: Any,
) -> tuple[System, Polytope, list[str]]:
    """Lay out the knots and check that the exact data can be met. Also return any warnings."""
    nugget = check_entry("nugget", nugget, zero=True)
    warnings = []
    if data.operator is None and nugget == 0:
        runs = Runs(Sites.of(data.X, data.b, data.noise), nugget)
        data = replace(data, b=runs.sites.y[runs.site_of])
        warnings = runs.conflicts()
    is_exact = (data.noise == 0) & (nugget == 0)
    # A combination may involve any point, so one exact row makes them all count.
    is_exact_point = is_exact if data.operator is None else np.full(len(data.X), is_exact.any())
    exact = data.X[is_exact_point]
    frame = Frame.of(data.X, data.values)
    given = given_knots(n_knots, knots, box)
    scale = float(np.sqrt(frame.spread) or abs(frame.level) or 1.0)
    failure = None
    refinements = REFINEMENTS[: 1 if given else None]
    attempts = [(factor, True) for factor in refinements]
    if len(box) == 1:
        attempts.append((1, False))
    for refinement, is_smooth in attempts:
        try:
            splines = Splines(
                given or default_knots(box, exact, refinement),
                constraints,
                checks.input_names(names, len(box)),
                is_smooth,
            )
            system = System(data, splines, float(frame.level), scale, nugget != 0)
            return system, system.polytope(np.arange(len(data.b))), warnings
        except Contradiction as error:
            failure = error
        except InputError:
            if failure is None:
                raise
    raise InputError(str(failure))
