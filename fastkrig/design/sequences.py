"""Low-discrepancy sequences."""

import itertools
import math

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed

_PARAMETERS = """

    Parameters
    ----------
    n, d : int
        The numbers of points and of inputs.
    scramble : bool
        Randomise the digits, which breaks up alignments. The plain sequence starts at the origin.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array of shape (n, d)
    """


def _checked(n: int, d: int, scramble: bool, rng: Seed) -> tuple[int, int, np.random.Generator]:
    checks.check_flag("scramble", scramble)
    return checks.check_count("n", n), checks.check_count("d", d), checks.check_rng(rng)


def sobol(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    from scipy.stats import qmc

    n, d, generator = _checked(n, d, scramble, rng)
    if d > qmc.Sobol.MAXDIM:
        raise InputError(f"d is {d}, but Sobol's sequence has {qmc.Sobol.MAXDIM} inputs. Use lhs.")
    engine = qmc.Sobol(d, scramble=scramble, rng=generator)
    # SciPy warns about any count but a power of two, in the first call only.
    return np.vstack([engine.random(1), engine.random(n - 1)])


def halton(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    from scipy.stats import qmc

    n, d, generator = _checked(n, d, scramble, rng)
    return np.ascontiguousarray(qmc.Halton(d, scramble=scramble, rng=generator).random(n))


def faure(n: int, d: int, *, scramble: bool = True, rng: Seed = None) -> Array:
    n, d, generator = _checked(n, d, scramble, rng)
    primes = (
        k for k in itertools.count(max(d, 2)) if all(k % j for j in range(2, math.isqrt(k) + 1))
    )
    base = next(primes)
    used = next(count for count in itertools.count(1) if base**count >= n)
    depth = max(int(48 / math.log2(base)), used)
    digits = np.arange(n)[:, None] // base ** np.arange(used) % base
    pascal = np.array([[math.comb(i, j) % base for j in range(used)] for i in range(used)])
    out = np.empty((n, d))
    for column in range(d):
        mixer = np.eye(used, depth, dtype=np.int64)
        shift = np.zeros(depth, dtype=np.int64)
        if scramble:  # Matoušek's random linear scrambling, with a digital shift
            mixer = mixer * generator.integers(1, base, depth)
            mixer += np.triu(generator.integers(base, size=mixer.shape), 1)
            shift = generator.integers(base, size=depth)
        whole = (digits @ mixer + shift) % base @ base ** np.arange(depth - 1, -1, -1)
        out[:, column] = whole / base**depth
        digits = digits @ pascal % base
    return out


sobol.__doc__ = "Return Sobol's sequence, which is most even if n is a power of two." + _PARAMETERS
halton.__doc__ = "Return Halton's sequence." + _PARAMETERS
faure.__doc__ = "Return Faure's sequence, whose base is the first prime from d on." + _PARAMETERS
