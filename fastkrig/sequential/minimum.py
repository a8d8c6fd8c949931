"""The result of a search for a minimum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.sequential.history import History


def minimum_of(history: History, model: Kriging | None, n_initial: int) -> Any:
    """With noise the best run is the one with the lowest mean.

    With none feasible, the least infeasible.
    """
    from scipy.optimize import OptimizeResult

    done = ~history.is_pending
    X, values, is_feasible = history.X[done], history.values[done], history.is_feasible[done]
    y = values[:, 0]
    count = int(done.sum())
    failed = int(history.has_failed.sum())
    is_noisy = model is not None and fit_of(model, "minimize").new_noise() > 0
    merits = model.predict(X) if model is not None and is_noisy else y
    x = np.full(X.shape[1], np.nan)
    fun = np.nan
    message = "No run gave a result."
    if failed < count:
        if is_feasible.any():
            best = np.where(is_feasible, merits, np.inf).argmin()
            message = f"The best of {count} runs."
        else:
            best = np.nanargmin(values[:, 1:].max(axis=1))
            message = "No run met the constraints."
        x, fun = X[best].copy(), float(merits[best])
    return OptimizeResult(
        x=x,
        fun=fun,
        success=bool(is_feasible.any()),
        message=message + f" {failed} failed." * (failed > 0),
        nfev=count,
        nit=max(count - n_initial, 0),
        X=X,
        y=y,
        constraints=values[:, 1:],
        history=np.fmin.accumulate(np.where(is_feasible, y, np.nan)),
        model=model,
    )


def regret(y: ArrayLike, minimum: float) -> tuple[Array, Array]:
    """Return the simple and the cumulative regret after each run. A failed run adds none.

    Parameters
    ----------
    y : array of shape (n,)
        The values in order, without noise if you know them.
    minimum : float
        The true minimum.

    Returns
    -------
    simple, cumulative : arrays of shape (n,)
    """
    values = checks.as_real("y", y)
    if values.ndim != 1 or not checks.is_number(minimum):
        raise InputError(
            f"y has shape {values.shape} and minimum is {minimum!r}. Use (n,) and a number."
        )
    return np.fmin.accumulate(values - minimum), np.nancumsum(values - minimum)
