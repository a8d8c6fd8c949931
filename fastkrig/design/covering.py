"""Minimax designs, which leave no point of the domain far from a run."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.design.criteria import covering_radius, cube_probes, nearest, with_mirror_images
from fastkrig.design.sequences import sobol
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Seed, check_unit_table
from fastkrig.inputs.dataframes import column_names
from fastkrig.inputs.distributions import Laws
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import Progress, advance

FEWEST_PROBES = 4096
PROBES_A_POINT = 64
FEWEST_STARTS = 3
MOST_STARTS = 12
ROUNDS = 100
# The largest designs, by their number of inputs, that are refined on their exact Voronoi cells.
REFINED_SIZES = {2: 400, 3: 60}
REFINED_STARTS = 3
POWERS = (40, 300, 3000)
ITERATIONS = 25


def _probe_count(n: int) -> int:
    return max(FEWEST_PROBES, PROBES_A_POINT * n)


def check_domain(domain: ArrayLike, n: int, d: int) -> Array:
    """Return the distinct points of a domain, from which n are to be picked."""
    points = np.unique(checks.Queries(domain, d, None, "domain").whole(True), axis=0)
    if len(points) < n:
        raise InputError(f"domain has only {len(points)} distinct points. Give many more than {n}.")
    return points


def grid_shapes(d: int) -> Iterator[Indices]:
    """Yield the points a side of ever finer grids: (1, 1), (2, 1), (2, 2), (3, 2) and so on."""
    for step in itertools.count():
        yield 1 + (step + d - 1 - np.arange(d)) // d


def farthest_points(points: Array, squared: Array, n: int, first: int | None = None) -> list[int]:
    """Pick n rows, each the farthest from those so far. `squared` holds their squared distances."""
    chosen: list[int] = []
    for _ in range(n):
        chosen.append(int(squared.argmax()) if chosen or first is None else first)
        if squared[chosen[-1]] == 0:
            raise InputError(
                f"The inputs leave room for only {len(chosen) - 1} new points, not {n}."
            )
        steps = points - points[chosen[-1]]
        np.minimum(squared, np.einsum("ij,ij->i", steps, steps), out=squared)
    return chosen


@serial_blas
def minimax(
    n: int,
    d: int,
    *,
    domain: ArrayLike | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Array:
    """Return points such that no point of the domain is far from them all.

    On the cube, the `covering_radius` is never larger than that of a centred regular grid.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    domain : array of shape (q, d), optional
        Many points that stand for the domain, from which the design is then picked. Distances are
        Euclidean, so give the columns one unit. The default is the unit cube.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Johnson, Moore and Ylvisaker (1990); Pronzato (2017).

    Examples
    --------
    >>> round(fk.design.covering_radius(fk.design.minimax(4, 2, rng=0)), 3)
    0.354
    """
    n, d = checks.check_design_size(n, d, 6 * PROBES_A_POINT)
    generator = checks.check_rng(rng)
    if domain is None and min(n, d) == 1:
        return np.tile((np.arange(n)[:, None] + 0.5) / n, d)
    is_refined = domain is None and n <= REFINED_SIZES.get(d, 0)
    if domain is None:
        count = PROBES_A_POINT * (n + 4) if is_refined else 2 * _probe_count(n)
        probes = np.unique(cube_probes(count, d, generator), axis=0)
    else:
        probes = check_domain(domain, n, d)
    # Small designs have few, deep local optima, and their starts are cheap.
    starts = int(np.clip(200 // n, FEWEST_STARTS, MOST_STARTS))
    with Progress(progress, "Covering", "rounds", starts * ROUNDS):
        results = [_cover(probes, n, domain is not None, generator) for _ in range(starts)]
    designs = [design for _, design in sorted(results, key=lambda result: result[0])]
    if domain is not None:
        return designs[0]
    rivals = [_centred_grid(n, probes), designs[0]]
    if is_refined:
        rivals += map(_refine, designs[: REFINED_STARTS if n * d <= 100 else 1])
    return min(rivals, key=covering_radius)


def _centred_grid(n: int, probes: Array) -> Array:
    """Return the grid of cell centres that covers best, with any spare points in its gaps."""
    d = probes.shape[1]

    def finest(count: int, width: int) -> Indices:
        return [*itertools.takewhile(lambda shape: shape.prod() <= count, grid_shapes(width))][-1]

    # Less even shapes can do better, as 5 × 3 does for 15 points.
    shapes = (np.append(finest(n // last, d - 1), last) for last in range(1, finest(n, d)[-1] + 1))
    shape = min(shapes, key=lambda sides: np.sum(1 / sides**2))
    grid = (np.array(list(itertools.product(*map(range, shape)))) + 0.5) / shape
    spare = farthest_points(probes, nearest(grid, probes)[0] ** 2, n - len(grid))
    return np.vstack([grid, probes[spare]])


def _refine(X: Array) -> Array:
    """Minimise ever higher norms of the distances to the corners of the Voronoi cells."""
    from scipy.optimize import minimize

    # The first step has length one, so the variables are scaled to make that a short move.
    unit = 0.05 / len(X) ** (1 / X.shape[1])
    for power in POWERS:
        result = minimize(
            _log_norm_of_radii,
            X.ravel() / unit,
            (X.shape[1], unit, power),
            "L-BFGS-B",
            True,
            bounds=[(1e-3 / unit, (1 - 1e-3) / unit)] * X.size,
            options={"maxfun": ITERATIONS, "maxls": 5},
        )
        X = unit * result.x.reshape(X.shape)
    return X


def _log_norm_of_radii(x: Array, d: int, unit: float, power: int) -> tuple[float, Array]:
    """Return the logarithm of a norm of the Delaunay simplices' circumradii, and its gradient.

    A circumradius r changes with a vertex p as λ(p - c) / r, where c is the circumcentre and λ is
    its barycentric coordinate for p.
    """
    from scipy.spatial import Delaunay

    n = len(x) // d
    points = with_mirror_images(unit * x.reshape(-1, d))
    simplices = Delaunay(points).simplices
    simplices = simplices[simplices.min(axis=1) < n]
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    is_solid = np.abs(np.linalg.det(edges)) > 1e-9 / n
    simplices = simplices[is_solid]
    edges = edges[is_solid]
    inverses = np.linalg.inv(edges)
    centres = np.einsum("sij,sj->si", inverses, np.sum(edges**2, axis=2) / 2)
    shares = np.einsum("sij,si->sj", inverses, centres)
    shares = np.column_stack([1 - shares.sum(axis=1), shares])
    squared = np.sum(centres**2, axis=1)
    weights = (squared / squared.max()) ** (power / 2)
    spokes = points[simplices] - points[simplices[:, :1]] - centres[:, None]
    slopes = np.zeros(points.shape)
    np.add.at(slopes, simplices, spokes * (shares * (weights / squared)[:, None])[..., None])
    signs = np.vstack([np.ones(d), 1 - 2 * np.eye(d).repeat(2, axis=0)])
    gradient = np.einsum("knd,kd->nd", slopes.reshape(-1, n, d), signs) * unit / weights.sum()
    return np.log(squared.max()) / 2 + np.log(weights.sum()) / power, gradient.ravel()


def _cover(
    probes: Array, n: int, snap: bool, generator: np.random.Generator
) -> tuple[float, Array]:
    """Move each point toward the centre of the least ball around its cell, by Lawson's weights."""
    X = probes[generator.choice(len(probes), n, replace=False)]
    weights = np.ones(len(probes))
    best = np.inf, X
    for step in range(ROUNDS):
        distances, cells = nearest(X, probes)
        design = X
        radius = distances.max()
        if snap:
            order = np.lexsort((distances, cells))
            design = probes[order[np.flatnonzero(np.diff(cells[order], prepend=-1))]]
            radius = nearest(design, probes)[0].max() if len(design) == n else np.inf
        best = min(best, (radius, design), key=lambda result: result[0])
        # The first rounds are those of k-means. The memory of the weights then grows.
        memory = 1 - 1 / (1 + max(step - 15, 0))
        weights = (weights * distances / (distances.max() or 1.0)) ** memory + 1e-12
        weights /= weights.max()
        totals = np.bincount(cells, weights, n)
        sums = np.column_stack([np.bincount(cells, weights * x, n) for x in probes.T])
        X = np.where(
            totals[:, None] > 0,
            sums / np.maximum(totals, 1e-300)[:, None],
            probes[distances.argmax()],
        )
        advance()
    return best


def augment(X: ArrayLike, n: int, inputs: Any = None, *, rng: Seed = None) -> NDArray[Any]:
    """Return n new points that fill the gaps between existing ones, the most remote first.

    Parameters
    ----------
    X : array or DataFrame of shape (m, d)
        The existing points.
    n : int
    inputs : list or dict, optional
        As for `scale`. Distances are measured in probability, and any two levels of a categorical
        input are one apart. The default is the unit cube.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)

    Examples
    --------
    >>> fk.design.augment([0.0, 1.0], 1, rng=0).round(2)
    array([[0.5]])
    """
    if inputs is None:
        inputs = [(0, 1)] * check_unit_table(X, "X")[0].shape[1]
    laws = Laws(inputs, None, column_names(X), categorical=True)
    n = checks.check_design_size(n, len(laws), 4 * PROBES_A_POINT)[0]
    table = laws.encode(X)
    candidates = laws.quantiles(sobol(_probe_count(n) + 4 * len(table), len(laws), rng=rng))
    U = _coordinates(candidates, laws)
    chosen = farthest_points(U, nearest(_coordinates(table, laws), U)[0] ** 2, n)
    return laws.decode(candidates[chosen])


def _coordinates(X: Array, laws: Laws) -> Array:
    """Return probabilities, and for a categorical input the corners of a regular simplex."""
    columns = [
        np.eye(len(law.levels))[x.astype(int)] / 2**0.5 if law.levels else law.probabilities(x)
        for law, x in zip(laws.each, X.T, strict=True)
    ]
    numeric = [j for j, law in enumerate(laws.each) if not law.levels]
    if laws.correlation is not None and numeric:
        from scipy.special import ndtr, ndtri

        # Each is taken given the earlier ones, or the widest gaps would be the unlikely corners.
        scores = ndtri(np.clip([columns[j] for j in numeric], 1e-6, 1 - 1e-6))
        root = np.linalg.cholesky(laws.correlation[np.ix_(numeric, numeric)])
        for j, independent in zip(numeric, np.linalg.solve(root, scores), strict=True):
            columns[j] = ndtr(independent)
    return np.column_stack(columns)
