import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import fastkrig as fk
from fastkrig import design
from fastkrig.design import criteria, scanning
from tests import reference


def test_distances_match_brute_force():
    X = reference.points(600, 3)
    assert design.min_distance(X) == pytest.approx(pdist(X).min())
    assert design.phi_p(X, 2) == pytest.approx(np.sum(pdist(X) ** -2.0) ** 0.5)
    assert design.phi_p(X * 1e-9, 500) == pytest.approx(1e9 / pdist(X).min(), rel=0.01)
    assert (design.phi_p(X[:1]), design.phi_p(X[[0, 0]])) == (0, np.inf)


def test_the_star_discrepancy_matches_its_integral():
    U = reference.points(10, 2)
    corners = design.sobol(2**16, 2, rng=0)
    errors = np.all(corners[:, None] > U, axis=2).mean(axis=1) - corners.prod(axis=1)
    assert design.discrepancy(U, "star") == pytest.approx(np.mean(errors**2) ** 0.5, rel=2e-3)
    assert design.discrepancy(design.sobol(64, 3, rng=0)) < design.discrepancy(
        reference.points(64, 3)
    )


@given(st.integers(1, 12), st.integers(1, 4), st.sampled_from([1, 3, 10**9]), st.integers(0, 99))
def test_the_sup_norm_star_discrepancy_matches_all_corners(n, d, steps, seed):
    U = np.round(reference.points(n, d, seed) * steps) / steps  # few steps give ties and ends
    corners = np.array(list(itertools.product(*np.vstack([U, np.ones(d)]).T)))
    volumes = corners.prod(axis=1)
    closed, opened = (f(U, corners[:, None]).all(2).mean(1) for f in (np.less_equal, np.less))
    expected = max(np.max(closed - volumes), np.max(volumes - opened))
    assert design.star_discrepancy(U) == pytest.approx(expected)


def test_a_star_discrepancy_out_of_reach_is_bounded():
    U = reference.points(60, 4)
    low, high = design.star_discrepancy(U, return_bounds=True, effort=1e-4)
    assert low <= design.star_discrepancy(U) < high < 1
    with pytest.warns(fk.KrigingWarning, match="only known to lie between"):
        assert design.star_discrepancy(U, effort=1e-4) == high


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_the_covering_radius(d, monkeypatch):
    X = reference.points(20, d)
    probes = criteria.cube_probes(2**16, d, 0)
    X[0, 0] = 0.0
    radius = design.covering_radius(X)
    assert radius - 0.04 < cdist(probes, X).min(axis=1).max() <= radius + 1e-6
    monkeypatch.setattr(criteria, "VORONOI_SIZES", {})
    assert design.covering_radius(X) == pytest.approx(radius, rel=0.01)
    assert design.covering_radius(np.full((1, d), 0.5)) == pytest.approx(d**0.5 / 2)


@pytest.mark.parametrize(
    "direction", [[1, 0], [0.6, -0.8], [0, 0, 1], [0.6, 0, 0.8], [0.2, -0.5, 0.9]]
)
def test_projections_of_uniform_points_become_uniform(direction):
    U = design.sobol(2**14, len(direction), rng=0)
    assert (
        stats.kstest(scanning._probabilities(U, np.array([direction]))[0], "uniform").statistic
        < 0.004
    )


def test_the_threshold_has_its_level():
    scans = [design.radial_scan(reference.points(50, 2, seed)) for seed in range(40)]
    assert np.mean([np.mean(scan.curve > scan.threshold) for scan in scans]) == pytest.approx(
        0.05, abs=0.02
    )


def test_the_scan_finds_points_on_planes():
    U = reference.points(300, 4)
    U[:, 3] = (U[:, 1] + U[:, 2] * 2) % 1
    scan = design.radial_scan(U, 3)
    assert scan.worst == (1, 2, 3)
    assert abs(scan.direction @ [1, 2, -1]) == pytest.approx(6**0.5)
    assert scan.statistic > 10 * scan.threshold
    with pytest.raises(fk.InputError, match="2 or 3"):
        design.radial_scan(U, 4)


def bratley_fox_sobol(n):
    """The 8-D sequence with the direction numbers of ACM algorithm 659. SciPy has newer ones."""
    starts = [[1], [1, 1], [1, 3, 7], [1, 1, 5], [1, 3, 1, 1], [1, 1, 3, 7], [1, 3, 3, 9, 9]]
    columns = [[1] * 8]
    for polynomial, m in zip([3, 7, 11, 13, 19, 25, 37], starts, strict=True):
        degree = len(m)
        while len(m) < 8:
            terms = [m[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1]
            m.append(np.bitwise_xor.reduce([m[-degree], *terms]))
        columns.append(m)
    directions = np.array(columns) << np.arange(7, -1, -1)
    gray = [i ^ (i >> 1) for i in range(1, n + 1)]
    bits = np.array(gray)[:, None, None] >> np.arange(8) & 1
    return np.bitwise_xor.reduce(bits * directions, axis=2) / 256


def test_scanning_flags_the_pair_of_roustant_et_al():
    scan = design.radial_scan(bratley_fox_sobol(80))
    assert scan.worst == (1, 6)
    assert scan.statistic > 2 * scan.threshold
    assert np.allclose(np.abs(scan.direction), 0.5**0.5, atol=0.02)
