"""Recognising runs that were made at a rounded version of the point that was asked for."""

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array, Indices
from fastkrig.sequential.search.domain import Domain

# A change within this share of an input's range is always taken for rounding.
ROUNDING = 1e-2
# Larger changes must end on a multiple of one of these times a power of ten.
MANTISSAS = 5.0, 2.5, 2.0, 1.0
# An input is taken to be rounded to a step once so many runs were moved onto its multiples.
FEWEST_ROUNDED = 4


def _steps(domain: Domain) -> Array:
    """Return the round steps of each input, from about its range down to a thousandth of it."""
    ranges = np.where(domain.high > domain.low, domain.high - domain.low, 1.0)
    powers = 10.0 ** (np.floor(np.log10(ranges)) - np.arange(4)[:, None])
    steps = (powers[:, None] * np.array(MANTISSAS)[:, None]).reshape(-1, domain.d)
    return np.where(steps <= ranges, steps, np.nan)


def _is_multiple(X: Array, steps: Array) -> Mask:
    ratios = X[:, None] / steps
    return np.abs(ratios - np.rint(ratios)) < 1e-7


def matching_requests(X: Array, requests: Array, domain: Domain) -> Indices:
    """Return the request that each told point stands for, each at most once, or -1.

    A point may stand for a request if each input is close to it or is a rounding of it, or if it
    repeats a coordinate of it that could not be equal by chance.
    """
    from scipy.optimize import linear_sum_assignment

    if requests.shape == X.shape and np.array_equal(X, requests):
        return np.arange(len(X))
    matches = np.full(len(X), -1)
    if not len(requests):
        return matches
    steps = _steps(domain)
    coarsest = np.where(_is_multiple(X, steps), steps, 0.0).max(axis=1) * ~domain.is_discrete
    is_telling = ~domain.is_discrete & (requests > domain.low) & (requests < domain.high)
    is_telling &= ~_is_multiple(requests, steps).any(axis=1) & (domain.candidates is None)
    asked = domain.to_unit(requests)
    told = domain.to_unit(X)
    # Any match is better than none, which costs more than all distances together.
    impossible = 10.0 * domain.d * len(requests)
    costs = np.empty((len(X), len(requests)))
    for i, x in enumerate(X):
        distances = np.abs(asked - told[i])
        changes = np.abs(requests - x)
        is_close = (distances <= ROUNDING) & ~domain.is_categorical
        is_near = (changes == 0) | is_close | (changes < coarsest[i])
        is_match = is_near.all(axis=1) | np.any(is_telling & (changes == 0), axis=1)
        cost = np.minimum(distances**2, 1).sum(axis=1) - impossible * ~changes.any(axis=1)
        costs[i] = np.where(is_match, cost, impossible)
    rows, columns = linear_sum_assignment(costs)
    is_kept = costs[rows, columns] < impossible
    matches[rows[is_kept]] = columns[is_kept]
    return matches


def inferred_steps(X: Array, requests: Array, domain: Domain) -> Array:
    """Return the step to which the user rounds each input, or zero.

    A study must propose multiples of it, or it would ask again and again for a point between them.
    """
    is_moved = requests != X
    is_rounded = is_moved.sum(axis=0) >= FEWEST_ROUNDED
    if not is_rounded.any():
        return np.zeros(domain.d)
    steps = _steps(domain)
    is_common = _is_multiple(X, steps).all(axis=0) & (np.abs(X - requests).max(axis=0) < steps)
    return np.where(is_common & is_rounded, steps, 0.0).max(axis=0)
