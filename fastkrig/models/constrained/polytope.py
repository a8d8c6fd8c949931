"""The coefficients that meet the exact data and the constraints."""

from typing import Any

import numpy as np
from scipy.linalg import lstsq, null_space

from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, Indices

# A constraint that the data leave less room than this, in deviations of y, is held where it is.
ROOM = 1e-6
ROUNDING = 1e-12
DEPENDENT = 1e-11
MISSED = 1e-9


class Contradiction(InputError):
    """No function on the knots meets the data and the constraints."""


def _solve(costs: Array, C: Any, limits: Array, A: Any, b: Array, bounds: list[Any]) -> Any:
    from scipy.optimize import linprog

    return linprog(costs, A_ub=-C, b_ub=-limits, A_eq=A, b_eq=b, bounds=bounds)


def _explain(C: Any, limits: Array, A: Any, b: Array, rows: Indices) -> Contradiction:
    """Name the rows whose multipliers prove the contradiction, from the least total misfit."""
    from scipy import sparse

    n, size = A.shape
    eye = sparse.eye_array(A.shape[0])
    if np.abs(A @ lstsq(A.toarray(), b, DEPENDENT)[0] - b).max(initial=0) > MISSED:
        C = C[:0]
        limits = limits[:0]
        cause = "cannot all be met on these knots, whatever the constraints"
    else:
        cause = "contradict the constraints, at least on these knots"
    wide = sparse.hstack([C, sparse.csr_array((C.shape[0], 2 * n))])
    costs = np.append(np.zeros(size), np.ones(2 * n))
    bounds = [(None, None)] * size + [(0, None)] * (2 * n)
    result = _solve(costs, wide, limits / ROOM, sparse.hstack([A, eye, -eye]), b / ROOM, bounds)
    if not result.success or not n:
        return Contradiction(
            "The constraints contradict each other. Drop one, or widen the bounds."
        )
    involved = rows[np.abs(result.eqlin.marginals) > 1e-3].tolist() or rows.tolist()
    return Contradiction(
        f"Rows {involved[:12]}{' and more' if len(involved) > 12 else ''} {cause}. "
        'If the values are noisy, set nugget="estimate" or a known variance. '
        "If they are right, use more knots."
    )


class Polytope:
    """The points `inside` + `free`·t at which `C`·point >= `limits`, with room around t = 0.

    Flat stretches in the data pin some inequalities, and no sampler could move between those. One
    linear program finds them: it gives each as much slack as it can, up to `ROOM`.
    """

    def __init__(self, C: Any, limits: Array, A: Any, b: Array, rows: Indices) -> None:
        from scipy import sparse

        m, size = C.shape
        costs = np.append(np.zeros(size), -np.ones(m))
        wide = (
            sparse.hstack([C, -sparse.eye_array(m)]),
            sparse.hstack([A, sparse.csr_array((len(b), m))]),
        )
        # Data that lie on a wall may be a rounding error beyond it.
        for least in 0.0, -ROUNDING / ROOM:
            bounds = [(None, None)] * size + [(least, 1)] * m
            if (result := _solve(costs, wide[0], limits / ROOM, wide[1], b / ROOM, bounds)).success:
                break
        else:
            raise _explain(C, limits, A, b, rows)
        self.inside = result.x[:size] * ROOM
        is_held = result.x[size:] < 0.5
        held = sparse.vstack([A, C[is_held]]).toarray()
        targets = np.append(b, np.maximum(C[is_held] @ self.inside, limits[is_held]))
        self.free = np.eye(size)
        if len(held):
            norms = np.maximum(np.linalg.norm(held, axis=1), 1e-300)
            held = held / norms[:, None]
            targets = targets / norms
            self.inside += lstsq(held, targets - held @ self.inside, 1e-6)[0]
            self.free = null_space(held, DEPENDENT)
        self.C = C[~is_held]
        self.limits = limits[~is_held]
