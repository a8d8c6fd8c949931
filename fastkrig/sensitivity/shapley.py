"""Shapley effects, which share an output's variance among inputs that may depend on each other."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.errors import warn_each
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.runtime.formatting import report, table
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.estimators import effective_counts, rarity_warnings
from fastkrig.sensitivity.indices import CONSTANT, aggregate, index_columns, is_constant
from fastkrig.sensitivity.samples import FEWEST_FAMILIES
from fastkrig.sensitivity.subject import Subject, on_paths

ROWS_A_BLOCK = 2**13
DOUBLES_A_BLOCK = 2**22
# Paths only show how far they differ from the mean, for which fewer chains serve.
SIMULATED_CHAINS = 2048


@dataclass(frozen=True, repr=False, eq=False)
class ShapleyEffects:
    """Each input's fair share of the output's variance. The shares sum to one.

    A constant output gives zeros. With m outputs, each array gains a first axis of length m.

    Attributes
    ----------
    names : tuple of str
    effects : array of shape (d,)
    intervals : array of shape (d, 2)
        Lower and upper bounds.
    variance : float
        The output's variance.
    method : str
        How the effects were found.
    warnings : tuple of str
        The reasons to doubt them, or the model that they describe.

    Examples
    --------
    >>> result = fk.sensitivity.shapley_effects(lambda X: X @ [1, 2], [(0, 1)] * 2, rng=0)
    >>> result.effects.round(2)
    array([0.2, 0.8])
    """

    names: tuple[str, ...]
    effects: Array
    intervals: Array
    variance: Any
    method: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if self.effects.ndim == 1:
            title = "Shapley effects"
            columns = index_columns("effect", self.effects, self.intervals)
        else:
            title = f"Shapley effects aggregated over {len(self.effects):,} outputs"
            columns = index_columns("effect", aggregate(self.effects.T, self.variance), None)
        lines = [f"{title}, {self.method}", table({"input": self.names, **columns})]
        return report(lines, self.warnings)


def _walk(f: Callable[[Array], Array], laws: Laws, U: Array) -> tuple[Array, Array]:
    """Return each chain's first outputs, and what each input adds to the distance from them.

    A chain redraws one more input at each step, in an order of its own, given the inputs that it
    has not yet reached. Half the squared distance then estimates the variance that those leave.
    """
    from scipy.special import ndtr, ndtri

    d = len(laws)
    rows = np.arange(len(U))
    correlation = np.eye(d) if laws.correlation is None else laws.correlation
    scores, targets = (
        ndtri(U[:, : 2 * d].reshape(-1, 2, d)).swapaxes(0, 1) @ np.linalg.cholesky(correlation).T
    )
    orders = U[:, 2 * d :].argsort(axis=1)
    # In a chain's order, the gap to its independent last point splits into one innovation an input.
    roots = np.linalg.cholesky(correlation[orders[:, :, None], orders[:, None]])
    innovations = np.take_along_axis(targets - scores, orders, axis=1)
    for place in range(d):
        innovations[:, place] /= roots[:, place, place]
        innovations[:, place + 1 :] -= roots[:, place + 1 :, place] * innovations[:, place, None]
    X = laws.from_scores(scores)
    first = f(X).reshape(len(U), -1)
    gains = np.empty((len(U), d, first.shape[1]))
    distance = np.zeros(first.shape)
    for place in reversed(range(d)):
        step = np.empty(scores.shape)
        np.put_along_axis(step, orders, roots[:, :, place] * innovations[:, place, None], axis=1)
        scores = scores + step
        X = X.copy()
        for column, law in enumerate(laws.each):
            moved = np.flatnonzero(step[:, column])
            X[moved, column] = law.quantiles(ndtr(scores[moved, column]).clip(1e-15, 1 - 1e-15))
        farther = (f(X).reshape(first.shape) - first) ** 2 / 2
        gains[rows, orders[:, place]] = farther - distance
        distance = farther
    return first, gains


def _sum_gains(f: Callable[[Array], Array], laws: Laws, U: Array) -> tuple[Array, Array, Array]:
    """Return the gains of each scrambling, the outputs' sizes, and how many chains carry them."""
    d = len(laws)
    sums = sizes = fourth_powers = np.zeros(1)
    start = 0
    count = intervals.REPLICATES  # a small first block shows how many outputs there are
    while start < len(U):
        first, gains = _walk(f, laws, U[start : start + count])
        sums = sums + gains.reshape(-1, intervals.REPLICATES, *gains.shape[1:]).sum(axis=0)
        sizes = np.maximum(sizes, np.abs(first).max(axis=0))
        fourth_powers = fourth_powers + np.sum(gains.sum(axis=1) ** 2, axis=0)
        start += count
        count = min(ROWS_A_BLOCK, DOUBLES_A_BLOCK // (d * d + gains[0].size))
        count = max(count // intervals.REPLICATES, 1) * intervals.REPLICATES
    return sums, sizes, effective_counts(sums.sum(axis=(0, 1)), fourth_powers)


def _normalise(gains: Array) -> Array:
    """Turn gains of shape (..., d, outputs) into shares of their sum."""
    total = gains.sum(axis=-2, keepdims=True)
    return gains / np.where(total > 0, total, np.inf)


def shapley_effects(
    f_or_model: Any,
    inputs: Any,
    *,
    n: int = 131072,
    confidence: float = 0.95,
    n_paths: int = 0,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> ShapleyEffects:
    """Estimate Shapley effects, which rank inputs whether or not they are independent.

    An input's effect is the variance that it explains beyond the inputs before it, averaged over
    all their orders. So what inputs explain through an interaction or a correlation is shared.

    Parameters
    ----------
    f_or_model : callable or fitted model
        As for `sobol_indices`.
    inputs : list, dict or JointDistribution
    n : int
        The base size, best a power of two. There are n(d + 1) calls.
    confidence, n_paths, vectorized, executor, rng, progress
        As for `sobol_indices`.

    Returns
    -------
    ShapleyEffects

    Warns
    -----
    KrigingWarning
        As `sobol_indices` does.

    References
    ----------
    Owen (2014); Song, Nelson and Staum (2016); Goda (2021) for one order a point.

    Examples
    --------
    >>> from scipy import stats
    >>> inputs = fk.JointDistribution([stats.norm()] * 2, [[1, 0.6], [0.6, 1]])
    >>> fk.sensitivity.shapley_effects(lambda X: X[:, 0], inputs, rng=0).effects.round(2)
    array([0.82, 0.18])
    """
    subject = Subject(f_or_model, inputs, vectorized, executor)
    laws = subject.laws
    d = len(laws)
    n = checks.check_count("n", n, FEWEST_FAMILIES)
    n += -n % intervals.REPLICATES
    confidence = checks.check_share("confidence", confidence)
    generator = checks.check_rng(rng)
    require_memory(7 * n * d, f"A sample with n={n:,}", "Lower n.")
    U = intervals.replicated_sample(n, 3 * d, generator)
    paths = subject.paths(n_paths, generator)
    call = subject.caller(f_or_model, several_outputs=True)
    method = f"from {n * (d + 1):,} calls, with {100 * confidence:g}% intervals"
    with Progress(progress, "Shapley", "calls", n * (d + 1)):
        gains, sizes, counts = _sum_gains(call, laws, U)
    variance = gains.sum(axis=(0, 1)) / n
    variance[is_constant(variance, sizes)] = 0.0
    gains[..., variance == 0] = 0.0
    effects = _normalise(gains.sum(axis=0))
    simulated = None
    if paths:
        few = U[:SIMULATED_CHAINS]
        on_mean = _normalise(_sum_gains(call, laws, few)[0].sum(axis=0))
        drawn = _normalise(_sum_gains(lambda X: on_paths(paths, X).T, laws, few)[0].sum(axis=0))
        simulated = (effects + drawn - on_mean).T[..., None]
        method += f" that include {n_paths} simulations of the model"
    jackknife = _normalise(intervals.without_each(gains))
    bounds = intervals.interval(effects, jackknife, confidence, simulated).swapaxes(0, 1)
    warnings = [CONSTANT]
    if variance.any():
        warnings = rarity_warnings(np.where(variance > 0, counts, np.inf), n, "Raise n")
    warn_each(warnings)
    outputs = 0 if len(variance) == 1 else slice(None)
    names = checks.input_names(laws.names, d)
    found = effects.T[outputs], bounds[outputs], variance[outputs]
    return ShapleyEffects(names, *found, method, (*subject.warnings, *warnings))
