"""Running the core's search on a likelihood, wherever that is evaluated."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.callbacks import python_callback
from fastkrig.core.compiler.jit import Array
from fastkrig.core.estimation.exact import maximise_exact
from fastkrig.core.estimation.multistart import FORMER, maximise
from fastkrig.core.estimation.search import DERIVATIVES, SCRATCH_ROWS, STATE, VALUE, Search
from fastkrig.errors import InputError
from fastkrig.estimation.likelihood import Evaluation, Likelihood
from fastkrig.runtime import progress


class Optimum(NamedTuple):
    """`gain` is the value less that of the trend plus white noise."""

    theta: Array
    value: float
    variance: Any
    gain: float
    has_converged: bool


def new_search(entries: Any, *settings: float) -> Search:
    """Return a search. The settings are the first fields of its state, up to the tolerance."""
    size = len(entries)
    unset = (0,) * (len(STATE.names or ()) - len(settings))
    state = np.array([settings + unset], STATE)
    return Search(entries, state, np.empty((size, size)), np.empty((size + SCRATCH_ROWS, size)))


def find_maximum(
    likelihood: Likelihood,
    strategies: int = FORMER,
    former: Array | None = None,
    n_random: int = 0,
    tolerance: float = 0.0,
) -> Optimum:
    """Maximise a likelihood. The strategies, from `multistart`, say where searches start."""
    space = likelihood.space
    entries = space.entries.copy()
    if former is not None:
        entries["best"] = former
    sizes = likelihood.n_runs, likelihood.n_in_frame, space.n_inputs
    search = new_search(entries, strategies, n_random, *sizes, tolerance)
    variance = _search_in_core(search, likelihood)
    if variance is None:
        variance = _search_through_python(search, likelihood)
    state = search.state[0]
    value = float(state["best_value"])
    gain = value - float(state["uncorrelated"])
    return Optimum(entries["best"].copy(), value, variance, gain, bool(state["has_converged"]))


def _search_in_core(search: Search, likelihood: Likelihood) -> Any:
    """Return the variance at the optimum, or None if the core cannot find one by itself."""
    if (arguments := likelihood.for_core()) is None:
        return None
    problem, search.state["spacing"] = arguments
    n, d = problem.X.shape
    observer = python_callback(progress.advance)
    needed = 2 * (n + 64) ** 2 + 2048 * d + 4096  # usually enough
    while needed:
        needed = maximise_exact(search, problem, observer, np.empty(needed))
    state = search.state[0]
    progress.advance(int(state["n_evaluations"] - state["n_reported"]))
    if state["best_value"] == -math.inf:
        return None
    return problem.variances[0] if likelihood.n_outputs > 1 else float(problem.variances[0, 0])


def _search_through_python(search: Search, likelihood: Likelihood) -> Any:
    """Return the variance at the optimum. The core calls back for each evaluation."""
    entries = search.entries
    state = search.state[0]
    trial = entries["trial"]
    evaluations = dict[bytes, Evaluation]()
    jitter = 0.0
    at = None

    def answer(request: int) -> None:
        nonlocal jitter, at
        if request == VALUE or at is None:
            if state["jitter"] != jitter:
                likelihood.use_jitter(jitter := float(state["jitter"]))
            at = evaluations[trial.tobytes()] = likelihood(trial.copy())
            state["value"] = at.value
            state["variance_step"] = at.variance_step
        elif request == DERIVATIVES:
            entries["gradient"] = likelihood.gradient(at)
            search.information[:] = likelihood.information(at)
        else:
            state["pattern"], state["spacing"] = likelihood.pattern(at.theta)

    state["function"], state["data"] = python_callback(answer)
    state["uncorrelated"] = likelihood.without_correlation
    maximise(search)
    if jitter:
        likelihood.use_jitter(0.0)
    if state["best_value"] == -math.inf:
        raise InputError(
            "The likelihood is not finite at any start. Check the kernel's fixed values and "
            "bounds, and the prior if there is one."
        )
    return evaluations[entries["best"].tobytes()].variance
