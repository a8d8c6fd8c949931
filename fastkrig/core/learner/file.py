"""A learner's file, which Python and C both read and write. It is a vector of doubles."""

import numpy as np

from fastkrig.core.compiler.jit import Array, control, inner, jit
from fastkrig.core.estimation.multistart import MODULUS, MULTIPLIER
from fastkrig.core.learner.runs import condition
from fastkrig.core.learner.state import LearnerState, are_sizes_valid
from fastkrig.core.simd.buffers import copy

# The header. Its first number has the bytes "fklearn1" on a little-endian machine.
SIGNATURE, CHECKSUM, N_INPUTS, N_OUTPUTS, CAPACITY, HEADER_SIZE = range(6)
MAGIC = float(np.frombuffer(b"fklearn1", "<f8")[0])


@control
def _move(row: Array, file: Array, at: int, is_saving: bool) -> int:
    """Copy a row to or from the file, if that is long enough, and return where the next goes."""
    stop = at + len(row)
    if stop > len(file):
        return stop
    if is_saving:
        copy(row, file[at:stop])
    else:
        copy(file[at:stop], row)
    return stop


@control
def _move_all(learner: LearnerState, file: Array, is_saving: bool) -> int:
    """Copy all that a learner must remember to or from a file, and return where that ends."""
    at = _move(learner.numbers, file, HEADER_SIZE, is_saving)
    n = learner.progress[0].size
    if not 0 <= n <= len(learner.upper):
        return -1
    at = _move(learner.tolerances, file, at, is_saving)
    for row in range(len(learner.box)):
        at = _move(learner.box[row], file, at, is_saving)
    for row in range(len(learner.values)):
        at = _move(learner.values[row], file, at, is_saving)
    for row in range(len(learner.table)):
        at = _move(learner.table[row][:n], file, at, is_saving)
    for row in range(n):
        at = _move(learner.upper[row][row:n], file, at, is_saving)
    return at


@inner
def _checksum(file: Array) -> int:
    result = 0
    for word in file[N_INPUTS:].view(np.int64):
        result = (result * MULTIPLIER + word % MODULUS) % MODULUS
    return result


@jit
def write_file(learner: LearnerState, file: Array) -> int:
    """Return how long a learner's file is, and write it if `file` has room.

    Whatever `file` holds beyond that length is kept, and checksummed. Python puts names there.
    """
    length = _move_all(learner, file, True)
    if 0 < length <= len(file):
        file[SIGNATURE] = MAGIC
        file[N_INPUTS] = len(learner.points)
        file[N_OUTPUTS] = len(learner.outputs)
        file[CAPACITY] = len(learner.upper)
        file[CHECKSUM] = _checksum(file)
    return length


@jit
def is_whole(file: Array) -> bool:
    """Tell whether a file is undamaged, and its header has sizes that a learner may have."""
    if len(file) < HEADER_SIZE or file[SIGNATURE] != MAGIC or file[CHECKSUM] != _checksum(file):
        return False
    d = file[N_INPUTS]
    m = file[N_OUTPUTS]
    return are_sizes_valid(d, m, file[CAPACITY]) and d + m < len(file)


@jit
def read_file(learner: LearnerState, file: Array) -> bool:
    """Fill a new learner of the header's sizes, and tell whether the file agrees with them."""
    progress = learner.progress[0]
    if not 0 < _move_all(learner, file, False) <= len(file) or not 0 < progress.seed < MODULUS:
        return False
    if progress.size:
        condition(learner, learner.memory)
    return 0 <= progress.due_checks < MODULUS
