"""The result of a search for a minimum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import Models
from fastkrig.sequential.search.domain import Domain


def merits_of(history: History, models: Models) -> Array:
    """Return the runs' objectives, or for a noisy one its model's predictions there."""
    merits = history.values[:, : history.outputs.n_objectives].copy()
    for column, model in enumerate(models[: merits.shape[1]]):
        if (predictor := model.predictor()).noise:
            rows = np.isin(history.values[:, column], model.data.y)
            merits[rows, column] = model.scale.to_user(predictor.mean(history.X[rows]))
    return merits


def common_fields(history: History, domain: Domain, n_initial: int, message: str | None) -> Any:
    """Return what every result of finished runs has. Without a message, none is feasible."""
    from scipy.optimize import OptimizeResult

    outputs = history.outputs
    failed = int(history.has_failed.sum())
    if message is None and (history.has_value & history.is_inside).any():
        message = "No run met the constraints."
    elif message is None:
        message = f"No run {'inside the bounds ' * (failed < len(history))}gave a result."
    return OptimizeResult(
        success=bool(history.is_feasible.any()),
        message=message + f" {failed} failed." * (failed > 0),
        nfev=len(history),
        nit=max(len(history) - n_initial, 0),
        X=domain.laws.decode(history.X),
        constraints=history.values[:, outputs.n_objectives :],
    )


def minimum_of(history: History, domain: Domain, models: Models, n_initial: int) -> Any:
    """Return the best feasible run, or else the least infeasible one inside the bounds."""
    history = history[~history.is_pending]
    merits = merits_of(history, models)[:, 0]
    is_feasible = history.is_feasible
    message = f"The best of {len(history)} runs." if is_feasible.any() else None
    result = common_fields(history, domain, n_initial, message)
    y = history.values[:, 0]
    result.update(x=np.full(domain.d, np.nan), fun=np.nan, y=y)
    if (rows := np.flatnonzero(history.has_value & history.is_inside)).size:
        best = rows[np.lexsort((merits[rows], history.outputs.violations(history.values[rows])))[0]]
        result.update(x=result.X[best].copy(), fun=float(merits[best]))
    result.history = np.fmin.accumulate(np.where(is_feasible, y, np.nan))
    result.model = models[0].model() if models else None
    return result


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

    Examples
    --------
    >>> fk.sequential.regret([3.0, 1.0, 2.0], minimum=0.5)
    (array([2.5, 0.5, 0.5]), array([2.5, 3. , 4.5]))
    """
    values = checks.as_real("y", y)
    if values.ndim != 1 or not checks.is_number(minimum):
        raise InputError(
            f"y has shape {values.shape} and minimum is {minimum!r}. Use (n,) and a number."
        )
    return np.fmin.accumulate(values - minimum), np.nancumsum(values - minimum)
