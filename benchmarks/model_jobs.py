"""Composed kernels, gradients, several outputs, embedding and the constrained sampler."""

import ctypes
import subprocess
import tempfile

import numpy as np
from exact_jobs import _at_points, _conditioned, _entrants
from harness import in_units, report, timed
from suite import problems


def _sum_of_two(library):
    X, y = problems.runs(1000)
    if library == "fastkrig":
        import fastkrig as fk

        pinned = (fk.Estimate(bounds=(value, value)) for value in (2.0, 0.5))
        kernel = fk.Matern52(next(pinned), form="radial") + fk.Gaussian(next(pinned))
        model = fk.Kriging(kernel, nugget="estimate").fit(X, y)
        return lambda: model.log_likelihood(np.append(model.theta_[:-2], [-3.0, -7.0]), True), None
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = (
        1.0 * kernels.Matern([2.0] * 8, nu=2.5)
        + 0.05 * kernels.RBF([0.5] * 8)
        + kernels.WhiteKernel(1e-3)
    )
    model = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(X, y)
    return lambda: model.log_marginal_likelihood(kernel.theta, True, clone_kernel=False), None


def composed(race):
    import fastkrig as fk

    report(
        "Likelihood and gradient of a sum with noise, n = 1000",
        race({k: (_sum_of_two, (k,)) for k in ("fastkrig", "scikit-learn")}),
        6,
    )
    Z, true = problems.test_points()
    rows = []
    for seed in range(10):
        X, y = problems.runs(40, seed)
        G = (
            np.transpose(
                [problems.borehole(X + h) - problems.borehole(X - h) for h in 1e-5 * np.eye(8)]
            )
            / 2e-5
        )
        fits = [timed(lambda X=X, y=y, g=g: fk.Kriging().fit(X, y, gradients=g)) for g in (None, G)]
        rows.append([*(problems.rmse(model.predict(Z), true) for model, _ in fits), fits[1][1]])
    print(
        "\nBorehole, 40 runs, medians of 10: RMSE {:.3g} without "
        "and {:.3g} with gradients (target a third), in {:.2f} s".format(*np.median(rows, axis=0))
    )
    X, y = problems.runs(500)
    Y = np.sin(np.outer(y, np.linspace(0.005, 0.02, 1000)))
    weights = np.ones((500, 1000))
    block = np.ones((len(Z), 500))
    (one, first), (many, second) = (
        timed(lambda v=v: fk.Kriging().fit(X, v)) for v in (Y[:, -1], Y)
    )
    calls = lambda: one.predict(Z), lambda: many.predict(Z), lambda: block @ weights
    times = [first, second, *(min(timed(call)[1] for _ in range(5)) for call in calls)]
    print(
        "\nn = 500, 1 and 1,000 outputs: fit {} and {}; "
        "10,000 means {} and {}; the product alone {}".format(*map(in_units, times))
    )


def _from_numba(n):
    import numba

    import fastkrig as fk

    @numba.njit
    def loop(state, Z, work):
        total = 0.0
        for z in Z:
            total += fk.core.predict_mean(state, z, work)
        return total

    state = _conditioned("fastkrig", n).model.to_state()
    Z = problems.test_points(1000)[0]
    work = fk.core.workspace(state)
    return lambda: loop(state, Z, work), None


def _from_c(n):
    import fastkrig as fk

    with tempfile.TemporaryDirectory() as folder:
        source = fk.export_c(_conditioned("fastkrig", n).model, folder, variance=False)[0]
        subprocess.run(
            [
                "gcc",
                "-O3",
                "-march=native",
                "-shared",
                "-fPIC",
                source,
                "-o",
                f"{folder}/m.so",
                "-lm",
            ],
            check=True,
        )
        means = ctypes.CDLL(f"{folder}/m.so").surrogate_mean_many
    Z = problems.test_points(1000)[0]
    out = np.empty(1000)
    return lambda: means(
        ctypes.c_size_t(1000), *(ctypes.c_void_p(a.ctypes.data) for a in (Z, out))
    ), None


def embedding(race):
    results = race(
        _entrants(_at_points, 1000, "mean", 1)
        | {"fastkrig": (_from_numba, (1000,)), "fastkrig in C": (_from_c, (1000,))}
    )
    for name in "fastkrig", "fastkrig in C":
        results[name].seconds /= 1000
    report("One mean from a jitted loop, n = 1000", results, 20)
    print(
        f"  => C takes {results['fastkrig in C'].seconds / results['fastkrig'].seconds:.2f} times "
        "as long (target 2)"
    )


def constrained(race):
    import fastkrig as fk
    from fastkrig.estimation.mcmc_diagnostics import effective_size

    x = np.linspace(0, 1, 20)
    rng = np.random.default_rng(0)
    cases = {
        "smooth": (np.log(1 + 20 * x), 0.0),
        "saturating": (1 / (1 + np.exp(-20 * (x - 0.5))), 0.0),
        "flat stretches": (np.clip(3 * x - 1, 0, 1), 0.0),
        "flat and noisy": (np.clip(3 * x - 1, 0, 1) + 0.05 * rng.standard_normal(20), 0.0025),
    }
    print(
        "\nMonotone, 100 knots, 20 runs: effective samples a second in the worst coordinate "
        "(target 1,000)"
    )
    for name, (y, nugget) in cases.items():
        model = fk.ConstrainedKriging(constraints=[fk.Monotone()], n_knots=100, nugget=nugget)
        model.fit(x, y)
        model.sample(x, rng=0)
        draws, seconds = timed(lambda model=model: model.sample(model.knots_[0], 5000, rng=1))
        moving = np.hstack([draws, np.diff(draws)])
        moving = moving[:, moving.std(axis=0) > 1e-10]
        print(
            f"  {name:<16}{effective_size(moving[None]).min() / seconds:8.0f}, of "
            f"{5000 / seconds:.0f} drawn"
        )


JOBS = composed, embedding, constrained
