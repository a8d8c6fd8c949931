import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastkrig as fk
from tests import reference

FREE_KERNELS = [
    family(form=form)
    for family in (fk.Exponential, fk.Matern32, fk.Matern52, fk.Gaussian, fk.PowerExponential)
    for form in ("tensor", "radial")
] + [fk.Spherical(), fk.Matern52(isotropic=True), fk.Matern32([0.5, "estimate", 1.0], 2.0)]
NOISES = {
    "none": (0.0, None),
    "known": (0.01, None),
    "estimated": ("estimate", None),
    "bounded": (fk.Estimate(bounds=(1e-4, 1)), None),
    "by row": (0.0, np.linspace(0.001, 0.02, 70)),
    "both": ("estimate", np.linspace(0.001, 0.002, 70)),
}


def check_gradient(model):
    theta = np.where(["power" in name for name in model.theta_names_], 0.3, -1.2)
    theta += np.linspace(0, 0.2, len(theta))
    gradient = model.log_likelihood(theta, return_gradient=True)[1]
    assert_allclose(gradient, reference.differences(model.log_likelihood, theta), 1e-4, 1e-4)


@pytest.mark.parametrize("kernel", FREE_KERNELS, ids=repr)
def test_the_gradient_matches_differences_for_every_family(kernel):
    check_gradient(fk.Kriging(kernel, nugget="estimate").fit(*reference.runs(110, 3, noise=0.01)))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("trend", ["zero", "linear"])
@pytest.mark.parametrize("case", NOISES)
def test_the_fit_maximises_the_textbook_likelihood(method, trend, case):
    nugget, noise = NOISES[case]
    X, y = reference.runs(70, 2, noise=0.01)
    X *= [1, 7]
    model = fk.Kriging(fk.Exponential(), trend=trend, nugget=nugget, method=method).fit(X, y, noise)
    check_gradient(model)

    def dense(logs):
        kernel = fk.Exponential(np.exp(logs[:2]), np.exp(logs[2]))
        shared = nugget if isinstance(nugget, float) else np.exp(logs[3])
        total = shared + (0 if noise is None else noise)
        return reference.log_likelihood(kernel, trend, X, y, total, method == "reml")

    found = np.log([*model.kernel_.lengthscale, model.kernel_.variance, model.nugget_ or 1])
    assert model.log_likelihood() == pytest.approx(dense(found), abs=1e-7)
    polished = minimize(lambda logs: -dense(logs), found, bounds=np.add.outer(found, [-0.5, 0.5]))
    assert -polished.fun < dense(found) + 0.01


def test_a_large_fit_is_stationary():
    model = fk.Kriging(nugget="estimate").fit(*reference.runs(700, 3, noise=0.01))
    assert np.abs(model.log_likelihood(return_gradient=True)[1]).max() < 0.5
    assert model.nugget_ == pytest.approx(0.01, rel=0.2)


def test_numbers_stay_fixed_and_bounds_hold():
    kernel = fk.Matern52([0.7, fk.Estimate(bounds=(0.1, 0.2))], 3.0)
    model = fk.Kriging(kernel, nugget=1e-4).fit(*reference.runs(40, 2))
    assert_allclose(model.kernel_.lengthscale, [0.7, 0.2])
    assert (model.kernel_.variance, model.nugget_) == (3.0, 1e-4)
    assert model.theta_names_ == ("lengthscale[x1]",)
    assert model.kernel is kernel


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_escapes_the_flat_optimum(seed):
    X = reference.points(60, 5, seed)
    Z = reference.points(500, 5)
    model = fk.Kriging().fit(X, np.sin(25 * X[:, 2]))
    assert model.score(Z, np.sin(25 * Z[:, 2])) > 0.95


def test_more_starts_are_deterministic_and_never_worse():
    X = reference.points(50, 3) * 2 * np.pi - np.pi
    one, many, again = (fk.Kriging(n_starts=k).fit(X, fk.functions.ishigami(X)) for k in (1, 5, 5))
    assert many.log_likelihood() >= one.log_likelihood() - 1e-9
    assert np.array_equal(many.theta_, again.theta_)


def test_a_useless_fit_warns_and_the_summary_repeats_it():
    X = reference.points(40, 2)
    y = np.random.default_rng(0).standard_normal(40)
    with pytest.warns(fk.KrigingWarning, match="predicts left-out runs poorly") as caught:
        model = fk.Kriging().fit(X, y)
    assert caught[0].filename == __file__
    assert "Warning: The model predicts" in model.summary()


def test_overconfidence_warns():
    with pytest.warns(fk.KrigingWarning, match="too narrow"):
        fk.Kriging(fk.Matern52(variance=1e-9), nugget=1e-9).fit(*reference.runs(40, 2, noise=1e-3))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (fk.Cosine(), lambda angle: np.sin(angle + 1)),
        (fk.Periodic(), lambda angle: np.exp(np.sin(angle))),
        (fk.Periodic() + fk.Linear(), lambda angle: np.exp(np.sin(angle)) + 0.1 * angle),
    ],
)
def test_a_period_is_found_without_noise(kernel, shape, seed):
    rng = np.random.default_rng(seed)
    x = 10 * rng.random(50)
    speed = rng.uniform(1.5, 4)
    z = np.linspace(0, 12, 200)
    model = fk.Kriging(kernel).fit(x, shape(speed * x))
    assert_allclose(model.predict(z), shape(speed * z), atol=1e-5)


def test_a_smooth_custom_kernel_reaches_the_built_in_optimum():
    def gaussian(X, Z, a, b):
        return np.exp(-(((X[:, :1] - Z[:, 0]) / a) ** 2 + ((X[:, 1:] - Z[:, 1]) / b) ** 2) / 2)

    X = fk.design.sobol(64, 2, rng=0)
    y = np.sin(3 * X[:, 0]) * np.exp(X[:, 1])
    custom = {"a": "estimate", "b": "estimate"}
    ours, built_in = (
        fk.Kriging(kernel).fit(X, y).log_likelihood()
        for kernel in (fk.CustomKernel(gaussian, custom), fk.Gaussian())
    )
    assert ours > built_in - 2


@pytest.mark.parametrize("kernel", [fk.Matern52(), fk.Gaussian()])
@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_rounding_does_not_choose_theta_where_the_likelihood_is_flat(kernel):
    """With one degree of freedom, the restricted likelihood is the same for every length-scale."""
    x = np.array([0.0, 0.15, 0.45])
    y = np.array([3.0, -1.0, 0.5])
    fits = [fk.Kriging(kernel, trend="linear").fit(x, y * unit) for unit in np.linspace(1, 9, 12)]
    assert np.ptp([fit.theta_ for fit in fits]) < 1e-9


@pytest.mark.parametrize(("d", "m"), [(1, 1), (3, 1), (40, 6)])
def test_a_search_for_more_runs_has_room_for_fewer(d, m):
    """A state or a learner takes its memory once, for its capacity."""
    from fastkrig.core.estimation.default_kernel import search_size

    assert np.all(np.diff([search_size(n, d, m) for n in range(2, 700)]) >= 0)
