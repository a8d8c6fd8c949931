"""The base of every model."""

import contextlib
import copy
import importlib
import inspect
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, UnsupportedError, not_fitted, silenced, warn_each
from fastkrig.gp.reading import as_arguments, grid_arguments, read_queries
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Queries
from fastkrig.kernels.base import Kernel
from fastkrig.models.reliability import Reliability
from fastkrig.models.scikit_learn import ScikitLearnHooks
from fastkrig.models.serialization import decode, encode
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import Team
from fastkrig.runtime.progress import Progress
from fastkrig.storage import archive
from fastkrig.storage.functions import using
from fastkrig.validation.scores import Validation, q2_score

if TYPE_CHECKING:
    from fastkrig.lookup.table import LookupTable


class Fitted(Protocol):
    """What the fitted state of any model has. For one process on its runs, it is a `Fit`."""

    @property
    def rows(self) -> Sites: ...

    @property
    def names(self) -> Names: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...


State = TypeVar("State", bound=Fitted)

# The module of each class that a file may name. Some are made of others, or return them.
MODULES = {
    "Kriging": "kriging",
    "VecchiaKriging": "vecchia.model",
    "NestedKriging": "nested.model",
    "CompressedKriging": "compressed",
    "ConstrainedKriging": "constrained.model",
    "AutoKriging": "auto.model",
    "FrontKriging": "auto.fronts",
    "JumpKriging": "auto.jumps",
    "MultiOutputKriging": "multi_output.model",
    "MultiFidelityKriging": "multi_fidelity.model",
}

# Kept apart from the models, which are copied and pickled. A forked child starts without any.
_locks = WeakKeyDictionary["Model[Any]", AbstractContextManager[Any]]()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def model_class(name: str) -> Any:
    """Return a class of model by its name, and import no other."""
    return getattr(importlib.import_module(f"fastkrig.models.{MODULES[name]}"), name)


def check_prediction_flags(return_std: Any, return_cov: Any, include_noise: Any) -> None:
    checks.check_flag("return_std", return_std)
    checks.check_flag("return_cov", return_cov)
    checks.check_flag("include_noise", include_noise)
    if return_std and return_cov:
        raise InputError("Ask for return_std or return_cov, not both: std² is cov's diagonal.")


class Unsupported:
    """Stands for a method that only some models have, so that the others say why they lack it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: "Model[Any] | None", owner: type) -> Any:
        if model is None:
            return self
        raise model._refusal(self.name)


class Model(ScikitLearnHooks, Reliability, ABC, Generic[State]):
    """The methods and attributes that every model has, by scikit-learn's conventions.

    Options are stored as given, and checked by `fit`. The fitted state is immutable, and a method
    that changes the model assigns a new one as its last step. So a failure leaves the model as it
    was, and readers never see half a change.
    """

    _saved_name: str
    # Why this kind of model lacks some of the methods below, and what to do then.
    _limitation = ""
    # `fit_grid` makes a table of the points up to so many, and passes the grid itself beyond.
    _most_in_table = sys.maxsize
    _state: State | None = None
    progress: bool | None = None

    fit: Callable[..., Any]
    cross_validate: Any = Unsupported()
    kriging_weights: Any = Unsupported()
    level_correlations_: Any = Unsupported()
    log_likelihood: Any = Unsupported()
    mcmc: Any = Unsupported()
    output: Any = Unsupported()
    predict_gradient: Any = Unsupported()
    predict_noise: Any = Unsupported()
    remove: Any = Unsupported()
    sample: Any = Unsupported()
    sample_paths: Any = Unsupported()
    solver_: Any = Unsupported()
    update: Any = Unsupported()

    @abstractmethod
    def predict(
        self, X: ArrayLike, *, return_std: bool = False, include_noise: bool = False
    ) -> Any:
        """Return the predicted means, and perhaps their standard deviations."""

    @abstractmethod
    def loo(self) -> Validation:
        """Predict each run from all the others."""

    @abstractmethod
    def summary(self) -> str:
        """Describe the fit, with its warnings."""

    @abstractmethod
    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the fitted state as a file's header and arrays."""

    @abstractmethod
    def _read(self, file: archive.Contents) -> State:
        """Return the fitted state that a file holds."""

    @property
    def _fitted(self) -> State:
        if self._state is None:
            raise not_fitted(f"This {type(self).__name__} has no data yet. Call fit(X, y).")
        return self._state

    def _commit(self, state: State, warnings: Iterable[str]) -> Self:
        """Warn first, so that a warning which is made an error leaves the model as it was."""
        warn_each(warnings)
        with self._turn():
            self._state = state
        return self

    def _with_state(self, state: State) -> Self:
        """Return a copy of the model with another state."""
        other = copy.copy(self)
        other._state = state
        return other

    def _turn(self) -> AbstractContextManager[Any]:
        """Return the lock that a change holds from reading the state to replacing it."""
        return _locks.setdefault(self, threading.RLock())

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Team]:
        with self._turn(), self._together() as team, serial_blas:
            yield team

    def __getstate__(self) -> dict[str, Any]:
        """A communicator is a handle, which neither a copy nor a pickle keeps."""
        return vars(self) if self.comm is None else vars(self) | {"comm": None}

    def fit_grid(
        self,
        axes: Any,
        values: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> Self:
        """Fit values on a grid, given as SciPy's `RegularGridInterpolator` takes them.

        The model is that of `fit` on all the nodes, but a large grid needs no table of them.

        Parameters
        ----------
        axes : sequence of arrays, or xarray.DataArray
            Each axis's levels, evenly spaced or not. An axis of shape (k, p) is a scattered design
            in p inputs, such as the runs of a history. A DataArray brings its values and names.
        values : array with one dimension for each axis
            One more dimension holds several outputs. NaN or a mask marks a failed run.
        noise : float, or array of the grid's shape, optional
            Known noise variances. A large grid needs the same at every node.
        names : sequence of str, optional
            The inputs' names.

        Returns
        -------
        self

        Examples
        --------
        >>> x, t = np.linspace(0, 1, 12), np.linspace(0, 3, 15)
        >>> model = fk.AutoKriging().fit_grid([x, t], np.sin(x[:, None] + t))
        >>> model.predict([0.5, 1.0]).round(4)
        array([0.9975])
        """
        return self.fit(**grid_arguments(axes, values, noise, names, self._most_in_table))

    def _fit_arguments(self) -> dict[str, Any]:
        """Return the arguments that give `fit` the present runs."""
        return as_arguments(self._fitted.rows, self._fitted.names)

    def refit(self) -> Self:
        """Estimate the parameters again, from the runs that the model now has.

        Unlike ``fit(model.X_, model.y_)``, it keeps all that came with the runs: their noise,
        gradients, names, groups or operator. Options changed with `set_params` take effect.

        Returns
        -------
        self

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x), noise=1e-4)
        >>> model.update([6.5], np.sin(6.5)).refit().predict([6.2]).round(1)
        array([-0.1])
        """
        with self._changing():
            return self.fit(**self._fit_arguments())

    def to_state(self, capacity: int | None = None) -> Any:
        """Return an independent copy of the model for the functions of `fastkrig.core`.

        A state with room for more runs carries some jitter. So where the model's standard
        deviations are below about 1e-6 of the process's, the state's may be several times larger.

        Parameters
        ----------
        capacity : int, optional
            How many distinct points it has room for, the present ones included. Each exact member
            takes 8·capacity² bytes, and by default has room for a sixteenth more, and at least 32.
            A Vecchia model takes about 35 bytes an input for each point in use, and by default has
            room for twice as many. A model that cannot learn gets no room.

        Returns
        -------
        A state. That of a `Kriging` without gradients is a `fastkrig.core.State`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> state = fk.Kriging().fit(x, np.sin(x)).to_state(capacity=100)
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 2)
        0.84
        """
        from fastkrig.embed.states import to_state

        return to_state(self, capacity)

    @classmethod
    def from_state(cls, state: Any) -> Self:
        """Return the model that a state stands for, after its appends, removals and refits.

        Parameters
        ----------
        state
            From `to_state` of a model of this class.

        Returns
        -------
        A model.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> state = fk.Kriging().fit(x, np.sin(x)).to_state()
        >>> fk.core.append(state, np.array([6.5]), np.sin(6.5), fk.core.workspace(state))
        0
        >>> len(fk.Kriging.from_state(state).X_)
        13
        """
        from fastkrig.embed.states import from_state

        return from_state(cls, state)

    def _refusal(self, what: str) -> UnsupportedError:
        return UnsupportedError(
            f"{type(self).__name__} does not support {what}. {self._limitation}"
        )

    def _refuse(self, **options: Any) -> None:
        """Refuse those of `Kriging`'s options that are given, of the ones that this model lacks."""
        for name, value in options.items():
            if value is not None and value is not False:
                raise self._refusal(name)

    def _queries(self, X: ArrayLike) -> Queries:
        state = self._fitted
        return read_queries(
            X, self.n_features_in_, state.names, state.rows.coding, type(self).__name__
        )

    def _progress(self, label: str, unit: str | None = None, total: int | None = None) -> Progress:
        setting = checks.check_progress(self.progress)
        is_first_rank = getattr(self.comm, "rank", 0) == 0
        return Progress(setting if is_first_rank else False, label, unit, total)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Q², the share of the variance of test values that the model predicts.

        Parameters
        ----------
        X : array of shape (q, d)
        y : array of shape (q,) or (q, m)
        sample_weight : array of shape (q,), optional
            How much each test run counts.

        Returns
        -------
        float
            With several outputs, their mean.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> round(model.score(x[:-1] + 0.25, np.sin(x[:-1] + 0.25)), 3)
        1.0
        """
        with self._together():
            predicted = self.predict(X)
            y, weights = checks.align_rows(checks.row_labels(X), y=y, sample_weight=sample_weight)
            values = self._read_test(X, y, None, len(predicted))[0]
            if weights is not None:
                weights = checks.check_weights(weights, len(values))
        if weights is not None:
            table = values.reshape(len(values), -1)
            level = weights @ np.nan_to_num(table) / (weights @ ~np.isnan(table))
            # Mirroring the weighted deviations centres them, which makes the plain score weighted.
            deviations = [((part - level).T * np.sqrt(weights)).T for part in (values, predicted)]
            values, predicted = (np.concatenate([part, -part]) for part in deviations)
        return float(np.mean(q2_score(values, predicted)))

    def compress(self, n_points: int | None = None, tolerance: float | None = None) -> Any:
        """Return a small `Kriging` on inducing points that stands for this model.

        It predicts faster, and it can be embedded and exported. Its deviations include both this
        model's and the change in the mean. With neither argument, the change may be as large as
        this model's own deviation, and the size up to 1,024.

        Parameters
        ----------
        n_points : int, optional
            The most points that it may have, up to 4,096.
        tolerance : float, optional
            The change allowed in the mean, as a root mean square between the runs, in the units
            of y. The result is about the smallest model within it.

        Returns
        -------
        Kriging
            `rms_change_` holds the measured change. Its points are not runs, so it refuses `fit`,
            `refit` and `loo`. An exact model that cannot be made smaller comes back as a copy.

        Warns
        -----
        KrigingWarning
            If the tolerance cannot be met.

        References
        ----------
        Schaback and Wendland (2000). Adaptive greedy techniques for approximate solution of large
        RBF systems. Numerical Algorithms 24, 239-254.

        Examples
        --------
        >>> x = np.linspace(0, 6, 300)
        >>> small = fk.Kriging().fit(x, np.sin(x)).compress(20)
        >>> len(small.X_), small.predict([1.0]).round(3)
        (20, array([0.841]))
        """
        return model_class("CompressedKriging")._standing_for(self, n_points, tolerance)

    def tabulate(
        self, bounds: Any = None, tolerance: Any = None, *, max_bytes: int = 4_000_000
    ) -> "LookupTable":
        """Return the mean as a lookup table of cubic splines, for a solver to call.

        The table is built from some 100,000 predictions, and checked at fresh points. It takes a
        tenth or less of the model's time a point, and is twice differentiable.

        Parameters
        ----------
        bounds : list of (low, high) pairs, or a dict of them by name, optional
            The table's box. The default is `bounds_`. A categorical input keeps all its levels.
        tolerance : float, or one for each output, optional
            The change allowed in the mean, as a root mean square, in the units of y. The default
            is a share of the model's own estimated error, which then hardly grows.
        max_bytes : int
            The most memory that the table may take in a solver.

        Returns
        -------
        LookupTable
            `rms_change_` and `max_change_` hold the measured change.

        Warns
        -----
        KrigingWarning
            If the tolerance cannot be met, or a constraint of the model cannot be kept.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> table = fk.Kriging().fit(x, np.sin(x)).tabulate()
        >>> table.predict([1.0]).round(2)
        array([0.84])
        """
        from fastkrig.lookup.table import tabulate

        return tabulate(self, bounds, tolerance, max_bytes)

    def _known_shape(self) -> Sequence[Any]:
        """Return the constraints that the mean is known to meet."""
        return ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `fastkrig.load` reads, in this and every later version.

        The file is a NumPy ``.npz`` archive of plain arrays. It replaces an earlier one only once
        it is whole. It holds no code, so a function of your own must be passed again to `load`.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.save("sine.npz")
        >>> fk.load("sine.npz").predict([1.0]).round(2)
        array([0.84])
        """
        with using({}) as functions:
            header, arrays = self._to_plain()
        archive.write(path, header | {"functions": list(functions)}, arrays)

    def _to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._write()
        options = {name: encode(name, value) for name, value in self._options().items()}
        return {"model": self._saved_name, "options": options, **header}, arrays

    @classmethod
    def _from_file(cls, file: archive.Contents) -> Self:
        model = cls(**{name: decode(value) for name, value in file.header["options"].items()})
        model._state = model._read(file)
        return model

    def _options(self) -> dict[str, Any]:
        """Return the options that a file keeps."""
        options = self.get_params()
        if "comm" in options:
            options["comm"] = None
        return options

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments by name.

        Parameters
        ----------
        deep : bool
            For scikit-learn. It changes nothing, though `set_params` takes nested names.

        Returns
        -------
        dict

        Examples
        --------
        >>> fk.Kriging(trend="linear").get_params()["trend"]
        'linear'
        """
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments. They take effect at the next `fit`.

        A name such as ``kernel__lengthscale`` or ``model__nugget`` replaces that option by a copy
        with the change, as scikit-learn's searches expect.

        Returns
        -------
        self

        Examples
        --------
        >>> fk.Kriging().set_params(nugget="estimate")
        Kriging(nugget='estimate')
        """
        options = self.get_params()
        # A nested name applies to the option as this call leaves it.
        for name in sorted(params, key=lambda name: "__" in name):
            option, _, inner = name.partition("__")
            if option not in options:
                raise InputError(
                    f"{type(self).__name__} has no option {option!r}. It has {list(options)}."
                )
            value = params[name]
            options[option] = (
                _with_change(option, options[option], inner, value) if inner else value
            )
        vars(self).update(options)
        return self

    def __repr__(self) -> str:
        defaults = self._defaults()
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = [f"{k}={text}" for k, text in shown.items() if text != repr(defaults[k])]
        return f"{type(self).__name__}({', '.join(changed)})"

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return self._fitted.rows.X.shape[1]

    @property
    def feature_names_in_(self) -> Any:
        """The inputs' names, if they came with the data."""
        if self._fitted.names is None:
            raise AttributeError("The model was fitted on data without column names.")
        return np.array(self._fitted.names, dtype=object)

    @property
    def X_(self) -> Array:
        """The points of all runs, in the order given. Read-only."""
        rows = self._fitted.rows
        return read_only(rows.decoded(rows.X))

    @property
    def categories_(self) -> dict[int, tuple[Any, ...]]:
        """The levels of each categorical input, by column. A level's number is its place here."""
        coding = self._fitted.rows.coding
        return dict(coding.levels) if coding else {}

    @property
    def y_(self) -> Array:
        """The values of all runs. Read-only."""
        return read_only(self._fitted.rows.y)

    @property
    def bounds_(self) -> Array:
        """Each input's (low, high) pair: the box of the runs, or a constrained model's domain."""
        X = self._fitted.rows.X
        return np.column_stack([X.min(axis=0), X.max(axis=0)])

    def _parameter(self, name: str, part: str) -> Any:
        """Return a part of the fitted process. A model made of several has none of its own."""
        if not hasattr(state := self._fitted, part):
            raise self._refusal(name)
        return getattr(state, part)

    @property
    def kernel_(self) -> Kernel:
        """The kernel with every parameter fixed at its fitted value."""
        return self._parameter("kernel_", "kernel")

    @property
    def variance_(self) -> Any:
        """The kernel's variance, or with several outputs an array, whose mean `kernel_` has."""
        return self._parameter("variance_", "prior").by_output(self.kernel_.variance)

    @property
    def nugget_(self) -> Any:
        """The noise variance that all runs share, in the units of y squared, for each output."""
        prior = self._parameter("nugget_", "prior")
        return prior.by_output(prior.nugget)

    @property
    def beta_(self) -> Array:
        """The trend's coefficients in your units: 1, each input, each pair, each square.

        With several outputs, there is a column for each.
        """
        posterior = self._parameter("beta_", "posterior")
        return posterior.prior.basis.in_user_units(posterior.coefficients)

    @property
    def jitter_(self) -> float:
        """The largest variance added to a diagonal to make it factorise, usually zero."""
        posterior = self._parameter("jitter_", "posterior")
        return posterior.jitter * posterior.prior.variance

    @property
    def input_transform_(self) -> Transform | None:
        """The fitted map of the inputs, to call or to give to another model."""
        transform = self._parameter("input_transform_", "problem").runs.transform
        return transform._named(self._fitted.names) if transform else None

    @property
    def output_power_(self) -> float | None:
        """The output transform's power: 0 for the logarithm, and None without a transform."""
        output = self._parameter("output_power_", "problem").runs.output
        return output.power if output else None

    @property
    def theta_(self) -> Array:
        """The logarithms of the estimated parameters, scaled by the data. See `theta_names_`."""
        return self._parameter("theta_", "theta").copy()

    @property
    def theta_names_(self) -> tuple[str, ...]:
        """What each entry of `theta_` stands for."""
        return tuple(free.name for free in self._parameter("theta_names_", "problem").space.free)


AnyModel = TypeVar("AnyModel", bound=Model[Any])


def _with_change(option: str, whole: Any, name: str, value: Any) -> Any:
    """Return a copy of a member model or a kernel, with another value of one of its arguments."""
    if isinstance(whole, Model):
        return type(whole)(**whole.get_params()).set_params(**{name: value})
    if isinstance(whole, Kernel) and name in whole._arguments:
        return whole._replaced(**{name: value})
    raise InputError(
        f"{option} is {whole!r}, which has no argument {name!r}. "
        f"Replace it whole, as in set_params({option}=...)."
    )


def fit_quietly(model: AnyModel, *data: Any, **options: Any) -> AnyModel:
    """Fit a candidate or a member without warnings or bars. `warnings_` still lists the former."""
    setting = model.progress
    model.progress = False
    try:
        with silenced():
            return model.fit(*data, **options)
    finally:
        model.progress = setting


def output_names_of(model: Model[Any]) -> Names:
    return model._fitted.rows.output_names


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
