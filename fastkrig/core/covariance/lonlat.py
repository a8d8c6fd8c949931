"""The form for longitude and latitude: a profile of the chord between two points of a sphere.

A leaf has two columns, in degrees. The chord is in degrees of arc too, so the sphere's radius is
180/π. Its square, by the haversine formula, is multiplied by both columns' scales, which are equal.
"""

import math

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance import radial
from fastkrig.core.covariance.leaves import BY_INPUT, FAR, STORED, SUM, add_slope, add_to_sum
from fastkrig.core.covariance.program import COLUMN, SCALE, Program
from fastkrig.core.simd.elementary import cos_pi, sin_pi
from fastkrig.core.simd.lanes import WIDTH, Lanes, absolute, at_most, load, splat, store

DIAMETER = 360 / math.pi


@inline
def _angles(
    code: Indices, header: int, x: Array, points: Array, j: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the two differences in whole turns, and the cosines of the points' latitudes."""
    longitude = code[header + 1, COLUMN]
    latitude = code[header + 2, COLUMN]
    east = x[longitude] - load(points, (longitude, j))
    theirs = load(points, (latitude, j))
    # Division is exact at the poles and across the date line, where a reciprocal need not be.
    return east / 360, (x[latitude] - theirs) / 360, cos_pi(theirs / 180)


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
    factor = min(values[header + 1, SCALE] * values[header + 2, SCALE] * DIAMETER**2, FAR**2)
    own_cosine = cos_pi(splat(x[code[header + 2, COLUMN]] / 180))
    for j in range(0, count, WIDTH):
        east, north, cosine = _angles(code, header, x, points, start + j)
        along = sin_pi(east)
        across = sin_pi(north)
        haversine = across * across + own_cosine * cosine * along * along
        store(work, SUM + j, at_most(absolute(haversine), 1.0) * factor)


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
    radial.apply_slopes(header + 1, count, work, shares, mode, out)
    latitude = splat(x[code[header + 2, COLUMN]] / 180)
    own_sine = sin_pi(latitude)
    own_cosine = cos_pi(latitude)
    for j in range(0, count, WIDTH):
        half = load(shares, j) * load(work, SUM + j) * 0.5
        terms = half, half
        if mode & BY_INPUT:
            east, north, cosine = _angles(code, header, x, points, start + j)
            along = sin_pi(east)
            share = load(shares, j) * (values[header + 1, SCALE] * DIAMETER)
            terms = (
                share * own_cosine * cosine * sin_pi(east * 2.0) * 0.5,
                share * (sin_pi(north * 2.0) * 0.5 - own_sine * cosine * along * along),
            )
        for side in range(2):
            row = header + 1 + side
            if not mode & STORED:
                add_to_sum(out, row, SCALE, terms[side])
            elif mode & BY_INPUT:
                add_slope(Program(code, values), row, start + j, terms[side], out)
            else:
                store(out, (2 * row + SCALE, j), terms[side])


@inner
def leaf_diagonal(family: None, code: Indices, values: Array, header: int, x: Array) -> float:
    return 1.0


FUNCTIONS = {
    "leaf_parts": leaf_parts,
    "leaf_values": radial.leaf_values,
    "leaf_derivatives": leaf_derivatives,
    "leaf_diagonal": leaf_diagonal,
}
