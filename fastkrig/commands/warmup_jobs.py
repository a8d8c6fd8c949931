"""Small jobs that together reach all the compiled code. To add one, add a line to `JOBS`."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

import fastkrig as fk

X = np.random.default_rng(0).random((100, 2))
y = np.sin(5 * X[:, 0]) * X[:, 1]
SQUARE = [(0, 1)] * 2
LINE = [(-1, 1)]
FAMILIES = (
    fk.Exponential,
    fk.Matern32,
    fk.Matern,
    fk.Gaussian,
    fk.PowerExponential,
    fk.RationalQuadratic,
    fk.Spherical,
    fk.Wendland,
    fk.Periodic,
    fk.Cosine,
    fk.Sinc,
    fk.Linear,
    fk.Brownian,
    fk.White,
)


def _exact() -> None:
    fk.Kriging().fit(X[:30], y[:30])
    fk.Kriging().fit(X.round(1), y)
    model = fk.Kriging(trend="linear").fit(X, y)
    model.predict(X[0])
    model.predict(X)
    model.predict_gradient(X, return_std=True)
    model.cross_validate(3)
    model.sample_paths(2)(X)
    model.remove(0).update(X[0], y[0])
    fk.Kriging(fk.Matern52() + fk.Constant()).fit(X, y, gradients=X)


def _families() -> None:
    """Each family's formulas are compiled apart from the loops that call them."""
    for family in FAMILIES:
        fk.Kriging(family(), nugget=0.01).fit(X[:12, 0], y[:12]).predict(X[:, 0], return_std=True)
    axis = np.linspace(0, 1, 8)  # a grid tries two more Matérn kernels
    fk.AutoKriging().fit_grid([axis, axis], np.sin(axis[:, None] + axis))


def _embedding() -> None:
    core = fk.core
    state = fk.Kriging().fit(X, y).to_state()
    work = core.workspace(state)
    upper = np.eye(2)
    for function in core.predict_mean, core.predict, core.predict_gradient:
        function(state, X[0], work)
    core.assemble(state, X, np.empty((len(X), core.size(state))), work)
    core.loo(state)
    core.check_bounds(state, core.bounds(state)[0])
    core.predict_jacobian(state, X[0], np.empty(1), np.empty((1, 2)), work)
    means = np.empty((len(X), 1))
    core.predict_many(state, X, means, means.copy(), core.workspaces(state, 1)[0])
    core.predict_many(state, X, means, means.copy(), work)
    core.append(state, X[0], 0.0, work)
    core.append(state, X, means, work)
    core.remove(state, core.least_useful(state, work), work)
    core.forget(state, 1, work)
    core.grow(state, len(X))
    core.refit(state, work)
    core.predict_jacobian(state, X[0], means[0], X[:1].copy(), work)
    core.cholesky_append(upper, 1, X[0])
    core.cholesky_remove(upper, 2, 0)


def _refit() -> None:
    state = fk.Kriging().fit(X[:20], y[:20]).to_state()
    fk.core.refit(state, fk.core.workspace(state))


def _options() -> None:
    model = fk.Kriging(output_transform="log", input_transform="log").fit(X + 1, np.exp(y))
    model.predict(X + 1, return_std=True)
    fk.Kriging(method="loo").fit(X[:20], y[:20]).sample_paths(1)(X)
    fk.Kriging(regularization="pinv").fit(X[:20], y[:20]).predict(X)
    fk.AutoKriging().fit(X[:20] + 1, np.exp(y[:20])).predict_interval(X + 1)


def _nested() -> None:
    for n_nearest in None, 2:
        fk.NestedKriging(n_groups=6, n_nearest=n_nearest).fit(X, y).loo()


def _estimation() -> None:
    fk.fit_many([X], [y]).predict([X])
    x = np.linspace(0, 30, 300)  # too many runs for one thread, so Python drives the search
    fk.Kriging(nugget="estimate").fit(x, np.sin(x) + y[np.arange(300) % 100])


def _vecchia() -> None:
    x = np.linspace(0, 30, 600)
    model = fk.VecchiaKriging(n_neighbors=8).fit(x, np.sin(x))
    model.predict_gradient(x[:2])
    state = model.to_state()
    work = fk.core.workspace(state)
    for function in fk.core.predict_mean, fk.core.predict:
        function(state, x[:1], work)
    fk.core.append(state, x[:1], 0.0, work)
    fk.core.remove(state, 0, work)


def _other_states() -> None:
    few = X[:12]
    values = y[:12]
    for model in (
        fk.MultiOutputKriging().fit(few, few**2),
        fk.MultiFidelityKriging(ignore_useless=False).fit([X[12:], few], [y[12:], 2 * values]),
        fk.Kriging().fit(few, values, gradients=few),
    ):
        state = model.to_state()
        means = model.predict(few).reshape(len(few), -1)
        fk.core.predict_many(state, few, means, means.copy(), fk.core.workspace(state))


def _learner() -> None:
    learner = fk.Learner(lambda Z: Z[:, 0], [(0, 1)] * 2)
    learner(X)
    learner.share(lambda mine: [mine])
    copy.deepcopy(learner)
    query = fk.core.ask(learner.state, X[:1] + 1, np.zeros((1, 1)))
    fk.core.wanted(query)
    fk.core.tell(learner.state, query)


def _sensitivity() -> None:
    for kernel in fk.Matern52(), fk.Gaussian(), fk.RationalQuadratic():
        model = fk.Kriging(kernel, trend="linear").fit(X, y)
        fk.sensitivity.sobol_indices(model, SQUARE, n=64)
        fk.sensitivity.exact_sobol_indices(model, SQUARE)


def _sequential() -> None:
    fk.minimize(lambda x: [x @ x, x[0]], LINE, budget=6, n_constraints=1)
    fk.minimize(np.linalg.norm, LINE, budget=6, criterion=fk.sequential.KnowledgeGradient())
    fk.minimize(np.linalg.norm, LINE, budget=8)
    fk.pareto(lambda x: [x @ x, x[0]], LINE, budget=6)
    fk.invert(np.linalg.norm, LINE, threshold=0.5, budget=6)


def _designs() -> None:
    fk.design.star_discrepancy(fk.design.lhs(5, 2))
    fk.design.mmd(X[:5], X)
    fk.variogram(X, y)


def _constrained() -> None:
    fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit([0, 1, 2, 3], [0, 1, 3, 4]).sample([1.5])


def _lookup_tables() -> None:
    table = fk.Kriging().fit(X, y).tabulate()
    table.predict(X)
    table.predict_gradient(X)
    state = table.to_state()
    work = fk.core.workspace(state)
    means = np.empty((len(X), 1))
    fk.core.predict_mean(state, X[0], work)
    fk.core.predict_many(state, X, means, means.copy(), work)
    fk.core.predict_jacobian(state, X[0], means[0], X[:1].copy(), work)


# Jobs start in this order. The longest come first, and later ones reuse their code.
JOBS: dict[str, Callable[[], Any]] = {
    "embedding": _embedding,
    "exact kriging": _exact,
    "designs and variograms": _designs,
    "kernel families": _families,
    "refits from jitted code": _refit,
    "the learner": _learner,
    "large and many fits": _estimation,
    "nested kriging": _nested,
    "transforms and other options": _options,
    "Vecchia kriging": _vecchia,
    "states of other models": _other_states,
    "sequential design": _sequential,
    "lookup tables": _lookup_tables,
    "sensitivity": _sensitivity,
    "constrained kriging": _constrained,
}
