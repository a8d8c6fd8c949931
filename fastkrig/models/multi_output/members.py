"""The fitted state of a model that has a member for each output or principal component."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError, silenced
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.reading import as_arguments, read_more_runs
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Names
from fastkrig.models.base import Model
from fastkrig.models.members import Combination, summarise_members, takes
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_output.combination import Components, SideBySide, side_by_side, stacked
from fastkrig.models.multi_output.reading import (
    member_runs,
    member_values,
    noise_by_output,
    read_table,
    shared_noise,
)
from fastkrig.models.reliability import output_correlation
from fastkrig.models.summary import Summary, counted, describe_scores
from fastkrig.runtime import threads
from fastkrig.runtime.threads import Result
from fastkrig.validation.assessment import OUTPUTS_NAMED, POOR, constant_warnings, name_outputs
from fastkrig.validation.scores import Validation

# A truncation is pointed out if it loses this share of the variance, and more than the members do.
LOSSY = 0.02
# New runs leave the components' span if their squared residuals are this many times the others'.
NOVEL = 25.0
# So few outputs are each a quantity of interest, unlike the quiet corners of a field.
FEW_OUTPUTS = 50
DWARFED = 1e-4
MEMBERS_SHOWN = 20
# The correlation between outputs is taken from about so many left-out runs at most.
MOST_CORRELATED = 1000


@dataclass(frozen=True, eq=False)
class Members(Combination):
    """The members, and the outputs that they stand for.

    `tables` holds the (n, m) outputs: one table, or one a level for multi-fidelity members. If
    outputs have noise of their own or missing values, `runs` has all the runs, with a column an
    output in both `y` and `noise`.
    """

    models: tuple[Model[Any], ...]
    tables: tuple[Array, ...]
    output_names: Names
    components: Components | None
    warnings: tuple[str, ...] = ()
    runs: Sites | None = None

    @functools.cached_property
    def rows(self) -> Sites:
        if self.runs is not None:
            return replace(self.runs, noise=self.runs.noise.mean(axis=1))
        y = self.shaped(self.tables[-1])
        return replace(self.models[0]._fitted.rows, y=y, output_names=self.output_names)

    @property
    def names(self) -> Names:
        return self.models[0]._fitted.names

    @functools.cached_property
    def is_known(self) -> Mask | None:
        """Which runs have a value of each output, unless all do."""
        is_missing = np.isnan(self.tables[-1])
        return ~is_missing if is_missing.any() else None

    def _rows_of(self, k: int) -> Indices:
        """Return the runs that member k has."""
        if self.is_known is None:
            return np.arange(len(self.rows))
        return np.flatnonzero(self.is_known[:, k])

    def shaped(self, values: Array, axis: int = -1) -> Array:
        """Drop the outputs' axis if there is a single one."""
        return values if self.tables[-1].shape[1] > 1 else values.squeeze(axis)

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

    def each(self, function: Callable[[Any], Result], n_queries: int | None = None) -> list[Result]:
        """Apply a function to every member: a prediction, or else something as costly as a fit."""
        flops = len(self.models) * member_flops(len(self.rows), n_queries)
        return threads.parallel_map(function, self.models, flops)

    def _ask(self, method: str, Z: Array, **flags: bool) -> list[Any]:
        points = self.rows.decoded(Z)
        return self.each(lambda model: getattr(model, method)(points, **flags), len(Z))

    def _means(self, means: Array) -> Array:
        return self.shaped(self.components.outputs(means) if self.components else means)

    def _variances(self, variances: Array) -> Array:
        return self.components.variances(variances) if self.components else variances

    def predict_mean(self, Z: Array) -> Array:
        return self._means(np.column_stack(self._ask("predict", Z)))

    def predict_moments(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        mean, std = stacked(self._ask("predict", Z, return_std=True, include_noise=include_noise))
        if self.components:
            std = np.sqrt(self._variances(std**2) + self.truncation)
        return self._means(mean), self.shaped(std)

    def predict_covariance(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        parts = self._ask("predict", Z, return_cov=True, include_noise=include_noise)
        mean, covariance = (np.stack(part, axis=-1) for part in zip(*parts, strict=True))
        covariance = self._variances(covariance)
        if self.components:  # what they leave out counts as independent between points
            covariance[np.diag_indices(len(Z))] += self.truncation
        return self._means(mean), self.shaped(covariance)

    def predict_noise(self, Z: Array) -> Array:
        return self.shaped(self._variances(np.column_stack(self._ask("predict_noise", Z))))

    def predict_gradients(self, Z: Array, with_std: bool, with_cov: bool) -> tuple[Array, ...]:
        parts = self._ask("predict_gradient", Z, return_std=with_std, return_cov=with_cov)
        by_kind = zip(*parts, strict=True) if with_std or with_cov else [parts]
        results = [np.stack(part, axis=-1) for part in by_kind]
        if self.components:
            results[0] = results[0] @ self.components.vectors
        if self.components and with_std:
            std = stacked(self._ask("predict", Z, return_std=True))[1][:, None]
            total = np.sqrt(self._variances(std**2) + self.truncation)
            results[1] = self._variances(std * results[1]) / np.where(total > 0, total, np.inf)
        if with_cov:
            results[-1] = self._variances(results[-1])
        return tuple(self.shaped(np.moveaxis(result, -1, 1), 1) for result in results)

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        points = self.rows.decoded(Z)
        paths = np.stack([model.sample(points, count, rng=rng) for model in self.models], axis=-1)
        if self.components:
            # What they leave out is drawn as a combination of what they leave of the runs.
            root = np.linalg.qr(self.residuals, mode="r") / np.sqrt(max(len(self.residuals) - 1, 1))
            left_out = rng.standard_normal((count, len(Z), len(root))) @ root
            return self.shaped(self.components.outputs(paths) + left_out)
        if len(self.models) == 1 or getattr(self.models[0], "constraints", None):
            return self.shaped(paths)  # a combination of paths would break their constraints
        return self._correlated(paths, Z)

    def _correlated(self, paths: Array, Z: Array) -> Array:
        """Give the members' independent paths the correlation of their left-out errors."""
        outputs, means, stds = zip(
            *self.each(lambda m: m._gaussian_moments(Z), len(Z)), strict=True
        )
        transformed = [(k, output) for k, output in enumerate(outputs) if output]
        for k, output in transformed:
            paths[..., k] = output(np.maximum(paths[..., k], np.finfo(float).tiny))
        mean = np.column_stack(means)
        correlation = output_correlation(self, Members.left_out_residuals)
        paths = mean + correlation.correlate(paths - mean, np.column_stack(stds))
        for k, output in transformed:
            paths[..., k] = output.inverse(paths[..., k])
        return paths

    def left_out_residuals(self) -> Array | None:
        """The members' own evidence will not do, as each may have sampled other runs."""
        is_sampled = np.arange(len(self.rows)) % (len(self.rows) // MOST_CORRELATED + 1) == 0
        residuals = np.full((len(self.rows), len(self.models)), np.nan)
        try:
            if self.components:
                return self.loo().standardized_residuals
            for k, model in enumerate(self.models):
                rows = self._rows_of(k)
                if takes(model.loo, "rows") and is_sampled[rows].any():
                    left_out = model.loo(is_sampled[rows])  # type: ignore[call-arg]
                    rows = rows[is_sampled[rows]]
                else:
                    left_out = model.loo()
                residuals[rows, k] = left_out.standardized_residuals
        except UnidentifiableTrend:
            return None
        return residuals[is_sampled]

    def loo(self) -> Validation:
        return self.validation(self.each(lambda model: model.loo()))

    def cross_validate(self, folds: int | ArrayLike) -> Validation:
        if self.is_known is None or np.ndim(folds) == 0:
            return self.validation(self.each(lambda model: model.cross_validate(folds)))
        labels = checks.check_labels(folds, len(self.rows), "folds")
        models = enumerate(self.models)
        return self.validation([m.cross_validate(labels[self._rows_of(k)]) for k, m in models])

    def evidence(self) -> Validation | None:
        parts = self.each(lambda model: model._evidence(model._fitted))
        if any(part is None for part in parts):
            return None
        sizes = [len(part.y) for part in parts]
        wanted = sizes[0] if self.is_known is None else self.is_known.sum(axis=0)
        return self.validation(parts) if np.all(np.equal(sizes, wanted)) else None

    def read_test(self, X: ArrayLike, y: ArrayLike, noise: Any, n: int) -> tuple[Array, Array]:
        """Return the values, which may have gaps, and a column of noise for each output."""
        m = self.rows.n_outputs
        Y = read_table(X, y, n, m, self.output_names, self.components is None)
        if noise is None:
            noise = self.rows.noise.mean() if self.runs is None else [self.runs.noise.mean(axis=0)]
        noises = noise_by_output(X, noise, Y.shape, self.output_names)
        return self.shaped(Y), shared_noise(X, noise, Y.shape) if noises is None else noises

    def validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        Y = y.reshape(len(y), -1)
        parts = [
            model._validate(Z, *member_values(Y, noise, self.components, k))
            for k, model in enumerate(self.models)
        ]
        return self.validation(parts, Y)

    def predictive(self, Z: Array, include_noise: bool) -> Any:
        """A field is calibrated output by output, as its components' errors are not independent."""
        if self.components:
            return None
        laws = self.each(lambda model: model._predictive(model._fitted, Z, include_noise), len(Z))
        return SideBySide(laws) if len(laws) > 1 else laws[0]

    def noise_scale(self) -> Array | None:
        if self.components:
            return None
        return self.shaped(np.array([model._noise_scale(model._fitted) for model in self.models]))

    def all_runs(self) -> Sites:
        """Return the runs as `runs` has them, even if the members have them all."""
        if self.runs is not None:
            return self.runs
        Y = self.tables[-1]
        noise = np.broadcast_to(self.rows.noise[:, None], Y.shape)
        return replace(self.rows, y=Y, noise=noise, noise_correlations=None)

    def fit_arguments(self) -> dict[str, Any]:
        """Return the arguments that give `fit` the present runs."""
        if self.runs is not None:
            return as_arguments(self.runs, self.names)
        ys = [as_arguments(replace(self.rows, y=Y), None)["y"] for Y in self.tables]
        has_levels = isinstance(self.models[0], MultiFidelityKriging)
        return self.models[0]._fit_arguments() | {"y": ys if has_levels else ys[0]}

    def with_runs(
        self, X: ArrayLike, y: ArrayLike, noise: Any, options: dict[str, Any]
    ) -> tuple[Self, list[str]]:
        """Return the state with more runs, and what the members warn of."""
        if self.components and not self.components.are_whole:
            raise InputError(
                "This is one output of a field, which does not fix the components' scores. "
                "Update the whole model, and call output again."
            )
        first: Any = self.models[0]
        has_levels = isinstance(first, MultiFidelityKriging)
        n = len(first._queries(X))
        allows_gaps = not (self.components or has_levels)
        Y = read_table(X, y, n, self.rows.n_outputs, self.output_names, allows_gaps)
        tables = list(self.tables)
        level = first._level(options.get("fidelity", -1)) if has_levels else 0
        tables[level] = np.vstack([tables[level], Y])
        noises = None if has_levels else noise_by_output(X, noise, Y.shape, self.output_names)
        if self.runs is None and noises is None and not np.isnan(Y).any():

            def update(model: Model[Any], k: int) -> None:
                model.update(X, member_values(Y, None, self.components, k)[0], noise, **options)

            return self._changed(update, tables, None)
        runs = self.all_runs()
        if noises is None and noise is None and not np.ptp(runs.noise, axis=0).any():
            noises = np.broadcast_to(runs.noise[0], Y.shape)
        added = read_more_runs(
            self.rows, self.names, X, np.nan_to_num(Y), noise if noises is None else 0
        )
        if noises is None:
            noises = np.broadcast_to(added.noise[:, None], Y.shape)
        added = replace(added, y=Y, noise=noises)

        def update_known(model: Model[Any], k: int) -> None:
            if len(known := member_runs(added, self.components, k)):
                model.update(known.decoded(known.X), known.y, known.noise, **options)

        return self._changed(update_known, tables, runs.followed_by(added))

    def without(self, rows: Indices) -> tuple[Self, list[str]]:
        kept = self.rows.rows_without(rows)

        def remove(model: Model[Any], k: int) -> None:
            if (is_gone := np.isin(self._rows_of(k), rows)).any():
                model.remove(np.flatnonzero(is_gone))

        runs = None if self.runs is None else self.runs[kept]
        return self._changed(remove, [self.tables[-1][kept]], runs)

    def _changed(
        self, change: Callable[[Any, int], None], tables: Sequence[Array], runs: Sites | None
    ) -> tuple[Self, list[str]]:
        """Change a copy of every member, and pass on their warnings with the outputs' names."""
        models = tuple(copy.copy(model) for model in self.models)

        def quietly(k: int) -> list[str]:
            with silenced() as messages:
                change(models[k], k)
            return messages

        flops = len(models) * member_flops(len(self.rows), 100)
        messages = threads.parallel_map(quietly, range(len(models)), flops)
        state = replace(self, models=models, tables=tuple(tables), runs=runs)
        if novelty := state.warnings_of_span(len(self.rows)):
            state = replace(state, warnings=tuple(novelty))
        return state, state.warnings_by_output(messages) + novelty

    def validation(self, parts: Sequence[Validation], y: Array | None = None) -> Validation:
        """Return the outputs' validation from the members': on the runs, or on test values y."""
        if self.components is None:
            is_known = self.is_known if y is None else None
            return side_by_side(parts, is_known) if len(parts) > 1 else parts[0]
        scores = side_by_side(parts)
        components = self.components
        if y is None and np.array_equal(parts[0].y, self.models[0].y_):
            y = self.tables[-1]
        elif y is None:
            first = self.models[0].y_
            # The members have merged or sampled the runs, which their first scores identify.
            order = np.argsort(first)
            rows = order[np.searchsorted(first[order], parts[0].y).clip(0, len(first) - 1)]
            y = components.outputs(scores.y) + self.residuals[rows]
        std = np.sqrt(components.variances(scores.std**2 + scores._jitter) + self.truncation)
        noise = self.shaped(components.variances(scores.noise))
        return Validation(self.shaped(y.copy()), self._means(scores.mean), self.shaped(std), noise)

    def warnings_by_output(self, messages: Sequence[Sequence[str]]) -> list[str]:
        """Return the members' warnings, each with the outputs or components that it is about."""
        about: dict[str, list[int]] = {}
        for member, texts in enumerate(messages):
            for message in texts:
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

    def assess(self, left_out: Validation | None) -> list[str]:
        if self.components:
            return self.warnings_of_field(left_out)
        return self.warnings_by_output([model.warnings_ for model in self.models])

    def summary(self, model: Model[Any], left_out: Validation | None) -> Summary:
        m = self.rows.n_outputs
        shown = self.models[:MEMBERS_SHOWN]
        scores = describe_scores(left_out)
        facts = [
            ("members", f"{len(self.models):,} of {shown[0]!r}"),
            ("leave-one-out", f"{scores} (medians)" if m > 1 else scores),
        ]
        labels = (self.output_names or list(map(str, range(m))))[:MEMBERS_SHOWN]
        columns: dict[str, Any] = {"output": labels}
        if self.is_known is not None:
            facts.append(("missing", counted(int(np.sum(~self.is_known)), "value")))
            columns["runs"] = [f"{len(member.y_):,}" for member in shown]
        if self.components:
            total = self.tables[-1].var(axis=0).sum() or np.inf
            lost = np.mean(self.residuals**2, axis=0).sum() / total
            facts.append(("truncation", f"{lost:.3g} of the variance"))
            columns = {"component": list(map(str, range(len(shown))))}
            columns["variance"] = [member.y_.var() for member in shown]
        parts = [member._evidence(member._fitted) for member in shown]
        columns["Q²"] = ["" if part is None else part.q2 for part in parts]
        columns["RMSE"] = ["" if part is None else part.rmse for part in parts]
        return summarise_members(model, counted(m, "output"), facts, columns)


def member_flops(n: int, n_queries: int | None = None) -> float:
    """Return the rough cost of a prediction by a member with n runs, or else of its fit."""
    return 100.0 * n * n * (n + 300) if n_queries is None else 50.0 * n * n_queries


def check_output(j: int | str, runs: Sites) -> int:
    """Return the column of an output that is given by its place or its name."""
    names = runs.output_names or ()
    if isinstance(j, str) and j in names:
        return names.index(j)
    if isinstance(j, str) or checks.check_count("j", j, 0) >= runs.n_outputs:
        raise InputError(f"j is {j!r}. Use the name of an output, or 0 to {runs.n_outputs - 1}.")
    return j
