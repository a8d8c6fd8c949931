"""What all models share: scikit-learn's conventions, and a fitted state that is swapped whole."""

import inspect
import os
from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, not_fitted
from fastkrig.inputs.checks import Array, Names, Queries, check_outputs
from fastkrig.models.serialization import decode, encode
from fastkrig.storage import archive
from fastkrig.validation.scores import q2_score


class Stored(Protocol):
    @property
    def names(self) -> Names: ...

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]: ...


State = TypeVar("State", bound=Stored)


class Estimator(ABC, Generic[State]):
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `fastkrig.load` reads, in this and every later version.

        The file is a NumPy ``.npz`` archive of plain arrays. It replaces an earlier one only once
        it is whole.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added.
        """
        archive.write(path, *self._to_plain())

    _saved_name: str
    _takes_outputs = True

    def _to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._fitted.to_plain()
        options = {name: encode(name, value) for name, value in self._options().items()}
        return {"model": self._saved_name, "options": options, **header}, arrays

    @classmethod
    def _from_file(cls, file: archive.Contents) -> Self:
        model = cls(**{name: decode(value) for name, value in file.header["options"].items()})
        model._restore(file)
        return model

    @abstractmethod
    def _restore(self, file: archive.Contents) -> None:
        """Set the fitted state from a file."""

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
            TargetTags(required=True, multi_output=self._takes_outputs),
            regressor_tags=RegressorTags(),
        )

    @property
    @abstractmethod
    def n_features_in_(self) -> int:
        """The number of inputs."""

    @property
    def feature_names_in_(self) -> Any:
        """The inputs' names, if they came with the data."""
        if self._fitted.names is None:
            raise AttributeError("The model was fitted on data without column names.")
        return np.array(self._fitted.names, dtype=object)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
