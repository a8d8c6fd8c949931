"""Progress bars for long work. Inner layers report to whichever bar is open in their thread."""

import sys
import time
from contextvars import ContextVar
from typing import Any, Self

from fastkrig.inputs.options import check_progress

# Work that ends sooner than this shows nothing unless the user asked for a bar.
PATIENCE = 1.0

_current: ContextVar["Progress | None"] = ContextVar("fastkrig_progress", default=None)


class Progress:
    """A bar for the length of a `with` block.

    `setting` is True, False, or None for long work on a terminal. With a `unit`, the owner counts
    through `advance`. Without, the bar follows the tasks of the thread pool.
    """

    def __init__(
        self, setting: bool | None, label: str, unit: str | None = None, total: int | None = None
    ) -> None:
        self.setting = check_progress(setting)
        self.label = label
        self.unit = unit
        self.total = total
        self.done = 0
        self.bar: Any = None

    def __enter__(self) -> Self:
        self.started = time.monotonic()
        self.token = _current.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _current.reset(self.token)
        if self.bar is not None:
            self.bar.close()

    def _is_wanted(self) -> bool:
        if self.setting is not None:
            return self.setting
        is_long = time.monotonic() - self.started > PATIENCE
        return is_long and sys.stderr is not None and sys.stderr.isatty()

    def draw(self) -> None:
        if self.bar is None:
            if not self._is_wanted():
                return
            from tqdm import tqdm

            unit = f" {self.unit or 'tasks'}"
            self.bar = tqdm(
                desc=self.label, total=self.total, initial=self.done, unit=unit, leave=False
            )
        self.bar.total = self.total
        if self.done > self.bar.n:
            self.bar.update(self.done - self.bar.n)
        else:
            self.bar.n = self.done
            self.bar.refresh()


def advance(count: int = 1) -> None:
    """Count finished units of work."""
    if (current := _current.get()) is not None and current.unit:
        current.done += count
        current.draw()


def report_tasks(done: int, total: int) -> None:
    """Tell how far a long job on the thread pool has come."""
    if (current := _current.get()) is not None:
        if not current.unit:
            current.done = done
            current.total = total
        current.draw()
