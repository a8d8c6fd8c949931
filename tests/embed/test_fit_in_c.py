"""`fk_fit` and `fk_refit` against Numba's search, and against the dense reference."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference
from tests.embed.library import STATUSES, Model
from tests.kernels import zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
Z = reference.points(50, 3) + 0.003


class Fitted(Model):
    def __init__(self, library, path, X, y):
        X = np.array(X, float, order="C")
        y = np.array(y, float, order="C").reshape(len(X), -1)
        self.library = library
        self.path = path
        self.handle = ctypes.c_void_p()
        self.d = X.shape[1]
        self.m = y.shape[1]
        arguments = ctypes.c_size_t(len(X)), X.ctypes, y.ctypes, ctypes.byref(self.handle)
        self.status = STATUSES[library.fk_fit(self.d, self.m, *arguments)]


@pytest.fixture
def fitted(library, tmp_path):
    return lambda X, y: Fitted(library, tmp_path / "fitted.fkm", X, y)


def assert_same_posterior(in_c, model, points=Z, share=0.01):
    """Means agree to a share of their standard deviation, and the deviations to that share."""
    mean, variance = in_c.predict(points, jacobian=False)
    expected, std = model.predict(points, return_std=True)
    assert np.all(np.abs(mean - expected) <= share * std + 1e-9)
    assert_allclose(np.sqrt(variance), std, rtol=share, atol=1e-7)


def rough(X):
    return np.sin(9 * X[:, 0]) * np.exp(X[:, 1]) + np.abs(X[:, 2] - 0.4) ** 1.5


@pytest.mark.parametrize("n", [8, 30, 120, 450])
def test_fit_gives_the_default_model(fitted, n):
    X = np.random.default_rng(n).random((n, 3))
    # Large fits stop once the likelihood's gain has no statistical weight.
    share = 0.01 if n < 50 else 0.15
    assert_same_posterior(fitted(X, rough(X)), fk.Kriging().fit(X, rough(X)), share=share)


def test_fit_takes_several_outputs_in_any_units_and_a_constant_input(fitted):
    X = np.random.default_rng(0).random((30, 3)) * [1e10, 0, 1e-7] + [0, 5, 0]
    U = X / [1e10, 5, 1e-7]
    Y = np.column_stack([1e6 + rough(U), 1e-12 * np.cos(3 * U[:, 0] + U[:, 2])])
    assert_same_posterior(fitted(X, Y), fk.Kriging().fit(X, Y), Z * [1e10, 9, 1e-7])


def test_a_fitted_model_learns_and_opens_in_both_languages(fitted, library):
    X = np.random.default_rng(1).random((40, 3))
    in_c = fitted(X[:20], rough(X[:20]))
    assert set(in_c.append(X[20:], rough(X[20:]))) == {"OK"}
    assert in_c.call("refit") == "OK"
    model = fk.Kriging().fit(X, rough(X))
    assert_same_posterior(in_c, model, share=0.03)
    assert_same_posterior(in_c, in_c.in_python(), share=0.03)
    again = Model(library, in_c.path)
    assert again.call("refit") == "OK"
    assert_same_posterior(again, model, share=0.03)


def test_fit_on_awkward_runs(fitted):
    assert fitted([[1.0, 2.0]], [3.0]).predict([[0.0, 0.0]])[0] == pytest.approx(3)
    constant = fitted(Z[:9], np.full(9, 7.0))
    mean, variance, _ = constant.predict(Z[9:])
    assert_allclose(mean, 7.0)
    assert variance.max() < 1e-20
    constant.append(Z[9:20], rough(Z[9:20]))
    assert constant.predict(Z[20:])[1].min() > 1e-6
    copies = fitted([[0.0], [1.0], [1.0], [2.0]], [0, 1, 1, 5])
    assert (copies.status, len(copies)) == ("OK", 3)
    conflict = fitted([[0.0], [1.0], [1.0], [2.0]], [0, 1, 2, 5])
    assert conflict.status == "REPEATED"
    assert conflict.predict([[1.0]])[0] == pytest.approx(1.5)
    failed = fitted([[0.0], [1.0]], [0, np.nan])
    assert (failed.status, failed.handle.value) == ("NOT_FINITE", None)


def refits_agree(loaded, model, X, y, points):
    state = model.to_state(len(model.X_) + len(X))
    work = fk.core.workspace(state)
    in_c = loaded(model)
    before = in_c.predict(points)[1]
    fk.core.append(state, X, y, work)
    in_c.append(X, y)
    appended = in_c.predict(points)[1]
    assert (fk.core.refit(state, work), in_c.call("refit")) == (fk.core.OK, "OK")
    mean, variance = np.empty((2, len(points), in_c.m))
    fk.core.predict_many(state, points, mean, variance, work)
    found = in_c.predict(points, jacobian=False)
    # Rounding moves the end of a search, and so the means by a small share of their deviation.
    allowed = np.maximum(1e-4 * np.std(y), 2e-3 * np.sqrt(variance.squeeze()))
    assert np.all(np.abs(found[0] - mean.squeeze()) <= allowed)
    assert_allclose(found[1], variance.squeeze(), rtol=2e-3, atol=1e-9 * before.max())
    assert not np.allclose(found[1], appended, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kernel", zoo.BUILT_IN, ids=repr)
def test_refit_is_numbas_for_each_family(loaded, kernel):
    X, y = reference.runs(40, 3, noise=0.01)
    refits_agree(
        loaded, fk.Kriging(kernel, nugget="estimate").fit(X[:25], y[:25]), X[25:], y[25:], Z
    )


def test_refit_is_numbas_with_a_categorical_input(loaded):
    X = np.random.default_rng(4).random((90, 3))
    X[:, 1] = np.arange(90) % 3
    y = rough(X) + 0.3 * X[:, 2] * X[:, 1]
    kernel = fk.Matern52(dims=[0, 2]) * fk.LevelCorrelation(3, dims=1)
    refits_agree(loaded, fk.Kriging(kernel).fit(X[:25], y[:25]), X[25:45], y[25:45], X[45:])


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "linear", "method": "ml"},
        {"nugget": "estimate", "output_transform": "log", "input_transform": "uniform"},
        {"kernel": fk.Gaussian(dims=0) * fk.Matern32(dims=[1, 2]) + fk.Linear(), "nugget": 1e-4},
    ],
)
def test_refit_is_numbas_with_other_options(loaded, options):
    X = np.random.default_rng(2).random((45, 3))
    Y = np.column_stack([4 + rough(X), np.exp(X[:, 0] * X[:, 1])])
    y = Y if "trend" in options else Y[:, 0].copy()
    refits_agree(loaded, fk.Kriging(**options).fit(X[:25], y[:25]), X[25:], y[25:], Z)


def test_python_opens_a_refitted_model_with_the_new_kernel(loaded):
    X = np.random.default_rng(3).random((40, 3))
    in_c = loaded(fk.Kriging().fit(X[:10], rough(X[:10])))
    in_c.append(X[10:], rough(X[10:]))
    in_c.call("refit")
    assert_same_posterior(in_c, in_c.in_python(), share=0.03)


def test_what_cannot_be_refitted_says_so(loaded):
    model = fk.Kriging(method="loo").fit(Z, rough(Z))
    in_c = loaded(model)
    assert in_c.call("refit") == "NO_REFIT"
    assert_same_posterior(in_c, model, Z + 0.01)
    assert loaded(model, variance=False).call("refit") == "NO_VARIANCE"


def test_exporting_a_model_with_a_constant_input_warns(tmp_path):
    model = fk.Kriging().fit(Z * [1, 0, 1], rough(Z * [1, 0, 1]))
    with pytest.warns(fk.KrigingWarning, match=r"columns \[1\] are constant"):
        fk.export_model(model, tmp_path / "m.fkm")
