"""Kriging of several outputs, or of a field, by several models."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, silenced
from fastkrig.gp.reading import as_arguments
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.base import Model, fit_quietly, read_only
from fastkrig.models.members import summarise_members
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_fidelity.reading import check_levels
from fastkrig.models.multi_output.combination import Components, SideBySide, stacked
from fastkrig.models.multi_output.members import (
    Members,
    fit_components,
    in_parallel,
)
from fastkrig.models.multi_output.reading import (
    SAVED_NAME,
    check_n_components,
    check_template,
    read_outputs,
    read_state,
    state_to_plain,
)
from fastkrig.models.summary import Summary, describe_scores
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.storage import archive
from fastkrig.validation.scores import Validation

MEMBERS_SHOWN = 20


class MultiOutputKriging(Model[Members]):
    """One model for each output, or for each principal component of a curve or a field.

    Each member has its own kernel, unlike the outputs of one `Kriging`. They fit in parallel.

    Parameters
    ----------
    model : model, optional
        Any other fastkrig model, of which the members are copies. The default is ``Kriging()``.
    n_components : int, float or "auto", optional
        Model this many principal components, or as many as keep this share of the variance. "auto"
        adds components while they improve the left-out predictions. The outputs are not scaled, so
        they should have one unit. What the components leave out is part of the deviations.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    models_, components_, mean_, truncation_, nugget_, X_, y_

    References
    ----------
    Higdon, Gattiker, Williams and Rightley (2008).

    Examples
    --------
    >>> x, t = np.linspace(1, 2, 10), np.linspace(0, 1, 200)
    >>> model = fk.MultiOutputKriging(n_components="auto").fit(x, np.exp(-np.outer(x, t)))
    >>> model.predict([1.5])[0, [0, 100, 199]].round(3)
    array([1.   , 0.471, 0.223])
    """

    _saved_name = SAVED_NAME
    _limitation = (
        "It is made of several models. Use those in models_: the outputs are their predictions, "
        "or with components mean_ + predictions @ components_."
    )

    def __init__(
        self, model: Any = None, n_components: Any = None, *, progress: bool | None = None
    ) -> None:
        self.model = model
        self.n_components = n_components
        self.progress = progress

    @serial_blas
    def fit(
        self,
        X: Any,
        y: Any,
        noise: Any = None,
        gradients: None = None,
        *,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """Fit the members. The result is deterministic.

        Parameters
        ----------
        X, noise, names, **options
            As for the member's `fit`. The noise is that of every output.
        y : array or DataFrame of shape (n, m)
            For a `MultiFidelityKriging` member, a list with such a table for each level.
        gradients : None
            Refused.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(2 * x)]))
        >>> model.predict([1.0]).round(2)
        array([[1.  , 0.91]])
        """
        self._refuse(gradients=gradients)
        wanted = check_n_components(self.n_components)
        template = check_template(self.model, wanted is not None)
        has_levels = isinstance(template, MultiFidelityKriging)
        if has_levels:
            check_levels(X, y)
        tables, outputs = read_outputs(*((X, y) if has_levels else ([X], [y])))
        components = None

        def fit_one(k: int) -> Model[Any]:
            values = [_column(table, components, k) for table in tables]
            own = values if has_levels else values[0]
            return fit_quietly(copy.copy(template), X, own, noise, names=names, **options)

        def fit_some(members: range) -> list[Model[Any]]:
            return in_parallel(fit_one, members, template, len(tables[0]))

        with self._progress("Fitting"):
            if wanted is None:
                models = fit_some(range(tables[-1].shape[1]))
            else:
                components, squares = Components.of(np.vstack(tables), tables[-1].mean(axis=0))
                models = fit_components(wanted, squares, fit_some)
                components = components.first(len(models))
            return self._commit_assessed(Members(tuple(models), tables, outputs, components))

    def _fit_arguments(self) -> dict[str, Any]:
        state = self._fitted
        ys = [as_arguments(replace(state.rows, y=Y), None)["y"] for Y in state.tables]
        has_levels = isinstance(state.models[0], MultiFidelityKriging)
        return state.models[0]._fit_arguments() | {"y": ys if has_levels else ys[0]}

    @serial_blas
    def update(
        self, X: ArrayLike, y: ArrayLike, noise: Any = None, gradients: None = None, **options: Any
    ) -> Self:
        """Add runs in place. The components and the kernels stay, until `refit`.

        Parameters
        ----------
        X, noise, **options
            As for the member's `update`.
        y : array or DataFrame of shape (k, m), or (m,) for one run
        gradients : None
            Refused.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> model.update([6.1], [6.1**2, np.sin(6.1)]).y_.shape
        (21, 2)
        """
        self._refuse(gradients=gradients)
        state = self._fitted
        n = len(self._queries(X))
        first = state.models[0]
        tables = list(state.tables)
        if state.components and not state.components.are_whole:
            raise InputError(
                "This is one output of a field, which does not fix the components' scores. "
                "Update the whole model, and call output again."
            )
        (y,) = checks.align_rows(checks.row_labels(X), y=y) if n > 1 else (y,)
        added = checks.check_outputs(y, n, tables[0].shape[1], state.output_names).reshape(n, -1)
        fidelity = options.get("fidelity", -1)
        level = first._level(fidelity) if isinstance(first, MultiFidelityKriging) else 0
        tables[level] = np.vstack([tables[level], added])
        return self._change(
            lambda model, k: model.update(X, _column(added, state.components, k), noise, **options),
            tables,
        )

    @serial_blas
    def remove(self, rows: ArrayLike) -> Self:
        """Drop runs in place. The components and the kernels stay, until `refit`.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)])).remove(3).y_.shape
        (19, 2)
        """
        kept = self._fitted.tables[-1][self._fitted.rows.rows_without(rows)]
        return self._change(lambda model, _: model.remove(rows), [kept])

    def _change(self, change: Any, tables: list[Array]) -> Self:
        """Change every member, and pass on their warnings with the outputs' names."""
        messages: list[list[str]] = [[] for _ in self._fitted.models]

        def quietly(model: Model[Any], k: int) -> Model[Any]:
            with silenced() as messages[k]:
                return change(model, k)

        state = self._fitted.changed(quietly, tables)
        if of_span := state.warnings_of_span(len(self._fitted.rows)):
            state = replace(state, warnings=tuple(of_span))
        return self._commit(state, state.warnings_by_output(messages) + of_span)

    @serial_blas
    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict all the outputs.

        Parameters
        ----------
        X, return_std, include_noise
            As for `Kriging.predict`.
        return_cov : bool
            Refused.

        Returns
        -------
        mean : array of shape (q, m)
        std : array of shape (q, m), if `return_std`

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> [part.shape for part in model.predict([1.0, 2.0, 3.0], return_std=True)]
        [(3, 2), (3, 2)]
        """
        state = self._fitted
        q = len(self._queries(X))
        components = state.components
        self._refuse(return_cov=checks.check_flag("return_cov", return_cov))
        checks.check_flag("include_noise", include_noise)
        require_memory(3.0 * q * len(self.mean_), "This prediction", "Predict it in blocks.")
        with self._progress("Predicting"):
            if not checks.check_flag("return_std", return_std):
                mean = np.column_stack(state.each(lambda model: model.predict(X), q))
                return state.shaped(components.outputs(mean) if components else mean)
            parts = state.each(
                lambda m: m.predict(X, return_std=True, include_noise=include_noise), q
            )
        mean, std = stacked(parts)
        if components:
            mean = components.outputs(mean)
            std = np.sqrt(components.variances(std**2) + state.truncation)
        return state.shaped(mean), state.shaped(std)

    def _predictive(self, state: Members, Z: Array, include_noise: bool) -> Any:
        """A field is calibrated output by output, as its components' errors are not independent."""
        if state.components:
            return super()._predictive(state, Z, include_noise)
        laws = state.each(lambda m: m._predictive(m._fitted, Z, include_noise), len(Z))
        return SideBySide(laws) if len(laws) > 1 else laws[0]

    def _optimism(self, state: Members) -> float:
        return state.models[0]._optimism(state.models[0]._fitted)

    def _noise_scale(self, state: Members) -> Any:
        if state.components:
            return super()._noise_scale(state)
        return state.shaped(np.array([m._noise_scale(m._fitted) for m in state.models]))

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        state = self._fitted
        Y = y.reshape(len(y), -1)
        models = enumerate(state.models)
        components = state.components
        parts = [model._validate(Z, _column(Y, components, k), noise) for k, model in models]
        return state.validation(parts, Y)

    def _left_out(self, state: Members) -> Validation | None:
        parts = state.each(lambda model: model._evidence(model._fitted))
        is_whole = all(part is not None and len(part.y) == len(parts[0].y) for part in parts)
        return state.validation(parts) if is_whole else None

    def _assess(self, state: Members) -> list[str]:
        if state.components:
            return state.warnings_of_field(self._evidence(state))
        return state.warnings_by_output([model.warnings_ for model in state.models])

    def _cross_validation(self, of_member: Any) -> Validation:
        state = self._fitted
        with serial_blas, self._progress("Cross-validation"):
            result = state.validation(state.each(of_member))
        return self._calibrated(result) if state.components else result

    def loo(self) -> Validation:
        """Predict each run from all the others. The components and the kernels stay.

        Returns
        -------
        Validation
            With a score for each output.

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)])).loo().q2.round(2)
        array([1., 1.])
        """
        return self._cross_validation(lambda model: model.loo())

    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others. The components and the kernels stay.

        Parameters
        ----------
        folds : int or array of shape (n,)
            As for `Kriging.cross_validate`.

        Returns
        -------
        Validation

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> model.cross_validate(5).q2.round(2)
        array([1., 1.])
        """
        return self._cross_validation(lambda model: model.cross_validate(folds))

    def output(self, j: int | str) -> Any:
        """Return a model of one output, for plots and studies.

        Parameters
        ----------
        j : int or str
            A column of y, or its name.

        Returns
        -------
        model
            A copy of that output's member. With components, a `MultiOutputKriging` of one output,
            which predicts as this one does but cannot take more runs.

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> model.output(1).predict([1.0]).round(2)
        array([0.84])
        """
        state = self._fitted
        m = len(self.mean_)
        if isinstance(j, str) and j in (state.output_names or ()):
            j = (state.output_names or ()).index(j)
        if isinstance(j, str) or checks.check_count("j", j, 0) >= m:
            raise InputError(f"j is {j!r}. Use the name of an output, or 0 to {m - 1}.")
        if state.components is None:
            return copy.copy(state.models[j])
        components = Components(*(part[..., [j]] for part in state.components))
        tables = tuple(table[:, [j]] for table in state.tables)
        return copy.copy(self)._commit(Members(state.models, tables, None, components), [])

    @serial_blas
    def summary(self) -> Summary:
        """Describe the members, with their leave-one-out scores and the warnings.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> model.summary().splitlines()[0]
        'MultiOutputKriging on 20 runs of 1 input, with 2 outputs'
        """
        state = self._fitted
        m = len(self.mean_)
        shown = state.models[:MEMBERS_SHOWN]
        left_out = self._evidence(state)
        if left_out and state.components:
            left_out = self._calibrated(left_out)
        facts = [
            ("members", f"{len(state.models):,} of {shown[0]!r}"),
            ("leave-one-out", describe_scores(left_out) + " (medians)" * (m > 1)),
        ]
        labels = (state.output_names or list(map(str, range(m))))[:MEMBERS_SHOWN]
        columns: dict[str, Any] = {"output": labels}
        if state.components:
            total = state.tables[-1].var(axis=0).sum() or np.inf
            lost = np.mean(state.residuals**2, axis=0).sum() / total
            facts.append(("truncation", f"{lost:.3g} of the variance"))
            columns = {"component": list(map(str, range(len(shown))))}
            columns["variance"] = [model.y_.var() for model in shown]
        scores = [model._evidence(model._fitted) for model in shown]
        columns["Q²"] = ["" if own is None else own.q2 for own in scores]
        columns["RMSE"] = ["" if own is None else own.rmse for own in scores]
        return summarise_members(self, f"{m:,} output{'s' * (m > 1)}", facts, columns)

    @property
    def models_(self) -> list[Any]:
        """A copy of each member, in the order of the outputs or of the components."""
        return [copy.copy(model) for model in self._fitted.models]

    @property
    def components_(self) -> Array | None:
        """The principal components as rows, of shape (k, m), or None. Read-only."""
        components = self._fitted.components
        return read_only(components.vectors) if components else None

    @property
    def mean_(self) -> Array:
        """The mean of the outputs, around which the components are taken."""
        state = self._fitted
        return state.components.mean.copy() if state.components else state.tables[-1].mean(axis=0)

    @property
    def truncation_(self) -> Array:
        """The variance of each output that the components leave out. Deviations include it."""
        state = self._fitted
        return state.truncation.copy() if state.components else np.zeros(len(self.mean_))

    @property
    def bounds_(self) -> Array:
        """Each input's (low, high) pair, as the members have it."""
        return self._fitted.models[0].bounds_

    @property
    def nugget_(self) -> Array:
        """The noise variance of each output that the members have."""
        state = self._fitted
        nuggets = np.array([model.nugget_ for model in state.models])
        return state.shaped(state.components.variances(nuggets) if state.components else nuggets)

    def _options(self) -> dict[str, Any]:
        return self.get_params() | {"model": None}

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = state_to_plain(self._fitted)
        return header | {"has_model": self.model is not None}, arrays

    @serial_blas
    def _read(self, file: archive.Contents) -> Members:
        state = read_state(file)
        if file.header["has_model"] is True:
            self.model = type(state.models[0])(**state.models[0].get_params())
        return state


def _column(Y: Array, components: Components | None, k: int) -> Array:
    """Return the values of member k."""
    return (Y - components.mean) @ components.vectors[k] if components else Y[:, k]
