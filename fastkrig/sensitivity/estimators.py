"""Sobol' indices from the outputs at pick-freeze points.

A row of outputs holds those at the parents A and B, at A with each factor from B, and for second
order also at B with each factor from A.
"""

from collections.abc import Callable

import numpy as np

from fastkrig.errors import warn
from fastkrig.inputs.checks import Array
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.indices import SobolIndices, is_constant

# Intervals fail where the outputs that make the variance are both few and a small share of all.
FEWEST_CARRIERS, RARE = 50, 0.03


def _moments(outputs: Array) -> Array:
    """Return the mean products of the outputs and the number one, over the last axis but one."""
    rows = np.concatenate([outputs, np.ones((*outputs.shape[:-1], 1))], axis=-1)
    return rows.swapaxes(-1, -2) @ rows / rows.shape[-2]


def _indices(moments: Array, k: int) -> Array:
    """Return rows of first-order and total indices, then any matrix of second-order ones."""
    means = moments[..., -1, :-1]
    covariance = moments[..., :-1, :-1] - means[..., None] * means[..., None, :]
    deviations = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))
    # Correlations make the errors of each sample's own mean and variance cancel.
    scales = np.where(deviations > 0, deviations, np.inf)
    r = covariance / scales[..., None] / scales[..., None, :]
    ab, ba, chance = slice(2, 2 + k), slice(2 + k, None), r[..., 0, 1, None]
    first = _first(r[..., 1, ab], r[..., 0, ab], chance)
    total = _total(covariance, 0, ab)
    if r.shape[-1] == 2 + k:
        return np.stack([first, total], axis=-2)
    first = (first + _first(r[..., 0, ba], r[..., 1, ba], chance)) / 2
    total = (total + _total(covariance, 1, ba)) / 2
    # AB and BA of different factors share just those two, and of the same factor nothing.
    alone = (r[..., 1, ab] + r[..., 0, ba]) / 2
    pairs = r[..., ab, ba]
    second = (pairs + pairs.swapaxes(-1, -2)) / 2 - alone[..., None] - alone[..., None, :]
    second = (second + chance[..., None]) * (1 - np.eye(k))
    return np.concatenate([first[..., None, :], total[..., None, :], second], axis=-2)


def _total(covariance: Array, parent: int, children: slice) -> Array:
    """Return Jansen's estimate, over a variance that all the outputs estimate together."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    halves = (variances[..., parent, None] + variances[..., children]) / 2
    pooled = variances.mean(axis=-1, keepdims=True)
    return (halves - covariance[..., parent, children]) / np.where(pooled > 0, pooled, np.inf)


def _first(shared: Array, others: Array, chance: Array) -> Array:
    """Correct a correlation by that of the independent parents, as far as the two err together."""
    return shared - chance * others


def _warn_if_rare(parents: Array) -> None:
    """Judge standardised outputs by how many of them carry the variance, in effect."""
    squares = parents**2
    count = squares.sum() ** 2 / max(np.sum(squares**2), 1e-300)
    if count < min(FEWEST_CARRIERS, RARE * parents.size):
        warn(
            f"About {count:.0f} of {parents.size:,} outputs carry the variance, so the indices and "
            "their intervals are unreliable. Raise n, or analyse a transform such as the logarithm."
        )


@serial_blas
def estimate(
    outputs: Array,
    names: tuple[str, ...],
    confidence: float,
    simulate: Callable[[slice], Array] | None = None,
) -> SobolIndices:
    """`simulate` returns the outputs of paths, on a new first axis, for some of the rows."""
    (n, width), k = outputs.shape, len(names)
    level = outputs[0, 0] + np.mean(outputs[:, :2] - outputs[0, 0])
    variance = float(np.mean((outputs - level) ** 2))
    rows = 2 + k * (width > 2 + k)
    values, bounds = np.zeros((rows, k)), np.zeros((rows, k, 2))
    method = f"from {outputs.size:,} calls, with {100 * confidence:g}% intervals"
    if not is_constant(variance, abs(level)):
        _warn_if_rare((outputs[:, :2] - level) / np.sqrt(variance))

        def moments(part: Array) -> Array:
            return (
                _moments((part - level) / np.sqrt(variance)) * part.shape[-2] * intervals.BLOCKS / n
            )

        by_block = np.array([moments(outputs[b]) for b in intervals.blocks(n)])
        simulated = None
        if simulate:
            simulated = _indices(
                np.divide(sum(moments(simulate(b)) for b in intervals.blocks(n)), intervals.BLOCKS),
                k,
            )
            method += f" that include {len(simulated)} simulations of the model"
        others = intervals.without_each_block(by_block)
        values = _indices(by_block.mean(axis=0), k)
        bounds = intervals.interval(
            values, _indices(others / others[:, -1:, -1:], k), confidence, simulated
        )
    second, second_bounds = (values[2:], bounds[2:]) if rows > 2 else (None, None)
    return SobolIndices(
        names, values[0], values[1], second, variance, method, bounds[0], bounds[1], second_bounds
    )
