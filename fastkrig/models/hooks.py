"""What the facade and its subclasses hand each other."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.problem import Problem
from fastkrig.inputs.checks import Array
from fastkrig.solvers.base import Solver
from fastkrig.solvers.choice import SolverOptions
from fastkrig.solvers.dense import DENSE


class Process(Protocol):
    """A process given its runs: exact, Vecchia's or nested. It is immutable.

    It takes transformed points, and answers on the transformed scale.
    """

    def mean(self, U: Array, /) -> Array: ...

    def mean_and_std(self, U: Array, noise: Any = 0.0, /) -> tuple[Array, Array]: ...


class JointProcess(Process, Protocol):
    """A process with a joint distribution at several points, which a nested one lacks."""

    def covariance(self, U: Array, /) -> tuple[Array, Array]: ...

    def sample(self, U: Array, count: int, rng: np.random.Generator, /) -> Array: ...


@dataclass(frozen=True)
class Options:
    """The checked options of one fit. The defaults serve a model that lacks the option."""

    nugget: Any
    method: str = "reml"
    n_starts: int = 1
    prior: Any = None
    input_transform: Any = None
    output_transform: str | None = None
    shows_variances: bool = False
    solver: SolverOptions | Solver = DENSE
    has_varying_noise: bool = False
    merges_replicates: bool = True
    # What to name in refusing categorical inputs, or None if they are welcome.
    refuses_categories: str | None = None
    groups: ArrayLike | None = None
    # This rank's runs, if they stay apart from the others'.
    shard: Any = None

    @property
    def is_restricted(self) -> bool:
        return self.method != "ml"


@dataclass(frozen=True)
class Estimated:
    """What `_estimate` hands to `_condition`: the problem, under any learned transforms."""

    problem: Problem
    found: Estimates
