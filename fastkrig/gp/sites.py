"""Observations as the algebra sees them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.errors import InputError
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import check_labels, check_rows
from fastkrig.inputs.dataframes import Names, RowLabels, join_labels
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.dense_correlation import DerivativeCorrelation, as_observations


@dataclass(frozen=True)
class Sites:
    """Points and values. A row's noise variance is `noise` plus `share` times the nugget.

    `y` has one column an output if there are several. `gradients` has NaN where one is unknown,
    and so has `y` in a row that observes derivatives alone.
    With `has_derivatives`, each derivative is a row of its own, and X is from `as_observations`.
    Runs that came as tables keep their `output_names` and `row_labels`, to match later arguments.
    """

    X: Array
    y: Array
    noise: Array
    share: Array
    gradients: Array | None = None
    has_derivatives: bool = False
    output_names: Names = None
    row_labels: RowLabels = None
    # Of the known noises of different rows, with zeros on the diagonal.
    noise_correlations: Array | None = None
    # What the numbers in the categorical columns of X stand for, if there are any.
    coding: Coding | None = None
    # The user's label of each row. Validation leaves out together the rows that share one.
    groups: Indices | None = None

    @classmethod
    def of(cls, X: Array, y: Array, noise: Array, gradients: Array | None = None) -> "Sites":
        return cls(X, y, noise, np.ones(len(X)), gradients)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Indices | slice) -> "Sites":
        gradients = None if self.gradients is None else self.gradients[rows]
        return Sites(
            self.X[rows],
            self.y[rows],
            self.noise[rows],
            self.share[rows],
            gradients,
            self.has_derivatives,
            self.output_names,
            None if self.row_labels is None else self.row_labels[rows],
            None if self.noise_correlations is None else self.noise_correlations[rows][:, rows],
            self.coding,
            None if self.groups is None else self.groups[rows],
        )

    @property
    def points(self) -> Array:
        return self.X[:, :-2] if self.has_derivatives else self.X

    @property
    def is_value(self) -> Mask:
        return self.X[:, -2] == 0 if self.has_derivatives else np.ones(len(self), dtype=bool)

    @property
    def n_outputs(self) -> int:
        return self.y.size // len(self.y)

    @property
    def lacks_values(self) -> bool:
        return self.gradients is not None and bool(np.isnan(self.y).any())

    @property
    def independent_noise(self) -> Array:
        """The known noise, unless it is correlated. Then the other runs predict a part of it."""
        return self.noise if self.noise_correlations is None else np.zeros(len(self))

    def rows_at(self, rows: ArrayLike) -> Indices:
        """Return the user's row numbers or mask as numbers. A labelled mask is paired by label."""
        return check_rows(rows, len(self), self.row_labels)

    def rows_without(self, rows: ArrayLike) -> Indices:
        """Return the rows that stay when the user removes some."""
        kept = np.delete(np.arange(len(self)), self.rows_at(rows))
        if kept.size == 0:
            raise InputError("That would remove every run. Keep one, or call fit on new data.")
        return kept

    def in_groups(self, groups: ArrayLike | None) -> "Sites":
        """Return these rows with the user's labels, which are yet to be checked."""
        if groups is None:
            return self
        labels = check_labels(groups, len(self), "groups", self.row_labels)
        if not labels.any():
            raise InputError("groups puts every run in one group. Use at least two labels.")
        return replace(self, groups=labels)

    def decoded(self, X: Array) -> NDArray[Any]:
        """Return checked points as a user gives them, with the levels in place of their numbers."""
        return self.coding.decode(X) if self.coding else X

    def noise_covariance(self, diagonal: Array | None = None, unit: float = 1.0) -> Array:
        """Return the known noise over a unit, perhaps with another diagonal.

        If it is independent, that is the diagonal alone.
        """
        diagonal = self.noise / unit if diagonal is None else diagonal
        if self.noise_correlations is None:
            return diagonal
        deviations = np.sqrt(self.noise / unit)
        return self.noise_correlations * deviations * deviations[:, None] + np.diag(diagonal)

    def followed_by(self, other: "Sites") -> "Sites":
        if self.has_derivatives and not other.has_derivatives:
            other = replace(other, X=as_observations(other.X))
        both = (self, other)
        gradients = None
        if self.gradients is not None or other.gradients is not None:
            gradients = np.vstack(
                [np.full(s.X.shape, np.nan) if s.gradients is None else s.gradients for s in both]
            )
        X, y, noise, share = (
            np.concatenate([getattr(s, name) for s in both])
            for name in ("X", "y", "noise", "share")
        )
        labels = join_labels(self.row_labels, other.row_labels)
        correlations = None
        if any(s.noise_correlations is not None for s in both):
            correlations = np.zeros((len(y), len(y)))
            for s, span in zip(both, (slice(len(self)), slice(len(self), None)), strict=True):
                correlations[span, span] = (
                    0.0 if s.noise_correlations is None else s.noise_correlations
                )
        rest = self.has_derivatives, self.output_names, labels, correlations, self.coding
        groups = self.groups
        if groups is not None:  # the runs of one update are one more group
            groups = np.append(groups, np.full(len(other), groups.max() + 1))
        return Sites(X, y, noise, share, gradients, *rest, groups)

    def observed(self, ranges: Array) -> "Sites":
        """Give each known derivative a row after its point's, scaled by its input's range."""
        if self.gradients is None:
            return self
        factors = np.append(1.0, ranges)
        values = np.column_stack([self.y, self.gradients]) * factors
        rows, index = np.nonzero(~np.isnan(values) & (factors > 0))
        X = as_observations(self.X[rows], index, factors[index])
        noise = np.where(index == 0, self.noise[rows], 0.0)
        share = np.where(index == 0, self.share[rows], 0.0)
        correlations = None if self.noise_correlations is None else self[rows].noise_correlations
        return Sites(X, values[rows, index], noise, share, None, True, None, None, correlations)

    def seen_by(self, correlation: Correlation) -> Correlation:
        return (
            DerivativeCorrelation(correlation, self.points.shape[1])
            if self.has_derivatives
            else correlation
        )
