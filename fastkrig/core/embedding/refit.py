"""Estimating a state's kernel again, for jitted callers."""

import numpy as np

from fastkrig.core.compiler.jit import Array, allocating_jit, control
from fastkrig.core.embedding.combination import CombinedState, exact_member, is_exact
from fastkrig.core.embedding.exact_learning import factorise
from fastkrig.core.embedding.fields import FIXED, LEARNING
from fastkrig.core.embedding.interface import (
    BUSY,
    NOT_FINITE,
    OK,
    SIZE,
    UNSUPPORTED,
    VERSION,
    AnyState,
    estimate_again,
    implements,
)
from fastkrig.core.embedding.kernel_search import (
    Fitted,
    estimate_kernel_again,
    has_signal,
    kernel_search_size,
)
from fastkrig.core.embedding.locks import begin_change, end_change
from fastkrig.core.embedding.state import REFITS, State
from fastkrig.core.embedding.workspace import LINE, Workspace, memory_of, scratch_of


@control
def _refit_in(state: State, fitted: Fitted, memory: Array, work: Array) -> bool:
    """Give the state new estimates, or leave it as it was if they have no factor."""
    if not estimate_kernel_again(fitted, memory):
        return False
    _exchange(state, fitted)
    if factorise(state, scratch_of(work)):
        state.sizes[REFITS] += 1
        return True
    _exchange(state, fitted)
    factorise(state, scratch_of(work))
    return False


@control
def _swap(first: Array, second: Array) -> None:
    for i in range(len(first)):
        first[i], second[i] = second[i], first[i]


@control
def _exchange(state: State, fitted: Fitted) -> None:
    for row in range(len(state.values)):
        _swap(state.values[row], fitted.values[row])
    _swap(state.theta, fitted.theta)
    _swap(state.scales, fitted.scales)
    _swap(state.scalars, fitted.scalars)


@implements(estimate_again, State)
@allocating_jit
def _refit_exact(state: State, work_memory: Array) -> int:
    if len(state.search) == 0:
        return UNSUPPORTED
    sizes = state.sizes
    version = sizes[VERSION]
    # All is allocated before the lock is taken, which an exception would leave held.
    fitted = Fitted(
        n=sizes[SIZE],
        search=state.search,
        code=state.code,
        points=state.points,
        noise=state.noise,
        design=state.design,
        prior_coefficients=state.prior_coefficients,
        values=state.values.copy(),
        theta=state.theta.copy(),
        scales=state.scales.copy(),
        scalars=state.scalars.copy(),
    )
    memory = np.empty(kernel_search_size(fitted))
    status = begin_change(sizes, work_memory)
    if status != OK:
        return status
    if sizes[VERSION] != version + 1:  # another thread has changed the state meanwhile
        end_change(sizes, work_memory, False)
        return BUSY
    has_changed = has_signal(fitted, memory)
    if has_changed and not _refit_in(state, fitted, memory, work_memory):
        status = NOT_FINITE
    end_change(sizes, work_memory, has_changed)
    return status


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
