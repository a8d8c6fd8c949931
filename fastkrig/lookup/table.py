"""The lookup table that `tabulate` returns."""

import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array, Mask
from fastkrig.errors import UnsupportedError, silenced, warn, warn_each
from fastkrig.gp.categorical import coding_from_plain, coding_to_plain
from fastkrig.gp.reading import read_queries
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import Names, Queries
from fastkrig.lookup import files
from fastkrig.lookup.building import Builder, choose_tolerance
from fastkrig.lookup.doubts import accuracy_warnings, shape_warnings, with_default_widened
from fastkrig.lookup.source import Source
from fastkrig.lookup.splines import Splines
from fastkrig.lookup.variance import with_variance
from fastkrig.runtime import formatting
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive

# Queries are checked and answered in blocks of about this many numbers.
BLOCK_DOUBLES = 2**17
# Points that were drawn like the runs often lie a little outside their box. This share of an
# input's range passes without a warning.
OVERHANG = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class LookupTable:
    """A model's mean as cubic splines, which a solver evaluates in tens of nanoseconds.

    `model.tabulate()` makes it. It is twice differentiable, also where it leaves its box, beyond
    which it goes on as a straight line in each input. It holds no runs, and cannot learn.

    Attributes
    ----------
    rms_change_, max_change_ : float, or array with one entry an output
        The root mean square and the largest difference from the model's mean, at fresh points.
    tolerance_ : float or array
        What `rms_change_` was allowed to be.
    warnings_ : tuple of str
        The reasons to doubt the table, and those that its model had.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> table = fk.Kriging().fit(x, np.sin(x)).tabulate(tolerance=1e-4)
    >>> isinstance(table, fk.LookupTable), table.rms_change_ < 1e-4
    (True, True)
    """

    _splines: Splines
    _names: Names
    _coding: Coding | None
    _output_names: Names
    _has_variance: bool
    rms_change_: Any
    max_change_: Any
    tolerance_: Any
    warnings_: tuple[str, ...]
    _saved_name = "LookupTable"

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return len(self._splines.axes)

    @property
    def feature_names_in_(self) -> Any:
        """The inputs' names, if they came with the data."""
        if self._names is None:
            raise AttributeError("The model was fitted on data without column names.")
        return np.array(self._names, dtype=object)

    @property
    def categories_(self) -> dict[int, tuple[Any, ...]]:
        """The levels of each categorical input, by column. A level's number is its place here."""
        return dict(self._coding.levels) if self._coding else {}

    @property
    def bounds_(self) -> Array:
        """The table's box, as one (low, high) pair an input."""
        axes = sorted(self._splines.axes, key=lambda axis: axis.column)
        return np.array([[axis.low, axis.high] for axis in axes])

    @property
    def nbytes(self) -> int:
        """The size of the table in a solver's memory."""
        return self._splines.n_bytes

    def _queries(self, X: ArrayLike) -> Queries:
        return read_queries(X, self.n_features_in_, self._names, self._coding, "LookupTable")

    def _evaluate(self, X: Any, evaluate: Any, width: int) -> list[Array]:
        """Return the results of `evaluate(Z)`, but for its last, which marks the points outside."""
        far_columns: list[int] = []

        def at(Z: Array) -> tuple[Array, ...]:
            *results, is_outside = evaluate(Z)
            if is_outside.any():
                outside = Z[is_outside]
                if not np.isfinite(outside).all():
                    checks.check_finite("X", Z)
                low, high = self.bounds_.T
                beyond = np.maximum(low - outside, outside - high)
                far_columns.extend(np.flatnonzero(beyond.max(axis=0) > OVERHANG * (high - low)))
            return tuple(results)

        size = BLOCK_DOUBLES // (self.n_features_in_ + width * np.size(self.rms_change_))
        # The evaluator marks what is not finite, so a plain array needs no copy and no first check.
        is_plain = type(X) is np.ndarray and X.dtype == np.float64 and X.flags.carray
        if is_plain and X.shape[1:] == (self.n_features_in_,) and len(X) and not self._coding:
            results = at(X)
        else:
            results = self._queries(X).map(at, size)
        if far_columns:
            label = checks.input_names(self._names, self.n_features_in_)[far_columns[0]]
            low, high = self.bounds_[far_columns[0]]
            warn(
                f"Some points lie well outside the table's box, in which {label} goes from {low:g} "
                f"to {high:g}. Their values are extrapolated, and unchecked. Tabulate the model "
                "with wider bounds. table.contains(X) tells which points lie inside."
            )
        if np.ndim(self.rms_change_):
            return list(results)
        return [result[:, 0] for result in results]

    def predict(self, X: ArrayLike, *, return_std: bool = False) -> Any:
        """Return the table's values.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return a cheap estimate of the model's standard deviation, with the table's own
            change added. It is not a bound: it exceeds the model's at about nine points in ten.

        Returns
        -------
        mean : array of shape (q,), or (q, m) with m outputs
        std : array like `mean`, if `return_std`

        Warns
        -----
        KrigingWarning
            If a point lies outside the box by more than 5% of an input's range.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.Kriging().fit(x, np.sin(x)).tabulate().predict([1.0, 2.0]).round(2)
        array([0.84, 0.91])
        """
        if not checks.check_flag("return_std", return_std):
            return self._evaluate(X, self._splines.means, 1)[0]
        if not self._has_variance:
            raise UnsupportedError(
                "The table has no standard deviations, as its model gave means only. Tabulate a "
                "model that gives them."
            )
        mean, variance = self._evaluate(X, self._splines.moments, 2)
        return mean, np.sqrt(variance, out=variance)

    def predict_gradient(self, X: ArrayLike) -> Array:
        """Return the exact gradient of the table's values. It is zero for a categorical input.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        array of shape (q, d), or (q, m, d) with m outputs

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.Kriging().fit(x, np.sin(x)).tabulate().predict_gradient([np.pi]).round(2)
        array([[-1.]])
        """
        return self._evaluate(X, self._splines.jacobians, self.n_features_in_)[0]

    def contains(self, X: ArrayLike) -> Mask:
        """Tell which points lie in the table's box. In a solver, a status tells that.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point

        Returns
        -------
        boolean array of shape (q,)

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.Kriging().fit(x, np.sin(x)).tabulate().contains([3.0, 7.0])
        array([ True, False])
        """
        low, high = self.bounds_.T
        size = BLOCK_DOUBLES // len(low)
        return self._queries(X).map(lambda Z: (np.all((low <= Z) & (high >= Z), axis=1),), size)[0]

    def summary(self) -> str:
        """Describe the table: its size, its change from the model, its inputs and its warnings.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> print(fk.Kriging().fit(x, np.sin(x)).tabulate().summary())
        Lookup table of ... bytes...
        """
        axes = self._splines.axes
        labels = checks.input_names(self._names, len(axes))
        worst = np.argmax(np.divide(self.rms_change_, self.tolerance_))
        changes = np.reshape([self.rms_change_, self.max_change_, self.tolerance_], (3, -1))
        rms, largest, tolerance = changes[:, worst]
        what = "the mean"
        if changes.shape[1] > 1:
            what = f"output {(self._output_names or range(changes.shape[1]))[worst]}, the worst,"
        inputs: dict[str, list[Any]] = {
            "input": [labels[axis.column] for axis in axes],
            "low": [axis.low for axis in axes],
            "high": [axis.high for axis in axes],
            "intervals": [axis.n_intervals for axis in axes],
            "rank": [core.shape[2] for core in self._splines.cores],
        }
        heading = (
            f"Lookup table of {self.nbytes:,} bytes. It changes {what} by {rms:.3g} (RMS) and at "
            f"most {largest:.3g}, for a tolerance of {tolerance:.3g}."
        )
        return formatting.report([heading, formatting.table(inputs)], self.warnings_)

    def __repr__(self) -> str:
        m = np.size(self.rms_change_)
        return f"LookupTable(inputs={self.n_features_in_}, outputs={m}, bytes={self.nbytes})"

    def to_state(self) -> Any:
        """Return the table as the functions of `fastkrig.core` take it, in jitted code too.

        `predict_many` and `predict_jacobian` return `OUTSIDE` for a point beyond the table's box.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> state = fk.Kriging().fit(x, np.sin(x)).tabulate().to_state()
        >>> round(fk.core.predict_mean(state, np.array([1.0]), fk.core.workspace(state)), 2)
        0.84
        """
        from fastkrig.embed.states import to_state

        return to_state(self, 1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file that `fastkrig.load` reads. It needs no function of yours.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added.

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> fk.Kriging().fit(x, np.sin(x)).tabulate().save("table.npz")
        >>> fk.load("table.npz").predict([1.0]).round(2)
        array([0.84])
        """
        archive.write(path, *self._to_plain())

    def _to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {
            "model": self._saved_name,
            "names": self._names,
            "levels": coding_to_plain(self._coding),
            "output_names": self._output_names,
            "has_variance": self._has_variance,
            "is_full": self._splines.is_multiplied_out,
            "warnings": self.warnings_,
        }
        changes = np.reshape([self.rms_change_, self.max_change_, self.tolerance_], (3, -1))
        return header, files.spline_arrays(self._splines) | {"changes": changes}

    @classmethod
    def _from_file(cls, file: archive.Contents) -> Self:
        box = file.array("bounds", (None, 2))
        names = checks.check_names(file.header["names"], len(box))
        coding = coding_from_plain(file.header["levels"], box.T, names)
        splines = files.read_splines(file, box, coding.levels if coding else {})
        m = splines.outputs.shape[1]
        rms, largest, tolerance = map(_by_output, file.array("changes", (3, m)))
        output_names = checks.check_names(file.header["output_names"], m)
        has_variance = checks.check_flag("has_variance", file.header["has_variance"])
        return cls(
            splines,
            names,
            coding,
            output_names,
            has_variance,
            rms,
            largest,
            tolerance,
            file.texts("warnings"),
        )


def _by_output(values: Array) -> Any:
    return values if len(values) > 1 else float(values[0])


@serial_blas
def tabulate(model: Any, bounds: Any, tolerance: Any, max_bytes: int) -> LookupTable:
    """Do the work of `Model.tabulate`."""
    max_bytes = checks.check_count("max_bytes", max_bytes)
    source = Source(model, bounds, model._known_shape())
    with model._progress("Tabulating", "predictions"), silenced():
        built = Builder(source, choose_tolerance(source, tolerance), max_bytes).build()
        splines = with_variance(built.splines, source, built.rms_change).multiplied_out(max_bytes)
    if tolerance is None:
        built = with_default_widened(built, source)
    warnings = accuracy_warnings(built, source, max_bytes) + shape_warnings(built, source)
    warn_each(warnings)
    # Judging a model that gives means only would need its matrix.
    inherited = model._fitted.warnings if source.stds is None else model.warnings_
    return LookupTable(
        _splines=splines,
        _names=model._fitted.names,
        _coding=source.rows.coding,
        _output_names=source.rows.output_names,
        _has_variance=source.stds is not None,
        rms_change_=_by_output(built.rms_change),
        max_change_=_by_output(built.max_change),
        tolerance_=_by_output(built.tolerance),
        warnings_=(*warnings, *inherited),
    )
