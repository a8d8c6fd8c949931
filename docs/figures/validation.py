"""The pictures of the page on validation."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import fastkrig as fk
from fastkrig.models.base import fit_quietly


def intervals():
    left, right = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[3, 2])[1]
    f = fk.functions.flood
    levels = np.linspace(0.5, 0.99, 25)
    Z = fk.design.scale(fk.design.sobol(1024, 8, rng=0), f.inputs)
    results = []
    for seed in range(20):
        X = fk.design.scale(fk.design.lhs(60, 8, rng=seed), f.inputs)
        results.append(fit_quietly(fk.Kriging(), X, f(X)).validate(Z, f(Z)))

    first = results[0]
    some = np.argsort(results[0].mean[:80])
    reach = (first.interval()[1] - first.mean)[some]
    rank = np.arange(len(some))
    for width, colour, label in (
        (reach, "C0", "predict_interval"),
        (
            1.96 * first.std[some],
            "C1",
            "mean ± 1.96 deviations",
        ),
    ):
        left.bar(rank, 2 * width, 0.8, -width, color=colour, alpha=0.55, label=label)
    left.plot(rank, (first.y - first.mean)[some], "k.", markersize=4, label="error")
    left.set(xlabel="new points, by predicted cost", ylabel="error", title="95% intervals")
    left.set_ylim(top=1.7 * reach.max())
    left.legend(loc="upper left", fontsize=9)

    errors = np.abs([result.standardized_residuals for result in results])
    ours = [np.mean([result.coverage(level) for result in results]) for level in levels]
    right.plot(levels, ours, color="C0")
    right.plot(levels, [np.mean(errors < stats.norm.isf((1 - p) / 2)) for p in levels], color="C1")
    right.plot([0.5, 1], [0.5, 1], color="0.5", lw=0.8)
    right.set(xlabel="level", ylabel="coverage", title="Over 20 designs of 60 runs")
