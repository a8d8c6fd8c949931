"""What `python -m fastkrig demo` does."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkrig.functions import flood
from fastkrig.models.kriging import Kriging
from fastkrig.tables import table

N_RUNS, N_TEST = 200, 10_000


def run() -> None:
    from scipy.stats import qmc

    seconds: dict[str, float] = {}

    def timed(step: str, call: Callable[[], Any]) -> Any:
        call()  # compiles, or loads the compiled code
        started = time.perf_counter()
        result = call()
        seconds[step] = time.perf_counter() - started
        return result

    def draw(n: int, seed: int) -> Any:
        U = qmc.LatinHypercube(len(flood.names), rng=seed).random(n)
        return np.column_stack([law.ppf(u) for law, u in zip(flood.inputs, U.T, strict=True)])

    print("The yearly cost of a dyke against floods, in millions of euros.")
    print("The first run compiles the engine, which takes some seconds.\n", flush=True)
    X, Z = draw(N_RUNS, 0), draw(N_TEST, 1)
    y, true = flood(X), flood(Z)
    model = timed(f"fit {N_RUNS} runs", lambda: Kriging().fit(X, y, names=flood.names))
    timed("leave-one-out", model.loo)
    mean, std = timed(f"predict {N_TEST:,} points", lambda: model.predict(Z, return_std=True))
    print(model.summary())
    coverage = np.mean(np.abs(true - mean) <= 1.96 * std)
    print(f"\nOn {N_TEST:,} new points")
    print(f"  Q² {model.score(Z, true):.4f}, coverage of the 95% intervals {coverage:.1%}")
    print("\nTimings")
    print(table({"step": seconds, "ms": [1e3 * value for value in seconds.values()]}, ".1f"))
