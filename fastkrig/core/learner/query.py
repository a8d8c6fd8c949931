"""Answering a batch of points in rounds. A driver in any language goes through these steps:

1. `begin`.
2. `assess` the pending rows, on any number of threads.
3. `choose` the wanted rows. If there are none, every value is an answer.
4. Write the closure's results in those rows of the values, `tell` the learner, and go to 2.
"""

import math
from typing import Any, NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, control, inner, jit
from fastkrig.core.estimation.multistart import MODULUS, MULTIPLIER
from fastkrig.core.estimation.search import record
from fastkrig.core.learner.risk import (
    GAP,
    NEAREST,
    POINTS_A_TASK,
    RISK,
    TWIN,
    assess_rows,
    beyond_runs,
    squared_distance,
)
from fastkrig.core.learner.runs import CHECKED, DOUBTED, add_runs, is_usable
from fastkrig.core.learner.state import LAST_USED, LearnerState
from fastkrig.core.simd.buffers import copy

TALLY = record(
    "#n_pending #n_wanted",  # how many of the first `rows` are to be assessed, and to be run
    "#origin",  # why those are wanted
    "#n_calls",
    "#n_not_finite",  # the points and the results that are not
)
TALLY_SIZE = TALLY.itemsize // 8
# The risk of a row whose value is final.
SETTLED = -1.0
# A round runs one doubtful point for so many runs that the learner has, or a few.
RUNS_A_CALL = 16
FEW_CALLS = 4
# If learning does not help, rounds must grow: each has one call for so many before it.
CALLS_A_CALL = 16
# A chosen point lowers the risk of those whose gap from it is within so many of their present gaps.
REACH = 2.0
# Random answers are checked, so many each time that their number grows e-fold, and a few besides.
CHECKS_A_GROWTH = 8.0
CHECKS_AN_ANSWER = 1e-5
# Random checks seldom meet the first sign of a reaction, which is in the riskiest accepted point.
# So a query without doubts runs that one: each at first, and then ever more rarely.
PROBED_QUERIES = 32
ANSWERS_A_PROBE = 100


class Query(NamedTuple):
    """What `fk.core.ask` returns. Its fields are private.

    Examples
    --------
    >>> state = fk.Learner(None, [(0, 6)]).state
    >>> isinstance(fk.core.ask(state, np.ones((5, 1)), np.empty((5, 1))), fk.core.Query)
    True
    """

    Z: Array
    values: Array
    notes: Array  # see `risk`
    rows: Indices
    tally: Any  # one `TALLY`


@control
def _reopen(query: Query) -> None:
    """Make every row pending that has no true value."""
    tally = query.tally[0]
    tally.n_pending = 0
    for row in range(len(query.Z)):
        if query.notes[row, RISK] != SETTLED:
            query.rows[tally.n_pending] = row
            tally.n_pending += 1


@jit
def begin(learner: LearnerState, query: Query) -> None:
    """Start on a query whose tally is zeroed. A point that is not finite gets NaN."""
    progress = learner.progress[0]
    for row in range(len(query.Z)):
        query.notes[row, RISK] = 0.0
        query.notes[row, TWIN] = -1.0
        if not is_usable(query.Z[row]):
            query.notes[row, RISK] = SETTLED
            query.tally[0].n_not_finite += 1
            for output in range(query.values.shape[1]):
                query.values[row, output] = math.nan
    _reopen(query)
    progress.n_queries += 1
    count = len(query.Z)
    growth = math.log1p(count / (progress.n_answers + ANSWERS_A_PROBE))
    progress.due_checks += CHECKS_A_GROWTH * growth + CHECKS_AN_ANSWER * count
    progress.n_answers += count
    progress.n_calm += 1
    probes = min(count / ANSWERS_A_PROBE, PROBED_QUERIES / progress.n_calm)
    progress.due_probes = min(progress.due_probes + probes, 1.0)


@inner
def _keep_doubtful(learner: LearnerState, query: Query) -> None:
    tally = query.tally[0]
    count = 0
    for row in query.rows[: tally.n_pending]:
        note = query.notes[row]
        learner.marks[LAST_USED, int(note[NEAREST])] = learner.progress[0].n_queries
        if note[RISK] > 1:
            query.rows[count] = row
            count += 1
    tally.n_pending = count


@inner
def _riskiest_first(rows: Indices, notes: Array) -> int:
    """Move the riskiest of some rows to their front, and return it."""
    best = 0
    for i in range(len(rows)):
        if notes[rows[i], RISK] > notes[rows[best], RISK]:
            best = i
    rows[0], rows[best] = rows[best], rows[0]
    return rows[0]


@control
def _probe(query: Query) -> int:
    """Move the riskiest accepted row to the front, and return one if there is such a row."""
    _reopen(query)
    rows = query.rows[: query.tally[0].n_pending]
    if len(rows) == 0 or query.notes[_riskiest_first(rows, query.notes), RISK] == 0:
        return 0
    return 1


@inner
def _frontier(learner: LearnerState, query: Query) -> int:
    """Move to the front the row that is farthest beyond the runs in each input. Return how many."""
    rows = query.rows[: query.tally[0].n_pending]
    count = 0
    for column in range(query.Z.shape[1]):
        best = -1
        farthest = 1.0
        for i in range(len(rows)):
            beyond = beyond_runs(learner, column, query.Z[rows[i], column])
            if beyond > farthest:
                best = i
                farthest = beyond
        if best >= count:
            rows[count], rows[best] = rows[best], rows[count]
            count += 1
    return count


@inner
def _spread(learner: LearnerState, query: Query, least: int, most: int) -> int:
    """Move the riskiest pending rows to the front, and return how many.

    Neighbours are nearly copies. So each choice lowers the risks around it, as its run will.
    """
    rows = query.rows[: query.tally[0].n_pending]
    notes = query.notes
    for count in range(min(most, len(rows))):
        chosen = _riskiest_first(rows[count:], notes)
        if notes[chosen, RISK] == SETTLED or (notes[chosen, RISK] <= 1 and count >= least):
            return count
        for row in rows[count + 1 :]:
            gap = squared_distance(learner, query.Z[row], query.Z[chosen])
            if gap == 0:
                notes[row, TWIN] = chosen
                notes[row, RISK] = SETTLED
            elif gap < REACH * notes[row, GAP] and notes[row, RISK] != SETTLED:
                ratio = gap / (REACH * notes[row, GAP])
                notes[row, RISK] *= ratio * ratio
                notes[row, GAP] = min(gap, notes[row, GAP])
    return min(most, len(rows))


@control
def _draw_checks(learner: LearnerState, query: Query) -> int:
    """Move some random accepted rows to the front, as many as are due, and return how many."""
    progress = learner.progress[0]
    if progress.due_checks < 1:
        return 0
    _reopen(query)
    n_accepted = query.tally[0].n_pending
    count = min(int(progress.due_checks), n_accepted)
    n_drawn = 0
    for i in range(count):
        progress.seed = progress.seed * MULTIPLIER % MODULUS
        drawn = i + progress.seed % (n_accepted - i)
        row = query.rows[drawn]
        query.rows[drawn] = query.rows[i]
        if query.notes[row, GAP] > 0:  # or else it is a run
            query.rows[n_drawn] = row
            n_drawn += 1
    progress.due_checks -= count
    query.tally[0].n_pending = n_drawn
    return n_drawn


@jit
def choose(learner: LearnerState, query: Query) -> int:
    """Return how many of the first rows need the closure, once the pending ones are assessed."""
    progress = learner.progress[0]
    tally = query.tally[0]
    tally.n_wanted = 0
    _keep_doubtful(learner, query)
    tally.origin = DOUBTED
    if progress.size and tally.n_calls <= query.Z.shape[1]:
        tally.n_wanted = _frontier(learner, query)
    if tally.n_wanted:
        progress.n_calm = 0
    elif tally.n_pending:
        progress.n_calm = 0
        progress.due_probes = 0.0
        least = 1 + tally.n_calls // CALLS_A_CALL
        most = min(max(progress.size // RUNS_A_CALL, FEW_CALLS, least), len(learner.upper) // 8)
        tally.n_wanted = _spread(learner, query, least, most)
        if least > tally.n_wanted == most:  # more than a round can learn are run as they come
            tally.n_wanted = min(least, tally.n_pending)
    elif progress.due_probes >= 1:
        progress.due_probes = 0.0
        tally.n_wanted = tally.n_pending = _probe(query)
    if tally.n_wanted == 0:
        tally.origin = CHECKED
        tally.n_wanted = _draw_checks(learner, query)
    tally.n_calls += tally.n_wanted
    progress.n_calls += tally.n_wanted
    return tally.n_wanted


@jit
def advance(learner: LearnerState, query: Query) -> int:
    """Take the second and third steps on this thread."""
    pending = query.rows[: query.tally[0].n_pending]
    for top in range(0, len(pending), POINTS_A_TASK):
        rows = pending[top : top + POINTS_A_TASK]
        assess_rows(learner, query.Z, rows, query.values, query.notes, learner.memory)
    return choose(learner, query)


@jit
def tell(learner: LearnerState, query: Query) -> None:
    """Learn the true values that now stand in the wanted rows."""
    tally = query.tally[0]
    wanted = query.rows[: tally.n_wanted]
    for row in wanted:
        query.notes[row, RISK] = SETTLED
        if not is_usable(query.values[row]):
            tally.n_not_finite += 1
            learner.progress[0].n_failed += 1
    learned = wanted[: len(learner.upper) // 8]
    has_changed = add_runs(learner, query.Z, query.values, learned, tally.origin)
    count = 0
    for row in query.rows[tally.n_wanted : tally.n_pending]:
        twin = int(query.notes[row, TWIN])
        if twin >= 0:
            copy(query.values[twin], query.values[row])
        else:
            query.rows[count] = row
            count += 1
    tally.n_pending = count
    tally.n_wanted = 0
    if has_changed:
        _reopen(query)
