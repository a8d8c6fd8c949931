"""Local searches on a criterion from several starts. The caller evaluates it between the steps."""

from typing import NamedTuple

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
from fastkrig.core.sequential.acquisition import log_improvement

VALUE, RADIUS, PREDICTED_GAIN = range(3)


class Searches(NamedTuple):
    """The state of several local searches, with one entry each on the first axis.

    `records` has the value so far, which starts at -inf, the trust region's radius, and the gain
    that the trial is predicted to bring, which is zero once the search has ended.
    """

    trials: Array
    points: Array
    slopes: Array
    curvatures: Array
    boxes: Array  # the lower and the upper bounds
    records: Array
    square: Array  # scratch space of shape (d, d)
    rows: Array  # scratch space of shape (7, d)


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
    n = posterior.n
    p = len(posterior.triangle)
    points = posterior.points
    program = Program(posterior.code, posterior.values)
    for i in range(len(Z)):
        z = Z[i]
        of_mean = slopes[0, i]
        of_std = slopes[1, i]
        fill_correlations(program, points, n, z, rows[0])
        fill_terms(polynomial, z, terms[0])
        fill_means(n, posterior.weights, posterior.coefficients, rows, terms, terms[2:])
        std = (variance * variance_at(posterior, 1.0, rows[0], terms[0], terms[1])) ** 0.5
        moments[0, i] = terms[2, 0]
        moments[1, i] = std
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
    searches: Searches,
    tolerance: float,
) -> int:
    """Take in the values at the trials, write the next ones, and count the searches that go on.

    Each is a quasi-Newton search in a trust region.
    """
    trials, points, slopes, curvatures, boxes, records, square, rows = searches
    count = 0
    d = points.shape[1]
    step = rows[5]
    fall = rows[6]
    for k in range(len(points)):
        record = records[k]
        curvature = curvatures[k]
        slope = slopes[k]
        if not record[PREDICTED_GAIN] > 0:
            continue
        gain = values[k] - record[VALUE]
        length = 0.0
        for i in range(d):
            step[i] = trials[k, i] - points[k, i]
            fall[i] = slope[i] - gradients[k, i]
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
                points[k, i] = trials[k, i]
                slope[i] = gradients[k, i]
        for i in range(d):
            rows[3, i] = max(boxes[k, 0, i] - points[k, i], -record[RADIUS])
            rows[4, i] = min(boxes[k, 1, i] - points[k, i], record[RADIUS])
            step[i] = 0.0
        predicted = best_step(curvature, slope, rows[3:5], step, square, rows)
        record[PREDICTED_GAIN] = (
            predicted if predicted > tolerance and record[RADIUS] > 1e-10 else 0.0
        )
        for i in range(d if record[PREDICTED_GAIN] else 0):
            trials[k, i] = min(max(points[k, i] + step[i], boxes[k, 0, i]), boxes[k, 1, i])
        count += record[PREDICTED_GAIN] > 0
    return count


@jit
def search_improvement(
    posterior: PosteriorArrays,
    polynomial: Polynomial,
    variance: float,
    best: float,
    scaling: Array,
    searches: Searches,
    most_steps: int,
    tolerance: float,
    work: Array,
    moments: Array,
    slopes: Array,
    rows: Array,
    terms: Array,
    lanes: Array,
) -> None:
    """Run whole searches on the logarithm of the expected improvement below `best`.

    The posterior sees a trial u at scaling[0] + u·scaling[1]. `work` has a row like u for each
    search and one more, `moments` the shape (3, searches), and `slopes` the shape (2, 1, d).
    """
    count, d = searches.trials.shape
    values = moments[2]
    z = work[count:]
    for _ in range(most_steps):
        for k in range(count):
            if not searches.records[k, PREDICTED_GAIN] > 0:
                continue
            for i in range(d):
                z[0, i] = scaling[0, i] + searches.trials[k, i] * scaling[1, i]
                slopes[0, 0, i] = slopes[1, 0, i] = 0.0
            moments_with_slopes(
                posterior, polynomial, variance, z, moments, slopes, rows, terms, lanes
            )
            values[k], by_gap, by_std = log_improvement(best - moments[0, 0], moments[1, 0])
            for i in range(d):
                work[k, i] = (by_std * slopes[1, 0, i] - by_gap * slopes[0, 0, i]) * scaling[1, i]
        if not advance(values, work, searches, tolerance):
            return
