"""Jumps: sorting the runs into regimes, with a smooth expert for each and boundaries between."""

import copy
import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, inv

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError
from fastkrig.estimation.transforms import evening_bends
from fastkrig.gp.leave_out import members_by_label
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, bending_warps
from fastkrig.inputs.checks import Array, Indices, input_names
from fastkrig.kernels.families import Matern52
from fastkrig.models.auto.boundaries import Boundary, Box, Surface, learn_boundary
from fastkrig.models.auto.experts import ExpertFit, Experts, View, blend, read_experts
from fastkrig.models.auto.rough_fit import fit_roughly
from fastkrig.models.kriging import Kriging
from fastkrig.storage import archive
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

FEWEST_IN_REGIME = 5
MOST_DEPTH = 3
# The smooth part of a response is first taken to have this length-scale over √d, and this nugget.
SMOOTH_SCALE = 5.0
SMOOTH_NUGGET = 1e-4
REWEIGHTINGS = 12
# Steps must leave a gap of this share of their range, and of so many typical left-out errors.
LEAST_GAP = 0.15
LEAST_JUMP = 1.5
# A split must cut the errors within the regimes to this share.
SPLIT_GAIN = 0.6
RELABELLINGS = 4
# Within this share of the way to its neighbour, a run's own regime takes over from the boundary's.
CERTAIN_REACH = 0.1
# A new run that the boundaries give this much probability leaves them as they are.
EXPECTED = 0.99
# An interval that is this much wider than the standard deviation suggests spans the jump wherever
# the other side has a probability of a tenth.
JUMP_WIDENING = 1.5
SIDE_REACH = 8.0


def _find_steps(U: Array, y: Array) -> Array:
    """Return the part of y that is constant between jumps, and leaves the rest smoothest.

    The cost of a difference between neighbours grows ever more slowly, so a few can be large.
    """
    from scipy.sparse.csgraph import laplacian
    from scipy.spatial import KDTree

    n, d = U.shape
    kernel = Matern52(SMOOTH_SCALE * d**0.5, variance=1.0, form="radial")
    precision = inv(kernel(U) + SMOOTH_NUGGET * np.eye(n) + 10.0, assume_a="pos")
    pull = precision @ (y - y.mean())
    count = min(2 * d + 2, 10, n - 1)
    neighbours = KDTree(U).query(U, np.arange(count) + 2)[1]
    stiffness = np.ones(neighbours.shape)
    ties = np.zeros((n, n))
    typical = 0.0
    for _ in range(REWEIGHTINGS):
        np.put_along_axis(ties, neighbours, stiffness * precision.trace() / (n * count), axis=1)
        system = precision + laplacian(ties + ties.T)
        system.flat[:: n + 1] *= 1 + 1e-6
        steps = cho_solve(cho_factor(system, overwrite_a=True, check_finite=False), pull)
        differences = np.abs(steps[neighbours] - steps[:, None])
        typical = typical or np.median(differences) + 1e-12 * y.std()
        stiffness = 1 / (0.02 + (differences / (2 * typical)) ** 2)
    return steps


def _above_gap(steps: Array, error: float) -> Mask | None:
    """Return the runs above the widest gap in the steps, if it is wide. A few may stray into it."""
    ordered = np.sort(steps)
    strays = len(steps) // 150
    inner = ordered[FEWEST_IN_REGIME - 1 : len(steps) - FEWEST_IN_REGIME + 1]
    gaps = inner[strays + 1 :] - inner[: -strays - 1]
    if gaps.max() <= max(LEAST_GAP * np.ptp(inner), LEAST_JUMP * error):
        return None
    return steps > inner[gaps.argmax()] + gaps.max() / 2


class Regime(NamedTuple):
    """Some runs, their expert, its squared left-out errors, and their side of each split above."""

    rows: Indices
    expert: Kriging
    squares: float
    path: tuple[bool, ...]


class Sorting:
    """Splits runs at their jumps, again and again."""

    def __init__(self, U: Array, rows: Sites) -> None:
        self.U = U
        self.rows = rows

    def regime(self, rows: Indices, path: tuple[bool, ...]) -> Regime:
        expert = Kriging(nugget="estimate", method="map", prior="pooled")
        runs = self.rows[rows]
        expert = fit_roughly(expert, Sites.of(self.U[rows], runs.y, runs.noise), None)
        loo = expert.loo()
        return Regime(rows, expert, float(np.sum((loo.mean - loo.y) ** 2)), path)

    def _strays(self, regime: Regime, other: Regime) -> Indices:
        """Return the runs of a regime that the other one explains far better."""
        loo = regime.expert.loo()
        mean, std = other.expert.predict(self.U[regime.rows], return_std=True, include_noise=True)
        errors = np.abs(loo.mean - loo.y)
        return regime.rows[errors > 3 * np.maximum(np.abs(mean - loo.y), std)]

    def split(self, rows: Indices, path: tuple[bool, ...], squares: float) -> list[Regime]:
        """Return the regimes among some runs, or none unless they beat these squared errors."""
        y = self.rows.y[rows]
        if len(path) == MOST_DEPTH or len(rows) < 4 * FEWEST_IN_REGIME or np.ptp(y) == 0:
            return []
        is_above = _above_gap(_find_steps(self.U[rows], y), np.sqrt(squares / len(rows)))
        for _ in range(RELABELLINGS):
            if is_above is None or min(is_above.sum(), np.sum(~is_above)) < FEWEST_IN_REGIME:
                return []
            below = self.regime(rows[~is_above], (*path, False))
            above = self.regime(rows[is_above], (*path, True))
            if below.squares + above.squares > squares:
                return []
            strays = np.append(self._strays(below, above), self._strays(above, below))
            if not strays.size:
                break
            is_above = is_above ^ np.isin(rows, strays)
        regimes = [*self._refined(below), *self._refined(above)]
        return regimes if sum(r.squares for r in regimes) < SPLIT_GAIN**2 * squares else []

    def _refined(self, regime: Regime) -> list[Regime]:
        if regime.squares < 1e-5 * len(regime.rows) * self.rows.y.var():
            return [regime]
        return self.split(regime.rows, regime.path, regime.squares) or [regime]


def _side_matrix(regimes: list[Regime]) -> Array:
    """Return a row for each split: 1 for the regimes above it, -1 for those below, and else 0."""
    splits = sorted({r.path[:depth] for r in regimes for depth in range(len(r.path))})
    sides = np.zeros((len(splits), len(regimes)))
    for (j, split), (k, regime) in itertools.product(enumerate(splits), enumerate(regimes)):
        if regime.path[: len(split)] == split:
            sides[j, k] = 1.0 if regime.path[len(split)] else -1.0
    return sides


def _regime_weights(sides: Array, probabilities: Array) -> Array:
    """Turn the probabilities of being above each boundary into those of each regime."""
    above = probabilities[:, None]
    return np.select([sides[..., None] > 0, sides[..., None] < 0], [above, 1 - above], 1.0).prod(0)


def _learn_boundaries(
    U: Array, labels: Indices, sides: Array
) -> tuple[tuple[Boundary, ...], Array]:
    """Return the boundaries, and the regimes' weights at each run by the other runs alone."""
    boundaries = []
    probabilities = np.empty((len(sides), len(U)))
    for side, row in zip(sides[:, labels], probabilities, strict=True):
        boundary, left_out = learn_boundary(U[side != 0], side[side != 0] > 0)
        row[:] = boundary(U)
        row[side != 0] = left_out
        boundaries.append(boundary)
    return tuple(boundaries), _regime_weights(sides, probabilities)


@dataclass(frozen=True, eq=False)
class JumpFit(ExpertFit):
    """Each expert has the runs of one regime, whose number is their label."""

    sides: Array
    boundaries: tuple[Boundary, ...]
    left_out_weights: Array

    @functools.cached_property
    def _certain_balls(self) -> tuple[Any, Array]:
        """A tree of the runs, and the radius within which each decides the regime."""
        from scipy.spatial import KDTree

        tree = KDTree(self.view(self.runs.distinct.X))
        return tree, CERTAIN_REACH * tree.query(tree.data, [2])[0].ravel() + 1e-12

    def inputs(self, Z: Array) -> list[Array]:
        return [self.view(Z)] * len(self.experts)

    def weights(self, Z: Array) -> Array:
        U = self.view(Z)
        weights = _regime_weights(self.sides, np.array([b(U) for b in self.boundaries]))
        tree, radii = self._certain_balls
        distances, nearest = tree.query(U)
        certainty = (1 - np.minimum(distances / radii[nearest], 1.0) ** 2) ** 2
        known = np.eye(len(weights))[:, self.labels[self.runs.leaders[nearest]]]
        return weights + certainty * (known - weights)

    def left_out(self, folds: Indices | None = None) -> Validation:
        X = self.rows.X
        if folds is not None:
            moments = np.empty((2, len(X)))
            for fold in members_by_label(folds):
                others = self.without(fold)[0]
                moments[:, fold] = others.predict_moments(X[fold], False)
            return Validation(self.rows.y, moments[0], moments[1], self._noise_of_runs())
        means, stds = self.each_moments(X)
        for k, expert in enumerate(self.experts):
            loo = expert.loo()
            means[k, self.labels == k] = loo.mean
            stds[k, self.labels == k] = loo.std
        mean, std = blend(self.left_out_weights, means, stds)
        return Validation(self.rows.y, mean, std, self._noise_of_runs())

    def predictive(self, Z: Array, include_noise: bool) -> StudentT:
        """Calibrate each expert by itself, as left-out runs seldom fall on a boundary."""
        U = self.view(Z)
        weights = self.weights(Z)
        parts = [expert._predictive(expert._fitted, U, include_noise) for expert in self.experts]
        means = np.array([part.mean for part in parts])
        stds = np.array([part.quantile(0.975) - part.mean for part in parts]) / 1.96
        mean = np.sum(weights * means, axis=0)
        scale = blend(weights, JUMP_WIDENING * (means - mean), stds)[1]
        # However wide the interval is, the response lies on one of the sides.
        bounds: Any = (means - SIDE_REACH * stds).min(0), (means + SIDE_REACH * stds).max(0)
        return StudentT(mean, scale, bounds=bounds)

    def noise_scale(self) -> float:
        return max(expert._noise_scale(expert._fitted) for expert in self.experts)

    def squares_within(self) -> float:
        """Return the sum of the squared left-out errors, were every run's regime known."""
        return sum(len(expert.y_) * expert.loo().rmse ** 2 for expert in self.experts)

    def _noise_of_runs(self) -> Array:
        return self.rows.noise + np.array([expert.nugget_ for expert in self.experts])[self.labels]

    def _with_new_boundaries(self) -> Self:
        boundaries, weights = _learn_boundaries(self.view(self.rows.X), self.labels, self.sides)
        return replace(self, boundaries=boundaries, left_out_weights=weights)

    def with_runs(self, smooth: Kriging, added: Sites) -> Self:
        weights = self.weights(added.X)
        means, stds = self.each_moments(added.X, include_noise=True)
        spreads = np.sqrt(stds**2 + added.noise) + 1e-3 * self.rows.y.std()
        densities = StudentT(means, spreads, 4.0).log_density(added.y)
        labels = np.argmax(densities + np.log(weights + 1 - EXPECTED), axis=0)
        experts = [copy.copy(expert) for expert in self.experts]
        for k in np.unique(labels):
            runs = added[np.flatnonzero(labels == k)]
            experts[k].update(self.view(runs.X), runs.y, runs.noise if runs.noise.any() else None)
        fit = replace(
            self,
            smooth=smooth,
            experts=tuple(experts),
            labels=np.append(self.labels, labels),
            left_out_weights=np.hstack([self.left_out_weights, weights]),
        )
        is_expected = weights[labels, np.arange(len(labels))].min() > EXPECTED
        return fit if is_expected else fit._with_new_boundaries()

    def without_runs(self, smooth: Kriging, rows: Indices) -> Self:
        labels = np.delete(self.labels, rows)
        if np.bincount(labels, minlength=len(self.experts)).min() < 3:
            raise InputError(
                "Without those runs, one side of a jump has fewer than three. "
                "Leave out fewer at a time, or fit the other runs anew."
            )
        experts = [copy.copy(expert) for expert in self.experts]
        for k in np.unique(self.labels[rows]):
            experts[k].remove(np.isin(np.flatnonzero(self.labels == k), rows))
        fit = replace(self, smooth=smooth, experts=tuple(experts), labels=labels)
        return fit._with_new_boundaries()


class JumpKriging(Experts[JumpFit]):
    """The member of an `AutoKriging` that models each side of a jump by itself."""

    _saved_name = "JumpKriging"

    def _description(self) -> str:
        fit = self._fitted
        *counts, last = (f"{count:,}" for count in np.bincount(fit.labels))
        found = f"It jumps between regimes of {', '.join(counts)} and {last} runs"
        boxes = [boundary for boundary in fit.boundaries if isinstance(boundary, Box)]
        if len(boxes) < len(fit.boundaries):
            return f"{found}."
        rates = sum(box.gaps[1].reshape(2, -1).sum(axis=0) for box in boxes)
        names = np.array(input_names(fit.names, self.n_features_in_))[fit.view.columns]
        return f"{found}, at thresholds of {', '.join(names[rates > 0])}."

    def _features(self) -> str:
        return f"in {len(self._fitted.experts)} regimes"

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        fit = self._fitted
        surfaces = [b.process for b in fit.boundaries if isinstance(b, Surface)]
        header, arrays = self._write_with(surfaces)
        boxes = {j: b for j, b in enumerate(fit.boundaries) if isinstance(b, Box)}
        header["hollow"] = [j for j, box in boxes.items() if box.is_hollow]
        arrays |= {f"box{j}": box.gaps for j, box in boxes.items()}
        return header, arrays | {"sides": fit.sides, "left_out_weights": fit.left_out_weights}

    def _read(self, file: archive.Contents) -> JumpFit:
        count = file.array("sides", (None, None)).shape[1]
        sides = file.array("sides", (count - 1, count))
        smooth, view, models, labels = read_experts(file, count)
        d = len(view.columns)
        file.require(all(model.n_features_in_ == d for model in models), "an expert's view is cut")
        sizes = [len(expert.y_) for expert in models[:count]]
        file.require(sizes == np.bincount(labels).tolist(), "its experts are not of its runs")
        boundaries = tuple(
            Box(file.array(f"box{j}", (2, 2 * d)), j in file.header["hollow"])
            if file.has(f"box{j}")
            else Surface(models.pop(count))
            for j in range(count - 1)
        )
        weights = file.array("left_out_weights", (count, len(labels)))
        return JumpFit(smooth, view, tuple(models), labels, sides, boundaries, weights)


def learn_jumps(smooth: Kriging, columns: Indices, errors: Array) -> JumpKriging | None:
    """Return the model, if regimes explain the runs far better than the left-out `errors` do."""
    rows = smooth._fitted.rows
    view = View.on(rows.X, Transform._smooth(bending_warps(rows.X, evening_bends(rows.X))), columns)
    U = view(rows.X)
    regimes = Sorting(U, rows).split(np.arange(len(rows)), (), float(errors @ errors))
    if not regimes:
        return None
    labels = np.empty(len(rows), dtype=np.int64)
    for k, regime in enumerate(regimes):
        labels[regime.rows] = k
    sides = _side_matrix(regimes)
    experts = tuple(regime.expert for regime in regimes)
    fit = JumpFit(smooth, view, experts, labels, sides, *_learn_boundaries(U, labels, sides))
    return JumpKriging()._with_state(fit)
