"""Selecting inputs by the method of Marrel, Iooss, Van Dorpe and Volkova (2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, warn_each
from fastkrig.gp.leave_out import check_folds, members_by_label
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Indices, Names, input_names
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.parameters import Estimate
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.progress import Progress
from fastkrig.selection.stepwise import Submodel, influential_dims, select
from fastkrig.validation.scores import q2_score

# By whether an input is in the trend, and whether it matters in the covariance.
ROLES = {
    (False, False): "inactive",
    (True, False): "linear",
    (False, True): "non-linear",
    (True, True): "both",
}


@dataclass(frozen=True, repr=False, eq=False)
class InputSelection:
    """The inputs that a response needs, and the model made of them.

    Attributes
    ----------
    model : Kriging
        It takes all the original columns, in their own units.
    roles : dict of str
        By name: "linear" for the trend alone, "non-linear" for the covariance alone, "both" or
        "inactive".
    orders, paths : pairs of arrays of shape (k,)
        For the ranking by correlation and then by the jumps in Q²: the columns as they joined the
        covariance, and the Q² after each.
    q2 : float
        On data that the selection never saw, or NaN if there were none.

    Examples
    --------
    >>> X = fk.design.lhs(30, 3, rng=0)
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1]
    >>> fk.select_inputs(X, y, folds=None).model.n_features_in_
    3
    """

    model: Kriging
    roles: dict[str, str]
    orders: tuple[Indices, ...]
    paths: tuple[Array, ...]
    q2: float

    def __repr__(self) -> str:
        names = list(self.roles)
        order = self.orders[-1].tolist()
        scores = [*(f"{q2:.4f}" for q2 in self.paths[-1]), *[""] * (len(names) - len(order))]
        ranked = [names[column] for column in order + sorted(set(range(len(names))) - set(order))]
        rows = table(
            {
                "input": ranked,
                "role": [self.roles[name] for name in ranked],
                "Q² once added": scores,
            }
        )
        final = "not validated" if math.isnan(self.q2) else f"Q² {self.q2:.4f} on unseen runs"
        return f"Input selection, {final}\n{rows}"


def _fit(
    X: Array, y: Array, names: Names, known: Transform | None
) -> tuple[Kriging, list[str], list[list[Submodel]]]:
    transform = known or Transform.from_sample(X)
    rows = Runs(Sites.of(X, y, np.zeros(len(y))), Estimate()).leaders
    best, passes = select(transform(X[rows]), y[rows])
    model = Kriging(**best.options(float(y[rows].var()) or 1.0), input_transform=transform)
    influential = influential_dims(best, transform(X[rows]), y[rows])
    roles = [ROLES[c in best.linear, c in influential] for c in range(X.shape[1])]
    return fit_quietly(model, X, y, names=names), roles, passes


@serial_blas
def select_inputs(
    X: ArrayLike,
    y: ArrayLike,
    inputs: Any = None,
    *,
    test: tuple[ArrayLike, ArrayLike] | None = None,
    folds: int | ArrayLike | None = 5,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
) -> InputSelection:
    """Choose the inputs of a power-exponential covariance and of a linear trend, one at a time.

    Parameters
    ----------
    X : array or DataFrame of shape (n, d)
    y : array of shape (n,)
    inputs : list or dict, optional
        The inputs' distributions, which make them uniform. The default is their empirical ones.
    test : (X, y), optional
        A test set for the final Q².
    folds : int, array of shape (n,), or None
        Without a test set, the whole selection is repeated without each fold for the final Q².
        None skips that.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    InputSelection

    References
    ----------
    Marrel, Iooss, Van Dorpe and Volkova (2008). An efficient methodology for modeling complex
    computer codes with Gaussian processes. Computational Statistics and Data Analysis 52.

    Examples
    --------
    >>> X = fk.design.lhs(30, 3, rng=0)
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1]
    >>> fk.select_inputs(X, y, [(0, 1)] * 3, folds=None).roles["x2"]
    'inactive'
    """
    given = checks.check_runs(X, y, one_output=True)
    points = given.X
    values = given.y
    columns = given.names
    n, d = given.X.shape
    folds = checks.match_rows(folds, given.row_labels, "folds")
    laws = None if inputs is None else Laws(inputs, d, checks.check_names(names, d, columns))
    labels = laws.names if laws else checks.check_names(names, d, columns)
    known = Transform.from_inputs([law.distribution for law in laws.each]) if laws else None
    if test is not None:
        if not isinstance(test, tuple | list) or len(test) != 2:
            raise InputError("test must be a pair (X, y) of runs that are not among the others.")
        Z = checks.Queries(test[0], d, labels, "The test set's X").whole()
        true = checks.match_rows(test[1], checks.row_labels(test[0]), "The test set's y")
        true = checks.check_values(true, len(Z), "The test set's y")
        folds = None
    # Copies of a run share its fold, or they would give its value away.
    runs = np.column_stack([points, values])
    _, firsts, copy_of = np.unique(runs, axis=0, return_index=True, return_inverse=True)
    leaders = np.sort(firsts)
    is_possible = folds is not None and (len(leaders) >= 5 or not np.array_equal(folds, 5))
    left_out = []
    if is_possible and folds is not None:
        leader_folds = check_folds(folds, leaders, n)
        leader_of = np.searchsorted(leaders, firsts[copy_of.ravel()])
        left_out = members_by_label(leader_folds[leader_of])

    def without(rows: Any) -> Any:
        return _fit(np.delete(points, rows, axis=0), np.delete(values, rows), labels, known)

    with Progress(progress, "Selecting", None):
        (model, roles, passes), *others = threads.parallel_map(without, [[], *left_out], 1e11)
    warn_each(model.warnings_)
    predicted = np.empty(n)
    q2 = math.nan if test is None else model.score(Z, true)
    for rows, (other, _, _) in zip(left_out, others, strict=True):
        predicted[rows] = other.predict(points[rows])
    return InputSelection(
        model,
        dict(zip(input_names(labels, d), roles, strict=True)),
        tuple(np.array(steps[-1].dims) for steps in passes),
        tuple(np.array([step.q2 for step in steps]) for steps in passes),
        q2_score(values, predicted) if left_out else q2,
    )
