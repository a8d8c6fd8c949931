"""Optimisation beside egobox, and inversion."""

import multiprocessing
import os
import warnings

import numpy as np
from harness import THREAD_VARIABLES, timed
from suite import objectives

SEEDS = range(10)


def _minimise(library, problem, seed):
    f, bounds, _, (first, later) = problem
    if library == "fastkrig":
        import fastkrig as fk

        budget = first + later
        return fk.minimize(f, bounds, budget=budget, n_initial=first, vectorized=True, rng=seed).fun
    import egobox

    optimiser = egobox.Egor([list(map(float, pair)) for pair in bounds], n_doe=first)
    outcome = optimiser.minimize(lambda X: f(X)[:, None], max_iters=later, seed=seed)
    return getattr(outcome, "result", outcome).y_opt[0]


def _medians(library, problem):
    warnings.simplefilter("ignore")
    _minimise(library, (*problem[:3], (problem[3][0], 3)), 0)
    values, seconds = np.transpose(
        [timed(lambda s=s: _minimise(library, problem, s)) for s in SEEDS]
    )
    return np.median(values) - problem[2], np.median(seconds)


def minimize(race):
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "2"))
    print("\nMinimisation: median regret and seconds over 10 seeds, for fastkrig and then egobox")
    for name, problem in (objectives.TUNED_ON | objectives.HELD_OUT).items():
        line = f"  {name:<20}" + "{} + {}".format(*problem[3])
        for library in "fastkrig", "egobox":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                line += "{:12.2g}{:8.3f}".format(*pool.apply(_medians, (library, problem)))
        print(line, flush=True)


def invert(race):
    import fastkrig as fk

    f, square, rows = objectives.branin, [(0, 1)] * 2, []
    Z = fk.design.sobol(2**16, 2, rng=0)
    for seed in SEEDS:
        result, seconds = timed(
            lambda s=seed: fk.invert(
                f, square, threshold=80, budget=32, n_initial=12, vectorized=True, rng=s
            )
        )
        X = fk.design.lhs(32, 2, rng=seed)
        guesses = result.contains(Z), fk.Kriging().fit(X, f(X)).predict(Z) <= 80
        rows.append([*np.mean(guesses != (f(Z) <= 80), axis=1), seconds])
    print("\nBranin's excursion set at 80, 12 + 20 runs (target 1%)")
    print(
        "  {:.3%} misclassified; {:.3%} by a space-filling design; {:.2f} s".format(
            *np.median(rows, axis=0)
        )
    )
    f, rng, rows = objectives.four_branch, np.random.default_rng(0), []
    true = np.mean([np.mean(f(rng.standard_normal((10**6, 2))) <= 0) for _ in range(100)])
    for seed in SEEDS:
        result, seconds = timed(
            lambda s=seed: fk.invert(f, objectives.TWO_NORMALS, threshold=0, budget=80, rng=s)
        )
        rows.append(
            [
                abs(result.probability / true - 1),
                seconds,
                result.interval[0] <= true <= result.interval[1],
            ]
        )
    errors, seconds, is_covered = np.transpose(rows)
    print(f"\nFour branches, 80 runs, against {true:.4g} from 10⁸ draws (target 5%)")
    print(
        f"  off by {np.median(errors):.2%}, at most {errors.max():.2%}; {is_covered.sum():.0f} "
        f"intervals cover it; {np.median(seconds):.2f} s"
    )


JOBS = minimize, invert
