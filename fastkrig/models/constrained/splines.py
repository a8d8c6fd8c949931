"""The finite space of functions, in which each constraint is linear in the coefficients.

In one input these are hat functions, integrated once for monotonicity and twice for convexity. They
are held as B-splines, which span the same space and keep the matrices sparse and well conditioned.
In more inputs, and for data that force a kink, they are products of plain hats.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, check_count, check_table, column_of, is_number
from fastkrig.models.constrained.constraints import Along, Bounded, Constraint

MOST_KNOTS = 2500
USUAL_KNOTS_ON_A_LINE = 50
USUAL_KNOTS = 400
MOST_KNOTS_AT_RUNS = 200


def require_few(count: int) -> None:
    if count > MOST_KNOTS:
        raise InputError(
            f"That makes {count:,} knots in all, and the limit is {MOST_KNOTS:,}, "
            "as the work grows with their cube. Lower n_knots, or use fewer inputs."
        )


def given_knots(n_knots: Any, knots: Any, box: Array) -> list[Array] | None:
    """Check the user's knots or their counts. The domain's ends are always knots."""
    d = len(box)
    if knots is not None:
        is_flat = hasattr(knots, "__len__") and all(map(is_number, knots))
        lists = [knots] if d == 1 and is_flat else knots
        if n_knots is not None or not hasattr(lists, "__len__") or len(lists) != d:
            raise InputError(
                f"Give either n_knots, or knots as one array for each of the {d} inputs."
            )
        axes = [
            np.union1d(check_table(values, "knots")[0], ends)
            for values, ends in zip(lists, box, strict=True)
        ]
        if any(k[0] < low or k[-1] > high for k, (low, high) in zip(axes, box, strict=True)):
            raise InputError(
                f"Some knots lie outside the domain {box.tolist()}. Drop them, or widen it."
            )
        require_few(math.prod(map(len, axes)))
        return axes
    if n_knots is None:
        return None
    counts = [
        check_count("n_knots", count, 2)
        for count in (n_knots if np.ndim(n_knots) else [n_knots] * d)
    ]
    if len(counts) != d:
        raise InputError(
            f"n_knots has {len(counts)} entries. Give one, or one for each of the {d} inputs."
        )
    require_few(math.prod(counts))
    return [
        np.unique(np.linspace(low, high, count))
        for (low, high), count in zip(box, counts, strict=True)
    ]


def _subdivided(levels: Array, count: int) -> Array:
    """Cut every gap into as many even pieces as this many knots allow."""
    gaps = len(levels) - 1
    pieces = (count - 1) // max(gaps, 1)
    return np.unique(np.interp(np.arange(gaps * pieces + 1) / pieces, np.arange(gaps + 1), levels))


def default_knots(box: Array, exact: Array, refinement: int) -> list[Array]:
    """Return knots at and between the exact points' levels, or even ones if those are too many."""
    d = int(np.count_nonzero(np.ptp(box, axis=1))) or 1
    if len(box) > 1:
        count = max(int((max(USUAL_KNOTS, 2 * len(exact)) * refinement) ** (1 / d) + 1e-9), 2)
        count = max(min(count, int(MOST_KNOTS ** (1 / d) + 1e-9)), 2)
        levels = [np.union1d(column, ends) for column, ends in zip(exact.T, box, strict=True)]
        axes = [_subdivided(k if len(k) <= count else k[[0, -1]], count) for k in levels]
        require_few(math.prod(map(len, axes)))
        return axes
    even = np.linspace(box[0, 0], box[0, 1], USUAL_KNOTS_ON_A_LINE)
    sites = np.union1d(exact, box[0])
    sites = sites[np.diff(sites, prepend=-np.inf) > 1e-7 * np.ptp(box)]
    sites[-1] = box[0, 1]
    pieces = np.maximum(
        np.ceil(np.diff(sites) / (even[1] - even[0] or 1.0) - 1e-9),
        2 if len(sites) <= MOST_KNOTS_AT_RUNS else 1,
    )
    require_few(int(pieces.sum()) * refinement + 1)
    parts = (
        np.linspace(a, b, int(k) * refinement + 1)
        for a, b, k in zip(sites[:-1], sites[1:], pieces, strict=True)
    )
    return [np.unique(np.concatenate([sites, *parts]))]


class Splines:
    """A tensor basis.

    `sites` are as many points as it has functions, at which it can take any values.
    """

    def __init__(
        self,
        knots: list[Array],
        constraints: Sequence[Constraint],
        names: tuple[str, ...],
        is_smooth: bool,
    ) -> None:
        self.knots = knots
        self.constraints = constraints
        self.names = names
        orders = [c._derivative[0] for c in constraints if isinstance(c, Along)]
        degree = 1 + max(orders, default=0) if is_smooth and len(knots) == 1 else 1
        self.degrees = [degree if len(axis) > 1 else 0 for axis in knots]
        units = [
            self._to_unit(column, axis) if len(axis) > 1 else np.array([0.0, 1.0])
            for column, axis in enumerate(knots)
        ]
        self.vectors = [
            np.pad(unit, k, "edge") for unit, k in zip(units, self.degrees, strict=True)
        ]
        self.shape = [len(t) - k - 1 for t, k in zip(self.vectors, self.degrees, strict=True)]
        self.size = math.prod(self.shape)

    def _to_unit(self, column: int, x: Array) -> Array:
        axis = self.knots[column]
        return ((x - axis[0]) / (axis[-1] - axis[0] or 1.0)).clip(0, 1)

    @functools.cached_property
    def sites(self) -> Array:
        axes = []
        for axis, k in zip(self.knots, self.degrees, strict=True):
            if k > 1:
                offsets = np.pad(axis, k - 1, "edge") - axis[0]
                axes.append(np.convolve(offsets, np.ones(k) / k, "valid") + axis[0])
            else:
                axes.append(axis)
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])

    def __call__(self, X: Array, along: int | None = None) -> Any:
        """Return the sparse matrix of the functions' values, or of their slopes along an input.

        A point outside counts as the nearest inside.
        """
        from scipy.sparse import csr_array

        n = len(X)
        values = np.ones((n, 1))
        indices = np.zeros((n, 1), dtype=np.int64)
        for column, size in enumerate(self.shape):
            factors, places = self._factors(column, X[:, column], column == along)
            values = (values[:, :, None] * factors[:, None]).reshape(n, -1)
            indices = (size * indices[:, :, None] + places[:, None]).reshape(n, -1)
        return csr_array(
            (values.ravel(), indices.ravel(), np.arange(n + 1) * values.shape[1]), (n, self.size)
        )

    def _factors(self, column: int, x: Array, is_slope: bool) -> tuple[Array, Indices]:
        """Return one input's B-splines that are not zero at each point, and their numbers."""
        from scipy.interpolate import BSpline

        vector = self.vectors[column]
        degree = self.degrees[column]
        units = self._to_unit(column, x)
        matrix = BSpline.design_matrix(units, vector, degree)
        places = matrix.indices.reshape(len(x), -1)
        if not is_slope:
            return matrix.data.reshape(len(x), -1), places
        slopes = BSpline(vector, np.eye(self.shape[column]), degree)(units, nu=1)
        low, high = self.knots[column][[0, -1]]
        slopes[(x < low) | (x > high)] = 0.0
        return np.take_along_axis(slopes, places, axis=1) / (high - low or 1.0), places

    def _differences(self, column: int, order: int) -> Any:
        """Return rows whose signs are those of a derivative.

        They add up to the change of the one below.
        """
        from scipy import sparse

        t = self.vectors[column]
        k = self.degrees[column]
        size = self.shape[column]
        rows = np.diff(np.eye(size), axis=0)
        if order == 2:
            rows = np.diff(rows * (k / (t[k + 1 : -1] - t[1:size]))[:, None], axis=0)
        before, after = (
            sparse.eye_array(math.prod(sizes))
            for sizes in (self.shape[:column], self.shape[column + 1 :])
        )
        return sparse.kron(sparse.kron(before, sparse.csr_array(rows)), after, "csr")

    def inequalities(self) -> tuple[Any, Array]:
        """Return C and limits such that C·coefficients >= limits meets every constraint."""
        from scipy import sparse

        blocks = [sparse.csr_array((0, self.size))]
        limits = [np.empty(0)]
        is_monotone = len(self.knots) == 1 and any(
            isinstance(c, Along) and c._derivative[0] == 1 for c in self.constraints
        )
        for constraint in self.constraints:
            if isinstance(constraint, Bounded):
                rows = sparse.eye_array(self.size, format="csr")
                rows = rows[[0, self.size - 1]] if is_monotone else rows
                pairs = [
                    (sign * rows, sign * bound)
                    for sign, bound in ((1, constraint.low), (-1, constraint.high))
                    if bound is not None
                ]
            else:
                order, sign = constraint._derivative
                column = column_of(constraint.axis, self.names)
                if self.shape[column] > order:
                    pairs = [(sign * self._differences(column, order), 0.0)]
                else:
                    pairs = []
            blocks += [rows for rows, _ in pairs]
            limits += [np.full(rows.shape[0], limit) for rows, limit in pairs]
        return sparse.vstack(blocks, "csr"), np.concatenate(limits)
