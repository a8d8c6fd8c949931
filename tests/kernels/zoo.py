"""One of every kernel, and some compositions, with free parameters. All read three inputs."""

import numpy as np

import fastkrig as fk


def bend(X):
    return np.column_stack([np.sin(2 * X[:, 0]) + X[:, 1], X[:, -1] ** 2])


def cauchy(X, Z, width):
    return 1 / (1 + np.sum((X[:, None] - Z) ** 2, axis=2) / width**2)


SMOOTH = [
    *(
        family(form=form)
        for family in (fk.Matern32, fk.Matern52, fk.RationalQuadratic)
        for form in ("tensor", "radial")
    ),
    fk.Gaussian(),
    fk.Matern(nu=1.8),
    fk.Matern(nu=3.5),
    fk.Matern(nu=4.5),
    fk.Matern(nu=fk.Estimate(bounds=(2.2, 9)), form="radial"),
    fk.Sinc(),
    fk.Wendland(),
    fk.Periodic(fk.Estimate(start=1.7)),
    fk.Cosine(fk.Estimate(start=2.0), dims=0) * fk.Matern52(),
    fk.Linear(dims=[0, 1]) + fk.Matern52() + fk.Constant(),
    2.0 * fk.Matern32(dims=0) * (fk.Gaussian(dims=[1, 2]) + fk.Linear(0.5, dims=1)),
    fk.Matern52(variance=0.7) + fk.Gaussian(variance=fk.Estimate(bounds=(0.01, 5))),
    fk.Anova(),
    fk.Anova(fk.Matern32(isotropic=True, dims=[2, 0])) * fk.Gaussian(dims=1),
]
ROUGH = [
    *(
        family(form=form)
        for family in (fk.Exponential, fk.PowerExponential)
        for form in ("tensor", "radial")
    ),
    fk.Spherical(),
    fk.Matern(),
    fk.Matern(nu=0.7, form="radial", isotropic=True),
    fk.Brownian(),
    fk.Brownian(dims=1) * fk.Matern32(dims=[0, 2]) + fk.Constant(0.3),
    fk.Matern52() + fk.White(),
]
ON_SPHERE = [
    fk.Matern52(form="lonlat", dims=[2, 0]) * fk.Gaussian(dims=1),
    fk.PowerExponential(form="lonlat", dims=[0, 1]) + fk.Matern32(dims=2),
]
BUILT_IN = SMOOTH + ROUGH + ON_SPHERE
WARPED = [
    fk.Warped(fk.Matern52(), bend),
    fk.Matern32(dims=2) + fk.Warped(fk.Linear() * fk.Gaussian(), bend, dims=[1, 0]),
]
CUSTOM = [
    fk.CustomKernel(cauchy, {"width": "estimate"}),
    fk.CustomKernel(cauchy, {"width": 0.8}, dims=[0, 2]) * fk.Matern52(dims=1) + fk.Linear(),
]
ALL = BUILT_IN + WARPED + CUSTOM


def fixed(kernel, X, y, seed=0):
    """Return the kernel at moderate parameters, its fitted model, and their theta."""
    model = fk.Kriging(kernel, nugget=0.01).fit(X, y)
    space = model._fitted.problem.space
    theta = space.clipped(
        space.start(0.6, 0.01, 1.5)
        + np.random.default_rng(seed).uniform(-0.3, 0.2, len(space.free))
    )
    return space.fitted(theta, 1.0)[0], model, theta
