"""Confidence intervals from independent scramblings of Sobol' points, and from simulated paths."""

import numpy as np

from fastkrig.design.sequences import scramble_nested, sobol
from fastkrig.inputs.checks import Array, Seed, check_rng

# Fewer scramblings give wider intervals, and hardly better estimates.
REPLICATES = 8


def replicated_sample(n: int, d: int, rng: Seed) -> Array:
    """Return independent scramblings of Sobol' points, which take turns along the rows.

    So for one seed a larger sample begins with the smaller.
    """
    generator = check_rng(rng)
    size = -(-n // REPLICATES)
    plain = sobol(size, d, scramble=False, rng=0)
    replicates = [scramble_nested(plain, generator) for _ in range(REPLICATES)]
    return np.stack(replicates, axis=1).reshape(-1, d)[:n]


def is_one_sequence(X: Array) -> bool:
    """Tell a single Sobol' sequence, in which a row's number says where its first input lies."""
    column = X[: len(X) // REPLICATES * REPLICATES, 0]
    is_low = (column < np.median(column)).reshape(-1, REPLICATES)
    return bool(is_low.any() and np.all(is_low == is_low[0]))


def parts(n: int, is_replicated: bool, start: int = 0) -> list[slice]:
    """Return where each scrambling or block of a sample is, among its rows from `start` on.

    The blocks of one sequence are Sobol' nets too. Their errors partly cancel, so their spread
    gives intervals that are too wide.
    """
    if is_replicated:
        return [slice((r - start) % REPLICATES, None, REPLICATES) for r in range(REPLICATES)]
    edges = [max(n * block // REPLICATES - start, 0) for block in range(REPLICATES + 1)]
    return list(map(slice, edges, edges[1:]))


def without_each(means: Array) -> Array:
    """Turn the means of a sample's parts, on the first axis, into the means of all the others."""
    return (means.sum(axis=0) - means) / (len(means) - 1)


def student_quantile(freedom: int, confidence: float) -> float:
    """Return the half-width of an interval, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def interval(
    estimate: Array, jackknife: Array, confidence: float, simulated: Array | None = None
) -> Array:
    """Return bounds on a new last axis, from the estimates without each part and on paths."""
    tail = (1 - confidence) / 2
    freedom = len(jackknife) - 1
    below = above = student_quantile(freedom, confidence) * np.sqrt(freedom * jackknife.var(axis=0))
    if simulated is not None:
        low, high = np.quantile(simulated - estimate, [tail, 1 - tail], axis=0, method="weibull")
        # The two errors are independent, so they add as squares on each side.
        below = np.hypot(np.minimum(low, 0), below)
        above = np.hypot(np.maximum(high, 0), above)
    return np.stack([estimate - below, estimate + above], axis=-1)
