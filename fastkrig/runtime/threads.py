"""The package's one thread pool."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fastkrig.core.compiler.jit import Indices
from fastkrig.inputs.options import check_count
from fastkrig.runtime import progress
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.cores import count_in_environment, granted_count, run_on, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# In floating-point operations: below the first a job is not worth waking a thread, and above the
# second the caller only watches, so that it can draw progress and take Ctrl-C.
SMALL_JOB = 4e6
LONG_JOB = 2e10
WATCH_INTERVAL = 0.1

_chosen_count: int | None = None
_ceiling = ContextVar("fastkrig_threads", default=sys.maxsize)


def set_num_threads(k: int | None) -> None:
    """Set how many threads fastkrig uses, BLAS included.

    Parameters
    ----------
    k : int or None
        The number of threads. None restores the default: ``FASTKRIG_NUM_THREADS``, or else
        ``OMP_NUM_THREADS``, or else the number of cores that the process may run on, within a
        container's CPU quota and ``SLURM_CPUS_PER_TASK``.

    Examples
    --------
    >>> fk.set_num_threads(1)
    >>> fk.get_num_threads()
    1
    >>> fk.set_num_threads(None)
    """
    global _chosen_count
    _chosen_count = None if k is None else check_count("the number of threads", k)


def get_num_threads() -> int:
    """Return how many threads fastkrig uses.

    Returns
    -------
    int
        The number given to `set_num_threads`, or else the default that is described there.

    Examples
    --------
    >>> fk.get_num_threads() >= 1
    True
    """
    count = (
        _chosen_count
        or count_in_environment("FASTKRIG_NUM_THREADS")
        or count_in_environment("OMP_NUM_THREADS")
        or granted_count()
    )
    return min(count, _ceiling.get())


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Limit the threads of the jobs that this thread starts in a block."""
    token = _ceiling.set(count)
    try:
        yield
    finally:
        _ceiling.reset(token)


class _Abandoned(BaseException):
    """Unwinds a task whose job has failed or been interrupted. The caller never sees it."""


class _Job:
    """What lets a job end early: its tickets, and those of the jobs that its tasks have started."""

    def __init__(self, tickets: Indices) -> None:
        self.tickets = {id(tickets): tickets}
        self.is_abandoned = False

    def abandon(self) -> None:
        """Hand out no more tasks. Those already taken are finished, as others may wait for them."""
        self.is_abandoned = True
        for tickets in self.tickets.copy().values():
            tickets[0] = tickets[1]

    def run_inside(self, work: Callable[[], None], tickets: Indices) -> None:
        """Run a task's own job on its thread, such as one factorisation of a member's fit."""
        self.tickets[id(tickets)] = tickets
        try:
            if not self.is_abandoned:
                work()
        finally:
            del self.tickets[id(tickets)]
        if self.is_abandoned:
            raise _Abandoned


class _ThisThread(threading.local):
    job: _Job | None = None


_this_thread = _ThisThread()


class _Pool:
    """Threads that take calls from a queue.

    Ctrl-C can leave the locks of `concurrent.futures` held, as Python code takes them. A simple
    queue and a plain lock change in one step.
    """

    def __init__(self) -> None:
        self.calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.size = 0
        self.growing = threading.Lock()

    def _serve(self) -> None:
        while True:
            self.calls.get()()

    def grow(self, size: int) -> None:
        with self.growing:
            while self.size < size:
                threading.Thread(target=self._serve, name="fastkrig", daemon=True).start()
                self.size += 1


def _forget_parent_threads() -> None:
    global _pool
    _pool = _Pool()


_pool = _Pool()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent_threads)


def _share(work: Callable[[], None], tickets: Indices, flops: float) -> None:
    """Run `work` on as many threads as the job deserves."""
    n_tasks = int(tickets[1])
    is_long = flops > LONG_JOB
    if _this_thread.job:
        return _this_thread.job.run_inside(work, tickets)
    if flops < SMALL_JOB:
        return work()
    count = max(1, min(get_num_threads(), n_tasks, int(2 * flops / SMALL_JOB)))
    if count == 1 and not is_long:
        return work()

    job = _Job(tickets)

    def participate() -> None:
        _this_thread.job = job
        try:
            with serial_blas:
                work()
        except _Abandoned:
            pass
        except BaseException:
            job.abandon()
            raise
        finally:
            _this_thread.job = None

    # Whoever takes a turn's lock first decides whether it runs: a helper, or the caller who leaves.
    turns = [threading.Lock() for _ in range(count - (not is_long))]
    ended: SimpleQueue[None] = SimpleQueue()
    failures: list[BaseException] = []
    cores = usable_cores()

    def help_out(turn: Any) -> None:
        if turn.acquire(blocking=False):
            try:
                run_on(cores)
                participate()
            except BaseException as failure:
                failures.append(failure)
            turn.release()
            ended.put(None)

    _pool.grow(count)
    try:
        for turn in turns:
            _pool.calls.put(functools.partial(help_out, turn))
        if is_long:
            for _ in turns:
                while not _arrives(ended):
                    progress.report_tasks(min(int(tickets[0]), n_tasks), n_tasks)
        else:
            participate()
    except BaseException:
        job.abandon()
        raise
    finally:
        for turn in turns:
            turn.acquire()
    if failures:
        raise failures[0]


def _arrives(signals: SimpleQueue[None]) -> bool:
    try:
        signals.get(timeout=WATCH_INTERVAL)
    except Empty:
        return False
    return True


def run(
    worker: Callable[..., None],
    arguments: tuple[Any, ...],
    n_tasks: int,
    flops: float,
    scratch: Callable[[], tuple[Any, ...]] = tuple,
) -> None:
    """Call the jitted `worker(tickets, *arguments, *scratch())` until its tasks are done.

    Each thread gets scratch space of its own. `flops` is a rough size of the whole job. If the
    worker calls BLAS, the caller holds `serial_blas`.
    """
    tickets = np.array([0, n_tasks])
    if flops < SMALL_JOB and not _this_thread.job:
        return worker(tickets, *arguments, *scratch())
    _share(lambda: worker(tickets, *arguments, *scratch()), tickets, flops)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], flops: float
) -> list[Result]:
    """Apply a function that mostly runs without the GIL. Jobs inside it stay on their thread."""
    if len(items) == 1:
        return [function(items[0])]
    results: list[Any] = [None] * len(items)
    tickets = np.array([0, len(items)])
    turn = threading.Lock()

    def work() -> None:
        while True:
            with turn:
                task = int(tickets[0])
                tickets[0] += 1
            if task >= len(items):
                return
            results[task] = function(items[task])

    _share(work, tickets, flops)
    return results


def task_count(size: int, size_of_task: int) -> int:
    return -(-size // size_of_task)


# Kept apart from their owners, which are copied and pickled. A forked child starts without any.
_locks = WeakKeyDictionary[object, contextlib.AbstractContextManager[Any]]()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def turn_at(owner: object) -> contextlib.AbstractContextManager[Any]:
    """Return the lock that a change of a model or a study holds, from reading to replacing."""
    return _locks.setdefault(owner, threading.RLock())
