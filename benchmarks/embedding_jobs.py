"""States in jitted code: several outputs, batches, appends, memory, and learning on the fly."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
from harness import in_units, timed
from suite import problems

EXAMPLE = Path(__file__).parents[1] / "docs/examples/reacting_flow/run.py"


def _model(n, m=1):
    import fastkrig as fk

    X, y = problems.runs(n)
    return fk.Kriging(fk.Matern52(2.0)).fit(X, np.squeeze(y[:, None] ** np.linspace(1, 0.5, m)))


def _best(call, prepare=tuple, count=8):
    return min(timed(lambda given=prepare(): call(*given))[1] for _ in range(count))  # noqa: B008


def _outputs():
    import numba

    from fastkrig import core

    @numba.njit
    def in_batches(state, Z, mean, variance, size, work):
        for top in range(0, len(Z), size):
            rows = slice(top, top + size)
            core.predict_many(state, Z[rows], mean[rows], variance[rows], work)

    @numba.njit
    def jacobians(state, Z, mean, jacobian, work):
        for z in Z:
            core.predict_jacobian(state, z, mean, jacobian, work)

    Z = problems.test_points(576)[0]

    def times(m):
        state = _model(1000, m).to_state()
        mean, variance = np.empty((2, len(Z), m))
        work = core.workspace(state)
        jacobian = np.empty((m, 8))
        calls = {
            "means, one by one": lambda: in_batches(state, Z, mean, variance[:0], 1, work),
            "means, in a batch": lambda: in_batches(state, Z, mean, variance[:0], len(Z), work),
            "variances, one by one": lambda: in_batches(state, Z, mean, variance, 1, work),
            "variances, in a batch": lambda: in_batches(state, Z, mean, variance, len(Z), work),
            "Jacobians": lambda: jacobians(state, Z, mean[0], jacobian, work),
        }
        return {name: _best(call) / len(Z) for name, call in calls.items()}

    print("\nA point from jitted code, n = 1000: one output, six, and their ratio (target 1.5)")
    for (name, one), six in zip(times(1).items(), times(6).values(), strict=True):
        print(f"  {name:<24}{in_units(one):>10}{in_units(six):>10}{six / one:7.2f}")


def _appends():
    from fastkrig import core

    X, y = problems.test_points(199)
    model = _model(1000)

    def fresh():
        state = model.to_state(1200)
        return state, core.workspace(state)

    calls = {
        "one by one": lambda s, w: [core.append(s, *run, w) for run in zip(X, y, strict=True)],
        "in one call": lambda s, w: core.append(s, X, y, w),
    }
    times = {name: _best(call, fresh, 3) for name, call in calls.items()}
    times["Kriging.update"] = _best(lambda m: m.update(X, y), lambda: (_model(1000),), 3)
    print("\n199 more runs at n = 1000, on one thread")
    for name, seconds in times.items():
        print(f"  {name:<24}{in_units(seconds):>10}")


def state(race):
    from threadpoolctl import threadpool_limits

    import fastkrig as fk

    model = _model(5000)
    threads = fk.get_num_threads()
    tracemalloc.start()
    factor = model.to_state().upper.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"\nto_state at n = 5000 takes {peak / 1e6:.0f} MB, and its factor {factor / 1e6:.0f} MB")
    fk.set_num_threads(1)
    with threadpool_limits(1):
        _outputs()
        _appends()
    fk.set_num_threads(threads)


def learning(race):
    for language in "numba", "fortran":
        print(f"\nThe reacting flow in {language} (target: under 0.5% wrong)", flush=True)
        subprocess.run([sys.executable, EXAMPLE, language], check=True)


JOBS = state, learning
