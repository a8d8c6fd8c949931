"""Figures of variograms."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.kernels.base import Kernel
from fastkrig.plot.axes import one, require
from fastkrig.plot.models import POINTS_A_LINE
from fastkrig.validation.variogram import Variogram

# More pairs than this hide each other, so their density is drawn instead.
MOST_DOTS = 20_000


def variogram(
    result: Variogram, kernel: Kernel | None = None, nugget: float = 0.0, *, ax: Any = None
) -> Any:
    """Draw a binned variogram, with markers that grow with the pairs, and a kernel's curve.

    Parameters
    ----------
    result : Variogram
    kernel, nugget : optional
        As `Variogram.fit` returns them.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.linspace(0, 20, 60)
    >>> bins = fk.variogram(x, np.sin(x))
    >>> ax = fk.plot.variogram(bins, *bins.fit())
    """
    require("result", result, Variogram, "fk.variogram")
    ax = one(ax)
    ax.scatter(
        result.distance,
        result.gamma,
        s=8 + 60 * result.count / result.count.max(),
        label="bins",
        zorder=2,
    )
    if kernel is not None:
        require("kernel", kernel, Kernel, "Variogram.fit")
        h = np.linspace(0, 1.05 * result.distance[-1], POINTS_A_LINE)
        points = h
        if result.form == "lonlat":  # points of the equator, whose chords have these lengths
            longitudes = 2 * np.degrees(np.arcsin(np.minimum(np.radians(h) / 2, 1.0)))
            points = np.column_stack([longitudes, np.zeros(len(h))])
        covariances = kernel(points[:1], points)[0]
        ax.plot(h, nugget + covariances[0] - covariances, color="C1", label=type(kernel).__name__)
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=True)
    return ax


def variogram_cloud(cloud: tuple[Any, Any], *, ax: Any = None) -> Any:
    """Draw half the squared difference of each pair of runs against their distance.

    High points at short distances betray outliers. Over 20,000 pairs are drawn as a density.

    Parameters
    ----------
    cloud : (distance, gamma)
        The result of `fk.variogram_cloud`.
    ax : Axes, optional
        Pass it on to `variogram` to add the binned means.

    Returns
    -------
    Axes

    References
    ----------
    Cressie (1993).

    Examples
    --------
    >>> x = np.linspace(0, 20, 60)
    >>> ax = fk.plot.variogram_cloud(fk.variogram_cloud(x, np.sin(x)))
    >>> ax = fk.plot.variogram(fk.variogram(x, np.sin(x)), ax=ax)
    """
    require("cloud", cloud, tuple, "fk.variogram_cloud")
    if len(cloud) != 2 or not np.size(cloud[0]):
        raise InputError("cloud holds no pairs. Pass fk.variogram_cloud of two or more points.")
    distance, gamma = (checks.check_values(part, np.size(cloud[0]), "cloud") for part in cloud)
    ax = one(ax)
    if len(distance) > MOST_DOTS:
        cells = ax.hexbin(distance, gamma, gridsize=70, bins="log", cmap="bone_r", mincnt=1)
        cells.set_clim(0.2)  # so that a single pair is not white
        ax.figure.colorbar(cells, ax=ax, label="pairs")
    else:
        size = np.clip(20_000 / len(distance), 2, 12)
        ax.scatter(distance, gamma, s=size, color="0.6", lw=0, label="pairs")
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    return ax
