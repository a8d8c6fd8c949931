"""The pictures of the README, from the results of the benchmarks `fit` and `accuracy`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

RESULTS = Path(__file__).parents[2] / "benchmarks/results"
# By the name in the results: the label and the colour.
STYLES = {
    "fastkrig AutoKriging": ("fk.AutoKriging", "C3"),
    "fastkrig": ("fk.Kriging", "C1"),
    "libKriging": ("libKriging", "C0"),
    "scikit-learn": ("scikit-learn", "C2"),
    "egobox": ("egobox", "C4"),
    "SMT": ("SMT", "C5"),
    "OpenTURNS": ("OpenTURNS", "C7"),
}
IN_ACCURACY = {"fastkrig AutoKriging": "AutoKriging", "fastkrig": "Kriging"}


def speed_and_accuracy():
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.9), width_ratios=[3, 2])
    fits, cases = (json.loads((RESULTS / f"{n}.json").read_text()) for n in ("fit", "accuracy"))
    real = [case["scores"] for case in cases if case["kind"] == "simulators"]
    for name, (label, colour) in STYLES.items():
        size = 7 if "fastkrig" in name else 4
        seconds, errors = np.transpose([row[2:] for row in fits if row[0] == name])
        left.loglog(seconds, errors, "o-", color=colour, ms=size, lw=size / 3, label=label)
        if (method := IN_ACCURACY.get(name, name)) in real[0]:
            error = np.exp(np.mean([np.log(s[method][0] / s["Kriging"][0]) for s in real]))
            right.plot(
                np.mean([s[method][1] for s in real]), error, "o", color=colour, ms=1.5 * size
            )
    left.set(xlabel="seconds to fit", ylabel="test RMSE")
    left.set_title("Borehole function: 80, 200 and 1,000 runs", fontsize=10)
    right.axvline(0.95, color="grey", linewidth=0.8, zorder=0)
    right.set(xlabel="share inside the 95% intervals", ylabel="RMSE over fk.Kriging's")
    right.set_title(f"{len(real)} outputs of real simulators", fontsize=10)
    right.margins(0.12)
    figure.legend(loc="outside lower center", ncols=len(STYLES), fontsize=9, columnspacing=1.2)
