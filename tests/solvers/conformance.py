"""What every solver must do, checked against NumPy on the whole matrix."""

import numpy as np
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.solvers.base import Derivatives

NUGGET = 1e-3


def response(X):
    return np.sin(3 * X).sum(axis=1) + X[:, 0] * X[:, -1]


def queries(X):
    return np.random.default_rng(1).uniform(X.min(axis=0), X.max(axis=0), (7, X.shape[1]))


def check_factor(model):
    """Compare each method of a fitted model's factor with the inverse of its matrix."""
    posterior = model._fitted.posterior
    factor = posterior.factor
    X = posterior.sites.X
    n = len(X)
    rng = np.random.default_rng(0)
    variance = posterior.prior.variance
    C = (model.kernel_(X) + model.nugget_ * np.eye(n)) / variance + factor.jitter * np.eye(n)
    inverse = np.linalg.inv(C)
    close = {"rtol": 1e-7, "atol": 1e-9 * np.abs(inverse).max()}

    W = factor.whiten(np.eye(n)).T
    assert_allclose(W.T @ W, inverse, **close)
    assert_allclose(factor.whiten(np.eye(n), transposed=True), W, **close)
    assert_allclose(factor.log_determinant(), np.linalg.slogdet(C)[1], rtol=1e-9)
    assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), **close)

    blocks = {}
    folds = [np.array([0, 3, n - 1]), np.array([2])]
    factor.over_folds(lambda fold, rows: blocks.update({fold[0]: rows @ rows.T}), folds)
    for fold in folds:
        assert_allclose(blocks[fold[0]], inverse[np.ix_(fold, fold)], **close)

    Z = queries(X)
    whitened = model.kernel_(Z, X) / variance @ W.T
    basis = rng.standard_normal((2, n))
    squares, overlaps = factor.project(Z, basis)
    assert_allclose(squares, np.sum(whitened**2, axis=1), rtol=1e-7)
    assert_allclose(overlaps, whitened @ basis.T, rtol=1e-6, atol=1e-8)


def check_contraction(model):
    """Compare the likelihood's gradient and curvature with differences of the matrix."""
    problem = model._fitted.problem
    space = problem.space
    X = problem.sites.X
    n = len(X)

    def matrix(theta):
        setting = space.at(theta)
        return setting.correlation.matrix(X, X) + setting.nugget_ratio * np.eye(n)

    theta = model.theta_
    setting = space.at(theta)
    noises = np.array([np.full(n, setting.nugget_ratio), np.zeros(n)])
    solver = problem.solver.with_sites(problem.sites).for_search(n)
    factor = solver.factor(setting.correlation, setting.correlation.points(X), noises[0])
    duals, weights = np.random.default_rng(0).standard_normal((2, 2, n))
    derivatives = Derivatives(space.jacobian[:, :-1], setting.links, noises)
    gradient, images = factor.contract(derivatives, duals, weights)
    G = np.linalg.inv(matrix(theta)) - duals.T @ duals
    for entry, step in enumerate(1e-5 * np.eye(len(theta))):
        slope = (matrix(theta + step) - matrix(theta - step)) / 2e-5
        assert_allclose(gradient[entry], -np.vdot(G, slope) / 2, rtol=1e-5, atol=1e-5)
        assert_allclose(images[:, entry], weights @ slope, rtol=1e-5, atol=1e-7)


def textbook(kernel, X, y, Z):
    """Return the means and covariance of kriging with a linear trend, by the bordered system."""
    F, f = (np.column_stack([np.ones(len(points)), points]) for points in (X, Z))
    system = np.block([[kernel(X) + NUGGET * np.eye(len(X)), F], [F.T, np.zeros((len(F.T),) * 2)]])
    sides = np.hstack([kernel(Z, X), f]).T
    solution = np.linalg.solve(system, sides)
    return solution[: len(X)].T @ y, kernel(Z) - sides.T @ solution


def check_predictions(model):
    """Compare what a user sees with the textbook's formulas."""
    kernel = model.kernel_
    X = model.X_
    y = model.y_
    Z = queries(X)
    mean, covariance = textbook(kernel, X, y, Z)
    assert_allclose(model.predict(Z), mean, atol=1e-7)
    assert_allclose(model.predict(Z[0]), mean[:1], atol=1e-7)
    assert_allclose(model.predict(Z, return_std=True)[1] ** 2, covariance.diagonal(), atol=1e-8)
    assert_allclose(model.predict(Z, return_cov=True)[1], covariance, atol=1e-8)
    assert_allclose(model.kriging_weights(Z) @ y, mean, atol=1e-7)
    steps = 1e-5 * np.eye(X.shape[1])
    slopes = [textbook(kernel, X, y, Z + h)[0] - textbook(kernel, X, y, Z - h)[0] for h in steps]
    assert_allclose(model.predict_gradient(Z), np.transpose(slopes) / 2e-5, atol=1e-4)
    is_out = np.arange(len(X)) % 5 == 0
    left_out = textbook(kernel, X[~is_out], y[~is_out], X[is_out])[0]
    assert_allclose(model.cross_validate(np.arange(len(X)) % 5).mean[is_out], left_out, atol=1e-7)


def check_solver(X, kernel, path, **options):
    """Run every check. `kernel` has free length-scales, and `options` choose the solver."""
    y = response(X)
    nugget = fk.Estimate(start=NUGGET)
    noisy = y + 0.05 * np.random.default_rng(0).standard_normal(len(y))
    estimated = fk.Kriging(kernel, nugget=nugget, **options).fit(X, noisy)
    dense = fk.Kriging(kernel, nugget=nugget, solver="dense").fit(X, noisy)
    assert_allclose(estimated.log_likelihood(dense.theta_), dense.log_likelihood(), rtol=1e-7)
    assert estimated.log_likelihood() > dense.log_likelihood() - 0.01
    check_contraction(estimated)

    model = fk.Kriging(dense.kernel_, trend="linear", nugget=NUGGET, **options).fit(X, y)
    assert model.solver_ == options.get("solver", "dense")
    check_factor(model)
    check_predictions(model)
    model.save(path)
    check_predictions(fk.load(path))
    added = queries(X)[:2] * 0.99
    check_predictions(model.update(added, response(added)))
    check_predictions(model.remove([1, 4]))
