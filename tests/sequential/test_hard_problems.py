"""Wild outputs and inputs, local minima, equalities, fidelities and rare events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import sequential as sq
from fastkrig.functions import branin, hartmann6
from fastkrig.sequential.modelling.warping import penalised
from tests import reference

SQUARE = [(0, 1)] * 2
MIXED = {
    "x": stats.loguniform(1e-4, 1),
    "k": fk.Integer(1, 9),
    "metal": fk.Categorical(["a", "b", "c"]),
}


def mixed(x):
    return (np.log10(x[0]) + 3) ** 2 + (x[1] - 6.2) ** 2 / 4 + {"a": 1, "b": 0, "c": 2}[x[2]]


def test_a_log_uniform_input_is_searched_on_its_scale():
    inputs = [stats.loguniform(1e-8, 1), (0, 1)]
    result = fk.minimize(
        lambda x: (np.log10(x[0]) + 5) ** 2 + (x[1] - 0.3) ** 2, inputs, budget=25, rng=0
    )
    assert result.fun < 1e-4
    assert result.model.predict([1e-4, 0.3]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("shift", [0, -1000])
def test_an_objective_that_spans_decades(shift):
    def f(x):
        return np.exp(30 * np.sum((x - 0.3) ** 2)) + shift

    result = fk.minimize(f, SQUARE, budget=35, rng=0)
    assert result.fun - shift < 1.001
    assert result.model.predict(result.x) - shift == pytest.approx(1, abs=0.5)


def test_a_penalty_cliff_needs_no_care():
    result = fk.minimize(lambda x: 1e6 if x[1] > 0.6 else branin(x), SQUARE, budget=40, rng=0)
    assert result.fun < 0.3979 + 1e-3
    assert result.y.max() == 1e6
    assert not penalised(np.array([9.0, 4, 1, 6, 1e-3, 1e-9, 2e-9, 3e-9]), 4).any()


def test_integers_and_categories(tmp_path):
    result = fk.minimize(mixed, MIXED, budget=36, batch_size=2, checkpoint=tmp_path / "s", rng=0)
    assert result.x[1:].tolist() == [6, "b"]
    assert result.fun < 0.011
    assert np.array_equal(fk.load(tmp_path / "s").X, result.X)
    assert result.model.predict(result.X[:3]) == pytest.approx(result.y[:3], abs=1e-2)
    small = fk.minimize(np.sum, [fk.Integer(0, 2), stats.binom(3, 0.5)], budget=30, rng=0)
    assert len(np.unique(small.X, axis=0)) == small.nfev == 12


@pytest.mark.parametrize(
    "options",
    [
        {"input_transform": "learned"},
        {"input_transform": ["log", "uniform"], "output_transform": "box-cox"},
        {"criterion": sq.KnowledgeGradient(), "input_transform": "log", "output_transform": "sqrt"},
    ],
)
def test_given_transforms_have_gradients_and_resume(options, tmp_path):
    study = fk.Optimizer([(0.01, 1)] * 2, rng=0, **options)
    for n in 10, 1, 1:
        X = study.ask(n)
        study.tell(X, branin(X))
    study.ask()
    Z = 0.1 + 0.8 * reference.points(4, 2)
    differences = reference.differences(study.score, Z, 1e-6)
    assert_allclose(study.score(Z, return_gradient=True)[1], differences, rtol=2e-3, atol=1e-3)
    study.save(tmp_path / "study")
    assert np.array_equal(fk.load(tmp_path / "study").ask(), study.ask())


def test_a_result_that_a_given_transform_cannot_take_is_kept():
    optimizer = fk.Optimizer([(0, 1)], output_transform="log", n_initial=4)
    optimizer.tell([0, 0.3, 0.6, 1], [1, 2, 3, 5]).ask()
    with pytest.warns(fk.KrigingWarning, match="goes on without it"):
        optimizer.tell([0.15], [-1])
    assert 0 < optimizer.ask()[0, 0] < 0.3


def test_a_settled_basin_is_left():
    rng = np.random.default_rng(0)
    X0 = ([0.405, 0.882, 0.846, 0.574, 0.139, 0.038] + 0.05 * rng.standard_normal((25, 6))).clip(
        0, 1
    )
    X0 = np.vstack([fk.design.lhs(18, 6, rng=0), X0])
    result = fk.minimize(hartmann6, [(0, 1)] * 6, budget=110, X0=X0, y0=hartmann6(X0), rng=0)
    assert result.fun < -3.3


def test_many_inputs():
    result = fk.minimize(lambda x: np.sum(np.abs(x - 0.3) ** 1.5), [(0, 1)] * 10, budget=70, rng=0)
    assert result.fun < 0.05


def test_an_equality_and_an_inequality():
    def f(x):
        return x[0] + x[1], -0.5 - x[0], x @ x - 1

    options = {"n_constraints": 1, "n_equalities": 1, "equality_tolerance": 1e-4, "batch_size": 2}
    result = fk.minimize(f, [(-2, 2)] * 2, budget=26, rng=0, **options)
    assert result.success
    assert abs(result.x @ result.x - 1) <= 1e-4
    assert_allclose(result.x, [-0.5, -(0.75**0.5)], atol=5e-3)


def test_the_gradient_of_the_lagrangian_improvement():
    X = reference.points(7, 2)
    Z = reference.points(4, 2) * 0.9
    values = np.column_stack([branin(X), np.sin(5 * X[:, 0]), np.cos(4 * X.sum(axis=1))])
    study = fk.Optimizer(SQUARE, n_constraints=1, n_equalities=1, rng=0).tell(X, values)
    differences = reference.differences(study.score, Z, 1e-6)
    assert_allclose(study.score(Z, return_gradient=True)[1], differences, rtol=1e-3, atol=1e-3)


def forrester(x, fidelity):
    fine = (6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4)
    return fine if fidelity else fine / 2 + 10 * (x[0] - 0.5) - 5


def test_cheap_runs_stand_in_for_costly_ones(tmp_path):
    options = {"costs": [1, 10], "checkpoint": tmp_path / "study", "rng": 0}
    fk.minimize(forrester, [(0, 1)], budget=6, **options)
    result = fk.minimize(forrester, [(0, 1)], budget=8, **options)
    assert result.fun < -6.0207 + 0.01
    assert result.cost <= 80
    study = fk.load(tmp_path / "study").tell([0.1234, 0], np.nan)
    assert len(np.unique(study.ask(3), axis=0)) == 3
    assert isinstance(study.model, fk.MultiFidelityKriging)
    with pytest.raises(fk.InputError, match="differs in its costs"):
        fk.minimize(forrester, [(0, 1)], **options | {"costs": [1, 5]})


@pytest.mark.parametrize(("costs", "level"), [([1, 1000], 0), ([1, 1], 1)])
def test_the_level_is_chosen_by_cost(costs, level):
    study = sq.MultiFidelityOptimizer([(0, 1)], costs, n_initial=3, rng=0)
    X = np.array([*((x, 0) for x in np.linspace(0, 0.45, 10)), (0, 1), (0.15, 1), (0.45, 1)])
    assert study.tell(X, [forrester(x[:1], x[1]) for x in X]).ask()[0, 1] == level


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": [10, 1]}, "costs is"),
        ({"costs": [1, 10], "n_constraints": 1}, "cannot go with costs"),
        ({"n_equalities": 1, "equality_tolerance": 0}, "equality_tolerance is"),
        ({"n_equalities": 1, "criterion": sq.KnowledgeGradient()}, "Equalities need"),
        ({"input_transform": "log"}, "logarithm needs"),
        ({"output_transform": "cube"}, "output_transform"),
    ],
)
def test_options_are_refused_before_any_run(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.minimize(pytest.fail, SQUARE, **options)


def test_a_rare_event_in_ten_inputs_and_its_complement():
    X = 2.5 * stats.norm.ppf(fk.design.lhs(60, 10, rng=0))
    y = X.sum(axis=1) / 10**0.5
    truth = stats.norm.sf(4.75)
    for above in True, False:
        criterion = sq.UncertaintyReduction(4.75, above)
        result = sq.Study([stats.norm()] * 10, criterion, rng=0).tell(X, y).result()
        assert (result.probability if above else 1 - result.probability) == pytest.approx(
            truth, 0.05
        )


@pytest.mark.slow
def test_separate_rare_failure_regions():
    heights = np.array([4.5, 4.6, 4.7])
    result = fk.invert(
        lambda x: np.min(heights - x), [stats.norm()] * 3, threshold=0, budget=80, rng=0
    )
    truth = 1 - stats.norm.cdf(heights).prod()
    assert result.probability == pytest.approx(truth, rel=0.1)
    assert result.interval[0] < truth < result.interval[1]


def test_an_input_with_heavy_tails():
    result = fk.invert(np.arctan, [stats.cauchy()], threshold=-1.5, budget=16, rng=0)
    assert result.probability == pytest.approx(0.5 - 1.5 / np.pi, rel=0.02)
