"""The picture of the page on large data."""

import time

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk

QUERIES = 500
METHODS = {
    "exact": (fk.Kriging, (250, 1000, 3000)),
    "nested, all groups": (fk.NestedKriging, (1000, 6000, 16_000)),
    "nested, 4 nearest groups": (lambda: fk.NestedKriging(n_nearest=4), (4000, 40_000, 200_000)),
    "Vecchia, 30 neighbours": (lambda: fk.VecchiaKriging(n_neighbors=30), (4000, 40_000, 200_000)),
    "Vecchia": (fk.VecchiaKriging, (4000, 40_000, 200_000)),
    "AutoKriging": (fk.AutoKriging, (250, 1000, 40_000)),
}


def error_against_time():
    f = fk.functions.hartmann6
    rng = np.random.default_rng(0)
    X = rng.random((200_000, 6))
    Z = rng.random((QUERIES, 6))
    y = f(X)
    true = f(Z)
    axes = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    for name, (make, sizes) in METHODS.items():
        make().fit(X[:600], y[:600]).predict(Z[:9], return_std=True)  # loads the compiled code
        points = []
        for n in sizes:
            started = time.process_time()
            mean = make().fit(X[:n], y[:n]).predict(Z, return_std=True)[0]
            points.append((time.process_time() - started, np.sqrt(np.mean((mean - true) ** 2))))
        (line,) = axes.loglog(*np.transpose(points), label=name)
        for n, point in zip(sizes, points, strict=True):
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": line.get_color()}
            label = f"{n // 1000}k" if n >= 1000 else str(n)
            axes.annotate(label, point, ha="center", va="center", fontsize=7, bbox=box)
    axes.set(
        xlabel=f"CPU seconds to fit and to predict {QUERIES} points",
        ylabel="RMSE",
        title="Hartmann's function of 6 inputs, labelled by the number of runs",
    )
    axes.margins(x=0.1)
    axes.legend(fontsize=8, loc="lower left")
