"""Outputs that a stationary process fits badly: those that span decades, and penalties."""

import math
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.gp.posterior import Posterior
from fastkrig.inputs.checks import Array

# The origins of shifted logarithms lie beyond the values by these multiples of the distance from
# the extreme value to the median.
SHIFTS = 10.0 ** np.arange(1.0, -2.6, -0.5)
# The same for the widths of the linear part around a threshold, over the median distance from it.
WIDTHS = 10.0 ** np.arange(0.5, -1.1, -0.5)
# What a warp must add to the log-likelihood, as it is the best of many. The plain logarithm of
# positive values is a natural choice, and needs less.
COST = 3.0
COST_OF_LOGARITHM = 1.5
# A value below this share of the largest may be a rounded zero, which has no logarithm.
ROUNDING = 1e-15
FIRST_RUNS = 16
SKEW = 12.0
# A gap between values is a penalty if it is so many times the range of the values below it, and
# if the chance that a first design leaves such a gap in a smooth response is below the second.
PENALTY_GAP = 8.0
PENALTY_CHANCE = 1e-4
# Among noisy values a wide gap is usually a rare loss, so only a far wider one may be a penalty.
NOISY_PENALTY_GAP = 1000.0


class OutputWarp(NamedTuple):
    """z = asinh((y - origin)/width), or z = y for a width of zero.

    With a small width, it is log(y - origin) above the origin and its mirror image below.
    """

    origin: float = 0.0
    width: float = 0.0

    def __call__(self, y: Array) -> Array:
        return np.arcsinh((y - self.origin) / self.width) if self.width else y

    def inverse(self, z: Array) -> Array:
        return self.origin + self.width * np.sinh(z) if self.width else z

    def log_slope(self, y: Array) -> Array:
        return -np.log(np.hypot(y - self.origin, self.width)) if self.width else np.zeros(y.shape)

    def is_logarithm(self, y: Array) -> bool:
        return self.origin == 0 and 0 < self.width < 1e-6 * y.min()

    def cost(self, y: Array) -> float:
        if not self.width:
            return 0.0
        return COST_OF_LOGARITHM if self.is_logarithm(y) else COST


def candidate_warps(y: Array, level: float | None) -> list[OutputWarp]:
    """Return the warps to try. A `level`, such as a threshold, must stay within their reach.

    Without one the lowest values matter, so no warp squeezes those.
    """
    ordered = np.sort(y)
    low, median, high = ordered[[0, len(y) // 2, -1]].tolist()
    reached = (low, high) if level is None else (min(low, level), max(high, level))
    warps = [OutputWarp(0.0, 1e-9 * reached[0])] if reached[0] > ROUNDING * high > 0 else []
    for sign, extreme, end in (-1, low, reached[0]), (1, high, reached[1]):
        if extreme != median and (sign < 0 or level is not None):
            shifts = SHIFTS * abs(extreme - median)
            # An origin just beyond a level that no run has reached would put it out of reach.
            for shift in shifts[shifts >= abs(end - extreme)].tolist():
                warps.append(OutputWarp(end + sign * shift, 1e-3 * shift))
    if level is not None and low < level < high:
        distance = float(np.median(np.abs(y - level)))
        warps += [OutputWarp(level, width) for width in (WIDTHS * distance).tolist()]
    return [warp for warp in warps if warp.width > 1e-100 * max(-low, high)]


def spans_decades(y: Array) -> bool:
    """Tell whether the first runs' largest value is far above the others. NaN is left out."""
    first = np.sort(y[y == y][:FIRST_RUNS])
    return len(first) > 2 and first[-1] - first[0] > SKEW * (first[len(first) // 2] - first[0])


def profile_likelihoods(posterior: Posterior, y: Array, warps: list[OutputWarp]) -> Array:
    """Return each warp's restricted log-likelihood less its cost, up to a constant.

    The correlation is held fixed, so each takes one triangular solve. y has one value a site.
    """
    origins, widths = np.array(warps).T[:, :, None]
    is_identity = widths == 0
    widths = np.where(widths > 0, widths, 1.0)
    Z = np.where(is_identity, y, np.arcsinh((y - origins) / widths))
    log_slopes = np.where(is_identity, 0.0, -np.log(np.hypot(y - origins, widths)))
    whitened = posterior.factor.whiten(Z - Z[:, :1])
    basis = posterior.fit.basis
    residuals = whitened - (whitened @ basis.T) @ basis
    squares = np.einsum("ij,ij->i", residuals, residuals) + 1e-300
    least = y.min(keepdims=True)
    costs = [warp.cost(least) for warp in warps]
    return (len(y) - len(basis)) * (log_slopes.mean(axis=1) - np.log(squares) / 2) - costs


def penalised(y: Array, n_initial: int, least_gap: float = PENALTY_GAP) -> Mask:
    """Tell which values lie above a cliff, as when f returns 1e6 where it has no answer.

    Values that crowd near a minimum leave wide gaps too. So either the values above the gap must be
    nearly equal, or enough of the first `n_initial`, which fill the space, must lie below it.
    """
    order = np.argsort(y)[: np.count_nonzero(y == y)]
    ordered = y[order]
    gaps = ordered[3:] - ordered[2:-1]
    ranges = ordered[2:-1] - ordered[:1]
    for i in np.flatnonzero((gaps > least_gap * ranges) & (ranges > 0))[::-1]:
        n_first = np.count_nonzero(order[: i + 3] < n_initial)
        above = ordered[i + 3 :]
        minus_log_chance = (n_first - 1) * math.log1p(gaps[i] / ranges[i])
        is_flat = len(above) > 2 and above[-1] - above[0] < 1e-3 * gaps[i]
        if is_flat or (n_first > 2 and minus_log_chance > -math.log(PENALTY_CHANCE)):
            return y >= above[0]
    return np.zeros(len(y), dtype=bool)


def noisy_penalised(U: Array, y: Array, n_initial: int) -> Mask:
    """Tell which noisy values are penalties. Those have a region, and chance losses have none."""
    is_high = penalised(y, n_initial, NOISY_PENALTY_GAP)
    high = U[is_high]
    low = U[~is_high & ~np.isnan(y)]
    if _surrounds_any(low, high) and _surrounds_any(high, low):
        is_high[:] = False
    return is_high


def _surrounds_any(corners: Array, points: Array) -> bool:
    """Tell whether the convex hull of some corners holds one of the points."""
    from scipy.optimize import nnls

    matrix = np.vstack([corners.T, np.ones(len(corners))])
    return any(nnls(matrix, np.append(point, 1.0))[1] < 1e-9 for point in points)
