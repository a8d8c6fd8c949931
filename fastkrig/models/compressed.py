"""The small model that `compress` returns."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fastkrig.estimation.fit import ExactFit
from fastkrig.inputs.checks import Array
from fastkrig.models.base import Model, Unsupported
from fastkrig.models.compression import compress
from fastkrig.models.kriging import Kriging, model_of
from fastkrig.models.summary import Summary, summarise
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive
from fastkrig.validation.assessment import OVERCONFIDENT, SURPRISING

CONSTANT_NOISE = (
    "The model's noise varies, and the compressed one has only its average, so include_noise and "
    "predict_noise are wrong where the noise is far from that. Take the noise from the original."
)
RUNS_KEPT = 500
STALE = (
    "The runs added to the compressed model are about {:.3g} deviations from what it predicted, so "
    "its kernel no longer fits. Add them to the original, refit that, and compress it again."
)


class CompressedKriging(Kriging):
    """Exact kriging on inducing points, whose values are fitted to another model's mean.

    Those are not runs, so leaving one out says nothing about the model's errors.
    """

    _saved_name = "CompressedKriging"
    _limitation = (
        "Its points are inducing points, not runs. Do that with the original model, and compress "
        "it again. To check this one, call validate on test runs."
    )
    fit: Any = Unsupported()
    refit: Any = Unsupported()
    loo: Any = Unsupported()
    cross_validate: Any = Unsupported()
    mcmc: Any = Unsupported()
    # The root mean square of the change in each output's mean, in the units of y.
    rms_change_: Any = 0.0
    # Some of the original's runs, as the inducing points are too few to show where those lie.
    _original_points = np.empty((0, 0))

    @classmethod
    @serial_blas
    def _standing_for(cls, model: Model[Any], n_points: Any, tolerance: Any) -> Kriging:
        # Each MPI rank compresses its own copy, which has no communicator.
        original: Any = copy.copy(model)
        with model._progress("Compressing", "models"):
            result = compress(original, model._fitted, n_points, tolerance)
        if result is None:
            original.rms_change_ = getattr(model, "rms_change_", 0.0)
            return original
        small = cls(**model_of(result.fit).get_params())
        small.rms_change_ = result.change if np.ndim(result.change) else float(result.change)
        small._original_points = _spread_sample(model._covered_points())
        fit = result.fit
        if isinstance(nugget := getattr(model, "nugget", None), str) and nugget == "varying":
            fit = fit.with_warnings([CONSTANT_NOISE])
        return small._commit(fit.with_warnings(list(model.warnings_)), fit.warnings)

    def _by_exact_process(self, state: ExactFit) -> None:
        return None

    def _covered_points(self) -> Array:
        points = self._fitted.rows.X
        if not len(self._original_points):  # a file of format 2
            return points
        return np.vstack([self._original_points, points[self._fitted.rows.share == 1]])

    def _assess(self, state: ExactFit) -> list[str]:
        return []

    def _commit_change(self, state: ExactFit, warnings: Sequence[str] = ()) -> Self:
        """Nothing is estimated here, so new runs are judged by their distance from the mean."""
        before = self._fitted
        added = max(len(state.rows) - len(before.rows), 1)
        growth = float(np.max(state.misfit.squares - before.misfit.squares))
        if growth > max(SURPRISING, OVERCONFIDENT**2 * added):
            message = STALE.format(np.sqrt(growth / added))
            state = state.with_warnings([message])
            warnings = [*warnings, message]
        return super()._commit_change(state, warnings)

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super()._write()
        return header, arrays | {
            "rms_change": np.atleast_1d(self.rms_change_),
            "original_X": self._original_points,
        }

    def _read(self, file: archive.Contents) -> ExactFit:
        fit = super()._read(file)
        change = file.array("rms_change", (None,))
        self.rms_change_ = change if len(change) > 1 else float(change.sum())
        if file.has("original_X"):
            points = self._original_points = file.array("original_X", (None, None))
            file.require(points.shape[1] in (0, fit.rows.X.shape[1]), "its runs have other inputs")
        return fit

    def summary(self) -> Summary:
        """Describe the inducing points, and what the compression changed."""
        change = f"changed the mean by {np.max(self.rms_change_):.3g} (RMS)"
        return summarise("Compressed kriging", self, [("compression", change)])


def _spread_sample(X: Array) -> Array:
    """Return some of the points, with each input's least and largest value."""
    rows = np.random.default_rng(0).permutation(len(X))[:RUNS_KEPT]
    return X[np.union1d(rows, [X.argmin(axis=0), X.argmax(axis=0)])]
