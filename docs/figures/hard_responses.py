"""The picture of hard-responses.md."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def jump():
    def f(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + (X[:, 0] + 0.6 * X[:, 1] > 0.8)

    X = fk.design.lhs(100, 2, rng=0)
    x = np.linspace(0, 1, 500)
    Z = np.column_stack([x, np.full(len(x), 0.5)])
    _, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3))
    for ax, learns in zip(axes, (False, True), strict=True):
        model = fk.AutoKriging(learn_features=learns).fit(X, f(X))
        low, high = model.predict_interval(Z)
        ax.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% interval")
        ax.plot(x, model.predict(Z), label="prediction")
        ax.plot(x, f(Z), "k:", label="response")
        ax.set(title=f"learn_features={learns}", xlabel="x0, at x1 = 0.5")
    axes[1].legend(loc="lower right", fontsize=8)
