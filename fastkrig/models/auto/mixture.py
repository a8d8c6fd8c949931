"""A weighted mixture of fitted models, and its moments, intervals and paths."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, UnsupportedError, silenced
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Indices, Names, Seed, check_rng
from fastkrig.models.auto.candidates import sample_left_out
from fastkrig.models.auto.experts import Experts
from fastkrig.models.kriging import Kriging
from fastkrig.models.members import Combination
from fastkrig.runtime.remembering import remembered
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation


@dataclass(frozen=True, eq=False)
class Mixture(Combination):
    """The members, the heaviest first, all fitted to the same runs. Nothing changes them.

    `gradients` are those of the runs if they were too many for the members to be conditioned on.
    """

    members: tuple[Any, ...]
    weights: Array
    warnings: tuple[str, ...] = ()
    gradients: Array | None = None

    @functools.cached_property
    def rows(self) -> Sites:
        rows = self.members[0]._fitted.rows
        return rows if self.gradients is None else replace(rows, gradients=self.gradients)

    @property
    def adviser(self) -> Any:
        """The heaviest member, or if that has learned features, the best model without."""
        heaviest = self.members[0]
        return heaviest._fitted.smooth if isinstance(heaviest, Experts) else heaviest

    @property
    def names(self) -> Names:
        return self.members[0]._fitted.names

    @property
    def output(self) -> OutputTransform | None:
        """The scale on which intervals are symmetric: the mildest of the members' transforms."""
        outputs = [member._fitted.runs.output for member in self.members]
        return max(outputs, key=lambda output: output.power) if all(outputs) else None

    def average(self, values: Any) -> Array:
        # Averaging the differences keeps what the members agree on exact.
        first = values[0]
        return first + sum(w * (v - first) for w, v in zip(self.weights, values, strict=True))

    @np.errstate(over="ignore")  # far from the runs, a logarithmic member's values are huge
    def moments(self, means: Any, stds: Any) -> tuple[Array, Array]:
        """Return the mean, and a deviation that includes the members' disagreement."""
        mean = self.average(means)
        return mean, np.sqrt(self.weights @ (np.square(stds) + np.square(np.subtract(means, mean))))

    @np.errstate(over="ignore")
    def distribution(self, parts: Sequence[StudentT], share: float = 1.0) -> StudentT:
        """Return one Student's t, from a share of the members' variances and their disagreement."""
        output = self.output

        def common(part: StudentT, z: Array) -> Array:
            if part.output == output:
                return z
            y = part.output.inverse(z) if part.output else z
            return output(y) if output else y

        medians = [part.output.inverse(part.mean) if part.output else part.mean for part in parts]
        mean = output(self.average(medians)) if output else self.average(medians)
        squares = [
            share
            * (common(part, part.mean + part.scale) - common(part, part.mean - part.scale)) ** 2
            / 4
            + (common(part, part.mean) - mean) ** 2
            for part in parts
        ]
        freedom = 1 / max(self.weights @ [1 / part.freedom for part in parts], 1e-300)
        return StudentT(mean, np.sqrt(self.weights @ squares), freedom, output)

    def share_of_errors(self, parts: Sequence[Validation]) -> float:
        """Return the share of the members' squared errors that averaging does not cancel."""
        errors = np.array([part.mean - part.y for part in parts])
        errors /= np.abs(errors).max() or 1.0
        apart = self.weights @ np.mean(errors**2, axis=1)
        return float(np.mean((self.weights @ errors) ** 2) / apart) if apart else 1.0

    def validation(self, parts: Sequence[Validation]) -> Validation:
        """Return the mixture's validation, from the members' own on the same values."""
        y = parts[0].y
        output = self.output
        mean, std = self.moments([part.mean for part in parts], [part.std for part in parts])
        noise = self.weights @ [part.noise for part in parts]
        scaled = [(part._transformed or part, part._output) for part in parts]
        without = self.distribution([StudentT(v.mean, v.std, output=o) for v, o in scaled])
        total = self.distribution([StudentT(v.mean, v._spread, output=o) for v, o in scaled])
        excess = np.maximum(total.scale**2 - without.scale**2, 0.0)
        if output is None:
            return Validation(y, mean, std, noise, _jitter=np.maximum(excess - noise, 0.0))
        transformed = Validation(output(y), total.mean, without.scale, excess)
        return Validation(y, mean, std, noise, _transformed=transformed, _output=output)

    def draw_members(self, count: int, rng: np.random.Generator) -> list[tuple[Any, Indices]]:
        """Give each of some draws to a member, and return those that have any, with which."""
        owners = rng.choice(len(self.members), count, p=self.weights)
        return [(self.members[k], np.flatnonzero(owners == k)) for k in np.unique(owners)]

    def _predictions(self, Z: Array, **flags: bool) -> list[Any]:
        points = self.rows.decoded(Z)
        return [member.predict(points, **flags) for member in self.members]

    def predict_mean(self, Z: Array) -> Array:
        return self.average(self._predictions(Z))

    def predict_moments(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        parts = self._predictions(Z, return_std=True, include_noise=include_noise)
        return self.moments(*zip(*parts, strict=True))

    def predict_covariance(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        parts = self._predictions(Z, return_cov=True, include_noise=include_noise)
        mean = self.average([part[0] for part in parts])
        return mean, self.average([cov + np.outer(m - mean, m - mean) for m, cov in parts])

    def predict_gradients(self, Z: Array, with_std: bool, with_cov: bool) -> tuple[Array, ...]:
        if with_cov:
            raise UnsupportedError(
                "AutoKriging does not support return_cov for gradients, as it is a mixture of "
                "models. Use one of members_."
            )
        if with_std:
            self.require_exact("the gradient of the deviation")
        points = self.rows.decoded(Z)
        slopes = [member.predict_gradient(points, return_std=with_std) for member in self.members]
        if not with_std:
            return (self.average(slopes),)
        mean_slopes, std_slopes = np.swapaxes(slopes, 0, 1)
        means, stds = np.swapaxes(self._predictions(Z, return_std=True), 0, 1)
        mean, std = self.moments(means, stds)
        halves = stds[..., None] * std_slopes + (means - mean)[..., None] * mean_slopes
        divisors = np.where(std > 0, std, np.inf)[:, None]
        return self.average(mean_slopes), self.average(halves) / divisors

    def predict_noise(self, Z: Array) -> Array:
        return self.average([member.predict_noise(self.rows.decoded(Z)) for member in self.members])

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        drawn = self.draw_members(count, rng)
        parts = [member.sample(self.rows.decoded(Z), len(rows), rng=rng) for member, rows in drawn]
        return interleaved(parts, [rows for _, rows in drawn])

    def loo(self) -> Validation:
        return self.validation([member.loo() for member in self.members])

    def cross_validate(self, folds: int | ArrayLike) -> Validation:
        return self.validation([member.cross_validate(folds) for member in self.members])

    def validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        return self.validation([member._validate(Z, y, noise) for member in self.members])

    def _left_out(self) -> tuple[Validation | None, float]:
        """Return the mixture's leave-one-out, and its `share_of_errors` there."""
        try:
            parts = [sample_left_out(member) for member in self.members]
        except InputError:  # too few runs to leave one out
            return None, 1.0
        return self.validation(parts), self.share_of_errors(parts)

    @property
    def _checked(self) -> tuple[Validation | None, float]:
        return remembered(self, "_cross_validation", self._left_out)

    def evidence(self) -> Validation | None:
        return self._checked[0]

    def predictive(self, Z: Array, include_noise: bool) -> StudentT:
        parts = [member._predictive(member._fitted, Z, include_noise) for member in self.members]
        if len(parts) == 1 and parts[0].bounds:
            return parts[0]
        return self.distribution(parts, self._checked[1])

    def noise_scale(self) -> float:
        scales = [member._noise_scale(member._fitted) for member in self.members]
        return float(self.weights @ scales) * self._checked[1] ** 0.5

    def changed(self, change: Callable[[Any], object]) -> tuple[Self, list[str]]:
        """Change a copy of each member, and return what the heaviest then warns of."""
        members = tuple(copy.copy(member) for member in self.members)
        with silenced():
            for member in members[1:]:
                change(member)
        with silenced() as warnings:
            change(members[0])
        return replace(self, members=members), warnings

    def without(self, rows: Indices) -> tuple[Self, list[str]]:
        mixture, warnings = self.changed(lambda member: member.remove(rows))
        if self.gradients is not None:
            mixture = replace(mixture, gradients=np.delete(self.gradients, rows, axis=0))
        return mixture, warnings

    def require_exact(self, what: str) -> None:
        if not isinstance(self.members[0], Kriging | Experts):
            raise UnsupportedError(
                f"With so many runs, AutoKriging mixes Vecchia models, which lack {what}. "
                "Use model.compress(), which is exact kriging on a few points."
            )


def interleaved(parts: Sequence[Array], rows: Sequence[Indices]) -> Array:
    return np.vstack(parts)[np.argsort(np.concatenate(rows))]


@dataclass(frozen=True, eq=False, repr=False)
class MixedPaths:
    """Sample paths as functions, each of one member. They are used as `Paths` are."""

    _parts: tuple[Any, ...]
    _rows: tuple[Indices, ...]

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __repr__(self) -> str:
        return f"<{len(self)} paths of {len(self._parts)} members>"

    def __call__(self, X: ArrayLike) -> Array:
        return interleaved([paths(X) for paths in self._parts], self._rows)

    def condition(
        self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None, *, rng: Seed = None
    ) -> "MixedPaths":
        generator = check_rng(rng)
        parts = tuple(paths.condition(X, y, noise, rng=generator) for paths in self._parts)
        return MixedPaths(parts, self._rows)
