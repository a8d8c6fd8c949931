"""Making pick-freeze samples, and recognising one.

A sample is a sequence of families. Each holds two independent parents A and B, then A with each
factor from B, then for second order B with each factor from A, and last A with each union from B.
"""

from dataclasses import replace

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.design.sequences import owen_sobol
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.runtime.memory import require_memory
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.factors import Factors, Subset

FEWEST_FAMILIES = 64


def family_size(factors: Factors) -> int:
    children = 2 * len(factors) if factors.second_order else len(factors)
    return 2 + children + len(factors.unions)


def family_picks(factors: Factors) -> Mask:
    """Return for each member of a family the inputs that it takes from B."""
    masks = factors.masks
    none = np.zeros((1, masks.shape[1]), dtype=bool)
    mirrored = ~masks if factors.second_order else masks[:0]
    return np.vstack([none, ~none, masks, mirrored, factors.masks_of(factors.unions)])


class Sample:
    """Pairs of parents, and for each point of a family the inputs that it takes from B."""

    def __init__(self, laws: Laws, factors: Factors, n: int, replicate: bool, rng: Seed) -> None:
        n = checks.check_count("n", n, FEWEST_FAMILIES)
        d = len(laws)
        if factors.second_order and len(factors) == 1:
            raise InputError("second_order needs two inputs or groups, and there is one.")
        self.picks = family_picks(factors)
        require_memory(6 * n * d, f"A sample with n={n:,}", "Lower n.")
        is_replicated = checks.check_flag("replicate", replicate)
        U = (intervals.replicated_sample if is_replicated else owen_sobol)(n, 2 * d, rng)
        self.parents = np.stack([laws.quantiles(U[:, :d]), laws.quantiles(U[:, d:])], axis=1)

    def points(self, rows: slice = slice(None), members: slice = slice(None)) -> Array:
        """Return some members of some families, as a table of points."""
        points = np.where(self.picks[members], self.parents[rows, 1:], self.parents[rows, :1])
        return points.reshape(-1, points.shape[2])


def _picks_in(X: Array, size: int) -> Mask | None:
    """Return what each child takes from B, if the points form families of this size."""
    families = X.reshape(-1, size, X.shape[1])
    for some in families[:2], families:
        as_a, as_b = ((some[:, 2:] == some[:, i, None]).all(axis=0) for i in (0, 1))
        if not np.all(as_a | as_b):
            return None
    return as_b & ~as_a


def _factors_of(picks: Mask, is_pinned: Mask, names: Names) -> Factors | None:
    """Return the factors of the first children. A pinned input's child is a copy of A."""
    d = len(is_pinned)
    is_empty = picks.sum(axis=1) == 0
    counts = [d]
    if not np.array_equal(picks[:d], np.diag(~is_pinned)):
        is_disjoint = picks.cumsum(axis=0).max(axis=1) <= 1
        counts = [*1 + np.flatnonzero(is_disjoint & (is_empty.cumsum() <= is_pinned.sum()))]
    if not counts:
        return None
    complements = ~picks & ~is_pinned
    mirrored = [k for k in counts if k > 1 and np.array_equal(picks[k : 2 * k], complements[:k])]
    k = max(mirrored or counts)
    groups = [np.flatnonzero(mask) for mask in picks[:k]]
    if (empty := np.flatnonzero(is_empty[:k])).size:
        shares = np.array_split(np.flatnonzero(is_pinned), len(empty))
        for row, columns in zip(empty, shares, strict=True):
            groups[row] = columns
    return Factors.of(names, d, groups, bool(mirrored))


def _with_unions(factors: Factors, picks: Mask) -> tuple[Factors, list[int]] | None:
    """Read the remaining children as unions, and return which members of a family are used.

    A union with a pinned input repeats a smaller one, and is left out.
    """
    count = family_size(factors)
    places = dict[Subset, int]()
    for place, mask in enumerate(picks[count - 2 :], count):
        union = tuple(np.flatnonzero((factors.masks & mask).any(axis=1)).tolist())
        if not np.array_equal(picks[list(union)].any(axis=0), mask):
            return None
        if len(union) > 1:
            places.setdefault(union, place)
    factors = replace(factors, subsets=tuple(places))
    if set(factors.unions) != set(places):
        return None
    return factors, [*range(count), *(places[union] for union in factors.unions)]


def recognise(X: Array, names: Names) -> tuple[Factors, int, list[int]]:
    """Return a whole sample's factors, the size of its families, and the members that count."""
    n, d = X.shape
    is_pinned = np.all(X[0] == X, axis=0)
    sizes = [size for size in range(n // FEWEST_FAMILIES, 2, -1) if n % size == 0]
    # With few inputs that vary, a part of a family can look like one, so larger sizes come first.
    for size in sorted(sizes, key=lambda size: not (is_pinned.all() and size == d + 2)):
        picks = _picks_in(X, size)
        if picks is None or not (factors := _factors_of(picks, is_pinned, names)):
            continue
        if found := _with_unions(factors, picks):
            return found[0], size, found[1]
    raise InputError(
        f"X is not a pick-freeze sample with a base size of at least {FEWEST_FAMILIES}. "
        "Pass all the rows from sobol_sample, in their original order."
    )
