import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_estimator

import fastkrig as fk
from fastkrig.storage import archive
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
X = reference.points(40, 3)
Z = reference.points(200, 3, 1)
CUBE = [(0, 1)] * 3
TIMES = np.linspace(0, 2, 60)


def unlike(X):
    return np.column_stack([1 + X[:, 0] ** 2, np.exp(X[:, 0]), 2 + X[:, 2] * np.sin(6 * X[:, 1])])


def curves(X):
    decay, frequency, drift = X.T[:, :, None]
    return np.exp(-2 * decay * TIMES) * np.cos((3 + 3 * frequency) * TIMES) + drift * TIMES / 5


MEMBERS = {
    "default": fk.Kriging(),
    "noisy": fk.Kriging(fk.Matern32(), nugget="estimate"),
    "log": fk.Kriging(output_transform="log"),
    "auto": fk.AutoKriging(),
    "vecchia": fk.VecchiaKriging(),
    "nested": fk.NestedKriging(n_groups=2),
    "constrained": fk.ConstrainedKriging(
        constraints=[fk.Bounded(0, 4)], domain=CUBE, n_knots=4, nugget=0.01
    ),
}


@pytest.mark.parametrize("name", MEMBERS)
def test_each_output_is_what_its_own_model_gives(name, tmp_path):
    member = MEMBERS[name]
    Y = unlike(X[:20])[:, 1:]
    near = Z[:20]
    model = fk.MultiOutputKriging(member).fit(X[:20], Y)
    assert not member.__sklearn_is_fitted__()
    model.save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    own = pickle.loads(pickle.dumps(member)).fit(X[:20], Y[:, 1])
    assert type(loaded.model) is type(member)
    uses = [
        lambda m, _: m.predict(near, return_std=True),
        lambda m, _: m.predict_interval(near, 0.8),
        lambda m, y: [(v := m.validate(near, y)).crps, v.mnlp, v.coverage(), v.rmse],
        lambda m, _: [(v := m.loo()).mean, v.standardized_residuals, *v.interval()],
    ]
    for use in uses[: 3 if name == "constrained" else 4]:
        expected = use(own, unlike(near)[:, 2])
        assert_allclose(np.array(use(loaded, unlike(near)[:, 1:]))[..., 1], expected, atol=1e-7)
    assert np.array_equal(model.output(1).predict(near), own.predict(near))
    assert "with 2 outputs" in model.summary()


def test_an_output_unlike_the_others_is_predicted_well():
    assert fk.MultiOutputKriging().fit(X, unlike(X)).validate(Z, unlike(Z)).q2.min() > 0.95


def test_components_match_a_dense_reference():
    Y = curves(X)
    kernel = fk.Matern52(0.9, 2.0)
    model = fk.MultiOutputKriging(fk.Kriging(kernel), 3).fit(X, Y)
    vectors = np.linalg.eigh(np.cov(Y.T))[1][:, -3:]
    kept = Y.mean(axis=0) + (Y - Y.mean(axis=0)) @ vectors @ vectors.T
    # With one fixed kernel, kriging commutes with the projection.
    shared = [fk.Kriging(kernel).fit(X, y) for y in kept.T[::10]]
    mean, std = model.predict(Z, return_std=True)
    assert_allclose(mean[:, ::10].T, [own.predict(Z) for own in shared], atol=1e-9)
    assert_allclose(model.loo().mean[:, ::10].T, [own.loo().mean for own in shared], atol=1e-9)
    truncation = np.var(Y - kept, axis=0, ddof=1)
    variance = np.outer(shared[0].predict(Z, return_std=True)[1] ** 2, np.sum(vectors**2, axis=1))
    assert_allclose(std**2, variance + truncation, atol=1e-12)
    assert_allclose(model.truncation_, truncation, atol=1e-12)
    assert_allclose(model.output(7).predict(Z, return_std=True), [mean[:, 7], std[:, 7]])


@pytest.mark.parametrize("n_components", [2, 0.999, "auto", 1000])
def test_a_field_has_intervals_that_hold(n_components):
    model = fk.MultiOutputKriging(n_components=n_components).fit(X, curves(X))
    low, high = model.predict_interval(Z)
    is_inside = ((low <= curves(Z)) & (curves(Z) <= high))[:, 1:]
    assert 0.9 < is_inside.mean() < 0.999
    assert model.validate(Z, curves(Z)).coverage()[1:].mean() == pytest.approx(is_inside.mean())


def test_the_number_of_components():
    def count(Y, wanted):
        return len(fk.MultiOutputKriging(n_components=wanted).fit(X, Y).models_)

    Y = curves(X)
    shares = np.cumsum(np.linalg.eigvalsh(np.cov(Y.T))[::-1]) / Y.var(axis=0, ddof=1).sum()
    assert shares[count(Y, 0.99) - 2] < 0.99 <= shares[count(Y, 0.99) - 1]
    assert count(1e6 + unlike(X) @ Y[:3], 10) == 3
    assert count(np.ones((40, 5)), "auto") == 1
    assert count(Y + np.random.default_rng(0).normal(0, 0.1, Y.shape), "auto") <= 8
    errors = [
        fk.MultiOutputKriging(n_components=wanted).fit(X, Y).validate(Z, curves(Z)).rmse.mean()
        for wanted in ("auto", 1000)
    ]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize("n_components", [None, 2])
def test_updates_removals_and_files(n_components, tmp_path):
    Y = pd.DataFrame(unlike(X), 3 + np.arange(40), ["a", "b", "c"])
    table = pd.DataFrame(X, Y.index, ["u", "v", "w"])
    model = fk.MultiOutputKriging(n_components=n_components).fit(table[:35], Y[:35][::-1], 1e-6)
    before = model.predict(Z, return_std=True)
    model.update(table[35:], Y[35:][["c", "a", "b"]]).save(tmp_path / "model")
    loaded = fk.load(tmp_path / "model")
    assert np.array_equal(loaded.y_, Y)
    assert_allclose(loaded.predict_interval(Z), model.predict_interval(Z))
    assert_allclose(model.remove(range(35, 40)).predict(Z, return_std=True), before, atol=1e-7)
    fresh = fk.MultiOutputKriging(n_components=n_components).fit(X, Y.to_numpy(), 1e-6)
    assert_allclose(loaded.refit().output("c").predict(Z), fresh.predict(Z)[:, 2])
    assert_allclose(fresh.cross_validate(40).mean, fresh.loo().mean, atol=1e-6)
    with pytest.raises(fk.InputError, match="y has shape"):
        model.update(Z[:2], np.ones((2, 2)))
    assert model.y_.shape == (35, 3)


@pytest.mark.parametrize("n_components", [None, "auto"])
def test_outputs_at_several_fidelities(n_components, tmp_path):
    def fine(X):
        return 2 * unlike(X) + X

    member = fk.MultiFidelityKriging()
    model = fk.MultiOutputKriging(member, n_components).fit([X, X[:12]], [unlike(X), fine(X[:12])])
    model.update(Z[:3], unlike(Z[:3]), fidelity=0).save(tmp_path / "model")
    scores = fk.load(tmp_path / "model").refit().validate(Z, fine(Z))
    assert scores.q2.min() > 0.95
    assert scores.coverage().mean() > 0.85


@pytest.mark.parametrize("n_components", [None, 1])
def test_a_single_output_and_a_single_run(n_components):
    model = fk.MultiOutputKriging(n_components=n_components)
    y = unlike(X)[:, 2]
    expected = fk.Kriging().fit(X, y).predict(Z)
    assert_allclose(model.fit(X, y[:, None]).predict(Z), expected, atol=1e-4)
    assert model.predict_interval(Z)[0].shape == model.validate(Z, expected).mean.shape == (200,)
    assert_allclose(model.fit(X[:1], unlike(X[:1])).predict(Z[0]), unlike(X[:1]))
    assert "on 1 run" in model.summary()


def test_threads_do_not_change_the_result():
    results = []
    for count in 1, 3:
        fk.set_num_threads(count)
        results.append(fk.MultiOutputKriging(n_components="auto").fit(X, curves(X)).predict(Z))
    assert_allclose(*results, atol=1e-12)


def test_warnings_name_their_outputs():
    Y = pd.DataFrame(unlike(X), columns=["a", "b", "c"])
    with warnings.catch_warnings(action="error"):
        model = fk.MultiOutputKriging().fit(X, Y)
        fk.MultiOutputKriging(n_components=1000).fit(X, curves(X))
    with pytest.warns(fk.KrigingWarning, match="For output 'b': .* refit"):
        model.update(Z[0], unlike(Z[:1])[0] + [0, 100, 0])
    with pytest.warns(fk.KrigingWarning, match="For output 'c': .* poorly"):
        model.fit(X, Y.assign(c=np.random.default_rng(0).normal(size=40)))
    assert "For output 'c'" in model.summary()
    with pytest.warns(fk.KrigingWarning, match="raise n_components"):
        fk.MultiOutputKriging(n_components=1).fit(X, curves(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": fk.Kriging}, "such as fk.Kriging"),
        ({"model": fk.MultiOutputKriging()}, "another kind"),
        ({"model": fk.MultiFidelityKriging()}, "an entry for each level"),
        ({"model": MEMBERS["log"], "n_components": 2}, "output_transform would apply"),
        ({"model": MEMBERS["constrained"], "n_components": 2}, "constraints would apply"),
        *(({"n_components": bad}, "n_components is") for bad in (0, 1.0, 2.5, True, "all")),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.MultiOutputKriging(**options).fit(X, unlike(X))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    one_input = dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "(n,) is one input")
    results = check_estimator(
        fk.MultiOutputKriging(), expected_failed_checks=one_input, on_fail=None
    )
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


def test_what_the_components_miss_is_pointed_out():
    y = unlike(X)[:, 2]
    model = fk.MultiOutputKriging(n_components=2).fit(X, np.column_stack([y, 0 * y + 1]))
    with pytest.warns(fk.KrigingWarning, match="finds the components again"):
        model.update(Z[:8], np.column_stack([unlike(Z[:8])[:, 2], 1 + Z[:8, 0]]))
    assert "finds the components again" in " ".join(model.warnings_)
    assert len(model.refit().models_) == 2
    with pytest.warns(fk.KrigingWarning, match="miss output 0"):
        model.set_params(n_components=0.999).fit(X, np.column_stack([1e-6 * y, X[:, 0] ** 2]))


@pytest.mark.parametrize("n_components", [None, 3])
@pytest.mark.parametrize("levels", [["tin", "steel"], [1, 0]])
def test_categorical_inputs(levels, n_components, tmp_path):
    inputs = [(0, 1), (0, 1), fk.Categorical(levels)]
    points, test = (fk.design.scale(U, inputs) for U in (X, Z))
    Y, true = (unlike(np.column_stack([U[:, :2], U[:, 2].round()])) for U in (X, Z))
    model = fk.MultiOutputKriging(n_components=n_components).fit(points, Y, categorical=[2])
    model.save(tmp_path / "model")
    scores = fk.load(tmp_path / "model").refit().validate(test, true)
    assert_allclose(scores.mean, model.predict(test), atol=1e-6)
    assert scores.q2.min() > 0.9
    assert_allclose(model.predict_interval(test), scores.interval(), atol=1e-6)


def test_one_output_of_a_field_takes_no_runs():
    with pytest.raises(fk.InputError, match="Update the whole model"):
        fk.MultiOutputKriging(n_components=2).fit(X, curves(X)).output(3).update(Z[0], 1.0)


@pytest.mark.parametrize("n_components", [None, 5])
def test_sobol_indices_are_those_of_each_output(n_components):
    model = fk.MultiOutputKriging(n_components=n_components).fit(X, curves(X)[:, 10::8])
    plain = fk.sensitivity.sobol_indices(lambda X: model.predict(X)[:, 4], CUBE, n=2048, rng=0)
    own = fk.sensitivity.sobol_indices(model.output(4), CUBE, n=2048, rng=0)
    assert_allclose(own.total, plain.total, atol=1e-6)
    assert_allclose(fk.sensitivity.exact_sobol_indices(model, CUBE).total[4], own.total, atol=0.02)


def test_the_plot_shows_the_curve_at_a_point():
    model = fk.MultiOutputKriging(n_components=4).fit(X, curves(X))
    predicted, true = fk.plot.outputs(model, Z[0], curves(Z)[0], positions=TIMES).lines
    assert np.array_equal(predicted.get_xydata().T, [TIMES, model.predict(Z[0])[0]])
    assert np.array_equal(true.get_ydata(), curves(Z)[0])
    with pytest.raises(fk.InputError, match="Give one point"):
        fk.plot.outputs(model, Z[:2])


def test_format_2_opens():
    model = fk.MultiOutputKriging(fk.Kriging(fk.Matern52(0.9, 2.0)), 2).fit(X[:8], unlike(X[:8]))
    loaded = fk.load(FIXTURES / "multi_output_format_2.npz")
    assert_allclose(loaded.predict(Z, return_std=True), model.predict(Z, return_std=True))
    assert repr(loaded) == repr(model)


@pytest.mark.parametrize("name", ["mean", "components", "y0", "member1.X"])
def test_a_file_whose_parts_do_not_fit_is_refused(name, tmp_path):
    header, arrays = fk.load(FIXTURES / "multi_output_format_2.npz")._to_plain()
    wrong = arrays[name][::-1] if name == "member1.X" else arrays[name][1:]
    archive.write(tmp_path / "model", header, arrays | {name: wrong})
    with pytest.raises(fk.ModelFileError):
        fk.load(tmp_path / "model")


def test_a_constant_field_is_described_by_its_outputs():
    with pytest.warns(fk.KrigingWarning, match="^y is constant in outputs 0, 1, 2 on all 9 runs"):
        fk.MultiOutputKriging(n_components=2).fit(np.linspace(0, 6, 9), np.full((9, 3), 2.0))
