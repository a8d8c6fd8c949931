"""The state of a search for the best theta, and how it asks its objective for values.

The objective is a callback, so one compiled search serves a likelihood that runs in the core and
one that Python evaluates. It is called with a request, and answers in the search's arrays:

=============  =================================================================================
`VALUE`        at the entries' `trial` and the state's `jitter`, set `value` and `variance_step`
`DERIVATIVES`  at the latest value, set the entries' `gradient`, and the average `information`
`PATTERN`      at the latest value, set `pattern` and `spacing`
=============  =================================================================================
"""

from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.callbacks import call
from fastkrig.core.compiler.jit import Array, control

VALUE, DERIVATIVES, PATTERN = range(3)
SCRATCH_ROWS = 9
# What an entry of theta stands for, which decides its starts. Any other role starts at zero.
ROLES = "other", "lengthscale", "nugget", "variance", "power", "period", "custom"
OTHER, LENGTHSCALE, NUGGET, VARIANCE, POWER, PERIOD, CUSTOM = range(len(ROLES))
N_ROLES = len(ROLES)


def record(*fields: str) -> np.dtype[np.void]:
    """Return a record of floats, and of integers where the names begin with a hash."""
    names = " ".join(fields).split()
    kinds = [(name.lstrip("#"), np.int64 if name[0] == "#" else np.float64) for name in names]
    return np.dtype(kinds, align=True)


# One entry of theta. The caller sets the fields up to `stagger`.
ENTRY = record(
    "#role lower upper",
    "given",  # the user's start, or NaN
    "stagger",  # the logarithm of what its default starts are multiplied by
    "best",  # the result, and before the search a former one
    "origin",  # what a series of starts is derived from
    "current",  # where the present local search stands
    "trial evaluated gradient",
)
# The caller sets the fields up to `uncorrelated`.
STATE = record(
    "#strategies",  # which starts to try: see `multistart`
    "#n_random",  # how many searches from random starts to add
    "#n_runs #n_in_frame",  # the runs in the likelihood, and all those whose spacing they keep
    "#n_inputs",  # the inputs that vary
    "tolerance",  # the gain at which a local search stops, or zero for the default
    "#function #data",  # the objective's callback
    "#prior",  # zero, or a Python callback's data: `exact` calls it to add a prior to each answer
    "uncorrelated",  # the value without any correlation
    "jitter",  # the least that the objective should add, which widens its optima
    "value by_log_variance",
    "variance_step",  # the logarithm of the variance that suits the data over the present one
    "pattern",  # by how many standard errors the residuals of neighbouring runs agree
    "spacing",  # the least typical distance of runs along an input, over its range
    "#roles #seed #n_evaluations #n_reported evaluated_jitter current_value",
    "best_value #has_converged",
)


class Search(NamedTuple):
    entries: Any  # an `ENTRY` for each entry of theta
    state: Any  # one `STATE`
    information: Array
    scratch: Array  # the same, with `SCRATCH_ROWS` more rows


@control
def ask(state: Any, request: int) -> None:
    call(state.function, state.data, request)


@control
def evaluate(entries: Any, state: Any) -> float:
    """Move the trial inside the bounds, and return the value there, unless that is the latest."""
    is_new = state.n_evaluations == 0 or state.jitter != state.evaluated_jitter
    for entry in entries:
        entry.trial = min(max(entry.trial, entry.lower), entry.upper)
        is_new |= entry.trial != entry.evaluated
        entry.evaluated = entry.trial
    if is_new:
        state.evaluated_jitter = state.jitter
        state.n_evaluations += 1
        ask(state, VALUE)
    return state.value
