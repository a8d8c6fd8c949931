"""Building a lookup table from a model's `predict`, to a checked tolerance."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.lookup import layout
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.dataframes import match_columns
from fastkrig.lookup.knots import Nodes, choose_knots, choose_nodes
from fastkrig.lookup.polishing import polish
from fastkrig.lookup.source import Sample, Source
from fastkrig.lookup.splines import Axis, Splines
from fastkrig.lookup.train import (
    COLUMNS_A_RANK,
    ROWS_A_RANK,
    Rounding,
    choose_order,
    reorder,
    sample_train,
)

# The default tolerance is this share of the model's error, and less with fewer inputs or runs.
# There, accuracy costs little, and the model's estimate of its error is less sure.
SHARE_OF_ERROR = 0.5
MANY_INPUTS = 6
MANY_RUNS = 1000
# As shares of an output's size: the least tolerance, and the default if the error is unknown.
ROUNDING = 1e-13
BLIND_TOLERANCE = 1e-5
# The shares of the tolerance for the knots and for the ranks as they are sampled. Rounding the
# ranks then takes what is left, up to a margin for measuring on a sample.
FOR_KNOTS = 0.55
FOR_RANKS = 0.3
MARGIN = 0.9
CHECKED_POINTS = 8192
LINES = 32
PAIRS = 128
HALVINGS = 12
# A sampled train that takes more of the tolerance is polished.
POLISHED_ABOVE = 0.9
VALUES_A_COEFFICIENT = 6
MOST_POLISHED = 60_000
# A prediction from so many neighbours is slow, and the samples are then smaller by this factor.
MANY_NEIGHBOURS = 100
THRIFT = 4
ALWAYS_KEPT = 8
ATTEMPTS = 4
# A finer attempt that leaves this share of the change has met the model's own roughness.
STALLED = 0.9
# The predictions that one core may take, which bounds the time to a refusal.
MOST_VALUES = 1_000_000
MOST_RANK = 64
MOST_INTERVALS = 1024
BYTES_AN_INTERVAL = 512
ENTANGLED = "Too many inputs act together, as along a ridge that follows no axis."
TOO_SMALL = "It needs more room: raise max_bytes."
ROUGH = (
    "The model's mean has jumps, rounding noise or ripples of that size, which splines leave out."
)


class Components:
    """The model's outputs as a few uncorrelated components, on which one is the tolerance."""

    def __init__(self, source: Source, sample: Sample, tolerance: Array) -> None:
        self.source = source
        self.is_logarithm = source.is_logarithm
        # A mixture's mean can fall below zero where its logarithmic member's is tiny.
        self.floor = 1e-3 * sample.means.min(axis=0)
        sizes = np.where(self.is_logarithm, sample.rms(sample.means).max(axis=0), 1.0)
        self.units = tolerance / sizes
        values = self._linked(sample.means)
        self.offsets = values.mean(axis=0)
        scaled = (values - self.offsets) / self.units
        _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
        # Few outputs are all kept, as one of them may vary only where the sample has no point.
        count = np.sum(singular_values > 0.01 * np.sqrt(len(scaled)))
        self.directions = directions[: max(count, ALWAYS_KEPT)]

    def _linked(self, means: Array) -> Array:
        if not self.is_logarithm.any():
            return means
        return np.log(np.maximum(means, self.floor), out=means.copy(), where=self.is_logarithm)

    def __call__(self, U: Array) -> Array:
        values = self._linked(self.source.means(self.source.from_axes(U)))
        return (values - self.offsets) @ (self.directions / self.units).T

    def outputs(self, turn: Array) -> Array:
        """Return the evaluator's `outputs`, for some combinations of the components."""
        outputs = np.zeros((layout.WEIGHTS + len(turn), len(self.units)))
        outputs[layout.OFFSET] = self.offsets
        outputs[layout.IS_LOGARITHM] = self.is_logarithm
        outputs[layout.WEIGHTS :] = turn @ self.directions * self.units
        return outputs


class Built(NamedTuple):
    """A table, the change in each output at fresh points, and the change that was allowed."""

    splines: Splines
    rms_change: Array
    max_change: Array
    tolerance: Array
    obstacle: str

    @property
    def excess(self) -> float:
        return float(np.max(self.rms_change / self.tolerance))


def choose_tolerance(source: Source, given: Any) -> Array:
    """Return each output's tolerance."""
    means = source.first_sample.means
    m = means.shape[1]
    if given is not None:
        given = match_columns(given, m, source.rows.output_names, "tolerance", "outputs")
        entries = [given] * m if np.ndim(given) == 0 else np.ravel(given).tolist()
        if len(entries) != m:
            raise InputError(
                f"tolerance has {len(entries)} entries. Give one, or {m}: one an output."
            )
        return np.array([checks.check_positive("tolerance", entry) for entry in entries])
    if source.error is None:
        tolerance = BLIND_TOLERANCE * means.std(axis=0)
    else:
        n, d = source.rows.X.shape
        share = SHARE_OF_ERROR * min((d / MANY_INPUTS) ** 2, np.sqrt(n / MANY_RUNS), 1.0)
        tolerance = share * source.error
    sizes = np.abs(means).max(axis=0)
    return np.maximum(tolerance, ROUNDING * np.where(sizes > 0, sizes, 1e-100))


def _changes(splines: Splines, sample: Sample) -> Array:
    return splines.means(sample.Z)[0] - sample.means


class Builder:
    """Samples the model, rounds the train and checks it, more finely until the check passes."""

    def __init__(self, source: Source, tolerance: Array, max_bytes: int) -> None:
        self.source = source
        self.tolerance = tolerance
        self.max_bytes = max_bytes
        self.keeps_shape = bool(source.constraints)
        is_slow = getattr(source.model, "n_neighbors_", 0) >= MANY_NEIGHBOURS
        self.thrift = THRIFT if is_slow else 1
        self.known = source.first_sample.joined(source.sample(CHECKED_POINTS // 2 // self.thrift))
        self.f = Components(source, self.known, tolerance)
        self.axes = source.axes
        self.points = source.spread_points

    def build(self) -> Built:
        # The goal is for all outputs together, and some of them take more than their share.
        goal = max(np.sqrt(len(self.tolerance)) / 2, 1.0)
        order = choose_order(self.f, self.points[: 2 * PAIRS // self.thrift], goal)
        attempts = []
        for _ in range(ATTEMPTS):
            splines, obstacle = self._attempt(order, goal)
            fresh = self.source.sample(CHECKED_POINTS // self.thrift)
            changes = _changes(splines, fresh)
            rms = fresh.rms(changes).max(axis=0)
            attempts.append(Built(splines, rms, abs(changes).max(axis=0), self.tolerance, obstacle))
            if attempts[-1].excess <= 1 or obstacle:
                break
            if len(attempts) > 1 and attempts[-1].excess > STALLED * attempts[-2].excess:
                obstacle = ROUGH
                break
            self.known = self.known.joined(fresh)
            # Random points miss a small feature. Those with the largest changes lie in it.
            worst = np.argsort(np.max(abs(changes) / self.tolerance, axis=1))[-LINES // 4 :]
            self.points = np.vstack([self.source.to_axes(fresh.Z[worst]), self.points])
            goal *= max(0.7 / attempts[-1].excess, 0.3)
        return min(attempts, key=lambda built: built.excess)._replace(obstacle=obstacle)

    def _attempt(self, order: list[int], goal: float) -> tuple[Splines, str]:
        """Return a table, and the reason if a finer goal would be of no use."""
        d = len(order)
        most_intervals = int(np.clip(self.max_bytes / BYTES_AN_INTERVAL, d, MOST_INTERVALS) / d)
        floor = self._refine_knots(FOR_KNOTS * goal / np.sqrt(d), most_intervals)
        axes = [self.axes[j] for j in order]
        nodes = [
            choose_nodes(self.axes[j], self.source.measures[j], self.keeps_shape) for j in order
        ]
        by_bond = max(FOR_RANKS * goal / np.sqrt(max(d - 1, 1)), floor / 2)
        if self.keeps_shape:
            by_bond = ROUNDING * np.linalg.norm(self.f(self.points), axis=1).max()
        # With one rank throughout, the table would fill its bytes. Some ranks may be twice that.
        even_rank = np.sqrt(self.max_bytes / (8 * sum(axis.size for axis in axes)))
        affordable = self._affordable_rank(nodes)
        most_rank = int(np.clip(2 * even_rank, 1, affordable))
        cores = sample_train(self.f, order, nodes, self.points, by_bond, most_rank)
        rank = max(map(len, cores))
        cores, places = reorder(cores, 2 * by_bond)
        axes = [axes[k] for k in places]
        nodes = [nodes[k] for k in places]
        rounding = Rounding(cores)
        whole = self._splines(axes, nodes, rounding)
        if self._excess(whole).max() > POLISHED_ABOVE and rank < most_rank and not self.keeps_shape:
            rounding = self._polished(axes, nodes, rounding)
            whole = self._splines(axes, nodes, rounding)
        splines, is_too_large = self._rounded(whole, rounding)
        if rank == affordable:
            return splines, ENTANGLED
        lacks_knots = floor > goal / 2 and any(axis.n_intervals >= most_intervals for axis in axes)
        could_have_more = most_intervals < MOST_INTERVALS // d
        if is_too_large or (lacks_knots and could_have_more) or rank == most_rank:
            return splines, TOO_SMALL
        return splines, ROUGH if floor > goal or lacks_knots else ""

    def _affordable_rank(self, nodes: list[Nodes]) -> int:
        """Return the largest rank at which no inner core takes too many predictions."""
        if len(nodes) <= 3:  # then no core has a high rank on both sides
            return MOST_RANK
        widest = max(len(axis.points) for axis in nodes[1:-1])
        rank = np.sqrt(MOST_VALUES / (widest * ROWS_A_RANK * COLUMNS_A_RANK))
        return int(min(rank, MOST_RANK))

    def _refine_knots(self, goal: float, most: int) -> float:
        """Give each axis the knots that it needs. Return the largest error that is left."""
        choose = partial(
            choose_knots,
            self.f,
            self.points[: LINES // self.thrift if len(self.axes) > 1 else 1],
            goal=goal,
            most=most,
            keeps_shape=self.keeps_shape,
        )
        chosen = list(map(choose, self.axes, self.source.measures))
        self.axes = [axis for axis, _ in chosen]
        return max(error for _, error in chosen)

    def _splines(self, axes: list[Axis], nodes: list[Nodes], rounding: Rounding) -> Splines:
        pairs = zip(nodes, rounding.cores, strict=True)
        cores = [np.linalg.inv(axis.triangle) @ core for axis, core in pairs]
        factors = [np.ones(axis.size) for axis in axes]
        return Splines(axes, cores, factors, self.f.outputs(rounding.components))

    def _excess(self, splines: Splines) -> Array:
        """Return each output's change at the known points, over its tolerance."""
        return self.known.rms(_changes(splines, self.known)).max(axis=0) / self.tolerance

    def _polished(self, axes: list[Axis], nodes: list[Nodes], rounding: Rounding) -> Rounding:
        wanted = VALUES_A_COEFFICIENT * sum(core.size for core in rounding.cores)
        count = int(np.clip(wanted, CHECKED_POINTS, MOST_POLISHED)) // len(rounding.components)
        U = self.source.quantiles(self.source.rng.random((count, len(axes))))
        bases = [axis.basis(U[:, axis.column]) for axis in axes]
        values = self.f(U) @ rounding.components.T
        cores = polish(rounding.cores, bases, [axis.triangle for axis in nodes], values)
        return Rounding([*cores[:-1], cores[-1] @ rounding.components])

    def _rounded(self, whole: Splines, rounding: Rounding) -> tuple[Splines, bool]:
        """Return the fastest table within the tolerance, and whether the size was the obstacle."""
        if self.keeps_shape and whole.n_bytes <= self.max_bytes:
            return whole, False
        allowed = np.maximum(MARGIN, 1.02 * self._excess(whole))
        # Bisect the logarithm of the price of work. A higher one makes a smaller, coarser table.
        low = -20.0
        high = 80.0
        accurate = coarse = None
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            splines = whole.truncated(rounding.ranks(np.exp(middle)))
            if splines.n_bytes > self.max_bytes:
                low = middle
            elif np.all(self._excess(splines) <= allowed):
                low = middle
                accurate = splines
            else:
                high = middle
                coarse = splines
        if accurate is not None:
            return accurate, False
        if whole.n_bytes <= self.max_bytes:
            return whole, False
        if coarse is None:
            raise InputError(
                f"No table of this model fits in {self.max_bytes:,} bytes. Raise max_bytes."
            )
        return coarse, True
