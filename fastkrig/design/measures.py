"""Designs that stand for a sample of any measure, by the maximum mean discrepancy."""

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Queries, check_table
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.families import Exponential

MOST_SWEEPS = 20


def _correlation(kernel: Kernel | None, sample: Array) -> tuple[Correlation, float]:
    d = sample.shape[1]
    if kernel is None:
        spreads = (sample - sample[0]).std(axis=0)
        kernel = Exponential(2 * d**0.5 * np.where(spreads > 0, spreads, 1.0), 1.0, form="radial")
    elif not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel is {kernel!r}. Use None or a kernel, such as fk.Matern32(0.3, 1.0)."
        )
    return kernel._correlation(sample)


def _potential(correlation: Correlation, X: Array, sample: Array) -> Array:
    return correlation.times(X, correlation.points(sample), np.full(len(sample), 1 / len(sample)))


def mmd(X: ArrayLike, sample: ArrayLike, *, kernel: Kernel | None = None) -> float:
    """Return the maximum mean discrepancy between a design and a sample.

    Parameters
    ----------
    X : array of shape (n, d)
    sample : array of shape (q, d)
        Many draws from the measure, or points spread evenly over the domain.
    kernel : Kernel, optional
        The default is a radial exponential with length-scales of 2√d deviations of the sample,
        which is free of the units and close to the energy distance.

    Returns
    -------
    float

    References
    ----------
    Gretton, Borgwardt, Rasch, Schölkopf and Smola (2012).

    Examples
    --------
    >>> sample = np.linspace(0, 1, 101)
    >>> fk.design.mmd([0.25, 0.75], sample) < fk.design.mmd([0.0, 0.1], sample)
    True
    """
    draws, names = check_table(sample, "sample")
    table = Queries(X, draws.shape[1], names).whole()
    correlation, variance = _correlation(kernel, draws)
    ours, mixed, theirs = (
        _potential(correlation, A, B).mean()
        for A, B in ((table, table), (table, draws), (draws, draws))
    )
    return float(np.sqrt(variance * max(ours - 2 * mixed + theirs, 0.0)))


def min_mmd(n: int, sample: ArrayLike, *, kernel: Kernel | None = None) -> Array:
    """Return the n points of a sample that stand best for all of it, by `mmd`.

    Kernel herding picks them, and exchanges then improve the choice. The result is deterministic,
    and the time grows as the square of the sample's size.

    Parameters
    ----------
    n : int
    sample, kernel
        As for `mmd`.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Chen, Welling and Smola (2010), for kernel herding.

    Examples
    --------
    >>> fk.design.min_mmd(1, np.linspace(0, 1, 101))
    array([[0.5]])
    """
    n = checks.check_count("n", n)
    draws = check_table(sample, "sample")[0]
    candidates = np.unique(draws, axis=0)
    if len(candidates) < n:
        raise InputError(
            f"sample has only {len(candidates)} distinct points. Give many more than {n}."
        )
    correlation = _correlation(kernel, draws)[0]
    potential = _potential(correlation, candidates, draws)
    points = correlation.points(candidates)
    # A candidate's kernel with the chosen points, half that with itself, and infinity once chosen.
    repulsion = correlation.diagonal(candidates) / 2
    taken = np.zeros(len(candidates))

    def toggle(index: int, sign: float) -> int:
        repulsion[:] += sign * correlation.against(candidates[index : index + 1], points)[0]
        taken[index] = np.inf if sign > 0 else 0.0
        return index

    def pick(size: int) -> int:
        return toggle(int(np.argmin(repulsion - size * potential + taken)), 1.0)

    chosen = [pick(size) for size in range(1, n + 1)]
    for _ in range(MOST_SWEEPS):
        before = chosen.copy()
        for place in range(n):
            toggle(chosen[place], -1.0)
            chosen[place] = pick(n)
        if chosen == before:
            break
    return candidates[chosen]
