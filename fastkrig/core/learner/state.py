"""A learner as plain arrays."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.covariance.program import SCALE, WEIGHT
from fastkrig.core.estimation.default_kernel import CONSTANT
from fastkrig.core.estimation.multistart import MODULUS
from fastkrig.core.estimation.search import record
from fastkrig.core.simd.buffers import copy
from fastkrig.core.simd.lanes import WIDTH

PROGRESS = record(
    "#size",  # the runs that it holds
    "#n_calls #n_failed",  # the rows given to the closure, and those whose result was not finite
    "#n_answers #n_queries",
    "#n_calm",  # the queries since one had a doubtful point
    "#n_checked #n_wrong",  # the accepted answers that were checked, and those that were wrong
    "#n_new",  # the runs that have come since the last refit
    "#seed",
    "#is_column",  # whether Python's closure returns its one output as a column
    "jitter",
    "due_checks due_probes",
    "scaling",  # of the variances, by the errors that true calls have revealed
)
PROGRESS_SIZE = PROGRESS.itemsize // 8
# The rows of `marks`: the diagonal of C⁻¹, the last query that a run was nearest to, and whether
# other ranks have yet to hear of it.
PRECISION, LAST_USED, IS_NEWS, N_MARKS = range(4)
# The rows of `box`: the widths that the user gave, and the corners of all true calls.
WIDTHS, LOW, HIGH = range(3)
DEFAULT_CAPACITY = 2000
MOST_CAPACITY = 20_000
MOST_OUTPUTS = 100_000


class LearnerState(NamedTuple):
    """What `Learner.state` returns. Its fields are private, and may change between versions.

    Examples
    --------
    >>> isinstance(fk.Learner(np.sin, [(0, 6)]).state, fk.core.LearnerState)
    True
    """

    numbers: Array
    progress: Any  # those numbers, as one `PROGRESS`
    tolerances: Array
    box: Array
    code: Indices
    values: Array
    table: Array  # the rows of the next three, with a column a run
    points: Array
    outputs: Array
    marks: Array
    upper: Array
    basis: Array  # from here on, all follows from the arrays above
    triangle: Array
    weights: Array
    coefficients: Array
    surprises: Array  # see `risk`
    memory: Array  # scratch space for all that changes the learner
    stamp: Any  # for Numba's cache, as in every state


def lay_out(
    allocate: Callable[[Any, int, int], Array],
    pool: Any,
    d: int,
    m: int,
    capacity: int,
    memory_size: int,
) -> LearnerState:
    """Return a learner whose zeroed arrays come from `allocate`. It reads and writes none."""
    width = (capacity + WIDTH - 1) // WIDTH * WIDTH + 2 * WIDTH + 8
    numbers = allocate(pool, 1, PROGRESS_SIZE)[0]
    table = allocate(pool, d + m + N_MARKS, width)
    return LearnerState(
        numbers=numbers,
        progress=numbers.view(PROGRESS),
        tolerances=allocate(pool, 1, m)[0],
        box=allocate(pool, 3, d),
        code=allocate(pool, d + 1, 6).view(np.int64),
        values=allocate(pool, d + 1, 2),
        table=table,
        points=table[:d],
        outputs=table[d : d + m],
        marks=table[d + m :],
        upper=allocate(pool, capacity, width),
        basis=allocate(pool, 1 + m, width),
        triangle=allocate(pool, 1, 1),
        weights=allocate(pool, m, width),
        coefficients=allocate(pool, m, 1),
        surprises=allocate(pool, 1, width)[0],
        memory=allocate(pool, 1, memory_size)[0],
        stamp=numbers,
    )


@jit
def start(learner: LearnerState, bounds: Array, tolerances: Array, seed: int) -> None:
    """Make a zeroed learner one that has no runs yet. `bounds` has a row an input."""
    progress = learner.progress[0]
    progress.seed = 1 + seed % (MODULUS - 1)
    progress.scaling = 1.0
    copy(tolerances, learner.tolerances)
    learner.values[0, WEIGHT] = 1.0
    for column in range(len(bounds)):
        width = bounds[column, 1] - bounds[column, 0]
        learner.box[WIDTHS, column] = width
        learner.box[LOW, column] = math.inf
        learner.box[HIGH, column] = -math.inf
        learner.values[1 + column, SCALE] = CONSTANT / (width * math.sqrt(len(bounds)))


@jit
def are_sizes_valid(d: float, m: float, capacity: float) -> bool:
    """Tell whether a learner may have these sizes. It needs room to forget and still predict."""
    return d >= 1 and 1 <= m <= MOST_OUTPUTS and 32 + 4 * d <= capacity <= MOST_CAPACITY
