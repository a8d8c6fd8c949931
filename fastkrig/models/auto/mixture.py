"""A weighted mixture of fitted models, and its moments, intervals and paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Indices, Names, Seed, check_rng
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation


@dataclass(frozen=True, eq=False)
class Mixture:
    """The members, the heaviest first, all fitted to the same runs. Nothing changes them."""

    members: tuple[Any, ...]
    weights: Array
    warnings: tuple[str, ...] = ()

    @property
    def rows(self) -> Sites:
        return self.members[0]._fitted.rows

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

    def moments(self, means: Any, stds: Any) -> tuple[Array, Array]:
        """Return the mean, and a deviation that includes the members' disagreement."""
        mean = self.average(means)
        return mean, np.sqrt(self.weights @ (np.square(stds) + np.square(np.subtract(means, mean))))

    def distribution(self, laws: Sequence[StudentT], share: float = 1.0) -> StudentT:
        """Return one Student's t, from a share of the members' variances and their disagreement."""
        output = self.output

        def common(law: StudentT, z: Array) -> Array:
            if law.output == output:
                return z
            y = law.output.inverse(z) if law.output else z
            return output(y) if output else y

        medians = [law.output.inverse(law.mean) if law.output else law.mean for law in laws]
        mean = output(self.average(medians)) if output else self.average(medians)
        squares = [
            share * (common(law, law.mean + law.scale) - common(law, law.mean - law.scale)) ** 2 / 4
            + (common(law, law.mean) - mean) ** 2
            for law in laws
        ]
        freedom = 1 / max(self.weights @ [1 / law.freedom for law in laws], 1e-300)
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
        owns = [part._transformed or part for part in parts]
        without, total = (
            self.distribution(
                [
                    StudentT(o.mean, spread(o), output=p._output)
                    for o, p in zip(owns, parts, strict=True)
                ]
            )
            for spread in (lambda own: own.std, lambda own: own._spread)
        )
        excess = np.maximum(total.scale**2 - without.scale**2, 0.0)
        if output is None:
            return Validation(y, mean, std, noise, _jitter=np.maximum(excess - noise, 0.0))
        transformed = Validation(output(y), total.mean, without.scale, excess)
        return Validation(y, mean, std, noise, _transformed=transformed, _output=output)

    def draw_members(self, count: int, rng: np.random.Generator) -> list[tuple[Any, Indices]]:
        """Give each of some draws to a member, and return those that have any, with which."""
        owners = rng.choice(len(self.members), count, p=self.weights)
        return [(self.members[k], np.flatnonzero(owners == k)) for k in np.unique(owners)]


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
