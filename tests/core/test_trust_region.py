import numpy as np
import pytest
from scipy.optimize import lsq_linear

from fastkrig.core.compiler.jit import for_python
from fastkrig.core.linalg.trust_region import best_step


@pytest.mark.parametrize("seed", range(10))
def test_the_step_solves_the_bounded_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((9, 6))
    b = 3 * rng.standard_normal(9)
    box = np.array([-rng.random(6), rng.random(6) * (np.arange(6) > 0)])
    step = np.zeros(6)
    gain = for_python(best_step)(A.T @ A, A.T @ b, box, step, np.empty((6, 6)), np.empty((3, 6)))
    expected = lsq_linear(A, b, tuple(box), method="bvls")
    np.testing.assert_allclose(step, expected.x, atol=1e-9)
    assert gain == pytest.approx(b @ b / 2 - expected.cost)
