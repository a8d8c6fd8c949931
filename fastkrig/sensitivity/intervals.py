"""Confidence intervals from the blocks of a scrambled Sobol' sample, and from simulated paths."""

import numpy as np

from fastkrig.design.sequences import sobol
from fastkrig.inputs.checks import Array, Seed, check_rng

# Each block of consecutive points is a Sobol' net too. Their spread follows the faster convergence
# of such points, which a bootstrap of single points would miss.
BLOCKS = 64


def sample(n: int, d: int, rng: Seed) -> Array:
    """Return Sobol' points under Owen's nested scrambling.

    SciPy's linear scrambling alone is as accurate, but now and then it gives all blocks the same
    large error, which their spread cannot show.
    """
    generator, depth = check_rng(rng), (n - 1).bit_length()
    U = sobol(n, d, rng=generator)
    for column in U.T:
        cells = np.zeros(1, dtype=np.int64)
        for _ in range(depth):
            flips = generator.integers(2, size=len(cells))
            cells = (2 * cells[:, None] + np.column_stack([flips, 1 - flips])).ravel()
        column[:] = (cells[(column * 2**depth).astype(np.int64)] + generator.random(n)) / 2**depth
    return U


def blocks(n: int) -> list[slice]:
    return [slice(n * block // BLOCKS, n * (block + 1) // BLOCKS) for block in range(BLOCKS)]


def without_each_block(means: Array) -> Array:
    """Turn the blocks' means, on the first axis, into the means of all the other blocks."""
    return (means.sum(axis=0) - means) / (BLOCKS - 1)


def student_reach(freedom: int, confidence: float) -> float:
    """Return the half-width of an interval, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def interval(
    estimate: Array, jackknife: Array, confidence: float, simulated: Array | None = None
) -> Array:
    """Return bounds on a new last axis, from the estimates without each block and on paths."""
    tail = (1 - confidence) / 2
    reach = student_reach(BLOCKS - 1, confidence) * np.sqrt((BLOCKS - 1) * jackknife.var(axis=0))
    low = high = np.zeros(estimate.shape)
    if simulated is not None:
        low, high = np.quantile(simulated - estimate, [tail, 1 - tail], axis=0, method="weibull")
    # The two errors are independent, so they add as squares on each side.
    below = np.hypot(np.minimum(low, 0), reach)
    above = np.hypot(np.maximum(high, 0), reach)
    return np.stack([estimate - below, estimate + above], axis=-1)
