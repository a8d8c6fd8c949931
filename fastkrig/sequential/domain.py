"""Where a study may put its points."""

import functools
from typing import Any

import numpy as np

from fastkrig.design.latin import lhs
from fastkrig.design.sequences import sobol
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, Names, Queries
from fastkrig.inputs.laws import Laws
from fastkrig.sensitivity.intervals import sample

# An input with a distribution is searched up to this probability from either end.
TAIL = 1e-7
# Samples that must reach rare events stretch the inputs' normal scores by this.
STRETCH = 2.0
DESIGN_EFFORT = 0.01


class Domain:
    """The inputs' laws and the box around them, and perhaps a finite set of candidates."""

    def __init__(self, inputs: Any, candidates: Any = None, names: Names = None) -> None:
        if hasattr(inputs, "lb") and hasattr(inputs, "ub"):
            inputs = np.column_stack([inputs.lb, inputs.ub])
        self.laws = Laws(inputs, None, names)
        self.names, self.d = self.laws.names, len(self.laws)
        if (
            any(law.box is None and law.is_discrete for law in self.laws.each)
            and candidates is None
        ):
            raise InputError(
                "A discrete input needs candidates=, a table of the points that may be run."
            )
        self.is_box = np.array([law.box is not None for law in self.laws.each])
        self.low, self.high = self.laws.quantiles(
            np.where(self.is_box, [[0.0], [1.0]], [[TAIL], [1 - TAIL]])
        )
        self.ranges = self.high - self.low
        self.candidates: Array | None = None
        if candidates is not None:
            self.candidates = Queries(candidates, self.d, self.names, "candidates").whole(True)

    def to_unit(self, X: Array) -> Array:
        return (X - self.low) / np.where(self.ranges > 0, self.ranges, 1.0)

    def from_unit(self, U: Array) -> Array:
        return np.minimum(self.low + U * self.ranges, self.high)

    def _stretched(self, U: Array) -> Array:
        from scipy.special import ndtr, ndtri

        return np.where(self.is_box, U, ndtr(STRETCH * ndtri(U)).clip(TAIL, 1 - TAIL))

    def design(self, n: int, rng: np.random.Generator, reaches_tails: bool) -> Array:
        U = lhs(n, self.d, effort=DESIGN_EFFORT, rng=rng, progress=False)
        return self.laws.quantiles(
            self._stretched(U) if reaches_tails and not self.is_box.all() else U
        )

    def weighted_sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points and weights for means. Half the points are stretched to the tails."""
        from scipy.special import ndtr, ndtri

        if self.is_box.all():
            return self.laws.quantiles(sample(n, self.d, rng)), np.full(n, 1 / n)
        U = np.stack([sample(n // 2, self.d, rng) for _ in range(2)], axis=1)
        is_law = ~self.is_box
        scores = ndtri(U[..., is_law].clip(1e-15, 1 - 1e-15)) * [[1.0], [STRETCH]]
        U[..., is_law] = ndtr(scores).clip(1e-15, 1 - 1e-15)
        log_ratios = np.sum(scores**2 * (1 - STRETCH**-2) / 2 - np.log(STRETCH), axis=2)
        weights = 1 / (1 + np.exp(np.minimum(log_ratios, 600))).ravel()
        return self.laws.quantiles(U.reshape(n, self.d)), weights / weights.sum()

    def distances(self, Z: Array, X: Array) -> Array:
        """Return how far each row of Z is from X, in the maximum norm of the unit box."""
        from scipy.spatial.distance import cdist

        return cdist(self.to_unit(Z), self.to_unit(X), "chebyshev").min(axis=1, initial=np.inf)


@functools.lru_cache(maxsize=4)
def sobol_grid(domain: Domain, size: int, seed: int) -> Array:
    """Return the first points of one sequence, so that a larger grid refines a smaller."""
    return domain.laws.quantiles(sobol(size, domain.d, rng=seed))
