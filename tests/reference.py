"""Kriging by the textbook formulas, in dense NumPy. Nothing here uses fastkrig's algebra."""

import itertools

import numpy as np

from tests.kernels.profiles import PROFILES


def _in_space(east, north):
    unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.degrees(np.column_stack(unit))


def _profiles(kernel, X, Z, form):
    """Return a stationary kernel's factors on a last axis."""
    scale = kernel.period if hasattr(kernel, "period") else kernel.lengthscale
    if form == "lonlat":
        X = _in_space(*np.radians(X.T))
        Z = _in_space(*np.radians(Z.T))
        form = "radial"
    shape = getattr(kernel, kernel._shape.name) if kernel._shape else None
    u = np.abs(X[:, None] - Z[None]) / scale
    u = np.linalg.norm(u, axis=2, keepdims=True) if form == "radial" else u
    return PROFILES[type(kernel).__name__](u, shape)


def _between_levels(kernel, a, b):
    places = np.zeros((kernel.n_levels, 2)) if kernel.positions is None else kernel.positions
    squares = np.sum((places[a, None] - places[b]) ** 2, axis=2)
    return PROFILES["Matern52"](
        np.sqrt((squares + (a[:, None] != b) / kernel.lengthscale**2) / 5), None
    )


def covariance(kernel, X, Z):
    name = type(kernel).__name__
    if name in ("Sum", "Product"):
        return (np.sum if name == "Sum" else np.prod)(
            [covariance(k, X, Z) for k in kernel.parts], axis=0
        )
    columns = list(getattr(kernel, "dims", None) or range(X.shape[1]))
    X = X[:, columns]
    Z = Z[:, columns]
    if name == "Warped":
        return covariance(kernel.kernel, kernel.function(X), kernel.function(Z))
    x = X[:, None]
    z = Z[None]
    formulas = {
        "Constant": lambda: np.ones((len(X), len(Z))),
        "White": lambda: np.all(x == z, axis=2),
        "Linear": lambda: X @ Z.T,
        "Brownian": lambda: np.prod((abs(x) + abs(z) - abs(x - z)) / 2, axis=2),
        "CustomKernel": lambda: kernel.function(X, Z, **kernel.parameters),
        "LevelCorrelation": lambda: _between_levels(
            kernel, X[:, 0].astype(int), Z[:, 0].astype(int)
        ),
        "Anova": lambda: np.prod(
            1 + kernel.weights * kernel.base.variance * _profiles(kernel.base, X, Z, "tensor"),
            axis=2,
        ),
    }
    return (
        kernel.variance
        * formulas.get(name, lambda: _profiles(kernel, X, Z, kernel.form).prod(axis=2))()
    )


def basis(trend, X):
    degree = ["zero", "constant", "linear", "interactions", "quadratic"].index(trend)
    pairs = [a * b for a, b in itertools.combinations(X.T, 2)]
    blocks = [[np.ones(len(X))], list(X.T), pairs, list(X.T**2)][:degree]
    return np.array([term for block in blocks for term in block]).reshape(-1, len(X)).T


def weights(K, F, k, f):
    """Return the best unbiased weights and their Lagrange multipliers, one column a query."""
    p = F.shape[1]
    solution = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((p, p))]]), np.vstack([k, f.T]))
    return solution[: len(K)], solution[len(K) :]


def predict(kernel, trend, X, y, noise, Z):
    """Return the mean and the covariance."""
    K = covariance(kernel, X, X) + np.eye(len(X)) * noise
    k = covariance(kernel, X, Z)
    f = basis(trend, Z)
    w, multipliers = weights(K, basis(trend, X), k, f)
    return w.T @ y, covariance(kernel, Z, Z) - w.T @ k - multipliers.T @ f.T


def gaussian_log_likelihood(K, F, y, restricted):
    inverse = np.linalg.inv(K)
    gram = F.T @ inverse @ F
    residual = y - F @ np.linalg.solve(gram, F.T @ inverse @ y)
    twice = np.linalg.slogdet(2 * np.pi * K)[1] + residual @ inverse @ residual
    return -(twice + restricted * np.linalg.slogdet(gram / (2 * np.pi))[1]) / 2


def log_likelihood(kernel, trend, X, y, noise, restricted):
    K = covariance(kernel, X, X) + np.eye(len(X)) * noise
    return gaussian_log_likelihood(K, basis(trend, X), y, restricted)


def differences(function, x, step=1e-5):
    """Return central differences by the last axis of x, stacked on a new last axis."""
    shifts = step * np.eye(np.shape(x)[-1])
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


def response(X):
    slopes = 3 / np.arange(1, X.shape[1] + 1)
    return np.sin(X @ slopes) + X[:, 0] ** 2 + 2


def runs(n, d, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    return X, response(X) + np.sqrt(noise) * rng.standard_normal(n)


def points(q, d, seed=99):
    return np.random.default_rng(seed).random((q, d))
