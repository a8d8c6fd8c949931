"""AutoKriging: its moments against its members' own, and its accuracy against the default's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.models.auto import candidates, search
from fastkrig.models.auto.stacking import Evidence, stacking_weights
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X = reference.points(30, 2)
Z = reference.points(5, 2)
MANY = reference.points(500, 2)


def rough(X):
    return 1 + np.abs(np.sin(5 * X[:, 0] + X[:, 1] ** 2)) + np.sqrt(X[:, 1])


@pytest.fixture(scope="module")
def model():
    fitted = fk.AutoKriging().fit(X, rough(X), names=["a", "b"])
    assert len(fitted.members_) > 1
    return fitted


def test_moments_are_those_of_the_mixture(model):
    means, stds = np.swapaxes([m.predict(Z, return_std=True) for m in model.members_], 0, 1)
    mean, std = model.predict(Z, return_std=True)
    assert_allclose([mean, model.predict(Z)], [model.weights_ @ means] * 2)
    assert_allclose(std**2, model.weights_ @ (stds**2 + means**2) - mean**2, rtol=1e-6)
    covariance = model.predict(Z, return_cov=True)[1]
    assert_allclose(covariance.diagonal(), std**2, rtol=1e-3)
    draws = model.sample(Z, 40_000, rng=0)
    assert_allclose(
        np.cov(draws.T) / std / std[:, None], covariance / std / std[:, None], atol=0.06
    )
    assert_allclose(model.sample_paths(4, rng=0)(X), np.tile(rough(X), (4, 1)), atol=0.5)
    assert_allclose(model.loo().mean, model.weights_ @ [m.loo().mean for m in model.members_])
    assert_allclose(model.validate(Z, rough(Z)).std, std)
    low, high = model.predict_interval(Z)
    assert np.all((low < mean) & (mean < high))


def test_gradients_are_finite_differences(model):
    for i, gradient in enumerate(model.predict_gradient(Z, return_std=True)):
        expected = reference.differences(lambda Z, i=i: model.predict(Z, return_std=True)[i], Z)
        assert_allclose(gradient, expected, rtol=1e-3, atol=1e-4)


def test_files_and_changes(model, tmp_path):
    model.save(tmp_path / "model")
    twin = fk.load(tmp_path / "model")
    before = model.predict(Z)
    assert np.array_equal(twin.predict(Z), before)
    assert_allclose(twin.predict_interval(Z), model.predict_interval(Z))
    assert twin.summary() == model.summary()
    twin.members_[0].remove([0, 1, 2])
    assert_allclose(twin.update(Z, rough(Z)).remove(range(30, 35)).predict(Z), before, rtol=1e-6)
    assert list(twin.refit().feature_names_in_) == ["a", "b"]
    with pytest.raises(fk.InputError, match="row 0"):
        twin.update(Z[0], np.nan)
    assert len(twin.y_) == 30


def test_a_run_outside_a_members_domain_brings_a_refit():
    model = fk.AutoKriging().fit(X, np.exp(4 * np.sin(3 * X[:, 0]) + X[:, 1]))
    assert model.members_[0].output_transform == "log"
    assert model.update([1.2, 1.2], -1.0).y_[-1] == -1.0
    assert not any(member.output_transform for member in model.members_)


@pytest.mark.parametrize(
    ("f", "finding"),
    [
        (lambda X: np.exp(6 * np.sin(2 * X[:, 0]) * X[:, 1]), "logarithm"),
        (lambda X: np.sin(9 * (X[:, 0] + 0.7 * X[:, 1])), "combinations"),
        (lambda X: np.sin(2 * np.log(X[:, 0] + 0.05)) * (1 + X[:, 1]) - 3, "low values of x0"),
    ],
)
def test_it_finds_structure_and_says_so(f, finding):
    auto, plain = (kind().fit(X, f(X)) for kind in (fk.AutoKriging, fk.Kriging))
    scores = auto.validate(MANY, f(MANY))
    assert scores.rmse < 0.5 * plain.validate(MANY, f(MANY)).rmse
    assert finding in " ".join(auto.summary().split())


def test_units_and_order_do_not_matter(model):
    order = np.random.default_rng(0).permutation(30)
    other = fk.AutoKriging().fit(1e7 + 1e3 * X[order], 1e-12 * rough(X)[order])
    assert_allclose(1e12 * other.predict(1e7 + 1e3 * Z), model.predict(Z), rtol=1e-2)


@pytest.mark.parametrize(
    ("points", "values"),
    [
        (X[:1], [2.0]),
        (X[:3], rough(X[:3])),
        (X, np.full(30, 2.0)),
        (np.vstack([X, X]), np.tile(X[:, 0] + X[:, 1], 2)),
        (np.column_stack([X[:, 0], np.ones(30)]), np.sin(X[:, 0])),
    ],
)
def test_awkward_runs_are_reproduced(points, values):
    model = fk.AutoKriging().fit(points, values)
    assert_allclose(model.predict(points), values, atol=1e-5)
    assert np.isfinite([*model.predict_interval(Z), model.predict([1e6, -1e6]).repeat(5)]).all()
    assert "AutoKriging on" in model.summary()


def test_noise_and_gradients_reach_the_members():
    rng = np.random.default_rng(0)
    y = reference.response(X)
    noisy = fk.AutoKriging().fit(X, y + 0.05 * rng.standard_normal(30), noise=0.05**2)
    assert noisy.predict(X, return_std=True)[1].min() > 0.005
    G = reference.differences(reference.response, X[:10])
    assert_allclose(
        fk.AutoKriging().fit(X[:10], y[:10], None, G).predict_gradient(X[:10]), G, atol=1e-2
    )


@pytest.mark.parametrize(("most_exact", "kind"), [(4000, fk.Kriging), (300, fk.VecchiaKriging)])
@pytest.mark.slow
def test_many_runs_get_finalists_of_the_right_kind(most_exact, kind, monkeypatch, tmp_path):
    monkeypatch.setattr(search, "RUNS_TO_COMPARE", 40)
    monkeypatch.setattr(search, "FINALISTS", 2)
    monkeypatch.setattr(candidates, "MOST_EXACT", most_exact)
    model = fk.AutoKriging(learn_features=False).fit(MANY, rough(MANY))
    assert all(type(member) is kind and len(member.y_) == 500 for member in model.members_)
    model.update(X[:2], rough(X[:2])).save(tmp_path / "model")
    assert fk.load(tmp_path / "model").validate(X[2:], rough(X[2:])).q2 > 0.99
    assert "502 runs" in model.summary()
    assert_allclose(
        model.predict_gradient(Z), reference.differences(model.predict, Z), rtol=0.01, atol=0.01
    )
    model.update(X[2:3], rough(X[2:3]), gradients=reference.differences(rough, X[2:3]))
    assert all(type(member) is fk.Kriging for member in model.members_)


def test_stacking_averages_independent_errors_and_drops_a_wild_member():
    rng = np.random.default_rng(0)
    calm = np.zeros(100)
    first, second, third = rng.standard_normal((3, 5000))
    evidence = [Evidence(e, 0, 1, calm) for e in (first, 2 * second, 50 * third)]
    evidence.append(Evidence(1.1 * third, 0, 1, np.append(calm[1:], 1e4)))
    assert_allclose(stacking_weights(evidence), [0.8, 0.2, 0, 0], atol=0.02)


def test_a_single_vecchia_member_gives_its_state():
    x = np.linspace(0, 30, 600)
    member = fk.VecchiaKriging(n_neighbors=20).fit(x, np.sin(x))
    model = fk.AutoKriging.from_state(member.to_state())
    state = model.to_state()
    mean = fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state))
    assert_allclose(mean, np.sin(1), atol=1e-4)
    with pytest.raises(fk.InputError, match="AutoKriging mixes Vecchia models"):
        model.sample_paths()
