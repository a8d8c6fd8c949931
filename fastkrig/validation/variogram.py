"""Empirical variograms, and kernels fitted to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.simd.buffers import by_coordinate
from fastkrig.core.statistics.variogram import bin_pairs
from fastkrig.errors import InputError, warn
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.kernels import geography
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families import Spherical
from fastkrig.kernels.lowering import Builder, Lowered
from fastkrig.kernels.parameters import Estimate, check_entry
from fastkrig.kernels.stationary import Stationary
from fastkrig.runtime import threads
from fastkrig.runtime.formatting import table
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress

TASKS = 256
# Where the searches start, in units of the largest distance.
STARTS = 0.05, 0.2, 0.6, 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Variogram:
    """Half the mean squared difference of two values, by their distance. Empty bins are left out.

    Attributes
    ----------
    distance, gamma, count : arrays of shape (bins,)
        Each bin's mean distance, its estimate, and its number of pairs.
    form : str
        "radial" for Euclidean distances, or "lonlat" for chords of the sphere.

    Examples
    --------
    >>> bins = fk.variogram([0, 1, 2, 3], [0, 2, 4, 6], n_bins=2, cutoff=2)
    >>> bins.distance, bins.gamma, bins.count
    (array([1., 2.]), array([2., 8.]), array([3, 2]))
    """

    distance: Array
    gamma: Array
    count: Array
    form: str = "radial"

    def __repr__(self) -> str:
        return table(
            {
                "pairs": [str(count) for count in self.count],
                "distance": self.distance,
                "gamma": self.gamma,
            },
            ".7g",
        )

    def fit(self, kernel: Kernel | None = None, nugget: Any = "estimate") -> tuple[Kernel, float]:
        """Fit nugget + k(0) - k(h) by least squares, with the weights pairs / distance².

        Parameters
        ----------
        kernel : stationary kernel, optional
            It is made isotropic and of the variogram's form, and its fixed parameters stay. The
            default is ``Spherical()``.
        nugget : float, "estimate" or Estimate

        Returns
        -------
        kernel : Kernel
        nugget : float
            Both are ready for `Kriging`.

        References
        ----------
        Pebesma (2004). Multivariable geostatistics in S: the gstat package. Computers and
        Geosciences 30(7), 683-691.

        Examples
        --------
        >>> h = np.arange(1.0, 9.0)
        >>> bins = fk.Variogram(h, 0.5 + 2 * (1 - np.exp(-h / 3)), np.full(8, 100))
        >>> kernel, nugget = bins.fit(fk.Exponential())
        >>> round(kernel.variance, 3), round(nugget, 3)
        (2.0, 0.5)
        """
        from scipy.optimize import least_squares, lsq_linear

        kernel = Spherical() if kernel is None else kernel
        if not isinstance(kernel, Stationary) or "radial" not in kernel._families or kernel.dims:
            raise InputError(
                f"kernel is {kernel!r}. "
                "Use one with a radial form and no dims, such as fk.Exponential()."
            )
        if kernel.form == "lonlat" != self.form:
            raise InputError(
                'The kernel has form="lonlat", but the variogram\'s distances are flat. Make it '
                'with fk.variogram(X, y, form="lonlat").'
            )
        if not (self.distance > 0).any() or not self.gamma.any():
            raise InputError("The variogram is zero, or has no distances, so no kernel fits it.")
        h = self.distance[:, None]
        size = self.gamma.max()
        builder = Builder(["h"], np.array([[0.0], h[-1]]), size)
        terms, fix = kernel._replaced(form="radial", isotropic=True)._lower(builder)
        lowered = Lowered(builder, terms)
        entries = (kernel._variance, check_entry("nugget", nugget, zero=True))
        limits = [
            (e._parts[1] or 0.0, e._parts[2] or np.inf) if isinstance(e, Estimate) else (e, e)
            for e in entries
        ]
        low, high = np.transpose(limits) / size
        is_free = low < high
        # A bin of replicates alone would get an infinite weight.
        roots = np.sqrt(self.count) / np.maximum(self.distance, self.distance[self.distance > 0][0])
        roots /= np.linalg.norm(roots)

        def sills(theta: Array) -> tuple[Array, Array]:
            """Return the best variance and nugget, in which the fit is linear, and its errors."""
            correlations = lowered.at(theta)[0].matrix(h, np.zeros((1, 1)))
            A = np.column_stack([1 - correlations, np.ones(len(h))]) * roots[:, None]
            best = low * ~is_free
            target = self.gamma / size * roots
            if is_free.any():
                bounds = low[is_free], high[is_free]
                best[is_free] = lsq_linear(A[:, is_free], target - A @ best, bounds, "bvls").x
            return best, A @ best - target

        theta = np.empty(0)
        if builder.free:
            box = np.array([(free.lower, free.upper + 1e-12) for free in builder.free]).T
            starts = [
                np.where([f.role == "lengthscale" for f in builder.free], np.log(s), 0.0).clip(*box)
                for s in STARTS
            ]
            results = [
                least_squares(lambda t: sills(t)[1], start, bounds=box, ftol=1e-14, gtol=1e-14)
                for start in starts
            ]
            theta = min(results, key=lambda result: result.cost).x
        variance, fitted = sills(theta)[0] * size
        if variance < 1e-6 * size:
            warn(
                "The variogram is flat, so the values look like pure noise at these distances. "
                "Try a smaller cutoff."
            )
        kernel = fix(theta, float(max(variance, 1e-12 * size)))
        if self.form == "lonlat":
            kernel = kernel._replaced(form="lonlat", isotropic=False)
        return kernel, float(fitted)


def variogram(
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_bins: int = 15,
    cutoff: float | None = None,
    form: str = "radial",
    progress: bool | None = None,
) -> Variogram:
    """Return the binned variogram, in memory that does not grow with the number of pairs.

    Parameters
    ----------
    X : array of shape (n, d)
        Distances are Euclidean, so give the columns one unit.
    y : array of shape (n,)
    n_bins : int
        The number of bins of equal width.
    cutoff : float, optional
        The largest distance. The default is a third of the diagonal of the points' box.
    form : {"radial", "lonlat"}
        With "lonlat", X holds longitudes and latitudes, and distances are chords in degrees of
        arc, as for a kernel of that form.
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    Variogram

    References
    ----------
    Matheron (1963). Principles of geostatistics. Economic Geology 58(8), 1246-1266.

    Examples
    --------
    >>> sites = np.random.default_rng(0).uniform(0, 100, (200, 2))
    >>> bins = fk.variogram(sites, np.sin(sites[:, 0] / 20), n_bins=5)
    >>> bool(np.all(np.diff(bins.gamma) > 0))
    True
    """
    runs = checks.check_runs(X, y, one_output=True)
    points = runs.X
    if checks.check_choice("form", form, ("radial", "lonlat")) == "lonlat":
        d = points.shape[1]
        columns = geography.longitude_first(tuple(range(d)), checks.input_names(runs.names, d))
        geography.check_coordinates(points, columns)
        points = geography.in_space(points, [columns])
    n_bins = checks.check_size("n_bins", n_bins, 3 * TASKS)
    extents = np.ptp(points, axis=0)
    if cutoff is None:
        reach = float(np.linalg.norm(extents)) / 3 or 1.0
    else:
        reach = checks.check_positive("cutoff", cutoff)
    # In the order of the widest input, a point's partners are the next few.
    order = np.argsort(points[:, extents.argmax()], kind="stable")
    along = points[order, extents.argmax()]
    stops = np.searchsorted(along, along + reach * (1 + 1e-9), side="right")
    sums = np.zeros((TASKS, n_bins, 3))
    flops = 100.0 * float(np.sum(stops - np.arange(len(stops))))
    with Progress(progress, "Variogram"):
        threads.run(
            bin_pairs,
            (by_coordinate(points[order]), runs.y[order], stops, reach / n_bins, sums),
            TASKS,
            flops,
        )
    totals = sums.sum(axis=0)
    count, distance, gamma = totals[totals[:, 0] > 0].T
    if not count.size:
        raise InputError(
            f"No two points are within {reach:g} of each other. Raise cutoff, or add points."
        )
    return Variogram(distance / count, gamma / count, count.astype(np.int64), form)


def variogram_cloud(X: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """Return the distance and half the squared difference of every pair.

    Parameters
    ----------
    X : array of shape (n, d)
    y : array of shape (n,)

    Returns
    -------
    distance, gamma : arrays of shape (n(n - 1)/2,)
        In the order of `scipy.spatial.distance.pdist`.

    References
    ----------
    Cressie (1993). Statistics for Spatial Data, revised edition. Wiley. Section 2.2.

    Examples
    --------
    >>> fk.variogram_cloud([0, 1, 3], [0, 2, 6])
    (array([1., 3., 2.]), array([ 2., 18.,  8.]))
    """
    from scipy.spatial.distance import pdist

    points, values = checks.check_runs(X, y, one_output=True)[:2]
    require_memory(
        1.5 * len(points) ** 2, "The cloud of all pairs", "Use fk.variogram, which bins them."
    )
    return pdist(points), pdist(values[:, None], "sqeuclidean") / 2
