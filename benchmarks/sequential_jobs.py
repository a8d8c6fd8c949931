"""Optimisation beside egobox and Optuna, and failure probabilities beside OpenTURNS.

Times are CPU seconds on one thread, each library in a process of its own.
"""

import functools
import multiprocessing
import os
import warnings

import numpy as np
import sequential_limit_states as limit_states
import sequential_peers as peers
from harness import THREAD_VARIABLES
from suite import objectives

SEEDS = range(10)
# A peer gets fewer seeds where one takes it more than about ten seconds.
EGOBOX_SEEDS = {"Levy 10": 3, "Ackley 20": 1}
OPTUNA_SEEDS = range(3)
MINIMA = objectives.TUNED_ON | objectives.HELD_OUT


def _each_seed(study, name, seeds):
    import fastkrig as fk

    warnings.simplefilter("ignore")
    fk.set_num_threads(1)
    if study.__module__ == peers.__name__:
        return [study(name, seed) for seed in seeds]
    study(name, 0)
    return [peers.with_cpu_seconds(functools.partial(study, name, seed)) for seed in seeds]


def apart(study, name, seeds=SEEDS):
    """Return a study's outcomes and its median seconds."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        outcomes, seconds = zip(*pool.apply(_each_seed, (study, name, seeds)), strict=True)
    return np.array(outcomes), np.median(seconds)


def _minimum(name, seed):
    import fastkrig as fk

    f, bounds, _, (first, later) = MINIMA[name]
    options = {"budget": first + later, "n_initial": first, "vectorized": True, "rng": seed}
    return fk.minimize(f, bounds, **options).fun


def _hartmann(budget, seed):
    import fastkrig as fk

    return fk.minimize(
        objectives.hartmann6, [(0, 1)] * 6, budget=budget, vectorized=True, rng=seed
    ).fun


def minimize(race):
    print(
        "\nMinimisation: median regret and seconds, for fastkrig and then egobox (target 5 times)"
    )
    for name, (_, _, minimum, runs) in MINIMA.items():
        seeds = range(EGOBOX_SEEDS.get(name, len(SEEDS)))
        ours, own = apart(_minimum, name)
        theirs, other = apart(peers.egobox_minimum, name, seeds)
        print(
            f"  {name:<20}{runs[0]} + {runs[1]}{np.median(ours) - minimum:10.2g}{own:7.3f}"
            f"{np.median(theirs) - minimum:10.2g}{other:7.2f}{other / own:6.1f} times as fast",
            flush=True,
        )
    values = apart(_hartmann, 150, range(100, 140))[0]
    print(f"  Hartmann 6, 150 runs: {np.sum(values > -3.21)} of 40 seeds end in a wrong basin")


def _objectives(name, seed, is_told=False):
    import fastkrig as fk

    f, d, reference, _, (first, later) = objectives.FRONTS[name]
    options = {"budget": first + later, "n_initial": first, "vectorized": True, "rng": seed}
    options |= {"n_objectives": len(reference), "reference": reference if is_told else None}
    return fk.pareto(f, [(0, 1)] * d, **options).y


def _objectives_for_reference(name, seed):
    return _objectives(name, seed, True)


def pareto(race):
    from fastkrig.sequential import hypervolume

    print("\nMedian hypervolume gap and seconds: fastkrig, it with the reference point, and Optuna")
    for name, (_, _, reference, volume, _) in objectives.FRONTS.items():
        line = f"  {name:<16}"
        for study in _objectives, _objectives_for_reference, peers.optuna_objectives:
            runs, seconds = apart(
                study, name, OPTUNA_SEEDS if "optuna" in study.__name__ else SEEDS
            )
            gap = volume - np.median([hypervolume(Y, reference) for Y in runs])
            line += f"{gap:10.3g}{seconds:7.2f}"
        print(line, flush=True)


def _constrained(name, seed):
    import fastkrig as fk

    f, bounds, _, inequalities, equalities, budget = objectives.EQUALITIES[name]
    options = {"n_constraints": inequalities, "n_equalities": equalities, "vectorized": True}
    result = fk.minimize(f, bounds, budget=budget, rng=seed, **options)
    return result.fun if result.success else np.inf


def equalities(race):
    print("\nEqualities to 0.001: feasible seeds, and the median and worst relative error")
    for name, (_, _, minimum, *_, budget) in objectives.EQUALITIES.items():
        values, seconds = apart(_constrained, name)
        errors = np.abs(values / minimum - 1)
        print(
            f"  {name:<22}{budget} runs{np.isfinite(values).sum():4}{np.median(errors):10.2g}"
            f"{errors.max():10.2g}{seconds:7.2f} s",
            flush=True,
        )


def _two_levels(name, seed, costs=(1, 10)):
    import mf2

    import fastkrig as fk

    f = getattr(mf2, name)
    codes = [lambda x, code=code: code(x[None])[0] for code in (f.low, f.high)]
    options = {"budget": 3 * f.ndim + 6, "rng": seed} | ({"costs": costs} if costs else {})
    result = fk.minimize(codes if costs else codes[1], f.bounds.T, **options)
    return result.fun - f.high(np.array([f.x_opt]))[0]


def _one_level(name, seed):
    return _two_levels(name, seed, None)


def fidelity_choice(race):
    print("\nMedian regret for the cost of 3d + 6 fine runs: with a code at a tenth, and without")
    for name in "forrester", "himmelblau", "six_hump_camelback", "bohachevsky":
        both, one = (np.median(apart(study, name)[0]) for study in (_two_levels, _one_level))
        print(f"  {name:<20}{both:10.2g}{one:10.2g}", flush=True)


def _probability(name, seed):
    import fastkrig as fk

    options = {"budget": limit_states.BUDGETS[name], "vectorized": True, "rng": seed}
    result = fk.invert(*limit_states.problem(name), threshold=0, **options)
    return result.probability, *result.interval, len(result.warnings)


def invert(race):
    print("\nFailure probabilities: median error, intervals that cover, seeds that warn, seconds;")
    print("then the error and the calls of OpenTURNS' FORM and subset sampling (* tuned on)")
    for name, budget in limit_states.BUDGETS.items():
        truth = peers.true_probability(name, 0)[0]
        ours, seconds = apart(_probability, name)
        estimates, low, high, warned = ours.T
        form, calls, subset, more = apart(peers.openturns_probabilities, name, range(3))[0].T
        errors = (np.median(np.abs(p / truth - 1)) for p in (estimates, form, subset))
        print(
            f"  {name + '*' * (name in limit_states.TUNED_ON):<22}{truth:9.3g}{budget:4} runs"
            f"{next(errors):7.1%}{np.sum((low <= truth) & (truth <= high)):3}{np.sum(warned > 0):3}"
            f"{seconds:6.1f}  |{next(errors):7.1%}{np.median(calls):6.0f}"
            f"{next(errors):7.1%}{np.median(more):7.0f}",
            flush=True,
        )


JOBS = minimize, pareto, equalities, fidelity_choice, invert
