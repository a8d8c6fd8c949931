"""Awkward and bad input, for every model."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.runtime import progress
from tests import reference

X, y = reference.runs(40, 3)
Z = reference.points(12, 3)
FIXED = fk.Matern52([0.4, 0.6, 0.9], 2.0)
MAKERS = {"exact": fk.Kriging, "nested": fk.NestedKriging, "vecchia": fk.VecchiaKriging}
pytestmark = pytest.mark.parametrize("Model", MAKERS.values(), ids=MAKERS)


def both(model, Z):
    return np.array(model.predict(Z, return_std=True))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.int32),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=0)[::2],
        read_only,
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=99 - np.arange(len(a))),
        np.ma.array,
    ],
)
def test_any_container_is_as_float64(Model, convert):
    A = np.round(X * 1000)
    b = np.round(y * 1000)
    C = np.round(Z * 1000)
    expected = both(Model().fit(A, b), C)
    model = Model().fit(convert(A), convert(b))
    assert np.array_equal(both(model, convert(C)), expected)
    assert_allclose(model.predict(convert(C[0])), expected[0, :1])


def test_the_callers_arrays_are_their_own(Model):
    A = X.copy()
    b = y.copy()
    noise = np.full(40, 1e-3)
    C = Z.copy()
    model = Model().fit(A, b, noise)
    expected = both(model, C)
    assert all(map(np.array_equal, (A, b, C), (X, y, Z)))
    A[:] = 0
    b[:] = 0
    noise[:] = 9
    assert np.array_equal(both(model, C), expected)
    assert np.array_equal(model.X_, X)


def test_columns_are_matched_by_name(Model):
    names = ["depth", "flow", "heat"]
    model = Model().fit(pd.DataFrame(X, columns=names), y)
    table = pd.DataFrame(Z, columns=names)
    assert np.array_equal(model.predict(table[names[::-1]]), model.predict(Z))
    assert_allclose(model.predict(table[names[::-1]].iloc[2]), model.predict(Z[2]))
    assert all(name in model.summary() for name in names)
    with pytest.raises(fk.InputError, match="heat"):
        model.predict(table.rename(columns={"heat": "cold"}))
    model.update(table[names[::-1]], reference.response(Z))
    assert np.array_equal(model.X_[40:], Z)


def test_shapes(Model):
    x = X[:, 0]
    values = np.sin(6 * X[:, 0])
    flat = Model().fit(x, values)
    upright = Model().fit(x[:, None], values[:, None])
    assert np.array_equal(flat.predict(Z[:, 0]), upright.predict(Z[:, :1]))
    assert flat.predict(0.5).shape == Model().fit(X, y).predict(Z[0]).shape == (1,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda M: M().fit(X, y[:-1]), r"\(39,\).*40"),
        (lambda M: M().fit(X[:0], y[:0]), "at least one row"),
        (lambda M: M().fit(X[None], y), r"\(1, 40, 3\)"),
        (lambda M: M().fit([[1, 2], [3]], [1, 2]), "unequal"),
        (lambda M: M().fit(X.astype(str), y), "text"),
        (lambda M: M().fit(pd.DataFrame({"a": [1, 2], "b": ["u", "v"]}), [1, 2]), "'u' in row 0"),
        (lambda M: M().fit(X, y + 1j), "complex"),
        (lambda M: M().fit(X, y, noise=-1), "negative"),
        (lambda M: M().fit(X, y, noise=[1, 2]), "noise has shape"),
        (lambda M: M().fit(X, y, names=["a", "b"]), "3 distinct"),
        (lambda M: M(trend="cubic").fit(X, y), "'cubic'.*'quadratic'"),
        (
            lambda M: M(**{"method" if hasattr(M(), "method") else "trend": "best"}).fit(X, y),
            "'best'.*'(reml|linear)'",
        ),
        (lambda M: M(nugget=-1).fit(X, y), "nugget is -1"),
        (lambda M: M("matern").fit(X, y), "fk.Matern52"),
        (lambda M: M(progress="yes").fit(X, y), "progress"),
        (lambda M: M().fit(X, y).predict(Z[:, :2]), r"\(12, 2\).*\(q, 3\)"),
        (lambda M: M().fit(X, y).predict(np.zeros(6)), r"\(6,\)"),
        (lambda M: M().fit(X, y).predict(Z[:0]), "at least one row"),
        (lambda M: M().fit(X, y).predict(Z, return_std="yes"), "True or False"),
        (lambda M: M().fit(X, y).update(Z, y), "12 points"),
        (lambda M: M(trend="quadratic").fit(X[:8], y[:8]), "10 terms"),
        (lambda M: M(trend="linear").fit(X[:, [0, 0]], y), "combinations"),
    ],
)
def test_bad_input_is_explained(Model, call, message):
    with pytest.raises(fk.InputError, match=message):
        call(Model)


def test_an_unfitted_model_says_so(Model):
    with pytest.raises(fk.NotFittedError, match="fit"):
        Model().predict(Z)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, np.ma.masked])
def test_missing_values_name_their_first_row(Model, bad):
    def spoiled(array):
        array = np.ma.array(array, copy=True) if bad is np.ma.masked else array.copy()
        array[7] = array[9] = bad
        return array

    model = Model().fit(X, y)
    for call in [
        lambda: Model().fit(spoiled(X), y),
        lambda: Model().fit(X, spoiled(y)),
        lambda: Model().fit(X, y, spoiled(y)),
        lambda: model.predict(spoiled(Z)),
        lambda: model.update(spoiled(Z), y[:12]),
    ]:
        with pytest.raises(fk.InputError, match="row 7"):
            call()
    with pytest.raises(fk.InputError, match="row 0"):
        model.predict(spoiled(Z)[7])


@pytest.mark.parametrize("level", [0.0, 3.7, 1e12])
@pytest.mark.parametrize("nugget", [0.0, "estimate"])
@pytest.mark.filterwarnings("ignore:y is .* on all")
def test_constant_y(Model, level, nugget):
    mean, std = both(Model(nugget=nugget).fit(X, np.full(40, level)), Z)
    assert_allclose(mean, level)
    assert np.all(std <= 1e-9 * max(level, 1))


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("n", [1, 2, 3])
def test_fewer_points_than_inputs(Model, n):
    A, b = reference.runs(n, 6)
    model = Model().fit(A, b)
    assert_allclose(model.predict(A), b)
    mean, std = both(model, reference.points(5, 6))
    assert np.isfinite(mean).all()
    assert np.all(std > 0)
    assert "Kriging" in model.summary()


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_a_constant_column_is_ignored(Model, trend):
    widened = Model(trend=trend).fit(np.insert(X, 1, 7.0, axis=1), y)
    expected = both(Model(trend=trend).fit(X, y), Z)
    assert_allclose(both(widened, np.insert(Z, 1, 8.0, axis=1)), expected, atol=1e-9)


@pytest.mark.parametrize("nugget", [0.0, "estimate"])
def test_copies_are_dropped(Model, nugget):
    rows = [*range(40), 3, 3, 8]
    expected = both(Model(nugget=nugget).fit(X, y), Z)
    assert np.array_equal(both(Model(nugget=nugget).fit(X[rows], y[rows]), Z), expected)


def test_conflicting_copies_are_averaged_with_a_warning(Model):
    with pytest.warns(fk.KrigingWarning, match=r"\[3, 40\].*nugget"):
        model = Model(FIXED).fit(np.vstack([X, X[3]]), np.append(y, y[3] + 0.2))
    assert_allclose(model.predict(X[3]), y[3] + 0.1)


def test_a_fine_grid_with_a_gaussian_kernel(Model):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), axis=-1).reshape(-1, 2)
    model = Model(fk.Gaussian()).fit(grid, reference.response(grid))
    mean, std = both(model, Z[:, :2])
    assert_allclose(mean, reference.response(Z[:, :2]), atol=1e-5)
    assert np.all(std < 1e-4)
    assert 0 < model.jitter_ < 1e-11 * model.kernel_.variance


def test_points_that_almost_coincide(Model):
    A = np.vstack([X, X[:5] + 1e-12])
    model = Model().fit(A, reference.response(A))
    assert_allclose(model.theta_, Model().fit(X, y).theta_, atol=1e-3)
    mean, std = both(model, Z)
    assert np.all(np.abs(mean - reference.response(Z)) < np.minimum(4 * std, 0.3))
    assert 0 < model.jitter_ < 1e-12 * model.kernel_.variance


@pytest.mark.parametrize("trend", ["constant", "linear", "interactions", "quadratic"])
@pytest.mark.parametrize(
    ("shift", "scale"), [(1.7e12, 100.0), ([5e5, 4e6, 0], 1.0), (0.0, [1e10, 1e-7, 1])]
)
def test_units_of_the_inputs_do_not_matter(Model, trend, shift, scale):
    A = np.round(X * 500)
    C = np.round(Z * 500)
    expected = both(Model(fk.Matern32(), trend=trend).fit(A, y), C)
    moved = Model(fk.Matern32(), trend=trend).fit(A * scale + shift, y)
    assert_allclose(both(moved, C * scale + shift), expected, atol=1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e12, 0), (1e-12, 0), (1, 1e6), (-1, 0)])
@pytest.mark.parametrize("nugget", [0.0, "estimate"])
def test_units_of_y_do_not_matter(Model, scale, shift, nugget):
    plain, moved = (Model(nugget=nugget).fit(X, b) for b in (y, y * scale + shift))
    mean, std = both(moved, Z)
    assert_allclose([(mean - shift) / scale, std / abs(scale)], both(plain, Z), atol=1e-5)
    if hasattr(plain, "predict_gradient"):
        assert_allclose(moved.predict_gradient(Z) / scale, plain.predict_gradient(Z), atol=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e12, 1e200])
def test_far_queries_give_the_trend(Model, far):
    mean, std = both(Model(FIXED, trend=1.5).fit(X, y), Z + far)
    assert_allclose([mean, std**2], np.outer([1.5, 2.0], np.ones(12)))
    mean, std = both(Model(FIXED).fit(X, y), Z + far)
    assert np.all((y.min() < mean) & (mean < y.max()) & (std**2 > 2.0))
    assert np.ptp(mean) < 1e-12


def test_runs_are_interpolated_and_small_variances_survive(Model):
    model = Model(FIXED).fit(X, y)
    mean, std = both(model, X)
    assert_allclose(mean, y, atol=1e-9)
    assert np.all((std >= 0) & (std < 1e-6))
    near, nearer = (both(model, X + step)[1] for step in (1e-4, 1e-5))
    assert_allclose(near / nearer, 10, rtol=0.05)


def test_a_query_does_not_depend_on_company_or_threads(Model):
    A, b = reference.runs(300, 3)
    model = Model(FIXED).fit(A, b)
    C = reference.points(10_000, 3)
    expected = both(model, C)
    for q in 1, 4, 5, 16, 17, 255, 257:
        assert_allclose(both(model, C[:q]), expected[:, :q], atol=1e-9)
        assert_allclose(model.predict(C[:q]), expected[0, :q], atol=1e-9)
    fk.set_num_threads(1)
    assert_allclose(both(Model(FIXED).fit(A, b), C), expected, atol=1e-9)


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_queries(Model):
    model = Model(FIXED).fit(X[:8], y[:8])

    def working_memory(q):
        C = np.zeros((q, 3), np.float32)
        tracemalloc.start()
        results = model.predict(C, return_std=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(result.nbytes for result in results)

    q = 5_000_000 if Model is fk.Kriging else 600_000
    assert working_memory(q) < 1.2 * working_memory(q // 2)


def test_failures_leave_the_model_as_it_was(Model, monkeypatch):
    model = Model().fit(X, y)
    expected = both(model, Z)
    with pytest.raises(fk.InputError):
        model.fit(X, y[1:])
    with warnings.catch_warnings(action="error"), pytest.raises(fk.KrigingWarning):
        model.update([Z[0], X[0]], [1.0, 99.0])

    def interrupt(count=1):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "advance", interrupt)
        model.fit(*reference.runs(30, 2))
    assert np.array_equal(both(model, Z), expected)
    assert_allclose(model.update(Z[1], reference.response(Z)[1]).predict(X), y, atol=1e-6)


@given(order=st.permutations(range(3)))
def test_the_order_of_the_columns_does_not_matter(Model, order):
    expected = both(Model(fk.Matern32()).fit(X, y), Z)
    assert_allclose(
        both(Model(fk.Matern32()).fit(X[:, order], y), Z[:, order]), expected, atol=1e-4
    )
