"""The expected hypervolume improvement, for several objectives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.sequential.hypervolume import log_hypervolume_improvements
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices
from fastkrig.sequential.answers.dominance import (
    default_reference,
    is_undominated,
    undominated_boxes,
)
from fastkrig.sequential.criteria.base import (
    Acquisition,
    Context,
    Criterion,
    scattered,
    score_by_all_moments,
    score_by_moments,
)
from fastkrig.sequential.criteria.improvement import constant, near_best_runs
from fastkrig.sequential.modelling.prediction import OutputScale

HINTS = 384
CANDIDATES = 384


def check_reference(reference: Any, count: int | None = None) -> tuple[float, ...]:
    point = checks.as_real("reference", reference).astype(np.float64)
    is_valid = point.ndim == 1 and len(point) == (count or max(len(point), 1))
    if not (is_valid and np.all(np.abs(point) < checks.LARGEST)):
        raise InputError(
            f"reference is {reference!r}{f', for {count} objectives' if count else ''}. Use one "
            "finite number for each objective: the worst value that is still of interest."
        )
    return tuple(point.tolist())


def _log_slopes(scale: OutputScale, levels: Array, lower: Indices, upper: Indices) -> Array:
    """Return how much longer each side is in the user's units than on the process's scale."""
    if not (scale.warp.width or scale.output):
        return np.zeros(len(lower))
    tops = levels[upper]
    bottoms = np.minimum(np.where(lower > 0, levels[lower], tops), tops - 1e-6)
    return np.log((scale.to_user(tops) - scale.to_user(bottoms)) / (tops - bottoms) + 1e-300)


@dataclass(frozen=True)
class ExpectedHypervolumeImprovement(Criterion):
    """EHVI: the expected growth of the volume that the feasible runs dominate.

    It is exact for independent objectives, and is computed as a logarithm. If an objective is
    warped, the warp is taken as linear between the front's values.

    Parameters
    ----------
    reference : sequence of float, optional
        The worst value of each objective that is still of interest, where the volume ends. The
        default follows the front, a little beyond its worst values.

    References
    ----------
    Emmerich, Giannakoglou and Naujoks (2006); Lacour, Klamroth and Fonseca (2017).

    Examples
    --------
    >>> criterion = fk.sequential.ExpectedHypervolumeImprovement(reference=[1.0, 1.0])
    >>> optimizer = fk.Optimizer([(-2, 3)], criterion, n_objectives=2, n_initial=6, rng=0)
    >>> x = np.linspace(-2, 3, 6)
    >>> optimizer.tell(x, np.column_stack([x**2, (x - 1) ** 2])).ask().round(1)
    array([[0.5]])
    """

    reference: Any = None
    _goal = "front"

    def __post_init__(self) -> None:
        if self.reference is not None:
            object.__setattr__(self, "reference", check_reference(self.reference))

    def _acquisition(self, context: Context) -> Acquisition:
        if not context.is_feasible.any():
            return Acquisition(
                score_by_moments(context.predictor, constant), near_best_runs(context)
            )
        m = context.outputs.n_objectives
        predictors = context.predictors[:m]
        X = context.X[context.is_feasible]
        Z = context.values[context.is_feasible, :m]
        for j, predictor in enumerate(predictors):
            Z[:, j] = predictor.mean(X) if predictor.noise else Z[:, j]
        scales = [predictor.scale for predictor in predictors]
        reference = self.reference
        if reference is None:
            Y = np.column_stack([scale.to_user(z) for scale, z in zip(scales, Z.T, strict=True)])
            reference = default_reference(Y)
        reference = np.array(
            [scale.to_process(y) for scale, y in zip(scales, reference, strict=True)]
        )
        levels, boxes = undominated_boxes(Z, reference)
        log_weights = np.sum(
            [_log_slopes(scale, levels[j], *boxes[:, :, j].T) for j, scale in enumerate(scales)],
            axis=0,
        )
        scratch = np.empty((*levels.shape, 3)), np.empty(len(boxes))

        def formula(moments: Array) -> tuple[Array, Array]:
            values = np.empty(moments.shape[2])
            slopes = np.zeros(moments.shape)
            log_hypervolume_improvements(
                moments, levels, boxes, log_weights, values, slopes, *scratch
            )
            return values, slopes

        front = context.domain.to_unit(X[is_undominated(Z)])
        first, second = front[context.rng.integers(len(front), size=(2, HINTS))]
        # The front's points tend to lie on a curve or a surface, so half the hints lie between two.
        shares = np.maximum(context.rng.uniform(-1, 1, (HINTS, 1)), 0.0)
        hints = scattered(first + shares * (second - first), context.rng)
        return Acquisition(score_by_all_moments(predictors, formula), hints, CANDIDATES)
