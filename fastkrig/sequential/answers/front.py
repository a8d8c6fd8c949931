"""The result of a search with several objectives."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.inputs import checks
from fastkrig.sequential.answers.dominance import (
    default_reference,
    dominated_volume,
    is_undominated,
)
from fastkrig.sequential.answers.minimum import common_fields
from fastkrig.sequential.criteria.hypervolume import check_reference
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import Models
from fastkrig.sequential.modelling.surrogate import without_noise
from fastkrig.sequential.search.domain import Domain

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def hypervolume(Y: ArrayLike, reference: ArrayLike) -> float:
    """Return the volume that some points dominate, up to a reference point.

    Parameters
    ----------
    Y : array of shape (n, m)
        The objectives of each point, all to be minimised.
    reference : array of shape (m,)

    Returns
    -------
    float

    References
    ----------
    Lacour, Klamroth and Fonseca (2017).

    Examples
    --------
    >>> fk.sequential.hypervolume([[0, 2], [1, 1], [2, 2]], reference=[3, 3])
    5.0
    """
    if checks.as_real("Y", Y).shape == (0, len(check_reference(reference))):
        return 0.0
    table = checks.check_table(Y, "Y")[0]
    return dominated_volume(table, np.array(check_reference(reference, table.shape[1])))


def front_of(
    history: History, domain: Domain, models: Models, n_initial: int, reference: ArrayLike | None
) -> "OptimizeResult":
    """Return the feasible runs that no other dominates. With noise, the means decide."""
    m = history.outputs.n_objectives
    expected = without_noise(history, models)[~history.is_pending]
    history = history[~history.is_pending]
    merits = expected.values[:, :m]
    feasible = np.flatnonzero(expected.is_feasible)
    rows = feasible[is_undominated(merits[feasible])]
    rows = rows[np.argsort(merits[rows, 0], kind="stable")]
    message = f"{len(rows)} of {len(history)} runs form the front." if len(rows) else None
    result = common_fields(history, domain, n_initial, message)
    if reference is None:
        reference = default_reference(merits[feasible]) if len(rows) else np.full(m, np.nan)
    reference = np.array(reference)
    result.update(
        x=domain.laws.decode(history.X[rows]),
        fun=merits[rows],
        y=history.values[:, :m],
        is_feasible=expected.is_feasible,
        reference=reference,
        hypervolume=dominated_volume(merits[rows], reference) if len(rows) else 0.0,
        models=[model.model() for model in models[:m]],
    )
    result.warnings = ()
    if len(rows) and not np.all(result.fun < reference, axis=1).any():
        result.success = False
        result.message = (
            f"No run beats the reference {reference.tolist()} in every objective, so the search "
            "had nothing to enlarge. Give the worst values of interest, or leave reference out."
        )
        result.warnings = (result.message,)
    return result
