"""The model that is being tabulated: its box, its values at random points, and its own error."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.errors import InputError
from fastkrig.gp.neighbours import near_runs
from fastkrig.inputs.distributions import Laws
from fastkrig.lookup.knots import Measure
from fastkrig.lookup.splines import Axis
from fastkrig.runtime import progress
from fastkrig.validation.scores import Validation

# The model is asked for about this many numbers at a time.
BLOCK_DOUBLES = 2**20
MOST_RUNS = 20_000
# Points between the runs are left out if the box keeps less than this share of them.
LEAST_SHARE_INSIDE = 0.05
# An output transform with a lower power is near enough to the logarithm.
LOGARITHMIC_POWER = 0.25


class Sample(NamedTuple):
    """Random points, and the model's means. Those between the runs have `is_near` set."""

    Z: Array
    means: Array
    is_near: Mask

    def joined(self, other: "Sample") -> "Sample":
        return Sample(*map(np.concatenate, zip(self, other, strict=True)))

    def rms(self, values: Array) -> Array:
        """Return each output's root mean square, in a row for the box and one for the runs."""
        parts = [values[self.is_near == kind] for kind in np.unique(self.is_near)]
        return np.sqrt([np.mean(part**2, axis=0) for part in parts])


def _read_axes(model: Any, bounds: Any) -> list[Axis]:
    fit = model._fitted
    d = model.n_features_in_
    categories = model.categories_
    box = np.array(model.bounds_)
    if bounds is not None:
        is_one_pair = d == 1 and np.shape(bounds) == (2,)
        laws = Laws([bounds] if is_one_pair else bounds, d, fit.names, categorical=True)
        for column, law in enumerate(laws.each):
            if column in categories:
                continue
            if law.levels or not np.isfinite(law.support).all():
                raise InputError(f"bounds has no finite range for {law.label}. Use (low, high).")
            box[column] = law.support
    axes = []
    for column, (low, high) in enumerate(box.tolist()):
        if column in categories:
            axes.append(Axis(column, 0.0, len(categories[column]) - 1.0, np.empty(0), True))
        else:
            axes.append(Axis(column, low, high, np.array([0.0, 1.0] if low < high else [])))
    return axes


class Source:
    """A model in a box. Points called U are on the axes' scales, and those called Z are not."""

    def __init__(self, model: Any, bounds: Any, constraints: Sequence[Any]) -> None:
        from scipy.stats import qmc

        self.model = model
        self.rows = model._fitted.rows
        self.constraints = constraints
        self.axes = _read_axes(model, bounds)
        self.low = np.array([axis.low for axis in self.axes])
        self.high = np.array([axis.high for axis in self.axes])
        self.is_real = np.array([len(axis.knots) > 0 for axis in self.axes])
        self.widths = np.where(self.is_real, self.high - self.low, 1.0)
        self.rng = np.random.default_rng(0)
        self.runs = self.rng.permutation(self.rows.X)[:MOST_RUNS]
        self.measures = list(map(Measure, self.axes, self.to_axes(self.runs).T))
        shares = qmc.Sobol(len(self.axes), rng=self.rng).random(1024)
        self.spread_points = self.quantiles(shares)

    def quantiles(self, shares: Array) -> Array:
        return np.column_stack(list(map(Measure.quantiles, self.measures, shares.T)))

    def to_axes(self, Z: Array) -> Array:
        return (Z - self.low) / self.widths

    def from_axes(self, U: Array) -> Array:
        return np.minimum(self.low + U * self.widths, self.high)

    def means(self, Z: Array) -> Array:
        size = max(BLOCK_DOUBLES // (Z.shape[1] + self.rows.n_outputs), 1)
        parts = []
        for block in np.split(Z, range(size, len(Z), size)):
            parts.append(self.model.predict(self.rows.decoded(block)).reshape(len(block), -1))
            progress.advance(len(block))
        means = np.concatenate(parts)
        if not np.isfinite(means).all():
            point = Z[np.isfinite(means).all(axis=1).argmin()].tolist()
            raise InputError(f"The model's mean is not finite at {point}. Use narrower bounds.")
        return means

    def sample(self, count: int) -> Sample:
        """Return fresh points all over the box, and a quarter as many between the runs."""
        U = self.rng.random((count, len(self.axes)))
        Z = self.from_axes(np.where(self.is_real, U, np.floor(U * (self.high - self.low + 1))))
        near = near_runs(self.runs, count // 4, self.rng)
        near = np.where(self.is_real, near, np.clip(np.rint(near), self.low, self.high))
        is_inside = np.all((self.low <= near) & (near <= self.high), axis=1)
        if is_inside.mean() >= LEAST_SHARE_INSIDE:
            Z = np.vstack([Z, near[is_inside]])
        return Sample(Z, self.means(Z), np.arange(len(Z)) >= count)

    @cached_property
    def first_sample(self) -> Sample:
        return self.sample(1024)

    @cached_property
    def stds(self) -> Array | None:
        """The model's standard deviations on the first sample, unless it gives means only."""
        Z = self.first_sample.Z
        try:
            return self.model.predict(self.rows.decoded(Z), return_std=True)[1].reshape(len(Z), -1)
        except MemoryError:  # as for a saved model that many ranks fitted
            return None

    @cached_property
    def left_out(self) -> Validation | None:
        """The model's cheap cross-validation, if it has one."""
        try:
            return self.model._evidence(self.model._fitted)
        except MemoryError:
            return None

    @cached_property
    def error(self) -> Array | None:
        """Each output's estimated RMS error, in the box or between the runs, whichever is less."""
        if self.stds is not None:
            stds = self.first_sample.rms(self.stds).min(axis=0)
        elif self.left_out is not None:
            # A run that is left out has further to go to its neighbours than a new point.
            stds = np.atleast_1d(np.sqrt(np.mean(self.left_out.std**2, axis=0))) / 2
        else:
            return None
        # Leaving runs out under constraints would take longer than all the rest.
        return stds if self.constraints else self.model.calibration_.scale * stds

    @cached_property
    def is_logarithm(self) -> Mask:
        """Which outputs the model takes as logarithms, so that the table should too."""
        heaviest = self.model
        if hasattr(heaviest, "weights_"):
            heaviest = heaviest.members_[np.argmax(heaviest.weights_)]
        power = getattr(heaviest, "output_power_", None)
        is_positive = self.first_sample.means.min(axis=0) > 0
        return is_positive & (power is not None and power < LOGARITHMIC_POWER)
