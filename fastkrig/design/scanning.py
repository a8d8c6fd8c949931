"""The radial scanning statistic (Roustant et al., 2010): alignments that projections reveal."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, check_unit_table, input_names
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table

# Directions are spread evenly, and those of small integers are added, as lattices line up there.
EVEN_DIRECTIONS = {2: 360, 3: 1000}
LARGEST_INTEGER = {2: 8, 3: 3}
DOUBLES_A_PART = 2**18


@dataclass(frozen=True, repr=False, eq=False)
class RadialScan:
    """How far a design's projections on lines are from those of uniform points.

    Attributes
    ----------
    scores : dict
        The largest statistic for each pair or triple of columns.
    worst : tuple of int
        The columns with the largest score.
    points : array of shape (n, 2) or (n, 3)
        The design in those columns.
    directions, curve : arrays
        Unit vectors in those columns, and the statistic along each.
    threshold : float
        What independent uniform points exceed along one given direction with probability `level`.
        Over all the directions they exceed it often, so look for scores far above it.
    names : tuple of str

    Examples
    --------
    >>> U = np.random.default_rng(0).random((40, 3))
    >>> U[:, 2] = U[:, 0]
    >>> scan = fk.design.radial_scan(U)
    >>> scan.worst, scan.direction.round(2)
    ((0, 2), array([-0.71,  0.71]))
    """

    scores: dict[tuple[int, ...], float]
    worst: tuple[int, ...]
    points: Array
    directions: Array
    curve: Array
    threshold: float
    names: tuple[str, ...]

    @property
    def statistic(self) -> float:
        """The largest score."""
        return self.scores[self.worst]

    @property
    def direction(self) -> Array:
        """The worst direction in the worst columns."""
        return self.directions[self.curve.argmax()]

    def __repr__(self) -> str:
        ranked = sorted(self.scores, key=lambda columns: -self.scores[columns])[:5]
        labels = [", ".join(self.names[column] for column in columns) for columns in ranked]
        rows = table(
            {"inputs": labels, "score": [self.scores[columns] for columns in ranked]}, ".3g"
        )
        return (
            f"Radial scanning; one given direction has the threshold {self.threshold:.3g}\n{rows}"
        )


def _directions(k: int) -> Array:
    """Return unit vectors on half the circle, in order, or on half the sphere."""
    steps = np.arange(EVEN_DIRECTIONS[k])
    if k == 2:
        even = np.column_stack([f(np.pi * steps / len(steps)) for f in (np.cos, np.sin)])
    else:
        height = (steps + 0.5) / len(steps)
        turn = np.pi * (1 + 5**0.5) * steps
        even = np.column_stack(
            [*(np.sqrt(1 - height**2) * f(turn) for f in (np.cos, np.sin)), height]
        )
    integers = itertools.product(range(-LARGEST_INTEGER[k], LARGEST_INTEGER[k] + 1), repeat=k)
    whole = np.array([v for v in integers if math.gcd(*v) == 1 and v[::-1] > (0,) * k])
    both = np.vstack([even, whole / np.linalg.norm(whole, axis=1, keepdims=True)])
    return both[np.argsort(np.arctan2(both[:, 1], both[:, 0]), kind="stable")]


def _probabilities(U: Array, directions: Array) -> Array:
    """Return the projections' distribution function, which is that of a sum of uniforms."""
    # A width of zero would divide by zero, and so small a one changes nothing that matters.
    widths = np.maximum(np.abs(directions), 1e-4)
    heights = directions @ (U - 0.5).T
    below = widths.sum(axis=1, keepdims=True) / 2 - np.abs(heights)
    k = U.shape[1]
    tail = np.zeros(heights.shape)
    for corner in itertools.product((0, 1), repeat=k):
        tail += (-1) ** sum(corner) * np.maximum(below - (widths @ corner)[:, None], 0) ** k
    tail /= math.factorial(k) * widths.prod(axis=1, keepdims=True)
    return np.where(heights < 0, tail, 1 - tail)


def _greenwood(values: Array) -> Array:
    """Return the sum of the squared spacings of each row, times their number."""
    spacings = np.diff(np.sort(values, axis=1), axis=1, prepend=0.0, append=1.0)
    return spacings.shape[1] * np.einsum("ij,ij->i", spacings, spacings)


@serial_blas
def radial_scan(U: ArrayLike, dimension: int = 2, *, level: float = 0.05) -> RadialScan:
    """Look for lines along which a design's points bunch, in every pair or triple of columns.

    Along each line, Greenwood's statistic of the spacings compares the projected points with
    uniform ones. It is 1 for equal spacings, about 2 for random ones, and large for clusters.

    Parameters
    ----------
    U : array or DataFrame of shape (n, d)
        Points in the unit cube.
    dimension : {2, 3}
        How many columns a line may mix.
    level : float
        The level of the threshold, which comes from a seeded simulation.

    Returns
    -------
    RadialScan

    References
    ----------
    Roustant, Franco, Carraro and Jourdan (2010).

    Examples
    --------
    >>> scan = fk.design.radial_scan(fk.design.sobol(80, 8, scramble=False))
    >>> scan.worst, scan.statistic > scan.threshold
    ((2, 4), True)
    """
    points, names = check_unit_table(U)
    n, d = points.shape
    level = checks.check_share("level", level)
    if checks.check_count("dimension", dimension, 2) > min(d, 3):
        raise InputError(f"dimension is {dimension}. Use 2 or 3, and at most the {d} columns of U.")
    directions = _directions(dimension)
    parts = np.array_split(
        directions, min(threads.task_count(n * len(directions), DOUBLES_A_PART), len(directions))
    )

    def curve(columns: tuple[int, ...]) -> Array:
        return np.concatenate([_greenwood(_probabilities(points[:, columns], p)) for p in parts])

    subsets = list(itertools.combinations(range(d), dimension))
    flops = 2000.0 * len(subsets) * len(directions) * n
    scores = dict(
        zip(
            subsets,
            threads.parallel_map(lambda s: float(curve(s).max()), subsets, flops),
            strict=True,
        )
    )
    worst = max(subsets, key=scores.__getitem__)
    generator = np.random.default_rng(0)
    count = int(np.clip(4e6 / n / 50, 20, 400))
    simulated = [_greenwood(generator.random((50, n))) for _ in range(count)]
    threshold = float(np.quantile(simulated, 1 - level))
    return RadialScan(
        scores, worst, points[:, worst], directions, curve(worst), threshold, input_names(names, d)
    )
