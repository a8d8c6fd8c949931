import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist, pdist

import fastkrig as fk
from fastkrig import design
from fastkrig.design import covering
from fastkrig.design.sequences import owen_sobol

GENERATORS = design.lhs, design.sobol, design.halton, design.faure, design.minimax, design.maximin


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


@pytest.mark.parametrize("generate", [design.sobol, design.halton, design.faure, owen_sobol])
@pytest.mark.parametrize("d", [1, 2, 7])
def test_a_longer_sequence_starts_with_a_shorter_one(generate, d):
    longest = generate(700, d, rng=5)
    for n in 1, 2, 8, 50, 512:
        assert np.array_equal(generate(n, d, rng=5), longest[:n])


def test_nested_scrambling_keeps_the_net_and_gives_normal_errors():
    U = owen_sobol(256, 2, 0)
    for digits in range(9):
        assert len(np.unique(np.floor(U * [2**digits, 2 ** (8 - digits)]), axis=0)) == 256
    # In one input it is stratified sampling, whose variance is known.
    errors = (owen_sobol(128, 2000, 1).mean(axis=0) - 0.5) * (12 * 128**3) ** 0.5
    assert stats.kstest(errors, "norm").pvalue > 0.01


@pytest.mark.parametrize("sizes", [[30, 10], [11, 10], [5, 5], [1], [41, 20, 7, 1], [1600, 30]])
@pytest.mark.parametrize("d", [1, 3])
def test_nested_designs_are_nested_and_latin(sizes, d):
    designs = design.nested(sizes, d, effort=0.02, rng=0)
    for U, n in zip(designs, sizes, strict=True):
        assert np.array_equal(U, designs[0][:n])
        assert is_latin(U)


def test_nested_designs_are_spread_at_every_level():
    for U in design.nested([60, 15], 3, effort=0.1, rng=0):
        free = design.lhs(len(U), 3, centered=True, effort=0.1, rng=0)
        assert design.min_distance(U) > 0.85 * design.min_distance(free)
    for sizes in [10, 30], [], 5:
        with pytest.raises(fk.InputError, match="from the coarsest"):
            design.nested(sizes, 2)


# The proven best packings of points in a square, and the corners of a cube.
@pytest.mark.parametrize(
    ("n", "d", "best"),
    [(3, 2, 6**0.5 - 2**0.5), (7, 2, 4 - 12**0.5), (25, 2, 0.25), (4, 3, 2**0.5)],
)
def test_maximin_finds_the_best_packings(n, d, best):
    assert design.min_distance(design.maximin(n, d, rng=0)) == pytest.approx(best, rel=1e-4)


def test_maximin_in_a_domain_nears_the_regular_polygon():
    angles = np.linspace(0, 2 * np.pi, 700, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    X = design.maximin(7, 2, domain=circle, effort=0.1, rng=0)
    assert cdist(X, circle).min(axis=1).max() == 0
    assert design.min_distance(X) > 0.97 * 2 * np.sin(np.pi / 7)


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
    assert best - 1e-4 <= design.covering_radius(design.minimax(n, 2, rng=0)) < 1.01 * best


@pytest.mark.parametrize("shape", [(3, 3), (5, 5), (2, 2, 2), (2, 2, 2, 2)])
def test_minimax_is_no_worse_than_the_centred_grid(shape):
    radius = design.covering_radius(design.minimax(np.prod(shape), len(shape), rng=0))
    assert radius <= np.linalg.norm(0.5 / np.array(shape)) + 1e-6


@pytest.mark.parametrize("d", [2, 3])
def test_the_gradient_of_the_voronoi_radii(d):
    x = design.sobol(6, d, rng=1).ravel() / 0.5
    numerical = optimize.approx_fprime(x, lambda x: covering._log_norm_of_radii(x, d, 0.5, 10)[0])
    assert_allclose(covering._log_norm_of_radii(x, d, 0.5, 10)[1], numerical, atol=1e-5)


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
    rng = np.random.default_rng(0)
    kernel = fk.Gaussian(0.7, 2.0)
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
