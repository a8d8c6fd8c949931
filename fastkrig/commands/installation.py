"""What `python -m fastkrig info` and `warmup` do."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np

import fastkrig as fk
from fastkrig.core.compiler.cache import cache_folder
from fastkrig.core.compiler.numba_internals import target_features
from fastkrig.runtime.threads import usable_cores


def _cache() -> str:
    if (folder := cache_folder()) is None:
        return "none is writable, so each process compiles anew; set NUMBA_CACHE_DIR"
    return f"{folder} ({len(list(folder.glob('*.nbc')))} compiled functions)"


def info() -> None:
    from threadpoolctl import threadpool_info

    cpu, features = target_features()
    widths = {"+avx512f": 512, "+avx": 256, "+sse2": 128, "+neon": 128}
    bits = next(
        (f"{width} bits" for flag, width in widths.items() if flag in features),
        "the default",
    )
    facts = [
        ("fastkrig", fk.__version__),
        ("Python", f"{platform.python_version()} on {platform.platform()}"),
    ]
    facts += [(name, metadata.version(name)) for name in ("numpy", "scipy", "numba", "llvmlite")]
    facts += [("vector width", f"{bits}, for {cpu}")]
    facts += [
        (
            "BLAS",
            f"{pool['internal_api']} {pool['version']} for "
            f"{pool.get('architecture', 'this machine')}, {pool['filepath']}",
        )
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    facts += [
        ("threads", f"{fk.get_num_threads()}, on {len(usable_cores())} usable cores"),
        ("cache", _cache()),
    ]
    print("\n".join(f"{name:<14}{text}" for name, text in facts))


def _exact(kernel: fk.Kernel, X: Any, y: Any) -> None:
    model = fk.Kriging(kernel, trend="linear").fit(X, y)
    model.predict(X[0])
    model.predict(X)
    model.predict_gradient(X, return_std=True)
    model.cross_validate(3)
    model.sample_paths(2)(X)
    model.remove(0).update(X[0], y[0])
    fk.sensitivity.sobol_indices(model, [(0, 1)] * 2, n=64)
    fk.sensitivity.exact_sobol_indices(model, [(0, 1)] * 2)
    fk.Kriging(kernel + fk.Constant()).fit(X, y, gradients=X)


def _frozen(X: Any, y: Any) -> None:
    fk.sensitivity.sobol_indices(fk.Kriging(fk.Gaussian()).fit(X, y), [(0, 1)] * 2, n=64)


def _nested(kernel: fk.Kernel, X: Any, y: Any) -> None:
    fk.NestedKriging(kernel, n_groups=6).fit(X, y).loo()


def _embedding(kernel: fk.Kernel, X: Any, y: Any) -> None:
    core = fk.core
    state = fk.Kriging(kernel).fit(X, y).to_state()
    work, upper = core.workspace(state), np.eye(2)
    for function in core.predict_mean, core.predict, core.predict_gradient:
        function(state, X[0], work)
    core.assemble(state, X, np.empty((len(X), core.size(state))), work)
    core.loo(state)
    core.append(state, X[0], 0.0, work)
    core.cholesky_append(upper, 1, X[0])
    core.cholesky_remove(upper, 2, 0)


def _sequential() -> None:
    for kernel in fk.Matern52(), fk.RationalQuadratic():
        fk.minimize(lambda x: [x @ x, x[0]], [(-1, 1)], budget=6, kernel=kernel, n_constraints=1)
    fk.minimize(np.linalg.norm, [(-1, 1)], budget=6, criterion=fk.sequential.KnowledgeGradient())
    fk.invert(np.linalg.norm, [(-1, 1)], threshold=0.5, budget=6)


def _steps() -> Iterator[tuple[str, Callable[[], Any]]]:
    X = np.random.default_rng(0).random((100, 2))
    y = np.sin(5 * X[:, 0]) * X[:, 1]
    for title, job in (
        ("exact kriging", _exact),
        ("nested kriging", _nested),
        ("embedding", _embedding),
    ):
        yield title, lambda job=job: [job(k, X, y) for k in (fk.Matern52(), fk.RationalQuadratic())]  # type: ignore[misc]
    yield "sensitivity", lambda: _frozen(X, y)
    yield "sequential design", _sequential
    monotone = fk.ConstrainedKriging(constraints=[fk.Monotone()])
    yield "constrained kriging", lambda: monotone.fit([0, 1, 2, 3], [0, 1, 3, 4]).sample([1.5])
    yield "designs and variograms", lambda: (fk.design.lhs(5, 2), fk.variogram(X, y))


def warmup() -> None:
    for title, step in _steps():
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=fk.KrigingWarning):
            step()
        print(f"{title:<24}{time.perf_counter() - started:5.1f} s", flush=True)
    print(f"cache: {_cache()}")
