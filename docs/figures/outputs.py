"""The picture of outputs.md."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk

TIMES = np.linspace(0, 2, 300)


def _simulate(X):
    damping, frequency, drift = X.T[:, :, None]
    return np.exp(-damping * TIMES) * np.cos(frequency * TIMES) + drift * TIMES


def predicted_curve():
    X = fk.design.scale(fk.design.lhs(40, 3, rng=0), [(0.2, 2), (4, 8), (0, 0.3)])
    model = fk.MultiOutputKriging(n_components="auto").fit(X, _simulate(X))
    x = np.array([[0.3, 7.5, 0.25]])
    left, right = plt.subplots(1, 2, figsize=(8, 3.2))[1]
    fk.plot.outputs(model, x, _simulate(x)[0], positions=TIMES, ax=left).set_xlabel("time")
    right.plot(TIMES, model.components_[:3].T, label=["first", "second", "third"])
    right.set(xlabel="time", ylabel="component")
    for ax in left, right:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, columnspacing=1)
