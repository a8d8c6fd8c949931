"""Grids and time histories: accuracy beside SciPy's splines, coverage, time and memory."""

import time
import tracemalloc
import warnings

import numpy as np
from grid_cases import HELD_OUT, HISTORIES, TUNING, front, smooth, unit
from harness import Table, in_digits, in_units
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.stats import gmean
from suite.problems import rmse

import fastkrig as fk


def _coverage(model, Z, true):
    low, high = model.predict_interval(Z)
    return np.mean((low <= true) & (true <= high))


def _best_time(call, rounds=3):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def _cubic_spline(axes, values, Z):
    """SciPy's not-a-knot spline, solved exactly along each axis."""
    result = np.broadcast_to(values, (len(Z), *values.shape))
    for axis, z in zip(axes, Z.T, strict=True):
        result = np.einsum("qi,qi...->q...", make_interp_spline(axis, np.eye(len(axis)))(z), result)
    return result


def grids(race, sets=("tuning", "held out")):
    warnings.simplefilter("ignore", fk.KrigingWarning)
    table = Table(
        "`AutoKriging` on grids",
        "Grids",
        "RMSE over the spline's",
        "Worst",
        "Coverage",
        "Least",
        targets="0.35, and 1.3 at worst",
    )
    for title in sets:
        ratios = []
        coverages = []
        for name, case in (TUNING if title == "tuning" else HELD_OUT).items():
            values = case.values()
            Z = case.test_points(1500)
            true = case.function(Z)
            spline = rmse(_cubic_spline(case.axes, values, Z), true)
            linear = rmse(RegularGridInterpolator(case.axes, values)(Z), true)
            line = f"  {name:32} linear {linear / spline:7.1f}"
            for kind in fk.Kriging, fk.AutoKriging:
                model = kind().fit_grid(case.axes, values)
                ratio = rmse(model.predict(Z), true) / spline
                coverage = _coverage(model, Z, true)
                line += f"  {kind.__name__} {ratio:7.3f} {coverage:4.0%} {len(model.warnings_)}"
            ratios.append(ratio)
            coverages.append(coverage)
            print(line, flush=True)
        table.add(
            f"{len(ratios)}, {title}",
            in_digits(gmean(ratios)),
            f"{max(ratios):.2f}",
            f"{np.mean(coverages):.1%}",
            f"{min(coverages):.1%}",
        )


def _on_grid(function, axes):
    X = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return function(X.reshape(-1, len(axes))).reshape(X.shape[:-1])


def grid_fits(race, shapes=((100,) * 3, (1000, 1000), (16,) * 5, (216,) * 3, (3163, 3163))):
    table = Table(
        "Fits of large grids",
        "Nodes",
        "Spline",
        "`Kriging`",
        "Its memory",
        "`AutoKriging`",
        "Its memory",
        targets="20 times the spline's time, and 10 times the values' memory",
    )
    for shape in shapes:
        axes = unit(*shape)
        values = np.tanh(8 * (sum(x / (j + 1) for j, x in enumerate(np.ix_(*axes))) - 0.8))

        def spline(axes=axes, values=values):
            for axis in axes:
                values = make_interp_spline(axis, values.reshape(len(axis), -1)).c.T

        cells = [in_units(_best_time(spline, 2))]
        for kind in fk.Kriging, fk.AutoKriging:

            def fit(kind=kind, axes=axes, values=values):
                return kind().fit_grid(axes, values).predict(np.full(len(axes), 0.5))

            tracemalloc.start()
            fit()
            memory = tracemalloc.get_traced_memory()[1] / values.nbytes
            tracemalloc.stop()
            cells += [in_units(_best_time(fit, 1)), f"{memory:.1f}"]
        table.add(" × ".join(f"{size:,}" for size in shape), *cells)


def grid_means(race):
    print("\n10,000 means from 50 x 50 x 40 nodes, over those from 5,000 runs (target 2)")
    rng = np.random.default_rng(0)
    X = rng.random((5000, 3))
    Z = rng.random((10_000, 3))
    scattered = fk.Kriging(fk.Matern52(0.5, 1.0)).fit(X, smooth(X))
    peer = _best_time(lambda: scattered.predict(Z), 10)
    axes = unit(50, 50, 40)
    for kind in fk.Kriging, fk.AutoKriging:
        model = kind().fit_grid(axes, _on_grid(front, axes))
        seconds = _best_time(lambda model=model: model.predict(Z), 10)
        print(f"  {kind.__name__:12} {in_units(seconds)} / {in_units(peer)} = {seconds / peer:.2f}")


def _long_form(runs, steps):
    pairs = zip(runs, steps, strict=True)
    return np.vstack([np.column_stack([np.tile(run, (len(t), 1)), t]) for run, t in pairs])


def histories(race):
    table = Table(
        "Histories of 50 runs × 2,000 steps, with the RMSE over the wide form's",
        "History",
        "`Kriging`",
        "Its coverage",
        "`AutoKriging`",
        "Its coverage",
        targets="1.5 of the wide form's RMSE",
    )
    steps = np.linspace(0, 1, 2000)
    for name, (function, p) in HISTORIES.items():
        runs = fk.design.lhs(50, p, rng=0)
        X = _long_form(runs, [steps] * 50)
        y = function(X[:, :-1], X[:, -1])
        rng = np.random.default_rng(1)
        new = rng.random((2000, p))
        at = rng.integers(2000, size=2000)
        Z = np.column_stack([new, steps[at]])
        true = function(new, steps[at])
        wide = rmse(fk.Kriging().fit(runs, y.reshape(50, -1)).predict(new)[range(2000), at], true)
        cells = []
        for kind in fk.Kriging, fk.AutoKriging:
            model = kind().fit(X, y)
            cells.append(in_digits(rmse(model.predict(Z), true) / wide))
            cells.append(f"{_coverage(model, Z, true):.0%}")
        table.add(name, *cells)


def ragged(race):
    print(
        "\nVecchia on 40 runs with unequal steps: RMSE over that at 20 (target 1.2), and coverage"
    )
    for name, (function, p) in HISTORIES.items():
        runs = fk.design.lhs(40, p, rng=0)
        Z = np.random.default_rng(5).random((1000, p + 1))
        true = function(Z[:, :-1], Z[:, -1])
        errors = []
        line = f"  {name:12}"
        for count in 20, 100, 500, 2000:
            lengths = count * np.random.default_rng(1).uniform(0.7, 1.3, 40)
            X = _long_form(runs, [np.linspace(0, 1, int(length)) for length in lengths])
            model = fk.VecchiaKriging().fit(X, function(X[:, :-1], X[:, -1]))
            errors.append(rmse(model.predict(Z), true))
            line += f"  {count}: {errors[-1] / errors[0]:.2f} {_coverage(model, Z, true):.0%}"
        print(line, flush=True)


JOBS = grids, grid_fits, grid_means, histories, ragged
