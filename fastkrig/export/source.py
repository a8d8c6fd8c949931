"""The C source of a model, and the files that hold it."""

import os
import re
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fastkrig.core.covariance.leaves import FAR
from fastkrig.core.covariance.program import Program
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.export.families import kernel_source
from fastkrig.export.interfaces import Interface
from fastkrig.gp.embedding import require_embeddable
from fastkrig.inputs import checks
from fastkrig.kernels.pieces import terms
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


def _kernel(program: Program) -> str:
    leaves = [(leaf, leaf is term[-1]) for term in terms(program) for leaf in term]
    rows: list[str] = []
    columns: list[str] = []
    for leaf, ends_term in leaves:
        numbers = (
            len(columns),
            len(leaf.columns),
            int(ends_term),
            float(leaf.weight),
            float(leaf.offset),
        )
        rows.append(f"{{&{leaf.family.name}, {', '.join(map(repr, numbers))}}}")
        for column, (scale, shape) in zip(leaf.columns, leaf.values.tolist(), strict=True):
            columns.append(f"{{{column}, {scale!r}, {shape!r}, {FAR / max(scale, 1e-250)!r}}}")
    return "\n".join(
        [
            kernel_source(dict.fromkeys(leaf.family for leaf, _ in leaves)),
            "static const Leaf leaves[] = {\n" + ",\n".join(rows) + "\n};",
            "static const Column columns[] = {\n"
            + ",\n".join(columns or ["{0, 0, 0, 0}"])
            + "\n};",
            f"#define LEAVES {len(rows)}",
            "static const Kernel kernel = {LEAVES, leaves, columns};\n",
        ]
    )


def _source(state: ExactFit, interface: Interface) -> str:
    basis = require_embeddable(state.posterior, "export_c")
    posterior = state.posterior
    transform = state.runs.transform
    if state.runs.output or (transform and len(transform._logs)):
        raise InputError("export_c cannot take this transform. Transform the data yourself.")
    X, (n, d), fit = posterior.sites.X, posterior.sites.X.shape, posterior.fit
    spare = (0, 0), (0, -n % BLOCK)
    sizes = {"D": d, "M": interface.n_outputs, "N": n, "PADDED": n + spare[1][1]}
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
    folder = resources.files("fastkrig.export")
    return "\n".join(
        [
            f'/* Exported by fastkrig. It needs C99 and libm. */\n#include "{interface.name}.h"\n',
            _kernel(state.prior.correlation.program),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            *(_table(name, array) for name, array in tables.items()),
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
