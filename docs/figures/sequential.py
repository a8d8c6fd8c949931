"""The pictures of the pages on sequential design and on failure probabilities."""

import numpy as np
from scipy import stats

import fastkrig as fk


def _zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - np.sqrt(x[0] / g))


def _four_branches(x):
    along = (x[0] + x[1]) / np.sqrt(2)
    across = x[0] - x[1]
    return min(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def pareto_front():
    ax = fk.plot.front(fk.pareto(_zdt1, [(0, 1)] * 3, budget=30, reference=[1.5, 1.5], rng=0))
    x = np.linspace(0, 1, 200)
    ax.plot(x, 1 - np.sqrt(x), "k:", lw=1, label="true front")
    ax.plot(1.5, 1.5, "k+", ms=9, label="reference")
    ax.text(1.2, 0.8, "dominated", color="C0", ha="center")
    ax.legend()


def failure_regions():
    result = fk.invert(_four_branches, [stats.norm()] * 2, threshold=0, budget=45, rng=0)
    ax = fk.plot.excursion(result)
    grid = np.meshgrid(*[np.linspace(-6, 6, 200)] * 2)
    ax.contour(
        *grid, np.apply_along_axis(_four_branches, 0, grid), [0], colors="C3", linestyles=":"
    )
    ax.plot([], [], "k", label="estimated edge")
    ax.plot([], [], "C3:", label="true edge")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, columnspacing=1)
