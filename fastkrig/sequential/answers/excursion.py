"""The result of an inversion: an excursion set and its probability."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import warn_each
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.kriging import Kriging, fit_of, model_of
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sensitivity.intervals import REPLICATES, replicated_sample
from fastkrig.sequential.answers.importance_sampling import resample
from fastkrig.sequential.criteria.uncertainty_reduction import (
    UncertaintyReduction,
    density_for,
    standard_scores,
)
from fastkrig.sequential.modelling.prediction import Believer, OutputScale
from fastkrig.sequential.modelling.surrogate import Surrogate, is_noisy
from fastkrig.sequential.modelling.ties import common_step, is_tie, separating_level
from fastkrig.sequential.search.domain import Domain

# The probability is a mean over a pool, and its interval comes from paths at some of its points.
POOL = 2**17
TARGETS = 1000
PATHS = 2000
# The points in each round that adapts the pool's density, and the most rounds.
EFFORT = 2**13, 8
HALVINGS = 50
# More than this share of equal results is no coincidence.
PLATEAU = 0.15
# Nor are so many ties with the threshold, even if all the inputs are continuous.
FEWEST_TIES = 4


def _plateau_warnings(X: Array, y: Array, threshold: float, is_discrete: Mask) -> list[str]:
    distinct = np.unique(np.column_stack([X, y])[~np.isnan(y)], axis=0)[:, -1]
    values, counts = np.unique(distinct, return_counts=True)
    is_counted = common_step(values) > 0
    ties = int(is_tie(distinct, threshold).sum())
    if not is_counted and ties >= (1 if is_discrete.any() else FEWEST_TIES):
        return [
            f"{ties} of the runs tie with the threshold. The model cannot follow a plateau, so the "
            "probability and its interval may be far off. Let f return a signed margin that is "
            "not clipped, or move the threshold between two values that f can take."
        ]
    if counts.max() <= max(4, PLATEAU * len(distinct)):
        return []
    # The runs gather along the threshold, where a count of whole inputs repeats its values.
    if is_counted and is_discrete.all() and 0 < counts.argmax() < len(counts) - 1:
        return []
    return [
        f"{counts.max()} of the runs give the same value, {values[counts.argmax()]:g}. The "
        "model cannot follow a plateau, so the probability and its interval may be far off. "
        "Let f return a signed margin that is not clipped or rounded."
    ]


def _failure_warnings(y: Array) -> list[str]:
    if not (count := int(np.isnan(y).sum())):
        return []
    return [
        f"{count} of the {len(y)} runs failed. Where f has no value, the probability and its "
        "interval rest on the model's extrapolation. If a failed run means that the system fails, "
        "let f return a value on that side of the threshold."
    ]


class Excursion:
    """What a study knows of the set where f <= threshold, or with `above` where f > threshold.

    Attributes
    ----------
    probability : float
        The set's probability under the inputs' law, averaged over the model's uncertainty.
    probability_std : float
        Its deviation, from conditional simulations and the error of the quadrature.
    interval : (float, float)
        A 95% interval for it.
    model : Kriging
        A model of f. The results come from the study's own, which may be of a warped f.
    X, y : arrays
        All the runs, with NaN in y for those that failed.
    n_initial : int
        How many of them came before the criterion chose.
    threshold : float
    above : bool
    warnings : tuple of str
        The reasons to doubt the result, which were also issued.

    Examples
    --------
    >>> result = fk.invert(np.sum, [(0, 1), (0, 1)], threshold=0.6, budget=12, rng=0)
    >>> round(result.probability, 3)
    0.18
    """

    @serial_blas
    def __init__(
        self,
        criterion: UncertaintyReduction,
        model: Kriging | AutoKriging,
        domain: Domain,
        X: Array,
        y: Array,
        n_initial: int,
        seed: int,
        *,
        surrogate: Surrogate | None = None,
    ) -> None:
        self.threshold = criterion.threshold
        self.above = criterion.above
        self.model = model
        self.X = domain.laws.decode(X)
        self.y = y
        self.n_initial = n_initial
        self._domain = domain
        self._seed = seed
        fit = surrogate.current if surrogate else fit_of(model, "Excursion")
        scale = surrogate.scale if surrogate else OutputScale(output=fit.runs.output)
        self._predictor = Believer(fit.posterior, 0.0, None, fit.runs.transform, scale)
        level = self.threshold
        if not is_noisy(fit):
            level = separating_level(X, y, level, domain.is_discrete)
        self._level = scale.to_process(level)
        rng = np.random.default_rng(seed)
        self._mixture, is_lower = density_for(self._predictor, domain, X, level, EFFORT, rng)
        rare, draws = self._rarer_probability(is_lower, model_of(fit), rng)
        if is_lower == self.above:
            rare = 1 - rare
            draws = 1 - draws
        self.probability = rare
        self.probability_std = float(draws.std())
        low, high = np.quantile(draws, [0.025, 0.975]).tolist()
        self.interval = min(low, rare), max(high, rare)
        self.warnings = (
            *_plateau_warnings(X, y, self.threshold, domain.is_discrete),
            *_failure_warnings(y),
            *self._one_sided_warnings(),
        )
        warn_each(self.warnings)

    def _heights(self, Z: Array) -> Array:
        return standard_scores(*self._predictor.observed_moments(Z), self._level)

    def _rarer_probability(
        self, is_lower: bool, model: Kriging, rng: np.random.Generator
    ) -> tuple[float, Array]:
        """Return the mean probability of one side of the threshold, and draws of it."""
        from scipy.special import ndtr

        predictor = self._predictor
        sign = 1.0 if is_lower else -1.0
        scores, logs = self._mixture.sample(replicated_sample(POOL, self._domain.d + 1, rng))
        pool = self._domain.from_normal_scores(scores)
        weights = np.exp(logs)
        heights = sign * self._heights(pool)
        chances = ndtr(heights)
        parts = (weights * chances).reshape(-1, REPLICATES).sum(axis=0) * REPLICATES
        factors = model.calibration_.factors(PATHS, rng)
        wider = ndtr(heights / np.quantile(factors, 0.9))
        rows, weights = resample(scores, weights, np.sqrt(wider * (1 - wider)), TARGETS, rng)
        mean = predictor.mean(pool[rows])
        paths = predictor.observed.sample(predictor.transformed(pool[rows]), PATHS, rng)
        is_inside = sign * (self._level - mean - factors[:, None] * (paths - mean)) >= 0
        draws = parts.mean() + (is_inside - chances[rows]) @ weights
        draws += rng.standard_t(REPLICATES - 1, PATHS) * parts.std() / math.sqrt(REPLICATES - 1)
        return float(np.clip(parts.mean(), 0, 1)), draws.clip(0, 1)

    def _one_sided_warnings(self) -> list[str]:
        is_above = self.y[~np.isnan(self.y)] > self.threshold
        if is_above.any() and not is_above.all():
            return []
        return [
            f"All the runs are {'above' if is_above[0] else 'at or below'} the threshold, so the "
            "probability is extrapolated. Check the threshold, or add runs."
        ]

    def excursion_probability(self, X: ArrayLike) -> Array:
        """Return the chance that each point lies in the set.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        array of shape (q,)

        Examples
        --------
        >>> result = fk.invert(np.sum, [(0, 1), (0, 1)], threshold=0.6, budget=12, rng=0)
        >>> result.excursion_probability([[0.1, 0.2], [0.5, 0.5]]).round(2)
        array([1., 0.])
        """
        from scipy.special import ndtr

        heights = self._heights(self._domain.read(X))
        return ndtr(-heights if self.above else heights)

    def contains(self, X: ArrayLike) -> Mask:
        """Tell which points lie in the estimated set, where that chance is at least a half.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        boolean array of shape (q,)

        Examples
        --------
        >>> result = fk.invert(np.sum, [(0, 1), (0, 1)], threshold=0.6, budget=12, rng=0)
        >>> result.contains([[0.1, 0.2], [0.5, 0.5]])
        array([ True, False])
        """
        return self._contains(self._domain.read(X))

    def _margins(self, Z: Array) -> Array:
        return self._predictor.mean(Z) - self._level

    def _contains(self, Z: Array) -> Mask:
        return (self._margins(Z) > 0) == self.above

    def level_set(self, n: int = 200) -> Array:
        """Return points where the predicted mean equals the threshold.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d), or (0, d) if the mean does not cross the threshold

        Examples
        --------
        >>> result = fk.invert(np.sum, [(0, 1), (0, 1)], threshold=0.6, budget=12, rng=0)
        >>> result.level_set(3).sum(axis=1).round(2)
        array([0.6, 0.6, 0.6])
        """
        rng = np.random.default_rng(self._seed)
        domain = self._domain
        n = checks.check_size("n", n, 20 * domain.d)
        pool = domain.from_normal_scores(self._mixture.sample(rng.random((2**15, domain.d + 1)))[0])
        is_inside = self._contains(pool)
        if is_inside.all() or not is_inside.any():
            return domain.laws.decode(pool[:0])
        inside, outside = (rng.choice(pool[side], 8 * n) for side in (is_inside, ~is_inside))
        # No way leads from one level of a categorical input to another.
        outside[:, domain.is_categorical] = inside[:, domain.is_categorical]
        rows = np.flatnonzero(~self._contains(outside))
        if not rows.size:
            return domain.laws.decode(pool[:0])
        inside, outside = (side[np.resize(rows, n)] for side in (inside, outside))
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            is_inside = self._contains(middle)[:, None]
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        return domain.laws.decode(inside)

    def __repr__(self) -> str:
        event = f"f {'>' if self.above else '<='} {self.threshold:g}"
        low, high = self.interval
        failed = int(np.isnan(self.y).sum())
        failures = f". {failed} failed, and there the model extrapolates" if failed else ""
        return (
            f"P({event}) = {self.probability:.4g}, with the 95% interval {low:.4g} to {high:.4g}, "
            f"from {len(self.X)} runs{failures}"
        )
