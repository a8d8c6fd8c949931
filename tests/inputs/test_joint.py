import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk

R = np.array([[1, 0.7, -0.4], [0.7, 1, 0], [-0.4, 0, 1]])
MARGINALS = {"a": stats.lognorm(0.5), "b": stats.uniform(2, 3), "c": stats.gumbel_r()}
INPUTS = fk.JointDistribution(MARGINALS, correlation=R)


def scores(X):
    pairs = zip(MARGINALS.values(), X.T, strict=True)
    return np.transpose([stats.norm.ppf(law.cdf(x)) for law, x in pairs])


@pytest.mark.parametrize(
    "draw",
    [
        lambda: INPUTS.sample(20_000, rng=0),
        lambda: fk.design.scale(fk.design.sobol(2048, 3, rng=0), INPUTS),
        lambda: fk.design.balanced(2000, INPUTS, effort=0.01, rng=0),
    ],
)
def test_samples_and_designs_have_the_marginals_and_the_copula(draw):
    Z = scores(draw())
    assert_allclose(Z.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(Z.T), R, atol=0.04)


def test_names_carry_the_correlations_along():
    U = pd.DataFrame(fk.design.sobol(2048, 3, rng=0), columns=["c", "a", "b"])
    assert_allclose(np.cov(scores(fk.design.scale(U, INPUTS)[:, [1, 2, 0]]).T), R, atol=0.02)
    labelled = pd.DataFrame(R, list("abc"), list("abc")).loc[list("cab"), list("cab")]
    assert np.array_equal(fk.JointDistribution(MARGINALS, labelled).correlation, R)
    assert np.isfinite(fk.design.scale(fk.design.sobol(8, 3, scramble=False), INPUTS)).all()


def test_a_sample_gives_its_distribution_back():
    X = np.column_stack([INPUTS.sample(4000, rng=0), np.arange(4000) % 3, np.full(4000, 7.0)])
    fitted = fk.JointDistribution.from_sample(X)
    again = fitted.sample(20_000, rng=1)
    assert_allclose(fitted.correlation[:3, :3], np.corrcoef(scores(X[:, :3]).T), atol=0.005)
    levels = [0.05, 0.5, 0.95]
    assert_allclose(np.quantile(again, levels, axis=0), np.quantile(X, levels, axis=0), atol=0.1)
    assert set(again[:, 3]) == {0, 1, 2}


def test_a_dependence_that_the_copula_misses_is_reported():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    with pytest.warns(fk.KrigingWarning, match="copula misses"):
        fk.JointDistribution.from_sample(np.column_stack([x, x**2 + 0.3 * noise]))


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(2), "shape"),
        (2 * R, "ones on its diagonal"),
        (np.triu(R), "symmetric"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive definite"),
        (R * np.nan, "NaN"),
    ],
)
def test_bad_correlations(correlation, message):
    with pytest.raises(fk.InputError, match=message):
        fk.JointDistribution(MARGINALS, correlation)


def test_indices_refuse_dependence_and_name_shapley_effects():
    X = INPUTS.sample(30, rng=0)
    model = fk.Kriging().fit(X, X.sum(axis=1))
    s = fk.sensitivity
    for call in [
        lambda: s.sobol_indices(model, INPUTS),
        lambda: s.sobol_sample(INPUTS),
        lambda: s.exact_sobol_indices(model, INPUTS),
        lambda: s.chaos_indices(X, X[:, 0], INPUTS),
        lambda: s.main_effects(model, INPUTS),
        lambda: s.interaction(model, INPUTS, (0, 1)),
    ]:
        with pytest.raises(fk.InputError, match="shapley_effects"):
            call()
    assert s.sobol_sample(fk.JointDistribution(MARGINALS), n=64).shape == (320, 3)


def test_a_failure_probability_uses_the_correlation_also_after_a_restart(tmp_path):
    inputs = fk.JointDistribution([stats.norm()] * 2, [[1, 0.8], [0.8, 1]])
    options = {"threshold": 6.0, "above": True, "rng": 0, "checkpoint": tmp_path / "study.npz"}
    for budget in 14, 16:
        result = fk.invert(lambda x: x[0] + x[1], inputs, budget=budget, **options)
        assert result.probability == pytest.approx(stats.norm.sf(6 / 3.6**0.5), rel=0.1)
    with pytest.raises(fk.ModelFileError, match="correlations"):
        fk.invert(lambda x: x[0] + x[1], [stats.norm()] * 2, budget=18, **options)
