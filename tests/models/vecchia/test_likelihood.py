import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.vecchia import vecchia_likelihood
from fastkrig.gp.reading import read_runs
from tests import reference

KERNELS = [
    fk.Matern52(),
    fk.PowerExponential(form="radial"),
    fk.Anova() + fk.Periodic(dims=0) * fk.RationalQuadratic(),
    fk.Warped(fk.Matern32(), np.sqrt),
]


def problem_of(X, y, kernel=None, noise=None):
    rows = read_runs(X, y, noise)
    return Problem.of(*rows, kernel, "linear", "estimate", merges_replicates=True)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("case", ["plain", "outputs", "known noise", "replicates"])
def test_with_all_earlier_runs_as_neighbours_it_is_the_exact_likelihood(kernel, case):
    X, y = reference.runs(29, 3, noise=1e-3)
    X[25:] = X[:4] if case == "replicates" else X[25:]
    y = np.column_stack([y, y**2]) if case == "outputs" else y
    problem = problem_of(X, y, kernel, np.linspace(0, 0.01, 29) * (case == "known noise"))
    theta = problem.space.start(0.7, 1e-2, 1.5)
    for restricted in True, False:
        ours = vecchia_likelihood(problem, theta, restricted)
        exact = problem.likelihood(restricted)
        assert ours(theta).value == pytest.approx(exact(theta).value, rel=1e-9)
        assert_allclose(ours.gradient(ours(theta)), exact.gradient(exact(theta)), atol=1e-7)


def test_the_gradient_and_the_information_are_the_likelihoods_own():
    X = reference.points(700, 2)
    kernel = fk.Matern32([0.1, 0.3], 1.0)
    y = np.linalg.cholesky(kernel(X) + 0.01 * np.eye(700)) @ np.random.default_rng(0).normal(
        size=700
    )
    theta = np.log([0.1, 0.3, 0.01])
    likelihood = vecchia_likelihood(problem_of(X, y, fk.Matern32()), theta)
    gradient = likelihood.gradient(at := likelihood(theta))
    information = likelihood.information(at)
    assert_allclose(
        gradient, reference.differences(lambda t: likelihood(t).value, theta), rtol=1e-5
    )
    hessian = reference.differences(lambda t: likelihood.gradient(likelihood(t)), theta)
    assert_allclose(np.linalg.eigvals(np.linalg.solve(information, -hessian)), 1, atol=0.3)
