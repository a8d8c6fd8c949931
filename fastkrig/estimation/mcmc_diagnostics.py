"""Convergence figures for Markov chains, given draws of shape (chains, draws, parameters)."""

import numpy as np

from fastkrig.inputs.checks import Array


def _halves(draws: Array) -> tuple[Array, Array, Array]:
    """Return the half chains, their mean variance, and the variance of them all together."""
    size = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :size], draws[:, -size:]]) - draws[0, 0]
    within = halves.var(axis=1, ddof=1).mean(axis=0) + 1e-300
    return halves, within, within * (1 - 1 / size) + halves.mean(axis=1).var(axis=0, ddof=1)


def split_rhat(draws: Array) -> Array:
    """Return Gelman and Rubin's ratio, which tends to one as the chains agree."""
    _, within, pooled = _halves(draws)
    return np.sqrt(pooled / within)


def effective_size(draws: Array) -> Array:
    """Return how many independent draws are worth as much, by Geyer's monotone sequence."""
    halves, within, pooled = _halves(draws)
    count, size = halves.shape[:2]
    spectra = (
        np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * size, axis=1)) ** 2
    )
    covariances = np.fft.irfft(spectra.mean(axis=0), axis=0)[: size // 2 * 2] / size
    correlations = 1 - (within - covariances) / pooled
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0.0))
    return count * size / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(count * size))
