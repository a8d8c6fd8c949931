"""Numbers that judge how well a design fills space."""

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.sequences import sobol
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Queries, check_table, check_unit_table
from fastkrig.runtime import threads

DISCREPANCIES = {"centered": "CD", "wraparound": "WD", "mixture": "MD", "star": "L2-star"}
# The largest designs, by their number of inputs, whose Voronoi diagram is quick to make.
VORONOI_SIZES = {2: 100_000, 3: 10_000, 4: 500}
PROBES, CLIMBERS, CLIMBING_STEPS = 2**14, 256, 150


def nearest(X: Array, Z: Array) -> tuple[Array, Indices]:
    """Return each row of Z's distance to X, and the row of X at that distance."""
    from scipy.spatial import KDTree

    return KDTree(X).query(Z, workers=threads.get_num_threads() if Z.size > 50_000 else 1)


def cube_probes(count: int, d: int, rng: checks.Seed) -> Array:
    """Return points in the unit cube and on its faces and corners, where the gaps often are."""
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
    """
    from scipy.spatial.distance import cdist

    table, p = check_table(X)[0], checks.check_positive("p", p)
    if (least := min_distance(table)) == 0:
        return np.inf
    total = 0.0
    for top in range(0, len(table) - 1, 256):
        gaps = cdist(table[top : top + 256], table[top:])
        total += np.sum((least / gaps[np.triu(gaps, 1) > 0]) ** p)
    return float(total ** (1 / p) / least)


def discrepancy(U: ArrayLike, kind: str = "centered") -> float:
    """Return an L² discrepancy from the uniform law, as `scipy.stats.qmc.discrepancy` does.

    Parameters
    ----------
    U : array of shape (n, d)
        Points in the unit cube.
    kind : {"centered", "wraparound", "mixture", "star"}
        The first three come squared.

    Returns
    -------
    float
    """
    from scipy.stats import qmc

    method = DISCREPANCIES[checks.check_choice("kind", kind, DISCREPANCIES)]
    return float(qmc.discrepancy(check_unit_table(U)[0], method=method))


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
        candidates = _climb_away(table)
    return float(nearest(table, candidates)[0].max())


def _cell_corners(X: Array) -> Array:
    """Return the corners of the points' Voronoi cells, which mirror images cut off at the faces."""
    from scipy.spatial import Voronoi

    axes = np.eye(X.shape[1], dtype=bool)
    images = [np.where(axis, 2 * face - X, X) for axis in axes for face in (-1e-7, 1 + 1e-7)]
    return Voronoi(np.vstack([X, *images]), qhull_options="Qbb Qc Qz Q12").vertices.clip(0, 1)


def _climb_away(X: Array) -> Array:
    Z = cube_probes(PROBES, X.shape[1], 0)
    Z = Z[np.argsort(nearest(X, Z)[0])[-CLIMBERS:]]
    best, visited = Z.copy(), np.zeros(len(Z))
    for step in range(CLIMBING_STEPS):
        gaps, rows = nearest(X, Z)
        best[gaps > visited] = Z[gaps > visited]
        visited = np.maximum(gaps, visited)
        Z = (Z + (Z - X[rows]) * 0.3 * 0.96**step).clip(0, 1)
    return best
