import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig import design
from fastkrig.inputs.distributions import Law, Laws
from fastkrig.inputs.saved_distributions import inputs_from_plain, inputs_match, inputs_to_plain

METAL = fk.Categorical(["steel", "brass", "tin"])
INPUTS = {"x": (0, 1), "rate": stats.loguniform(1e-8, 1), "count": fk.Integer(1, 9), "metal": METAL}
DESCRIPTIONS = [
    fk.Integer(-3, 4),
    fk.Integer(5, 5),
    fk.Integer(1, 1000, log=True),
    METAL,
    fk.Categorical([8, 2.5, 4], probabilities=[0.5, 0.2, 0.3]),
    fk.Categorical(np.array([True, False])),
]


def counts(*columns):
    return pd.DataFrame(dict(enumerate(columns))).value_counts().to_numpy()


def test_points_hold_the_levels_themselves():
    X = design.scale([[0, 0, 0, 0], [0.5, 0.5, 0.5, 0.5], [1, 1, 1, 1]], INPUTS)
    assert X[:, 2:].tolist() == [[1, "steel"], [5, "brass"], [9, "tin"]]
    assert [type(value) for value in X[0]] == [float, float, int, str]
    assert_allclose(X[:, 1].astype(float), [1e-8, 1e-4, 1])
    numbers = design.scale([0.1, 0.5, 0.9], [fk.Categorical([8, 2.5, 4])])
    assert (numbers.dtype, numbers.ravel().tolist()) == (float, [8, 2.5, 4])


@pytest.mark.parametrize("given", [fk.Integer(0, 999), stats.randint(0, 1000)])
def test_the_ends_of_the_cube_give_the_extreme_values(given):
    assert design.scale([0, 1], [given]).ravel().tolist() == [0, 999]


@pytest.mark.parametrize("given", DESCRIPTIONS)
def test_quantiles_probabilities_and_quadrature_agree(given):
    law = Law(given, "x")
    atoms, masses = law.quadrature(8)
    drawn, frequencies = np.unique(law.quantiles(np.linspace(0, 1, 10**5)), return_counts=True)
    assert np.array_equal(atoms, drawn)
    assert_allclose(masses, frequencies / 10**5, atol=2e-5)
    assert_allclose(law.probabilities(atoms), masses.cumsum())


def test_logarithmic_scales_are_recognised():
    logs = [DESCRIPTIONS[2], INPUTS["rate"], stats.lognorm(0.3, scale=9), stats.exp(stats.Normal())]
    plain = [(1, 100), METAL, fk.Integer(1, 9), stats.expon(), stats.norm(), stats.lognorm(1, 5)]
    assert [law.is_log for law in Laws(logs + plain, categorical=True).each] == [
        *[True] * len(logs),
        *[False] * len(plain),
    ]
    assert design.scale([0.5], [DESCRIPTIONS[2]]) == round((0.5 * 1000.5) ** 0.5)


def test_descriptions_survive_json_and_pickle():
    laws = Laws(DESCRIPTIONS, categorical=True)
    plain = json.loads(json.dumps(inputs_to_plain(laws)))
    assert inputs_from_plain(plain) == pickle.loads(pickle.dumps(DESCRIPTIONS)) == DESCRIPTIONS
    assert inputs_match(laws, plain)
    assert not inputs_match(Laws(DESCRIPTIONS[::-1], categorical=True), plain)


def test_every_kind_of_table_encodes_alike():
    laws = Laws(INPUTS, categorical=True)
    U = design.sobol(8, 4, rng=0)
    encoded = laws.quantiles(U)
    X = design.scale(U, INPUTS)
    frame = pd.DataFrame(X.tolist(), columns=list(INPUTS))
    for table in X, X.tolist(), frame, frame.astype({"metal": "category"}).iloc[:, ::-1]:
        assert np.array_equal(laws.encode(table), encoded)
    for row in X[3], frame.iloc[3, ::-1]:
        assert np.array_equal(laws.encode(row), encoded[3:4])
    assert pickle.loads(pickle.dumps(laws.decoding(list)))(encoded[3]) == X[3].tolist()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.5, 0.1, 3, "gold"], r"level 'gold' in row 1, which input metal .* \['steel', 'brass'"),
        ([0.5, 0.1, 3, 1], "level 1 in row 1"),
        ([0.5, 0.1, 3, None], "level None in row 1"),
        (["0.5", 0.1, 3, "tin"], "text '0.5' in row 1"),
        ([np.nan, 0.1, 3, "tin"], "NaN .* row 1"),
        ([0.5, 0.1, 3], "number of inputs is 4"),
    ],
)
def test_bad_points_are_refused_by_name(row, message):
    with pytest.raises(fk.InputError, match=message):
        design.augment([[0.5, 0.1, 3, "tin"], row], 1, INPUTS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Integer(1.5, 3), "whole number"),
        (lambda: fk.Integer(0, np.inf), "whole number"),
        (lambda: fk.Integer(3, 1), "lower first"),
        (lambda: fk.Integer(0, 9, log=True), "at least 1"),
        (lambda: fk.Categorical("abc"), "Use a list"),
        (lambda: fk.Categorical({"a", "b"}), "Use a list"),
        (lambda: fk.Categorical([]), "Use a list"),
        (lambda: fk.Categorical(["a", "a"]), "'a' more than once"),
        (lambda: fk.Categorical([np.nan]), "finite numbers"),
        (lambda: fk.Categorical([len]), "finite numbers"),
        (lambda: fk.Categorical([1, 2], probabilities=[0.5, 0.6]), "sum to 1"),
        (lambda: design.scale([0.5], [["steel", "brass"]]), "fk.Categorical"),
        (lambda: fk.Transform.from_inputs(INPUTS), "metal is categorical"),
    ],
)
def test_bad_descriptions_are_explained(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()


@given(st.integers(1, 60), st.integers(0, 100))
def test_levels_are_balanced_and_the_rest_is_latin(n, seed):
    X = design.balanced(n, INPUTS, effort=0.01, rng=seed)
    assert np.ptp(counts(X[:, 2])) <= 1 >= np.ptp(counts(X[:, 3]))
    assert (len(set(X[:, 2])), len(set(X[:, 3]))) == (min(n, 9), min(n, 3))
    U = np.column_stack([X[:, 0], 1 + np.log10(X[:, 1].astype(float)) / 8])
    assert np.all(np.arange(n) == np.sort(np.floor(U.astype(float) * n), axis=0).T)


def test_each_level_spreads_over_the_other_inputs():
    X = design.balanced(36, [(0, 1), (0, 1), METAL, fk.Categorical([0, 1])], effort=0.1, rng=0)
    assert counts(X[:, 2], X[:, 3]).tolist() == [6] * 6
    for level in METAL.levels:
        own = X[X[:, 2] == level, :2].astype(float)
        assert np.diff(np.sort(own, axis=0), axis=0, prepend=0, append=1).max() < 2.5 / 12


@pytest.mark.parametrize("seed", range(3))
def test_discrete_inputs_give_the_classical_designs(seed):
    factorial = design.balanced(24, [METAL, fk.Integer(1, 4), fk.Integer(0, 1)], rng=seed)
    assert counts(*factorial.T).tolist() == [1] * 24
    square = design.balanced(9, [METAL] * 3, rng=seed)
    assert [len(counts(square[:, i], square[:, i - 1])) for i in range(3)] == [9] * 3


def test_levels_get_their_probabilities():
    X = design.balanced(1100, [DESCRIPTIONS[4], fk.Integer(1, 100)], effort=0.01, rng=0)
    assert counts(X[:, 0]).tolist() == [550, 330, 220]
    assert counts(X[:, 1]).tolist() == [11] * 100


def test_augment_turns_to_the_missing_level():
    X = [[x, metal] for x in np.linspace(0, 1, 5) for metal in ("steel", "tin")]
    assert design.augment(X, 3, [(0, 1), METAL], rng=0)[:, 1].tolist() == ["brass"] * 3
