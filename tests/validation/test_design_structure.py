import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from fastkrig.core.validation.screening import LENGTHS
from fastkrig.validation.design_structure import find_structure, is_irregular


def test_the_spanning_tree_is_scipys():
    X = np.random.default_rng(0).random((50, 3))
    work = np.empty((6, 50))
    assert not is_irregular(X, 0.1, work)
    U = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    assert_allclose(np.sort(work[LENGTHS, 1:]), np.sort(minimum_spanning_tree(cdist(U, U)).data))


@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("law", ["random", "standard_normal", "lognormal"])
def test_independent_points_have_no_structure(d, law):
    for seed in range(20):
        found = find_structure(getattr(np.random.default_rng(seed), law)(size=(30, d)))
        assert found is None or (found.clusters is None and not found.levels)


@pytest.mark.parametrize(("d", "radius"), [(1, 1e-4), (2, 1e-3), (8, 0.03)])
def test_clusters_are_found_in_any_units(d, radius):
    rng = np.random.default_rng(0)
    centres = (np.argsort(rng.random((12, d)), axis=0) + 0.5) / 12
    labels = np.append(np.arange(12), rng.integers(12, size=25))
    X = (centres[labels] + radius * rng.standard_normal((37, d))) * np.logspace(-6, 6, d)
    found = find_structure(X).clusters
    assert np.array_equal(found[:, None] == found, labels[:, None] == labels)


def test_the_lines_of_a_grid_are_levels_and_no_clusters():
    X = np.array(np.meshgrid(np.geomspace(1, 100, 4), np.linspace(0, 1, 30))).reshape(2, -1).T
    found = find_structure(X)
    assert found.clusters is None
    assert np.array_equal(found.levels[0], np.arange(120) % 4)
