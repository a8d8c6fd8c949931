"""The core on sums of products, built by hand."""

import numpy as np
import pytest

import fastkrig as fk
from fastkrig.core import program
from fastkrig.core.buffers import by_coordinate
from fastkrig.kernels.lowering import ONE, Builder, Lowered, Value
from fastkrig.kernels.matrices import derivatives_times, kernel_matrix
from tests import reference


@pytest.fixture
def composite():
    builder = Builder(["a", "b", "c"])
    builder.leaf(program.TENSOR_EXPONENTIAL, [(0, Value(2.0), ONE)], Value(3.0), Value(0.5))
    builder.leaf(program.RADIAL_POWER, [(1, Value(1.0), Value(1.5)), (2, Value(4.0), Value(1.5))])
    builder.end_term()
    builder.leaf(program.TENSOR_MATERN32, [(2, Value(3**0.5), ONE)], Value(0.25))
    builder.end_term()
    return Lowered(builder).program()


def test_a_sum_of_products_is_evaluated(composite):
    X, Z = reference.points(40, 3), reference.points(300, 3, 1)
    kernels = (
        fk.Exponential(0.5, 3.0, dims=0),
        fk.PowerExponential([1, 0.25], 1.0, power=1.5, form="radial", dims=[1, 2]),
        fk.Matern32(1.0, 0.25, dims=2),
    )
    a, b, c = (reference.covariance(kernel, X, Z) for kernel in kernels)
    np.testing.assert_allclose(kernel_matrix(composite, X, Z), (0.5 + a) * b + c, atol=1e-14)


def test_its_derivatives_match_differences(composite):
    X, weights = reference.runs(270, 3)
    out = np.empty((composite.values.size, len(X)))
    derivatives_times(composite, X, by_coordinate(X), weights, out)

    def product(logs):
        values = composite.values * np.exp(logs).reshape(-1, 2)
        return kernel_matrix(program.Program(composite.code, values), X, X) @ weights

    expected = reference.differences(product, np.zeros(len(out))).T
    offset = program.OFFSET  # never estimated, so the core leaves it out
    np.testing.assert_allclose(np.delete(out - expected, offset, 0), 0, atol=1e-5)
