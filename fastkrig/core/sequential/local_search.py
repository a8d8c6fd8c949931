"""Local searches on a criterion from several starts. The caller evaluates it between the steps."""

from fastkrig.core.compiler.jit import Array, jit
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.covariance.gradients import add_input_gradient
from fastkrig.core.covariance.program import Program
from fastkrig.core.exact.polynomial import Polynomial, add_trend_gradient, fill_terms
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.exact.prediction import (
    fill_correlations,
    fill_means,
    to_kriging_weights,
    variance_at,
)
from fastkrig.core.linalg.trust_region import best_step, correct_curvature

VALUE, RADIUS, PREDICTED_GAIN = range(3)


@jit
def moments_with_slopes(
    posterior: PosteriorArrays,
    polynomial: Polynomial,
    variance: float,
    Z: Array,
    moments: Array,
    slopes: Array,
    rows: Array,
    terms: Array,
    lanes: Array,
) -> None:
    """Write means and deviations as two rows, and add their gradients, for a unit kernel.

    The scratch space is one of `rows` for the correlations, three of `terms`, and `lanes`.
    """
    n, p, points = posterior.n, len(posterior.triangle), posterior.points
    program = Program(posterior.code, posterior.values)
    for i in range(len(Z)):
        z, of_mean, of_std = Z[i], slopes[0, i], slopes[1, i]
        fill_correlations(program, points, n, z, rows[0])
        fill_terms(polynomial, z, terms[0])
        fill_means(n, posterior.weights, posterior.coefficients, rows, terms, terms[2:])
        std = (variance * variance_at(posterior, 1.0, rows[0], terms[0], terms[1])) ** 0.5
        moments[0, i], moments[1, i] = terms[2, 0], std
        add_input_gradient(program, z, points, n, posterior.weights[0], of_mean, lanes)
        add_trend_gradient(polynomial, z, posterior.coefficients[0], of_mean)
        to_kriging_weights(posterior, rows, terms[:1])
        for j in range(n):
            rows[0, j] = -rows[0, j]
        add_input_gradient(program, z, points, n, rows[0], of_std, lanes)
        add_trend_gradient(polynomial, z, terms[0][:p], of_std)
        for column in range(len(z)):
            of_std[column] *= variance / std if std > 0 else 0.0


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
    """Take in the values at the trials, write the next ones, and count the searches that go on.

    Each is a quasi-Newton search in a trust region of the unit cube. `records` has its value so
    far, which starts at -inf, its radius, and the gain that its trial predicts, zero once it ends.
    """
    count, d = 0, points.shape[1]
    step, fall = rows[5], rows[6]
    for k in range(len(points)):
        record, curvature, slope = records[k], curvatures[k], slopes[k]
        if not record[PREDICTED_GAIN] > 0:
            continue
        gain, length = values[k] - record[VALUE], 0.0
        for i in range(d):
            step[i], fall[i] = trials[k, i] - points[k, i], slope[i] - gradients[k, i]
            length = max(length, abs(step[i]))
        if length == 0:
            for i in range(d):
                curvature[i, i] = dot(gradients[k], gradients[k], d) ** 0.5 / record[RADIUS] + 1e-12
        else:
            # A steep fall, as next to a run, says nothing about the curvature at the optimum.
            if gain > -10 * record[PREDICTED_GAIN]:
                correct_curvature(curvature, step, fall, rows[0])
            if gain > 0.6 * record[PREDICTED_GAIN]:
                record[RADIUS] = max(record[RADIUS], 2.5 * length)
            elif not gain > 0.1 * record[PREDICTED_GAIN]:
                record[RADIUS] = length * (0.5 if gain > 0 else 0.25)
        if gain > 0:
            record[VALUE] = values[k]
            for i in range(d):
                points[k, i], slope[i] = trials[k, i], gradients[k, i]
        for i in range(d):
            rows[3, i] = max(-points[k, i], -record[RADIUS])
            rows[4, i] = min(1 - points[k, i], record[RADIUS])
            step[i] = 0.0
        predicted = best_step(curvature, slope, rows[3:5], step, square, rows)
        record[PREDICTED_GAIN] = (
            predicted if predicted > tolerance and record[RADIUS] > 1e-10 else 0.0
        )
        for i in range(d if record[PREDICTED_GAIN] else 0):
            trials[k, i] = min(max(points[k, i] + step[i], 0.0), 1.0)
        count += record[PREDICTED_GAIN] > 0
    return count
