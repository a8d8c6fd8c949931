"""Maximin designs, whose closest two points lie as far apart as possible."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.covering import check_domain, farthest_points, grid_shapes
from fastkrig.design.criteria import min_distance
from fastkrig.design.sequences import sobol
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import Progress, advance

# The powers of the distances in φp, in turn. The last are used for the best start alone.
POWERS = (16, 40, 100, 300)
FINAL_POWERS = (1000, 10**4, 10**5, 10**6)
ITERATIONS = 50
MOST_NEIGHBOURS = 40
# The number of starts is this over the entries of the design, within a limit.
START_ENTRIES = 1500
MOST_STARTS = 18
MOST_SWEEPS = 20


@serial_blas
def maximin(
    n: int,
    d: int,
    *,
    domain: ArrayLike | None = None,
    effort: float = 1.0,
    rng: Seed = None,
    progress: bool | None = None,
) -> Array:
    """Return points whose closest two lie as far apart as a search can put them.

    Unlike those of `lhs`, the points are free, so they lie further apart. But many lie on the
    faces of the cube and coincide in projections, which wastes runs if some inputs do not matter.
    The result is never worse than a regular grid.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    domain : array of shape (q, d), optional
        Many points that stand for the domain, from which the design is then picked. Distances are
        Euclidean, so give the columns one unit. The default is the unit cube.
    effort : float
        Multiplies the number of starts.
    rng, progress
        As for `lhs`.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Johnson, Moore and Ylvisaker (1990); Pronzato (2017).

    Examples
    --------
    >>> round(fk.design.min_distance(fk.design.maximin(7, 2, rng=0)), 3)
    0.536
    """
    n, d = checks.check_design_size(n, d, 60)  # each point has a list of neighbours
    effort = checks.check_positive("effort", effort)
    generator = checks.check_rng(rng)
    starts = max(round(effort * np.clip(START_ENTRIES / (n * d), 1, MOST_STARTS)), 1)
    with Progress(progress, "Spreading", "stages"):
        if domain is not None:
            points = check_domain(domain, n, d)
            return max((_pick(points, n, generator) for _ in range(starts)), key=min_distance)
        if n == 1:
            return np.full((1, d), 0.5)
        if d == 1:
            return np.linspace(0, 1, n)[:, None]
        # A low first power leads most starts to one optimum, and a high one to varied optima.
        found = [
            _repel(sobol(n, d, rng=generator), POWERS[start % 3 :], generator)
            for start in range(starts)
        ]
        best = _repel(max(found, key=min_distance), FINAL_POWERS, generator)
    return max(_grid(n, d, generator), best, key=min_distance)


def _grid(n: int, d: int, generator: np.random.Generator) -> Array:
    """Return n points of the coarsest grid from face to face that has enough of them."""
    shape = next(shape for shape in grid_shapes(d) if shape.prod() >= n)
    cells = np.indices(shape[shape > 1].tolist()).reshape(np.count_nonzero(shape > 1), -1).T
    cells = np.pad(generator.permutation(cells)[:n], ((0, 0), (0, d - cells.shape[1])))
    return cells / np.maximum(shape - 1, 1)


def _repel(X: Array, powers: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Minimise φp over each point's nearest neighbours, for each power, and keep the best."""
    from scipy.optimize import Bounds, minimize
    from scipy.spatial import KDTree

    n, d = X.shape
    count = min(n - 1, 6 * d, MOST_NEIGHBOURS)
    best = X
    for power in powers:
        distances, neighbours = KDTree(X).query(X, count + 1)
        pairs = np.column_stack([np.arange(n).repeat(count + 1), neighbours.ravel()])
        pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
        # Points stay near their places, so that pairs which are left out stay far apart.
        reach = 1.0 if count == n - 1 else distances[:, -1:] / (2 * d**0.5)
        # The first step has length one, so the variables are scaled to make that a short move.
        unit = np.median(distances[:, 1]) / power**0.5
        low = np.maximum(X - reach, 0)
        high = np.minimum(X + reach, 1)
        # A small random move takes the points off a symmetric saddle.
        moved = X + generator.normal(0, unit / power**0.5, X.shape)
        result = minimize(
            _log_phi,
            moved.clip(low, high).ravel() / unit,
            (d, _incidence(pairs, n), power),
            "L-BFGS-B",
            True,
            bounds=Bounds(low.ravel() / unit, high.ravel() / unit),
            options={"maxiter": ITERATIONS, "ftol": 1e-12, "gtol": 0},
        )
        X = (unit * result.x.reshape(n, d)).clip(0, 1)
        best = max(best, X, key=min_distance)
        advance()
    return best


def _incidence(pairs: Indices, n: int) -> tuple[Any, Any]:
    """Return the sparse matrix that takes points to the differences of pairs, and its transpose."""
    from scipy.sparse import csr_array

    signs = np.tile([1.0, -1.0], len(pairs))
    starts = 2 * np.arange(len(pairs) + 1)
    matrix = csr_array((signs, pairs.ravel(), starts), shape=(len(pairs), n))
    return matrix, matrix.T


def _log_phi(x: Array, d: int, incidence: tuple[Any, Any], power: int) -> tuple[float, Array]:
    """Return the logarithm of φp and its gradient."""
    steps = incidence[0] @ x.reshape(-1, d)
    squared = np.einsum("ij,ij->i", steps, steps) + 1e-12
    logs = -power / 2 * np.log(squared)
    weights = np.exp(np.maximum(logs - logs.max(), -100))
    gradient = incidence[1] @ (steps * (weights / squared)[:, None])
    return (logs.max() + np.log(weights.sum())) / power, -gradient.ravel() / weights.sum()


def _pick(points: Array, n: int, generator: np.random.Generator) -> Array:
    """Pick farthest points, and then move each in turn to the point farthest from the others."""
    from scipy.spatial import KDTree

    squared = np.full(len(points), np.inf)
    chosen = farthest_points(points, squared, n, int(generator.integers(len(points))))
    for _ in range(MOST_SWEEPS if n > 1 else 0):
        before = chosen.copy()
        distances, owners = KDTree(points[chosen]).query(points, 2)
        for place in range(n):
            room = np.where(owners[:, 0] == place, distances[:, 1], distances[:, 0])
            if room.max() > room[chosen[place]]:
                chosen[place] = int(room.argmax())
                moved = np.linalg.norm(points - points[chosen[place]], axis=1)
                stale = (owners == place).any(axis=1) | (moved < distances[:, 1])
                distances[stale], owners[stale] = KDTree(points[chosen]).query(points[stale], 2)
        advance()
        if chosen == before:
            break
    return points[chosen]
