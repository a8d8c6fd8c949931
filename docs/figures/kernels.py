"""The pictures of docs/kernels.md."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def _field(X):
    east, north = np.radians(X.T)
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    z = np.sin(north)
    return np.sin(3 * x + z) + y * z


def globe_errors():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.uniform(-180, 180, 120), np.degrees(np.arcsin(rng.uniform(-1, 1, 120)))]
    )
    lon, lat = np.meshgrid(np.linspace(-180, 180, 181), np.linspace(-90, 90, 91))
    grid = np.column_stack([lon.ravel(), lat.ravel()])
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.7), sharey=True, layout="constrained")
    for ax, form in zip(axes, ["tensor", "lonlat"], strict=True):
        model = fk.Kriging(fk.Matern52(form=form)).fit(X, _field(X))
        errors = np.abs(model.predict(grid) - _field(grid)).reshape(lon.shape)
        levels = [0, 0.003, 0.01, 0.03, 0.1, 0.3]
        colours = plt.cm.Reds(np.linspace(0, 0.9, len(levels)))
        image = ax.contourf(lon, lat, errors, levels, colors=colours, extend="max")
        ax.plot(*X.T, "k.", markersize=2)
        ax.set(title=f'form="{form}"', xlabel="longitude")
    axes[0].set_ylabel("latitude")
    figure.colorbar(image, ax=axes, label="absolute error")
