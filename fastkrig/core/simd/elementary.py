"""The exponential, logarithm and sine of lanes, good to about one unit in the last place."""

import math
from typing import Any

from fastkrig.core.compiler.jit import inline
from fastkrig.core.simd.lanes import (
    DOUBLES,
    INTEGERS,
    WIDTH,
    Lanes,
    absolute,
    at_most,
    elementwise,
    if_less,
    splat,
)

LN2_HIGH = 0.6931471803691238
LN2_LOW = 1.9082149292705877e-10
# Adding this to a double leaves its nearest integer, plus the exponent bias, in the low bits.
ROUNDER = 1.5 * 2.0**52 + 1023
# A Chebyshev fit of (exp(r) - 1 - r) / r² for |r| <= ln(2) / 2, then the first two Taylor terms.
EXP_SERIES = (
    2.510038549551032e-08,
    2.7620088445409746e-07,
    2.7557268459997064e-06,
    2.4801521295954376e-05,
    0.00019841269863053618,
    0.0013888888917213717,
    0.008333333333330062,
    0.04166666666662413,
    0.16666666666666669,
    0.5000000000000001,
    1.0,
    1.0,
)
ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
SINE_SERIES = tuple((-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(21, 0, -2))
LARGEST_EXPONENT = 700.0
SQRT2 = math.sqrt(2)


def _horner(coefficients: tuple[float, ...]) -> Any:
    def polynomial(builder: Any, x: Any) -> Any:
        value = DOUBLES([coefficients[0]] * WIDTH)
        for coefficient in coefficients[1:]:
            value = builder.fadd(builder.fmul(value, x), DOUBLES([coefficient] * WIDTH))
        return value

    return elementwise(polynomial)


_exp_series = _horner(EXP_SERIES)
_atanh_series = _horner(ATANH_SERIES)
_sine_series = _horner(SINE_SERIES)


@elementwise
def _low_bits_as_exponent(builder: Any, x: Any) -> Any:
    bits = builder.shl(builder.bitcast(x, INTEGERS), INTEGERS([52] * WIDTH))
    return builder.bitcast(bits, DOUBLES)


@elementwise
def _exponent(builder: Any, x: Any) -> Any:
    # AVX2 cannot convert 64-bit integers, so the bits go into the mantissa of 2**52.
    bits = builder.lshr(builder.bitcast(x, INTEGERS), INTEGERS([52] * WIDTH))
    shifted = builder.bitcast(builder.or_(bits, INTEGERS([0x433 << 52] * WIDTH)), DOUBLES)
    return builder.fsub(shifted, DOUBLES([2.0**52 + 1023] * WIDTH))


@elementwise
def _mantissa(builder: Any, x: Any) -> Any:
    bits = builder.and_(builder.bitcast(x, INTEGERS), INTEGERS([2**52 - 1] * WIDTH))
    return builder.bitcast(builder.or_(bits, INTEGERS([1023 << 52] * WIDTH)), DOUBLES)


@inline
def exp_minus(x: Lanes) -> Lanes:
    """Return exp(-x) for x > -700. Beyond 700, and for NaN, it is exp(-700)."""
    x = at_most(x, LARGEST_EXPONENT)
    rounded = ROUNDER - x * 1.4426950408889634
    k = rounded - ROUNDER
    r = (k * -LN2_HIGH - x) - k * LN2_LOW
    return _exp_series(r) * _low_bits_as_exponent(rounded)


@inline
def log(x: Lanes) -> Lanes:
    """Return log(x) for x > 0. Zero gives about -709 and infinity about 710."""
    mantissa = _mantissa(x)
    exponent = _exponent(x) + if_less(mantissa, SQRT2, 0.0, 1.0)
    mantissa = if_less(mantissa, SQRT2, mantissa, mantissa * 0.5)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * LN2_HIGH + (exponent * LN2_LOW + s * _atanh_series(s * s))


@inline
def from_log(logarithm: Lanes, exponent: float) -> Lanes:
    """Return x**exponent from log(x), at most exp(50), and zero where x is."""
    value = exp_minus(splat(0.0) - at_most(logarithm * exponent, 50.0))
    return if_less(-709.0, logarithm, value, 0.0)


@inline
def _within_a_turn(x: Lanes) -> Lanes:
    """Return x less its nearest even number. Where doubles are too sparse for that, it is zero."""
    x = if_less(absolute(x), 2.0**50, x, 0.0)
    return x - ((x + 3 * 2.0**52) - 3 * 2.0**52)


@inline
def sin_pi(x: Lanes) -> Lanes:
    r = _within_a_turn(x)
    r = if_less(0.5, r, 1.0 - r, if_less(r, -0.5, -1.0 - r, r))
    return r * _sine_series(r * r)


@inline
def cos_pi(x: Lanes) -> Lanes:
    r = 0.5 - absolute(_within_a_turn(x))
    return if_less(r, 0.5, r * _sine_series(r * r), 1.0)
