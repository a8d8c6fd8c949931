"""Each closed form against Monte Carlo or a refit, and each gradient against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import sequential as sq
from fastkrig.core.sequential.acquisition import orthant_reductions
from fastkrig.sequential.criteria.entropy_search import log_information
from fastkrig.sequential.criteria.variance import _reference_points
from tests import reference

KERNEL = fk.Matern52(0.3, 1.5)
SQUARE = [(0, 1)] * 2
NOISE = 0.05
X, y = reference.runs(9, 2, noise=NOISE)
Z = reference.points(6, 2)
NORMALS = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
ALL = [
    *(
        sq.ExpectedImprovement(),
        sq.AugmentedExpectedImprovement(),
        sq.ExpectedQuantileImprovement(0.8),
    ),
    *(sq.KnowledgeGradient(), sq.ConfidenceBound(), sq.UncertaintyReduction(2.6)),
    *(sq.IntegratedVariance(), sq.MaximumVariance(), sq.MutualInformation()),
    sq.MaxValueEntropySearch(),
]


def study_of(criterion, nugget=NOISE, **options):
    return sq.Study(
        SQUARE,
        criterion,
        **{"kernel": KERNEL, "nugget": nugget, "n_initial": 5, "rng": 0} | options,
    ).tell(X, y)


def posterior(points, X=X, y=y):
    return reference.predict(KERNEL, "constant", X, y, NOISE, points)


def after_a_run(z, points):
    """Return the means, their moves for one deviation of the result, and the deviations after."""
    mean, covariance = posterior(np.vstack([points, z]))
    moves = covariance[-1] / np.sqrt(covariance[-1, -1] + NOISE)
    return mean, moves, np.sqrt(covariance.diagonal() - moves**2)


@pytest.mark.parametrize("criterion", ALL, ids=repr)
@pytest.mark.parametrize("kernel", [KERNEL, KERNEL + fk.Linear(0.3)], ids=repr)
def test_gradients(criterion, kernel):
    study = study_of(criterion, kernel=kernel, trend="linear").tell([0.9, 0.1], np.nan)
    study.ask()
    assert_allclose(
        study.score(Z, return_gradient=True)[1],
        reference.differences(study.score, Z, 1e-6),
        rtol=1e-4,
        atol=1e-5,
    )


def test_the_improvements_against_monte_carlo():
    known, covariance = posterior(X)
    stds = np.sqrt(covariance.diagonal())
    q = stats.norm.ppf(0.8)
    for z in Z:
        mean, moves, left = after_a_run(z, X)
        std = np.hypot(moves[-1], left[-1])
        draws = mean[-1] + std * NORMALS
        later = mean[:, None] + moves[:, None] * NORMALS
        expected = [
            np.maximum(known.min() - draws, 0).mean(),
            np.maximum(known[np.argmin(known + stds)] - draws, 0).mean()
            * (1 - np.sqrt(NOISE / (std**2 + NOISE))),
            np.maximum(np.min(known + q * stds) - later[-1] - q * left[-1], 0).mean(),
            known.min() - later.min(axis=0).mean(),
        ]
        assert_allclose(
            [np.exp(study_of(c).score(z)[0]) for c in ALL[:4]], expected, rtol=2e-3, atol=2e-6
        )


def test_feasible_improvement_is_times_the_chance():
    c = X[:, 0] - 0.5
    study = fk.Optimizer(SQUARE, kernel=KERNEL, n_constraints=1).tell(X, np.column_stack([y, c]))
    (mean, std), (limit, spread) = (
        fk.Kriging(KERNEL).fit(X, v).predict(Z, return_std=True) for v in (y, c)
    )
    gains = np.maximum(y[c <= 0].min() - mean - std * NORMALS[:, None], 0).mean(axis=0)
    assert_allclose(
        np.exp(study.score(Z)), gains * stats.norm.cdf(-limit / spread), rtol=1e-3, atol=1e-6
    )


def test_log_improvement_in_the_tail_and_without_doubt():
    value, by_mean, by_std = sq.log_expected_improvement(
        [40, 4.001, 3.999, 1, -1], [1, 1, 1, 0, 0], 0, return_gradient=True
    )
    assert value[0] == pytest.approx(-808.2986, abs=1e-4)
    assert (value[1] - value[2]) / 0.002 == pytest.approx(by_mean[1], rel=1e-3)
    assert np.isfinite([value, by_mean, by_std]).all()
    assert by_mean[3] < 0 < by_std[3]
    assert value[4] == pytest.approx(0, abs=1e-9)


def test_the_bivariate_normal_against_scipy():
    for h, r in [(0.0, 0.3), (1.2, 0.9), (-3.0, 0.5), (0.4, 0.9999)]:
        weights = np.eye(16)[0]
        falls = np.empty(1)
        orthant_reductions(
            np.array([0, 1]), np.full(16, h), np.zeros(16), np.full((1, 16), r), weights, falls
        )
        joint = stats.multivariate_normal.cdf([h, -h], cov=[[1, -r], [-r, 1]])
        assert falls[0] == pytest.approx(stats.norm.cdf(h) * stats.norm.cdf(-h) - joint, abs=1e-7)


@pytest.mark.parametrize("pending", [0, 1])
def test_uncertainty_reduction_against_monte_carlo(pending):
    study = study_of(sq.UncertaintyReduction(2.6))
    U = fk.design.sobol(512, 2, rng=1)
    batch = study.ask(1) if pending else X[:0]
    normals = stats.norm.ppf(fk.design.sobol(1024, 2, rng=0))

    def uncertainty_after(runs):
        mean, covariance = posterior(np.vstack([U, runs]))
        root = np.linalg.cholesky(covariance[512:, 512:] + NOISE * np.eye(len(runs)))
        moves = np.linalg.solve(root, covariance[512:, :512])
        p = stats.norm.cdf(
            2.6,
            mean[:512] + normals[:, : len(runs)] @ moves,
            np.sqrt(covariance.diagonal()[:512] - np.sum(moves**2, axis=0)),
        )
        return np.mean(p * (1 - p))

    assert_allclose(
        np.exp(study.score(Z)),
        [uncertainty_after(batch) - uncertainty_after(np.vstack([batch, z])) for z in Z],
        rtol=0.1,
        atol=2e-4,
    )


def test_variance_criteria_against_refits():
    study = study_of(sq.IntegratedVariance())
    U = _reference_points(study._domain, 9, study._proposer.seed)
    falls = [np.mean(after_a_run(z, U)[1][:-1] ** 2) for z in Z]
    assert_allclose(np.exp(study.score(Z)), falls, rtol=1e-7)
    assert_allclose(np.exp(study_of(sq.MaximumVariance()).score(Z)), posterior(Z)[1].diagonal())
    given_rest = 1 / np.linalg.inv(KERNEL(Z) + NOISE * np.eye(6)).diagonal()
    assert_allclose(
        np.exp(study_of(sq.MutualInformation(), candidates=Z).score(Z)),
        (posterior(Z)[1].diagonal() + NOISE) / given_rest,
        rtol=1e-5,
    )


def test_the_bound_on_a_finite_set_is_updated_to_what_a_refit_gives():
    D = reference.points(60, 2)
    rng = np.random.default_rng(0)
    study = study_of(sq.ConfidenceBound(0.1), candidates=D)
    for t in range(9, 50):
        mean, covariance = posterior(D, study.X, study.y)
        beta = 2 * np.log(60 * t**2 * np.pi**2 / 0.6)
        x = study.ask()
        assert np.array_equal(x[0], D[np.argmin(mean - np.sqrt(beta * covariance.diagonal()))])
        study.tell(x, reference.response(x) + NOISE**0.5 * rng.standard_normal())
    assert len(study._proposer._on_grid.roots) == 40


@pytest.mark.parametrize("is_finite", [True, False])
def test_the_bounds_mean_regret_falls_on_sampled_paths(is_finite):
    kernel = fk.Matern52(0.15, 1.0)
    D = np.linspace(0, 1, 300)
    regrets = []
    for seed in range(4):
        path = fk.prior_paths(kernel, [(0, 1)], rng=seed)
        options = {
            "kernel": kernel,
            "trend": "zero",
            "nugget": 1e-3,
            "candidates": D if is_finite else None,
        }
        result = fk.minimize(
            lambda x, path=path: path(x)[0],
            [(0, 1)],
            budget=60,
            n_initial=1,
            criterion=sq.ConfidenceBound(),
            rng=seed,
            **options,
        )
        regrets.append(sq.regret(result.y, path(D).min())[1] / np.arange(1, 61))
    early, middle, late = np.mean(regrets, axis=0)[[9, 29, 59]]
    assert early > middle > late
    assert late < early / 3


@pytest.mark.parametrize("criterion", ALL[6:9], ids=repr)
def test_designs_for_a_kernel(criterion):
    U = reference.points(2000, 2)

    def variances(X):
        return (
            fk.Kriging(KERNEL, trend="zero").fit(X, np.zeros(len(X))).predict(U, return_std=True)[1]
            ** 2
        )

    design = sq.optimal_design(12, SQUARE, KERNEL, criterion, rng=0)
    plain = fk.design.lhs(12, 2, effort=0.1, rng=0)
    if isinstance(criterion, sq.MaximumVariance):
        assert np.linalg.det(KERNEL(design)) > np.linalg.det(KERNEL(plain))
    else:
        assert variances(design).mean() < variances(plain).mean() * (
            1 if criterion == ALL[6] else 1.5
        )


def test_the_knowledge_gradient_of_a_batch_against_monte_carlo():
    study = study_of(sq.KnowledgeGradient())
    pending = study.ask()
    normals = stats.norm.ppf(fk.design.sobol(2**13, 2, rng=0))

    def best_after(runs):
        mean, covariance = posterior(np.vstack([X, runs]))
        root = np.linalg.cholesky(covariance[9:, 9:] + NOISE * np.eye(len(runs)))
        return np.min(
            mean + normals[:, : len(runs)] @ np.linalg.solve(root, covariance[9:]), 1
        ).mean()

    falls = [best_after(pending) - best_after(np.vstack([pending, z])) for z in Z]
    assert_allclose(np.exp(study.score(Z)), falls, rtol=0.2, atol=2e-3)


def test_the_information_on_the_minimum_against_entropies():
    heights = np.array([-2.0, 0.0, 1.5, 4.0])
    falls = [stats.norm.entropy() - stats.truncnorm(-h, 30).entropy() for h in heights]
    assert_allclose(np.exp(log_information(heights, None)[0]), falls, rtol=1e-6)
    bounds = [-np.log(1 - 0.6 * (1 - stats.truncnorm(-h, 30).var())) / 2 for h in heights]
    assert_allclose(np.exp(log_information(heights, np.full(4, 0.6))[0]), bounds, rtol=1e-6)
    far = np.array([6.999, 7.001, 50.0])
    values, slopes, _ = log_information(far, None)
    assert (values[1] - values[0]) / 0.002 == pytest.approx(slopes[0], rel=1e-3)
    assert np.isfinite(values).all()


@pytest.mark.parametrize(
    "criterion", [sq.MaxValueEntropySearch(), sq.KnowledgeGradient()], ids=repr
)
def test_batches_find_the_minimum(criterion):
    f = fk.functions.branin
    assert fk.minimize(f, SQUARE, budget=38, batch_size=4, criterion=criterion, rng=0).fun < 0.41
