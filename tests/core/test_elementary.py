import numba
import numpy as np

from fastkrig.core.simd.elementary import exp_minus, log
from fastkrig.core.simd.lanes import WIDTH, load, store


@numba.njit
def both(x):
    out = np.empty((2, len(x)))
    for j in range(0, len(x), WIDTH):
        store(out, (0, j), exp_minus(load(x, j)))
        store(out, (1, j), log(load(x, j)))
    return out


def test_exponential_and_logarithm_agree_with_libm():
    x = np.concatenate([np.geomspace(1e-300, 699, 16000), np.linspace(0.5, 2, 16000)])
    exponential, logarithm = both(x)
    np.testing.assert_allclose(exponential, np.exp(-x), rtol=5e-16)
    np.testing.assert_allclose(logarithm, np.log(x), rtol=7e-16)
