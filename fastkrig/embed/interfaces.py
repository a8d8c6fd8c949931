"""The exported functions, as the header, the source and the Fortran module each state them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import NOT_FINITE, OK, OUTSIDE

PURPOSES = {
    "mean": "The predicted mean.",
    "variance": "The variance of the noise-free process.",
    "gradient": "The gradient of the mean, with the inputs varying fastest.",
}
TABLE_NOTE = "A lookup table, exported by fastkrig. Its variance is an estimate, not a bound."
TABLE_HEADER = f"""\
/* Under nvcc, all these functions run on the GPU too. */
#ifdef __CUDACC__
#define {{guard}}_API __host__ __device__
#else
#define {{guard}}_API
#endif

/* The mean, and unless its pointer is null the gradient, in one pass. It returns a status. Outside
 * the box above, the values are extrapolated. For a point that is not finite, they are NaN. */
#define {{guard}}_OK {OK}
#define {{guard}}_NOT_FINITE {NOT_FINITE}
#define {{guard}}_OUTSIDE {OUTSIDE}
{{prototype}};
"""
TABLE_MODULE = f"""\
  integer, parameter :: {{name}}_ok = {OK}
  integer, parameter :: {{name}}_not_finite = {NOT_FINITE}
  integer, parameter :: {{name}}_outside = {OUTSIDE}
  interface
    ! The mean and perhaps the gradient, in one pass. It returns one of the statuses above.
    function {{name}}_evaluate(x, mean, gradient) result(status) &
        bind(c, name="{{name}}_evaluate")
      use, intrinsic :: iso_c_binding, only: c_double, c_int
      real(c_double), intent(in) :: x({{d}})
      real(c_double), intent(out) :: mean({{m}})
      real(c_double), intent(out), optional :: gradient({{d}}, {{m}})
      integer(c_int) :: status
    end function"""


def _inert(label: Any) -> str:
    """Replace whatever could end a comment or join lines."""
    return re.sub(r"[^A-Za-z0-9_ .,()+-]", "_", str(label))[:60]


class Interface(NamedTuple):
    name: str
    inputs: Sequence[str]
    levels: dict[int, Sequence[Any]]
    bounds: Array
    n_outputs: int
    has_variance: bool
    is_table: bool = False

    @property
    def _linkage(self) -> str:
        return f"{self.name.upper()}_API " if self.is_table else ""

    @property
    def evaluate_prototype(self) -> str:
        arguments = "const double *x, double *mean, double *gradient"
        return f"{self._linkage}int {self.name}_evaluate({arguments})"

    def _quantities(self) -> Iterator[tuple[str, int, bool]]:
        """Yield each quantity, its size for one point, and whether it is returned as a number."""
        for quantity in PURPOSES:
            if quantity != "variance" or self.has_variance:
                size = self.n_outputs * (len(self.inputs) if quantity == "gradient" else 1)
                yield quantity, size, self.n_outputs == 1 and quantity != "gradient"

    def _prototypes(self, quantity: str, is_number: bool) -> tuple[str, str]:
        stem = f"{self.name}_{quantity}"
        if is_number:
            one = f"double {stem}(const double *x)"
        else:
            one = f"void {stem}(const double *x, double *{quantity})"
        many = f"void {stem}_many(size_t count, const double *x, double *{quantity})"
        return self._linkage + one, self._linkage + many

    def _notes(self) -> list[str]:
        notes = [
            TABLE_NOTE if self.is_table else "A kriging model, exported by fastkrig.",
            "The functions are re-entrant and allocate nothing.",
            "A point that is not finite gives NaN. Its inputs are, in order:",
        ]
        for column, (low, high) in enumerate(self.bounds):
            label = _inert(self.inputs[column])
            if column in self.levels:
                notes.append(f"  {label}, as the number of its level:")
                notes += [f"    {i} is {_inert(v)}." for i, v in enumerate(self.levels[column])]
            else:
                notes.append(f"  {label}, fitted from {low:.6g} to {high:.6g}.")
        return notes

    def header(self) -> str:
        guard = self.name.upper()
        lines = [
            "/*",
            *(f" * {note}" for note in self._notes()),
            " * The _many functions take and give one point after another.",
            " */",
        ]
        lines += [
            f"#ifndef {guard}_KRIGING_H",
            f"#define {guard}_KRIGING_H",
            "",
            "#include <stddef.h>",
            "",
        ]
        lines += [
            f"#define {guard}_N_INPUTS {len(self.inputs)}",
            f"#define {guard}_N_OUTPUTS {self.n_outputs}",
            "",
        ]
        lines += ["#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
        if self.is_table:
            lines.append(TABLE_HEADER.format(guard=guard, prototype=self.evaluate_prototype))
        for quantity, size, is_number in self._quantities():
            lines += [
                f"/* {PURPOSES[quantity]} Numbers a point: {size}. */",
                *(f"{p};" for p in self._prototypes(quantity, is_number)),
                "",
            ]
        return "\n".join([*lines, "#ifdef __cplusplus", "}", "#endif", "", "#endif", ""])

    def definitions(self) -> str:
        lines = []
        for quantity, size, is_number in self._quantities():
            one, many = self._prototypes(quantity, is_number)
            worker = f"{quantity}s_at"
            if is_number:
                body = f"double out; {worker}(x, &out); return out;"
            else:
                body = f"{worker}(x, {quantity});"
            loop = (
                f"for (size_t i = 0; i < count; ++i) {worker}(x + i * D, {quantity} + i * {size});"
            )
            lines += [f"{one}\n{{\n    {body}\n}}\n", f"{many}\n{{\n    {loop}\n}}\n"]
        return "\n".join(lines)

    def fortran(self) -> str:
        name = self.name
        d = len(self.inputs)
        m = self.n_outputs
        lines = [*(f"! {note}" for note in self._notes()), f"module {name}_mod"]
        lines += ["  use, intrinsic :: iso_c_binding, only: c_double, c_size_t", "  implicit none"]
        lines += [
            f"  integer, parameter :: {name}_n_inputs = {d}",
            f"  integer, parameter :: {name}_n_outputs = {m}",
        ]
        lines.append(TABLE_MODULE.format(name=name, d=d, m=m) if self.is_table else "  interface")
        for quantity, _, _ in self._quantities():
            shape = [str(d)] if quantity == "gradient" else []
            if m > 1:
                shape.append(str(m))
            lines += _fortran_procedure(f"{name}_{quantity}", PURPOSES[quantity], d, shape, False)
            lines += _fortran_procedure(
                f"{name}_{quantity}_many", PURPOSES[quantity], d, shape, True
            )
        return "\n".join([*lines, "  end interface", "end module", ""])


def _fortran_procedure(
    label: str, purpose: str, d: int, shape: list[str], is_many: bool
) -> list[str]:
    """Return the interface of a procedure whose result for one point has that shape."""
    kind = "subroutine"
    if is_many:
        arguments = "(count, x, out)"
        declarations = [
            "import :: c_double, c_size_t",
            "integer(c_size_t), value, intent(in) :: count",
            f"real(c_double), intent(in) :: x({d}, count)",
            f"real(c_double), intent(out) :: out({', '.join([*shape, 'count'])})",
        ]
    else:
        arguments = "(x, out)"
        result = f"real(c_double), intent(out) :: out({', '.join(shape)})"
        if not shape:
            kind = "function"
            arguments = "(x) result(out)"
            result = "real(c_double) :: out"
        declarations = ["import :: c_double", f"real(c_double), intent(in) :: x({d})", result]
    return [
        f"    ! {purpose}",
        f"    pure {kind} {label}{arguments} &",
        f'        bind(c, name="{label}")',
        *(f"      {line}" for line in declarations),
        f"    end {kind}",
    ]
