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
from harness import THREAD_VARIABLES, Table, in_digits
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


def _mark_tuned(name, tuned):
    return name + "\\*" * (name in tuned)


def minimize(race, peer_seeds=range(5)):
    """egobox takes many minutes over all seeds and functions, which `minimize_speed` runs."""
    table = Table(
        f"Median regret over {len(SEEDS)} seeds, and over {len(peer_seeds)} for egobox, "
        "which is left out where a study takes it longest",
        "Function",
        "Runs",
        "fastkrig",
        "egobox",
    )
    for name, (_, _, minimum, (first, later)) in MINIMA.items():
        ours = in_digits(np.median(apart(_minimum, name)[0]) - minimum)
        theirs = ""
        if name not in EGOBOX_SEEDS:
            values = apart(peers.egobox_minimum, name, peer_seeds)[0]
            theirs = in_digits(np.median(values) - minimum)
        table.add(_mark_tuned(name, objectives.TUNED_ON), f"{first} + {later}", ours, theirs)
    values = apart(_hartmann, 150, range(100, 140))[0]
    table = Table("Studies that end in a wrong basin", "Function", "Runs", "Further seeds")
    table.add("Hartmann 6", 150, f"{np.sum(values > -3.21)} of {len(values)}")


def minimize_speed(race):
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


def _describe_error(estimates, truth):
    error = np.median(np.abs(estimates / truth - 1))
    return "fails" if np.isnan(error) else f"{error:.1%}"


def invert(race):
    table = Table(
        f"Median relative error of failure probabilities over {len(SEEDS)} seeds, "
        "and over 3 for OpenTURNS, whose runs are in brackets",
        "Problem",
        "Probability",
        "Runs",
        "Error",
        "Seeds that cover",
        "Seeds that warn",
        "FORM",
        "Subset sampling",
    )
    for name, budget in limit_states.BUDGETS.items():
        truth = peers.true_probability(name, 0)[0]
        estimates, low, high, warned = apart(_probability, name)[0].T
        form, calls, subset, more = apart(peers.openturns_probabilities, name, range(3))[0].T
        table.add(
            _mark_tuned(name, limit_states.TUNED_ON),
            in_digits(truth, 3),
            budget,
            _describe_error(estimates, truth),
            np.sum((low <= truth) & (truth <= high)),
            np.sum(warned > 0),
            f"{_describe_error(form, truth)} ({np.median(calls):,.0f})",
            f"{_describe_error(subset, truth)} ({np.median(more):,.0f})",
        )


JOBS = minimize, minimize_speed, pareto, equalities, fidelity_choice, invert
