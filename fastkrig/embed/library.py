"""The sources of the C library, which loads models at run time."""

import os
from pathlib import Path
from string import Template

from fastkrig.core.covariance.definitions import CUSTOM
from fastkrig.core.covariance.family import FAMILIES
from fastkrig.core.vecchia import state as vecchia_state
from fastkrig.embed.families import c_file, kernel_source
from fastkrig.embed.members import prediction_source
from fastkrig.embed.source import write_files
from fastkrig.errors import InputError
from fastkrig.kernels import catalogue
from fastkrig.storage.archive import check_path

# A block of the factor's rows stays in the second cache while a panel passes over it.
ROWS_A_BLOCK = 128


def _source() -> str:
    catalogue.import_all()
    families = {family.name: family for family in FAMILIES.values() if family is not CUSTOM}
    table = ",\n".join(f"    &{name}" for name in families)
    return "\n".join(
        [
            "/* fastkrig's C library, under the MIT licence. See fastkrig.h. */",
            '#include "fastkrig.h"\n\n#include <float.h>\n#include <stdio.h>\n#include <stdlib.h>',
            kernel_source(families.values()),
            f"static const Family *const families[] = {{\n{table}\n}};\n",
            prediction_source(ROWS_A_BLOCK),
            c_file("tree.c"),
            Template(c_file("vecchia.c")).substitute(vars(vecchia_state)),
            *map(c_file, ["storage.c", "file.c", "learning.c", "interface.c"]),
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
    >>> [path.name for path in fk.export_library("fastkrig")]
    ['fastkrig.c', 'fastkrig.h', 'fastkrig.f90', 'CMakeLists.txt']
    """
    build = check_path(folder) / "CMakeLists.txt"
    if build.is_file() and b"project(fastkrig C)" not in build.read_bytes():
        raise InputError(
            f"{build} belongs to another project. Give the library a folder of its own, and name "
            "that in add_subdirectory."
        )
    copied = {name: c_file(name) for name in ("fastkrig.h", "fastkrig.f90", build.name)}
    return write_files(folder, {"fastkrig.c": _source(), **copied})
