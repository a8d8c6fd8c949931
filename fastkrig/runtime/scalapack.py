"""Finding ScaLAPACK, calling it, and laying matrices out on a grid of MPI ranks."""

import ctypes
import ctypes.util
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.errors import InputError
from fastkrig.runtime import threads
from fastkrig.runtime.mpi import together

HOW_TO_GET = (
    "Install it for the MPI that mpi4py uses: `conda install -c conda-forge scalapack mpi4py`, "
    "Debian's libscalapack-openmpi-dev or libscalapack-mpich-dev, or your cluster's module. "
    "If it is not found by itself, set FASTKRIG_SCALAPACK to the path of libscalapack.so."
)


def _candidates() -> Iterator[str]:
    if path := os.environ.get("FASTKRIG_SCALAPACK"):
        yield path
        return
    yield from map(str, Path(sys.prefix, "lib").glob("libscalapack.*"))
    for name in "scalapack", "scalapack-openmpi", "scalapack-mpich":
        if found := ctypes.util.find_library(name):
            yield found


def _mpi_behind(library: ctypes.CDLL) -> int | None:
    """Return an address in the MPI that a library is linked to, without calling it."""
    return ctypes.cast(library.MPI_Initialized, ctypes.c_void_p).value


@functools.cache
def load() -> ctypes.CDLL:
    """Return the library. One that is built for another MPI would crash, so it is refused."""
    from mpi4py import MPI

    faults = []
    for path in _candidates():
        try:
            library = ctypes.CDLL(path)
            library["pdpotrf_"], library["blacs_gridinit_"]
            if _mpi_behind(library) == _mpi_behind(ctypes.CDLL(MPI.__file__)):
                return library
            faults.append(f"{path} is built for another MPI than mpi4py's {MPI.get_vendor()[0]}.")
        except (OSError, AttributeError) as error:
            faults.append(f"{path} cannot be used: {error}.")
    cause = " ".join(faults) or "None was found."
    raise InputError(f"Exact kriging across ranks needs ScaLAPACK. {cause} {HOW_TO_GET}")


@functools.cache
def _blas() -> ThreadpoolController:
    """Return the BLAS libraries, among them the one that ScaLAPACK has brought."""
    load()
    return ThreadpoolController().select(user_api="blas")


class Matrix(NamedTuple):
    """This rank's blocks of a matrix. `local[j, i]` is the entry at `rows[i]` and `columns[j]`.

    A routine that is given it starts at the column `offset`.
    """

    local: Array
    rows: Indices
    columns: Indices
    descriptor: Any
    offset: int = 0


def _by_reference(value: Any) -> list[Any]:
    if isinstance(value, Matrix):
        parts = value.local, 1, value.offset + 1, value.descriptor
        return [pointer for part in parts for pointer in _by_reference(part)]
    if isinstance(value, np.ndarray):
        return [ctypes.c_void_p(value.ctypes.data)]
    if isinstance(value, str):
        return [value.encode()]
    return [ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))]


def _call(name: str, *arguments: Any) -> None:
    """Call a routine as Fortran does: all by reference, and then the lengths of the letters."""
    pointers = [pointer for value in arguments for pointer in _by_reference(value)]
    lengths = [ctypes.c_size_t(1) for value in arguments if isinstance(value, str)]
    load()[f"{name}_"](*pointers, *lengths)


@functools.cache
def _attribute() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


class RankGrid:
    """The ranks of a communicator, as nearly square a grid as their number allows."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.comm = comm
        self.width, self.height = MPI.Compute_dims(comm.size, 2)
        self.row, self.column = divmod(comm.rank, self.width)
        context = np.array([comm.py2f()], np.int32)
        _call("blacs_gridinit", context, "R", self.height, self.width)
        self.context = int(context[0])

    @classmethod
    def of(cls, comm: Any) -> "RankGrid":
        """Return the communicator's one grid. Each takes some of MPI's few contexts for good."""
        with together(comm) as team:
            load()
            team.gather("grid", None)
            if comm.Get_attr(_attribute()) is None:
                comm.Set_attr(_attribute(), cls(comm))
        return comm.Get_attr(_attribute())

    def zeros(self, n_rows: int, n_columns: int, block: int) -> Matrix:
        """Return a matrix whose square blocks are dealt out in turn along each side of the grid."""
        rows = np.flatnonzero(np.arange(n_rows) // block % self.height == self.row)
        columns = np.flatnonzero(np.arange(n_columns) // block % self.width == self.column)
        stride = max(len(rows), 1)
        descriptor = [1, self.context, n_rows, n_columns, block, block, 0, 0, stride]
        local = np.zeros((len(columns), len(rows)))
        return Matrix(local, rows, columns, np.array(descriptor, np.int32))

    def call(self, name: str, *arguments: Any) -> None:
        """Call a routine on all ranks, once it is sure that none of them has failed."""
        with together(self.comm) as team:
            team.gather(name, None)
            with _blas().limit(limits=threads.get_num_threads()):
                _call(name, *arguments)

    def add_up(self, *arrays: Array) -> None:
        with together(self.comm) as team:
            team.add_up(*arrays)
