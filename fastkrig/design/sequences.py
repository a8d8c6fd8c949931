"""Low-discrepancy sequences. With one seed, a longer one always starts with a shorter one."""

import itertools
import math

import numpy as np

from fastkrig.core.design.scrambling import owen_scramble
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed


def _checked(n: int, d: int, scramble: bool, rng: Seed) -> tuple[int, int, np.random.Generator]:
    checks.check_flag("scramble", scramble)
    return *checks.check_design_size(n, d, 2), checks.qmc_rng(rng)


def sobol(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    """Return the start of Sobol's sequence, which is most even if n is a power of two.

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    scramble : bool
        Randomise the digits, which breaks up alignments. The plain sequence starts at the origin.
    rng : int or numpy.random.Generator, optional
        With one seed, a larger n gives the points of a smaller n first, so no run is wasted.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Sobol' (1967), with the direction numbers of Joe and Kuo (2008).

    Examples
    --------
    >>> fk.design.sobol(4, 2, scramble=False).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    from scipy.stats import qmc

    n, d, generator = _checked(n, d, scramble, rng)
    if d > qmc.Sobol.MAXDIM:
        raise InputError(f"d is {d}, but Sobol's sequence has {qmc.Sobol.MAXDIM} inputs. Use lhs.")
    engine = qmc.Sobol(d, scramble=scramble, rng=generator)
    # SciPy warns about any count but a power of two, in the first call only.
    return np.vstack([engine.random(1), engine.random(n - 1)])


def owen_sobol(n: int, d: int, rng: Seed) -> Array:
    """Return Sobol' points under Owen's nested scrambling, strictly inside the cube.

    The linear scrambling of `sobol` is as accurate on average, but its errors have heavy tails,
    which confidence intervals cannot allow for.
    """
    return scramble_nested(sobol(n, d, scramble=False, rng=0), checks.check_rng(rng))


def scramble_nested(plain: Array, rng: np.random.Generator) -> Array:
    U = plain.copy()
    owen_scramble(U, np.asarray(rng.integers(2**64, size=U.shape[1], dtype=np.uint64)))
    return U


def halton(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    """Return the start of Halton's sequence, which has one prime base for each input.

    Parameters
    ----------
    n, d, scramble, rng
        As for `sobol`.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Halton (1960).

    Examples
    --------
    >>> fk.design.halton(3, 2, scramble=False).round(2).tolist()
    [[0.0, 0.0], [0.5, 0.33], [0.25, 0.67]]
    """
    from scipy.stats import qmc

    n, d, generator = _checked(n, d, scramble, rng)
    return np.ascontiguousarray(qmc.Halton(d, scramble=scramble, rng=generator).random(n))


def faure(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    """Return the start of Faure's sequence, whose base is the first prime from d on.

    Parameters
    ----------
    n, d, scramble, rng
        As for `sobol`.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Faure (1982), with the random linear scrambling of Matoušek (1998).

    Examples
    --------
    >>> fk.design.faure(4, 2, scramble=False).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """
    n, d, generator = _checked(n, d, scramble, rng)
    primes = (
        k for k in itertools.count(max(d, 2)) if all(k % j for j in range(2, math.isqrt(k) + 1))
    )
    base = next(primes)
    used = next(count for count in itertools.count(1) if base**count >= n)
    depth = max(int(48 / math.log2(base)), used)
    checks.check_design_size(n, d, 1 + 3 * depth / d)  # each point has so many digits
    digits = np.arange(n)[:, None] // base ** np.arange(used) % base
    pascal = np.array([[math.comb(i, j) % base for j in range(used)] for i in range(used)])
    out = np.empty((n, d))
    for column in range(d):
        mixer = np.eye(depth, dtype=np.int64)
        shift = np.zeros(depth, dtype=np.int64)
        if scramble:  # the rows that n leaves unused are drawn too, so that n changes no draw
            mixer = mixer * generator.integers(1, base, depth)
            mixer += np.triu(generator.integers(base, size=mixer.shape), 1)
            shift = generator.integers(base, size=depth)
        whole = (digits @ mixer[:used] + shift) % base @ base ** np.arange(depth - 1, -1, -1)
        out[:, column] = whole / base**depth
        digits = digits @ pascal % base
    return out
