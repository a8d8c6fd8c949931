"""Choosing each input's knots, and the nodes at which the model is asked along it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.lookup.splines import DEGREE, Axis

# The function to tabulate: from points on the axes' scales, to a row of components for each.
Function = Callable[[Array], Array]

QUANTILES = 33
NARROWEST = 1e-12
# More knots are of no use once the error falls more slowly than this power of their number. The
# error of jumps falls as the root, which is worth following only in a few inputs.
STALLED = 0.8
STALLED_IN_FEW_INPUTS = 0.25
# Sparse jumps leave a spline an error of up to so many times the noise that `_noise` finds.
NOISY = 30.0
NOISE_STEP = 5e-4


class Measure:
    """How much each part of an axis counts: half by its length, and half by the runs in it."""

    def __init__(self, axis: Axis, runs: Array) -> None:
        self.n_steps = 0 if len(axis.knots) else axis.size
        values = np.unique(np.r_[0.0, runs[(runs > 0) & (runs < 1)], 1.0])
        shares = np.linspace(0, 1, QUANTILES)
        self.points = np.quantile(values, shares)
        self.shares = (shares + self.points) / 2

    def quantiles(self, shares: Array) -> Array:
        if self.n_steps:
            return np.floor(shares * self.n_steps)
        return np.interp(shares, self.shares, self.points)

    def below(self, u: Array) -> Array:
        return np.interp(u, self.points, self.shares)

    def quadrature(self, knots: Array, count: int) -> tuple[Array, Array]:
        """Return Gauss's nodes and weights, with a row for each interval."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        widths = np.diff(knots)[:, None]
        masses = np.diff(self.below(knots))[:, None]
        return knots[:-1, None] + widths * (nodes + 1) / 2, masses * weights / 2


class Nodes(NamedTuple):
    """Where an axis is sampled, and an orthonormal basis of its splines there."""

    points: Array
    roots: Array  # of the weights, by which the basis is multiplied
    basis: Array
    triangle: Array  # takes B-splines' coefficients to those of the basis


def choose_nodes(axis: Axis, measure: Measure, keeps_shape: bool) -> Nodes:
    """Return nodes for least squares, or else those whose values are the coefficients themselves.

    The latter are less accurate, but keep any bounds, monotonicity and convexity (Schoenberg).
    """
    if keeps_shape or not len(axis.knots):
        roots = np.full(axis.size, axis.size**-0.5)
        return Nodes(axis.centres, roots, np.eye(axis.size), np.diag(roots))
    # Two nodes an interval lie about where the error of the best spline is zero.
    points, weights = (list(part) for part in measure.quadrature(axis.knots, 2))
    end_points, end_weights = measure.quadrature(axis.knots, 4)
    for end in 0, -1:
        points[end] = end_points[end]
        weights[end] = end_weights[end]
    u = np.concatenate(points)
    roots = np.sqrt(np.concatenate(weights))
    return Nodes(u, roots, *np.linalg.qr(roots[:, None] * axis.basis(u).toarray()))


def _along(f: Function, lines: Array, column: int, u: Array) -> Array:
    """Return the function on parallel lines, with a row for each of the positions u."""
    points = np.repeat(lines[None], len(u), axis=0)
    points[:, :, column] = u[:, None]
    return f(points.reshape(-1, lines.shape[1])).reshape(len(u), -1)


def _noise(f: Function, lines: Array, axis: Axis) -> float:
    """Return the size of what is not smooth in the function, from fourth differences."""
    u = np.add.outer(NOISE_STEP * np.arange(5), np.linspace(0.05, 0.95, 12))
    values = _along(f, lines, axis.column, u.ravel()).reshape(5, -1)
    return float(np.linalg.norm(np.diff(values, 4, axis=0)) / np.sqrt(70 * u[0].size * len(lines)))


def _squared_errors(
    f: Function, lines: Array, axis: Axis, measure: Measure, keeps_shape: bool
) -> Array:
    """Return each interval's part in the mean squared error of splines along some lines."""
    from scipy.interpolate import BSpline, make_lsq_spline

    points, weights = measure.quadrature(axis.knots, 4 if len(axis.knots) > 4 else 8)
    u = points.ravel()
    values = _along(f, lines, axis.column, u)
    if keeps_shape:
        spline = BSpline(axis.padded_knots, _along(f, lines, axis.column, axis.centres), DEGREE)
    else:
        spline = make_lsq_spline(u, values, axis.padded_knots, w=np.sqrt(weights.ravel()))
    squares = np.sum((spline(u) - values) ** 2, axis=1).reshape(points.shape)
    return np.sum(weights * squares, axis=1) / len(lines)


def choose_knots(
    f: Function,
    lines: Array,
    axis: Axis,
    measure: Measure,
    *,
    goal: float,
    most: int,
    keeps_shape: bool,
) -> tuple[Axis, float]:
    """Return an axis with about the fewest knots that reach a goal, and its error.

    Each round spreads the knots so that all intervals would have equal errors, as de Boor does.
    If the function has noise, an error that more knots hardly lessen ends the search.
    """
    if not len(axis.knots):
        return axis, 0.0
    order = 2 if keeps_shape else DEGREE + 1
    power = STALLED if lines.shape[1] > 3 else STALLED_IN_FEW_INPUTS
    tried: list[tuple[Axis, float]] = []
    while True:
        squares = _squared_errors(f, lines, axis, measure, keeps_shape)
        error = float(np.sqrt(squares.sum()))
        count = len(squares)
        if error <= goal or count >= most:
            return axis, error
        if coarser := [pair for pair in tried if 6 <= pair[0].n_intervals <= count // 2]:
            former, former_error = coarser[-1]
            is_stalled = error > former_error * (former.n_intervals / count) ** power
            if is_stalled and error < NOISY * _noise(f, lines, axis):
                return former, former_error
        tried.append((axis, error))
        demand = (squares + 1e-4 * goal**2 / count) ** (1 / (2 * order + 1))
        needed = 1.1 * demand.sum() * (demand.sum() / goal**2) ** (1 / (2 * order))
        count = min(int(np.clip(np.ceil(needed), 1.15 * count + 1, 2 * count)), most)
        shares = np.r_[0.0, np.cumsum(demand)] / demand.sum()
        knots = np.interp(np.linspace(0, 1, count + 1), shares, axis.knots)
        if np.diff(knots).min() < NARROWEST:
            return axis, error
        axis = replace(axis, knots=np.r_[knots[:-1], 1.0])
