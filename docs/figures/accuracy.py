"""The pictures of the page on the best surrogate."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk

SCORES = Path(__file__).parents[2] / "benchmarks/results/accuracy.json"
METHODS = "AutoKriging", "Kriging", "libKriging", "scikit-learn", "egobox"
KINDS = {"simulators": ("real simulators", "C1", -0.17), "formulas": ("formulas", "C0", 0.17)}


def accuracy():
    rows = json.loads(SCORES.read_text())
    figure, (errors, coverages) = plt.subplots(1, 2, sharey=True, figsize=(8, 3.6))
    for kind, (label, colour, shift) in KINDS.items():
        scores = np.array([[r["scores"][m] for m in METHODS] for r in rows if r["kind"] == kind])
        ratios = np.clip(scores[..., 0] / scores[:, 1:2, 0], 0.01, 100)
        places = np.arange(len(METHODS)) + shift
        heights = places + np.random.default_rng(0).uniform(-0.09, 0.09, ratios.shape)
        pairs = (
            (ratios, np.exp(np.log(ratios).mean(axis=0))),
            (scores[..., 1], scores[..., 1].mean(axis=0)),
        )
        for ax, (values, means) in zip((errors, coverages), pairs, strict=True):
            ax.scatter(
                values, heights, 9, colour, alpha=0.45, linewidths=0, label=f"{len(scores)} {label}"
            )
            ax.scatter(means, places, 120, "black", marker="|")
    errors.axvline(1, color="grey", linewidth=0.8, zorder=0)
    errors.set(xscale="log", xlabel="RMSE over that of fk.Kriging()")
    errors.set_yticks(range(len(METHODS)), METHODS)
    errors.invert_yaxis()
    coverages.axvline(0.95, color="grey", linewidth=0.8, zorder=0)
    coverages.set(xlabel="share inside the 95% intervals")
    handles, labels = errors.get_legend_handles_labels()
    mean = plt.Line2D([], [], color="black", marker="|", markersize=11, linestyle="")
    figure.legend(
        [*handles, mean], [*labels, "mean"], loc="outside upper center", ncols=3, markerscale=1.5
    )


def learned_warp():
    def f(x):
        return np.sin(2.5 * np.log(x))

    x = 1 + 99 * np.linspace(0, 1, 14) ** 2
    z = np.geomspace(1, 100, 400)
    _, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3))
    for ax, transform in zip(axes, (None, "learned"), strict=True):
        with warnings.catch_warnings(action="ignore"):  # the plain fit is meant to be poor
            model = fk.Kriging(input_transform=transform).fit(x, f(x))
        ax.fill_between(
            z, *model.predict_interval(z), alpha=0.25, linewidth=0, label="95% interval"
        )
        ax.plot(z, model.predict(z), label="prediction")
        ax.plot(z, f(z), "k:", label="response")
        ax.plot(x, f(x), "ko", markersize=3)
        ax.set(title=f"input_transform={transform!r}", xlabel="x", ylim=(-2.2, 2.2))
    axes[1].legend(loc="upper right", fontsize=8, ncols=2)
