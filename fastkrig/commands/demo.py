"""What `python -m fastkrig demo` does."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig import core, design, sensitivity
from fastkrig.functions import flood
from fastkrig.models.kriging import Kriging
from fastkrig.runtime.formatting import table

N_RUNS = 80
N_TEST = 10_000


def run(options: Namespace) -> None:
    seconds: dict[str, float] = {}

    def timed(step: str, call: Callable[[], Any]) -> Any:
        call()  # compiles, or loads the compiled code
        started = time.perf_counter()
        result = call()
        seconds[step] = time.perf_counter() - started
        return result

    print("The yearly cost of a dyke against floods, in millions of euros.")
    print("The first run compiles the engine, which takes a while.\n", flush=True)
    inputs = flood.inputs
    d = len(flood.names)
    X = design.scale(timed(f"design {N_RUNS} runs", lambda: design.lhs(N_RUNS, d, rng=0)), inputs)
    y = flood(X)
    model = timed("fit", lambda: Kriging().fit(X, y, names=flood.names))
    timed("leave-one-out", model.loo)
    print(model.summary())

    Z = design.scale(design.sobol(N_TEST, d, rng=1), inputs)
    timed(f"predict {N_TEST:,} points", lambda: model.predict(Z, return_std=True))
    scores = model.validate(Z, flood(Z))
    print(f"\nOn {N_TEST:,} new points")
    print(f"  Q² {scores.q2:.4f}, coverage of the 95% intervals {scores.coverage():.1%}")

    ours = timed("Sobol' indices", lambda: sensitivity.exact_sobol_indices(model, inputs))
    direct = sensitivity.sobol_indices(flood, inputs, n=2**16, rng=0)
    print(f"\nSobol' indices from the {N_RUNS} runs, and directly from {(d + 2) * 2**16:,} runs")
    first = {"first": ours.first, "first, direct": direct.first}
    total = {"total": ours.total, "total, direct": direct.total}
    print(table({"input": flood.names, **first, **total}, "z.3f"))
    lookup = model.tabulate()
    state = lookup.to_state()
    work = core.workspace(state)
    means = np.empty((N_TEST, 1))
    step = f"{N_TEST:,} means from the table"
    timed(step, lambda: core.predict_many(state, Z, means, means[:0], work))
    print("\nFor a solver, in Numba, C or Fortran, the model becomes a lookup table")
    print(f"  {lookup.nbytes / 1000:.0f} kB, {1e9 * seconds[step] / N_TEST:.0f} ns for a mean")
    print(f"  RMS change {lookup.rms_change_:.2g}, beside the model's RMSE of {scores.rmse:.2g}")
    print("\nTimings")
    print(table({"step": seconds, "ms": [1e3 * value for value in seconds.values()]}, ".1f"))
