"""The exported functions, as the header, the source and the Fortran module each state them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

PURPOSES = {
    "mean": "The predicted mean.",
    "variance": "The variance of the noise-free process.",
    "gradient": "The gradient of the mean, with the inputs varying fastest.",
}


class Interface(NamedTuple):
    name: str
    inputs: Sequence[str]
    n_outputs: int
    has_variance: bool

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
        return one, f"void {stem}_many(size_t count, const double *x, double *{quantity})"

    def _notes(self) -> list[str]:
        # Whatever could end a comment or join lines is replaced.
        labels = [re.sub(r"[^A-Za-z0-9_ .,()+-]", "_", label)[:60] for label in self.inputs]
        return [
            "A kriging model, exported by fastkrig. "
            "The functions are re-entrant and allocate nothing.",
            "A point that is not finite gives NaN. Its inputs are, in order:",
            *(f"  {label}." for label in labels),
        ]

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
            "  interface",
        ]
        for quantity, _, is_number in self._quantities():
            shape = [str(d)] * (quantity == "gradient") + [str(m)] * (m > 1)
            for is_many in False, True:
                label = f"{name}_{quantity}" + "_many" * is_many
                is_function = is_number and not is_many
                kind = "function" if is_function else "subroutine"
                last = ["count"] * is_many
                arguments = (
                    "(x) result(out)" if is_function else f"({', '.join([*last, 'x', 'out'])})"
                )
                lines += [
                    f"    ! {PURPOSES[quantity]}",
                    f"    pure {kind} {label}{arguments} &",
                    f'        bind(c, name="{label}")',
                ]
                lines += [
                    "      import :: c_double" + ", c_size_t" * is_many,
                    *["      integer(c_size_t), value, intent(in) :: count"] * is_many,
                ]
                lines.append(f"      real(c_double), intent(in) :: x({', '.join([str(d), *last])})")
                if is_function:
                    lines.append("      real(c_double) :: out")
                else:
                    extents = ", ".join(shape + last)
                    lines.append(f"      real(c_double), intent(out) :: out({extents})")
                lines.append(f"    end {kind}")
        return "\n".join([*lines, "  end interface", "end module", ""])
