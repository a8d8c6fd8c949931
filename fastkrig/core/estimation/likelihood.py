"""The likelihood's algebra, once the runs are whitened. Every kind of model shares it.

`rows` holds an orthonormal basis of the whitened trend terms, and then each output's whitened
residuals, as `least_squares` leaves them. The outputs share the correlation.
"""

import math
from typing import Any

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.covariance.assembly import add_multiple, dot
from fastkrig.core.estimation.search import VARIANCE
from fastkrig.core.linalg.cholesky import EPSILON

# The rows of `variances`: the one that the value is at, and the one that would maximise it.
USED, BEST = range(2)
# The information of more outputs than this is estimated from as many random mixtures of them.
MOST_PROBES = 4
# In units of the variance of y. It keeps the logarithm finite when the trend alone fits the data.
LEAST_VARIANCE = 1e-32


def is_rounding(squares: Any, n: int, largest: Any) -> Any:
    """Tell whether a sum of n squared residuals is only the rounding of values that large."""
    error = 8 * EPSILON * largest
    return squares <= n * error * error


is_rounding_for = inner(is_rounding)


@inner
def log_likelihood(
    log_determinant: float,
    triangle: Array,
    squares: Array,
    n_runs: int,
    restricted: bool,
    variance: float,
    least_variance: float,
    variances: Array,
) -> tuple[float, float]:
    """Return the log-likelihood and its derivative by the log variance, and write `variances`.

    A `variance` of zero is concentrated out, for each output.
    """
    n_lost = len(triangle) if restricted else 0
    freedom = n_runs - n_lost
    m = len(squares)
    for term in range(n_lost):
        log_determinant += 2 * math.log(triangle[term, term])
    logs = misfit = 0.0
    for output in range(m):
        best = variances[BEST, output] = max(squares[output] / max(freedom, 1), least_variance)
        used = variances[USED, output] = variance if variance else best
        logs += math.log(2 * math.pi * used)
        misfit += squares[output] / used
    return -(freedom * logs + m * log_determinant + misfit) / 2, (misfit - m * freedom) / 2


@inner
def fill_duals(rows: Array, variances: Array, duals: Array, mixer: Array) -> None:
    """Write the whitened D for which the gradient is -m·tr((C⁻¹ - DᵀD)·∂C) / 2, with m outputs.

    The duals are the standardised residuals, after the basis if the likelihood is restricted.
    `mixer` gets the weights that make the information's probes from those residuals.
    """
    m = variances.shape[1]
    skipped = len(rows) - len(duals)
    for i in range(len(duals)):
        output = i - len(duals) + m
        factor = 1.0 if output < 0 else 1 / math.sqrt(m * variances[USED, output])
        for j in range(duals.shape[1]):
            duals[i, j] = rows[skipped + i, j] * factor
    seed = 1
    for probe in range(len(mixer)):
        for output in range(m):
            seed = seed * 48271 % (2**31 - 1)
            exact = math.sqrt(m) if probe == output else 0.0
            mixer[probe, output] = exact if m <= MOST_PROBES else 1.0 - (seed >> 15 & 2)


@inner
def mix(mixer: Array, duals: Array, out: Array) -> None:
    """Write the probes, which are mixtures of the last duals, padded with zeros."""
    first = len(duals) - mixer.shape[1]
    for probe in range(len(mixer)):
        for j in range(out.shape[1]):
            out[probe, j] = 0.0
        for output in range(mixer.shape[1]):
            add_multiple(out[probe], mixer[probe, output], duals[first + output], duals.shape[1])


@inner
def average_information(
    entries: Any,
    rows: Array,
    m: int,
    is_concentrated: bool,
    probes: Array,
    images: Array,
    out: Array,
) -> None:
    """Write the average information, which stands in for minus the Hessian at O(n²) cost.

    With v the product of a derivative of the covariance and the weights, it is vᵀPv / 2, where P
    is C⁻¹ less the trend's part (Gilmour, Thompson and Cullis, 1995). It is never indefinite.
    `images` holds L⁻¹v at a fixed variance, for each whitened probe and entry. It is overwritten.
    """
    size = len(entries)
    n = rows.shape[1]
    for probe in range(len(probes)):
        residual = probes[probe]
        squares = dot(residual, residual, n)
        for i in range(size):
            image = images[probe * size + i]
            share = 1.0 if entries[i].role == VARIANCE else 0.0
            for term in range(len(rows) - m):
                add_multiple(image, -dot(image, rows[term], n), rows[term], n)
            if is_concentrated and squares > 0:
                share = -dot(image, residual, n) / squares
            add_multiple(image, share, residual, n)
            for j in range(i + 1):
                product = dot(image, images[probe * size + j], n) * (m / len(probes) / 2)
                out[i, j] = out[j, i] = product + (out[i, j] if probe else 0.0)
