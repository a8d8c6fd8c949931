"""The peers' studies. They are slow, so each outcome is kept on disk under the peer's version."""

import functools
import importlib.metadata
import json
import time
from pathlib import Path

import numpy as np
import sequential_limit_states as limit_states
from suite import objectives

CACHE = Path.home() / ".cache" / "fastkrig-benchmarks" / "studies"


def with_cpu_seconds(call):
    started = time.process_time()
    return call(), time.process_time() - started


def kept(library):
    """Make a study return its outcome and its CPU seconds, from the disk if they are there."""

    def decorate(study):
        @functools.wraps(study)
        def cached(name, seed):
            path = CACHE / f"{library}-{importlib.metadata.version(library)}-{name}-{seed}.json"
            if not path.exists():
                importlib.import_module(library)
                outcome = with_cpu_seconds(lambda: study(name, seed))
                CACHE.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps(outcome))
            return json.loads(path.read_text())

        return cached

    return decorate


@kept("egobox")
def egobox_minimum(name, seed):
    import egobox

    f, bounds, _, (first, later) = (objectives.TUNED_ON | objectives.HELD_OUT)[name]
    optimiser = egobox.Egor([list(map(float, pair)) for pair in bounds], n_doe=first)
    outcome = optimiser.minimize(lambda X: f(X)[:, None], max_iters=later, seed=seed)
    return float(getattr(outcome, "result", outcome).y_opt[0])


@kept("optuna")
def optuna_objectives(name, seed):
    """Return the objectives of all runs of Optuna's GP sampler."""
    import optuna

    f, d, reference, _, (first, later) = objectives.FRONTS[name]
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(
        seed=seed, n_startup_trials=first, deterministic_objective=True
    )
    study = optuna.create_study(directions=["minimize"] * len(reference), sampler=sampler)
    study.optimize(
        lambda trial: f(np.array([[trial.suggest_float(f"x{i}", 0, 1) for i in range(d)]]))[
            0
        ].tolist(),
        first + later,
    )
    return [trial.values for trial in study.trials]


@kept("uqtestfuns")
def true_probability(name, seed):
    return limit_states.probability(name)


@kept("openturns")
def openturns_probabilities(name, seed):
    """Return the estimate and the calls of FORM, and then of subset sampling."""
    import openturns as ot
    from scipy.special import ndtr

    f, inputs = limit_states.problem(name)
    calls = []

    def of_scores(scores):
        U = ndtr(np.array(scores)).clip(1e-15, 1 - 1e-15)
        calls.append(len(U))
        return f(np.column_stack([law.ppf(u) for law, u in zip(inputs, U.T, strict=True)]))[:, None]

    d = len(inputs)
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(d, 1, func_sample=of_scores)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(d)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * d)
    form = ot.FORM(solver, event)
    try:
        form.run()
        first = form.getResult().getEventProbability()
    except (RuntimeError, TypeError):
        first = float("nan")
    n_first = sum(calls)
    subset = ot.SubsetSampling(event)
    subset.setMaximumOuterSampling(10)
    subset.setBlockSize(1000)
    subset.run()
    return first, n_first, subset.getResult().getProbabilityEstimate(), sum(calls) - n_first
