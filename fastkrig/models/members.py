"""The base of the models that are made of other models, with their files and summaries."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Names, Seed
from fastkrig.models.base import Model, check_prediction_flags, model_class
from fastkrig.models.reliability import read_test, some_rows
from fastkrig.models.summary import Summary, counted, describe_warnings
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import Team, together
from fastkrig.storage import archive
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

QUERIES_A_BLOCK = 2**15


class Combination(ABC):
    """The immutable state of a model that is made of members: those, and how they combine.

    Its methods take checked points Z, and answer in the user's units. A model that lacks one of the
    optional ones marks the public method as `Unsupported`.
    """

    if TYPE_CHECKING:  # a field or a property

        @property
        def rows(self) -> Sites: ...
        @property
        def names(self) -> Names: ...
        @property
        def warnings(self) -> tuple[str, ...]: ...

    @abstractmethod
    def predict_mean(self, Z: Array) -> Array: ...

    @abstractmethod
    def predict_moments(self, Z: Array, include_noise: bool) -> tuple[Array, Array]: ...

    @abstractmethod
    def predict_gradients(self, Z: Array, with_std: bool, with_cov: bool) -> tuple[Array, ...]: ...

    @abstractmethod
    def predict_noise(self, Z: Array) -> Array: ...

    @abstractmethod
    def loo(self) -> Validation: ...

    @abstractmethod
    def evidence(self) -> Validation | None:
        """Return a cheap cross-validation, if there is one. A sample of the runs will do."""

    @abstractmethod
    def predictive(self, Z: Array, include_noise: bool) -> StudentT | None:
        """Return the distribution that the members calibrate, or None to calibrate the whole."""

    @abstractmethod
    def noise_scale(self) -> float | Array | None:
        """Return the factor by which `predictive` multiplies the deviation of the noise."""

    def validate(self, Z: Array, y: Array, noise: Array) -> Validation | None:
        """Return the scores on a test set, or None if they follow from `predict_moments`."""
        return None

    def predict_covariance(self, Z: Array, include_noise: bool) -> tuple[Array, Array]:
        raise NotImplementedError

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def cross_validate(self, folds: int | ArrayLike) -> Validation:
        raise NotImplementedError

    def without(self, rows: Indices) -> tuple[Self, list[str]]:
        """Return the state without some runs, and what the members warn of."""
        raise NotImplementedError

    def read_test(self, X: ArrayLike, y: ArrayLike, noise: Any, n: int) -> tuple[Array, Array]:
        return read_test(self.rows, X, y, noise, n)

    def left_out_residuals(self) -> Array | None:
        """Return standardised left-out errors, a row a run and a column an output."""
        return None


AnyCombination = TypeVar("AnyCombination", bound=Combination)


class CombinedModel(Model[AnyCombination]):
    """The facade of `AutoKriging`, `MultiOutputKriging` and `MultiFidelityKriging`.

    A subclass fits the members, and its state combines them. With `comm`, the ranks share the fit
    alone. Each then has all the members, and answers by itself.
    """

    def _together(self) -> AbstractContextManager[Team]:
        return together(None)

    @serial_blas
    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the noise-free response from the members' predictions.

        A member with an output transform predicts its median. The standard deviations and
        covariances of a mixture include its members' disagreement, and those of a field what its
        components leave out.

        Parameters
        ----------
        X, return_std, return_cov, include_noise
            As for `Kriging.predict`.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`
        cov : array of shape (q, q), if `return_cov`
            With m outputs, each result has a last axis of that length. See `output_correlation_`
            for the covariance between outputs.

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
        >>> [part.shape for part in model.predict([1.0, 2.0, 3.0], return_std=True)]
        [(3, 2), (3, 2)]
        """
        state = self._fitted
        queries = self._queries(X)
        check_prediction_flags(return_std, return_cov, include_noise)
        q = len(queries)
        doubles = 3.0 * q * state.rows.n_outputs * (q if return_cov else 1)
        require_memory(doubles, "This prediction", "Predict it in blocks.")
        with self._progress("Predicting", "points" if q > QUERIES_A_BLOCK else None, q):
            if return_cov:
                return state.predict_covariance(queries.whole(), include_noise)
            if return_std:
                return queries.map(
                    lambda Z: state.predict_moments(Z, include_noise), QUERIES_A_BLOCK
                )
            return queries.map(lambda Z: (state.predict_mean(Z),), QUERIES_A_BLOCK)[0]

    @serial_blas
    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Any:
        """Return the gradient of the prediction by the inputs.

        Parameters
        ----------
        X, return_std, return_cov
            As for `Kriging.predict_gradient`. A mixture refuses `return_cov`.

        Returns
        -------
        mean_gradient : array of shape (q, d)
        std_gradient : array of shape (q, d), if `return_std`
        cov : array of shape (q, d, d), if `return_cov`
            With m outputs, each result has a second axis of that length.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.AutoKriging().fit(x, np.sin(x)).predict_gradient([np.pi]).round(2)
        array([[-1.]])
        """
        state = self._fitted
        queries = self._queries(X)
        checks.check_flag("return_std", return_std)
        checks.check_flag("return_cov", return_cov)
        doubles = 3.0 * len(queries) * state.rows.n_outputs * queries.d
        require_memory(doubles, "These gradients", "Ask for them in blocks.")
        with self._progress("Predicting", "points", len(queries)):
            results = queries.map(
                lambda Z: state.predict_gradients(Z, return_std, return_cov),
                QUERIES_A_BLOCK // queries.d,
            )
        return results if len(results) > 1 else results[0]

    def predict_noise(self, X: ArrayLike) -> Array:
        """Return the noise variance of a new run, from the members' own.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        array of shape (q,), or (q, m) with m outputs

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> y = np.column_stack([x**2, np.sin(x)])
        >>> fk.MultiOutputKriging().fit(x, y, noise=[0.5, 0.01]).predict_noise([1.0]).round(2)
        array([[0.5 , 0.01]])
        """
        state = self._fitted
        return self._queries(X).map(lambda Z: (state.predict_noise(Z),), QUERIES_A_BLOCK)[0]

    @serial_blas
    def sample(self, X: ArrayLike, n_samples: int = 1, *, rng: Seed = None) -> Array:
        """Draw paths of the noise-free response, given the runs.

        Each path of a mixture is from one member, which is drawn by its weight. The errors of
        several outputs correlate as `output_correlation_` says, or through their components.

        Parameters
        ----------
        X, n_samples, rng
            As for `Kriging.sample`.

        Returns
        -------
        array of shape (n_samples, q), or (n_samples, q, m) with m outputs

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.AutoKriging().fit(x, np.sin(x)).sample([1.0, 2.0], 5, rng=0).shape
        (5, 2)
        """
        state = self._fitted
        Z = self._queries(X).whole()
        count = checks.check_count("n_samples", n_samples)
        doubles = 3.0 * count * len(Z) * state.rows.n_outputs
        require_memory(doubles, "These draws", "Lower n_samples, or use fewer points.")
        with self._progress("Sampling"):
            return state.sample(Z, count, checks.check_rng(rng))

    def remove(self, rows: ArrayLike) -> Self:
        """Drop runs from every member. All that the fit chose stays until `refit`.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`. The later runs move up.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 20)
        >>> fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)])).remove(3).y_.shape
        (19, 2)
        """
        with self._changing():
            state = self._fitted
            return self._commit(*state.without(state.rows.rows_at(rows)))

    @serial_blas
    def loo(self) -> Validation:
        """Predict each run from all the others. All that the fit chose stays.

        The same errors chose a mixture's members and weights, so its scores flatter it. Of several
        fidelities, each run of the finest is left out, with the coarser runs at its point.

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
        with self._progress("Leave-one-out"):
            return self._with_intervals(self._fitted.loo())

    @serial_blas
    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others. All that the fit chose stays.

        Parameters
        ----------
        folds : int or array of shape (n,)
            As for `Kriging.cross_validate`.

        Returns
        -------
        Validation

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> round(fk.AutoKriging().fit(x, np.sin(x)).cross_validate(4).q2, 3)
        1.0
        """
        state = self._fitted
        folds = checks.match_rows(folds, state.rows.row_labels, "folds")
        with self._progress("Cross-validation"):
            return self._with_intervals(state.cross_validate(folds))

    def _with_intervals(self, scores: Validation) -> Validation:
        """Calibrate a cross-validation, unless it has the members' own intervals."""
        return scores if scores._predictive else self._calibrated(scores)

    def _left_out(self, state: AnyCombination) -> Validation | None:
        return state.evidence()

    def _calibration_evidence(self, state: AnyCombination) -> Validation | None:
        """Return the evidence of the runs that have all their values."""
        if (evidence := self._evidence(state)) is None:
            return None
        is_whole = ~np.isnan(evidence.y.reshape(len(evidence.y), -1)).any(axis=1)
        return some_rows(evidence, np.flatnonzero(is_whole)) if is_whole.any() else None

    def _left_out_residuals(self, state: AnyCombination) -> Array | None:
        return state.left_out_residuals()

    def _predictive(self, state: AnyCombination, Z: Array, include_noise: bool) -> StudentT:
        return state.predictive(Z, include_noise) or super()._predictive(state, Z, include_noise)

    def _noise_scale(self, state: AnyCombination) -> float | Array:
        scale = state.noise_scale()
        return super()._noise_scale(state) if scale is None else scale

    def _read_test(self, X: ArrayLike, y: ArrayLike, noise: Any, n: int) -> tuple[Array, Array]:
        return self._fitted.read_test(X, y, noise, n)

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        return self._fitted.validate(Z, y, noise) or super()._validate(Z, y, noise)


def check_member(name: str, model: Any, refused: Collection[str]) -> None:
    if not isinstance(model, Model) or model._saved_name in refused:
        raise InputError(
            f"{name} is {model!r}. Use another kind of fastkrig model, such as fk.Kriging()."
        )


def takes(method: Callable[..., Any], option: str) -> bool:
    return option in inspect.signature(method).parameters


def members_to_plain(members: Sequence[Model[Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a header with each member's own under "members", and all their arrays."""
    headers = []
    arrays = dict[str, Any]()
    for index, member in enumerate(members):
        header, member_arrays = member._to_plain()
        headers.append(header)
        arrays |= {f"member{index}.{name}": array for name, array in member_arrays.items()}
    return {"members": headers}, arrays


def read_members(file: archive.Contents, kinds: Collection[str]) -> list[Any]:
    """Return the members that `members_to_plain` stored, which must be of these classes."""
    headers = file.header["members"]
    file.require(isinstance(headers, list) and len(headers) > 0, "it has no members")
    members = []
    for index, header in enumerate(headers):
        file.require(header["model"] in kinds, f"a member is a {header['model']!r}")
        members.append(
            model_class(header["model"])._from_file(file.part(f"member{index}.", header))
        )
    return members


def summarise_members(
    model: Model[Any], parts: str, facts: Sequence[tuple[str, str]], columns: dict[str, Any]
) -> Summary:
    """Lay out a title that ends with `parts`, some facts, a row a member, and the warnings."""
    n, d = model.X_.shape
    title = f"{type(model).__name__} on {counted(n, 'run')} of {counted(d, 'input')}"
    lines = [f"{title}, with {parts}", *(f"  {name:<16}{text}" for name, text in facts)]
    warnings = describe_warnings(model.warnings_)
    return Summary("\n\n".join(["\n".join(lines), table(columns), *warnings]))
