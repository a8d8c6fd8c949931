"""Noise is no penalty, luck is not feasibility, and ties with a threshold are data."""

import numpy as np
import pytest
from scipy import stats

import fastkrig as fk
from fastkrig.sequential.modelling.ties import separating_level

SQUARE = [(0, 1)] * 2


@pytest.mark.filterwarnings("ignore:.*The model predicts left-out runs")
@pytest.mark.filterwarnings("ignore:The noise hides")
@pytest.mark.parametrize(
    ("loss", "nugget"), [(100, "estimate"), (1e5, "estimate"), (100, 900.0)], ids=str
)
def test_a_large_loss_counts_toward_the_mean(loss, nugget):
    rng = np.random.default_rng(0)

    def chance(x):
        return 0.05 + 0.85 * (1 - x[0]) ** 2

    def cost(x):
        return 5 * x[0] + rng.normal(0, 0.5) + loss * (rng.random() < chance(x))

    result = fk.minimize(cost, [(0, 1)], nugget=nugget, budget=60, rng=0)
    assert chance(result.x) < 0.22
    assert len(result.model.X_) == 60


@pytest.mark.filterwarnings("ignore:.*The model predicts left-out runs")
def test_a_warp_does_not_hide_a_rare_loss():
    # The left has the lower median, 1 against 3, and the higher mean, 11 against 3.
    x = np.linspace(0, 1, 11).repeat(20)
    y = 1 + 2 * x + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    y += np.where(np.arange(len(x)) % 20 < 5, 40 * (1 - x), 0.0)
    result = fk.Optimizer([(0, 1)], nugget="estimate").tell(x, y).result()
    assert result.x[0] >= 0.9
    assert result.fun == pytest.approx(y[x == result.x[0]].mean(), abs=1.5)


def test_a_penalty_with_a_region_of_its_own_is_set_aside_aloud():
    rng = np.random.default_rng(0)

    def f(x):
        return 1e6 if x[1] > 0.7 else np.sum((x - 0.3) ** 2) + 0.005 * rng.standard_normal()

    with pytest.warns(fk.KrigingWarning, match="taken for penalties"):
        result = fk.minimize(f, SQUARE, nugget="estimate", budget=35, rng=0)
    assert np.abs(result.x - 0.3).max() < 0.1


def test_a_lucky_draw_is_not_feasible():
    X = fk.design.lhs(150, 2, rng=0)
    noise = np.random.default_rng(0).standard_normal((150, 3)) * [0.01, 0.01, 0.15]
    values = np.column_stack([X, 1 - X.sum(axis=1)]) + noise
    single = fk.Optimizer(SQUARE, n_constraints=1, nugget="estimate")
    single.tell(X, np.column_stack([np.sum(X**2, axis=1), values[:, 2]]))
    several = fk.Optimizer(SQUARE, n_objectives=2, n_constraints=1, nugget="estimate")
    several.tell(X, values)
    assert X[values[:, 2] <= 0].sum(axis=1).min() < 0.85
    assert 0.98 < single.result().x.sum() < 1.15
    assert several.result().x.sum(axis=1).min() > 0.97


def test_a_constraint_that_only_luck_meets_is_no_success():
    x = np.linspace(0, 1, 60)
    limit = 0.12 + x + 0.15 * np.random.default_rng(1).standard_normal(60)
    optimizer = fk.Optimizer([(0, 1)], n_constraints=1, nugget="estimate")
    result = optimizer.tell(x, np.column_stack([x, limit])).result()
    assert limit.min() < 0
    assert not result.success
    assert "noise" in result.message


def test_a_noisy_equality_warns():
    x = np.linspace(0, 1, 40)
    gap = x - 0.5 + 0.05 * np.random.default_rng(0).standard_normal(40)
    optimizer = fk.Optimizer([(0, 1)], n_equalities=1, nugget="estimate")
    with pytest.warns(fk.KrigingWarning, match="equality constraint in column 1 is noisy"):
        optimizer.tell(x, np.column_stack([x, gap])).result()


@pytest.mark.parametrize(
    ("unit", "threshold", "above"), [(1, 0, False), (0.1, 0.3, False), (1, -1e-3, True)]
)
@pytest.mark.slow
def test_a_tie_with_the_threshold_counts_whole(unit, threshold, above):
    inputs = [stats.poisson(12), stats.poisson(4)]
    options = {"threshold": threshold, "above": above, "budget": 20, "rng": 0}
    result = fk.invert(lambda x: unit * (x[0] - x[1]), inputs, **options)
    below = stats.skellam(12, 4).cdf(np.floor(threshold / unit + 1e-9))
    assert (1 - result.probability if above else result.probability) == pytest.approx(below, 0.03)


def test_irregular_ties_are_counted_and_warn():
    dice = [fk.Integer(1, 6)] * 2
    with pytest.warns(fk.KrigingWarning, match="tie with the threshold"):
        result = fk.invert(lambda x: np.log(x[0] / x[1]), dice, threshold=0, budget=30, rng=0)
    assert result.probability == pytest.approx(21 / 36, abs=0.01)


def test_runs_on_a_grid_do_not_make_a_function_discrete():
    x = np.arange(8.0)[:, None]
    assert separating_level(x, x[:, 0], 3.0, np.array([False])) == 3.0
    assert separating_level(x, x[:, 0], 3.0, np.array([True])) == 3.5


def test_an_unreachable_reference_is_no_success():
    def f(x):
        return x[0], 1 + x[1] - np.sqrt(x[0])

    with pytest.warns(fk.KrigingWarning, match="No run beats the reference"):
        result = fk.pareto(f, SQUARE, budget=25, reference=[0, 0], rng=0)
    assert not result.success
    assert result.message in result.warnings


@pytest.mark.filterwarnings("ignore:.*The model predicts left-out runs")
def test_a_minimum_that_noise_hides_warns():
    x = np.linspace(0, 1, 25)
    noise = np.random.default_rng(0).standard_normal(25)
    wells = np.cos(4 * np.pi * x)
    clear = fk.Optimizer([(0, 1)], nugget=1e-4).tell(x, wells + x + 0.01 * noise).result()
    assert not clear.warnings
    with pytest.warns(fk.KrigingWarning, match="The noise hides"):
        fk.Optimizer([(0, 1)], nugget=1.0).tell(x, wells + noise).result()
