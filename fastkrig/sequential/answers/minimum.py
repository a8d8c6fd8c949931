"""The result of a search for a minimum."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import Models
from fastkrig.sequential.modelling.surrogate import without_noise
from fastkrig.sequential.search.domain import Domain

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def common_fields(
    history: History, domain: Domain, n_initial: int, message: str | None
) -> "OptimizeResult":
    """Return what every result of finished runs has. Without a message, none is feasible."""
    from scipy.optimize import OptimizeResult

    outputs = history.outputs
    failed = int(history.has_failed.sum())
    success = message is not None
    if message is None:
        message = "No run inside the bounds gave a result."
        if failed == len(history):
            message = "No run gave a result."
        elif history.is_feasible.any():
            message = "No run met the constraints by more than their noise explains."
        elif (history.has_value & history.is_inside).any():
            message = "No run met the constraints."
    return OptimizeResult(
        success=success,
        message=f"{message} {failed} failed." if failed else message,
        nfev=len(history),
        nit=max(len(history) - n_initial, 0),
        X=domain.laws.decode(history.X),
        constraints=history.values[:, outputs.n_objectives :],
    )


def minimum_of(
    history: History, domain: Domain, models: Models, n_initial: int
) -> "OptimizeResult":
    """Return the best feasible run, or else the least infeasible one inside the bounds."""
    expected = without_noise(history, models)[~history.is_pending]
    history = history[~history.is_pending]
    merits = expected.values[:, 0]
    is_feasible = expected.is_feasible
    message = f"The best of {len(history)} runs." if is_feasible.any() else None
    result = common_fields(history, domain, n_initial, message)
    y = history.values[:, 0]
    result.update(x=np.full(domain.d, np.nan), fun=np.nan, y=y)
    if (rows := np.flatnonzero(history.has_value & history.is_inside)).size:
        best = rows[
            np.lexsort((merits[rows], history.outputs.violations(expected.values[rows])))[0]
        ]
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
