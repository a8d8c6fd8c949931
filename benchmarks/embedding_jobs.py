"""States in jitted code: several outputs, batches, appends, memory, and learning on the fly."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
from harness import Table, in_digits, in_units, timed
from suite import problems

EXAMPLE = Path(__file__).parents[1] / "docs/examples/reacting_flow"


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
            "Means, one by one": lambda: in_batches(state, Z, mean, variance[:0], 1, work),
            "Means, in a batch": lambda: in_batches(state, Z, mean, variance[:0], len(Z), work),
            "With variances, one by one": lambda: in_batches(state, Z, mean, variance, 1, work),
            "With variances, in a batch": lambda: in_batches(
                state, Z, mean, variance, len(Z), work
            ),
            "With Jacobians": lambda: jacobians(state, Z, mean[0], jacobian, work),
        }
        return {name: _best(call) / len(Z) for name, call in calls.items()}

    heads = "Prediction", "One output", "Six"
    table = Table("A point from jitted code, n = 1000", *heads, targets="six in 1.5 times one")
    for (name, one), six in zip(times(1).items(), times(6).values(), strict=True):
        table.add(name, in_units(one), in_units(six))


def _appends():
    from fastkrig import core

    X, y = problems.test_points(199)
    model = _model(1000)

    def fresh():
        state = model.to_state(1200)
        return state, core.workspace(state)

    calls = {
        "One by one": lambda s, w: [core.append(s, *run, w) for run in zip(X, y, strict=True)],
        "In one call": lambda s, w: core.append(s, X, y, w),
    }
    times = {name: _best(call, fresh, 3) for name, call in calls.items()}
    times["`Kriging.update`"] = _best(lambda m: m.update(X, y), lambda: (_model(1000),), 3)
    table = Table("Appending, n = 1000", "Runs", *times)
    table.add(len(X), *map(in_units, times.values()))


def state(race):
    from threadpoolctl import threadpool_limits

    import fastkrig as fk

    model = _model(5000)
    tracemalloc.start()
    factor = model.to_state().upper.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    fk.set_num_threads(1)
    with threadpool_limits(1):
        _outputs()
        _appends()
    table = Table("The memory of `to_state`", "n", "Peak", "The factor, with its spare room")
    table.add("5,000", f"{peak / 1e6:.0f} MB", f"{factor / 1e6:.0f} MB")


def learning(race):
    sys.path.insert(0, str(EXAMPLE))
    import run as example

    outcomes = {language: example.main(language.lower()) for language in ("Numba", "Fortran")}
    table = Table(
        "The reacting flow",
        "Solver",
        "Answers",
        "Calls",
        "Time",
        "One true call",
        "Times as fast",
        "Wrong",
        targets="under 0.5% wrong",
    )
    for language, (_, learner, seconds, a_call, errors) in outcomes.items():
        table.add(
            language,
            f"{learner.n_answers:,}",
            f"{learner.n_calls:,}",
            in_units(seconds),
            in_units(a_call),
            in_digits(learner.n_answers * a_call / seconds),
            f"{np.sum(errors > 3)} of {len(errors):,}",
        )


JOBS = state, learning
