"""How the members' results make up the outputs: side by side, or through principal components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.validation.scores import Validation

# A singular value below this share of the outputs' size is rounding.
ROUNDING = 1e-13


class Components(NamedTuple):
    """The outputs' mean, and orthonormal directions as rows, from the most variance on."""

    mean: Array
    vectors: Array

    @classmethod
    def of(cls, Y: Array, mean: Array) -> tuple["Components", Array]:
        """Return all the components beyond rounding, or else one, and their sums of squares."""
        left, values, _ = np.linalg.svd((Y - mean).T, full_matrices=False)
        count = max(int(np.sum(values > ROUNDING * np.linalg.norm(Y))), 1)
        vectors = np.ascontiguousarray(left[:, :count].T)
        # A sign is arbitrary, and LAPACK builds differ in it.
        vectors *= np.sign(vectors[np.arange(count), np.abs(vectors).argmax(axis=1)])[:, None]
        return cls(mean, vectors), values[:count] ** 2

    def first(self, count: int) -> "Components":
        return self._replace(vectors=self.vectors[:count].copy())

    @property
    def are_whole(self) -> bool:
        """Whether they still have all their outputs, and so unit lengths."""
        return bool(np.allclose(np.linalg.norm(self.vectors, axis=1), 1.0, rtol=1e-9))

    def outputs(self, scores: Array) -> Array:
        values = scores @ self.vectors
        values += self.mean
        return values

    def variances(self, of_scores: Array) -> Array:
        """Return the outputs' variances, for independent scores."""
        return of_scores @ self.vectors**2


@dataclass(frozen=True)
class SideBySide:
    """The predictive laws of several outputs, with the methods of one `StudentT`."""

    laws: Sequence[Any]

    def _each(self, method: str, values: Array) -> list[Any]:
        pairs = zip(self.laws, values.T, strict=True)
        return [getattr(law, method)(column) for law, column in pairs]

    def with_noise(self, variance: Array) -> "SideBySide":
        return SideBySide(self._each("with_noise", variance))

    def at_least(self, scale: Array) -> "SideBySide":
        return SideBySide(self._each("at_least", scale))

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = stacked([law.interval(level) for law in self.laws])
        return low, high

    def log_density(self, y: Array) -> Array:
        return np.column_stack(self._each("log_density", y))

    def crps(self, y: Array) -> Array:
        return np.column_stack(self._each("crps", y))


def stacked(results: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Join the members' results, each as the columns of one array."""
    return tuple(np.column_stack(columns) for columns in zip(*results, strict=True))


def side_by_side(parts: Sequence[Validation]) -> Validation:
    """Return the validation of all outputs from that of each, with the intervals that it has."""

    def joined(each: Sequence[Validation]) -> Validation:
        y, mean, std, noise, jitter = stacked(
            [(v.y, v.mean, v.std, v.noise, v._jitter + np.zeros(len(v.y))) for v in each]
        )
        return Validation(y, mean, std, noise, None, jitter)

    def laws() -> Any:
        return SideBySide([part._law for part in parts])

    is_transformed = any(part._transformed for part in parts)
    inner = joined([part._transformed or part for part in parts]) if is_transformed else None
    return replace(joined(parts), _transformed=inner, _predictive=laws)
