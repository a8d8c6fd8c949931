"""Designs from modular arithmetic: rank-one lattices, and Latin hypercubes on orthogonal arrays."""

import math

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.runtime.memory import require_memory

# The search for each entry of a generating vector looks at about this many coordinates.
COORDINATES_TRIED = 2**22


def lattice(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    """Return a rank-one lattice: the multiples of one vector, modulo 1.

    The vector is chosen an entry at a time to lower the wrap-around discrepancy. Each input has
    one point in each of n equal intervals. Lattices suit periodic responses, and a prime n is best.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    scramble : bool
        Shift the points by a random vector. The plain lattice starts at the origin.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Sloan and Reztsov (2002).

    Examples
    --------
    >>> (5 * fk.design.lattice(5, 2, scramble=False)).round().tolist()
    [[0.0, 0.0], [1.0, 2.0], [2.0, 4.0], [3.0, 1.0], [4.0, 3.0]]
    """
    n = checks.check_count("n", n)
    d = checks.check_count("d", d)
    shift = checks.check_rng(rng).random(d) if checks.check_flag("scramble", scramble) else 0.0
    require_memory(n * (2 * d + 40), f"A lattice with n={n:,}", "Lower n.")
    steps = np.arange(n)
    units = steps[1 : n // 2 + 1][np.gcd(steps[1 : n // 2 + 1], n) == 1]
    kernel = 1.5 - steps / n * (1 - steps / n)
    products = kernel
    vector = [1]
    chooser = np.random.default_rng(0)
    while len(vector) < d:
        # An entry that is used twice would put all the points on a diagonal.
        unused = np.setdiff1d(units, vector)
        choices = unused if len(unused) else np.append(units, 1)
        choices = np.sort(chooser.permutation(choices)[: max(COORDINATES_TRIED // n, 16)])
        factors = kernel[np.outer(choices, steps) % n]
        best = (factors @ products).argmin()
        products = products * factors[best] / kernel.mean()
        vector.append(choices[best])
    return (np.outer(steps, vector) % n / n + shift) % 1


def orthogonal_lhs(n: int, d: int, *, rng: Seed = None) -> Array:
    """Return a Latin hypercube whose every pair of inputs has one point in each of p × p cells.

    Parameters
    ----------
    n : int
        The square of a prime p.
    d : int
        The number of inputs, at most p + 1.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Tang (1993), as `scipy.stats.qmc.LatinHypercube` makes it from an orthogonal array.

    Examples
    --------
    >>> cells = (3 * fk.design.orthogonal_lhs(9, 2, rng=0)).astype(int)
    >>> len(np.unique(cells, axis=0))
    9
    """
    from scipy.stats import qmc

    n = checks.check_count("n", n)
    d = checks.check_count("d", d)
    require_memory(4 * n * math.isqrt(n), f"An orthogonal array with n={n:,}", "Lower n.")
    p = max(math.isqrt(n - 1) + 1, d - 1, 2)
    while any(p % divisor == 0 for divisor in range(2, math.isqrt(p) + 1)):
        p += 1
    if n != p * p:
        raise InputError(
            f"n is {n}, but it must be the square of a prime that is at least d - 1 = {d - 1}. "
            f"Use n={p * p}, or lhs for any size."
        )
    return qmc.LatinHypercube(d, strength=2, rng=checks.qmc_rng(rng)).random(n)
