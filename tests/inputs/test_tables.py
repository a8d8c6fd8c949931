"""Labelled tables of every library: columns are matched by name, and rows by label."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from fastkrig.inputs.checks import check_runs
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:(?!The rows of):fastkrig.KrigingWarning")
X, y = reference.runs(24, 2)
Z = reference.points(5, 2)
LABELS = [f"run {row}" for row in range(24)]
FRAME = pd.DataFrame(X, LABELS, ["a", "b"])
QUERIES = pd.DataFrame(Z, columns=["a", "b"])
OUTPUTS = pd.DataFrame({"lift": y, "drag": 100 * X[:, 0] ** 2}, LABELS)
KERNEL = fk.Matern52(0.7, 1.0)
LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable pandas": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "arrow with an index": lambda frame: pa.Table.from_pandas(frame, preserve_index=True),
    "arrow batch": pa.RecordBatch.from_pandas,
    "xarray": lambda frame: xr.DataArray(frame, dims=["run", "input"]),
    "xarray dataset": xr.Dataset.from_dataframe,
}


def model_an_output(kernel):
    return fk.MultiOutputKriging(fk.Kriging(kernel))


MODELS = pytest.mark.parametrize(
    "Model", [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging, model_an_output]
)


def reversed_series(values):
    return pd.Series(values, LABELS)[::-1]


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_every_library_is_read_alike(convert):
    expected = fk.Kriging(KERNEL).fit(X, OUTPUTS.to_numpy())
    model = fk.Kriging(KERNEL).fit(convert(FRAME[:20]), convert(OUTPUTS[:20]))
    model.update(convert(FRAME[20:][["b", "a"]]), convert(OUTPUTS[20:][["drag", "lift"]]))
    assert list(model.feature_names_in_) == ["a", "b"]
    assert_array_equal(model.y_, expected.y_)
    assert_allclose(
        model.predict(convert(QUERIES.assign(c="text")[["c", "b", "a"]])), expected.predict(Z)
    )
    for spoilt, message in [
        (QUERIES.rename(columns={"b": "c"}), "columns"),
        (QUERIES.assign(b="steel"), "text"),
        (QUERIES.assign(b=pd.Timestamp(2020, 1, 1)), "real numbers"),
        (QUERIES.assign(b=[0, 1, 2, None, 4]), "row 3"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            model.predict(convert(spoilt))


@pytest.mark.parametrize("column", [pl.Series, pa.array, xr.DataArray, pd.Series])
def test_a_column_of_any_library(column):
    runs = check_runs(column(X[:, 0]), column(y), column(y**2))
    assert_array_equal([runs.X[:, 0], runs.y, runs.noise], [X[:, 0], y, y**2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: fk.Transform.from_sample(FRAME),
        lambda: fk.Transform.from_inputs({"a": (0, 1), "b": (0, 9)}),
        lambda: fk.Kriging(input_transform=["uniform", None]).fit(FRAME, y).input_transform_,
    ],
)
def test_a_transform_knows_its_columns(make):
    assert_array_equal(make()(QUERIES[["b", "a"]]), make()(Z))
    fk.Kriging(input_transform=make()).fit(FRAME, y)
    with pytest.raises(fk.InputError, match="order"):
        fk.Kriging(input_transform=make()).fit(FRAME[["b", "a"]], y)


def test_lazy_and_transposed_tables_are_refused():
    model = fk.Kriging(KERNEL).fit(FRAME, y)
    with pytest.raises(fk.InputError, match="collect"):
        model.predict(pl.from_pandas(QUERIES).lazy())
    with pytest.raises(fk.InputError, match=r"X\.T"):
        model.predict(QUERIES[:2].T)


@MODELS
def test_integer_column_labels_are_labels(Model):
    D = pd.DataFrame(X)
    E = pd.DataFrame(Z)
    expected = Model(KERNEL).fit(X, y).predict(Z)
    for fitted, asked in (D[[1, 0]], E), (D, E[[1, 0]]), (D[[1, 0]], E[[1, 0]]):
        model = Model(KERNEL).fit(fitted, y)
        assert_allclose(model.predict(asked), expected)
        assert_allclose(model.predict(asked.iloc[0]), expected[:1])
    with pytest.raises(fk.InputError, match="columns"):
        Model(KERNEL).fit(D.set_axis([3, 7], axis=1), y).predict(E)


@MODELS
def test_outputs_are_matched_by_name_after_saving_too(Model, tmp_path):
    Model(KERNEL).fit(FRAME[:20], OUTPUTS[:20]).save(tmp_path / "model")
    model = fk.load(tmp_path / "model")
    swapped = OUTPUTS[["drag", "lift"]]
    assert model.score(FRAME[20:], swapped[20:]) == model.score(X[20:], OUTPUTS.to_numpy()[20:])
    assert_array_equal(model.validate(FRAME, swapped).y, OUTPUTS)
    model.update(FRAME[20:23], swapped[20:23]).update(FRAME.iloc[23], swapped.iloc[23])
    assert_array_equal(model.y_, OUTPUTS)
    with pytest.raises(fk.InputError, match="outputs are"):
        model.update(FRAME, OUTPUTS.rename(columns={"drag": "thrust"}))


@pytest.mark.parametrize("convert", [lambda table: table, xr.DataArray])
def test_rows_are_paired_by_label(convert):
    gradients = (3 * FRAME).sample(frac=1, random_state=0)[["b", "a"]]
    given = FRAME, reversed_series(y), pd.Series(y**2, LABELS).sort_values(), gradients
    runs = check_runs(*map(convert, given))
    assert_array_equal([runs.y, runs.noise], [y, y**2])
    assert_array_equal(runs.gradients, 3 * X)


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([range(8), ["a", "b", "c"]]),
        pd.date_range("2020-01-01", periods=24, freq="h"),
        pd.date_range("2020-01-01", periods=24, freq="h", tz="UTC"),
        pd.CategoricalIndex(LABELS),
        pd.Index(np.linspace(0.5, 9, 24)),
    ],
)
def test_any_kind_of_row_label(index):
    assert_array_equal(check_runs(FRAME.set_axis(index), pd.Series(y, index)[::-1]).y, y)


def test_rows_whose_pairing_is_in_doubt():
    counted = FRAME.reset_index(drop=True)
    twice = [*LABELS[:12], *LABELS[:12]]
    for table, values, noise in [
        (counted.sort_values("a"), pd.Series(y), None),
        (FRAME.set_axis(twice), pd.Series(y, twice)[::-1], None),
        (X, pd.Series(y, LABELS), reversed_series(y**2)),
    ]:
        with pytest.raises(fk.InputError, match="order"):
            check_runs(table, values, noise)
    with pytest.warns(fk.KrigingWarning, match="only some"):
        check_runs(FRAME[1:], OUTPUTS[:-1])
    # Unrelated labels say nothing, as after pd.Series(f(X.values)).
    assert_array_equal(check_runs(FRAME, pd.Series(y)).y, y)


def test_folds_and_masks_follow_the_runs_labels():
    folds = np.arange(24) // 5
    mask = X[:, 0] > 0.5
    model = fk.Kriging(KERNEL).fit(FRAME[:20], y[:20]).update(FRAME[20:], y[20:])
    assert_array_equal(
        model.cross_validate(reversed_series(folds)).mean, model.cross_validate(folds).mean
    )
    assert_array_equal(model.remove(reversed_series(mask)).X_, X[~mask])


@pytest.mark.parametrize("Model", [fk.Kriging, fk.VecchiaKriging, model_an_output])
@pytest.mark.parametrize("n_first", [20, 23])
def test_removal_follows_the_labels_after_an_update(Model, n_first):
    model = Model(KERNEL).fit(FRAME[:n_first], OUTPUTS[:n_first])
    mask = X[:, 0] > 0.5
    model.update(FRAME[n_first:], OUTPUTS[n_first:]).remove(reversed_series(mask))
    assert_array_equal(model.X_, X[~mask])
    assert_array_equal(model.y_, OUTPUTS[~mask])


@MODELS
def test_a_compressed_model_knows_its_outputs(Model):
    small = Model(KERNEL).fit(FRAME, OUTPUTS).compress(12)
    assert_array_equal(small.validate(FRAME, OUTPUTS[["drag", "lift"]]).y, OUTPUTS)


def test_a_mixture_keeps_the_labels_of_new_runs():
    model = fk.AutoKriging().fit(FRAME[:20], y[:20])
    mask = X[:, 0] > 0.5
    assert_array_equal(model.update(FRAME[20:], y[20:]).remove(reversed_series(mask)).X_, X[~mask])


@pytest.mark.parametrize("Model", [fk.NestedKriging, fk.VecchiaKriging, fk.ConstrainedKriging])
def test_the_rows_to_leave_out_follow_the_labels(Model):
    model = Model(KERNEL).fit(FRAME[["a"]], X[:, 0] ** 2).refit()
    assert_array_equal(model.loo(reversed_series(np.arange(24) < 2)).y, X[:2, 0] ** 2)


def test_groups_and_operators_follow_the_runs_labels():
    groups = np.arange(24) // 7
    model = fk.NestedKriging(KERNEL).fit(FRAME, y, groups=reversed_series(groups))
    assert_array_equal(model.groups_, groups)
    points = pd.Series([0.0, 0.5, 1.0], ["start", "middle", "end"])
    operator = pd.DataFrame([[1, 0, 0], [0, 1, 1]], ["first", "rest"], points.index)
    values = pd.Series({"rest": 5.0, "first": 1.0})
    model = fk.ConstrainedKriging(constraints=fk.Monotone())
    model.fit(points, values, operator=operator[["end", "middle", "start"]])
    assert_allclose(operator @ model.predict(points), [1, 5])
