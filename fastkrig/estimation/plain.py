"""The default fit of a few plain runs, in three calls of the core.

Posing the problem and judging its fit in Python would take five times as long as the search. So
the core surveys, searches and assesses, and the objects that describe the fit are made at their
first use. They are the same, to the bit, as those of the general way.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, for_python
from fastkrig.core.covariance.program import SCALE, Program
from fastkrig.core.covariance.tensor import MOST_COLUMNS
from fastkrig.core.estimation.batch import (
    CONVERGED,
    RESULT,
    Batch,
    assess,
    memory_size,
)
from fastkrig.core.estimation.exact import ExactLikelihood
from fastkrig.core.estimation.multistart import FROM_SCRATCH
from fastkrig.core.estimation.survey import survey
from fastkrig.core.validation.screening import TIE
from fastkrig.core.validation.spacing import close_ratio
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, NO_NEIGHBOURS
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.search import new_search, run_in_core
from fastkrig.gp.families import FEWEST_ON_CURVES
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import DEFAULT_KERNEL, Prior
from fastkrig.gp.runs import CLOSE, Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Frame, PolynomialBasis, Trend, level_of
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.solvers.grid_detection import PRINTED

FEWEST_RUNS = 4
CONSTANT_TREND = Trend("constant")

_assess = for_python(assess)


@functools.cache
def _unit_space(d: int) -> Hyperparameters:
    """Return the default kernel's parameters for inputs whose ranges are one."""
    frame = Frame(np.outer([0.0, 1.0], np.ones(d)), 0.0, 1.0)
    return Hyperparameters(DEFAULT_KERNEL, 0.0, frame, None, False)


def _program(ranges: Array, theta: Array) -> Program:
    """Return the program of the fitted kernel, with the roundings that lowering it would make."""
    unit = _unit_space(len(theta)).correlation.program
    values = unit.values.copy()
    for row, (extent, entry) in enumerate(zip(ranges.tolist(), theta.tolist(), strict=True), 1):
        values[row, SCALE] = values.item(row, SCALE) / (extent * math.exp(entry))
    return Program(unit.code, values)


def _search(X: Array, design: Array, ranges: Array, unit: float) -> tuple[Array | None, float]:
    """Return theta, unless the search has not converged, and the variance."""
    n, d = X.shape
    space = _unit_space(d)
    factors = space.factors.copy()
    factors[: 2 * d + 2].reshape(-1, 2)[1:, SCALE] /= ranges  # as the program's values
    variances = np.empty((2, 1))
    likelihood = ExactLikelihood(
        code=space.lowered.code,
        links=space.links,
        factors=factors,
        corner=X[0],
        X=X,
        noise=np.zeros((2, n)),
        design=design,
        neighbours=NO_NEIGHBOURS,
        restricted=True,
        least_variance=LEAST_VARIANCE * unit,
        variances=variances,
    )
    search = new_search(space.entries, FROM_SCRATCH, 0, n, n, d)
    run_in_core(search, likelihood)
    theta = search.entries["best"].copy() if search.state["has_converged"][0] else None
    return theta, variances.item(0)


class Parts(NamedTuple):
    """What a `PlainFit` is made from."""

    X: Array
    y: Array
    design: Array
    program: Program
    variance: float


class _PlainProblem(Problem):
    """A problem that lowers its kernel only if asked, which no prediction does."""

    @functools.cached_property
    def space(self) -> Hyperparameters:  # type: ignore[override]
        return Hyperparameters(DEFAULT_KERNEL, 0.0, self.frame, None, False)


class PlainFit(ExactFit):
    """A fit whose larger fields are made at their first use."""

    _parts: Parts

    @functools.cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        X, y = self._parts[:2]
        frame = Frame.of(X, y)
        problem = object.__new__(_PlainProblem)
        vars(problem).update(
            runs=Runs(Sites.of(X, y, np.zeros(len(y))), 0.0, merges_replicates=True),
            names=None,
            frame=frame,
            trend=CONSTANT_TREND,
            basis=PolynomialBasis(CONSTANT_TREND, frame),
        )
        return problem

    @functools.cached_property
    def kernel(self) -> Kernel:  # type: ignore[override]
        return self.problem.space.fitted(self.theta, self._parts.variance)[0]

    @functools.cached_property
    def posterior(self) -> Posterior:  # type: ignore[override]
        correlation = Correlation(self._parts.program, is_unit=True)
        prior = Prior(self.problem.basis, correlation, self._parts.variance, 0.0)
        return Posterior.of(prior, self.rows, design=self._parts.design)


def _is_plain(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype == np.float64


def fit_plainly(X: Any, y: Any) -> tuple[PlainFit, list[float]] | None:
    """Return the default fit and its `left_out_scores`, or None if the runs need more care."""
    if not (_is_plain(X) and _is_plain(y) and X.ndim in (1, 2) and y.shape == X.shape[:1]):
        return None
    n = len(X)
    if not (FEWEST_RUNS <= n < FEWEST_ON_CURVES and n <= X.size <= MOST_COLUMNS * n):
        return None
    X = X.reshape(n, -1).copy()
    y = y.copy()
    d = X.shape[1]
    ranges = np.empty(d + 1)
    # The core tells ties by the runs' spacing, so that must exceed the rounding of printed values.
    if not survey(X, y, n * PRINTED / TIE, 2 * CLOSE, ranges):
        return None
    design = np.empty((2, n))
    design[0] = 1.0
    residuals = np.subtract(y, level_of(y), out=design[1])
    unit = float(residuals.dot(residuals)) / n
    theta, variance = _search(X, design, ranges[:d], unit)
    if theta is None:
        return None
    program = _program(ranges[:d], theta)
    results = np.array([(CONVERGED, variance, 0.0)], RESULT)
    batch = Batch(np.array([0, n]), X, design, program.code, program.values[None], results)
    scores = np.empty((1, 4))
    memory = np.empty(memory_size(n, d, 1, 0))
    _assess(batch, 0, unit, close_ratio(d), scores, memory)
    if results.item()[0] != CONVERGED:
        return None
    fit = object.__new__(PlainFit)
    vars(fit).update(method="reml", theta=theta, _parts=Parts(X, y, design, program, variance))
    return fit, scores[0].tolist()
