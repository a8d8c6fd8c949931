"""Criteria that judge a design by distances."""

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.sequences import sobol
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Queries, check_table, check_unit_table
from fastkrig.runtime import threads

# The largest designs, by their number of inputs, whose Voronoi diagram is quick to make.
VORONOI_SIZES = {2: 100_000, 3: 10_000, 4: 500}
PROBES = 2**14
SEARCHES = 256
SEARCH_STEPS = 150


def nearest(X: Array, Z: Array) -> tuple[Array, Indices]:
    """Return each row of Z's distance to X, and the row of X at that distance."""
    from scipy.spatial import KDTree

    return KDTree(X).query(Z, workers=threads.get_num_threads() if Z.size > 50_000 else 1)


def cube_probes(count: int, d: int, rng: checks.Seed) -> Array:
    """Return points in the unit cube and on its faces and corners, where the largest gaps lie."""
    U = sobol(count, d, rng=rng)
    U[count // 2 :] = 1.5 * U[count // 2 :] - 0.25
    U[-count // 16 :] = U[-count // 16 :].round()
    return U.clip(0, 1)


def min_distance(X: ArrayLike) -> float:
    """Return the smallest Euclidean distance between two points, which maximin designs make large.

    Parameters
    ----------
    X : array of shape (n, d)

    Returns
    -------
    float
        Infinity for a single point.

    References
    ----------
    Johnson, Moore and Ylvisaker (1990).

    Examples
    --------
    >>> fk.design.min_distance([[0, 0], [3, 4], [9, 9]])
    5.0
    """
    from scipy.spatial import KDTree

    table = check_table(X)[0]
    return float(KDTree(table).query(table, k=2, workers=threads.get_num_threads())[0][:, 1].min())


def phi_p(X: ArrayLike, p: float = 50) -> float:
    """Return Morris and Mitchell's φp, the p-norm of the inverse distances. Smaller is better.

    Parameters
    ----------
    X : array of shape (n, d)
    p : float
        As it grows, φp tends to one over the smallest distance.

    Returns
    -------
    float

    References
    ----------
    Morris and Mitchell (1995).

    Examples
    --------
    >>> fk.design.phi_p([0.0, 0.5, 1.0], p=1)
    5.0
    """
    from scipy.spatial.distance import cdist

    table = check_table(X)[0]
    p = checks.check_positive("p", p)
    if (least := min_distance(table)) == 0:
        return np.inf
    total = 0.0
    for top in range(0, len(table) - 1, 256):
        distances = cdist(table[top : top + 256], table[top:])
        total += np.sum((least / distances[np.triu(distances, 1) > 0]) ** p)
    return float(total ** (1 / p) / least)


def covering_radius(X: ArrayLike, domain: ArrayLike | None = None) -> float:
    """Return how far a point of the domain can be from the design. Minimax designs lower it.

    On the cube it is exact to 1e-6 for up to 100,000 points of 2 inputs, 10,000 of 3 or 500 of 4.
    Beyond that it is the largest distance that a search finds.

    Parameters
    ----------
    X : array of shape (n, d)
    domain : array of shape (q, d), optional
        Points that stand for the domain. The default is the whole unit cube.

    Returns
    -------
    float

    References
    ----------
    Johnson, Moore and Ylvisaker (1990); Pronzato (2017).

    Examples
    --------
    >>> round(fk.design.covering_radius([[0.5, 0.5]]), 4)
    0.7071
    """
    table, names = check_unit_table(X, "X") if domain is None else check_table(X)
    n, d = table.shape
    if domain is not None:
        candidates = Queries(domain, d, names, "domain").whole(check_size=True)
    elif d == 1:
        ordered = np.sort(table, axis=0)
        candidates = np.vstack([[0.0], (ordered[1:] + ordered[:-1]) / 2, [1.0]])
    elif n <= VORONOI_SIZES.get(d, 0):
        candidates = _cell_corners(table)
    else:
        candidates = _search_remote_points(table)
    return float(nearest(table, candidates)[0].max())


def with_mirror_images(X: Array) -> Array:
    """Return the points, then their images in the faces x0 = 0, x0 = 1, x1 = 0 and so on.

    The images cut the points' Voronoi cells off at the faces of the cube.
    """
    axes = np.eye(X.shape[1], dtype=bool)
    images = [np.where(axis, 2 * face - X, X) for axis in axes for face in (-1e-7, 1 + 1e-7)]
    return np.vstack([X, *images])


def _cell_corners(X: Array) -> Array:
    from scipy.spatial import Voronoi

    return Voronoi(with_mirror_images(X), qhull_options="Qbb Qc Qz Q12").vertices.clip(0, 1)


def _search_remote_points(X: Array) -> Array:
    """Move the most remote probes away from their nearest points, by ever shorter steps."""
    Z = cube_probes(PROBES, X.shape[1], 0)
    Z = Z[np.argsort(nearest(X, Z)[0])[-SEARCHES:]]
    best = Z.copy()
    visited = np.zeros(len(Z))
    for step in range(SEARCH_STEPS):
        distances, rows = nearest(X, Z)
        best[distances > visited] = Z[distances > visited]
        visited = np.maximum(distances, visited)
        Z = (Z + (Z - X[rows]) * 0.3 * 0.96**step).clip(0, 1)
    return best
