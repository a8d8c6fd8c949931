import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk

SETTINGS = np.array([0.0, 0.2, 0.2, 0.5, 0.8, 1.0])
OBSERVED = np.array([1.1, 1.3, 1.5, 2.2, 2.4, 3.1])
MEAN = np.array([1.0, 1.0])
COVARIANCE = np.array([[1.0, 0.6], [0.6, 4.0]])
PRIOR = fk.JointDistribution(
    {"offset": stats.norm(1, 1), "slope": stats.norm(1, 2)}, [[1, 0.3], [0.3, 1]]
)
TIMES = np.linspace(0.2, 3, 30)
BOX = [(0.5, 2), (0.2, 1.5)]


def line(X):
    return X[:, 1] + X[:, 2] * X[:, 0]


def decay(X):
    return X[:, :1] * np.exp(-X[:, 1:2] * TIMES)


def design(x):
    return np.column_stack([np.ones(len(x)), x])


def closed_form(errors):
    precision = np.linalg.inv(COVARIANCE) + design(SETTINGS).T @ np.linalg.solve(
        errors, design(SETTINGS)
    )
    pull = np.linalg.solve(COVARIANCE, MEAN) + design(SETTINGS).T @ np.linalg.solve(
        errors, OBSERVED
    )
    return np.linalg.solve(precision, pull), np.linalg.inv(precision)


def assert_gaussian(samples, mean, covariance):
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert_allclose(scores.mean(axis=1), 0, atol=0.07)
    assert_allclose(np.cov(scores), np.eye(len(mean)), atol=0.1)


@pytest.mark.parametrize(
    "noise",
    [0.04, np.linspace(0.02, 0.1, 6), 0.04 * 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))],
)
def test_a_linear_gaussian_case(noise):
    fit = fk.calibrate(line, OBSERVED, PRIOR, noise=noise, settings=SETTINGS, rng=0)
    mean, covariance = closed_form(noise if np.ndim(noise) == 2 else noise * np.eye(6))
    assert_gaussian(fit.samples, mean, covariance)
    assert len(fit.modes) == 1
    assert not fit.warnings
    assert fit.rhat.max() < 1.05
    assert fit.effective_size.min() > 2000
    assert "slope" in repr(fit)
    # The posterior serves as inputs, alone or among settings.
    total = fk.propagate(lambda X: X.sum(axis=1), fit, rng=0)
    assert_allclose([total.mean, total.std], [mean.sum(), covariance.sum() ** 0.5], atol=0.015)
    assert fk.propagate(line, fit, settings=[(0, 4)], rng=0).mean == pytest.approx(
        mean @ [1, 2], abs=0.04
    )


def test_a_known_discrepancy_gives_kennedy_and_ohagans_posterior_and_predictions():
    def kernel(a, b):
        return 0.09 * np.exp(-np.abs(np.subtract.outer(a, b)) / 0.5)

    given = fk.Exponential(0.5, 0.09)
    fit = fk.calibrate(
        line, OBSERVED, PRIOR, noise=0.01, settings=SETTINGS, discrepancy=given, rng=0
    )
    errors = 0.01 * np.eye(6) + kernel(SETTINGS, SETTINGS)
    assert_gaussian(fit.samples, *closed_form(errors))
    x = np.array([0.5, 0.65, 1.5])
    links = design(x) @ COVARIANCE @ design(SETTINGS).T + kernel(x, SETTINGS)
    weights = links @ np.linalg.inv(design(SETTINGS) @ COVARIANCE @ design(SETTINGS).T + errors)
    mean = design(x) @ MEAN + weights @ (OBSERVED - design(SETTINGS) @ MEAN)
    variance = np.diag(design(x) @ COVARIANCE @ design(x).T + kernel(x, x) - weights @ links.T)
    assert_allclose(fit.predict(x, return_std=True), [mean, variance**0.5], atol=0.03)
    half = 1.645 * np.sqrt(variance + 0.01)
    assert_allclose(fit.predict_interval(x, 0.9, True), [mean - half, mean + half], atol=0.07)


def test_unknown_noise_is_estimated():
    y = 3 + 0.5 * np.random.default_rng(0).standard_normal(200)
    y[7] = np.nan
    fit = fk.calibrate(lambda X: X[:, 0], y, [(0, 10)], rng=0)
    assert fit.noise.mean() == pytest.approx(np.nanvar(y), rel=0.04)
    assert fit.samples.std() == pytest.approx(np.nanstd(y) / 199**0.5, rel=0.06)


def test_separate_modes_get_their_weights():
    fit = fk.calibrate(lambda X: X[:, 0] ** 2, 4.0, [stats.norm(0.3, 1.5)], noise=1e-4, rng=0)
    densities = stats.norm(0.3, 1.5).pdf([2, -2])
    assert_allclose(fit.modes.ravel(), [2, -2], atol=0.01)
    assert_allclose(fit.mode_weights, densities / densities.sum(), atol=0.03)
    assert "2 separate modes" in repr(fit)


def test_history_matching_rules_out_what_misses_by_three_deviations():
    fit = fk.calibrate(lambda X: X[:, 0], 5.0, [(0, 10)], noise=0.25, rng=0)
    assert fit.ruled_out == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    ("f", "observed", "options", "message"),
    [
        (lambda X: X, [5.0, 0.5], {"noise": 0.01}, "contradict"),
        (
            lambda X: X[:, 1:] * np.sin(X[:, :1]),
            [0.0, 0.01, 1.0, 1.01, 0.0, 0.01],
            {"settings": [1, 1, 2, 2, 3, 3]},
            "contradict",
        ),
        (lambda X: X, [0.5, 0.5], {"noise": 100.0}, "not fix any parameter"),
        (lambda X: X[:, 0], 0.5, {"noise": 0.01}, "not fix x1"),
        (lambda X: X.sum(axis=1), 1.0, {"noise": 1e-4}, "not fix"),
    ],
)
def test_doubtful_results_warn(f, observed, options, message):
    prior = [(0, 1)] * (1 if "settings" in options else 2)
    with pytest.warns(fk.KrigingWarning) as caught:
        fit = fk.calibrate(f, observed, prior, **options, rng=0)
    assert message in repr(fit)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.slow
def test_intervals_cover_when_a_curves_errors_are_the_surrogates():
    """The surrogate's errors exceed the noise and agree along the curve, so they do not average."""
    covered = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X = fk.design.scale(fk.design.lhs(10, 2, effort=0.01, rng=rng), BOX)
        truth = fk.design.scale(rng.random((1, 2)), BOX)
        y = decay(truth)[0] + 0.002 * rng.standard_normal(30)
        fit = fk.calibrate(fk.Kriging().fit(X, decay(X)), y, BOX, noise=4e-6, n_draws=2048, rng=rng)
        low, high = np.quantile(fit.samples, [0.05, 0.95], axis=0)
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) > 0.75


@pytest.mark.filterwarnings("ignore:The model|The errors")
def test_names_place_the_parameters_and_the_settings():
    runs = pd.DataFrame(fk.design.sobol(64, 3, rng=0), columns=["load", "gain", "speed"])
    model = fk.Kriging().fit(runs, runs.gain * runs.load + runs.speed**2)
    settings = pd.DataFrame({"speed": [0.2, 0.7, 0.5], "load": [0.9, 0.5, 0.6]})
    y = 0.3 * settings.load + settings.speed**2
    fit = fk.calibrate(model, y, {"gain": (0, 1)}, noise=1e-4, settings=settings, rng=0)
    assert fit.samples.mean() == pytest.approx(0.3, abs=0.01)
    assert_allclose(fit.predict(), y, atol=0.01)
    result = fk.propagate(model, fit, settings={"speed": (0.5, 0.5), "load": (0.2, 0.8)}, rng=0)
    assert result.mean == pytest.approx(0.4, abs=0.01)


def test_units_do_not_matter():
    def samples(unit):
        options = {"settings": SETTINGS, "discrepancy": True, "n_draws": 2048, "rng": 0}
        return fk.calibrate(lambda X: unit * line(X), unit * OBSERVED, PRIOR, **options).samples

    assert_allclose(samples(2.0**-40), samples(1.0), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": OBSERVED[:4]}, "observed has shape"),
        ({"observed": OBSERVED * np.inf}, "infinity"),
        ({"noise": 0.0}, "positive variances"),
        ({"noise": np.ones((6, 6))}, "positive definite"),
        ({"columns": [1, 1]}, "different columns"),
        ({"discrepancy": "yes"}, "True or False"),
        ({"observed": [1.0], "settings": [1.0], "noise": None}, "cannot fix both"),
    ],
)
def test_bad_input_is_explained(changes, message):
    options = {"observed": OBSERVED, "prior": PRIOR, "noise": 0.1, "settings": SETTINGS}
    with pytest.raises(fk.InputError, match=message):
        fk.calibrate(line, **options | changes)
