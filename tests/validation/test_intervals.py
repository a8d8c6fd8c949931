import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fastkrig as fk
from fastkrig.validation.calibration import Calibration, StudentT
from fastkrig.validation.parameter_uncertainty import parameter_uncertainty
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
MODELS = [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging, fk.ConstrainedKriging]
X = fk.design.lhs(30, 2, rng=0)
Z = 0.05 + 0.9 * reference.points(200, 2, 1)


def response(X):
    return np.exp(np.sin(5 * X[:, 0]) + X[:, 1] ** 2)


@pytest.mark.parametrize("kind", MODELS)
def test_intervals_are_nested_and_are_those_of_validate(kind):
    y = response(X) + 0.05 * np.random.default_rng(0).standard_normal(30)
    model = kind(nugget="estimate").fit(X, y)
    inner, outer, noisy = (
        np.array(model.predict_interval(Z, *options)) for options in [(0.5,), (), (0.95, True)]
    )
    ordered = [noisy[0], outer[0], inner[0], model.predict(Z), inner[1], outer[1], noisy[1]]
    assert np.all(np.diff(ordered, axis=0) > 0)
    assert np.mean((outer[0] < response(Z)) & (response(Z) < outer[1])) > 0.85
    scores = model.validate(Z, response(Z))
    model.fit(X, -y)  # a validation is lazy, yet belongs to the model as it was
    assert_allclose(scores.interval(), noisy)
    assert pickle.loads(pickle.dumps(scores)).mnlp == scores.mnlp


@pytest.mark.parametrize("level", [0, 1, 95, "high", np.nan])
def test_bad_levels_are_refused(level):
    with pytest.raises(fk.InputError, match="level"):
        fk.Kriging().fit(X, response(X)).predict_interval(Z, level)


def test_a_known_process_gets_the_textbook_interval_unless_the_runs_refute_it():
    kernel = fk.Matern52(0.3, 2.0)
    y = kernel.sample(X, rng=0)[0]
    model = fk.Kriging(kernel).fit(X, y)
    assert_allclose(
        model.predict_interval(Z, 0.9), stats.norm(*model.predict(Z, return_std=True)).interval(0.9)
    )
    assert 6 < model.fit(X, 10 * y).calibration_.scale < 14


def test_intervals_follow_the_units_and_survive_files(tmp_path):
    model = fk.Kriging().fit(X, response(X))
    expected = np.array(model.predict_interval(Z))
    scaled = fk.Kriging().fit(X * 1e6, 1e-12 * response(X))
    assert_allclose(scaled.predict_interval(Z * 1e6), 1e-12 * expected, rtol=1e-4)
    model.save(tmp_path / "model")
    for twin in fk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(twin.predict_interval(Z), expected)
    assert_allclose(model.predict_interval(X), [response(X)] * 2, atol=1e-3)
    assert_allclose(model.update(Z[0], 1.0).predict_interval(Z[0]), [[1], [1]], atol=1e-2)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.VecchiaKriging])
def test_a_transform_maps_the_ends(kind):
    plain = kind().fit(X, np.log(response(X))).predict_interval(Z)
    model = kind(output_transform="log").fit(X, response(X))
    assert_allclose(model.predict_interval(Z), np.exp(plain), rtol=1e-5)


def test_an_average_over_draws_has_intervals_in_the_users_units():
    def average(y, **options):
        return fk.Kriging(**options).fit(X, y).mcmc(10, n_chains=1, n_warmup=20, rng=0)

    model = average(response(X), output_transform="log")
    plain = average(np.log(response(X)))
    assert_allclose(model.predict(Z), np.exp(plain.predict(Z)))
    assert_allclose(model.predict_interval(Z), np.exp(plain.predict_interval(Z)))
    assert model.validate(Z, response(Z)).coverage() > 0.9
    assert "not converged" in model.warnings_[-1]


def test_each_output_has_its_own_calibration():
    y = np.column_stack([response(X), 1e3 * np.abs(X[:, 0] - 0.5)])
    model = fk.Kriging().fit(X, y)
    both = np.array(model.predict_interval(Z))
    mean, std = model.predict(Z, return_std=True)
    assert both.shape == (2, 200, 2)
    assert np.all(both[1] - mean > std)
    for j in range(2):
        assert model.calibration_.scale[j] == pytest.approx(model.output(j).calibration_.scale)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fk.Kriging().fit(X[:1], [1.0]),
        lambda: fk.Kriging().fit(X[:2], [1.0, 2.0]),
        lambda: fk.Kriging().fit(X, np.ones(30)),
        lambda: fk.Kriging(trend="linear").fit(X, X[:, 0]),
        lambda: fk.Kriging(fk.Gaussian(), regularization="pinv").fit(X, response(X)),
        lambda: fk.Kriging(method="loo").fit(X, response(X)),
        lambda: fk.Kriging().fit(X, X[:, 0] ** 3, gradients=3 * X**2 * [1, 0]),
        lambda: fk.Kriging().fit(np.tile(X, (2, 1)), np.arange(60) % 7, noise=0.5),
        lambda: fk.NestedKriging(aggregation="poe", n_groups=3).fit(X, response(X)),
        lambda: fk.NestedKriging().fit(X[:1], [1.0]),
        lambda: fk.VecchiaKriging().fit(X[:1], [1.0]),
    ],
)
def test_awkward_models_give_finite_intervals(make):
    model = make()
    low, high = model.predict_interval(Z)
    mean = model.predict(Z)
    assert np.isfinite([low, high]).all()
    assert np.all((low <= mean + 1e-9) & (mean - 1e-9 <= high))


def test_constrained_intervals_keep_to_the_bounds():
    x = np.linspace(0, 1, 9)
    model = fk.ConstrainedKriging(constraints=[fk.Bounded(0, 1)]).fit(x, np.clip(3 * x - 1, 0, 1))
    low, high = model.predict_interval(np.linspace(0, 1, 100), 0.999)
    assert (low.min(), high.max()) == (0, 1)


def test_the_parameters_term_is_the_delta_method():
    """Four times gᵀ(I + 1/4)⁻¹g, with g and the information I by finite differences."""
    X = fk.design.lhs(150, 2, rng=0)
    model = fk.Kriging().fit(X, y := fk.Matern52(0.15, 1.0).sample(X, rng=0)[0])
    lengths = np.array(model.kernel_.lengthscale)
    fit = model._fitted

    def mean(shift):
        return fk.Kriging(fk.Matern52(lengths * np.exp(shift), 1.0)).fit(X, y).predict(Z)

    def slope(shift):
        return model.log_likelihood(model.theta_ + shift, True)[1]

    g, hessian = (
        np.array([(f(h) - f(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]) for f in (mean, slope)
    )
    expected = 4 * np.sum(g * np.linalg.solve(np.eye(2) / 4 - hessian, g), axis=0)
    found = parameter_uncertainty(fit).variance(Z, model.predict(Z))
    assert found.mean() == pytest.approx(expected.mean(), rel=0.3)
    assert np.corrcoef(found, expected)[0, 1] > 0.98


def test_students_t_matches_scipy():
    y = np.array([0.3, -4.0])
    ours = StudentT(np.ones(2), np.full(2, 2.0), 4.5)
    theirs = stats.t(4.5, 1, 2)
    assert_allclose(ours.log_density(y), theirs.logpdf(y))
    assert_allclose(np.array(ours.interval(0.8))[:, 0], theirs.interval(0.8))
    t = np.linspace(-200, 200, 400_001)[:, None]
    squares = (theirs.cdf(t) - (t > y)) ** 2
    assert_allclose(ours.crps(y), integrate.trapezoid(squares, t, axis=0), rtol=2e-3)
    draws = Calibration(2.0, 4.5).factors(4000, rng=0) * np.random.default_rng(1).normal(size=4000)
    assert stats.kstest(1 + draws, theirs.cdf).pvalue > 0.01


def test_the_interval_score_is_width_plus_penalty():
    scores = fk.Validation(np.array([0.0, 5.0]), np.zeros(2), np.ones(2), np.zeros(2))
    reach = stats.norm.ppf(0.9)
    assert scores.interval_score(0.8) == pytest.approx(2 * reach + 10 * (5 - reach) / 2)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_cover_better_than_the_textbook(level):
    ours = []
    textbook = []
    for f in fk.functions.borehole, fk.functions.ishigami, fk.functions.branin:
        d = len(f.inputs)
        Z = fk.design.scale(np.random.default_rng(0).random((300, d)), f.inputs)
        for seed in range(5):
            X = fk.design.scale(fk.design.lhs(6 * d, d, criterion=None, rng=seed), f.inputs)
            scores = fk.Kriging().fit(X, f(X)).validate(Z, f(Z))
            ours.append(scores.coverage(level))
            textbook.append(
                np.mean(abs(scores.standardized_residuals) < stats.norm.isf(0.5 - level / 2))
            )
    assert np.mean(textbook) < level - 0.05 < np.mean(ours) < level + 0.1
