import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

FIXTURES = Path(__file__).parents[1] / "fixtures"
Z = reference.points(10, 2)
MODELS = [
    fk.Kriging(),
    fk.Kriging(fk.PowerExponential(), trend="quadratic", nugget="estimate", method="ml"),
    fk.Kriging(
        fk.Gaussian([fk.Estimate(start=1, bounds=(0.1, np.inf)), 4]), trend=2.0, nugget=1e-3
    ),
    fk.Kriging(fk.Spherical(isotropic=True), trend=fk.Trend("linear", [1, 2, 3]), n_starts=2),
]


@pytest.fixture
def path(tmp_path):
    fk.Kriging().fit(*reference.runs(20, 2)).save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, header=None, **arrays):
    with np.load(path) as file:
        contents = dict(file)
    text = json.dumps(json.loads(contents["header"].tobytes()) | (header or {}))
    contents |= {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with open(path, "wb") as stream:
        np.savez(stream, **contents)


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
@pytest.mark.filterwarnings("ignore:The model predicts")
def test_models_come_back_whole(model, path):
    X, y = reference.runs(31, 2)
    model.fit(X[:25], y[:25], names=["a", "b"]).update(X[25:30], y[25:30]).save(path)
    for twin in fk.load(path), pickle.loads(pickle.dumps(model)):
        assert repr(twin) == repr(model)
        assert (twin.kernel_, twin.nugget_) == (model.kernel_, model.nugget_)
        assert twin.log_likelihood() == model.log_likelihood()
        assert list(twin.feature_names_in_) == ["a", "b"]
        assert_allclose(
            twin.predict(Z, return_std=True), model.predict(Z, return_std=True), 0, 1e-6
        )
        assert len(twin.update(X[30], y[30]).y_) == 31
    assert os.listdir(path.parent) == ["model"]


def test_format_1_opens():
    model = fk.load(FIXTURES / "kriging_format_1.npz")
    X, y = reference.runs(12, 2)
    kernel = fk.Matern32([0.5, 0.8], 2.0)
    mean, covariance = reference.predict(kernel, "linear", X, y, np.linspace(0.01, 0.02, 12), Z)
    assert_allclose(model.predict(Z, return_std=True), [mean, np.diag(covariance) ** 0.5])
    assert list(model.feature_names_in_) == ["a", "b"]


def test_a_failed_save_keeps_the_earlier_file(path, monkeypatch):
    before = path.read_bytes()

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fk.Kriging().fit(*reference.runs(30, 2)).save(path)
    with pytest.raises(fk.InputError, match="cannot hold"):
        fk.Kriging(prior=lambda values: 0.0).fit(*reference.runs(30, 2)).save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["model"]


def test_cut_and_damaged_files_are_refused_or_unharmed(path):
    whole = path.read_bytes()
    expected = fk.load(path).predict(Z)
    rng = np.random.default_rng(0)
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(fk.ModelFileError):
            fk.load(path)
    for place in rng.integers(len(whole), size=300):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            model = fk.load(path)
        except fk.ModelFileError:
            continue
        assert np.array_equal(model.predict(Z), expected)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 99}, {}, "Upgrade"),
        ({"format": "other"}, {}, "another program"),
        ({"model": "os.system"}, {}, "holds a"),
        ({"nugget": -1}, {}, "nugget"),
        ({"names": ["a"]}, {}, "names"),
        ({"kernel": {"kernel": {"family": "Matern52", "dims": [7]}}}, {}, "dims"),
        ({}, {"y": np.zeros(19)}, "shape"),
        ({}, {"X": np.full((20, 2), np.nan)}, "not finite"),
        ({}, {"y": np.array([print] * 20)}, "type"),
    ],
)
def test_inconsistent_files_are_refused(path, header, arrays, message):
    rewrite(path, header, **arrays)
    with pytest.raises(fk.ModelFileError, match=message):
        fk.load(path)


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.zeros(3))
    (tmp_path / "pickle").write_bytes(pickle.dumps(fk.Kriging()))
    for foreign in tmp_path.iterdir():
        with pytest.raises(fk.ModelFileError, match="not a whole fastkrig model"):
            fk.load(foreign)
