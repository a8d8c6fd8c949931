"""Small jobs that together reach all the compiled code. To add one, add a line to `JOBS`."""

from collections.abc import Callable
from typing import Any

import numpy as np

import fastkrig as fk

X = np.random.default_rng(0).random((100, 2))
y = np.sin(5 * X[:, 0]) * X[:, 1]
SQUARE, LINE = [(0, 1)] * 2, [(-1, 1)]
# The less common kernel families are compiled apart from the usual ones.
USUAL, OTHER = fk.Matern52(), fk.RationalQuadratic()


def _exact(kernel: fk.Kernel) -> None:
    model = fk.Kriging(kernel, trend="linear").fit(X, y)
    model.predict(X[0])
    model.predict(X)
    model.predict_gradient(X, return_std=True)
    model.cross_validate(3)
    model.sample_paths(2)(X)
    model.remove(0).update(X[0], y[0])
    fk.Kriging(kernel + fk.Constant()).fit(X, y, gradients=X)


def _embedding(kernel: fk.Kernel) -> None:
    core = fk.core
    state = fk.Kriging(kernel).fit(X, y).to_state()
    work, upper = core.workspace(state), np.eye(2)
    for function in core.predict_mean, core.predict, core.predict_gradient:
        function(state, X[0], work)
    core.assemble(state, X, np.empty((len(X), core.size(state))), work)
    core.loo(state)
    core.append(state, X[0], 0.0, work)
    core.cholesky_append(upper, 1, X[0])
    core.cholesky_remove(upper, 2, 0)


def _sensitivity() -> None:
    for kernel in USUAL, OTHER, fk.Gaussian():
        model = fk.Kriging(kernel, trend="linear").fit(X, y)
        fk.sensitivity.sobol_indices(model, SQUARE, n=64)
        fk.sensitivity.exact_sobol_indices(model, SQUARE)


def _sequential() -> None:
    for kernel in USUAL, OTHER:
        fk.minimize(lambda x: [x @ x, x[0]], LINE, budget=6, kernel=kernel, n_constraints=1)
    fk.minimize(np.linalg.norm, LINE, budget=6, criterion=fk.sequential.KnowledgeGradient())
    fk.invert(np.linalg.norm, LINE, threshold=0.5, budget=6)


def _designs() -> None:
    fk.design.star_discrepancy(fk.design.lhs(5, 2))
    fk.variogram(X, y)


def _constrained() -> None:
    fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit([0, 1, 2, 3], [0, 1, 3, 4]).sample([1.5])


# Jobs start in this order. The first ones share little code, and later ones reuse theirs.
JOBS: dict[str, Callable[[], Any]] = {
    "exact kriging": lambda: _exact(USUAL),
    "designs and variograms": _designs,
    "exact kriging, other kernels": lambda: _exact(OTHER),
    "embedding": lambda: _embedding(USUAL),
    "nested kriging": lambda: fk.NestedKriging(USUAL, n_groups=6).fit(X, y).loo(),
    "sequential design": _sequential,
    "embedding, other kernels": lambda: _embedding(OTHER),
    "nested kriging, other kernels": lambda: fk.NestedKriging(OTHER, n_groups=6).fit(X, y).loo(),
    "sensitivity": _sensitivity,
    "constrained kriging": _constrained,
}
