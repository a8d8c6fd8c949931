"""What all models share: scikit-learn's conventions, and a fitted state that is swapped whole."""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.checks import Array, Names, Queries, check_noise, check_outputs
from fastkrig.errors import InputError, not_fitted
from fastkrig.kernels.base import Kernel
from fastkrig.models import archive
from fastkrig.models.fitted import Fitted
from fastkrig.models.validation import Validation, q2_score

State = TypeVar("State", bound=Fitted)


class Model(ABC, Generic[State]):
    """The base of all models. Options are stored as given, and checked by `fit`.

    The fitted state is immutable, and a method that changes the model assigns a new one as its
    last step. So a failure leaves the model as it was, and readers never see half a change.
    """

    _state: State | None = None

    @property
    def _fitted(self) -> State:
        if self._state is None:
            raise not_fitted(f"This {type(self).__name__} has no data yet. Call fit(X, y).")
        return self._state

    def _queries(self, X: ArrayLike) -> Queries:
        return Queries(X, self.n_features_in_, self._fitted.names, owner=type(self).__name__)

    @abstractmethod
    def predict(self, X: ArrayLike, *, return_std: bool = False) -> Any:
        """Return the predicted means."""

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """Return Q², the share of the variance of test values that the model predicts.

        Parameters
        ----------
        X : array of shape (q, d)
        y : array of shape (q,)

        Returns
        -------
        float
            With several outputs, their mean.
        """
        predicted = self.predict(X)
        return float(
            np.mean(q2_score(check_outputs(y, len(predicted), predicted[0].size), predicted))
        )

    def validate(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None = None) -> Validation:
        """Judge the predictions and their deviations on a test set.

        Parameters
        ----------
        X : array of shape (q, d)
        y : array of shape (q,) or (q, m)
        noise : float or array of shape (q,), optional
            The known noise variances of y, which add to the nugget. The default is the runs' mean.

        Returns
        -------
        Validation
        """
        state, Z = self._fitted, self._queries(X).whole()
        values = check_outputs(y, len(Z), state.runs.rows.n_outputs)
        noises = (
            check_noise(state.runs.rows.noise.mean() if noise is None else noise, len(Z))
            + state.prior.nugget
        )
        mean, std = self.predict(Z, return_std=True)
        return Validation(
            values, mean, std, state.prior.by_output(noises), self._joint_errors(Z, noises)
        )

    def _section_data(self) -> tuple[Array, Array, Array, Names]:
        """Return what a plot needs: the runs, their box and the inputs' names."""
        X = self.X_
        return X, self.y_, np.column_stack([X.min(axis=0), X.max(axis=0)]), self._fitted.names

    def _joint_errors(self, Z: Array, noises: Array) -> Callable[[], Array] | None:
        """Return a function that gives the covariance of test errors, if the model has one."""
        return None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `fastkrig.load` reads, in this and every later version.

        The file is a NumPy ``.npz`` archive of plain arrays. It replaces an earlier one only once
        it is whole.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added.
        """
        header, arrays = self._fitted.to_plain()
        options = {name: archive.encode(name, value) for name, value in self._options().items()}
        archive.write(path, {"model": self._saved_name, "options": options, **header}, arrays)

    _saved_name: str

    def _options(self) -> dict[str, Any]:
        """Return the options that a file keeps."""
        return self.get_params()

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name.

        Parameters
        ----------
        deep : bool
            For scikit-learn. Kernels are immutable, so they are replaced whole.

        Returns
        -------
        dict
        """
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments. They take effect at the next `fit`.

        Returns
        -------
        self
        """
        known = list(self._defaults())
        if unknown := sorted(set(params) - set(known)):
            raise InputError(f"{type(self).__name__} has no option {unknown[0]!r}. It has {known}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = self._defaults()
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = [f"{k}={text}" for k, text in shown.items() if text != repr(defaults[k])]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags(
            "regressor",
            TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
        )

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return self._fitted.runs.rows.X.shape[1]

    @property
    def feature_names_in_(self) -> Any:
        """The inputs' names, if they came with the data."""
        if self._fitted.names is None:
            raise AttributeError("The model was fitted on data without column names.")
        return np.array(self._fitted.names, dtype=object)

    @property
    def X_(self) -> Array:
        """The points of all runs, in the order given. Read-only."""
        return read_only(self._fitted.runs.rows.X)

    @property
    def y_(self) -> Array:
        """The values of all runs. Read-only."""
        return read_only(self._fitted.runs.rows.y)

    @property
    def kernel_(self) -> Kernel:
        """The kernel with every parameter fixed at its fitted value."""
        return self._fitted.kernel

    @property
    def variance_(self) -> Any:
        """The kernel's variance, or with several outputs an array, whose mean `kernel_` has."""
        return self._fitted.prior.by_output(self.kernel_.variance)

    @property
    def nugget_(self) -> Any:
        """The noise variance that all runs share, in the units of y squared, for each output."""
        return self._fitted.prior.by_output(self._fitted.prior.nugget)

    @property
    def theta_(self) -> Array:
        """The logarithms of the estimated parameters, scaled by the data. See `theta_names_`."""
        return self._fitted.theta.copy()

    @property
    def theta_names_(self) -> tuple[str, ...]:
        """What each entry of `theta_` stands for."""
        return tuple(free.name for free in self._fitted.space.free)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
