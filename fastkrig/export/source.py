"""The C source of a model, and the files that hold it."""

import os
import re
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fastkrig.core.simd import elementary
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.export.formulas import kernel_code
from fastkrig.export.interfaces import Interface
from fastkrig.gp.embedding import require_embeddable
from fastkrig.inputs import checks
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.storage.archive import check_path

BLOCK, NUMBERS_A_LINE = 64, 4
# C's keywords, and the headers that the model's own would hide.
RESERVED = """
auto break case char const continue default do double else enum extern float for goto if
inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while features math stddef stdint stdio stdlib string strings time"""


def _braces(array: Any) -> str:
    if array.ndim > 1:
        return "{\n" + ",\n".join(map(_braces, array)) + "\n}"
    texts = list(map(repr, array.tolist()))
    starts = range(0, len(texts), NUMBERS_A_LINE)
    lines = (", ".join(texts[i : i + NUMBERS_A_LINE]) for i in starts)
    return "{" + ",\n ".join(lines) + "}"


def _table(name: str, array: Any) -> str:
    if array.size == 0:  # C has no empty arrays
        array = np.zeros([max(size, 1) for size in array.shape], array.dtype)
    kind = "int" if array.dtype.kind == "i" else "double"
    shape = "".join(f"[{size}]" for size in array.shape)
    return f"static const {kind} {name}{shape} = {_braces(array)};\n"


def _horner(coefficients: tuple[float, ...]) -> str:
    text = repr(coefficients[0])
    for coefficient in coefficients[1:]:
        text = f"({text}) * r\n        + {coefficient!r}"
    return text


def _source(state: ExactFit, interface: Interface) -> str:
    basis = require_embeddable(state.posterior, "export_c")
    posterior = state.posterior
    transform = state.runs.transform
    if state.runs.output or (transform and len(transform._logs)):
        raise InputError("export_c cannot take this transform. Transform the data yourself.")
    X, (n, d), fit = posterior.sites.X, posterior.sites.X.shape, posterior.fit
    spare = (0, 0), (0, -n % BLOCK)
    sizes = {"D": d, "M": interface.n_outputs, "N": n, "BLOCK": BLOCK, "PADDED": n + spare[1][1]}
    sizes |= {"TERMS": len(basis.terms), "FREE_TERMS": basis.n_free}
    sizes |= {"HAS_TRANSFORM": int(bool(transform)), "HAS_VARIANCE": int(interface.has_variance)}
    tables: dict[str, Any] = {
        "points": np.pad(X.T, spare, "edge"),
        "weights": np.pad(np.atleast_2d(posterior.weights), spare),
    }
    tables |= {
        "terms": basis.polynomial.terms,
        "frame": basis.polynomial.frame,
        "coefficients": np.atleast_2d(posterior.coefficients),
    }
    if transform:
        tables |= {
            "knots": np.hstack(transform._knots),
            "knot_edges": np.cumsum([0, *(k.shape[1] for k in transform._knots)]),
        }
    if interface.has_variance:
        tables |= {"factor": posterior.factor.upper.T[np.tril_indices(n)], "basis": fit.basis}
        tables |= {
            "trend_factor": fit.triangle[np.tril_indices(basis.n_free)],
            "variances": np.atleast_1d(state.prior.by_output(state.prior.variance)),
        }
    constants = {name: repr(getattr(elementary, name)) for name in ("LN2_HIGH", "LN2_LOW")}
    constants |= {
        name: _horner(getattr(elementary, name))
        for name in ("EXP_SERIES", "ATANH_SERIES", "SINE_SERIES")
    }
    folder = resources.files("fastkrig.export")
    kernel = kernel_code(
        state.prior.correlation.program,
        np.array([X.min(axis=0), X.max(axis=0)]),
        interface.has_variance,
    )
    if "points[" not in kernel:
        del tables["points"]
    return "\n".join(
        [
            f'/* Exported by fastkrig. It needs C99 and libm. */\n#include "{interface.name}.h"\n',
            "#include <math.h>\n#include <stdint.h>\n#include <string.h>\n",
            *(f"#define {name} {size}" for name, size in sizes.items()),
            f"#define PI {np.pi!r}\n",
            *(_table(name, array) for name, array in tables.items()),
            Template((folder / "elementary.c").read_text("ascii")).substitute(constants),
            kernel,
            (folder / "prediction.c").read_text("ascii"),
            interface.definitions(),
        ]
    )


def export_c(
    model: Kriging,
    folder: str | os.PathLike[str],
    name: str = "surrogate",
    *,
    variance: bool = True,
) -> list[Path]:
    """Write a model as C99 source, a header and a Fortran module, which need no Python to run.

    Parameters
    ----------
    model : Kriging
        Fitted without gradients, with built-in kernels and a polynomial trend.
    folder : str or path
        It is made if need be. NAME.c, NAME.h and NAME_mod.f90 in it are replaced.
    name : str
        What the files and functions begin with: a letter, then up to 39 letters, digits or _.
    variance : bool
        Whether to include the variance, whose n²/2 numbers are nearly all of the file.

    Returns
    -------
    list of Path
        The three files.
    """
    state = fit_of(model, "export_c", several_outputs=True)
    if (
        not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name))
        or name in RESERVED.split()
    ):
        raise InputError(
            f"name is {name!r}. Use an identifier that C does not reserve: a letter, then up to 39 "
            "letters, digits or underscores."
        )
    target = check_path(folder)
    inputs = checks.input_names(state.names, model.n_features_in_)
    interface = Interface(
        name, inputs, state.runs.rows.n_outputs, checks.check_flag("variance", variance)
    )
    texts = {
        f"{name}.c": _source(state, interface),
        f"{name}.h": interface.header(),
        f"{name}_mod.f90": interface.fortran(),
    }
    target.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        (target / file).write_text(text, "ascii")
    return [target / file for file in texts]
