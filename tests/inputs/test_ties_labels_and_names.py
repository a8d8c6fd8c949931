"""Ties are data, labels pair rows whatever their type, and names are read and shown as they are."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk

SITES = np.linspace(0, 1, 12)
X = np.random.default_rng(0).random((30, 2))
Y = np.sin(3 * X).sum(axis=1)
DATES = pd.date_range("2024-01-01", periods=30)
NOISY_MODELS = {
    "exact": lambda: fk.Kriging(nugget="estimate"),
    "varying": lambda: fk.Kriging(nugget="varying"),
    "auto": fk.AutoKriging,
    "vecchia": lambda: fk.VecchiaKriging(nugget="estimate"),
    "nested": lambda: fk.NestedKriging(nugget="estimate"),
    "constrained": lambda: fk.ConstrainedKriging(constraints=[fk.Monotone()], nugget="estimate"),
}


def tied_replicates(kind, count=40):
    rng = np.random.default_rng(0)
    x = SITES.repeat(count)
    happens = rng.random(len(x)) < 0.05 + 0.9 * x**3
    if kind == "zero-inflated":
        return x, np.where(happens, rng.uniform(0.9, 1.1, len(x)), 0.0)
    return x, happens.astype(float)


@pytest.mark.parametrize("kind", ["pass or fail", "zero-inflated"])
@pytest.mark.parametrize("name", NOISY_MODELS)
def test_tied_replicates_all_count(name, kind):
    x, y = tied_replicates(kind)
    model = NOISY_MODELS[name]().fit(x, y)
    assert_allclose(model.predict(SITES), 0.05 + 0.9 * SITES**3, atol=0.17)


def test_ties_give_the_textbook_formula_after_an_update_and_a_reload(tmp_path):
    x, y = tied_replicates("pass or fail", 10)
    model = fk.Kriging(trend="zero", nugget="estimate").fit(x[::2], y[::2])
    model.update(x[1::2], y[1::2]).save(tmp_path / "model.npz")
    covariance = model.kernel_(x) + model.nugget_ * np.eye(len(x))
    expected = model.kernel_(SITES, x) @ np.linalg.solve(covariance, y)
    assert_allclose(fk.load(tmp_path / "model.npz").predict(SITES), expected, atol=1e-8)


def test_copies_of_continuous_runs_are_still_copies():
    x = SITES.repeat(2)
    y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(24)
    once = fk.Kriging(nugget="estimate").fit(x, y)
    twice = fk.Kriging(nugget="estimate").fit(np.tile(x, 2), np.tile(y, 2))
    assert twice.nugget_ == pytest.approx(once.nugget_)


@pytest.mark.parametrize(
    ("of_X", "of_y"),
    [
        (DATES, DATES.astype(object)),
        (DATES.as_unit("s"), DATES.date),
        (DATES.tz_localize("UTC"), DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DATES - DATES[0], (DATES - DATES[0]).astype(object)),
        (DATES.insert(0, pd.NaT)[:30],) * 2,
        (pd.Index([pd.NA, *map(str, range(29))], dtype="string"),) * 2,
        (pd.MultiIndex.from_arrays([[np.nan, *range(29)], DATES]),) * 2,
    ],
)
def test_labels_pair_rows_whatever_their_type(of_X, of_y):
    shuffled = pd.Series(Y, of_y).sample(frac=1, random_state=0)
    assert np.array_equal(fk.Kriging().fit(pd.DataFrame(X, of_X), shuffled).y_, Y)


@pytest.mark.parametrize("labels", [DATES, pd.Index(np.arange(30) + 100)])
def test_labels_as_text_in_another_order_are_refused(labels):
    as_text = pd.Series(Y, labels.astype(str))
    assert np.array_equal(fk.Kriging().fit(pd.DataFrame(X, labels), as_text).y_, Y)
    with pytest.raises(fk.InputError, match="of another type"):
        fk.Kriging().fit(pd.DataFrame(X, labels), as_text[::-1])


def test_a_named_index_stays_an_index_in_arrow():
    frame = pd.DataFrame(X, pd.Index(np.arange(30) ** 2, name="run"), ["a", "b"])
    model = fk.Kriging().fit(pa.Table.from_pandas(frame), pd.Series(Y, frame.index)[::-1])
    assert list(model.feature_names_in_) == ["a", "b"]
    assert np.array_equal(model.y_, Y)


def test_declaring_one_category_hides_no_other():
    furnace = np.resize([101, 205, 310], 30)
    frame = pd.DataFrame({"t": X[:, 0], "furnace": pd.Categorical(furnace), "lot": X[:, 1] // 0.5})
    y = np.sin(3 * frame.t) + (furnace == 205) + frame.lot
    assert list(fk.Kriging().fit(frame, y, categorical=["lot"]).categories_) == [1, 2]


@pytest.fixture(scope="module")
def arctic():
    rng = np.random.default_rng(0)
    sites = np.column_stack([rng.uniform(-80, 80, 120), rng.uniform(60, 89, 120)])
    return sites, fk.Exponential(8.0, 1.0, form="lonlat").sample(sites, rng=0)[0]


@pytest.mark.filterwarnings("ignore:The model predicts left-out runs")
@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging])
@pytest.mark.parametrize("names", [("lat", "lon"), ("Latitude (deg)", "x"), ("XLAT", "XLONG")])
def test_a_latitude_is_known_by_its_name(arctic, kind, names, tmp_path):
    sites, y = arctic
    kernel = fk.Exponential(form="lonlat")
    frame = pd.DataFrame(sites[:, ::-1], columns=names)
    kind(kernel).fit(frame[:100], y[:100]).save(tmp_path / "model.npz")
    expected = kind(kernel).fit(sites[:100], y[:100]).predict(sites[100:])
    assert_allclose(fk.load(tmp_path / "model.npz").predict(frame[100:]), expected, atol=1e-6)
    assert_allclose(kernel(frame), kernel(sites))


def test_a_variogram_keeps_the_sphere(arctic):
    sites, y = arctic
    kernel = fk.Exponential(form="lonlat")
    with pytest.raises(fk.InputError, match='form="lonlat"'):
        fk.variogram(sites, y).fit(kernel)
    bins = fk.variogram(sites, y, form="lonlat")
    fitted, nugget = bins.fit(kernel)
    assert fitted.form == "lonlat"
    fk.plot.variogram(bins, fitted, nugget)
    # Two points across the pole are 2 degrees apart.
    polar = fk.variogram([[0, 89], [180, 89]], [0, 1], cutoff=3, form="lonlat")
    assert polar.distance == pytest.approx([2], rel=1e-4)


def test_names_are_drawn_and_listed_as_they_are():
    names = ["cost_$_per_$", "_depth\n(m)"]
    frame = pd.DataFrame(X, columns=names)
    model = fk.Kriging().fit(frame, Y)
    assert any("_depth (m)" in line for line in model.summary().splitlines())
    box = dict.fromkeys(names, (0, 1))
    bands = pd.Categorical(np.resize(["$0_$5", "$5_$9"], 30))
    curves = fk.sensitivity.sobol_indices(lambda Z: Z + Z[:, :1], box, n=256, rng=0)
    drawn = [
        fk.plot.sobol_indices(curves),
        fk.plot.sobol_indices(curves.output(0)),
        fk.plot.band(model),
        fk.plot.maps(model),
        fk.plot.design(frame.assign(band=bands)),
        fk.plot.main_effects(fk.sensitivity.main_effects(model, box)),
        fk.plot.slices(fk.Kriging().fit(frame.assign(band=bands), Y)),
        fk.plot.levels(fk.Kriging().fit(frame.assign(band=bands), Y)),
    ]
    for axes in drawn:
        np.ravel(axes)[0].figure.canvas.draw()
    assert names[1] in drawn[0].get_legend().get_texts()[1].get_text()
