"""The pictures of the page on learning on the fly."""

import importlib
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np


def reacting_flow():
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples/reacting_flow"))
    outcome = importlib.import_module("run").main("numba", side=100, n_steps=60)
    _, (field, runs, errors) = plt.subplots(1, 3, figsize=(9.6, 3.1))
    image = field.imshow(100 * outcome.field[..., 4].T, origin="lower", cmap="magma")
    plt.colorbar(image, ax=field)
    field.set(title="NO at the end, % by mass", xticks=[], yticks=[])
    X = outcome.learner.model.X_
    dots = runs.scatter(X[:, 0], 100 * X[:, 4], c=np.arange(len(X)), s=5)
    plt.colorbar(dots, ax=runs, label="order of learning")
    runs.set(title="The runs that it learned", xlabel="temperature, K", ylabel="NO, % by mass")
    errors.hist(outcome.errors.clip(1e-4), np.geomspace(1e-4, 10, 31))
    errors.axvline(3, color="black", linestyle=":")
    errors.set(title="Checked answers", xscale="log", xlabel="error, in tolerances")
