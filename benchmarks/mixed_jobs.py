"""Categorical inputs, against SMT's kernels and one-hot coding."""

import contextlib
import io
import json
import time
import warnings
from pathlib import Path

import numpy as np
from harness import Table, in_digits

SMT_KERNELS = "GOWER", "CONT_RELAX", "EXP_HOMO_HSPHERE", "HOMO_HSPHERE"
# SMT takes minutes, so its results are kept. Delete this file to time it again.
CACHE = Path("~/.cache/fastkrig-benchmarks/mixed.json").expanduser()
# With more levels, a fit of its hypersphere kernels has hundreds of parameters.
MOST_LEVELS_FOR_HYPERSPHERES = 10


def _smt(kind, case, X, y):
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    variables = [FloatVariable(0, 1) for _ in range(case.n_numbers)]
    variables += [CategoricalVariable([*map(str, range(k))]) for k in case.n_levels]
    options = {"categorical_kernel": MixIntKernelType[kind], "hyper_opt": "Cobyla"}
    model = KRG(design_space=DesignSpace(variables), print_global=False, **options)
    model.set_training_values(X, y)
    model.train()
    return lambda Z: (model.predict_values(Z).ravel(), np.nan)


def _fastkrig(kind, case, X, y):
    import fastkrig as fk

    def coded(X):
        pairs = zip(case.categorical, case.n_levels, strict=True)
        flags = [X[:, [column]] == np.arange(k) for column, k in pairs]
        return np.hstack([X[:, : case.n_numbers], *flags]) if kind == "one-hot" else X

    model = fk.Kriging().fit(coded(X), y, categorical=case.categorical * (kind != "one-hot"))
    return lambda Z: (model.predict(coded(Z)), np.array(model.predict_interval(coded(Z))))


def measure(kind, case, seed):
    """Return the RMSE over y's deviation, the fit's CPU time, and the coverage at 95%."""
    X, y = case.runs(seed)
    Z, true = case.test_points()
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        started = time.process_time()
        predict = (_smt if kind in SMT_KERNELS else _fastkrig)(kind, case, X, y)
        seconds = time.process_time() - started
        mean, interval = predict(Z)
    coverage = np.mean((interval[0] <= true) & (true <= interval[1])) if np.ndim(interval) else 0.0
    return float(np.sqrt(np.mean((mean - true) ** 2)) / true.std()), seconds, float(coverage)


def of_smt(kind, name, case, seed):
    known = json.loads(CACHE.read_text()) if CACHE.exists() else {}
    key = f"{kind} {name} {seed}"
    if key not in known:
        known[key] = measure(kind, case, seed)
        CACHE.parent.mkdir(parents=True, exist_ok=True)
        CACHE.write_text(json.dumps(known))
    return known[key]


def mixed(race, seeds=range(1)):
    from mixed_cases import HELD_OUT, TUNED
    from threadpoolctl import threadpool_limits

    import fastkrig as fk

    fk.set_num_threads(1)
    measure("fastkrig", TUNED["beam"], 0)  # compiles
    heads = "Case", "Runs", "`Kriging`", "One-hot", "SMT", "Coverage of `Kriging`"
    table = Table("RMSE over the standard deviation of y", *heads)
    ratios = []
    for name, case in (TUNED | HELD_OUT).items():
        kinds = SMT_KERNELS[: 4 if max(case.n_levels) <= MOST_LEVELS_FOR_HYPERSPHERES else 2]
        with threadpool_limits(1):
            results = {k: [measure(k, case, s) for s in seeds] for k in ("fastkrig", "one-hot")}
            results |= {k: [of_smt(k, name, case, s) for s in seeds] for k in kinds}
        means = {k: np.exp(np.log(np.array(own)[:, :2]).mean(axis=0)) for k, own in results.items()}
        best = min(kinds, key=lambda kind: means[kind][0])
        ours = means["fastkrig"]
        ratios.append([*(ours / means[best]), ours[0] / means["one-hot"][0]])
        table.add(
            name + "\\*" * (name in TUNED),
            len(case.runs(0)[1]),
            *(in_digits(means[kind][0]) for kind in ("fastkrig", "one-hot", best)),
            f"{np.mean(results['fastkrig'], axis=0)[2]:.0%}",
        )
        print(f"    {ours[1]:.3f} s of CPU, and {means[best][1]:.1f} s for SMT's {best}")
    error, seconds, one_hot = np.exp(np.log(ratios).mean(axis=0))
    print(f"  => {error:.2f} of SMT's best RMSE (target 1), {1 / seconds:.0f} times as fast (20)")
    print(f"  => {one_hot:.2f} of the RMSE of one-hot coding")
    fk.set_num_threads(None)


JOBS = [mixed]
