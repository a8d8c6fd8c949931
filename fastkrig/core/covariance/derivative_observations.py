"""Covariances between values and first derivatives of a smooth process.

The jet of a kernel at two points is a matrix: entry (a, b) is its derivative by input a - 1 of the
first point and by input b - 1 of the second, where the index zero means no derivative. The values
of the program may be complex. A tiny imaginary part then carries the derivative along it, exact to
rounding, so the formulas are written once.
"""

import math
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inner, jit
from fastkrig.core.compiler.tasks import tasks
from fastkrig.core.covariance import program as families
from fastkrig.core.covariance.program import (
    COLUMN,
    COLUMN_COUNT,
    ENDS_TERM,
    FAMILY,
    OFFSET,
    POWER,
    SCALE,
    WEIGHT,
)
from fastkrig.core.covariance.special_profiles import matern_nodes


@inner
def _matern(nu: Any, squared: Any) -> tuple[Any, Any, Any]:
    if squared.real == 0:
        return squared + 1, nu / (1 - nu), squared
    step, low, high = matern_nodes(nu.real)
    mass = value = slope = bend = 0 * squared
    for k in range(low, high):
        weight = np.exp(nu * (k * step - math.expm1(k * step)))
        rate = math.exp(-k * step)
        term = weight * np.exp(-squared * rate / 2)
        mass = mass + weight
        value = value + term
        slope = slope - term * rate
        bend = bend + term * rate**2
    return value / mass, slope / mass, bend / mass


@inner
def _radial(family: int, power: Any, squared: Any) -> tuple[Any, Any, Any]:
    """Return a profile and its first two derivatives by half the squared distance."""
    if family == families.GAUSSIAN:
        value = np.exp(-squared)
        return value, -2 * value, 4 * value
    if family == families.MATERN:
        return _matern(power, squared)
    if family == families.RATIONAL:
        base = 1 + squared / (2 * power)
        value = np.exp(-power * np.log(base))
        return value, -value / base, value * (1 + 1 / power) / (base * base)
    u = np.sqrt(squared)
    if family <= families.RADIAL_MATERN52:
        decay = np.exp(-u)
        if family == families.RADIAL_MATERN32:
            return (1 + u) * decay, -decay, decay / (u + 1e-150)
        return (1 + u + squared / 3) * decay, -(1 + u) * decay / 3, decay / 3
    # What is left reads one input, so its second derivative in u gives the last result.
    angle = (math.pi if family == families.SINC else 2 * math.pi) * (u + 1e-30)
    sinc, cosine, square = np.sin(angle) / angle, np.cos(angle), 4 * math.pi**2
    if family == families.COSINE:
        value, slope, second = cosine, -square * sinc, -square * cosine
    elif family == families.PERIODIC:
        depth = 1 / (power * power)
        value = np.exp(depth * (cosine - 1))
        slope = -square * depth * sinc * value
        second = square * depth * (depth * np.sin(angle) ** 2 - cosine) * value
    else:
        series = -1 / 3 + angle**2 / 30 - angle**4 / 840 + angle**6 / 45360
        value = sinc
        slope = math.pi**2 * (series if angle.real < 0.05 else (cosine - sinc) / angle**2)
        second = -(math.pi**2) * sinc - 2 * slope
    return value, slope, (second - slope) / (squared + 1e-150)


@inner
def _leaf_jet(
    code: Indices, values: Any, header: int, x: Array, z: Array, out: Any, rows: Any
) -> None:
    """Write a leaf's jet.

    It is `value`, ±`slope`·g at the edges and -`bend`·g·gᵀ - diag(e) inside.
    """
    family, g, e = code[header, FAMILY], rows[0], rows[1]
    first = header + 1
    stop = header + 1 + code[header, COLUMN_COUNT]
    for a in range(len(g)):
        g[a] = e[a] = 0.0
    total, polynomial = 0 * values[0, 0], 0 * values[0, 0] + 1
    for row in range(first, stop):
        a, scale = code[row, COLUMN] + 1, values[row, SCALE]
        gap = min(max(x[a - 1] - z[a - 1], -1e60 / scale.real), 1e60 / scale.real)
        u = abs(gap) * scale
        if family >= families.GAUSSIAN:
            total, g[a], e[a] = total + u * u, gap * scale * scale, scale * scale
            continue
        factor, first_ratio, second_ratio = 1 + u, -1 / (1 + u), (u - 1) / (1 + u)
        if family == families.TENSOR_MATERN52:
            factor += u * u / 3
            first_ratio = -(1 + u) / (3 * factor)
            second_ratio = (u * u - u - 1) / (3 * factor)
        total = total + u
        polynomial = polynomial * factor
        g[a] = first_ratio * gap * scale * scale
        e[a] = second_ratio * scale * scale - g[a] * g[a]
    if family < families.GAUSSIAN:
        value = slope = bend = polynomial * np.exp(-total) if total.real < 700 else 0 * total
    elif family == families.LINEAR:
        value = slope = bend = 0 * total
    else:
        value, slope, bend = _radial(family, values[stop - 1, POWER], total)
    weight = values[header, WEIGHT]
    value, slope, bend = value * weight, slope * weight, bend * weight
    out[0, 0] = value + values[header, OFFSET]
    for b in range(1, len(g)):
        out[0, b] = -slope * g[b]
    for a in range(1, len(out)):
        out[a, 0], across = slope * g[a], -bend * g[a]
        for b in range(1, len(g)):
            out[a, b] = across * g[b]
        out[a, a] -= slope * e[a]
    for row in range(first, stop if family == families.LINEAR else 0):
        a = code[row, COLUMN] + 1
        out[0, 0], out[0, a] = out[0, 0] + weight * x[a - 1] * z[a - 1], weight * x[a - 1]
        if a < len(out):
            out[a, 0], out[a, a] = weight * z[a - 1], weight


@inner
def _multiply(term: Any, leaf: Any) -> None:
    """Apply the product rule in place, from the entries that no other needs."""
    for a in range(len(term) - 1, -1, -1):
        for b in range(term.shape[1] - 1, -1, -1):
            result = term[a, b] * leaf[0, 0]
            if a or b:
                result += term[0, 0] * leaf[a, b]
            if a and b:
                result += term[a, 0] * leaf[0, b] + term[0, b] * leaf[a, 0]
            term[a, b] = result


@jit
def fill_derivative_covariances(
    tickets: Indices,
    code: Indices,
    values: Any,
    left: Array,
    left_starts: Indices,
    right: Array,
    right_starts: Indices,
    is_symmetric: bool,
    out: Array,
    jets: Any,
    rows: Any,
) -> None:
    """Add the covariances of two sets of observations to `out`, or their imaginary parts if any.

    An observation is a row: its point, its index in a jet, and a factor. Those of one point lie
    between two starts, and a task is one point on the left. `jets` is scratch space for two jets,
    which need but one row if there are only values on the left.
    """
    is_step = values.itemsize > 8
    for task in tasks(tickets):
        for other in range(task if is_symmetric else 0, len(right_starts) - 1):
            x, z = left[left_starts[task]], right[right_starts[other]]
            header, starts_term = 0, True
            while header < len(code):
                _leaf_jet(code, values, header, x, z, jets[0 if starts_term else 1], rows)
                if not starts_term:
                    _multiply(jets[0], jets[1])
                starts_term = code[header, ENDS_TERM] != 0
                header += 1 + code[header, COLUMN_COUNT]
                for i in range(left_starts[task], left_starts[task + 1] if starts_term else 0):
                    for j in range(right_starts[other], right_starts[other + 1]):
                        entry = jets[0, int(left[i, -2]), int(right[j, -2])]
                        out[i, j] += (
                            (entry.imag if is_step else entry.real) * left[i, -1] * right[j, -1]
                        )
                        if is_symmetric and other > task:
                            out[j, i] = out[i, j]
