"""The base of the models that share their work among MPI ranks."""

import contextlib
from collections.abc import Iterator
from typing import Any

from fastkrig.estimation.problem import Problem
from fastkrig.inputs import checks
from fastkrig.models.base import Model, State
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.mpi import Team
from fastkrig.runtime.progress import Progress


class Distributed(Model[State]):
    """A model with the option `comm`, which neither a file nor a pickle keeps."""

    comm: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"comm": None}

    def _options(self) -> dict[str, Any]:
        return self.get_params() | {"comm": None}

    @contextlib.contextmanager
    def _together(self) -> Iterator[Team]:
        team = Team(self.comm)
        with team.together(), serial_blas:
            yield team

    def _bar(self, team: Team, label: str, unit: str | None, total: int | None = None) -> Progress:
        setting = checks.check_progress(self.progress)
        return Progress(setting if team.rank == 0 else False, label, unit, total)


def problem_options(problem: Problem) -> tuple[Any, ...]:
    """Return the options that made a problem, in a form that ranks can compare."""
    space = problem.space
    return (
        space.lowered.code.tobytes(),
        space.lowered.factors.tolist(),
        space.free,
        problem.basis.n_free,
        None if callable(problem.trend.basis) else problem.trend,
        space.nugget,
        space.variance,
        space.is_estimated,
    )
