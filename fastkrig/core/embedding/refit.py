"""Estimating a state's kernel again, for jitted callers."""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.callbacks import NO_CALLBACK
from fastkrig.core.compiler.jit import Array, allocating_jit, control
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.combination import CombinedState, exact_member, is_exact
from fastkrig.core.embedding.exact_learning import factorise
from fastkrig.core.embedding.fields import FIXED, LEARNING
from fastkrig.core.embedding.interface import (
    BUSY,
    NOT_FINITE,
    OK,
    SIZE,
    UNSUPPORTED,
    AnyState,
    estimate_again,
    implements,
)
from fastkrig.core.embedding.locks import begin_change, end_change
from fastkrig.core.embedding.state import KNOWN, NUGGET, REFITS, SHARE, VARIANCE, State
from fastkrig.core.embedding.workspace import LINE, Workspace, memory_of, scratch_of
from fastkrig.core.estimation.exact import ExactLikelihood, maximise_exact
from fastkrig.core.estimation.likelihood import LEAST_VARIANCE, USED, is_rounding_for
from fastkrig.core.estimation.multistart import FORMER, IF_UNCORRELATED, ISOTROPIC, leave_plateaus
from fastkrig.core.estimation.parameters import LINK, set_covariance
from fastkrig.core.estimation.search import ENTRY, SCRATCH_ROWS, STATE, Search
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import SMALL
from fastkrig.core.simd.buffers import take

# A state's `search` is empty if the core cannot estimate its parameters. Otherwise it begins with
# these numbers, and goes on with the bytes of the entries and links, the corner and the factors.
IS_RESTRICTED, UNIT, N_INPUTS, LINKS_START, CORNER_START, ENTRIES_START = range(6)


@control
def _copy_runs(state: State, problem: ExactLikelihood, gains: Array, memory: Array) -> int:
    """Copy the runs, and return how many outputs say anything about the kernel.

    Those come first, each times its gain, which makes them alike in size. The others, which the
    trend alone fits, have the gain zero.
    """
    design = problem.design
    n = len(problem.X)
    p = len(state.triangle)
    m = len(gains)
    for j in range(n):
        problem.noise[0, j] = state.noise[SHARE, j]
        problem.noise[1, j] = state.noise[KNOWN, j]
        for column in range(len(state.points)):
            problem.X[j, column] = state.points[column, j]
        for i in range(p + m):
            design[i, j] = state.design[i, j]
    memory[0] = 0
    count = 0
    has_signal = False
    least_squares(design, n, take(memory, p, p), take(memory, m, p), gains, take(memory, 1, p)[0])
    for output in range(m):
        largest = abs(state.prior_coefficients[output, 0]) if p else 0.0
        for j in range(n):
            largest = max(largest, abs(state.design[p + output, j]))
        is_signal = n > p and not is_rounding_for(gains[output], n, largest)
        has_signal |= is_signal
        if problem.factors[-1]:  # the outputs share one variance
            gains[output] = 1.0
        else:
            gains[output] = math.sqrt(state.search[UNIT] * n / gains[output]) if is_signal else 0.0
    for i in range(p + m):
        gain = 1.0 if i < p else gains[i - p]
        for j in range(n if gain else 0):
            design[count, j] = state.design[i, j] * gain
        count += gain > 0
    return (count - p) * has_signal


@control
def _exchange(state: State, values: Array, scalars: Array, scales: Array) -> None:
    for row in range(len(values)):
        for i in range(2):
            state.values[row, i], values[row, i] = values[row, i], state.values[row, i]
    for i in (VARIANCE, NUGGET):
        state.scalars[i], scalars[i] = scalars[i], state.scalars[i]
    for i in range(len(scales)):
        state.scales[i], scales[i] = scales[i], state.scales[i]


@control
def _search(state: State, search: Search, problem: ExactLikelihood, memory: Array) -> bool:
    """Search from the present theta, and tell whether the likelihood was finite anywhere."""
    entries = search.entries
    settings = search.state[0]
    n = len(problem.X)
    for i in range(len(entries)):
        entries[i].best = state.theta[i]
    leave_plateaus(entries)
    for entry in entries:
        entry.best = entry.origin
    # An estimate from a few runs may be far off, and on few runs more starts cost little.
    settings.strategies = FORMER | IF_UNCORRELATED | ISOTROPIC * (n <= SMALL)
    settings.n_runs = n
    settings.n_in_frame = n
    settings.n_inputs = int(state.search[N_INPUTS])
    maximise_exact(search, problem, NO_CALLBACK, memory)
    return settings.best_value > -math.inf


@control
def _adopt(
    state: State, search: Search, problem: ExactLikelihood, gains: Array, memory: Array, work: Array
) -> bool:
    """Give the state the estimates, or leave it as it was if they have no factor."""
    memory[0] = 0
    m = len(gains)
    count = 0
    variance = 0.0
    values = take(memory, len(state.code), 2)
    parts = take(memory, 1, len(problem.factors))[0]
    scalars = take(memory, 1, len(state.scalars))[0]
    scales = take(memory, 1, m)[0]
    program = Program(state.code, values)
    entries = search.entries
    ratio = set_covariance(entries, problem.links, problem.factors, problem.corner, program, parts)[
        0
    ]
    for output in range(m):
        scales[output] = state.scales[output] * state.scalars[VARIANCE]
        if gains[output]:
            scales[output] = problem.variances[USED, count] / gains[output] / gains[output]
            count += 1
        variance += scales[output] / m
    for output in range(m):
        scales[output] = max(scales[output] / variance, 1e-300)
    scalars[VARIANCE] = variance
    scalars[NUGGET] = ratio * variance
    for is_first in (True, False):
        _exchange(state, values, scalars, scales)
        if factorise(state, scratch_of(work)) and is_first:
            for i in range(len(entries)):
                state.theta[i] = entries[i].best
            state.sizes[REFITS] += 1
            return True
    return False


@implements(estimate_again, State)
@allocating_jit
def _refit_exact(state: State, work_memory: Array) -> int:
    numbers = state.search
    sizes = state.sizes
    if len(numbers) == 0:
        return UNSUPPORTED
    n = sizes[SIZE]
    d = len(state.points)
    p = len(state.triangle)
    m = len(state.scales)
    middle = int(numbers[LINKS_START])
    stop = int(numbers[CORNER_START])
    size = len(state.theta)
    entries = numbers[ENTRIES_START:middle].copy().view(ENTRY)
    squares = np.empty((size, size)), np.empty((size + SCRATCH_ROWS, size))
    search = Search(entries, np.zeros(1, STATE), *squares)
    covariance = (
        state.code,
        numbers[middle:stop].view(LINK),
        numbers[stop + d :],
        numbers[stop:][:d],
    )
    runs = np.empty((n, d)), np.empty((2, n))
    design = np.empty((p + m, n))
    variances = np.empty((2, m))
    gains = np.empty(m)
    options: Any = (
        np.empty((0, 0), np.int64),
        numbers[IS_RESTRICTED] > 0,
        LEAST_VARIANCE * numbers[UNIT],
    )
    problem = ExactLikelihood(*covariance, *runs, design, *options, variances)  # type: ignore[call-arg]
    # All is allocated before the lock is taken, which an exception would leave held.
    memory = np.empty(maximise_exact(search, problem, NO_CALLBACK, np.empty(1)))
    status = begin_change(sizes, work_memory)
    if status != OK:
        return status
    count = _copy_runs(state, problem, gains, memory) if sizes[SIZE] == n else -1
    if count > 0:
        used = variances.reshape(2 * m)[: 2 * count].reshape(2, count)
        problem = ExactLikelihood(*covariance, *runs, design[: p + count], *options, used)  # type: ignore[call-arg]
        is_found = _search(state, search, problem, memory)
        if not (is_found and _adopt(state, search, problem, gains, memory, work_memory)):
            status = NOT_FINITE
    end_change(sizes, work_memory, count > 0)
    return BUSY if count < 0 else status


@implements(estimate_again, CombinedState)
@allocating_jit
def _refit_members(state: CombinedState, memory: Array) -> int:
    if state.sizes[LEARNING] == FIXED:
        return UNSUPPORTED
    status = begin_change(state.sizes, memory)
    if status != OK:
        return status
    memory[LINE] = 0.0  # the lock of the members' own workspace
    for k in range(len(state.weights)):
        if is_exact(state, k):
            status = max(status, _refit_exact(exact_member(state, k), memory[LINE:]))
        else:
            status = UNSUPPORTED
    end_change(state.sizes, memory, True)
    return status


@allocating_jit
def refit(state: AnyState, work: Workspace) -> int:
    """Estimate the kernel's free parameters again, from their present values, in O(n³).

    It maximises the model's likelihood on the points that the state now holds, as `Kriging.fit`
    does, on the calling thread. Transforms stay as they are, and so do the bounds, and an input
    that was constant in the model's runs stays unused. Unlike the other functions it allocates,
    about n² doubles. Refitting whenever the size has grown by a quarter is usually enough.

    Parameters
    ----------
    state : State
        A mixture keeps its weights. Each member that can be refitted is, whatever the status.
    work : Workspace

    Returns
    -------
    int
        `OK`, also if nothing is free or the trend alone fits the runs. Or, with the state as it
        was: `WRONG_SIZE`, `BUSY`, `NOT_FINITE` if the likelihood is nowhere finite, or
        `UNSUPPORTED` for a model whose method is neither "reml" nor "ml".

    Examples
    --------
    >>> x = np.linspace(0, 6, 25)
    >>> state = fk.Kriging().fit(x[::2], np.sin(x[::2])).to_state(capacity=25)
    >>> work = fk.core.workspace(state)
    >>> status = fk.core.append(state, x[1::2, None].copy(), np.sin(x[1::2]), work)
    >>> fk.core.refit(state, work) == fk.core.OK
    True
    >>> round(fk.core.predict_mean(state, np.array([1.0]), work), 3)
    0.841
    """
    return estimate_again(state, memory_of(work))
