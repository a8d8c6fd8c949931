"""Designs and sensitivity analysis, beside SMT and SciPy."""

import warnings

import numpy as np
from harness import Table, report, timed
from libraries import LIBRARIES
from suite import problems


def _maximin(library, n, d):
    from scipy.spatial.distance import pdist

    if library == "fastkrig":
        import fastkrig as fk

        return lambda: fk.design.lhs(n, d, rng=0), lambda U: pdist(U).min()
    from smt.sampling_methods import LHS

    sampler = LHS(xlimits=np.tile([0.0, 1.0], (d, 1)), criterion="ese", seed=0)
    return lambda: sampler(n), lambda U: pdist(U).min()


def maximin(race):
    import fastkrig as fk

    known = {
        (int(d), int(n)): value**0.5 for d, n, value in problems.table("ref_maximin_lhd_l2.csv")
    }
    fk.design.lhs(5, 2)
    print("\nMaximin Latin hypercubes, n = 20, 30, ..., 100: share of the best known distance")
    for d in range(2, 11):
        shares = []
        seconds = []
        for n in range(20, 101, 10):
            U, time = timed(lambda n=n, d=d: fk.design.lhs(n, d, centered=True, rng=0))
            shares.append(n * fk.design.min_distance(U) / known[d, n])
            seconds.append(time)
        target = 0.96 if d >= 4 else 0.88
        print(
            f"  d = {d:<2}  median {np.median(shares):.3f} (target {target}),"
            f" at most {max(seconds):.2f} s"
        )
    results = race({name: (_maximin, (name, 500, 10)) for name in ("fastkrig", "SMT")})
    report("Maximin, n = 500, d = 10", results, 1, "distance")
    U, time = timed(lambda: fk.design.lhs(10_000, 10, rng=0))
    plain = fk.design.min_distance(fk.design.lhs(10_000, 10, criterion=None, rng=0))
    print(
        f"\nMaximin, n = 10,000, d = 10\n  {time:.1f} s,"
        f" distance {fk.design.min_distance(U):.3f} (random: {plain:.3f})"
    )


def estimators(race, sizes=(1024, 256, 8192), seeds=range(100, 140)):
    import sensitivity_cases

    import fastkrig as fk

    warnings.simplefilter("ignore")
    cases = {name: make() for name, make in sensitivity_cases.CASES.items()}
    table = Table(
        f"Sobol' indices of {len(cases)} functions over {len(seeds)} seeds",
        "N",
        "RMSE over SciPy's: geometric mean",
        "median",
        "worst",
        "Coverage",
        "Least",
        targets="0.33, and 1 at worst",
    )
    for n in sorted(sizes):
        rows = []
        for name, (f, inputs, true) in cases.items():
            theirs = np.array([sensitivity_cases.by_scipy(f, inputs, n, seed) for seed in seeds])
            ours = [fk.sensitivity.sobol_indices(f, inputs, n=n, rng=seed) for seed in seeds]
            error = problems.rmse(np.array([[r.first, r.total] for r in ours]) - true, 0)
            low, high = np.moveaxis([[r.first_interval, r.total_interval] for r in ours], -1, 0)
            rows.append(
                [error / problems.rmse(theirs - true, 0), np.mean((low <= true) & (true <= high))]
            )
            print(f"  {name:<24}{rows[-1][0]:7.3f}{rows[-1][1]:6.2f}")
        ratios, coverages = np.transpose(rows)
        summary = np.exp(np.log(ratios).mean()), np.median(ratios), ratios.max()
        table.add(
            f"{n:,}",
            *(f"{ratio:.2f}" for ratio in summary),
            f"{coverages.mean():.0%}",
            f"{coverages.min():.0%}",
        )


def _pick_freeze(library):
    adapter = LIBRARIES[library]()
    cube = [(0, 1)] * 8
    adapter.fit(*problems.runs(500))
    if library == "fastkrig":
        return lambda: adapter.fk.sensitivity.sobol_indices(
            adapter.model, cube, n=2**14, rng=0
        ), None
    from sensitivity_cases import UNIT, by_scipy

    return lambda: by_scipy(adapter.mean, [UNIT] * 8, 2**14, 0), None


def sobol(race):
    import fastkrig as fk

    results = race({name: (_pick_freeze, (name,)) for name in ("fastkrig", "scikit-learn")})
    report("Pick-freeze on a surrogate of 500 runs, N = 16,384", results, 15)
    model = fk.Kriging().fit(*problems.runs(500))
    cube = [(0, 1)] * 8
    runs = [timed(lambda: fk.sensitivity.exact_sobol_indices(model, cube)) for _ in range(5)]
    exact = runs[0][0]
    large = fk.sensitivity.sobol_indices(model, cube, n=2**20, rng=0)
    gap = np.abs([exact.first - large.first, exact.total - large.total]).max()
    print(
        f"\nExact indices\n  {min(time for _, time in runs):.3f} s (target 0.2),"
        f" within {gap:.1e} of N = 2²⁰ (target 1e-3)"
    )


def field_indices(race):
    import fastkrig as fk

    X, y = problems.plume()
    cube = [(0, 1)] * 5
    print("\nSobol' indices of 5,000 outputs from 200 runs, over the fit's time (target 5)")
    for model in fk.MultiOutputKriging(n_components=10), fk.Kriging():
        fit = min(timed(lambda model=model: model.fit(X, y))[1] for _ in range(3))
        print(f"  {model!r}: fit {fit:.3f} s")
        for indices in fk.sensitivity.sobol_indices, fk.sensitivity.exact_sobol_indices:
            time = min(timed(lambda f=indices, model=model: f(model, cube))[1] for _ in range(2))
            print(f"    {indices.__name__:<20}{time:7.3f} s{time / fit:7.1f}")


JOBS = maximin, estimators, sobol, field_indices
