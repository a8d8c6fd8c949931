"""Random designs whose points repel each other: Strauss and determinantal point processes."""

import heapq

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.runtime.memory import require_memory

SWEEPS = 30
TRIALS = 32
# A determinantal design is drawn among this many random points for each of its own.
CANDIDATES_A_POINT = 16


def strauss(
    n: int, d: int, *, radius: float | None = None, gamma: float = 0.01, rng: Seed = None
) -> Array:
    """Return n points of a Strauss process, in which close pairs are unlikely.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    radius : float, optional
        Two points are close within this distance. The default is 0.75 of a regular grid's step.
    gamma : float
        Each close pair multiplies the probability by this. With 1 the points are independent.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Strauss (1975).

    Examples
    --------
    >>> fk.design.min_distance(fk.design.strauss(10, 2, radius=0.2, gamma=1e-6, rng=0)) > 0.2
    True
    """
    from scipy.spatial.distance import cdist

    n = checks.check_count("n", n)
    d = checks.check_count("d", d)
    radius = 0.75 * n ** (-1 / d) if radius is None else checks.check_positive("radius", radius)
    if checks.check_positive("gamma", gamma) > 1:
        raise InputError(f"gamma is {gamma!r}. Use a number above 0 and at most 1.")
    generator = checks.check_rng(rng)
    require_memory(n * (d + 2 * TRIALS), f"A design with n={n:,}", "Lower n.")
    U = generator.random((n, d))
    for _ in range(SWEEPS):
        for row in range(n):
            # Choosing among the present place and uniform ones, by their densities, keeps the law.
            trials = np.vstack([U[row], generator.random((TRIALS, d))])
            is_close = cdist(trials, U, "sqeuclidean") < radius**2
            is_close[:, row] = False
            logs = np.log(gamma) * is_close.sum(axis=1) + generator.gumbel(size=len(trials))
            U[row] = trials[logs.argmax()]
    return U


def _lowest_frequencies(n: int, d: int, rng: np.random.Generator) -> Array:
    """Return the n shortest vectors of integers, with ties broken at random."""
    origin = (0,) * d
    waiting = [(0, 0.0, origin)]
    seen = {origin}
    found: list[tuple[int, ...]] = []
    while len(found) < n:
        found.append(heapq.heappop(waiting)[2])
        steps = np.vstack([np.eye(d, dtype=np.int64), -np.eye(d, dtype=np.int64)])
        for vector in map(tuple, (found[-1] + steps).tolist()):
            if vector not in seen:
                seen.add(vector)
                heapq.heappush(waiting, (sum(k * k for k in vector), rng.random(), vector))
    return np.array(found, dtype=np.float64)


def determinantal(n: int, d: int, *, rng: Seed = None) -> Array:
    """Return n points of a determinantal point process, which are uniform and repel each other.

    Its kernel projects on the n slowest waves of the cube, whose means it therefore gives well.
    The time grows as n³.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Hough, Krishnapur, Peres and Virág (2006).

    Examples
    --------
    >>> fk.design.determinantal(20, 3, rng=0).shape
    (20, 3)
    """
    n = checks.check_count("n", n)
    d = checks.check_count("d", d)
    generator = checks.check_rng(rng)
    require_memory(CANDIDATES_A_POINT * n * (8 * n + d * d), f"A design with n={n:,}", "Lower n.")
    candidates = generator.random((CANDIDATES_A_POINT * n, d))
    waves = np.linalg.qr(np.exp(2j * np.pi * candidates @ _lowest_frequencies(n, d, generator).T))[
        0
    ]
    # Each point is drawn in proportion to what the earlier ones leave of its waves.
    chances = np.sum(np.abs(waves) ** 2, axis=1)
    axes = np.zeros((n, n), dtype=complex)
    chosen = []
    for axis in axes:
        chosen.append(generator.choice(len(chances), p=chances / chances.sum()))
        rest = waves[chosen[-1]] - (axes.conj() @ waves[chosen[-1]]) @ axes
        axis[:] = rest / np.linalg.norm(rest)
        chances = np.maximum(chances - np.abs(waves @ axis.conj()) ** 2, 0.0)
    return candidates[chosen]
