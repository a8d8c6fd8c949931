import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from fastkrig.gp.neighbours import NeighbourIndex


def points(n, d, is_grid, seed=0):
    X = np.random.default_rng(seed).random((n, d))
    return np.floor(4 * X) if is_grid else X


@given(st.integers(1, 700), st.integers(1, 9), st.integers(1, 150), st.booleans())
def test_the_search_finds_the_nearest_rows_and_breaks_ties_by_row(n, d, count, is_grid):
    X = points(n, d, is_grid)
    Z = points(9, d, is_grid, 1)
    scales = np.arange(d) % 3 + 0.0
    before, skipped = np.random.default_rng(n).integers(0, n + 1, (2, 9))
    found = NeighbourIndex(X, scales).nearest(Z, count, before, skipped)
    for distances, own, stop, skip in zip(
        cdist(Z * scales, X * scales), found, before, skipped, strict=True
    ):
        expected = [i for i in np.argsort(distances, kind="stable") if i < stop and i != skip][
            :count
        ]
        assert sorted(own[: len(expected)]) == sorted(expected)
        assert np.all(own[len(expected) :] == -1)


@pytest.mark.parametrize(("n", "d", "is_grid"), [(1, 2, False), (333, 3, False), (200, 2, True)])
def test_each_point_of_the_ordering_is_the_farthest_from_those_before(n, d, is_grid):
    X = points(n, d, is_grid)
    order = NeighbourIndex(X, np.ones(d)).maximin(n)
    distances = cdist(X, X)
    assert sorted(order) == list(range(n))
    gaps = distances[order[0]]
    for row in order[1:]:
        assert gaps[row] == pytest.approx(gaps.max())
        gaps = np.minimum(gaps, distances[row])
