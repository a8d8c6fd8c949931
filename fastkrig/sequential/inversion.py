"""The result of an inversion: an excursion set and its probability."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.kriging import Kriging
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sensitivity import intervals
from fastkrig.sequential.criteria.uncertainty_reduction import (
    POOL,
    UncertaintyReduction,
    resample,
    standard_scores,
)
from fastkrig.sequential.domain import Domain

FINAL_POOL, FINAL_TARGETS, PATHS = 2**18, 1000, 2000
HALVINGS = 40
# More than this share of equal results is no coincidence.
PLATEAU = 0.15


def _warn_of_plateau(X: Array, y: Array) -> None:
    distinct = np.unique(np.column_stack([X, y])[~np.isnan(y)], axis=0)[:, -1]
    values, counts = np.unique(distinct, return_counts=True)
    if counts.max() > max(4, PLATEAU * len(distinct)):
        warn(
            f"{counts.max()} of the runs give the same value, {values[counts.argmax()]:g}. The "
            "model cannot follow a plateau, so the probability and its interval may be far off. "
            "Let f return a signed margin that is not clipped or rounded."
        )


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
    X, y : arrays
        All the runs, with NaN in y for those that failed.
    n_initial : int
        How many of them came before the criterion chose.
    threshold : float
    above : bool
    """

    @serial_blas
    def __init__(
        self,
        criterion: UncertaintyReduction,
        model: Kriging,
        domain: Domain,
        X: Array,
        y: Array,
        n_initial: int,
        seed: int,
    ) -> None:
        self.threshold, self.above, self.model = criterion.threshold, criterion.above, model
        self.X, self.y, self.n_initial, self._domain, self._seed = X, y, n_initial, domain, seed
        _warn_of_plateau(X, y)
        rng = np.random.default_rng(seed)
        pool, weights = domain.weighted_sample(FINAL_POOL, rng)
        chances = self.excursion_probability(pool)
        self.probability = float(np.clip(weights @ chances, 0, 1))
        blocks = (weights * chances).reshape(intervals.BLOCKS, -1).sum(axis=1) * intervals.BLOCKS
        rows, weights = resample(
            domain.to_unit(pool), weights, np.sqrt(chances * (1 - chances)), FINAL_TARGETS, rng
        )
        is_inside = (model.sample(pool[rows], PATHS, rng=rng) > self.threshold) == self.above
        draws = self.probability + (is_inside - chances[rows]) @ weights
        pool_errors = rng.standard_normal(PATHS) * blocks.std() / math.sqrt(len(blocks))
        draws = (draws + pool_errors).clip(0, 1)
        self.probability_std = float(draws.std())
        self.interval = tuple(np.quantile(draws, [0.025, 0.975]).tolist())

    def excursion_probability(self, X: ArrayLike) -> Array:
        """Return the chance that each point lies in the set.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        array of shape (q,)
        """
        from scipy.special import ndtr

        mean, std = self.model.predict(X, return_std=True)
        heights = standard_scores(mean, std, self.threshold)
        return ndtr(-heights if self.above else heights)

    def contains(self, X: ArrayLike) -> Any:
        """Tell which points lie in the estimated set, where that chance is at least a half.

        Parameters
        ----------
        X : array of shape (q, d)

        Returns
        -------
        boolean array of shape (q,)
        """
        return (self.model.predict(X) > self.threshold) == self.above

    def level_set(self, n: int = 200) -> Array:
        """Return points where the predicted mean equals the threshold.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d), or (0, d) if the mean does not cross the threshold
        """
        rng = np.random.default_rng(self._seed)
        n = checks.check_count("n", n)
        pool = self._domain.weighted_sample(4 * POOL, rng)[0]
        is_inside = self.contains(pool)
        if is_inside.all() or not is_inside.any():
            return pool[:0]
        inside = rng.choice(pool[is_inside], n)
        outside = rng.choice(pool[~is_inside], n)
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            is_inside = self.contains(middle)[:, None]
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        return inside

    def __repr__(self) -> str:
        event = f"f {'>' if self.above else '<='} {self.threshold:g}"
        low, high = self.interval
        failed = int(np.isnan(self.y).sum())
        failures = f". {failed} failed, and there the model extrapolates" if failed else ""
        return (
            f"P({event}) = {self.probability:.4g}, with the 95% interval {low:.4g} to {high:.4g}, "
            f"from {len(self.X)} runs{failures}"
        )
