"""Large searches take the gradient's traces from a random sketch."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

import fastkrig as fk


def runs(n):
    X = np.random.default_rng(0).random((n, 2))
    return X, np.sin(9 * X[:, 0]) * np.abs(X[:, 1] - 0.4) + 0.01 * np.cos(1e4 * X.sum(axis=1))


def dense_likelihood(logs, X, y):
    """Return the restricted likelihood of a Matérn 5/2 kernel with a nugget, up to a constant."""
    u = np.sqrt(5) * np.abs(X.T[:, None] - X.T[:, :, None]) / np.exp(logs[:2, None, None])
    C = np.prod(1 + u + u * u / 3, axis=0) * np.exp(-u.sum(axis=0))
    C[np.diag_indices(len(y))] += np.exp(logs[2])
    L = np.linalg.cholesky(C)
    ones, values = solve_triangular(L, np.column_stack([np.ones(len(y)), y]), lower=True).T
    squares = values @ values - (ones @ values) ** 2 / (ones @ ones)
    return -np.log(L.diagonal()).sum() - (np.log(ones @ ones) + (len(y) - 1) * np.log(squares)) / 2


def test_the_search_ends_within_its_tolerance_of_the_dense_maximum():
    X, y = runs(780)
    model = fk.Kriging(nugget="estimate").fit(X, y)
    found = np.log([*model.kernel_.lengthscale, model.nugget_ / model.variance_])
    options = {"maxiter": 2, "eps": 1e-5}
    best = minimize(lambda t: -dense_likelihood(t, X, y), found, method="L-BFGS-B", options=options)
    assert -best.fun - dense_likelihood(found, X, y) < 780 / 4000


def test_the_fit_does_not_depend_on_the_order_of_the_runs():
    X, y = runs(800)
    y = y.round(2)  # with ties
    first, second = (fk.Kriging(nugget="estimate").fit(X[::k], y[::k]) for k in (1, -1))
    assert_allclose(first.theta_, second.theta_, atol=1e-6)


def test_the_gradient_errs_as_the_size_of_the_sketch_says():
    X, y = runs(800)
    model = fk.Kriging(nugget="estimate").fit(X, y)
    problem = model._fitted.problem
    likelihood = problem.likelihood(True, rows=problem.search_order)
    at = likelihood(model.theta_)
    exact = likelihood.gradient(at)
    information = likelihood.information(at)
    likelihood.allow_loss(0.05)
    error = likelihood.gradient(at) - exact
    assert 1e-6 < error @ np.linalg.solve(information, error) / 2 < 0.2
    assert_allclose(likelihood.information(at), information)


def test_the_public_gradient_stays_exact():
    X, y = runs(800)
    model = fk.Kriging(nugget="estimate").fit(X, y)
    theta = model.theta_ + 0.1
    value = model.log_likelihood
    slopes = [(value(theta + step) - value(theta - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(value(theta, return_gradient=True)[1], slopes, rtol=1e-4)
