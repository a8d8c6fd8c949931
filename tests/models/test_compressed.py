from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

X, y = reference.runs(400, 3)
Z = reference.points(1000, 3)
TRUE = reference.response(Z)
NOISE = 0.05 * np.random.default_rng(1).standard_normal(1400)


def rmse(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


@pytest.fixture(scope="module")
def exact():
    return fk.Kriging().fit(X, y)


def test_the_deviations_include_what_was_dropped(exact):
    small = exact.compress(40)
    mean, std = small.predict(Z, return_std=True)
    assert len(small.X_) == 40
    assert small.rms_change_ == pytest.approx(rmse(mean - exact.predict(Z)), rel=0.3)
    assert rmse(mean - TRUE) < 0.5 * rmse(fk.Kriging().fit(X[:40], y[:40]).predict(Z) - TRUE)
    assert 0.7 < rmse((mean - TRUE) / std) < 1.3
    assert 0.9 < small.validate(Z, TRUE).coverage() < 0.99


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_a_tolerance_is_met_by_about_the_smallest_model(exact, tolerance):
    small = exact.compress(tolerance=tolerance)
    mean = exact.predict(Z)
    assert rmse(small.predict(Z) - mean) <= tolerance
    assert rmse(exact.compress(len(small.X_) * 2 // 3).predict(Z) - mean) > tolerance


def test_a_tolerance_that_cannot_be_met_warns_or_keeps_the_model(exact):
    with pytest.warns(fk.KrigingWarning, match="above the tolerance"):
        assert "above the tolerance" in exact.compress(20, 1e-6).summary().replace("\n", " ")
    few = fk.Kriging().fit(X[:30], y[:30])
    for same in few.compress(tolerance=1e-12), few.compress(30):
        assert same is not few
        assert same.rms_change_ == 0
        assert np.array_equal(same.predict(Z), few.predict(Z))


def test_a_noisy_model_loses_nothing_and_keeps_its_noise(tmp_path):
    model = fk.Kriging(nugget="estimate").fit(X, y + NOISE[:400])
    small = model.compress(60)
    assert rmse(small.predict(Z) - TRUE) < 1.1 * rmse(model.predict(Z) - TRUE)
    assert small.nugget_ == model.nugget_
    assert small.validate(Z, TRUE + NOISE[400:]).coverage() == pytest.approx(0.95, abs=0.03)
    small.save(tmp_path / "small")
    loaded = fk.load(tmp_path / "small")
    state = small.to_state()
    mean, std = small.predict(Z[:1], return_std=True)
    assert_allclose(loaded.predict(Z[:1], return_std=True), (mean, std))
    assert loaded.rms_change_ == small.rms_change_
    assert_allclose(fk.core.predict(state, Z[0], fk.core.workspace(state)), [mean[0], std[0] ** 2])
    assert fk.export_c(small, tmp_path)
    with pytest.raises(fk.InputError, match="inducing points"):
        small.refit()


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: fk.VecchiaKriging(n_neighbors=60).fit(X, y),
        lambda: fk.NestedKriging(trend="linear", n_groups=3).fit(X, y),
        lambda: fk.Kriging(fk.Matern52() + fk.Linear()).fit(
            X[:150], np.column_stack([y, 5 - y])[:150]
        ),
        lambda: fk.Kriging(input_transform="uniform", output_transform="log").fit(X[:150], y[:150]),
        lambda: fk.ConstrainedKriging(domain=[(0, 1)] * 3).fit(X[:60], y[:60]),
    ],
)
def test_every_model_can_be_compressed(make):
    model = make()
    small = model.compress(80)
    assert isinstance(small, fk.Kriging)
    assert len(small.X_) <= 80
    assert np.all(rmse(small.predict(Z) - model.predict(Z)) < 0.03)


@pytest.mark.parametrize("options", [{"n_points": 1}, {"n_points": 2.5}, {"tolerance": 0}])
def test_wrong_arguments_are_refused(exact, options):
    with pytest.raises(fk.InputError, match=next(iter(options))):
        exact.compress(**options)


def test_a_file_of_format_2_opens():
    model = fk.load(Path(__file__).parents[1] / "fixtures/compressed_format_2.npz")
    assert_allclose(
        np.ravel(model.predict([1.0], return_std=True)), [0.84080525, 0.0039042108], rtol=1e-6
    )


def test_what_compression_cannot_keep_is_said():
    x = np.linspace(1, 2, 25).repeat(8)
    values = np.sin(6 * x) + np.exp(3 * (x - 1)) * NOISE[:200]
    with pytest.warns(fk.KrigingWarning, match="noise varies"):
        fk.Kriging(nugget="varying").fit(x, values).compress(10)
    mixed = fk.Kriging().fit(np.column_stack([X[:60], np.arange(60) % 2]), y[:60], categorical=[3])
    with pytest.raises(fk.InputError, match="continuous inputs"):
        mixed.compress(10)


def test_a_run_that_contradicts_the_compressed_model_warns():
    x = np.linspace(0, 6, 200)
    small = fk.Kriging().fit(x, np.sin(x)).compress(20).update([1.234], np.sin(1.234))
    with pytest.warns(fk.KrigingWarning, match="compress it again"):
        small.update([2.345], 9999.0)
    assert "no longer fits" in small.warnings_[0]


def test_a_mixture_keeps_its_transforms():
    f = fk.functions.borehole
    X, Z = (fk.design.scale(fk.design.sobol(n, 8, rng=n), f.inputs) for n in (128, 256))
    small = fk.AutoKriging().fit(X, f(X)).compress(80)
    assert np.std(small.predict(Z) - f(Z)) < np.std(fk.Kriging().fit(X, f(X)).predict(Z) - f(Z)) / 3


def test_members_on_the_sphere_stay_there():
    X = fk.design.scale(fk.design.lhs(50, 2, rng=0), [(-180, 180), (-80, 80)])
    y = np.cos(np.radians(X[:, 1])) * np.sin(np.radians(X[:, 0] + 40))
    model = fk.MultiOutputKriging(fk.Kriging(fk.Matern52(form="lonlat")))
    small = model.fit(X, np.column_stack([y, y**2])).compress(30)
    np.testing.assert_allclose(*small.predict([[180, 5], [-180, 5]]), atol=1e-6)


def test_it_is_no_surer_than_the_original_beyond_the_runs():
    model = fk.Kriging(nugget="estimate").fit(X, y + NOISE[:400])
    outside = Z * [0.3, 1, 1] + [1.05, 0, 0]
    small, large = (m.predict(outside, return_std=True)[1] for m in (model.compress(20), model))
    assert np.median(small / large) > 0.75


def test_unlike_outputs_keep_their_deviations_or_their_loss_is_named(monkeypatch):
    def f(U):
        return np.column_stack([np.sin(9 * U[:, 0]), np.abs(U[:, 1] - 0.4) + np.cos(7 * U[:, 2])])

    model = fk.MultiOutputKriging().fit(X[:100], f(X[:100]))
    monkeypatch.setattr("fastkrig.models.compression.DEFAULT_LIMIT", 32)
    with pytest.warns(fk.KrigingWarning, match=r"mean of output 1 by.*output\(j\)"):
        mean, std = model.compress().predict(Z, return_std=True)
    assert np.all(rmse((mean - f(Z)) / std) < 1.5)


def test_it_still_knows_that_the_runs_were_correlated(tmp_path):
    band = np.column_stack([X[:, 0], X[:, 0] + 0.1 * X[:, 1], X[:, 2]])
    fk.Kriging().fit(band, reference.response(band)).compress(6).save(tmp_path / "small")
    small = fk.load(tmp_path / "small")
    with pytest.warns(fk.KrigingWarning, match="thin band"):
        small.validate(Z, TRUE)
    with pytest.warns(fk.KrigingWarning, match="thin band"):
        fk.sensitivity.sobol_indices(small, [(0, 1)] * 3, n=64, rng=0)
