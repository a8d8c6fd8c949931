"""The nonstationary form: the sum over the inputs of a covariance of two coordinates."""

from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inner
from fastkrig.core.covariance import formulas
from fastkrig.core.covariance.derived import derived
from fastkrig.core.covariance.formulas import Term
from fastkrig.core.covariance.leaves import BY_INPUT, PROFILE, STORED, SUM, add_slope, add_to_sum
from fastkrig.core.covariance.program import COLUMN, COLUMN_COUNT, OFFSET, SCALE, WEIGHT, Program
from fastkrig.core.simd.lanes import WIDTH, load, splat, store


@derived(formulas.z, formulas.x)
def value_and_slope(covariance: Any) -> tuple[Term, ...]:
    return covariance.value, covariance.derivative


@derived(formulas.z, formulas.x)
def _mixed_derivative(covariance: Any) -> tuple[Term, ...]:
    return (covariance.second_derivative,)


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
    for j in range(0, count, WIDTH):
        value = splat(0.0)
        for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
            column = code[row, COLUMN]
            value += value_and_slope(family, (load(points, (column, start + j)), x[column]))[0]
        store(work, SUM + j, value)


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
        store(out, j, load(work, SUM + j) * weight + offset)
        if with_derivatives:
            store(work, PROFILE + j, load(work, SUM + j))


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
    if not mode & BY_INPUT:
        return
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        column = code[row, COLUMN]
        for j in range(0, count, WIDTH):
            slope = value_and_slope(family, (load(points, (column, start + j)), x[column]))[1]
            if mode & STORED:
                add_slope(Program(code, values), row, start + j, load(shares, j) * slope, out)
            else:
                add_to_sum(out, row, SCALE, load(shares, j) * slope)


@inner
def leaf_diagonal(family: Any, code: Indices, values: Array, header: int, x: Array) -> float:
    value = 0.0
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        value += value_and_slope(family, (x[code[row, COLUMN]], x[code[row, COLUMN]]))[0]
    return value


@inner
def leaf_block(
    family: Any, code: Indices, values: Any, header: int, x: Array, z: Array, out: Any, rows: Any
) -> None:
    for a in range(len(out)):
        for b in range(out.shape[1]):
            out[a, b] = 0.0
    weight = values[header, WEIGHT]
    out[0, 0] = values[header, OFFSET]
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        a = code[row, COLUMN] + 1
        value, slope = value_and_slope(family, (z[a - 1], x[a - 1]))
        out[0, 0] += weight * value
        out[0, a] = weight * value_and_slope(family, (x[a - 1], z[a - 1]))[1]
        if a < len(out):
            out[a, 0] = weight * slope
            out[a, a] = weight * _mixed_derivative(family, (z[a - 1], x[a - 1]))[0]


FUNCTIONS = {
    "leaf_parts": leaf_parts,
    "leaf_values": leaf_values,
    "leaf_derivatives": leaf_derivatives,
    "leaf_diagonal": leaf_diagonal,
    "leaf_block": leaf_block,
}
