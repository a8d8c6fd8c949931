"""The pictures of docs/categorical.md."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk

MODULUS = {"aluminium": 69, "brass": 105, "copper": 117, "steel": 205, "titanium": 110}


def _response(X):
    return np.array([np.sin(4 * length * (69 / MODULUS[name]) ** 0.5) for length, name in X])


def level_curves():
    inputs = {"length": (1, 3), "material": fk.Categorical(list(MODULUS))}
    X = fk.design.scale(fk.design.lhs(35, 2, rng=0), inputs)
    model = fk.Kriging().fit(X, _response(X), names=list(inputs))
    x = np.linspace(1, 3, 100)
    left, right = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")[1]
    for name in MODULUS:
        Z = [[length, name] for length in x]
        own = X[X[:, 1] == name]
        (line,) = left.plot(x, model.predict(Z), label=name)
        left.plot(x, _response(Z), ":", color="k", lw=0.8)
        left.plot(own[:, 0], _response(own), "o", color=line.get_color(), markersize=4)
    left.set(xlabel="length", ylabel="output", title="predictions, runs, and the truth (dotted)")
    left.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    fk.plot.levels(model, ax=right)
