"""Sharing work among MPI ranks so that an error on one raises on all."""

import atexit
import contextlib
import copyreg
import io
import pickle
import platform
import re
import sys
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array, Indices
from fastkrig.runtime import cgroups, cores, threads
from fastkrig.runtime.threads import Item, Result

# Bounds MPI's own buffers, and keeps counts within its 32-bit integers.
DOUBLES_A_MESSAGE = 2**22
BYTES_A_GATHER = 2**30


class Team:
    """The ranks of an mpi4py communicator, or this process alone for None.

    Every exchange begins with a gather of the step's name. A rank that has failed sends its error
    to the next one, whichever exchange the others have reached, so none waits for ever.
    """

    def __init__(self, comm: Any) -> None:
        if comm is not None and not (hasattr(comm, "allgather") and comm):
            raise InputError(f"comm is {comm!r}. Use None or a communicator, as MPI.COMM_WORLD.")
        self.comm: Any = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._all_know = False

    @contextlib.contextmanager
    def together(self) -> Iterator["Team"]:
        """Run a block on this rank's share of the cores."""
        if self.size == 1:
            yield self
            return
        token = _open_team.set(self)
        try:
            with threads.at_most(self._share_of_cores()):
                yield self
            self.gather("end", None)
        except BaseException as error:
            if not self._all_know:
                self._allgather(("error", _portable(error)))
            raise
        finally:
            _open_team.reset(token)

    def _share_of_cores(self) -> int:
        """Divide each core, and a container's quota, among the ranks that may use it."""
        node = platform.node()
        usable = [(node, core) for core in cores.usable_cores()]
        group = (node, cgroups.membership())
        users = Counter(item for items in self.gather("cores", [*usable, group]) for item in items)
        share = min(sum(1 / users[core] for core in usable), cores.cpu_quota() / users[group])
        return max(int(share + 1e-9), 1)

    def _allgather(self, value: Any) -> list[Any]:
        """Exchange values in pieces, as many MPI libraries cannot gather 2 GiB at once."""
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        size = BYTES_A_GATHER // self.size
        lengths, firsts = zip(*self.comm.allgather((len(data), data[:size])), strict=True)
        pieces = [firsts]
        for start in range(size, max(lengths), size):
            pieces.append(self.comm.allgather(data[start : start + size]))
        return [pickle.loads(b"".join(parts)) for parts in zip(*pieces, strict=True)]

    def gather(self, step: str, value: Any) -> list[Any]:
        """Return every rank's value. `step` names the exchange, to catch ranks out of step."""
        if self.size == 1:
            return [value]
        answers = self._allgather((step, value))
        self._all_know = any(theirs != step for theirs, _ in answers)
        for rank, (theirs, error) in enumerate(answers):
            if theirs == "error":
                error.add_note(f"This error arose on MPI rank {rank}.")
                raise error
        if self._all_know:
            raise InputError(
                f"The MPI ranks are at different steps: {[theirs for theirs, _ in answers]}. "
                "Make the same calls on all, on nodes of one kind."
            )
        return [value for _, value in answers]

    def require_same(self, step: str, *parts: Any) -> None:
        """Refuse to go on unless all ranks have the same arrays and options.

        Pass only arrays that the user gave: computed ones differ in rounding between processors.
        """
        if self.size > 1 and len(set(self.gather(step, checksum(*parts)))) > 1:
            raise InputError(
                f"The MPI ranks called {step} with different data or options. "
                "Give every rank the same, for instance with comm.bcast."
            )

    def own(self, items: Any) -> Any:
        """Return this rank's share of a sequence."""
        return items[self.rank :: self.size]

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        flops: float,
        reducers: Mapping[type, Any] | None = None,
    ) -> list[Result]:
        """Apply a function on all ranks and threads, and give every rank all the results.

        `reducers` pickle some types in a shorter form, as a pickler's `dispatch_table` does.
        """
        if self.size == 1:
            return threads.parallel_map(function, items, flops)
        share = threads.parallel_map(function, self.own(items), flops / self.size)
        pickler = pickle.Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        pickler.dispatch_table = copyreg.dispatch_table | dict(reducers or {})
        pickler.dump(share)
        results: list[Any] = [None] * len(items)
        for rank, part in enumerate(self.gather("map", stream.getvalue())):
            results[rank :: self.size] = share if rank == self.rank else pickle.loads(part)
        return results

    def add_up(self, *arrays: Array) -> None:
        """Replace contiguous arrays with their sums over the ranks."""
        if self.size == 1:
            return
        from mpi4py import MPI

        self.gather(f"add up {[array.shape for array in arrays]}", None)
        for array in arrays:
            for start in range(0, array.size, DOUBLES_A_MESSAGE):
                self.comm.Allreduce(MPI.IN_PLACE, array.ravel()[start : start + DOUBLES_A_MESSAGE])

    def exchange(self, table: Array, ranks: Indices) -> Array:
        """Send each row of a table to its rank. Return those that come here, in their order."""
        sent = np.bincount(ranks, minlength=self.size) * table.shape[1]
        received = np.array([counts[self.rank] for counts in self.gather("exchange", sent)])
        if np.any(ranks[1:] < ranks[:-1]):
            table = table[np.argsort(ranks, kind="stable")]
        out = np.empty((received.sum() // table.shape[1], table.shape[1]))
        self.gather("buffers", None)  # a rank that has run out of memory says so here
        self.comm.Alltoallv([table, sent], [out, received])
        return out


class ExposedTable:
    """Each rank's rows of a table, all of which one rank can fetch without the others asking.

    They answer during their next call of MPI, at the latest as they exit.
    """

    # Only all ranks together can free a window. They do so once none has its table any more.
    _windows: ClassVar[list[tuple[Any, Any, weakref.ref["ExposedTable"]]]] = []

    def __init__(self, table: Array, team: Team) -> None:
        from mpi4py import MPI

        self._sizes = team.gather("sizes", len(table))
        self._width = table.shape[1]
        for entry in [entry for entry in self._windows if entry[0] == team.comm]:
            if all(team.gather("windows", entry[2]() is None)):
                entry[1].Free()
                self._windows.remove(entry)
        self._window = MPI.Win.Create(table, table.itemsize, comm=team.comm)
        self._windows.append((team.comm, self._window, weakref.ref(self)))
        atexit.register(_free, self._window)

    def fetch_all(self) -> Array:
        from mpi4py import MPI

        table = np.empty((sum(self._sizes), self._width))
        for rank, part in enumerate(np.split(table, np.cumsum(self._sizes)[:-1])):
            self._window.Lock(rank, MPI.LOCK_SHARED)
            self._window.Get(part, rank)
            self._window.Unlock(rank)
        return table


def _free(window: Any) -> None:
    """Wait for all ranks before Python frees the memory that they may still fetch."""
    from mpi4py import MPI

    # After an uncaught error the others may never come, and `python -m mpi4py` must stop them.
    if window and not MPI.Is_finalized() and not hasattr(sys, "last_value"):
        window.Free()


def checksum(*parts: Any) -> int:
    """Return a checksum of the bytes of arrays, and of the repr of anything else to 8 digits."""
    total = 0
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            data = part.tobytes()
        else:
            text = repr(part.tolist() if isinstance(part, np.ndarray) else part)
            data = re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda x: f"{float(x[0]):.8g}", text).encode()
        total = zlib.crc32(data, total)
    return total


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


ALONE = Team(None)
_BY_ITSELF = contextlib.nullcontext(ALONE)
_open_team = ContextVar[Team]("fastkrig_team", default=ALONE)


def together(comm: Any) -> contextlib.AbstractContextManager[Team]:
    """Return the block in which a communicator's ranks work together. All exchanges are in one.

    A block inside another of the same communicator is part of it, so that an error is sent once.
    """
    if comm is None:
        return _BY_ITSELF
    team = _open_team.get()
    return contextlib.nullcontext(team) if team.comm is comm else Team(comm).together()
