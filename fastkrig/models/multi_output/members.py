"""The fitted state of a `MultiOutputKriging`, and how many components it gets."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Names
from fastkrig.models.base import Model
from fastkrig.models.multi_output.combination import Components, side_by_side
from fastkrig.runtime import threads
from fastkrig.validation.assessment import OUTPUTS_NAMED, POOR, constant_warnings, name_outputs
from fastkrig.validation.scores import Validation

# "auto" fits this many components at a time. It stops when the rest have this share of the members'
# squared errors, or when a batch explains no more than this share of its own variance.
BATCH = 4
NEGLIGIBLE = 0.02
UNPREDICTABLE = 0.1
# A truncation is pointed out if it loses this share of the variance, and more than the members do.
LOSSY = 0.02
# New runs leave the components' span if their squared residuals are this many times the others'.
NOVEL = 25.0
# So few outputs are each a quantity of interest, unlike the quiet corners of a field.
FEW_OUTPUTS = 50
DWARFED = 1e-4


@dataclass(frozen=True, eq=False)
class Members:
    """The members, and the outputs that they stand for.

    `tables` holds the (n, m) outputs: one table, or one a level for multi-fidelity members.
    """

    models: tuple[Model[Any], ...]
    tables: tuple[Array, ...]
    output_names: Names
    components: Components | None
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def rows(self) -> Sites:
        y = self.shaped(self.tables[-1])
        return replace(self.models[0]._fitted.rows, y=y, output_names=self.output_names)

    @property
    def names(self) -> Names:
        return self.models[0]._fitted.names

    def shaped(self, values: Any) -> Any:
        """Drop the last axis if there is a single output."""
        return values if self.tables[-1].shape[1] > 1 else values[..., 0]

    @functools.cached_property
    def residuals(self) -> Array:
        """What the components leave of each run."""
        assert self.components
        scores = np.column_stack([model.y_ for model in self.models])
        return self.tables[-1] - self.components.outputs(scores)

    @functools.cached_property
    def truncation(self) -> Array:
        """The variance of each output that the components leave out."""
        return np.sum(self.residuals**2, axis=0) / max(len(self.residuals) - 1, 1)

    def each(self, function: Callable[[Any], Any], n_queries: int | None = None) -> list[Any]:
        """Apply a function to every member: a prediction, or else something as costly as a fit."""
        return in_parallel(function, self.models, self.models[0], len(self.rows), n_queries)

    def changed(self, change: Callable[[Any, int], Any], tables: Sequence[Array]) -> "Members":
        """Return the state with other outputs, whose members are changed copies of these."""
        models = in_parallel(
            lambda k: change(copy.copy(self.models[k]), k),
            range(len(self.models)),
            self.models[0],
            len(self.rows),
            100,
        )
        return replace(self, models=tuple(models), tables=tuple(tables))

    def validation(self, parts: Sequence[Validation], y: Array | None = None) -> Validation:
        """Return the outputs' validation from the members': on the runs, or on test values y."""
        if self.components is None:
            return side_by_side(parts) if len(parts) > 1 else parts[0]
        scores = side_by_side(parts)
        components = self.components
        if y is None and np.array_equal(parts[0].y, self.models[0].y_):
            y = self.tables[-1]
        elif y is None:
            own = self.models[0].y_
            # The members have merged or sampled the runs, which their first scores identify.
            order = np.argsort(own)
            rows = order[np.searchsorted(own[order], parts[0].y).clip(0, len(own) - 1)]
            y = components.outputs(scores.y) + self.residuals[rows]
        std = np.sqrt(components.variances(scores.std**2 + scores._jitter) + self.truncation)
        arrays = y.copy(), components.outputs(scores.mean), std, components.variances(scores.noise)
        return Validation(*map(self.shaped, arrays))

    def warnings_by_output(self, messages: Sequence[Sequence[str]]) -> list[str]:
        """Return the members' warnings, each with the outputs or components that it is about."""
        about: dict[str, list[int]] = {}
        for member, own in enumerate(messages):
            for message in own:
                about.setdefault(message, []).append(member)

        def name(members: list[int]) -> str:
            if self.components:
                return name_outputs(members, None).replace("output", "component")
            return name_outputs(members, self.output_names)

        listed = list(about.items())
        warnings = [f"For {name(members)}: {text}" for text, members in listed[:OUTPUTS_NAMED]]
        if others := sorted({j for _, members in listed[OUTPUTS_NAMED:] for j in members}):
            warnings.append(f"There are more warnings, for {name(others)}. See models_.")
        return warnings

    def warnings_of_span(self, n: int) -> list[str]:
        """Judge whether the components still serve for the runs from row n on."""
        if self.components is None or len(self.rows) <= n:
            return []
        squares = np.sum(self.residuals**2, axis=1)
        total = self.tables[-1].var(axis=0).sum()
        if squares[n:].mean() <= max(NOVEL * squares[:n].mean(), LOSSY**2 * total):
            return []
        return [
            "The new runs vary in a way that the components cannot show, so the model misses "
            "them. Call refit(), which finds the components again."
        ]

    def _warnings_of_units(self) -> list[str]:
        variances = self.tables[-1].var(axis=0)
        is_small = (np.ptp(self.tables[-1], axis=0) > 0) & (variances < DWARFED * variances.max())
        lost = np.flatnonzero(is_small & (self.truncation > 0.1 * variances)).tolist()
        if not lost or len(variances) > FEW_OUTPUTS:
            return []
        return [
            f"The components miss {name_outputs(lost, self.output_names)}, beside far larger "
            "outputs. Give the outputs one scale, or use n_components=None."
        ]

    def warnings_of_field(self, left_out: Validation | None) -> list[str]:
        """Judge a field as a whole: its last components are bound to be predicted poorly."""
        total = self.tables[-1].var(axis=0).sum()
        if not np.ptp(self.tables[-1], axis=0).any() and (constant := constant_warnings(self.rows)):
            return constant
        lost = np.mean(self.residuals**2, axis=0).sum() / (total or np.inf)
        error = lost if left_out is None else np.sum(left_out.rmse**2) / (total or np.inf)
        warnings = self.warnings_by_output([self.models[0].warnings_])
        if lost > max(LOSSY, error / 2):
            warnings.append(
                f"With {len(self.models)} of the components, {lost:.0%} of the outputs' variance "
                'is left out. Unless that is noise, raise n_components or use "auto".'
            )
        elif error > POOR and not warnings:
            warnings.append(
                f"The model predicts left-out runs poorly: Q² is {1 - error:.2f} over all outputs, "
                "where 1 is perfect and 0 is no better than the mean. Add runs, or try "
                "fk.AutoKriging as the member."
            )
        return warnings + self._warnings_of_units()


def in_parallel(
    function: Callable[[Any], Any], items: Any, model: Any, n: int, n_queries: int | None = None
) -> list[Any]:
    """Share members out among the threads, unless each member uses all the MPI ranks."""
    flops = len(items) * (100.0 * n * n * (n + 300) if n_queries is None else 50.0 * n * n_queries)
    is_shared = getattr(model, "comm", None) is None
    return threads.parallel_map(function, items, flops * is_shared)


def fit_components(
    wanted: Any, squares: Array, fit: Callable[[range], list[Model[Any]]]
) -> list[Model[Any]]:
    """Fit the first components, whose sums of squares are given, as `n_components` asks."""
    shares = squares / (squares.sum() or 1.0)
    if not isinstance(wanted, str):
        count = wanted if wanted >= 1 else np.searchsorted(shares.cumsum(), wanted) + 1
        return fit(range(min(count, len(shares))))
    models: list[Model[Any]] = []
    unexplained = np.ones(len(shares))
    while (start := len(models)) < len(shares):
        models += fit(batch := range(start, min(start + BATCH, len(shares))))
        for k in batch:
            left_out = models[k]._evidence(models[k]._fitted)
            unexplained[k] = 0.0 if left_out is None else 1 - left_out.q2
        errors = shares * unexplained
        if start and errors[batch].sum() > (1 - UNPREDICTABLE) * shares[batch].sum():
            return models[:start]
        if shares[len(models) :].sum() <= NEGLIGIBLE * errors[: len(models)].sum():
            break
    return models
