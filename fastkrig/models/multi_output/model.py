"""Kriging of several outputs, or of a field, by several models."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.base import MODULES, Model, read_only
from fastkrig.models.kriging import Kriging
from fastkrig.models.members import CombinedModel, check_member
from fastkrig.models.multi_output.combination import Components
from fastkrig.models.multi_output.fitting import fit_outputs, read_state, state_to_plain
from fastkrig.models.multi_output.members import Members, check_output
from fastkrig.models.summary import Summary
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import together
from fastkrig.storage import archive

SAVED_NAME = "MultiOutputKriging"


def check_n_components(value: Any) -> int | float | str | None:
    is_count = isinstance(value, int | np.integer) and checks.is_number(value) and value >= 1
    is_share = checks.is_number(value) and 0 < value < 1
    if not (value is None or is_count or is_share or (isinstance(value, str) and value == "auto")):
        raise InputError(
            f"n_components is {value!r}. Use None for a model an output, a number of components, "
            'the share of the variance to keep, such as 0.999, or "auto".'
        )
    return value


def check_template(model: Any, has_components: bool) -> Model[Any]:
    if model is None:
        return Kriging()
    check_member("model", model, [SAVED_NAME])
    for option in "constraints", "output_transform":
        if has_components and getattr(model, option, None):
            raise InputError(
                f"The member's {option} would apply to the components' scores, not to the outputs. "
                "Use n_components=None, or a member without that option."
            )
    return model


class MultiOutputKriging(CombinedModel[Members]):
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
    comm : mpi4py communicator, optional
        Share the members' fits among its ranks. All must call `fit` with the same data, and each
        then has the whole model. It is not saved.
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
        self,
        model: Model[Any] | None = None,
        n_components: float | str | None = None,
        *,
        comm: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.model = model
        self.n_components = n_components
        self.comm = comm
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
        X, names, **options
            As for the member's `fit`.
        y : array or DataFrame of shape (n, m)
            Without components, NaN marks a missing value, and each member gets the runs that have
            its output. For a `MultiFidelityKriging` member, a list with a table for each level.
        noise : float or array, optional
            Known noise variances. The shapes (m,), (1, m) and (n, m) give each output its own.
            Anything else is passed to every member.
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
        # Members have no communicator, so the ranks of the template's share out the members.
        comm = getattr(self.model, "comm", None) if self.comm is None else self.comm
        with together(comm) as team, self._progress("Fitting"):
            self._refuse(gradients=gradients, own_rows=options.get("own_rows"))
            wanted = check_n_components(self.n_components)
            template = check_template(self.model, wanted is not None)
            state = fit_outputs(template, wanted, X, y, noise, options | {"names": names}, team)
            return self._commit_assessed(state)

    def _fit_arguments(self) -> dict[str, Any]:
        return self._fitted.fit_arguments()

    def update(
        self, X: ArrayLike, y: ArrayLike, noise: Any = None, gradients: None = None, **options: Any
    ) -> Self:
        """Add runs in place. The components and the kernels stay, until `refit`.

        Parameters
        ----------
        X, **options
            As for the member's `update`.
        y : array or DataFrame of shape (k, m), or (m,) for one run
        noise : float or array, optional
            As for `fit`.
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
        with self._changing():
            return self._commit(*self._fitted.with_runs(X, y, noise, options))

    def _optimism(self, state: Members) -> float:
        return state.models[0]._optimism(state.models[0]._fitted)

    def _assess(self, state: Members) -> list[str]:
        return state.assess(self._evidence(state) if state.components else None)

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
        j = check_output(j, state.rows)
        if state.components is None:
            return copy.copy(state.models[j])
        components = Components(*(part[..., [j]] for part in state.components))
        tables = tuple(table[:, [j]] for table in state.tables)
        return self._with_state(Members(state.models, tables, None, components))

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
        left_out = self._evidence(state)
        return state.summary(self, left_out and self._with_intervals(left_out))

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
        return (
            state.components.mean.copy()
            if state.components
            else np.nanmean(state.tables[-1], axis=0)
        )

    @property
    def truncation_(self) -> Array:
        """The variance of each output that the components leave out. Deviations include it."""
        state = self._fitted
        return state.truncation.copy() if state.components else np.zeros(len(self.mean_))

    @property
    def bounds_(self) -> Array:
        """Each input's (low, high) pair, as the members have it."""
        state = self._fitted
        return state.models[0].bounds_ if state.is_known is None else super().bounds_

    @property
    def nugget_(self) -> Array:
        """The noise variance of each output that the members have."""
        state = self._fitted
        nuggets = np.array([model.nugget_ for model in state.models])
        return state.shaped(state.components.variances(nuggets) if state.components else nuggets)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"model": None}

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = state_to_plain(self._fitted)
        return header | {"has_model": self.model is not None}, arrays

    @serial_blas
    def _read(self, file: archive.Contents) -> Members:
        state = read_state(file, MODULES.keys() - {SAVED_NAME})
        if file.header["has_model"] is True:
            self.model = type(state.models[0])(**state.models[0].get_params())
        return state
