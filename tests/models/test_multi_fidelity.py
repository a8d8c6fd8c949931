import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.storage import archive
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
KERNELS = [fk.Matern52(0.5, 1.0), fk.Matern32(0.8, 0.1), fk.Matern52(0.6, 0.05)]
Z = reference.points(150, 2, 9)


def code(X, level):
    coarse = np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1])
    return (1 + level) * coarse + level * X[:, 0] * X[:, 1] + 0.1 * level**2 * np.exp(X[:, 1])


def runs(sizes, is_nested=True):
    Xs = [reference.points(n, 2, 0 if is_nested else level) for level, n in enumerate(sizes)]
    return Xs, [code(X, level) for level, X in enumerate(Xs)]


def fixed(count):
    return fk.MultiFidelityKriging(KERNELS[:count], trend="constant", ignore_useless=False)


def dense(Xs, ys, noises, Z):
    """Return the mean and each level's part of the variance, from all errors' joint covariance."""
    points = np.vstack([*Xs, Z])
    ends = np.cumsum([0, *map(len, Xs)])
    F = np.ones((len(points), 1))
    parts = []
    for level, (y, noise) in enumerate(zip(ys, noises, strict=True)):
        own = slice(ends[level], ends[level + 1])
        K = KERNELS[level](points)
        system = np.block([[K[own, own] + noise * np.eye(len(y)), F[own]], [F[own].T, 0 * F.T @ F]])
        weights = np.linalg.solve(system, np.vstack([K[own], F.T]))[: len(y)].T
        rho = np.linalg.solve(system, np.append(y, 0 * F[0]))[-1]
        A = np.eye(len(points))
        A[:, own] -= weights
        parts = [rho**2 * A @ C @ A.T for C in parts] + [A @ K @ A.T + noise * weights @ weights.T]
        F = np.column_stack([F[:, 0], weights @ y])
    return F[-len(Z) :, 1], np.transpose([C.diagonal()[-len(Z) :] for C in parts])


@pytest.mark.parametrize("is_nested", [True, False])
@pytest.mark.parametrize("noises", [[0, 0], [0, 0, 0], [0.01, 0, 0.001]])
def test_it_matches_a_dense_reference(is_nested, noises):
    Xs, ys = runs([30, 14, 7][: len(noises)], is_nested)
    model = fixed(len(noises)).fit(Xs, ys, noises)
    mean, parts = dense(Xs, ys, noises, Z)
    assert_allclose(model.variance_by_level(Z), parts, rtol=1e-6, atol=1e-10)
    assert_allclose(model.predict(Z, return_std=True), [mean, parts.sum(axis=1) ** 0.5], atol=1e-8)
    coarser = dense(Xs[:-1], ys[:-1], noises[:-1], Z)[0]
    assert_allclose(model.predict(Z, fidelity=-2), coarser, atol=1e-8)
    if not noises[-1]:
        assert_allclose(model.predict(Xs[-1], return_std=True), [ys[-1], 0 * ys[-1]], atol=1e-6)


def test_leave_one_out_drops_the_point_from_every_level():
    Xs, ys = runs([30, 14, 7])
    loo = fixed(3).fit(Xs, ys).loo()
    for i in range(7):
        others = [[np.delete(part, i, axis=0) for part in parts] for parts in (Xs, ys)]
        mean, std = fixed(3).fit(*others).predict(Xs[-1][i], return_std=True)
        assert loo.mean[i] == pytest.approx(mean[0], abs=1e-8)
        assert loo.std[i] == pytest.approx(std[0], rel=0.2)


@pytest.mark.parametrize("level", range(3))
def test_an_update_equals_a_fit_with_the_same_kernels(level):
    Xs, ys = runs([30, 14, 7], is_nested=False)
    model = fixed(3).fit(Xs, ys).update(Z[:2], code(Z[:2], level), fidelity=level)
    Xs[level] = np.vstack([Xs[level], Z[:2]])
    ys[level] = np.append(ys[level], code(Z[:2], level))
    expected = fixed(3).fit(Xs, ys).predict(Z[2:], return_std=True)
    assert_allclose(model.predict(Z[2:], return_std=True), expected, atol=1e-8)
    assert_allclose(model.refit().predict(Z[2:], return_std=True), expected, atol=1e-8)


@pytest.mark.parametrize("is_nested", [True, False])
def test_coarse_runs_help_and_the_intervals_hold(is_nested):
    Xs, ys = runs([80, 12], is_nested)
    model = fk.MultiFidelityKriging().fit(Xs, ys)
    scores = model.validate(Z, code(Z, 1))
    assert scores.rmse < fk.Kriging().fit(Xs[1], ys[1]).validate(Z, code(Z, 1)).rmse / 10
    assert model.rho_ == pytest.approx([0, 2], abs=0.05)
    low, high = model.predict_interval(Z)
    assert np.mean((low <= code(Z, 1)) & (code(Z, 1) <= high)) == scores.coverage() > 0.75
    assert np.mean(high - low) < 40 * scores.rmse


def test_the_example_of_forrester_sobester_and_keane():
    def fine(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    xs = [np.linspace(0, 1, 11), np.array([0, 0.4, 0.6, 1])]
    z = np.linspace(0, 1, 101)
    ys = [fine(xs[0]) / 2 + 10 * (xs[0] - 0.5) - 5, fine(xs[1])]
    model = fk.MultiFidelityKriging().fit(xs, ys)
    assert model.rho_[1] == pytest.approx(2, abs=0.02)
    assert model.score(z, fine(z)) > 0.999


@pytest.mark.parametrize("kind", ["noise", "unrelated", "constant"])
def test_a_useless_level_is_ignored(kind):
    (X, middle, fine), (y, _, true) = runs([60, 40, 20])
    useless = {
        "noise": np.random.default_rng(0).normal(size=40),
        "unrelated": np.cos(11 * middle[:, 1] + 3 * middle[:, 0]),
        "constant": np.full(40, 3.0),
    }[kind]
    model = fk.MultiFidelityKriging().fit([middle, fine], [useless, true])
    assert np.array_equal(model.predict(Z), fk.Kriging().fit(fine, true).predict(Z))
    assert "ignored" in model.summary()
    assert model.fit([X, middle, fine], [y, useless, true]).sources_[2] == 0


def test_the_noise_of_each_level_is_estimated():
    Xs, ys = runs([200, 40], is_nested=False)
    rng = np.random.default_rng(0)
    noisy = [y + rng.normal(0, size, len(y)) for y, size in zip(ys, [0.1, 0.2], strict=True)]
    model = fk.MultiFidelityKriging(nugget="estimate").fit(Xs, noisy)
    assert [own.nugget_**0.5 for own in model.models_] == pytest.approx([0.1, 0.2], rel=0.35)
    plain, wide = (model.predict(Z, return_std=True, include_noise=f)[1] for f in (False, True))
    assert_allclose(wide**2 - plain**2, model.nugget_)
    assert model.validate(Z, code(Z, 1) + rng.normal(0, 0.2, len(Z))).coverage() > 0.9


@pytest.mark.parametrize("is_nested", [True, False])
@pytest.mark.parametrize(
    "coarse_model",
    [fk.AutoKriging(), fk.VecchiaKriging(), fk.Kriging(output_transform="log")],
    ids=repr,
)
def test_any_model_serves_for_the_coarsest_level(coarse_model, is_nested, tmp_path):
    Xs, (coarse, fine) = runs([80, 14], is_nested)
    model = fk.MultiFidelityKriging(coarse_model=coarse_model).fit(Xs, [coarse + 3, fine])
    model.update(Z[0], code(Z[:1], 0) + 3, fidelity=0).save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    assert type(loaded.coarse_model) is type(loaded.models_[0]) is type(coarse_model)
    scores = loaded.validate(Z, code(Z, 1))
    assert min(scores.q2, loaded.loo().q2) > 0.99
    assert scores.coverage() > 0.8
    assert_allclose(scores.mean, model.predict(Z), atol=1e-4)


def test_the_coarsest_level_learns_warps_where_they_help():
    def steep(X):
        return np.sin(3 * np.log(0.03 + X[:, 0])) + X[:, 1]

    Xs = runs([60, 12])[0]
    model = fk.MultiFidelityKriging().fit(Xs, [steep(Xs[0]), 2 * steep(Xs[1])])
    plain = fk.Kriging().fit(Xs[0], 2 * steep(Xs[0]))
    assert model.models_[0].input_transform_ is not None
    assert model.validate(Z, 2 * steep(Z)).rmse < plain.validate(Z, 2 * steep(Z)).rmse / 2


def test_units_do_not_matter():
    Xs, ys = runs([25, 10], is_nested=False)
    model = fk.MultiFidelityKriging(fk.Matern52())
    mean, std = model.fit(Xs, ys).predict(Z, return_std=True)
    model.fit([1e6 + X * [1e3, 1] for X in Xs], [5 - 1e-6 * ys[0], 1e9 * ys[1]])
    scaled = model.predict(1e6 + Z * [1e3, 1], return_std=True)
    assert_allclose(np.divide(scaled, 1e9), [mean, std], atol=2e-3)


def test_a_composed_kernel_does_not_read_the_coarse_prediction():
    kernel = fk.Anova() + fk.Linear(dims=0) * fk.Matern32() + 1.0
    fitted = fk.MultiFidelityKriging(kernel, ignore_useless=False).fit(*runs([30, 14])).models_[1]
    assert_allclose(*(fitted.kernel_(np.column_stack([Z, s * Z[:, 0]])) for s in (0, 1)))


def test_tables_are_matched_by_label():
    Xs, ys = runs([30, 10])
    coarse, fine = (pd.DataFrame(X, 5 + np.arange(len(X)), ["a", "b"]) for X in Xs)
    model = fixed(2).fit([coarse, fine[["b", "a"]]], [ys[0], pd.Series(ys[1], fine.index)[::-1]])
    queries = pd.DataFrame(Z[:, ::-1], columns=["b", "a"])
    assert_allclose(model.predict(queries), fixed(2).fit(Xs, ys).predict(Z))
    assert list(model.refit().feature_names_in_) == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X[0], y[0]), "lists with an entry for each level"),
        (lambda X, y: (X[0].tolist(), y[0].tolist()), "lists with an entry for each level"),
        (lambda X, y: (X, y[:1]), "lists with an entry for each level"),
        (lambda X, y: (X, y[::-1]), "Level 0: y has shape"),
        (lambda X, y: ([X[0], X[1][:, :1]], y), "Level 1: X has 1 inputs"),
        (lambda X, y: (X, [y[0], y[1] * np.nan]), "Level 1: y has NaN"),
        (lambda X, y: (X, X), "fk.MultiOutputKriging"),
        (lambda X, y: (X, y, np.ones(10)), "noise has 10 entries"),
    ],
)
def test_bad_runs_are_explained_and_change_nothing(change, message):
    model = fixed(2).fit(*runs([30, 10]))
    before = model.predict(Z)
    with pytest.raises(fk.InputError, match=message):
        model.fit(*change(*runs([30, 10])))
    assert np.array_equal(model.predict(Z), before)
    with pytest.raises(fk.InputError, match="fidelity is 2"):
        model.predict(Z, fidelity=2)


@pytest.mark.parametrize("sizes", [[1, 1], [9, 1], [9, 2], [9, 3], [2, 9], [9]])
@pytest.mark.parametrize("ignore_useless", [True, False])
def test_few_runs_give_a_usable_fit(sizes, ignore_useless):
    Xs, ys = runs(sizes)
    model = fk.MultiFidelityKriging(ignore_useless=ignore_useless).fit(Xs, ys)
    assert_allclose(model.predict(Xs[-1]), ys[-1], atol=1e-4)
    assert np.isfinite(model.predict_interval(Z)).all()
    assert "MultiFidelityKriging on" in model.summary()


def test_doubts_are_named():
    Xs, ys = runs([80, 12])
    with pytest.warns(fk.KrigingWarning, match="from coarse to fine"):
        fk.MultiFidelityKriging().fit(Xs[::-1], ys[::-1])
    rough = np.random.default_rng(0).normal(size=80)
    with pytest.warns(fk.KrigingWarning, match="left-out runs poorly"):
        model = fk.MultiFidelityKriging().fit(Xs, [rough, 2 * rough[:12]])
    assert model.loo().q2 < 0.3
    with warnings.catch_warnings(action="error"):
        model.fit(Xs, ys)
    with pytest.warns(fk.KrigingWarning, match="refit"):
        model.update(Z[0], 100.0)


def test_files_and_pickles(tmp_path):
    model = fk.MultiFidelityKriging([None, fk.Matern32()], nugget=[0.0, "estimate"])
    model.fit(*runs([30, 12], is_nested=False), noise=[1e-4, None], names=["a", "b"])
    model.save(tmp_path / "model")
    for twin in fk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(twin.predict_interval(Z), model.predict_interval(Z), rtol=1e-9)
        assert twin.summary() == model.summary()
        assert_allclose(twin.refit().predict(Z), model.predict(Z))


def test_the_chain_of_states_predicts_as_the_model_does():
    # The manual compiles this function, and its code is run too.
    def predict(coarse, fine, x):
        extended = np.append(x, fk.core.predict_mean(coarse, x, fk.core.workspace(coarse)))
        return fk.core.predict_mean(fine, extended, fk.core.workspace(fine))

    model = fk.MultiFidelityKriging().fit(*runs([40, 12]))
    states = [own.to_state() for own in model.models_]
    assert predict(*states, Z[0]) == pytest.approx(model.predict(Z[0])[0], rel=1e-6)


def test_its_sobol_indices_are_those_of_the_finest_code():
    model = fk.MultiFidelityKriging().fit(*runs([80, 12]))
    square = [(0, 1)] * 2
    own, true = (
        fk.sensitivity.sobol_indices(f, square, n=1024, rng=0)
        for f in (model, lambda X: code(X, 1))
    )
    assert_allclose([own.first, own.total], [true.first, true.total], atol=0.01)


def test_the_plot_shows_each_level():
    x = np.linspace(0, 6, 16)
    model = fk.MultiFidelityKriging().fit([x, x[::3]], [np.sin(x), 2 * np.sin(x[::3])])
    for level, line in enumerate(fk.plot.fidelities(model).lines):
        assert_allclose(line.get_ydata(), (1 + level) * np.sin(line.get_xdata()), atol=0.01)


def test_format_2_opens():
    Xs, ys = runs([12, 6], is_nested=False)
    mean, parts = dense(Xs, ys, [0.01, 0], Z)
    loaded = fk.load(FIXTURES / "multi_fidelity_format_2.npz")
    assert_allclose(loaded.predict(Z, return_std=True), [mean, parts.sum(axis=1) ** 0.5], atol=1e-8)


@pytest.mark.parametrize("sources", [[None, 1], [None, None], [0, 0], [None], [None, 0.0], None])
def test_a_file_with_wrong_sources_is_refused(sources, tmp_path):
    header, arrays = fixed(2).fit(*runs([12, 6]))._to_plain()
    archive.write(tmp_path / "model", header | {"sources": sources}, arrays)
    with pytest.raises(fk.ModelFileError):
        fk.load(tmp_path / "model")
