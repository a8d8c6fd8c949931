"""The picture of the page on grids."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy.interpolate import RectBivariateSpline

import fastkrig as fk


def _front(x, y):
    return np.tanh(9 * (x + 0.5 * y**2 - 0.65))


def beside_the_spline():
    axes = np.linspace(0, 1, 32), np.linspace(0, 1, 24)
    values = _front(*np.ix_(*axes))
    fine = np.linspace(0, 1, 300)
    true = _front(*np.ix_(fine, fine))
    Z = np.stack(np.meshgrid(fine, fine, indexing="ij"), -1).reshape(-1, 2)
    predictions = {
        "Cubic spline": RectBivariateSpline(*axes, values)(fine, fine),
        "AutoKriging": fk.AutoKriging().fit_grid(axes, values).predict(Z).reshape(true.shape),
    }
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.1), sharey=True)
    box = {"origin": "lower", "extent": (0, 1, 0, 1)}
    panels[0].imshow(true.T, cmap="coolwarm", **box)
    panels[0].plot(*np.reshape(np.meshgrid(*axes), (2, -1)), "k.", markersize=1)
    panels[0].set_title("A front on 32 × 24 nodes")
    for panel, (name, predicted) in zip(panels[1:], predictions.items(), strict=True):
        errors = np.abs(predicted - true)
        image = panel.imshow(errors.T + 1e-12, norm=LogNorm(1e-7, 1e-3), cmap="magma_r", **box)
        panel.set_title(f"{name}: RMSE {np.sqrt(np.mean(errors**2)):.1e}")
    figure.colorbar(image, ax=panels[1:], label="absolute error")
