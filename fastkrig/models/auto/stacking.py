"""Weights for a mixture of models, from their cross-validated errors (Breiman, 1996)."""

from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array

# Candidates with more than this times the least expected squared error get no weight.
WORST_RATIO = 8.0
# Each candidate's errors count as this much more independent than they were on the runs.
RIDGE = 0.2
MOST_MEMBERS = 6
LEAST_WEIGHT = 0.04


class Evidence(NamedTuple):
    """What is known of a candidate's skill, in the user's units."""

    errors: Array  # on left-out runs
    parameters: float  # how many were estimated, which flatters those errors
    variance_ratio: float  # its variance at new points over that at left-out runs
    predictions: Array  # at new points


def _weighted_median(rows: Array, weights: Array) -> Array:
    order = np.argsort(rows, axis=0)
    is_past = np.cumsum(weights[order], axis=0) >= weights.sum() / 2
    return np.take_along_axis(rows, order, 0)[is_past.argmax(axis=0), np.arange(rows.shape[1])]


def expected_squared_errors(candidates: list[Evidence]) -> Array:
    """Return what each candidate's mean squared error is likely to be at new points.

    Left-out errors miss a model that swings wildly away from the runs, as an exponential can. Its
    own variance there, and its distance from the better candidates, give it away.
    """
    errors, parameters, ratios, predictions = (np.array(a) for a in zip(*candidates, strict=True))
    squares = np.mean(errors**2, axis=1) * np.exp(2 * parameters / errors.shape[1]) + 1e-300
    squares *= np.maximum(ratios / np.median(ratios), 1.0)
    consensus = _weighted_median(predictions, (squares.min() / squares) ** 2)
    distances = np.mean((predictions - consensus) ** 2, axis=1)
    return np.maximum(squares, distances / 2)


def stacking_weights(candidates: list[Evidence]) -> Array:
    """Return the non-negative weights, summing to one, of the least expected squared error."""
    from scipy.optimize import nnls

    squares = expected_squared_errors(candidates)
    sizes = np.sqrt(squares / squares.min())
    errors = np.array([candidate.errors for candidate in candidates])
    errors *= (sizes / (np.linalg.norm(errors, axis=1) + 1e-300))[:, None]
    weights = np.zeros(len(sizes))
    is_kept = sizes**2 <= WORST_RATIO
    while True:
        # Minimising |A·w|² + (Σw - 1)² gives the constrained minimiser, up to a factor.
        ridge = np.diag(np.sqrt(RIDGE) * sizes[is_kept])
        A = np.vstack([errors[is_kept].T, ridge, np.ones(is_kept.sum())])
        found = nnls(A, np.append(np.zeros(len(A) - 1), 1.0))[0]
        weights[:] = 0.0
        weights[is_kept] = found / found.sum()
        is_kept = weights > 0
        least = np.flatnonzero(is_kept)[weights[is_kept].argmin()]
        if is_kept.sum() <= MOST_MEMBERS and weights[least] >= LEAST_WEIGHT:
            return weights
        is_kept[least] = False
