"""The rule that BLAS has one thread while we work, and its former setting afterwards."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any

from threadpoolctl import ThreadpoolController

# A library's getter and setter of its number of threads.
Knob = tuple[Callable[[], int], Callable[[int], Any]]


def _process_wide_knob(library: Any) -> Knob | None:
    """Find OpenBLAS's own, as threadpoolctl's setter obeys just the first thread that calls it."""
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            name = f"{prefix}openblas_{{}}_num_threads{suffix}"
            if setter := getattr(library.dynlib, name.format("set"), None):
                return getattr(library.dynlib, name.format("get")), setter
    return None


@functools.cache
def _knobs() -> tuple[list[Knob], list[Knob]]:
    """Return the settings that the process shares, and those that may belong to each thread."""
    shared: list[Knob] = []
    local: list[Knob] = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if knob := _process_wide_knob(library):
            shared.append(knob)
        else:
            local.append((library.get_num_threads, library.set_num_threads))
    return shared, local


class _Hold:
    """Keeps some libraries at one thread from the first `acquire` to the last `release`."""

    def __init__(self) -> None:
        self.users = 0
        self.former: list[tuple[Callable[[int], Any], int]] = []

    def acquire(self, knobs: list[Knob]) -> None:
        if self.users == 0:
            self.former = [(setter, count) for get, setter in knobs if (count := get()) != 1]
            for setter, _ in self.former:
                setter(1)
        self.users += 1

    def release(self) -> None:
        self.users = max(self.users - 1, 0)
        while self.users == 0 and self.former:
            setter, count = self.former.pop()
            setter(count)


class _ThreadHold(_Hold, threading.local):
    pass


class _SerialBlas(ContextDecorator):
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.shared = _Hold()
        self.local = _ThreadHold()

    def __enter__(self) -> None:
        with self.lock:
            shared, local = _knobs()
            self.shared.acquire(shared)
            self.local.acquire(local)

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.local.release()
            self.shared.release()

    def forget_other_threads(self) -> None:
        self.lock = threading.Lock()
        self.shared.users = self.local.users + 1
        self.shared.release()


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget_other_threads)
