import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import fastkrig as fk
from fastkrig import design


@pytest.mark.parametrize("make", [design.lattice, design.strauss, design.determinantal])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (2, 3), (7, 1), (12, 6)])
def test_any_size_gives_a_repeatable_design(make, n, d):
    U = make(n, d, rng=0)
    assert U.shape == (n, d)
    assert len(np.unique(U, axis=0)) == n
    assert 0 <= U.min() <= U.max() < 1
    assert np.array_equal(U, make(n, d, rng=0))


def test_a_lattice_is_latin_and_in_two_inputs_the_best_of_its_kind():
    steps = np.arange(89)
    lattices = [np.outer(steps, [1, z]) % 89 / 89 for z in range(1, 89)]
    least = min(stats.qmc.discrepancy(U, method="WD") for U in lattices)
    assert stats.qmc.discrepancy(design.lattice(89, 2, rng=0), method="WD") == pytest.approx(least)
    assert np.all(range(60) == np.sort((60 * design.lattice(60, 5, rng=0)).astype(int), axis=0).T)


def test_an_orthogonal_hypercube_fills_every_pair_of_inputs():
    U = design.orthogonal_lhs(25, 6, rng=0)
    assert np.all(range(25) == np.sort((25 * U).astype(int), axis=0).T)
    for pair in itertools.combinations(range(6), 2):
        assert len(np.unique((5 * U[:, pair]).astype(int), axis=0)) == 25
    with pytest.raises(fk.InputError, match="n=49"):
        design.orthogonal_lhs(25, 7)


def test_strauss_pairs_are_as_rare_as_their_density_says():
    close = [pdist(design.strauss(2, 1, radius=0.5, gamma=0.25, rng=s)) < 0.5 for s in range(200)]
    assert np.mean(close) == pytest.approx(0.75 * 0.25 / (0.75 * 0.25 + 0.25), abs=0.1)


def test_determinantal_points_average_a_slow_wave_as_the_theory_says():
    """For the circular unitary ensemble, |Σ exp(2πix)|² has mean 1. Independent points give n."""
    sums = [np.exp(2j * np.pi * design.determinantal(15, 1, rng=s)).sum() for s in range(200)]
    assert 0.7 < np.mean(np.abs(sums) ** 2) < 2.5
