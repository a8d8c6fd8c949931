"""The pictures of the pages on sequential design and on failure probabilities."""

import numpy as np
from scipy import stats

import fastkrig as fk


def _zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - np.sqrt(x[0] / g))


def _four_branches(x):
    along, across = (x[0] + x[1]) / np.sqrt(2), x[0] - x[1]
    return min(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def pareto_front():
    fk.plot.front(fk.pareto(_zdt1, [(0, 1)] * 3, budget=30, rng=0))


def failure_regions():
    result = fk.invert(_four_branches, [stats.norm()] * 2, threshold=0, budget=45, rng=0)
    fk.plot.excursion(result)
