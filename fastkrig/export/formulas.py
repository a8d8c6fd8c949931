"""C code for a kernel's program: one loop over a block of points for each leaf."""

import math
from collections.abc import Iterator

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance import program as families
from fastkrig.core.covariance.program import Program
from fastkrig.core.covariance.special_profiles import matern_nodes
from fastkrig.errors import InputError
from fastkrig.kernels.pieces import Leaf, terms

# With scaled gaps held to these, and tensor leaves cut to this width, no product overflows.
NEAR, FAR, WIDEST_LEAF = 1e7, 1e100, 16
# From the scaled gap g and a = |g|: a factor, an exponent, and the slope of the log profile.
TENSOR = {
    families.TENSOR_EXPONENTIAL: ("1.0", "a", "-sign(g)"),
    families.TENSOR_MATERN32: ("1.0 + a", "a", "-g / (1.0 + a)"),
    families.TENSOR_MATERN52: (
        "1.0 + a * (1.0 + a * (1.0 / 3.0))",
        "a",
        "-g * (1.0 + a) / (3.0 + a * (3.0 + a))",
    ),
    families.TENSOR_POWER: (
        "1.0",
        "raised(a, {p})",
        "-{p} * sign(g) * raised(a, {p}) / (a + 1e-250)",
    ),
}
# From the squared scaled distance t and its root r: the profile v, and its slope by t / 2.
RADIAL = {
    families.GAUSSIAN: ("decay(t)", "-2.0 * v"),
    families.RADIAL_EXPONENTIAL: ("decay(r)", "-v / (r + 1e-150)"),
    families.RADIAL_MATERN32: ("(1.0 + r) * decay(r)", "-v / (1.0 + r)"),
    families.RADIAL_MATERN52: (
        "(1.0 + r + t * (1.0 / 3.0)) * decay(r)",
        "-v * (1.0 + r) / (3.0 + 3.0 * r + t)",
    ),
    families.RADIAL_POWER: (
        "decay(raised(t, 0.5 * {p}))",
        "-{p} * v * raised(t, 0.5 * {p}) / (t + 1e-250)",
    ),
    families.SPHERICAL: (
        "if_below(r, 1.0, (1.0 - r) * (1.0 - r) * (1.0 + 0.5 * r))",
        "1.5 * (lesser(t, 1.0) - 1.0) / (r + 1e-150)",
    ),
    families.RATIONAL: (
        "decay({p} * (logarithm(1.0 + t * (0.5 / {p}))"
        " + (t * (0.5 / {p}) - ((1.0 + t * (0.5 / {p})) - 1.0)) / (1.0 + t * (0.5 / {p}))))",
        "-v / (1.0 + t * (0.5 / {p}))",
    ),
    families.COSINE: ("cos_pi(2.0 * r)", "-2.0 * PI * sin_pi(2.0 * r) / (r + 1e-150)"),
    families.SINC: (
        "sin_pi(r + 1e-100) / (PI * (r + 1e-100))",
        "if_below(r, 1e-4, -PI * PI / 3.0) + if_below(1e-4, r, cos_pi(r) - v) / (t + 1e-150)",
    ),
    families.PERIODIC: (
        "decay(2.0 / ({p} * {p}) * sin_pi(r) * sin_pi(r))",
        "-2.0 * PI / ({p} * {p}) * v * sin_pi(2.0 * r) / (r + 1e-150)",
    ),
    families.WHITE: ("1.0 - sign(t)", "0.0"),
}
# These have died out at the nearer distance.
SHORT_RANGED = {*range(families.TENSOR_POWER), families.GAUSSIAN, families.SPHERICAL}
SHORT_RANGED |= {families.RADIAL_EXPONENTIAL, families.RADIAL_MATERN32, families.RADIAL_MATERN52}
LOOP = "for (int j = 0; j < BLOCK; ++j)"


def _number(value: float) -> str:
    return repr(float(value))


def _narrow(term: list[Leaf]) -> Iterator[Leaf]:
    for leaf in term:
        width = WIDEST_LEAF if leaf.family < families.GAUSSIAN else len(leaf.columns) + 1
        for start in range(0, len(leaf.columns) or 1, width):
            part = leaf._replace(
                columns=leaf.columns[start : start + width],
                values=leaf.values[start : start + width],
            )
            yield part._replace(weight=1.0) if start else part


def _gaps(leaf: Leaf, box: Array) -> tuple[list[str], list[str]]:
    """Return lines that clamp the query, and the expressions of its scaled gaps."""
    lines, gaps = [], []
    for column, (scale, _) in zip(leaf.columns, leaf.values, strict=True):
        limit = NEAR if leaf.family in SHORT_RANGED else FAR
        if scale * np.ptp(box[:, column]) > limit:
            raise InputError(
                f"The length-scale of input {column} is too short to export, beside its range. "
                "Raise it."
            )
        reach = min(limit / float(scale), 1e300)
        low, high = np.nextafter(box[:, column] + [-reach, reach], [-np.inf, np.inf])
        lines.append(
            f"const double c{column} = clamp(u[{column}], {_number(low)}, {_number(high)});"
        )
        gaps.append(f"(c{column} - points[{column}][start + j]) * {_number(scale)}")
    return lines, gaps


def _matern(nu: float, squared: str, scaling: str, with_slope: bool) -> list[str]:
    step, low, high = matern_nodes.py_func(nu)  # type: ignore[attr-defined]
    t = np.arange(low, high) * step
    weights, kept = np.exp(nu * (t - np.expm1(t))), t > -200
    rows = ", ".join(
        f"{{{_number(w)}, {_number(math.exp(-s))}}}"
        for w, s in zip(weights[kept] / weights.sum(), t[kept], strict=True)
    )
    return [
        f"static const double nodes[][2] = {{{rows}}};",
        "double t[BLOCK], sum[BLOCK] = {0.0}" + ", fall[BLOCK] = {0.0}" * with_slope + ";",
        f"{LOOP} {{ double g, s = 0.0; {squared} t[j] = s; }}",
        f"for (int i = 0; i < {kept.sum()}; ++i) {LOOP} {{",
        "    const double term = nodes[i][0] * decay(0.5 * nodes[i][1] * t[j]);",
        "    sum[j] += term;" + " fall[j] += term * nodes[i][1];" * with_slope,
        "}",
        f"{LOOP} {{ const double v = sum[j] * sign(t[j]) + (1.0 - sign(t[j]))"
        + ", dv = -fall[j]" * with_slope
        + f"; {scaling} }}",
    ]


def _leaf(leaf: Leaf, box: Array, value: str, slope: str | None) -> list[str]:
    """Return a block that writes a leaf, and perhaps the common factor of its slopes."""
    (lines, gaps), family = _gaps(leaf, box), leaf.family
    scaling = f"{value}[j] = {_number(leaf.offset)} + {_number(leaf.weight)} * v;"
    scaling += f" {slope}[j] = {_number(leaf.weight)} * dv;" if slope else ""
    powers = [_number(power) for power in leaf.values[:, 1]]
    squared = " ".join(f"g = {gap}; s += g * g;" for gap in gaps)
    body: list[str] = []
    if not gaps:
        formulas = "1.0", "0.0"
    elif family == families.MATERN:
        return _block(lines + _matern(leaf.values[0, 1], squared, scaling, bool(slope)))
    elif family == families.LINEAR:
        formulas = " + ".join(f"c{c} * points[{c}][start + j]" for c in leaf.columns), "1.0"
    elif family == families.BROWNIAN:
        body = [f"const double x = c{leaf.columns[0]}, z = points[{leaf.columns[0]}][start + j];"]
        formulas = "0.5 * fabs(sign(x) + sign(z)) * lesser(fabs(x), fabs(z))", "1.0"
    elif family in TENSOR:
        factor, exponent, _ = TENSOR[family]
        steps = (
            f"a = fabs({g}); p *= {factor}; e += {exponent.format(p=p)};"
            for g, p in zip(gaps, powers, strict=True)
        )
        body = ["double a, p = 1.0, e = 0.0;", *steps]
        formulas = "p * decay(e)", "v"
    else:
        distance = f"fabs({gaps[0]})" if len(gaps) == 1 else "root(t)"
        body = [
            "double g, s = 0.0;",
            squared,
            f"const double t = s, r = {distance};",
            "(void)t; (void)r;",
        ]
        formulas = RADIAL[family][0].format(p=powers[0]), RADIAL[family][1].format(p=powers[0])
    result = f"const double v = {formulas[0]}" + (f", dv = {formulas[1]};" if slope else ";")
    return _block([*lines, *_block([*body, result, scaling], LOOP)])


def _leaf_slopes(leaf: Leaf, box: Array) -> list[str]:
    """Return a block that adds `share` times each input's factor in a leaf's gradient."""
    lines, gaps = _gaps(leaf, box)
    for column, gap, (scale, power) in zip(leaf.columns, gaps, leaf.values, strict=True):
        factor = TENSOR[leaf.family][2].format(p=_number(power)) if leaf.family in TENSOR else "g"
        if leaf.family == families.LINEAR:
            factor = f"points[{column}][start + j]"
        elif leaf.family > families.LINEAR:
            factor = f"0.5 * (sign(c{column}) - sign(g))"
        step = f"dk[{column}][j] += share[j] * ({factor}) * {_number(scale)};"
        lines += _block([f"const double g = {gap}, a = fabs(g);", "(void)a;", step], LOOP)
    return _block(lines)


def _block(lines: list[str], head: str = "") -> list[str]:
    return [f"{head} {{".lstrip(), *(f"    {line}" for line in lines), "}"]


def _diagonal(leaf: Leaf) -> str:
    inputs = [f"clamp(u[{column}], -1e100, 1e100)" for column in leaf.columns]
    own = {
        families.LINEAR: " + ".join(f"{x} * {x}" for x in inputs),
        families.BROWNIAN: f"fabs({''.join(inputs)})",
    }
    return f"({_number(leaf.offset)} + {_number(leaf.weight)} * ({own.get(leaf.family, '1.0')}))"


def kernel_code(program: Program, box: Array, with_diagonal: bool) -> str:
    """Return the functions `correlations`, `add_slopes` and perhaps `diagonal`.

    `box` holds the runs.
    """
    products = [list(_narrow(term)) for term in terms(program)]
    values = ["double v0[BLOCK], term[BLOCK], sum[BLOCK] = {0.0};", "(void)u; (void)start;"]
    slopes = ["(void)u; (void)start; (void)dk;"]
    for leaves in products:
        count = len(leaves)
        own = [
            f"double value[{count}][BLOCK], slope[{count}][BLOCK], share[BLOCK], others[BLOCK];",
            f"{LOOP} others[j] = 1.0;",
        ]
        for i, leaf in enumerate(leaves):
            values += [*_leaf(leaf, box, "v0", None), f"{LOOP} term[j] {'*=' if i else '='} v0[j];"]
            own += [
                *_leaf(leaf, box, f"value[{i}]", f"slope[{i}]"),
                f"{LOOP} {{ slope[{i}][j] *= others[j]; others[j] *= value[{i}][j]; }}",
            ]
        values.append(f"{LOOP} sum[j] += term[j];")
        own.append(f"{LOOP} others[j] = 1.0;")
        for i in reversed(range(count)):
            own += [
                f"{LOOP} {{ share[j] = slope[{i}][j] * others[j]; others[j] *= value[{i}][j]; }}",
                *_leaf_slopes(leaves[i], box),
            ]
        slopes += _block([*own, "(void)share;"])
    lines = _block(
        [*values, "memcpy(k, sum, sizeof sum);"],
        "static void correlations(const double *u, int start, double *k)",
    )
    lines += [
        "",
        *_block(slopes, "static void add_slopes(const double *u, int start, double dk[D][BLOCK])"),
    ]
    if with_diagonal:
        total = " + ".join(" * ".join(map(_diagonal, leaves)) for leaves in products)
        lines += [
            "",
            *_block(["(void)u;", f"return {total};"], "static double diagonal(const double *u)"),
        ]
    return "\n".join(lines) + "\n"
