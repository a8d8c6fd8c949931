"""The algebra of recursive co-kriging, in terms of one `Kriging` for each level.

A level is y(x) = ρ·f(x) + δ(x), where f is a coarser level, its source. Its model takes the
source's prediction as one more input, which the trend reads and the kernel does not. So ρ is a
coefficient of the trend, and its uncertainty is part of the model's variance.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.errors import UnsupportedError
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Indices, Names
from fastkrig.models.kriging import fit_of
from fastkrig.models.members import Combination, takes
from fastkrig.runtime.remembering import remembered
from fastkrig.validation.calibration import NORMAL, StudentT
from fastkrig.validation.scores import Validation

QUERIES_A_COVARIANCE = 128
# Two levels share a run if its points agree to this many digits of the inputs' ranges.
DIGITS = 5
Z_95 = 1.959964
# The few runs of a finer level choose its kernel, trend and source as well as its p parameters. Its
# errors at new points exceed the calibrated variance by about this factor times p/n.
SELECTION_OPTIMISM = 8.0


@dataclass(frozen=True, eq=False)
class Levels(Combination):
    """The immutable state: each level's runs, model and source, from the coarsest on.

    The coarsest model may be of any kind. The others are `Kriging` models.
    """

    names: Names
    runs: tuple[Sites, ...] = ()
    models: tuple[Any, ...] = ()
    sources: tuple[int | None, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def rows(self) -> Sites:
        return self.runs[-1]

    def with_level(self, runs: Sites, model: Any, source: int | None) -> "Levels":
        return Levels(
            self.names, (*self.runs, runs), (*self.models, model), (*self.sources, source)
        )

    def rho(self, level: int) -> float:
        return 0.0 if self.sources[level] is None else float(self.models[level].beta_[-1])

    def chain(self, level: int | None) -> Iterator[int]:
        """Yield a level, its source, that one's source, and so on."""
        while level is not None:
            yield level
            level = self.sources[level]

    def inputs(self, source: int | None, Z: Array) -> Array:
        """Return points as the model of a level with this source takes them."""
        return Z if source is None else np.column_stack([Z, self.mean(source, Z)])

    def mean(self, level: int, Z: Array) -> Array:
        return self.models[level].predict(self.inputs(self.sources[level], Z))

    def up_to(self, level: int) -> "Levels":
        """Return the state without the finer levels, which play no part in this one."""
        if level == self.finest:
            return self
        kept = slice(level + 1)
        coarser = Levels(self.names, self.runs[kept], self.models[kept], self.sources[kept])
        return remembered(self, f"_up_to_{level}", lambda: coarser)

    @property
    def finest(self) -> int:
        return len(self.models) - 1

    def predict_mean(self, Z: Array) -> Array:
        return self.mean(self.finest, Z)

    def predict_moments(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        if self.sources[-1] is None:
            return self.models[-1].predict(Z, return_std=True, include_noise=include_noise)
        variance = self.variances(self.finest, Z).sum(axis=1)
        return self.predict_mean(Z), np.sqrt(variance + self._noise(include_noise))

    def _noise(self, include_noise: bool) -> float:
        return fit_of(self.models[-1], "A level").new_noise() if include_noise else 0.0

    def predict_noise(self, Z: Array) -> Array:
        return self.models[-1].predict_noise(self.inputs(self.sources[-1], Z))

    def predict_gradients(self, Z: Array, with_std: bool, with_cov: bool) -> tuple[Array, ...]:
        """Apply the chain rule: a level's last input is its source's prediction."""
        source = self.sources[-1]
        gradient = self.models[-1].predict_gradient(self.inputs(source, Z))
        if source is None:
            return (gradient,)
        (coarser,) = self.up_to(source).predict_gradients(Z, False, False)
        return (gradient[:, :-1] + gradient[:, -1:] * coarser,)

    def loo(self) -> Validation:
        return replace(self.leave_one_out(self.finest), _predictive=None)

    def evidence(self) -> Validation | None:
        try:
            return self.leave_one_out(self.finest)
        except UnidentifiableTrend:
            return None

    def predictive(self, Z: Array, include_noise: bool) -> StudentT:
        model = self.models[-1]
        if self.sources[-1] is None:
            return model._predictive(model._fitted, Z, include_noise)
        noise = self.noise_scale() ** 2 * self._noise(include_noise)
        return self._calibrated(self.finest, Z).with_noise(noise)

    def noise_scale(self) -> float:
        return self.models[-1]._noise_scale(self.models[-1]._fitted)

    def _rows_in_source(self, level: int, source: int, digits: int | None = DIGITS) -> Indices:
        """Return where each of a level's points is among its source's, or -1."""
        points = self.runs[level].X
        theirs = self.runs[source].X
        if digits is not None:
            low = theirs.min(axis=0)
            ranges = np.ptp(theirs, axis=0)
            units = np.where(ranges > 0, ranges, 1.0)
            points, theirs = (((X - low) / units).round(digits) for X in (points, theirs))
        places = {tuple(x): row for row, x in enumerate(theirs.tolist())}
        return np.array([places.get(tuple(x), -1) for x in points.tolist()])

    def _is_nested(self, level: int) -> bool:
        """Tell whether each level in a chain knows its source's exact values at its own runs."""
        known = vars(self).setdefault("_nested", {})
        if level not in known:
            source = self.sources[level]
            known[level] = source is None or (
                not (getattr(self.models[source], "nugget_", True) or self.runs[source].noise.any())
                and self._rows_in_source(level, source, None).min() >= 0
                and self._is_nested(source)
            )
        return known[level]

    def variances(self, level: int, Z: Array) -> Array:
        """Return the part of a level's variance that is due to each level, as columns."""
        parts = np.zeros((len(Z), len(self.models)))
        if self._is_nested(level):
            for index, gain, points in self._terms(level, Z):
                parts[:, index] = (
                    gain * self.models[index].predict(points, return_std=True)[1]
                ) ** 2
            return parts
        for top in range(0, len(Z), QUERIES_A_COVARIANCE):
            block = slice(top, top + QUERIES_A_COVARIANCE)
            self._propagate(level, Z[block], parts[block])
        return parts

    def _terms(self, level: int, Z: Array) -> Iterator[tuple[int, float, Array]]:
        """Yield each level of a chain, the product of the ρ above it, and its model's points."""
        gain = 1.0
        for index in self.chain(level):
            yield index, gain, self.inputs(self.sources[index], Z)
            gain *= self.rho(index)

    def _propagate(self, level: int, Z: Array, parts: Array) -> None:
        """Write the variances for any designs and noise.

        If the source's error is e, a level's error at x is that of its own model plus
        ρ·(e(x) - Σ λᵢ·e(xᵢ)), with the kriging weights λ: its runs correct the source too. So going
        down the chain, a query's error is a combination of errors at more and more points.
        """
        weights = np.eye(len(Z))
        for index in self.chain(level):
            model = self.models[index]
            points = self.inputs(self.sources[index], Z)
            try:
                covariance = model.predict(points, return_cov=True)[1]
            except UnsupportedError:
                # Without a joint law, the finer runs' correction of the coarsest is not counted.
                std = model.predict(points[: len(parts)], return_std=True)[1]
                parts[:, index] = (weights.diagonal() * std) ** 2
                return
            parts[:, index] = np.maximum(np.sum(weights @ covariance * weights, axis=1), 0.0)
            if self.sources[index] is not None:
                on_runs = weights @ model.kriging_weights(points)
                weights = self.rho(index) * np.hstack([weights, -on_runs])
                Z = np.vstack([Z, self.runs[index].X])

    def _calibrated(self, level: int, Z: Array) -> StudentT:
        """Add the levels' calibrated errors, with Satterthwaite's degrees of freedom."""
        parts = self.variances(level, Z)
        freedoms = np.full(len(self.models), NORMAL)
        for index, gain, points in self._terms(level, Z):
            model = self.models[index]
            calibrated = model._predictive(model._fitted, points, False)
            if not isinstance(calibrated, StudentT) or calibrated.output:
                low, high = calibrated.interval(0.95)
                calibrated = StudentT(low, (high - low) / (2 * Z_95))
            scale = model._noise_scale(model._fitted)
            plain = scale * model.predict(points, return_std=True)[1]
            parameter_part = np.maximum(calibrated.scale**2 - plain**2, 0.0)
            parts[:, index] = scale**2 * parts[:, index] + gain**2 * parameter_part
            if (
                self.sources[index] is not None
                and fit_of(model, "A level").problem.space.is_estimated
            ):
                share = (Z.shape[1] + len(model.beta_)) / len(self.runs[index])
                parts[:, index] *= 1 + SELECTION_OPTIMISM * share
            freedoms[index] = min(calibrated.freedom, NORMAL)
        total = parts.sum(axis=1)
        spread = np.sum((parts / np.where(total > 0, total, 1.0)[:, None]) ** 2 / freedoms, axis=1)
        return StudentT(self.mean(level, Z), np.sqrt(total), 1 / np.maximum(spread, 1 / NORMAL))

    def _left_out_at(self, level: int, rows: Indices) -> tuple[Array, Array]:
        """Return the leave-one-out means and variances of some runs, perhaps of those alone."""
        if self.sources[level] is None and takes(self.models[level].loo, "rows"):
            left_out = self.models[level].loo(rows)
            rows = np.arange(len(rows))
        else:
            left_out = self.leave_one_out(level)
        return left_out.mean[rows], (left_out.std**2 + left_out._jitter)[rows]

    def leave_one_out(self, level: int) -> Validation:
        """Leave each run out together with the coarser runs at its point.

        With those kept, the errors would be those of points where the coarse code has been run,
        which may be far smaller than at new points.
        """
        model = self.models[level]
        source = self.sources[level]
        plain = model.loo()
        if source is None:
            return plain
        mean = plain.mean.copy()
        variance = plain.std**2
        if (rows := self._rows_in_source(level, source)).max() >= 0:
            means, variances = self._left_out_at(source, rows.clip(0))
            is_shared = rows >= 0
            # Leaving a run out is replacing its value by its prediction, in which ρ is linear.
            pair = np.repeat(model.X_[:1], 2, axis=0)
            pair[1, -1] += (step := np.ptp(model.X_[:, -1]))
            influence = np.diff(model.kriging_weights(pair), axis=0)[0] / step
            rho = np.where(is_shared, self.rho(level) - influence * (plain.y - plain.mean), 0.0)
            mean += rho * (means - model.X_[:, -1])
            variance += rho**2 * variances
        return Validation(plain.y, mean, np.sqrt(variance), plain.noise, None, plain._jitter)

    def with_runs(self, level: int, added: Sites) -> "Levels":
        """Add runs to a level, and condition the finer ones on its new predictions."""
        grown = Levels(self.names)
        for index, (runs, source) in enumerate(zip(self.runs, self.sources, strict=True)):
            model = copy.copy(self.models[index])
            if index == level:
                runs = runs.followed_by(added)
                model.update(grown.inputs(source, added.X), added.y, added.noise)
            elif level in self.chain(source):
                fit = fit_of(model, "A level")
                problem = fit.problem.with_rows(replace(fit.rows, X=grown.inputs(source, runs.X)))
                posterior = Posterior.of(fit.prior, problem.observations())
                model._commit(replace(fit, problem=problem, posterior=posterior), [])
            grown = grown.with_level(runs, model, source)
        return grown
