"""The sources of the C library, which loads models at run time."""

import importlib
import os
import re
from pathlib import Path
from string import Template

from fastkrig.core.covariance.definitions import CUSTOM
from fastkrig.core.covariance.family import FAMILIES
from fastkrig.embed import layout
from fastkrig.embed.families import c_file, kernel_source
from fastkrig.embed.lookup_source import add_table
from fastkrig.embed.source import write_files
from fastkrig.embed.translated import add_search_and_learner
from fastkrig.embed.translation.unit import Unit
from fastkrig.errors import InputError
from fastkrig.kernels import catalogue
from fastkrig.storage.archive import check_path

# The C files that follow those of prediction, in order. Each may use all that comes before it.
SOURCES = ["system.c", "storage.c", "file.c", "learning.c", "interface.c"]
# These follow the translated code.
ON_TRANSLATED = ["table.c", "fit.c", "learner.c"]
INCLUDES = ["errno.h", "fenv.h", "float.h", "stdio.h", "stdlib.h"]
# The files that are copied, with the version in place of its names.
COPIED = ["fastkrig.h", "fastkrig.f90", "CMakeLists.txt"]


def _source() -> str:
    catalogue.import_all()
    families = {family.name: family for family in FAMILIES.values() if family is not CUSTOM}
    table = ",\n".join(f"    &{name}" for name in families)
    unit = Unit(families.values())
    generated = layout.library_functions()
    translated = add_search_and_learner(unit) | add_table(unit)
    return "\n".join(
        [
            "/* fastkrig's C library, under the MIT licence. See fastkrig.h. */",
            '#include "fastkrig.h"\n',
            *(f"#include <{header}>" for header in INCLUDES),
            kernel_source(families.values()),
            f"static const Family *const families[] = {{\n{table}\n}};\n",
            layout.prediction_source(layout.PROCESSES, layout.ROWS_A_BLOCK),
            *(Template(c_file(name)).substitute(generated) for name in SOURCES),
            unit.source(c_file("table_vectors.c")),
            *(Template(c_file(name)).substitute(translated) for name in ON_TRANSLATED),
        ]
    )


def export_library(folder: str | os.PathLike[str]) -> list[Path]:
    """Write the sources of the C library and Fortran module that run files from `export_model`.

    The command ``python -m fastkrig c-library FOLDER`` does the same. The library knows every
    kernel family that is defined at the time.

    Parameters
    ----------
    folder : str or path
        It is made if need be. fastkrig.c, fastkrig.h, fastkrig.f90 and CMakeLists.txt in it are
        replaced, except for a CMakeLists.txt of another project, which is an error.

    Returns
    -------
    list of Path

    Examples
    --------
    >>> [path.name for path in fk.export_library("fastkrig_c")]
    ['fastkrig.c', 'fastkrig.h', 'fastkrig.f90', 'CMakeLists.txt']
    """
    build = check_path(folder) / "CMakeLists.txt"
    if build.is_file() and not re.search(rb"project\(fastkrig[ )]", build.read_bytes()):
        raise InputError(
            f"{build} belongs to another project. Give the library a folder of its own, and name "
            "that in add_subdirectory."
        )
    if (build.parent / "__init__.py").is_file():
        raise InputError(
            f"{build.parent} is a Python package. Give the library a folder of its own."
        )
    version = importlib.import_module("fastkrig").__version__
    parts = dict(zip(["MAJOR", "MINOR", "PATCH"], re.findall(r"\d+", version), strict=False))
    copied = {
        name: Template(c_file(name)).safe_substitute(parts, VERSION=version) for name in COPIED
    }
    return write_files(folder, {"fastkrig.c": _source(), **copied})
