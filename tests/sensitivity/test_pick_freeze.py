from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.functions import flood, g_function, ishigami
from fastkrig.sensitivity import analyze_sobol, exact_sobol_indices, sobol_indices, sobol_sample
from tests import reference
from tests.kernels.test_stationary import KERNELS

# Ishigami's variances of x1, of x2, and of x1 with x3.
PARTS = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, np.pi**8 * 8 / 22500])
S1, S2, S13 = PARTS / PARTS.sum()
V = 1 / (3 * np.arange(2, 10) ** 2)
TRUTHS = {
    ishigami: np.array([[S1, S2, 0], [S1 + S13, S2, S13]]),
    g_function: np.array([V, V * np.prod(1 + V) / (1 + V)]) / (np.prod(1 + V) - 1),
}
CUBE = [(0, 1)] * 3


def numbers(result):
    return np.vstack(
        [result.first, result.total, *([] if result.second is None else result.second)]
    )


def coverage(results, true):
    low, high = np.moveaxis([[r.first_interval, r.total_interval] for r in results], -1, 0)
    return np.mean((low <= true) & (true <= high))


@pytest.mark.parametrize("f", TRUTHS)
@pytest.mark.parametrize(("level", "least", "most"), [(0.5, 0.4, 0.6), (0.95, 0.91, 0.99)])
@pytest.mark.slow
def test_intervals_cover_at_their_level(f, level, least, most):
    results = [sobol_indices(f, f.inputs, n=1024, confidence=level, rng=s) for s in range(60)]
    assert np.sqrt(np.mean([(numbers(r) - TRUTHS[f]) ** 2 for r in results])) < 0.01
    assert least < coverage(results, TRUTHS[f]) < most


@pytest.mark.parametrize("f", TRUTHS)
def test_one_sequence_is_more_accurate_and_its_intervals_are_safe(f):
    results = [sobol_indices(f, f.inputs, n=1024, replicate=False, rng=s) for s in range(30)]
    assert np.sqrt(np.mean([(numbers(r) - TRUTHS[f]) ** 2 for r in results])) < 0.01
    assert coverage(results, TRUTHS[f]) > 0.9


def test_second_order_and_grouped_indices():
    result = sobol_indices(ishigami, ishigami.inputs, second_order=True, rng=0)
    assert_allclose(
        numbers(result), [*TRUTHS[ishigami], [0, 0, S13], [0, 0, 0], [S13, 0, 0]], atol=0.01
    )
    assert result.second_interval[0, 2, 0] < S13 < result.second_interval[2, 0, 1]
    assert result.variance == pytest.approx(PARTS.sum(), rel=0.01)
    assert "x1, x3" in repr(result)
    grouped = sobol_indices(
        ishigami, ishigami.inputs, groups={"odd": ["x1", 2], "even": [1]}, rng=0
    )
    assert grouped.names == ("odd", "even")
    assert_allclose(numbers(grouped), [[S1 + S13, S2]] * 2, atol=0.01)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e6), (1e12, 0), (1e-12, 0)])
def test_the_outputs_units_do_not_matter(scale, shift):
    plain = sobol_indices(ishigami, ishigami.inputs, n=256, rng=0)
    moved = sobol_indices(lambda X: scale * ishigami(X) + shift, ishigami.inputs, n=256, rng=0)
    assert_allclose(moved.first_interval, plain.first_interval, atol=1e-9)
    assert_allclose(numbers(moved), numbers(plain), atol=1e-9)


@pytest.mark.parametrize("level", [0.0, 0.1, 1e9])
@pytest.mark.filterwarnings("ignore:y is .* on all")
def test_a_constant_output_gives_zeros_and_a_warning(level):
    X = reference.points(30, 3)
    y = np.full(30, level)
    model = fk.Kriging().fit(X, y)
    for call in [
        lambda: sobol_indices(lambda X: np.full(len(X), level), CUBE, n=64, second_order=True),
        lambda: sobol_indices(model, CUBE, n=64),
        lambda: exact_sobol_indices(model, CUBE),
        lambda: fk.sensitivity.chaos_indices(X, y, CUBE),
    ]:
        with pytest.warns(fk.KrigingWarning, match="constant"):
            assert not numbers(call()).any()


@pytest.mark.parametrize(
    ("d", "options"),
    [
        (1, {}),
        (2, {}),
        (2, {"second_order": True}),
        (4, {}),
        (3, {"replicate": False}),
        (4, {"subsets": [(0, 1), (1, 3)], "second_order": True}),
        (4, {"groups": [[0, 3], [1]], "second_order": True}),
    ],
)
def test_the_two_steps_apart_give_the_same(d, options):
    inputs = [stats.norm(), (0, 1), stats.poisson(2), (-1, 1)][:d]
    X = sobol_sample(inputs, n=100, rng=0, **options)
    apart = analyze_sobol(X, reference.response(X))
    whole = sobol_indices(reference.response, inputs, n=100, rng=0, **options)
    assert repr(apart) == repr(whole)
    for spoiled in X[:-1], np.random.default_rng(0).permutation(X):
        with pytest.raises(fk.InputError, match="original order"):
            analyze_sobol(spoiled, reference.response(spoiled))


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("options", [{}, {"second_order": True}, {"groups": [[2, 0]]}], ids=str)
@pytest.mark.filterwarnings("ignore:The model predicts|The errors on left-out")
def test_the_fused_loop_equals_plain_prediction(kernel, options):
    model = fk.Kriging(kernel, trend="linear", nugget=1e-3).fit(*reference.runs(150, 3))
    fused, plain = (sobol_indices(f, CUBE, n=70, rng=0, **options) for f in (model, model.predict))
    assert_allclose(numbers(fused), numbers(plain), atol=1e-9)


def test_other_models_single_points_and_executors():
    expected = numbers(sobol_indices(reference.response, CUBE, n=64, rng=0))
    nested = fk.NestedKriging().fit(*reference.runs(500, 3))
    assert_allclose(numbers(sobol_indices(nested, CUBE, n=64, rng=0)), expected, atol=0.01)
    with ThreadPoolExecutor(2) as pool:
        for f, is_vectorized in (
            (reference.response, True),
            (lambda x: reference.response(x[None])[0], False),
        ):
            result = sobol_indices(f, CUBE, n=64, rng=0, vectorized=is_vectorized, executor=pool)
            assert_allclose(numbers(result), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The model predicts|The errors on left-out")
@pytest.mark.slow
def test_simulations_widen_the_intervals_as_far_as_the_model_is_unsure():
    kernel = fk.Matern52(0.5, 1.0)
    anchors = reference.points(500, 3)
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(6):
        values = rng.multivariate_normal(np.zeros(500), kernel(anchors), method="eigh")
        true = fk.Kriging(kernel).fit(anchors, values)
        unsure, sure = (fk.Kriging(kernel).fit(anchors[:n], values[:n]) for n in (25, 200))
        plain, wide, narrow = (
            sobol_indices(model, CUBE, n=2048, n_paths=n_paths, rng=0)
            for model, n_paths in [(unsure, 0), (unsure, 100), (sure, 100)]
        )
        assert np.array_equal(numbers(plain), numbers(wide))
        widths = [np.diff(result.total_interval).mean() for result in (plain, narrow, wide)]
        assert max(widths[:2]) < 0.7 * widths[2]
        total = exact_sobol_indices(true, CUBE).total
        low, high = wide.total_interval.T
        covered.append((low < total) & (total < high))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_eighty_runs_find_what_drives_the_cost_of_floods(seed):
    X = fk.design.scale(fk.design.lhs(80, 8, effort=0.1, rng=seed), flood.inputs)
    direct = sobol_indices(flood, flood.inputs, n=2**14, rng=0)
    cheap = exact_sobol_indices(fk.Kriging().fit(X, flood(X)), flood.inputs)
    assert np.array_equal(cheap.total > 0.08, direct.total > 0.08)
    assert_allclose(cheap.total, direct.total, atol=0.12)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (np.sum, {}, "vectorized=False"),
        (lambda X: np.where(X[:, 0] > 0.5, np.nan, 1.0), {}, "returned nan in row"),
        ("f", {}, "function or a fitted model"),
        (reference.response, {"n": 8}, "at least 64"),
        (reference.response, {"groups": [[0, 1], [1]]}, "overlap"),
        (reference.response, {"groups": [[3]]}, "no input 3"),
        (reference.response, {"confidence": 95}, "between 0 and 1"),
        (reference.response, {"n_paths": 100}, "fk.Kriging"),
        (fk.Kriging().fit(*reference.runs(20, 2)), {}, "3 entries for 2"),
    ],
)
def test_bad_input_is_explained(f, options, message):
    with pytest.raises(fk.InputError, match=message):
        sobol_indices(f, CUBE, **options)


@pytest.mark.filterwarnings("ignore:The model predicts|The errors on left-out")
def test_the_fused_loop_far_from_the_centre():
    model = fk.Kriging(fk.Matern52([0.001, 0.5, 0.5], 1.0)).fit(*reference.runs(200, 3))
    fused, plain = (sobol_indices(f, CUBE, n=256, rng=0) for f in (model, model.predict))
    np.testing.assert_allclose(numbers(fused), numbers(plain), atol=1e-9)


def test_a_rare_output_is_reported():
    with pytest.warns(fk.KrigingWarning, match="carry the variance"):
        sobol_indices(lambda X: 1.0 * np.all(np.less(X, [0.02, 0.1, 0.5]), axis=1), CUBE, rng=2)


def test_inputs_far_from_the_runs_are_reported():
    X, y = reference.runs(40, 3)
    model = fk.Kriging().fit(X + np.array([0, 10, 0]), y)
    for analyse in sobol_indices, fk.sensitivity.exact_sobol_indices:
        with pytest.warns(fk.KrigingWarning, match="x1 from 10.*extrapolated"):
            analyse(model, CUBE)


@pytest.mark.parametrize("pinned", [[0], [1], [2], [0, 1], [1, 2], [0, 1, 2]], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"second_order": True}, {"groups": [[2], [0, 1]]}, {"subsets": 3}], ids=str
)
@pytest.mark.filterwarnings("ignore:The output is constant")
def test_a_pinned_input_has_indices_of_zero(pinned, options):
    inputs = [(5, 5) if column in pinned else (0, 1) for column in range(3)]
    X = sobol_sample(inputs, n=64, rng=0, **options)
    apart = analyze_sobol(X, reference.response(X))
    if len(pinned) == 3:
        assert not numbers(apart).any()
        return
    whole = sobol_indices(reference.response, inputs, n=64, rng=0, **options)
    assert_allclose(numbers(apart), numbers(whole), atol=1e-12)
    if "groups" not in options:
        assert apart.names == whole.names
        assert_allclose(numbers(apart)[:2, pinned], 0, atol=1e-12)


@pytest.mark.parametrize("replicate", [True, False])
def test_a_larger_sample_begins_with_the_smaller(replicate):
    inputs = [stats.norm(), (0, 1), fk.Integer(1, 5)]
    small, large = (sobol_sample(inputs, n=n, replicate=replicate, rng=3) for n in (100, 2048))
    assert np.array_equal(large[: len(small)], small)


@pytest.mark.parametrize("f", TRUTHS)
@pytest.mark.parametrize("second_order", [False, True])
def test_outputs_on_the_wrong_rows_are_reported(f, second_order):
    X = sobol_sample(f.inputs, second_order=second_order, rng=0)
    y = f(X)
    shifted = [np.roll(y, shift) for shift in (-2, -1, 1, 2, 3)]
    for wrong in *shifted, y[::-1], np.random.default_rng(0).permutation(y), np.sort(y):
        with pytest.warns(fk.KrigingWarning, match="its own row"):
            assert "its own row" in repr(analyze_sobol(X, wrong))


def test_labelled_outputs_are_put_back_in_order():
    X = sobol_sample(ishigami.inputs, n=64, rng=0)
    table = pd.DataFrame(X, np.arange(len(X)) + 1, ishigami.names)
    result = analyze_sobol(table, pd.Series(ishigami(X), table.index).sort_values())
    assert repr(result) == repr(sobol_indices(ishigami, ishigami.inputs, n=64, rng=0))


def test_a_failure_hands_back_every_call():
    seen = []

    def f(X):
        seen.append(X)
        return np.where(X[:, 0] > 0.999, np.nan, X[:, 1])

    with pytest.raises(fk.InputError, match="returned nan") as caught:
        sobol_indices(f, CUBE, rng=0)
    assert np.array_equal(caught.value.X, np.vstack(seen))
    assert np.array_equal(caught.value.y, f(caught.value.X), equal_nan=True)


def test_categorical_inputs():
    inputs = {"metal": fk.Categorical(["steel", "brass", "lead"]), "load": (0, 2)}

    def f(X):
        return np.array([{"steel": 0, "brass": 3, "lead": 0}[metal] + load for metal, load in X])

    X = sobol_sample(inputs, rng=0)
    table = pd.DataFrame(X, columns=list(inputs))
    for result in [
        sobol_indices(f, inputs, n=1024, rng=0),
        analyze_sobol(table, f(X)),
        fk.sensitivity.chaos_indices(table[["load", "metal"]][::4], f(X[::4]), inputs),
    ]:
        shares = dict(zip(result.names, result.first, strict=True))
        assert shares == pytest.approx({"metal": 6 / 7, "load": 1 / 7}, abs=0.02)
    effect = fk.sensitivity.main_effects(f, inputs, n_points=2, rng=0)["metal"]
    assert list(effect.grids[0]) == ["steel", "brass", "lead"]
    assert_allclose(effect.mean, [-1, 2, -1], atol=0.05)


@pytest.mark.filterwarnings("ignore:The polynomial")
def test_independent_inputs_from_dependent_runs_are_reported():
    X = reference.points(80, 3)
    X[:, 1] = X[:, 0] + 0.02 * (X[:, 1] - 0.5)
    y = X[:, 0] + 5 * X[:, 1] ** 2 + X[:, 2]
    model = fk.Kriging().fit(X, y)
    for analyse in [
        lambda: sobol_indices(model, CUBE, n=64, rng=0),
        lambda: exact_sobol_indices(model, CUBE),
        lambda: fk.sensitivity.chaos_indices(X, y, CUBE),
        lambda: fk.sensitivity.main_effects(model, CUBE, n_points=2, n_paths=0, rng=0)["x0"],
    ]:
        with pytest.warns(fk.KrigingWarning, match="thin band of x0, x1"):
            assert "thin band" in repr(analyse())


def test_a_result_repeats_its_models_warnings():
    X = reference.points(30, 3)
    y = np.random.default_rng(0).normal(size=30)
    with pytest.warns(fk.KrigingWarning):
        model = fk.Kriging().fit(X, y)
    with pytest.warns(fk.KrigingWarning):
        assert exact_sobol_indices(model, CUBE).warnings == model.warnings_


def test_an_output_transform_is_undone():
    X, y = reference.runs(60, 3)
    model = fk.Kriging(output_transform="log").fit(X, np.exp(y))
    fused, plain = (sobol_indices(f, CUBE, n=256, rng=0) for f in (model, model.predict))
    assert_allclose(numbers(fused), numbers(plain), atol=1e-9)
    wide = sobol_indices(model, CUBE, n=256, n_paths=20, rng=0)
    assert_allclose(wide.total_interval, plain.total_interval, atol=0.05)
    with pytest.raises(fk.InputError, match="use sobol_indices"):
        exact_sobol_indices(model, CUBE)


def test_a_mixture_goes_through_its_members():
    X, y = reference.runs(40, 3)
    model = fk.AutoKriging().fit(X + 1, np.exp(y))
    fused, plain = (sobol_indices(f, [(1, 2)] * 3, n=128, rng=0) for f in (model, model.predict))
    assert_allclose(fused.first_interval, plain.first_interval, atol=1e-7)
    wide = sobol_indices(model, [(1, 2)] * 3, n=128, n_paths=10, rng=0)
    assert np.all(np.diff(wide.total_interval) >= np.diff(fused.total_interval))
