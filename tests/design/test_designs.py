import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import fastkrig as fk
from fastkrig import design

GENERATORS = design.lhs, design.sobol, design.halton, design.faure, design.minimax


def is_latin(U):
    return np.all(np.arange(len(U)) == np.sort(np.floor(U * len(U)), axis=0).T)


@given(st.integers(1, 40), st.integers(1, 20), st.sampled_from(["maximin", None]), st.booleans())
def test_hypercubes_are_latin(n, d, criterion, centered):
    U = design.lhs(n, d, criterion=criterion, centered=centered, effort=0.01, rng=n)
    assert U.shape == (n, d)
    assert is_latin(U)
    assert np.allclose(U * n % 1, 0.5) or not centered


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 3), (2, 1), (2, 2), (7, 3)])
def test_small_designs_are_valid_and_follow_the_seed(generate, n, d):
    U = generate(n, d, rng=3)
    assert U.shape == (n, d)
    assert np.all((U >= 0) & (U <= 1))
    assert design.min_distance(U) > 0
    assert np.array_equal(U, generate(n, d, rng=3))
    X = design.scale(U, [(-5, -2)] * d)
    assert_allclose(X, 3 * U - 5)


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize("arguments", [(0, 2), (3, 0), (2.5, 2), ("4", 2)])
def test_bad_sizes_are_refused(generate, arguments):
    with pytest.raises(fk.InputError, match="integer of at least 1"):
        generate(*arguments)


@pytest.mark.parametrize(("n", "d"), [(6, 2), (8, 2), (5, 3)])
def test_maximin_finds_the_best_of_all_small_hypercubes(n, d):
    columns = itertools.product(itertools.permutations(range(n)), repeat=d - 1)
    best = max(pdist(np.column_stack([range(n), *rest])).min() for rest in columns)
    assert design.min_distance(design.lhs(n, d, centered=True, rng=0)) * n == pytest.approx(best)


@pytest.mark.parametrize(("n", "d", "share"), [(50, 2, 0.85), (40, 6, 0.96)])
def test_maximin_comes_close_to_the_best_known(data, n, d, share):
    known = data("ref_maximin_lhd_l2.csv").set_index(["n", "d"]).min_sq_dist[n, d] ** 0.5 / n
    centered, loose = (design.lhs(n, d, centered=flag, rng=0) for flag in (True, False))
    assert design.min_distance(loose) + 1e-12 >= design.min_distance(centered) >= share * known
    assert np.mean(loose != centered) > 0.5


def test_a_large_maximin_design():
    U = design.lhs(10_000, 5, effort=0.3, rng=0)
    assert is_latin(U)
    assert design.min_distance(U) > 2 * design.min_distance(
        design.lhs(10_000, 5, criterion=None, rng=0)
    )


def test_plain_sequences_start_as_published():
    assert_allclose(
        design.halton(4, 2, scramble=False)[1:], [[1 / 2, 1 / 3], [1 / 4, 2 / 3], [3 / 4, 1 / 9]]
    )
    assert_allclose(design.faure(6, 3, scramble=False)[3:] * 9, [[1, 4, 7], [4, 7, 1], [7, 1, 4]])
    assert_allclose(design.sobol(3, 2, scramble=False), [[0, 0], [0.5, 0.5], [0.75, 0.25]])


@pytest.mark.parametrize("scramble", [False, True])
def test_faure_points_form_a_net(scramble):
    U = design.faure(125, 4, scramble=scramble, rng=0)
    for digits in itertools.combinations_with_replacement(range(4), 3):
        boxes = np.floor(U * 5.0 ** np.bincount(digits, minlength=4) + 1e-9)
        assert len(np.unique(boxes, axis=0)) == 125


def test_scale_follows_the_laws_and_stays_finite():
    laws = [
        stats.norm(1, 2),
        stats.lognorm(1),
        stats.poisson(3),
        stats.Normal(),
        stats.uniform(2, 3),
    ]
    U = np.tile([[0], [0.2], [0.7], [1]], 5)
    X = design.scale(U, laws)
    assert_allclose(X[1:3, 0], laws[0].ppf([0.2, 0.7]))
    assert np.isfinite(X).all()
    assert np.all(np.diff(X, axis=0) > 0)
    assert X[0, 2] >= 0
    assert X[[0, -1], 4].tolist() == [2, 5]
    named = pd.DataFrame([[0.5, 0.5]], columns=["a", "b"])
    assert design.scale(named, {"b": (0, 2), "a": (0, 4)}).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("U", "inputs", "message"),
    [
        ([[0.5, 1.5]], [(0, 1)] * 2, "row 0, column 1"),
        ([[0.5, 0.5]], [(0, 1)], "1 entries for 2"),
        ([[0.5, 0.5]], (0, 1), "Use a list"),
        ([0.5], [(1, 0)], "low first"),
        ([0.5], [(0, np.inf)], "finite"),
        ([0.5], [stats.norm(0, -1)], "valid parameters"),
        ([0.5], [stats.gamma], "valid parameters"),
        ([0.5], ["normal"], "SciPy distribution"),
    ],
)
def test_bad_inputs_are_explained(U, inputs, message):
    with pytest.raises(fk.InputError, match=message):
        design.scale(U, inputs)


@pytest.mark.parametrize(("n", "best"), [(1, 0.70711), (2, 0.55902), (4, 0.35355), (7, 0.27429)])
def test_minimax_nears_the_best_coverings_of_the_square(n, best):
    assert best - 1e-4 <= design.covering_radius(design.minimax(n, 2, rng=0)) < 1.07 * best


def test_minimax_stays_in_a_domain():
    U = 2 * design.sobol(4096, 2, rng=0) - 1
    ring = U[np.abs(np.hypot(*U.T) - 0.8) < 0.1]
    X = design.minimax(8, 2, domain=ring, rng=0)
    assert cdist(X, ring).min(axis=1).max() == 0
    assert design.covering_radius(X, ring) < 0.42


def test_augment_fills_the_gap():
    U = design.sobol(64, 2, rng=0)
    U = U[U[:, 0] < 0.6]
    new = design.augment(U, 12, rng=0)
    assert np.all(new[:6, 0] > 0.6)
    assert design.covering_radius(np.vstack([U, new])) < 0.5 * design.covering_radius(U)
    laws = [(-3, 5), stats.norm()]
    assert_allclose(design.augment(design.scale(U, laws), 12, laws, rng=0), design.scale(new, laws))


def test_mmd_follows_its_formula_and_the_design_lowers_it():
    rng, kernel = np.random.default_rng(0), fk.Gaussian(0.7, 2.0)
    sample = rng.standard_normal((1500, 2)) @ [[1, 0.8], [0, 0.6]]
    X = design.min_mmd(30, sample, kernel=kernel)
    squared = kernel(X).mean() - 2 * kernel(X, sample).mean() + kernel(sample).mean()
    assert design.mmd(X, sample, kernel=kernel) == pytest.approx(squared**0.5)
    assert (
        squared**0.5
        < min(design.mmd(part, sample, kernel=kernel) for part in np.split(sample, 50)) / 2
    )
    X = design.min_mmd(30, sample)
    assert len(np.unique(X, axis=0)) == 30
    assert_allclose(design.min_mmd(30, sample * [1e6, 1]) / [1e6, 1], X)
