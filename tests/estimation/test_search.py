"""The one search, on the likelihood in the core and on that in Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

import fastkrig as fk
from fastkrig.core.estimation.multistart import FROM_SCRATCH
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import find_maximum
from fastkrig.gp.reading import read_runs
from fastkrig.runtime import progress
from tests import reference


def likelihood_of(X, y, kernel=None, trend="constant", nugget=0.0, noise=None, restricted=True):
    return Problem.of(*read_runs(X, y, noise), kernel, trend, nugget).likelihood(restricted)


@pytest.mark.parametrize(
    ("n", "m", "options"),
    [
        (33, 1, {"kernel": fk.Exponential()}),
        (47, 1, {"nugget": "estimate", "trend": "linear", "restricted": False}),
        (50, 1, {"nugget": "estimate", "noise": 0.002, "trend": "zero"}),
        (40, 1, {"kernel": fk.Matern32(isotropic=True) + fk.Linear(), "nugget": 0.01}),
        (40, 3, {"nugget": "estimate"}),
        (40, 6, {"kernel": fk.Exponential()}),
    ],
    ids=str,
)
def test_the_core_and_python_answer_alike(n, m, options, monkeypatch):
    X, y = reference.runs(n, 2, noise=0.01)
    y = np.column_stack([y + j * np.cos(j * X[:, 0]) for j in range(m)])
    likelihood = likelihood_of(X, y, **options)
    assert likelihood.for_core()
    in_core = find_maximum(likelihood, FROM_SCRATCH, n_random=1)
    monkeypatch.setattr(likelihood, "for_core", lambda: None)
    in_python = find_maximum(likelihood, FROM_SCRATCH, n_random=1)
    for ours, theirs in zip(in_core, in_python, strict=True):
        assert_allclose(ours, theirs, 1e-6, 1e-6)


@pytest.mark.parametrize("n", [23, 300])
def test_the_average_information_is_the_textbook_one(n):
    X, y = reference.runs(n, 2, noise=0.01)
    likelihood = likelihood_of(X, y, nugget="estimate")
    theta = np.array([-1.0, -0.5, -3.0])

    def covariance(theta):
        kernel, nugget = likelihood.space.fitted(theta, 1.0)
        return kernel(X) + nugget * np.eye(n)

    inverse = np.linalg.inv(covariance(theta))
    P = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    slopes = [(covariance(theta + h) - covariance(theta - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    V = np.array([*(slope @ P @ y for slope in slopes), y])  # the last is for the variance
    whole = V @ P @ V.T / (2 * (y @ P @ y) / (n - 1))
    expected = whole[:3, :3] - np.outer(whole[3, :3], whole[3, :3]) / whole[3, 3]
    assert_allclose(likelihood.information(likelihood(theta)), expected, 1e-5, 1e-6)


def test_neighbours_follow_each_input_and_all_ranks():
    X = np.column_stack([reference.points(21, 1), np.arange(21) % 4, np.ones(21)])
    X[:, 1] **= 2
    neighbours, spacing = likelihood_of(X, X[:, 0]).blocks[0].neighbours
    for column, order in enumerate(np.argsort(X, axis=0, kind="stable").T):
        assert neighbours[column, order].tolist() == [*order[1:], -1]
    ranks = rankdata(X, "ordinal", axis=0)
    assert np.array_equal(neighbours[3], (cdist(ranks, ranks) + 99 * np.eye(21)).argmin(axis=1))
    assert spacing == pytest.approx(np.sort(np.diff(np.sort(X[:, 0])))[10] / np.ptp(X[:, 0]))


@pytest.mark.parametrize("n", [200, 300], ids=["in the core", "through Python"])
def test_an_interruption_passes_through_the_search(n, monkeypatch):
    counts = []

    def interrupt(count=1):
        counts.append(count)
        raise KeyboardInterrupt

    model = fk.Kriging(n_starts=10**6)
    monkeypatch.setattr(progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*reference.runs(n, 2))
    assert len(counts) == 1
    assert counts[0] < 100
    assert not hasattr(model, "kernel_")
