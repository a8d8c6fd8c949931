"""Lookup tables beside their models, interpn, SciPy and a small network, on one thread."""

import ctypes
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numba
import numpy as np
from harness import Table, in_digits, timed
from small_network import network_source
from suite import problems
from table_cases import CASES

import fastkrig as fk

RESULTS = Path(__file__).parent / "results/tables.json"
QUERIES = 20_000
MODEL_QUERIES = 300
GCC = ["gcc", "-O3", "-march=native", "-fPIC"]
# One call a point, each into another object file, as from a solver.
CALLER = """
#include "fastkrig.h"
#include "table.h"
#define EACH for (size_t i = 0; i < count; ++i, x += TABLE_N_INPUTS)
double network(const double *x);
static fk_model *model;
static double gradient[TABLE_N_INPUTS];
int load(const char *path) { return fk_load(path, &model); }
void exported(size_t count, const double *x, double *y) { EACH y[i] = table_mean(x); }
void jacobian(size_t count, const double *x, double *y) { EACH table_evaluate(x, y + i, gradient); }
void library(size_t count, const double *x, double *y) { EACH fk_predict(model, 1, x, y++, 0, 0); }
void small_network(size_t count, const double *x, double *y) { EACH y[i] = network(x); }
"""


@numba.njit
def _means(state, Z, work):
    total = 0.0
    for i in range(len(Z)):
        total += fk.core.predict_mean(state, Z[i], work)
    return total


@numba.njit
def _jacobians(state, Z, work):
    mean = np.empty(1)
    gradient = np.empty(Z.shape[1])
    for i in range(len(Z)):
        fk.core.predict_jacobian(state, Z[i], mean, gradient, work)


def build_library(folder):
    fk.export_library(folder)
    subprocess.run([*GCC, "-c", "fastkrig.c"], cwd=folder, check=True)


def prepare(name, folder):
    """Fit a case's model, and leave it, its table and their compiled code in a new subfolder."""
    make, kind = CASES[name]
    case = make()
    model = kind().fit(case.X, case.y)
    started = time.process_time()
    table = model.tabulate()
    seconds = time.process_time() - started
    fk.export_c(table, folder, "table")
    fk.export_model(table, folder / "table.fkm")
    model.save(folder / "model.npz")
    np.savez(folder / "case.npz", Z=case.Z, true=case.true, seconds=seconds)
    (folder / "caller.c").write_text(CALLER)
    (folder / "network.c").write_text(network_source(case.X, case.y))
    subprocess.run(
        [*GCC, "-ffast-math", "-fopenmp-simd", "-c", "network.c"], cwd=folder, check=True
    )
    parts = ["caller.c", "table.c", "network.o", "../fastkrig.o", "-lm"]
    subprocess.run([*GCC, "-I..", "-shared", *parts, "-o", "all.so"], cwd=folder, check=True)


def _in_c(function):
    def predict(Z):
        out = np.empty(len(Z))
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (Z, out))
        function(ctypes.c_size_t(len(Z)), *pointers)
        return out

    return predict


def _grid_peers(model, table, Z):
    """Return calls of regular cubic tables of the model's means, as large as ours."""
    import interpn
    from scipy.interpolate import RegularGridInterpolator

    d = table.n_features_in_
    n = round((table.nbytes / 8) ** (1 / d))
    low, high = table.bounds_.T.copy()
    axes = list(np.linspace(low, high, n).T)
    values = model.predict(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, d))
    grid = [n] * d, low, (high - low) / (n - 1), values
    peers = {
        "interpn": interpn.MulticubicRegular.new(*grid),
        "interpn B-spline": interpn.MultiBsplineRegular.new(*grid),
    }
    # interpn takes its points by column, and is not charged for turning them.
    columns = list(Z.T.copy())
    calls = {
        name: lambda P, peer=peer: peer.eval(columns if P is Z else list(P.T.copy()))
        for name, peer in peers.items()
    }
    options = {"method": "cubic", "bounds_error": False, "fill_value": None}
    return calls | {"SciPy": RegularGridInterpolator(axes, values.reshape([n] * d), **options)}


def measure(folder):
    """Return a prepared case's test errors, and its nanoseconds a point."""
    model = fk.load(folder / "model.npz")
    table = fk.load(folder / "table.fkm")
    case = np.load(folder / "case.npz")
    compiled = ctypes.CDLL(str(folder / "all.so"))
    assert compiled.load(bytes(folder / "table.fkm")) == 0
    Z = np.random.default_rng(2).uniform(*table.bounds_.T, (QUERIES, table.n_features_in_))
    predictors = {
        "exported C": _in_c(compiled.exported),
        "exported Jacobian": _in_c(compiled.jacobian),
        "C library": _in_c(compiled.library),
        "Python batch": table.predict,
        "network": _in_c(compiled.small_network),
    }
    if table.n_features_in_ <= 3:
        predictors |= _grid_peers(model, table, Z)
    errors = {
        name: problems.rmse(predict(case["Z"].copy()), case["true"]) / case["true"].std()
        for name, predict in (predictors | {"model": model.predict}).items()
    }
    states = model.to_state(), table.to_state()
    works = [fk.core.workspace(state) for state in states]
    calls = predictors | {
        "model": lambda Z: _means(states[0], Z[:MODEL_QUERIES], works[0]),
        "jitted": lambda Z: _means(states[1], Z, works[1]),
        "jitted Jacobian": lambda Z: _jacobians(states[1], Z, works[1]),
    }
    times = dict.fromkeys(calls, np.inf)
    for _ in range(10):
        for name, call in calls.items():
            count = MODEL_QUERIES if name == "model" else QUERIES
            times[name] = min(times[name], 1e9 * timed(lambda: call(Z))[1] / count)  # noqa: B023
    return {
        "inputs": table.n_features_in_,
        "runs": len(model.y_),
        "bytes": table.nbytes,
        "seconds": round(float(case["seconds"]), 1),
        "errors": {name: float(f"{error:.4g}") for name, error in errors.items()},
        "ns": {name: round(ns) for name, ns in times.items()},
    }


def show(name, result):
    errors, ns = result["errors"], result["ns"]
    print(
        f"\n{name}, {result['inputs']} inputs: {result['bytes'] / 1000:.0f} kB in "
        f"{result['seconds']} s, with {errors['exported C'] / errors['model']:.2f} of the model's "
        "test error (target 1.1)"
    )
    for entrant, time_a_point in ns.items():
        error = f"   error {errors[entrant]:.3g}" if entrant in errors else ""
        print(f"  {entrant:<20}{time_a_point:>7} ns{ns['model'] / time_a_point:>7.1f}x{error}")


def summarise(results):
    table = Table(
        "Tables beside their models and a small network",
        "Case",
        "Inputs",
        "Runs",
        "Error",
        "kB",
        "Build, s",
        "State, ns",
        "Exported C, ns",
        "C library",
        "Jitted loop",
        "Jacobian over mean, exported",
        "Network, ns",
        "Network's error",
    )
    for name, result in results.items():
        errors = result["errors"]
        ns = result["ns"]
        table.add(
            name,
            result["inputs"],
            f"{result['runs']:,}",
            f"{errors['exported C'] / errors['model']:.2f}",
            f"{result['bytes'] / 1000:.0f}",
            result["seconds"],
            f"{ns['model']:,}",
            f"{ns['exported C']} ({ns['model'] / ns['exported C']:.0f}×)",
            f"{ns['model'] / ns['C library']:.0f}×",
            f"{ns['model'] / ns['jitted']:.0f}×",
            f"{ns['exported Jacobian'] / ns['exported C']:.1f}",
            ns["network"],
            in_digits(errors["network"] / errors["model"]),
        )
    table = Table(
        f"Nanoseconds a point in a batch of {QUERIES:,} from Python, "
        "beside regular cubic tables of the same size",
        "Case",
        "`table.predict`",
        "interpn",
        "interpn's B-spline",
        "SciPy",
    )
    entrants = "Python batch", "interpn", "interpn B-spline", "SciPy"
    for name, result in results.items():
        if "SciPy" in result["ns"]:
            table.add(name, *(result["ns"][entrant] for entrant in entrants))


def lookup_tables(race):
    """Targets: 20 times the model's state from exported C, 10 from Numba and the C library."""
    fk.set_num_threads(1)
    warnings.filterwarnings("ignore", "Some points lie well outside")
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        build_library(folder)
        for number, name in enumerate(CASES):
            prepare(name, Path(folder, str(number)))
            results[name] = measure(Path(folder, str(number)))
            show(name, results[name])
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    summarise(results)


JOBS = (lookup_tables,)
