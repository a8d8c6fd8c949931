"""A small model of each kind that embeds, all of three inputs."""

import functools

import numpy as np

import fastkrig as fk
from fastkrig.models.auto.mixture import Mixture
from tests import reference

X = reference.points(60, 3) + 0.01
y = 3 + reference.response(X)
G = reference.differences(reference.response, X)
FIELD = np.column_stack([np.sin(t * y) + t * X[:, 0] for t in np.linspace(0.2, 1, 6)])
OTHERS = np.random.default_rng(1).random((40, 3))
KERNEL = fk.Matern52([0.4, 0.6, 0.9])


def level(points, fidelity):
    values = 3 + reference.response(points)
    return (1 + fidelity / 2) * values + fidelity * np.sin(
        2 * points[:, 0] + fidelity * points[:, 1]
    )


def fidelities(designs, **options):
    model = fk.MultiFidelityKriging(fk.Matern52(0.8), ignore_useless=False, **options)
    return model.fit(designs, [level(points, k) for k, points in enumerate(designs)])


def mixture(*members, rows=30):
    fitted = tuple(member.fit(X[:rows], y[:rows]) for member in members)
    return fk.AutoKriging()._commit(Mixture(fitted, np.array([0.7, 0.3])), [])


def gradients(kernel, **options):
    slopes = G[:12].copy()
    slopes[3] = slopes[5, 1] = np.nan
    return fk.Kriging(kernel, **options).fit(X[:12], y[:12], gradients=slopes)


def fields_of_fidelities():
    designs = [X[:30], OTHERS[:12]]
    tables = [np.column_stack([level(D, k), np.cos(level(D, k))]) for k, D in enumerate(designs)]
    member = fk.MultiFidelityKriging(fk.Matern52(0.8), ignore_useless=False)
    return fk.MultiOutputKriging(member).fit(designs, tables)


def with_gaps():
    Y = FIELD[:30, :2].copy()
    Y[[1, 7], 0] = Y[4, 1] = np.nan
    return fk.MultiOutputKriging(fk.Kriging(KERNEL)).fit(X[:30], Y)


LEARNING = {
    "exact": lambda: fk.Kriging(KERNEL, trend="linear").fit(X[:30], y[:30]),
    "mixture": lambda: mixture(
        fk.Kriging(fk.Matern32(0.7), output_transform="log", input_transform="log"),
        fk.Kriging(KERNEL, trend="linear", nugget=1e-4),
    ),
    "outputs": lambda: fk.MultiOutputKriging(fk.Kriging(KERNEL)).fit(X[:30], FIELD[:30, :3]),
    "noise by output": lambda: fk.MultiOutputKriging(fk.Kriging(KERNEL)).fit(
        X[:30], FIELD[:30, :2], noise=np.tile([1e-2, 1e-4], (30, 1))
    ),
    "components": lambda: fk.MultiOutputKriging(fk.Kriging(KERNEL), 3).fit(X[:30], FIELD[:30]),
    "vecchia": lambda: fk.VecchiaKriging(KERNEL, trend="zero", n_neighbors=8).fit(X, y),
    "vecchia outputs": lambda: fk.MultiOutputKriging(
        fk.VecchiaKriging(KERNEL, trend="zero", n_neighbors=8)
    ).fit(X, FIELD[:, :2]),
}
FIXED = {
    "varying noise": lambda: fk.Kriging(KERNEL, nugget="varying").fit(
        X, y + X[:, 0] * np.sin(1e3 * y)
    ),
    "correlated noise": lambda: fk.Kriging(KERNEL).fit(X, y, 1e-2 * (np.eye(60) + 0.5)),
    "gradients": lambda: gradients(KERNEL, trend="linear", output_transform="log"),
    "gradients of a sum": lambda: gradients(
        fk.Matern(0.9, 1.0, nu=2.2, form="radial") * fk.Linear(1.0)
        + fk.Gaussian(0.7, 1.0) * fk.Matern32(2.0, 1.0, form="radial"),
        input_transform="log",
    ),
    "nested levels": lambda: fidelities([X, X[:25], X[:12]]),
    "other levels": lambda: fidelities([X, OTHERS[:25], OTHERS[20:32]], nugget=[1e-3, 0.0, 0.0]),
    "fields of levels": fields_of_fidelities,
}
OTHER = {
    "missing values": with_gaps,
    "automatic outputs": lambda: fk.AutoKriging().fit(X[:20], FIELD[:20, :2]),
}
MAKERS = LEARNING | FIXED | OTHER


@functools.cache
def fitted(name):
    return MAKERS[name]()
