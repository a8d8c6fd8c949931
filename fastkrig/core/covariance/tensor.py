"""The tensor form: the product of a positive profile over the inputs, with one exponential."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices, inner
from fastkrig.core.covariance import formulas
from fastkrig.core.covariance.derived import derived
from fastkrig.core.covariance.formulas import Term, p, split_exponential, u
from fastkrig.core.covariance.leaves import (
    BY_INPUT,
    FACTOR,
    FAR,
    NEAR,
    NEGLIGIBLE,
    PROFILE,
    STORED,
    STRIP,
    SUM,
    add_slope,
    add_to_sum,
    fill_block,
    scaled_difference,
)
from fastkrig.core.covariance.program import COLUMN, COLUMN_COUNT, SCALE, SHAPE, Program
from fastkrig.core.simd.elementary import LARGEST_EXPONENT, exp_minus, from_log, log
from fastkrig.core.simd.lanes import WIDTH, absolute, at_most, if_less, load, on_stack, splat, store

# Up to this many columns, a leaf whose exponential underflows is negligible whatever its factors
# are. A wider one is lowered to a product of leaves.
MOST_COLUMNS = 64
_DIFFERENCE = formulas.symbol("h")


@derived(u, p)
def factor_and_exponent(profile: Any) -> tuple[Term, ...]:
    return split_exponential(profile.value)


@derived(u, p)
def by_log_values(profile: Any) -> tuple[Term, ...]:
    """Return the log profile's derivatives by the logarithms of the scale and of the shape."""
    return u * profile.derivative / profile.value, p * profile.shape_derivative / profile.value


@derived(p)
def _has_shape(profile: Any) -> tuple[Term, ...]:
    return (profile.has_shape,)


@derived(_DIFFERENCE, p)
def by_difference(profile: Any) -> tuple[Term, ...]:
    """Return the log profile's derivative by the scaled difference, which is zero at a cusp."""
    over_u = profile.derivative / u / profile.value
    if not formulas.divides_by(over_u, u):
        return (_DIFFERENCE * formulas.substitute(over_u, {u: abs(_DIFFERENCE)}),)
    distance = abs(_DIFFERENCE) + 1e-250
    slope = formulas.substitute(profile.derivative / profile.value, {u: distance})
    return (slope * formulas.if_less(NEAR, distance, formulas.if_less(_DIFFERENCE, 0, -1, 1), 0),)


@derived(u, p)
def _block_parts(profile: Any) -> tuple[Term, ...]:
    ratios = profile.derivative / u / profile.value, profile.second_derivative / profile.value
    return *split_exponential(profile.value), *ratios


@inner
def leaf_parts(
    family: Any,
    code: Indices,
    values: Array,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    work: Array,
) -> None:
    program = Program(code, values)
    for j in range(0, count, WIDTH):
        factor = splat(1.0)
        exponent = splat(0.0)
        for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
            distance = absolute(scaled_difference(program, row, x, points, start + j))
            parts = factor_and_exponent(family, (distance, values[row, SHAPE]))
            factor *= parts[0]
            exponent += parts[1]
        store(work, FACTOR + j, factor)
        store(work, SUM + j, exponent)


@inner
def leaf_parts_of_powers(
    family: None,
    code: Indices,
    values: Array,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    work: Array,
) -> None:
    """Do as `leaf_parts` for exp(-uᵖ), whose logarithms are faster in a loop of their own."""
    program = Program(code, values)
    logs = on_stack(1, STRIP)[0]
    for j in range(0, count, WIDTH):
        store(work, FACTOR + j, splat(1.0))
        store(work, SUM + j, splat(0.0))
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        for j in range(0, count, WIDTH):
            store(logs, j, log(absolute(scaled_difference(program, row, x, points, start + j))))
        for j in range(0, count, WIDTH):
            raised = from_log(load(logs, j), values[row, SHAPE])
            store(work, SUM + j, load(work, SUM + j) + raised)


@inner
def leaf_values(
    family: None,
    weight: float,
    offset: float,
    shape: float,
    count: int,
    with_derivatives: bool,
    work: Array,
    out: Array,
) -> None:
    for j in range(0, count, WIDTH):
        exponent = load(work, SUM + j)
        # The factor overflows only where the exponent is out of range.
        value = if_less(exponent, LARGEST_EXPONENT, load(work, FACTOR + j) * exp_minus(exponent), 0)
        value = if_less(value, NEGLIGIBLE, 0.0, value)
        store(out, j, value * weight + offset)
        if with_derivatives:
            store(work, PROFILE + j, value)


@inner
def leaf_derivatives(
    family: Any,
    code: Indices,
    values: Array,
    header: int,
    x: Array,
    points: Array,
    start: int,
    count: int,
    work: Array,
    shares: Array,
    mode: int,
    out: Array,
) -> None:
    program = Program(code, values)
    has_shape = _has_shape(family, (0.0,))[0] != 0
    for j in range(0, count, WIDTH):
        store(shares, j, load(shares, j) * load(work, PROFILE + j))
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        shape = values[row, SHAPE]
        by_scale = splat(0.0)
        by_shape = splat(0.0)
        if mode & BY_INPUT:
            for j in range(0, count, WIDTH):
                difference = scaled_difference(program, row, x, points, start + j)
                difference = if_less(absolute(difference), FAR, difference, 0.0)
                slope = load(shares, j) * by_difference(family, (difference, shape))[0]
                if mode & STORED:
                    add_slope(program, row, start + j, slope, out)
                else:
                    by_scale += slope
        else:
            for j in range(0, count, WIDTH):
                difference = scaled_difference(program, row, x, points, start + j)
                slopes = by_log_values(family, (at_most(absolute(difference), FAR), shape))
                if mode & STORED:
                    store(out, (2 * row + SCALE, j), load(shares, j) * slopes[0])
                    if has_shape:
                        store(out, (2 * row + SHAPE, j), load(shares, j) * slopes[1])
                else:
                    by_scale += load(shares, j) * slopes[0]
                    if has_shape:
                        by_shape += load(shares, j) * slopes[1]
        if not mode & STORED:
            add_to_sum(out, row, SCALE, by_scale)
            add_to_sum(out, row, SHAPE, by_shape)


@inner
def leaf_block(
    family: Any, code: Indices, values: Any, header: int, x: Array, z: Array, out: Any, rows: Any
) -> None:
    for a in range(rows.shape[1]):
        rows[0, a] = rows[1, a] = 0.0
    exponent = 0 * values[0, 0]
    factor = 0 * values[0, 0] + 1
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        a = code[row, COLUMN] + 1
        scale = values[row, SCALE]
        difference = min(max(x[a - 1] - z[a - 1], -FAR / scale.real), FAR / scale.real)
        parts = _block_parts(family, (abs(difference) * scale + 1 / FAR, values[row, SHAPE]))
        factor = factor * parts[0]
        exponent = exponent + parts[1]
        rows[0, a] = parts[2] * difference * scale * scale
        rows[1, a] = parts[3] * scale * scale - rows[0, a] * rows[0, a]
    value = factor * np.exp(-exponent) if exponent.real < LARGEST_EXPONENT else 0 * exponent
    fill_block(values, header, (value, value, value), rows, out)


FUNCTIONS = {
    "leaf_parts": leaf_parts,
    "leaf_values": leaf_values,
    "leaf_derivatives": leaf_derivatives,
    "leaf_block": leaf_block,
}
