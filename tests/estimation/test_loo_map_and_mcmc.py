"""Leave-one-out estimation, posterior modes, and MCMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import fastkrig as fk
from fastkrig.estimation import mcmc_diagnostics
from fastkrig.estimation.loo import LooCriterion
from tests import reference
from tests.kernels import zoo

X, y = reference.runs(30, 3, noise=1e-3)


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
@pytest.mark.parametrize("kernel", [fk.Matern52(), fk.Anova(), zoo.CUSTOM[0]], ids=repr)
@pytest.mark.parametrize("values", [y, np.column_stack([y, np.cos(y)])], ids=["one", "two"])
def test_loo_estimation(kernel, values):
    reml, loo = (
        fk.Kriging(kernel, trend="linear", nugget="estimate", method=m).fit(X, values)
        for m in ("reml", "loo")
    )
    criterion = LooCriterion(reml._fitted.problem)
    theta = reml._fitted.problem.space.start(0.5, 0.01)
    assert_allclose(
        criterion(theta)[1],
        reference.differences(lambda t: criterion(t)[0], theta),
        rtol=1e-4,
        atol=1e-5,
    )
    assert np.prod(loo.loo().rmse) < np.prod(reml.loo().rmse)
    assert_allclose(np.mean(loo.loo().standardized_residuals ** 2, axis=0), 1, rtol=0.02)


def test_loo_calibrates_the_variance_beside_known_noise():
    model = fk.Kriging(method="loo").fit(X, y, 1e-5)
    assert np.mean(model.loo().standardized_residuals ** 2) == pytest.approx(1, rel=0.05)


def test_the_jointly_robust_mode():
    model = fk.Kriging(nugget="estimate", method="map").fit(X, y)

    def posterior(theta):
        total = 30 ** (-1 / 3) * np.exp(-theta[:3]).sum() + np.exp(theta[3])
        return model.log_likelihood(theta) + 0.2 * np.log(total) - 30 ** (-1 / 3) * 3.2 * total

    assert_allclose(reference.differences(posterior, model.theta_), 0, atol=2e-3)


def test_the_mode_under_the_users_prior(tmp_path):
    laws = {
        "lengthscale": stats.lognorm(0.3, scale=0.5),
        "lengthscale[x2]": stats.uniform(0.2, 0.1),
        "nugget": stats.lognorm(0.01, scale=0.002),
    }
    model = fk.Kriging(nugget="estimate", method="map", prior=laws).fit(X, y)
    assert 0.299 < model.kernel_.lengthscale[2] < 0.3
    assert model.nugget_ == pytest.approx(0.002, rel=0.01)
    with pytest.raises(fk.InputError, match="set_params"):
        model.save(tmp_path / "model")
    pinned = fk.Kriging(method="map", prior=lambda p: -1e4 * np.log(p["variance"] / 7) ** 2).fit(
        X, y
    )
    assert pinned.kernel_.variance == pytest.approx(7, rel=0.01)
    with pytest.raises(fk.InputError, match="lengthscale"):
        fk.Kriging(method="map", prior={"range": stats.expon()}).fit(X, y)


@pytest.mark.slow
def test_mcmc_matches_quadrature():
    x = np.linspace(0, 1, 9)
    z = [0.3, 1.2]
    law = stats.lognorm(1.0, scale=0.3)
    values = np.sin(6 * x) + x
    model = fk.Kriging(fk.Matern32(), prior={"lengthscale": law}).fit(x, values)
    grid = np.geomspace(0.01, 30, 120)
    logs = np.array([model.log_likelihood([np.log(s)]) + law.logpdf(s) + np.log(s) for s in grid])
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    with pytest.warns(fk.KrigingWarning):
        fits = [fk.Kriging(fk.Matern32(s)).fit(x, values).predict(z, return_std=True) for s in grid]
    means, stds = np.swapaxes(fits, 0, 1)
    average = model.mcmc(800, rng=0)
    draws = np.log(average.draws["lengthscale[x0]"])
    assert draws.mean() == pytest.approx(weights @ np.log(grid), abs=0.06)
    assert draws.var() == pytest.approx(np.cov(np.log(grid), aweights=weights, ddof=0), rel=0.15)
    mean, std = average.predict(z, return_std=True, n_models=1000)
    assert_allclose(mean, weights @ means, atol=0.02)
    # The variance is integrated out, which makes each prediction a Student with 8 degrees of
    # freedom.
    assert_allclose(std**2, weights @ (stds**2 * 8 / 6 + (means - mean) ** 2), rtol=0.12)
    assert max(average.rhat.values()) < 1.02
    assert "R-hat" in repr(average)


def test_mcmc_in_several_parameters_and_its_warning():
    model = fk.Kriging(nugget="estimate").fit(X, y)
    assert min(model.mcmc(rng=0).ess.values()) > 100
    with pytest.warns(fk.KrigingWarning, match="not converged"):
        model.mcmc(10, n_chains=2, n_warmup=20, rng=0)


def test_convergence_figures_of_a_known_chain():
    draws = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000, 1)), axis=1
    )
    assert mcmc_diagnostics.effective_size(draws) == pytest.approx(80_000 / 9, rel=0.1)
    assert (
        mcmc_diagnostics.split_rhat(draws)
        < 1.01
        < 1.2
        < mcmc_diagnostics.split_rhat(draws + np.arange(4)[:, None, None] * 2)
    )
