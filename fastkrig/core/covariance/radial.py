"""The radial form: a profile of the scaled Euclidean distance."""

from typing import Any

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance import formulas, leaves
from fastkrig.core.covariance.derived import derived
from fastkrig.core.covariance.formulas import Formula, Term, p, split_exponential, u
from fastkrig.core.covariance.leaves import (
    BY_INPUT,
    BY_SHAPE,
    FACTOR,
    FAR,
    NEAR,
    PROFILE,
    SLOPE,
    STORED,
    SUM,
    add_slope,
    add_to_sum,
    fill_block,
    scaled_difference,
    unless_negligible,
)
from fastkrig.core.covariance.program import COLUMN, COLUMN_COUNT, FAMILY, SCALE, SHAPE, Program
from fastkrig.core.simd.lanes import WIDTH, absolute, at_most, if_less, load, splat, store

# The squared scaled distance, and the profile's exponential with its exponent.
SQUARED = formulas.symbol("t")
DECAY = formulas.symbol("decay")
EXPONENT = formulas.symbol("e")
# Beyond this exponent a profile is negligible, and its derivatives could be subnormal.
LARGEST_EXPONENT = 300.0


def _substitute_squared(formula: Formula, squared: Formula = SQUARED) -> Formula:
    return formulas.substitute(formula, {u: formulas.sqrt(squared)})


@derived(SQUARED, p)
def factor_and_exponent(profile: Any) -> tuple[Term, ...]:
    return split_exponential(_substitute_squared(profile.value))


@derived(EXPONENT)
def exponential(profile: Any) -> tuple[Term, ...]:
    if split_exponential(profile.value)[1] == formulas.ZERO:
        return (1.0,)
    return (formulas.if_less(EXPONENT, LARGEST_EXPONENT, formulas.exp(-EXPONENT), 0),)


@derived(SQUARED, p, DECAY)
def slopes(profile: Any) -> tuple[Term, ...]:
    """Return the derivatives by half the squared distance, and by the log shape."""
    decay = formulas.exp(-split_exponential(profile.value)[1])
    known = {} if decay == formulas.ONE else {decay: DECAY}
    slope, by_shape = (
        _substitute_squared(formulas.substitute(formula, known), SQUARED + NEAR**2)
        for formula in (profile.derivative / u, p * profile.shape_derivative)
    )
    return formulas.if_less(NEAR**2, SQUARED, slope, 0), by_shape


@derived(SQUARED, p)
def _derivatives(profile: Any) -> tuple[Term, ...]:
    # The curvature loses digits near zero, where squared differences multiply it.
    slope = profile.derivative / u
    curvature = (profile.second_derivative - slope) / u**2
    return tuple(
        _substitute_squared(f, SQUARED + FAR**-2) for f in (profile.value, slope, curvature)
    )


@inner
def leaf_parts(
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
    program = Program(code, values)
    for j in range(0, count, WIDTH):
        squared = splat(0.0)
        for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
            difference = scaled_difference(program, row, x, points, start + j)
            squared += difference * difference
        store(work, SUM + j, at_most(squared, FAR**2))


@inner
def leaf_values(
    family: Any,
    weight: float,
    offset: float,
    shape: float,
    count: int,
    with_derivatives: bool,
    work: Array,
    out: Array,
) -> None:
    for j in range(0, count, WIDTH):
        factor, exponent = factor_and_exponent(family, (load(work, SUM + j), shape))
        store(out, j, factor)
        store(work, FACTOR + j, exponent)
    for j in range(0, count, WIDTH):
        decay = exponential(family, (load(work, FACTOR + j),))[0]
        value = unless_negligible(load(out, j) * decay)
        store(out, j, value * weight + offset)
        if with_derivatives:
            store(work, FACTOR + j, decay)
            store(work, PROFILE + j, value)
    for j in range(0, count if with_derivatives else 0, WIDTH):
        slope, by_shape = slopes(family, (load(work, SUM + j), shape, load(work, FACTOR + j)))
        store(work, SLOPE + j, slope)
        store(work, BY_SHAPE + j, by_shape)


@inline
def apply_slopes(row: int, count: int, work: Array, shares: Array, mode: int, out: Array) -> None:
    """Give the derivative by the shape to a row, and multiply the shares by the profile's slope."""
    for j in range(0, count, WIDTH):
        by_shape = load(shares, j) * load(work, BY_SHAPE + j)
        if mode == STORED:
            store(out, (2 * row + SHAPE, j), by_shape)
        elif not mode & BY_INPUT:
            add_to_sum(out, row, SHAPE, by_shape)
        store(shares, j, load(shares, j) * load(work, SLOPE + j))


@inner
def leaf_derivatives(
    family: None,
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
    if code[header, COLUMN_COUNT]:
        apply_slopes(header + 1, count, work, shares, mode, out)
    for row in range(header + 1, header + 1 + code[header, COLUMN_COUNT]):
        by_scale = splat(0.0)
        for j in range(0, count, WIDTH):
            difference = scaled_difference(program, row, x, points, start + j)
            difference = if_less(absolute(difference), FAR, difference, 0.0)
            term = load(shares, j) * difference
            if not mode & STORED:
                by_scale += term if mode & BY_INPUT else term * difference
            elif mode & BY_INPUT:
                add_slope(program, row, start + j, term, out)
            else:
                store(out, (2 * row + SCALE, j), term * difference)
        if not mode & STORED:
            add_to_sum(out, row, SCALE, by_scale)


@inner
def radial_derivatives(family: Any, squared: Any, shape: Any) -> tuple[Any, Any, Any]:
    return _derivatives(family, (squared, shape))


@inner
def leaf_block(
    family: None, code: Indices, values: Any, header: int, x: Array, z: Array, out: Any, rows: Any
) -> None:
    for a in range(rows.shape[1]):
        rows[0, a] = rows[1, a] = 0.0
    squared = 0 * values[0, 0]
    last = header + code[header, COLUMN_COUNT]
    for row in range(header + 1, last + 1):
        a = code[row, COLUMN] + 1
        scale = values[row, SCALE]
        difference = min(max(x[a - 1] - z[a - 1], -FAR / scale.real), FAR / scale.real) * scale
        squared += difference * difference
        rows[0, a] = difference * scale
        rows[1, a] = scale * scale
    shape = values[min(header + 1, last), SHAPE]
    profile = leaves.radial_derivatives(code[header, FAMILY], (squared, shape))
    fill_block(values, header, profile, rows, out)


FUNCTIONS = {
    "leaf_parts": leaf_parts,
    "leaf_values": leaf_values,
    "leaf_derivatives": leaf_derivatives,
    "leaf_block": leaf_block,
    "radial_derivatives": radial_derivatives,
}
