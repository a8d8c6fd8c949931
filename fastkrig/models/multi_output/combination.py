"""How the members' results make up the outputs: side by side, or through principal components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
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

    def scores(self, Y: Array, k: int) -> Array:
        return (Y - self.mean) @ self.vectors[k]

    def variances(self, variances: Array) -> Array:
        """Return the outputs' variances, for independent scores."""
        return variances @ self.vectors**2


@dataclass(frozen=True)
class SideBySide:
    """The predictive distributions of several outputs, with the methods of one `StudentT`.

    With `is_known`, each has only the rows at which its output has a value.
    """

    laws: Sequence[Any]
    is_known: Mask | None = None

    def _each(self, method: str, values: Array) -> list[Any]:
        columns = gathered(values, self.is_known)
        return [getattr(law, method)(v) for law, v in zip(self.laws, columns, strict=True)]

    def with_noise(self, variance: Array) -> "SideBySide":
        return replace(self, laws=self._each("with_noise", variance))

    def at_least(self, scale: Array) -> "SideBySide":
        return replace(self, laws=self._each("at_least", scale))

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = stacked([law.interval(level) for law in self.laws], self.is_known)
        return low, high

    def log_density(self, y: Array) -> Array:
        return scattered(self._each("log_density", y), self.is_known)

    def crps(self, y: Array) -> Array:
        return scattered(self._each("crps", y), self.is_known)


def gathered(table: Array, is_known: Mask | None) -> list[Array]:
    """Return the columns of a table, each without the rows that its output lacks."""
    if is_known is None:
        return list(table.T)
    return [column[rows] for column, rows in zip(table.T, is_known.T, strict=True)]


def scattered(columns: Sequence[Array], is_known: Mask | None) -> Array:
    """Undo `gathered`, with NaN in the gaps."""
    if is_known is None:
        return np.column_stack(columns)
    table = np.full(is_known.shape, np.nan)
    table.T[is_known.T] = np.concatenate(columns)
    return table


def stacked(
    results: Sequence[tuple[Array, ...]], is_known: Mask | None = None
) -> tuple[Array, ...]:
    """Join the members' results, each as the columns of one array."""
    return tuple(scattered(columns, is_known) for columns in zip(*results, strict=True))


def side_by_side(parts: Sequence[Validation], is_known: Mask | None = None) -> Validation:
    """Return the validation of all outputs from that of each, with the intervals that it has."""

    def joined(each: Sequence[Validation]) -> Validation:
        y, mean, std, noise, jitter = stacked(
            [(v.y, v.mean, v.std, v.noise, v._jitter + np.zeros(len(v.y))) for v in each], is_known
        )
        return Validation(y, mean, std, noise, None, jitter)

    def laws() -> Any:
        return SideBySide([part._law for part in parts], is_known)

    is_transformed = any(part._transformed for part in parts)
    inner = joined([part._transformed or part for part in parts]) if is_transformed else None
    return replace(joined(parts), _transformed=inner, _predictive=laws)
