"""Leave-one-out under constraints, which has no closed form."""

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.gp.prior import Prior
from fastkrig.inputs.checks import Indices
from fastkrig.models.constrained.conditioning import Conditioned, System
from fastkrig.models.constrained.state import Constrained
from fastkrig.runtime import progress
from fastkrig.validation.exact_assessment import LeftOut
from fastkrig.validation.scores import Validation

# So many draws give a deviation to about a tenth.
DRAWS = 100


def without_constraints(state: Constrained) -> LeftOut | None:
    """Return the closed-form cross-validation of the same process, if the rows are its values."""
    if state.system.data.operator is not None:
        return None
    try:
        problem = Problem.of(
            state.rows, state.names, state.kernel, state.trend, state.nugget, merges_replicates=True
        )
    except InputError:
        return None
    return LeftOut.from_part(problem, problem.prior_of(state.kernel, state.nugget, None))


def leave_one_out(system: System, prior: Prior, rows: Indices) -> Validation:
    """Predict each row by the mode given the others. Exact copies of it are left out too."""
    data = system.data
    energy = system.energy(prior)
    noises = system.noises(prior)
    keys = data.X if data.operator is None else data.operator
    errors = np.empty(len(rows))
    deviations = np.empty(len(rows))
    rng = np.random.default_rng(0)
    for i, row in enumerate(rows):
        is_left_out = (keys == keys[row]).all(axis=1) & system.is_exact & system.is_exact[row]
        is_left_out[row] = True
        kept = np.flatnonzero(~is_left_out)
        weights = system.A[[row]].toarray()[0]
        law = Conditioned(system, system.polytope(kept), kept, energy, noises)
        errors[i] = weights @ law.mode - system.b[row]
        deviations[i] = np.std(law.coefficients(law.truncated.hamiltonian(DRAWS, rng)) @ weights)
        progress.advance()
    y = data.b[rows]
    units = system.scale * data.norms[rows]
    return Validation(y, y + units * errors, units * deviations, data.noise[rows] + prior.nugget)
