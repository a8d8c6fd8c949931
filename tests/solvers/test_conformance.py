"""Every solver in one process passes the same checks. ScaLAPACK's runs them on several ranks."""

from pathlib import Path

import numpy as np
import pytest

import fastkrig as fk
from fastkrig.solvers.dense import DenseSolver
from tests import reference
from tests.solvers.conformance import check_solver, queries, response

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")

SCATTERED = np.random.default_rng(0).random((60, 2))
AXES = np.linspace(0, 1, 6), np.geomspace(0.1, 1, 5), [0.0, 0.2, 0.7, 1.0]
GRID = np.random.default_rng(0).permutation(np.reshape(np.meshgrid(*AXES), (3, -1)).T)
# The points, a kernel that the solver takes, and the options that choose it.
CASES = {
    "dense": (SCATTERED, fk.Matern52(), {"solver": "dense"}),
    "dense, in tiles": (np.random.default_rng(0).random((300, 3)), fk.Matern32(), {}),
    "pseudo-inverse": (SCATTERED, fk.Matern52(), {"regularization": "pinv"}),
    "sparse": (SCATTERED, fk.Wendland(), {"solver": "sparse"}),
    "sparse, tapered": (
        np.random.default_rng(0).random((350, 2)),
        fk.Matern32() * fk.Wendland(0.15),
        {"solver": "sparse"},
    ),
    "kronecker": (GRID, fk.Matern52(fk.Estimate(bounds=(0.1, 2))), {"solver": "kronecker"}),
    "kronecker, runs × steps": (
        np.column_stack([SCATTERED[:12].repeat(7, axis=0), np.tile(np.linspace(0, 1, 7), 12)]),
        fk.Matern32(form="radial", dims=[0, 1]) * fk.Gaussian(variance=1.0, dims=2),
        {"solver": "kronecker"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_solver_agrees_with_the_whole_matrix(name, tmp_path):
    X, kernel, options = CASES[name]
    check_solver(X, kernel, tmp_path / "model.npz", **options)


def test_a_saved_model_gives_its_means_without_factoring(tmp_path, monkeypatch):
    model = fk.Kriging(trend="linear").fit(SCATTERED, response(SCATTERED))
    model.save(tmp_path / "model.npz")
    Z = queries(SCATTERED)
    with monkeypatch.context() as patch:
        patch.delattr(DenseSolver, "factor")
        loaded = fk.load(tmp_path / "model.npz")
        assert np.array_equal(loaded.predict(Z), model.predict(Z))
        assert np.array_equal(loaded.predict(Z[0]), model.predict(Z[0]))
        assert np.array_equal(loaded.predict_gradient(Z), model.predict_gradient(Z))
    assert np.array_equal(loaded.predict(Z, return_std=True), model.predict(Z, return_std=True))


def test_stored_weights_that_do_not_fit_the_runs_are_not_believed(tmp_path):
    model = fk.Kriging().fit(SCATTERED, response(SCATTERED))
    model.save(tmp_path / "model.npz")
    arrays = dict(np.load(tmp_path / "model.npz"))
    arrays["weights"] = 1.001 * arrays["weights"]
    np.savez(tmp_path / "edited.npz", **arrays)
    Z = queries(SCATTERED)
    assert fk.load(tmp_path / "edited.npz").predict(Z) == pytest.approx(model.predict(Z))


def test_an_unknown_solver_is_refused_by_name():
    with pytest.raises(fk.InputError, match="solver is 'lu'.*dense"):
        fk.Kriging(solver="lu").fit(SCATTERED, response(SCATTERED))


def test_a_file_of_format_3_gives_the_textbooks_means_from_its_weights(monkeypatch):
    monkeypatch.delattr(DenseSolver, "factor")
    model = fk.load(Path(__file__).parents[1] / "fixtures/weights_format_3.npz")
    Z = queries(SCATTERED)
    expected = reference.predict(fk.Matern32(0.7, 1.0), "linear", model.X_, model.y_, 0.0, Z)[0]
    assert model.predict(Z) == pytest.approx(expected)
