"""Estimating an embedded member's kernel. The C library holds a translation of this file."""

import math
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.callbacks import NO_CALLBACK
from fastkrig.core.compiler.jit import Array, Indices, control
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.state import (
    JITTER,
    KNOWN,
    NUGGET,
    SHARE,
    VARIANCE,
    jitter_needed,
    noise_ratio,
)
from fastkrig.core.estimation.default_kernel import (
    ENTRY_SIZE,
    LINK_SIZE,
    LONGEST,
    count_positive,
    describe,
    extent,
    search_again,
    take_search,
)
from fastkrig.core.estimation.exact import ExactLikelihood, maximise_exact
from fastkrig.core.estimation.likelihood import LEAST_VARIANCE, USED, is_rounding_for
from fastkrig.core.estimation.multistart import FORMER, FROM_SCRATCH, IF_UNCORRELATED, ISOTROPIC
from fastkrig.core.estimation.parameters import LINK, set_covariance
from fastkrig.core.estimation.search import ENTRY, N_ROLES, Search
from fastkrig.core.linalg.cholesky import factor_matrix
from fastkrig.core.linalg.least_squares import least_squares
from fastkrig.core.linalg.triangular import SMALL, transpose
from fastkrig.core.simd.buffers import SPARE, copy, take
from fastkrig.core.simd.lanes import WIDTH, on_stack

# A member's `search` is empty if the core cannot estimate its parameters. Otherwise it begins with
# these numbers, and goes on with the bytes of the entries and links, the corner and the factors.
IS_RESTRICTED, UNIT, N_INPUTS, LINKS_START, CORNER_START, ENTRIES_START = range(6)
# A new kernel is first estimated on half of the runs, on a quarter and so on, down to this many.
SMALLEST_STAGE = 100


class Fitted(NamedTuple):
    """The fields of an exact member that a search reads. It changes the last four."""

    n: int
    search: Array
    code: Indices
    points: Array
    noise: Array
    design: Array
    prior_coefficients: Array
    values: Array
    theta: Array
    scales: Array
    scalars: Array


@control
def _take_problem(fitted: Fitted, n: int, m: int, memory: Array) -> ExactLikelihood:
    """Return an unfilled problem of n runs and m outputs."""
    numbers = fitted.search
    d = len(fitted.points)
    corner_start = int(numbers[CORNER_START])
    return ExactLikelihood(
        code=fitted.code,
        links=numbers[int(numbers[LINKS_START]) : corner_start].view(LINK),
        factors=numbers[corner_start + d :],
        corner=numbers[corner_start : corner_start + d],
        X=take(memory, n, d),
        noise=take(memory, 2, n),
        design=take(memory, len(fitted.design) - len(fitted.scales) + m, n),
        neighbours=take(memory, 0, 1).view(np.int64),
        restricted=numbers[IS_RESTRICTED] > 0,
        least_variance=LEAST_VARIANCE * numbers[UNIT],
        variances=take(memory, 2, m),
    )


@control
def kernel_search_size(fitted: Fitted) -> int:
    """Return how long the scratch space of the functions below must be."""
    counter = on_stack(1, 1)[0]
    counter[0] = 0
    take(counter, 1, len(fitted.scales))
    search = take_search(len(fitted.theta), counter)
    problem = _take_problem(fitted, fitted.n, len(fitted.scales), counter)
    taken = int(counter[0]) + SPARE
    return taken + maximise_exact(search, problem, NO_CALLBACK, counter)


@control
def _find_gains(fitted: Fitted, gains: Array, memory: Array) -> int:
    """Return how many outputs say anything about the kernel, and write gains that make them alike.

    The others, which the trend alone fits, have the gain zero.
    """
    n = fitted.n
    m = len(gains)
    p = len(fitted.design) - m
    memory[0] = 0
    rows = take(memory, p + m, n)
    for i in range(p + m):
        copy(fitted.design[i][:n], rows[i])
    least_squares(rows, n, take(memory, p, p), take(memory, m, p), gains, take(memory, 1, p)[0])
    shares_variance = fitted.search[-1] != 0
    is_any_signal = False
    for output in range(m):
        low, high = extent(fitted.design[p + output][:n])
        level = abs(fitted.prior_coefficients[output, 0]) if p else 0.0
        is_signal = n > p and not is_rounding_for(gains[output], n, max(level, -low, high))
        is_any_signal |= is_signal
        if shares_variance:
            gains[output] = 1.0
        else:
            gains[output] = math.sqrt(fitted.search[UNIT] * n / gains[output]) if is_signal else 0.0
    return count_positive(gains) if is_any_signal else 0


@control
def _copy_runs(fitted: Fitted, gains: Array, problem: ExactLikelihood) -> None:
    """Copy evenly spaced runs, with those outputs that have a gain."""
    count, d = problem.X.shape
    p = len(fitted.design) - len(gains)
    for j in range(count):
        run = j * fitted.n // count
        problem.noise[0, j] = fitted.noise[SHARE, run]
        problem.noise[1, j] = fitted.noise[KNOWN, run]
        for column in range(d):
            problem.X[j, column] = fitted.points[column, run]
        row = 0
        for i in range(len(fitted.design)):
            gain = 1.0 if i < p else gains[i - p]
            if gain > 0:
                problem.design[row, j] = fitted.design[i, run] * gain
                row += 1


@control
def _adopt(
    fitted: Fitted, search: Search, problem: ExactLikelihood, gains: Array, memory: Array
) -> None:
    """Set the kernel at the entries' trial, and the variances of the outputs that have a gain."""
    scales = fitted.scales
    program = Program(fitted.code, fitted.values)
    parts = memory[: len(problem.factors)]
    last_parts = set_covariance(
        search.entries, problem.links, problem.factors, problem.corner, program, parts
    )
    count = 0
    variance = 0.0
    for output in range(len(scales)):
        scales[output] *= fitted.scalars[VARIANCE]
        if gains[output]:
            scales[output] = problem.variances[USED, count] / gains[output] / gains[output]
            count += 1
        variance += scales[output] / len(scales)
    for output in range(len(scales)):
        scales[output] = max(scales[output] / variance, 1e-300)
    fitted.scalars[VARIANCE] = variance
    fitted.scalars[NUGGET] = last_parts[0] * variance
    for i in range(len(fitted.theta)):
        fitted.theta[i] = search.entries[i].best


@control
def estimate_kernel(
    fitted: Fitted, count: int, strategies: int, gains: Array, memory: Array
) -> bool:
    """Search on `count` of the runs, and on the outputs that have a gain, from the present theta.

    Tell whether the likelihood was finite anywhere. If it was not, nothing changes.
    """
    memory[0] = 0
    search = take_search(len(fitted.theta), memory)
    problem = _take_problem(fitted, count, count_positive(gains), memory)
    rest = memory[int(memory[0]) + SPARE :]
    described = fitted.search[ENTRIES_START : int(fitted.search[LINKS_START])].view(ENTRY)
    for i in range(len(described)):
        entry = search.entries[i]
        entry.role = described[i].role
        entry.lower = described[i].lower
        entry.upper = described[i].upper
        entry.given = described[i].given
        entry.stagger = described[i].stagger
        entry.best = fitted.theta[i]
        entry.trial = fitted.theta[i]
    if count_positive(gains):
        _copy_runs(fitted, gains, problem)
        if not search_again(search, problem, strategies, int(fitted.search[N_INPUTS]), rest):
            return False
    _adopt(fitted, search, problem, gains, rest)
    return True


@control
def has_signal(fitted: Fitted, memory: Array) -> bool:
    """Tell whether the runs say anything about the kernel."""
    return _find_gains(fitted, memory[: len(fitted.scales)], memory[len(fitted.scales) :]) > 0


@control
def estimate_kernel_again(fitted: Fitted, memory: Array) -> bool:
    """Estimate a kernel that has been fitted before, unless the trend alone fits the runs."""
    gains = memory[: len(fitted.scales)]
    rest = memory[len(gains) :]
    if _find_gains(fitted, gains, rest) == 0:
        return True
    strategies = FORMER | IF_UNCORRELATED
    if fitted.n <= SMALL:  # an estimate from a few runs may be far off, and more starts cost little
        strategies |= ISOTROPIC
    return estimate_kernel(fitted, fitted.n, strategies, gains, rest)


# The rest serves the C library alone.


@control
def is_described(fitted: Fitted) -> bool:
    """Tell whether `search` is there and agrees with the member, as one from a file may not."""
    numbers = fitted.search
    links_start = ENTRIES_START + len(fitted.theta) * ENTRY_SIZE
    n_parts = 2 * len(fitted.code) + 3
    corner_start = len(numbers) - n_parts - len(fitted.points)
    if corner_start < links_start or not 1 <= numbers[N_INPUTS] <= len(fitted.points):
        return False
    is_sound = numbers[LINKS_START] == links_start and numbers[CORNER_START] == corner_start
    for entry in numbers[ENTRIES_START:links_start].view(ENTRY):
        is_sound &= 0 <= entry.role < N_ROLES
    for link in numbers[links_start:corner_start].view(LINK):
        is_sound &= 0 <= link.part < n_parts and 0 <= link.entry < len(fitted.theta)
    return is_sound


@control
def description_size(d: int, size: int) -> int:
    """Return the length of the default kernel's `search`, if `size` of d inputs vary."""
    return ENTRIES_START + size * (ENTRY_SIZE + LINK_SIZE) + d + 2 * (d + 1) + 3


@control
def describe_runs(points: Array, Y: Array, numbers: Array, variances: Array, floors: Array) -> int:
    """Write the `search` of the default kernel and first variances, and return theta's size."""
    n = len(Y)
    d = len(points)
    size = 0
    for column in range(d):
        low, high = extent(points[column][:n])
        if high > low:
            size += 1
    links_start = ENTRIES_START + size * ENTRY_SIZE
    corner_start = links_start + size * LINK_SIZE
    ranges = numbers[corner_start : corner_start + d]  # any corner suits a stationary kernel
    for column in range(d):
        low, high = extent(points[column][:n])
        ranges[column] = high - low
    entries = numbers[ENTRIES_START:links_start].view(ENTRY)
    links = numbers[links_start:corner_start].view(LINK)
    describe(ranges, LONGEST, entries, links, numbers[corner_start + d : description_size(d, size)])
    numbers[IS_RESTRICTED] = 1.0
    numbers[UNIT] = 1.0
    numbers[N_INPUTS] = max(size, 1)
    numbers[LINKS_START] = links_start
    numbers[CORNER_START] = corner_start
    for output in range(len(variances)):
        variances[output] = Y[0, output] * Y[0, output] if Y[0, output] else 1.0
        is_constant = n > 1
        for j in range(n):
            is_constant &= Y[j, output] == Y[0, output]
        if is_constant:
            variances[output] *= LEAST_VARIANCE
            floors[output] = variances[output]
    return size


@control
def estimate_new_kernel(fitted: Fitted, memory: Array) -> bool:
    """Estimate a kernel from scratch, in stages that each double the runs."""
    gains = memory[: len(fitted.scales)]
    rest = memory[len(gains) :]
    _find_gains(fitted, gains, rest)
    smallest = max(SMALLEST_STAGE, 5 * (len(fitted.theta) + 2))
    n_halvings = 0
    while fitted.n >= 4 * smallest and fitted.n >> n_halvings >= 2 * smallest:
        n_halvings += 1
    strategies = FROM_SCRATCH
    for halvings in range(n_halvings, 0, -1):
        if estimate_kernel(fitted, fitted.n >> halvings, strategies, gains, rest):
            strategies = FORMER | IF_UNCORRELATED
    return estimate_kernel(fitted, fitted.n, strategies, gains, rest)


@control
def factor_fitted(fitted: Fitted, capacity: int, memory: Array) -> Array:
    """Return the factor, and set the jitter that it took, which is NaN if none sufficed."""
    n = fitted.n
    memory[0] = 0
    X = take(memory, n, len(fitted.points))
    ratios = take(memory, 1, n)[0]
    upper = take(memory, n, (n + WIDTH - 1) // WIDTH * WIDTH + 8)
    transpose(fitted.points[:, :n], X)
    for j in range(n):
        ratios[j] = noise_ratio(fitted.noise, fitted.scalars, j)
    jitter = jitter_needed(fitted.noise, fitted.scalars, n, capacity)
    program = Program(fitted.code, fitted.values)
    fitted.scalars[JITTER] = factor_matrix(program, X, fitted.points, ratios, jitter, upper)
    return upper
