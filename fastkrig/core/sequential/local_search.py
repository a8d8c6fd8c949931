"""Climbing a criterion from several starts at once. The caller evaluates it between the steps."""

from fastkrig.core.compiler.jit import Array, allocating_jit, jit
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.embedding.prediction import predict, predict_gradient
from fastkrig.core.exact.polynomial import Polynomial, add_monomial_gradient
from fastkrig.core.exact.state import VARIANCE, State, Workspace
from fastkrig.core.linalg.triangular import solve_vector
from fastkrig.core.linalg.trust_region import best_step, correct_curvature

VALUE, RADIUS, PROMISE = range(3)


@allocating_jit
def moments_with_slopes(
    state: State, Z: Array, moments: Array, slopes: Array, work: Workspace
) -> None:
    """Write means and deviations as two rows, and their gradients, for a stationary kernel."""
    n, p, row, excess = state.sizes[0], len(state.fit) - 1, work.rows[0], work.small[0]
    for i in range(len(Z)):
        mean, variance = predict(state, Z[i], work)
        moments[0, i], moments[1, i], of_std = mean, variance**0.5, slopes[1, i]
        for j in range(n):
            row[j] = -row[j]
        for term in range(p):
            for j in range(n):
                row[j] -= excess[term] * state.fit[term, j]
        solve_vector(state.upper, n, row, True)
        solve_vector(state.triangle, p, excess, True)
        for column in range(len(of_std)):
            of_std[column] = 0.0
        add_input_gradient(
            Program(state.code, state.values), Z[i], state.points, n, row, of_std, work.lanes
        )
        for term in range(p):
            add_monomial_gradient(
                Polynomial(state.terms, state.frame), term, Z[i], excess[term], of_std
            )
        of_mean = predict_gradient(state, Z[i], work)
        for column in range(len(of_std)):
            slopes[0, i, column] = of_mean[column]
            of_std[column] *= state.scalars[VARIANCE] / moments[1, i] if variance > 0 else 0.0


@jit
def advance(
    values: Array,
    gradients: Array,
    trials: Array,
    points: Array,
    slopes: Array,
    curvatures: Array,
    records: Array,
    tolerance: float,
    square: Array,
    rows: Array,
) -> int:
    """Take in the values at the trials, write the next ones, and count the climbs that go on.

    Each is a quasi-Newton search in a trust region of the unit cube. `records` has its value so
    far, which starts at -inf, its radius, and the gain that its trial promises, zero once it ends.
    """
    count, d = 0, points.shape[1]
    step, fall = rows[5], rows[6]
    for k in range(len(points)):
        record, curvature, slope = records[k], curvatures[k], slopes[k]
        if not record[PROMISE] > 0:
            continue
        gain, length = values[k] - record[VALUE], 0.0
        for i in range(d):
            step[i], fall[i] = trials[k, i] - points[k, i], slope[i] - gradients[k, i]
            length = max(length, abs(step[i]))
        if length == 0:
            for i in range(d):
                curvature[i, i] = dot(gradients[k], gradients[k], d) ** 0.5 / record[RADIUS] + 1e-12
        else:
            # A plunge, as next to a run, says nothing about the curvature at the optimum.
            if gain > -10 * record[PROMISE]:
                correct_curvature(curvature, step, fall, rows[0])
            if gain > 0.6 * record[PROMISE]:
                record[RADIUS] = max(record[RADIUS], 2.5 * length)
            elif not gain > 0.1 * record[PROMISE]:
                record[RADIUS] = length * (0.5 if gain > 0 else 0.25)
        if gain > 0:
            record[VALUE] = values[k]
            for i in range(d):
                points[k, i], slope[i] = trials[k, i], gradients[k, i]
        for i in range(d):
            rows[3, i] = max(-points[k, i], -record[RADIUS])
            rows[4, i] = min(1 - points[k, i], record[RADIUS])
            step[i] = 0.0
        promise = best_step(curvature, slope, rows[3:5], step, square, rows)
        record[PROMISE] = promise if promise > tolerance and record[RADIUS] > 1e-10 else 0.0
        for i in range(d if record[PROMISE] else 0):
            trials[k, i] = min(max(points[k, i] + step[i], 0.0), 1.0)
        count += record[PROMISE] > 0
    return count
