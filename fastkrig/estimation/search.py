"""Running the core's search on a likelihood, wherever that is evaluated."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.callbacks import python_callback
from fastkrig.core.compiler.jit import Array, for_python
from fastkrig.core.estimation import exact
from fastkrig.core.estimation.multistart import FORMER, maximise
from fastkrig.core.estimation.search import DERIVATIVES, ENTRY, SCRATCH_ROWS, STATE, VALUE, Search
from fastkrig.errors import InputError
from fastkrig.estimation.likelihood import Evaluation, Likelihood
from fastkrig.runtime import progress

# The share of the tolerance that a rough gradient may cost.
LOSS = 1 / 4

maximise_exact = for_python(exact.maximise_exact)


class Optimum(NamedTuple):
    """`gain` is the value less that of the trend plus white noise."""

    theta: Array
    value: float
    variance: Any
    gain: float
    has_converged: bool


def new_search(entries: Any, *settings: float) -> Search:
    """Return a search on a copy of the entries. The settings are the first fields of its state."""
    entries = np.frombuffer(bytearray(entries), ENTRY)  # records are slow to copy field by field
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
    sizes = likelihood.n_runs, likelihood.n_in_frame, space.n_inputs
    search = new_search(space.entries, strategies, n_random, *sizes, tolerance)
    entries = search.entries
    if former is not None:
        entries["best"] = former
    variance = _search_in_core(search, likelihood)
    if variance is None:
        variance = _search_through_python(search, likelihood)
    state = search.state[0]
    value = float(state["best_value"])
    gain = value - float(state["uncorrelated"])
    return Optimum(entries["best"].copy(), value, variance, gain, bool(state["has_converged"]))


def run_in_core(search: Search, problem: exact.ExactLikelihood) -> None:
    n, d = problem.X.shape
    observer = python_callback(progress.advance)
    needed = 2 * (n + 64) ** 2 + 5000 * d + 8192  # usually enough
    while needed:
        needed = maximise_exact(search, problem, observer, np.empty(needed))
    state = search.state
    progress.advance(state["n_evaluations"].item() - state["n_reported"].item())


def _search_in_core(search: Search, likelihood: Likelihood) -> Any:
    """Return the variance at the optimum, or None if the core cannot find one by itself."""
    if (arguments := likelihood.for_core()) is None:
        return None
    problem, search.state["spacing"] = arguments
    state = search.state[0]
    entries = search.entries
    prior: Any = likelihood.prior

    def add_prior(request: int) -> None:
        if request == VALUE:
            state["value"] += prior(entries["trial"])
        elif request == DERIVATIVES:
            gradient, curvature = prior.slopes(entries["trial"])
            entries["gradient"] += gradient
            search.information[:] += curvature

    state["prior"] = python_callback(add_prior)[1] if prior else 0
    run_in_core(search, problem)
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
            likelihood.allow_loss(LOSS * state["tolerance"])
            entries["gradient"] = likelihood.gradient(at)
            search.information[:] = likelihood.information(at)
        else:
            state["pattern"], state["spacing"] = likelihood.pattern(at.theta)

    state["function"], state["data"] = python_callback(answer)
    state["uncorrelated"] = likelihood.without_correlation
    maximise(search)
    likelihood.allow_loss(0.0)
    if jitter:
        likelihood.use_jitter(0.0)
    if state["best_value"] == -math.inf:
        raise InputError(
            "The likelihood is not finite at any start. Check the kernel's fixed values and "
            "bounds, and the prior if there is one."
        )
    return evaluations[entries["best"].tobytes()].variance
