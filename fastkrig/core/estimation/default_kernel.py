"""Estimating the default kernel from bare runs, where no `Hyperparameters` of Python describes it.

That kernel is one leaf with a length-scale for each input, under a constant trend and REML.
"""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.callbacks import NO_CALLBACK
from fastkrig.core.compiler.jit import Array, Indices, control, inner, jit
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    FORMER_HEADER,
    IS_STATIONARY,
    SCALE,
    SHAPE,
    WEIGHT,
    Program,
)
from fastkrig.core.estimation.exact import ExactLikelihood, maximise_exact
from fastkrig.core.estimation.likelihood import LEAST_VARIANCE
from fastkrig.core.estimation.multistart import leave_plateaus
from fastkrig.core.estimation.parameters import LINK
from fastkrig.core.estimation.search import ENTRY, LENGTHSCALE, SCRATCH_ROWS, STATE, Search
from fastkrig.core.simd.buffers import SPARE, clear, take
from fastkrig.core.simd.lanes import on_stack

# The records' lengths in doubles.
ENTRY_SIZE = ENTRY.itemsize // 8
STATE_SIZE = STATE.itemsize // 8
LINK_SIZE = LINK.itemsize // 8
# The Matérn 5/2 profile is one of √5·|h|/ℓ.
CONSTANT = math.sqrt(5)
# In units of an input's range.
SHORTEST = 1e-6
LONGEST = 1e4


@jit
def write_code(code: Indices, family: int) -> None:
    """Make a zeroed table the code of one leaf that reads every input."""
    code[0, FAMILY] = family
    code[0, COLUMN_COUNT] = len(code) - 1
    code[0, ENDS_TERM] = 1
    code[0, FORMER_HEADER] = -1
    code[0, IS_STATIONARY] = 1
    for column in range(len(code) - 1):
        code[1 + column, COLUMN] = column


@control
def take_search(size: int, memory: Array) -> Search:
    """Return an unfilled search for a theta of that size."""
    entries = take(memory, 1, size * ENTRY_SIZE)[0].view(ENTRY)
    state = take(memory, 1, STATE_SIZE)[0].view(STATE)
    information = take(memory, size, size)
    return Search(entries, state, information, take(memory, size + SCRATCH_ROWS, size))


@control
def _take_problem(code: Indices, n: int, m: int, size: int, memory: Array) -> ExactLikelihood:
    X = take(memory, n, len(code) - 1)
    return ExactLikelihood(
        code=code,
        links=take(memory, 1, size * LINK_SIZE)[0].view(LINK),
        factors=take(memory, 1, 2 * len(code) + 3)[0],
        corner=X[0],
        X=X,
        noise=take(memory, 2, n),
        design=take(memory, 1 + m, n),
        neighbours=take(memory, 0, 1).view(np.int64),
        restricted=True,
        least_variance=LEAST_VARIANCE,
        variances=take(memory, 2, m),
    )


@jit
def search_size(n: int, d: int, m: int) -> int:
    """Return how long the scratch space of `estimate_scales` must be."""
    counter = on_stack(1, 1)[0]
    counter[0] = 0
    code = take(counter, d + 1, 6).view(np.int64)
    search = take_search(d, counter)
    problem = _take_problem(code, n, m, d, counter)
    taken = int(counter[0]) + SPARE
    return taken + maximise_exact(search, problem, NO_CALLBACK, counter)


@control
def describe(ranges: Array, longest: float, entries: Any, links: Any, factors: Array) -> None:
    """Write how theta sets the kernel. It has an entry for each input whose range is positive."""
    clear(factors)
    factors[WEIGHT] = 1.0
    number = 0
    for column in range(len(ranges)):
        factors[2 * (1 + column) + SHAPE] = 1.0
        if ranges[column] > 0:
            part = 2 * (1 + column) + SCALE
            factors[part] = CONSTANT / ranges[column]
            links[number].part = part
            links[number].entry = number
            links[number].sign = -1.0
            entry = entries[number]
            entry.role = LENGTHSCALE
            entry.lower = math.log(SHORTEST)
            entry.upper = math.log(longest)
            entry.given = math.nan
            entry.stagger = 0.0
            number += 1


@inner
def extent(numbers: Array) -> tuple[float, float]:
    low = math.inf
    high = -math.inf
    for number in numbers:
        low = min(low, number)
        high = max(high, number)
    return low, high


@control
def count_positive(numbers: Array) -> int:
    count = 0
    for number in numbers:
        if number > 0:
            count += 1
    return count


@control
def _copy_runs(runs: Array, n: int, ranges: Array, problem: ExactLikelihood) -> None:
    """Copy evenly spaced runs, with the outputs whose range is positive in units of that range."""
    count, d = problem.X.shape
    clear(problem.noise)
    for i in range(count):
        run = i * n // count
        problem.design[0, i] = 1.0
        for column in range(d):
            problem.X[i, column] = runs[column, run]
        term = 1
        for row in range(d, len(ranges)):
            if ranges[row] > 0:
                problem.design[term, i] = (runs[row, run] - runs[row, 0]) / ranges[row]
                term += 1


@control
def estimate_scales(
    program: Program,
    runs: Array,
    n: int,
    count: int,
    ranges: Array,
    longest: float,
    strategies: int,
    memory: Array,
) -> None:
    """Give the program the scales that suit `count` of n runs, unless those say nothing of them.

    `runs` has a row for each input and then for each output, and `ranges` an entry for each row.
    A row whose range is zero is left out. The `FORMER` start is the program's present scales.
    """
    d = len(program.code) - 1
    size = count_positive(ranges[:d])
    m = count_positive(ranges[d:])
    if size == 0 or m == 0:
        return
    memory[0] = 0
    search = take_search(size, memory)
    problem = _take_problem(program.code, count, m, size, memory)
    entries = search.entries
    describe(ranges[:d], longest, entries, problem.links, problem.factors)
    _copy_runs(runs, n, ranges, problem)
    for link in problem.links:
        scale = program.values[link.part // 2, SCALE]
        entries[link.entry].best = math.log(problem.factors[link.part] / scale)
    if search_again(search, problem, strategies, size, memory[int(memory[0]) + SPARE :]):
        for link in problem.links:
            theta = entries[link.entry].best
            program.values[link.part // 2, SCALE] = problem.factors[link.part] * math.exp(-theta)


@control
def search_again(
    search: Search, problem: ExactLikelihood, strategies: int, n_inputs: int, memory: Array
) -> bool:
    """Search, with the entries' best as the former result. Tell whether any value was finite."""
    leave_plateaus(search.entries)
    for entry in search.entries:
        entry.best = entry.origin
    settings = search.state[0]
    settings.strategies = strategies
    settings.n_random = 0
    settings.n_runs = len(problem.X)
    settings.n_in_frame = len(problem.X)
    settings.n_inputs = n_inputs
    settings.tolerance = 0.0
    settings.prior = 0
    settings.jitter = 0.0
    settings.n_reported = 0
    lacks_memory = maximise_exact(search, problem, NO_CALLBACK, memory) > 0
    return not lacks_memory and settings.best_value > -math.inf
