"""The figures that the manual gives for intervals and warnings, tried on either side of each."""

import numpy as np
import pytest
from scipy import stats

import fastkrig as fk
from fastkrig.gp.interpolation import interpolation_warnings
from fastkrig.gp.sites import Sites
from fastkrig.solvers.dense import DENSE
from fastkrig.validation.assessment import score_warnings
from fastkrig.validation.calibration import calibrate
from fastkrig.validation.extrapolation import extrapolation_warnings
from fastkrig.validation.parameter_uncertainty import parameter_uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")


def quantiles(distribution, n):
    return distribution.ppf((np.arange(n) + 0.5) / n)


def test_a_parameter_that_the_runs_leave_open_steps_by_two_in_its_logarithm():
    """The prior's precision of 1/4 is then all that is known of it."""
    X = np.column_stack([np.linspace(0, 1, 12), np.tile([0.0, 1.0], 6)])
    kernel = fk.Matern52([0.3, fk.Estimate(start=1e-3, bounds=(1e-6, 2e-2))])
    model = fk.Kriging(kernel).fit(X, np.sin(3 * X[:, 0]))
    steps = parameter_uncertainty(model._fitted).posteriors
    scales = [posterior.correlation.program.values[2, 0] for posterior in steps]
    fitted = model._fitted.posterior.correlation.program.values[2, 0]
    assert np.log(max(scales) / fitted) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("n", "mean_square", "variance"), [(8, 0.1, 0.2), (8, 0.7, 1.0), (8, 4.0, 4.0), (7, 0.1, 1.0)]
)
def test_intervals_shrink_to_twice_the_errors_and_only_on_eight_runs(n, mean_square, variance):
    residuals = np.sqrt(mean_square) * (-1.0) ** np.arange(n)
    assert calibrate(residuals, n, 0.0, 0.0).scale ** 2 == pytest.approx(variance, rel=0.02)


def test_errors_from_students_t_give_its_scale_and_degrees_of_freedom():
    scale, freedom = calibrate(3 * quantiles(stats.t(9), 200_000), 200_000, 0.0, 0.0)
    assert (scale, freedom) == pytest.approx((3, 9), rel=0.02)


def test_with_a_thousand_errors_the_interval_ends_at_their_own_quantile():
    residuals = 5 * quantiles(stats.uniform(-1, 2), 1000)
    scale, freedom = calibrate(residuals, 1000, 0.0, 0.0)
    assert scale * stats.t(freedom).ppf(0.975) == pytest.approx(0.95 * 5, rel=0.02)


def test_without_a_term_for_the_parameters_each_widens_the_variance_by_six_over_n():
    X = fk.design.lhs(40, 2, rng=0)
    model = fk.Kriging(regularization="pinv").fit(X, np.sin(9 * X[:, 0]) * np.abs(X[:, 1] - 0.4))
    alone = calibrate(model.loo().standardized_residuals, 40, 0.0, 0.0).scale
    assert (model.calibration_.scale / alone) ** 2 == pytest.approx(1 + 6 * 2 / 40, rel=0.01)


def left_out(unexplained, errors_over_deviations=1.0):
    y = quantiles(stats.uniform(), 1000)
    size = np.sqrt(unexplained) * y.std()
    mean = y + size * (-1.0) ** np.arange(1000)
    deviations = np.full(1000, size / errors_over_deviations)
    return " ".join(score_warnings(fk.Validation(y, mean, deviations, np.zeros(1000))))


def test_a_fit_is_poor_below_a_q2_of_one_half():
    assert not left_out(0.45)
    assert "poorly" in left_out(0.55)


def test_deviations_are_too_narrow_from_a_third_of_the_errors():
    assert not left_out(0.01, 2.8)
    assert "too narrow" in left_out(0.01, 3.2)


def test_points_extrapolate_from_a_quarter_of_the_range_beyond_the_runs():
    X = np.linspace(0, 4, 100)[:, None]
    assert not extrapolation_warnings(X, np.full((10, 1), 4.9))
    assert extrapolation_warnings(X, np.full((10, 1), 5.1))


def test_a_run_is_missed_from_a_hundredth_of_the_deviation_of_y():
    sites = Sites.of(np.eye(2), np.array([-5.0, 5.0]), np.zeros(2))
    assert not interpolation_warnings(sites, np.array([0.0, 0.04]))
    assert interpolation_warnings(sites, np.array([0.0, 0.06]))


def test_a_bound_is_within_fifteen_percent_where_few_neighbours_would_not_be():
    X, Z = np.split(np.random.default_rng(0).random((1300, 6)), [1000])
    model = fk.Kriging(fk.Matern52(1.5, 1.0)).fit(X, X[:, 0])
    bound, std = (model.predict(Z, return_std=kind)[1] for kind in ("bound", True))
    assert np.median(bound / std) < 1.2


def test_chains_have_not_converged_above_an_r_hat_of_eleven_tenths():
    x = np.linspace(0, 6, 12)
    average = fk.Kriging().fit(x, np.sin(x)).mcmc(100, rng=0)
    for rhat, is_doubted in (1.05, False), (1.15, True):
        average.rhat = dict.fromkeys(average.rhat, rhat)
        assert ("not converged" in " ".join(average.warnings_)) == is_doubted


def test_the_pseudo_inverse_tells_apart_points_that_are_close_but_not_twins():
    x = np.array([0.0, 0.5, 0.5003, 1.0])
    y = np.array([0.0, 1.0, 2.0, 0.0])
    model = fk.Kriging(fk.Gaussian(1.0, 1.0), regularization="pinv").fit(x, y)
    assert model.predict(x) == pytest.approx(y, abs=1e-4)


@pytest.mark.parametrize("n", [40, 300])
def test_a_pivot_that_is_only_rounding_gets_jitter(n):
    """The last two points leave a squared pivot near 1e-15: positive, but without meaning."""
    x = np.append(10.0 * np.arange(n), 10.0 * (n - 1) + 3e-8)
    kernel = fk.Gaussian(1.0, 1.0)
    correlation = kernel._correlation(x[:, None])[0]
    assert DENSE.factor(correlation, correlation.points(x[:, None]), np.zeros(n + 1)).jitter > 0
