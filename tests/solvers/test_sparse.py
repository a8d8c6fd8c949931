"""What the sparse solver has beyond the conformance test: its pattern, its choice, its limits."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.estimation import supports
from fastkrig.runtime import memory
from fastkrig.solvers.dissection import dissect
from fastkrig.solvers.sparse import SparseSolver
from tests.solvers.conformance import check_factor, check_predictions, response

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")

X = np.random.default_rng(0).random((2500, 2))
y = response(X)
KERNELS = {
    "anisotropic": fk.Spherical([0.05, 0.3], 1.0),
    "sum": fk.Wendland([0.2, 0.05], 1.0) + fk.Spherical([0.03, 0.15], 0.5) + fk.White(0.1),
    "one input": fk.Wendland(0.05, 1.0, dims=1) * (fk.Matern32(0.3, 1.0) + fk.Linear(1.0)),
    "box": fk.Wendland(0.1, 1.0, dims=0) * fk.Spherical(0.2, 1.0, dims=1),
}


@pytest.mark.parametrize("name", KERNELS)
def test_no_correlation_is_dropped(name):
    check_factor(fk.Kriging(KERNELS[name], nugget=0.01, solver="sparse").fit(X[:400], y[:400]))


def test_a_support_reaches_over_the_date_line_and_the_poles():
    places = (X[:400] - 0.5) * [360, 180]
    kernel = fk.Wendland(20.0, 1.0, form="lonlat")
    check_factor(fk.Kriging(kernel, nugget=0.01, solver="sparse").fit(places, y[:400]))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.floats(0.5, 30), st.booleans())
def test_the_fronts_hold_every_pair_within_the_support(d, extent, has_ties):
    U = extent * np.random.default_rng(d).random((500, d))
    U = np.round(2 * U) / 2 if has_ties else U
    fronts = dissect(U)
    is_held = np.zeros((len(U), len(U)), dtype=bool)
    for front in fronts:
        is_held[np.ix_(front.pivots, front.members)] = True
    assert sorted(np.concatenate([front.pivots for front in fronts])) == list(range(len(U)))
    assert (is_held | is_held.T)[np.abs(U[:, None] - U).max(axis=2) < 1].all()


def test_a_singular_matrix_gets_jitter():
    twins = np.vstack([X[:200], X[:200] + 1e-13])
    model = fk.Kriging(fk.Wendland(0.2, 1.0), solver="sparse").fit(twins, response(twins))
    assert model._fitted.posterior.jitter > 0
    assert_allclose(model.predict(X[:200]), y[:200], atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "n", "solver"),
    [
        (fk.Wendland(0.03, 1.0), 2500, "sparse"),
        (fk.Wendland(0.03, 1.0), 500, "dense"),
        (fk.Wendland(0.5, 1.0), 2500, "dense"),
        (fk.Wendland(0.03, 1.0) + fk.Constant(1.0), 2500, "dense"),
    ],
)
def test_auto_takes_it_for_many_runs_and_a_narrow_support(kernel, n, solver):
    assert fk.Kriging(kernel).fit(X[:n], y[:n]).solver_ == solver


@pytest.mark.slow
def test_a_search_from_patches_reaches_the_dense_optimum():
    noisy = np.sin(80 * X).prod(axis=1) + np.random.default_rng(1).normal(0, 0.2, len(X))
    kernel = fk.Exponential(isotropic=True) * fk.Wendland(0.06)
    sparse = fk.Kriging(kernel, nugget="estimate").fit(X, noisy)
    dense = fk.Kriging(kernel, nugget="estimate", solver="dense").fit(X, noisy)
    assert sparse.solver_ == "sparse"
    assert sparse.log_likelihood() > dense.log_likelihood() - 1


def test_a_free_support_stops_at_the_budget_and_warns(monkeypatch):
    monkeypatch.setattr(supports, "SEARCHED_ENTRIES", 30_000)
    monkeypatch.setattr(supports, "SEARCHED_ENTRIES_A_POINT", 1)
    with pytest.warns(fk.KrigingWarning, match="wider support.*stopped at"):
        model = fk.Kriging(fk.Wendland(), solver="sparse").fit(X[:400], y[:400])
    assert np.count_nonzero(np.tril(model.kernel_(X[:400]))) < 30_000
    bounded = fk.Wendland(fk.Estimate(bounds=(0.1, 0.8)))
    model = fk.Kriging(bounded, solver="sparse").fit(X[:400], y[:400])
    assert_allclose(model.kernel_.lengthscale, 0.8)


@pytest.mark.parametrize("solver", ["auto", "sparse"])
def test_a_support_that_cannot_fit_is_refused_before_any_factor(solver, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 3e7)
    monkeypatch.delattr(SparseSolver, "factor")
    with pytest.raises(MemoryError, match="so wide a support.*Narrow the support"):
        fk.Kriging(fk.Matern32() * fk.Wendland(0.9), solver=solver).fit(X, y)


@pytest.mark.parametrize(
    ("kernel", "extra", "reason"),
    [
        (fk.Matern32(), {}, "no compact support"),
        (fk.Wendland(dims=0) + fk.Wendland(dims=1), {}, "no compact support"),
        (fk.Wendland(), {"gradients": X[:20]}, "gradients"),
    ],
)
def test_what_it_cannot_take_is_refused(kernel, extra, reason):
    with pytest.raises(fk.InputError, match=reason):
        fk.Kriging(kernel, solver="sparse").fit(X[:20], y[:20], **extra)


def test_wendland_warns_beyond_three_inputs():
    wide = X[:40].reshape(20, 4)
    with pytest.warns(fk.KrigingWarning, match="wendland kernel is a valid covariance for up to 3"):
        fk.Kriging(fk.Wendland()).fit(wide, response(wide))


def test_a_file_of_format_3_keeps_opening():
    model = fk.load(Path(__file__).parents[1] / "fixtures" / "sparse_format_3.npz")
    assert model.solver_ == "sparse"
    assert model.kernel_ == fk.Matern32([0.5, 0.5], 1.0) * fk.Wendland([0.4, 0.4], 1.0)
    assert_allclose(model.y_, y[:30])
    check_predictions(model)
