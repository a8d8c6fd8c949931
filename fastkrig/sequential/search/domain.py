"""Where a study may put its points."""

import copy
import functools
import itertools
import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.design.balancing import balanced
from fastkrig.design.latin import lhs
from fastkrig.design.sequences import sobol
from fastkrig.errors import InputError, warn
from fastkrig.inputs.categories import Categorical, Integer
from fastkrig.inputs.checks import Array
from fastkrig.inputs.distributions import Laws
from fastkrig.sequential.search.scales import Scales

# An input with a distribution is searched up to this probability from either end, or up to the
# second where rare events matter.
TAIL = 1e-7
FAR_TAIL = 1e-10
# A first design that must reach rare events stretches the inputs' normal scores by this.
STRETCH = 2.0
SCORES = np.linspace(-6.0, 6.0, 121)
DESIGN_EFFORT = 0.01
# If the inputs have no more combinations than this, a criterion is evaluated on all of them.
MOST_COMBINATIONS = 4096


class Domain:
    """The inputs' laws and the box around them, and perhaps a finite set of candidates.

    Points are tables of floats in the user's units, with positions in place of categorical levels.
    `steps` has the spacing of each input that takes multiples of a number only, and else zero.
    """

    def __init__(
        self,
        inputs: Any,
        candidates: Any = None,
        *,
        input_transform: Any = "auto",
        reaches_tails: bool = False,
    ) -> None:
        if hasattr(inputs, "lb") and hasattr(inputs, "ub"):
            inputs = np.column_stack([inputs.lb, inputs.ub])
        self.laws = laws = Laws(inputs, categorical=True)
        self.names = laws.names
        self.d = len(laws)
        self.reaches_tails = reaches_tails
        self.is_box = np.array([law.box is not None for law in laws.each])
        self.is_categorical = np.array([law.levels is not None for law in laws.each])
        is_whole = [isinstance(law.distribution, Integer | Categorical) for law in laws.each]
        self.steps = np.array(is_whole, dtype=np.float64)
        self._atoms = {
            j: law.quadrature(1)[0]
            for j, law in enumerate(laws.each)
            if law.is_discrete and not is_whole[j]
        }
        self.support = np.array([law.support for law in laws.each]).T
        is_closed = self.is_box | is_whole
        is_closed |= [law.is_log and law.support[0] > 0 for law in laws.each]
        tail = FAR_TAIL if reaches_tails else TAIL
        ends = np.where(is_closed, [[0.0], [1.0]], [[tail], [1 - tail]])
        self.low, self.high = laws.marginal_quantiles(ends)
        self.scales = Scales(laws, self.low, self.high, input_transform)
        self.to_unit = self.scales.to_unit
        self.from_unit = self.scales.from_unit
        self.candidates = None if candidates is None else self._checked_candidates(candidates)

    def _checked_candidates(self, candidates: Any) -> Array:
        points = self.laws.encode(candidates, "candidates")
        is_inside = self.contains(points)
        if not is_inside.any():
            raise InputError(
                "No candidate is a possible value of the inputs. Check the order of the columns, "
                "or widen the bounds."
            )
        if not is_inside.all():
            warn(
                f"{np.sum(~is_inside)} of the candidates, first row {is_inside.argmin()}, are not "
                "possible values of the inputs, and are left out. Widen the bounds to use them."
            )
        return points[is_inside]

    def read(self, X: Any, name: str = "X") -> Array:
        """Return the user's points as a private table, or refuse those that have no scale."""
        points = self.laws.encode(X, name)
        if (is_invalid := (points <= 0) & self.scales.is_log).any():
            row, column = np.argwhere(is_invalid)[0]
            raise InputError(
                f"Row {row} of {name} has {points[row, column]:g} for input "
                f"{self.laws.each[column].label}, which is on a logarithmic scale. "
                "Use values above 0."
            )
        return points

    @functools.cached_property
    def is_discrete(self) -> Mask:
        return (self.steps > 0) | np.array([j in self._atoms for j in range(self.d)])

    @functools.cached_property
    def is_continuous(self) -> bool:
        return not self.is_discrete.any()

    def with_steps(self, steps: Array) -> "Domain":
        """Return the domain in which some more inputs take multiples of a step only."""
        domain = copy.copy(self)
        domain.steps = np.where(self.is_discrete, self.steps, steps)
        for name in "is_discrete", "is_continuous", "grid":
            vars(domain).pop(name, None)
        return domain

    def _multiples(self, j: int) -> tuple[int, int]:
        """Return the first and the last multiple of an input's step that lie in the box."""
        step = self.steps[j]
        return math.ceil(self.low[j] / step - 1e-9), math.floor(self.high[j] / step + 1e-9)

    def snapped(self, X: Array, moves: Any = 0) -> Array:
        """Move each discrete input to its nearest possible value, and then by so many values."""
        if self.is_continuous:
            return X
        X = X.copy()
        moves = np.broadcast_to(moves, X.shape)
        for j in np.flatnonzero(self.steps).tolist():
            multiples = np.rint(X[:, j] / self.steps[j]) + moves[:, j]
            X[:, j] = multiples.clip(*self._multiples(j)) * self.steps[j] + 0.0
        for j, atoms in self._atoms.items():
            nearest = np.searchsorted((atoms[1:] + atoms[:-1]) / 2, X[:, j])
            X[:, j] = atoms[(nearest + moves[:, j]).clip(0, len(atoms) - 1)]
        return X

    def neighbours(self, x: Array) -> Array:
        """Return the points that differ in one discrete input, by one value or to any level."""
        moves = []
        for j in np.flatnonzero(self.is_discrete):
            axis = np.eye(self.d, dtype=np.int64)[j]
            reach = int(self.high[j]) if self.is_categorical[j] else 1
            moves += [move * axis for move in range(-reach, reach + 1) if move]
        return np.unique(self.snapped(np.tile(x, (len(moves) or 1, 1)), moves or 0), axis=0)

    def contains(self, X: Array) -> Mask:
        """Tell which points are possible values of the inputs, to within rounding."""
        margin = 1e-12 * (self.high - self.low) + 4 * np.spacing(np.abs(X))
        is_inside = (self.support[0] - margin <= X) & (self.support[1] + margin >= X)
        if not self.is_continuous:
            is_inside &= np.abs(self.snapped(X) - X) <= margin
        return is_inside.all(axis=1)

    @functools.cached_property
    def grid(self) -> Array | None:
        """All the points that may be run, if they are given or few."""
        if self.candidates is not None or not np.all(self.is_discrete | (self.low == self.high)):
            return self.candidates
        axes: list[Any] = [self._atoms.get(j, self.low[j, None]) for j in range(self.d)]
        for j in np.flatnonzero(self.steps).tolist():
            first, last = self._multiples(j)
            axes[j] = np.arange(first, min(last, first + MOST_COMBINATIONS) + 1) * self.steps[j]
        if math.prod(map(len, axes)) > MOST_COMBINATIONS:
            return None
        return np.array([*itertools.product(*axes)])

    @functools.cached_property
    def _quantiles(self) -> Array:
        return self.laws.from_scores(np.tile(SCORES[:, None], self.d)).T

    def normal_scores(self, X: Array) -> Array:
        """Return roughly the independent scores that `from_normal_scores` maps to the points."""
        pairs = zip(X.T, self._quantiles, strict=True)
        scores = np.array([np.interp(x, quantiles, SCORES) for x, quantiles in pairs])
        if self.laws.correlation is None:
            return scores.T
        return np.linalg.solve(np.linalg.cholesky(self.laws.correlation), scores).T

    def from_normal_scores(self, scores: Array) -> Array:
        return self.laws.from_independent_scores(scores)

    def design(self, n: int, rng: np.random.Generator) -> Array:
        """Return a first design, which is balanced over the levels of discrete inputs."""
        from scipy.special import ndtri

        if not self.is_continuous and not self.reaches_tails:
            inputs = self.laws.joined(self.laws.marginals)
            return self.laws.encode(balanced(n, inputs, effort=DESIGN_EFFORT, rng=rng))
        U = lhs(n, self.d, effort=DESIGN_EFFORT, rng=rng, progress=False)
        if not self.reaches_tails or self.is_box.all():
            return self.laws.quantiles(U)
        stretched = self.from_normal_scores(STRETCH * ndtri(U)).clip(self.low, self.high)
        return np.where(self.is_box | (self.steps > 0), self.laws.quantiles(U), stretched)

    def distances(self, Z: Array, X: Array) -> Array:
        """Return how far each row of Z is from X, in the maximum norm of the unit cube."""
        from scipy.spatial.distance import cdist

        return cdist(self.to_unit(Z), self.to_unit(X), "chebyshev").min(axis=1, initial=np.inf)


@functools.lru_cache(maxsize=4)
def sobol_grid(domain: Domain, size: int, seed: int) -> Array:
    """Return the first points of one sequence, so that a larger grid refines a smaller."""
    points = domain.laws.quantiles(sobol(size, domain.d, rng=seed))
    return points if domain.is_continuous else np.unique(domain.snapped(points), axis=0)
