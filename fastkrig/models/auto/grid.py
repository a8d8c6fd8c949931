"""AutoKriging on a grid: each axis chooses its own family, length-scale and warp.

An axis's factor of the kernel is 1 + w·k. The constant lets each line find its own level, and the
weight w gives the axis the share of the predicted variance that its left-out errors call for.
"""

import functools
import math
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation import slices
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.slices import Score, Window
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, bending_warps
from fastkrig.gp.trend import Frame
from fastkrig.inputs.checks import Names
from fastkrig.kernels.algebra import Anova, Product
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families import Gaussian, Matern32, Matern52
from fastkrig.kernels.families.matern import Matern
from fastkrig.kernels.families.rational_quadratic import RationalQuadratic
from fastkrig.kernels.parameters import Estimate
from fastkrig.models.auto.screening import onto_unit_cube
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import progress
from fastkrig.solvers.grid import Axis, Grid, outline
from fastkrig.solvers.kronecker import SMALL_GRID, KroneckerSolver, NoGrid

MATERNS: tuple[Any, ...] = (
    Matern32,
    Matern52,
    functools.partial(Matern, nu=3.5),
    functools.partial(Matern, nu=4.5),
)
FAMILIES = *MATERNS, functools.partial(RationalQuadratic, alpha=1.0), Gaussian
NOISY_FAMILIES = Matern32, Matern52, Gaussian
# A cautious second member joins on a grid with a short axis, unless it adds little.
SHORT_AXIS = 13
MOST_NODES_FOR_TWO = 50_000
LEAST_SHARE = 0.01
MOST_SHARE = 0.45
# A small grid is taken as scattered runs unless one axis has so many levels, and all have four.
FEWEST_LEVELS = 5
FEWEST_ON_ANY_AXIS = 4
LONG_AXIS = 10
# Length-scales are tried in so many steps, and then a third of a step to either side.
COARSE_TRIALS = 9
# The largest w, at which the axes are compared, and the least, at which k keeps some digits.
WEIGHT = 1 / 3
FREE_WEIGHT = Estimate(start=WEIGHT, bounds=(1e-8, WEIGHT))
# A warp is tried if it bends so much, and the logarithm of y if that spans such a ratio.
LEAST_BEND = 1.0
WIDE_RATIO = 4.0
# Values may be noisy if their fifth differences keep this share of what white noise would.
WHITE = 0.6


class AxisChoice(NamedTuple):
    """An axis's kernel k, on inputs that are warped onto the unit box, and how well it does."""

    score: Score
    family: Any
    kernel: Kernel
    bend: float = 0.0


def _bends(x: Array) -> list[float]:
    """Return the warps to try: none, the one that evens out the steps, and the logarithm."""
    bends = [0.0]
    evening = math.log((x[-1] - x[-2]) / (x[1] - x[0])) * (len(x) - 1) / max(len(x) - 2, 1)
    for bend in evening, math.log(x[-1] / x[0]) if x[0] > 0 else 0.0:
        if all(abs(bend - other) > LEAST_BEND for other in bends):
            bends.append(bend)
    return bends


def _space(kernel: Kernel, box: Array) -> Hyperparameters:
    return Hyperparameters(kernel, 0.0, Frame(box, 0.0, 1.0), None, False)


def _best_lengthscale(family: Any, windows: list[Window]) -> tuple[Score, float]:
    space = _space(Anova(family(), WEIGHT), np.array([[0.0], [1.0]]))

    @functools.cache
    def judged(log_scale: float) -> Score:
        progress.advance()
        return slices.score(windows, space.at(np.array([log_scale])).correlation)

    trials = slices.log_lengthscales(windows, 0, COARSE_TRIALS)
    best = min(trials, key=lambda trial: judged(trial).loss)
    step = (trials[1] - trials[0]) / 3
    best = min(best, best - step, best + step, key=lambda trial: judged(trial).loss)
    return judged(best), best


def _ordered_choices(axis: Axis, values: Array, gains: Array) -> Iterator[AxisChoice]:
    for bend in _bends(axis.points[:, 0]):
        warped = Transform._smooth(bending_warps(axis.points, np.array([bend])))(axis.points)
        windows = slices.windows_of(warped, values, True, gains)
        for family in FAMILIES:
            score, log_scale = _best_lengthscale(family, windows)
            yield AxisChoice(
                score, family, family(math.exp(log_scale), 1.0, dims=axis.columns), bend
            )


def _scattered_choices(axis: Axis, values: Array, gains: Array) -> Iterator[AxisChoice]:
    warped = onto_unit_cube(axis.points)(axis.points)
    windows = slices.windows_of(warped, values, False, gains)
    for family in FAMILIES:
        space = _space(family(), warped)
        theta = slices.by_likelihood(space, windows[0])
        kernel = space.fitted(theta, 1.0)[0]._replaced(dims=axis.columns)
        yield AxisChoice(slices.score(windows, space.at(theta).correlation), family, kernel)


class Plan(NamedTuple):
    """The choices for each axis that has several levels, the best first, on one scale of y."""

    ranked: dict[int, list[AxisChoice]]
    is_log: bool
    level: float

    @classmethod
    def compare(cls, grid: Grid, lines: dict[int, Array], is_log: bool) -> "Plan":
        """Judge every choice by its errors in the units of y."""
        modelled = {j: np.log(y) if is_log else y for j, y in lines.items()}
        level = float(np.mean([values.mean() for values in modelled.values()]))
        ranked = {}
        for j, values in modelled.items():
            gains = lines[j] ** 2 if is_log else np.ones(values.shape)
            choose = _ordered_choices if grid.axes[j].is_ordered else _scattered_choices
            choices = choose(grid.axes[j], values - level, gains)
            ranked[j] = sorted(choices, key=lambda choice: choice.score.loss)
        return cls(ranked, is_log, level)

    @property
    def error(self) -> float:
        return sum(choices[0].score.error for choices in self.ranked.values())

    def among(self, families: tuple[Any, ...], axes: Container[int]) -> "Plan":
        """Return the plan in which some axes have only these families."""
        ranked = {
            j: [choice for choice in choices if choice.family in families or j not in axes]
            for j, choices in self.ranked.items()
        }
        return self._replace(ranked=ranked)


def _fitted(rows: Sites, names: Names, grid: Grid, plan: Plan, **options: Any) -> Kriging:
    """Fit a plan's kernel, with its weights and variance free, or another one on its warps."""
    bends = np.zeros(grid.n_inputs)
    parts = []
    for j, (choice, *_) in plan.ranked.items():
        bends[[*grid.axes[j].columns]] = choice.bend
        parts.append(
            Anova(choice.kernel, FREE_WEIGHT, 1.0) if grid.axes[j].is_ordered else choice.kernel
        )
    options = options or {
        "kernel": Product(parts[0]._replaced(variance="estimate"), *parts[1:]),
        "trend": plan.level,
        "output_transform": "log" if plan.is_log else None,
    }
    warps = Transform._smooth(bending_warps(outline(rows.X), bends))
    model = Kriging(input_transform=warps, solver="kronecker", **options)
    return fit_quietly(model, **as_arguments(rows, names))


def _error(model: Kriging) -> float:
    return slices.slice_error(model._fitted)


def _exact_members(
    fit: Callable[..., Kriging], grid: Grid, plan: Plan
) -> tuple[tuple[Kriging, ...], Array]:
    """Return the members for exact values, and their weights."""
    if grid.holes.size:
        # What is best on whole lines may be too smooth to fill the holes.
        models = [fit(plan.among(FAMILIES[:count], plan.ranked)) for count in (6, 4, 2, 1)]
        return (min(*models, fit(plan, kernel=Matern52()), key=_error),), np.ones(1)
    # A few levels can suit an infinitely smooth kernel by luck, so a rougher one gets a say.
    cautious = plan.among(MATERNS, [j for j, size in enumerate(grid.shape) if size < SHORT_AXIS])
    share = plan.error / (plan.error + cautious.error)
    if not LEAST_SHARE < share < MOST_SHARE or grid.size > MOST_NODES_FOR_TWO:
        return (fit(plan),), np.ones(1)
    return (fit(plan), fit(cautious)), np.array([1 - share, share])


def _may_be_noisy(grid: Grid, lines: dict[int, Array]) -> bool:
    """Tell whether the differences along every axis stop shrinking as their order rises."""

    def size(values: Array, order: int) -> float:
        return (
            np.median(np.abs(np.diff(values, order, axis=0))) / math.comb(2 * order, order) ** 0.5
        )

    return all(
        size(values, 5) > max(WHITE * size(values, 3), 1e-9 * values.std())
        for j, values in lines.items()
        if grid.axes[j].is_ordered and len(values) > 5
    )


def _is_worthwhile(grid: Grid) -> bool:
    sizes = [len(axis.points) for axis in grid.axes if axis.is_ordered and len(axis.points) > 1]
    if grid.size > SMALL_GRID:
        return True
    return bool(sizes) and max(sizes) >= (
        FEWEST_LEVELS if min(sizes) >= FEWEST_ON_ANY_AXIS else LONG_AXIS
    )


def grid_mixture(rows: Sites, names: Names) -> tuple[tuple[Kriging, ...], Array] | None:
    """Return the members and their weights, or None if the runs are better taken as scattered."""
    if len(rows) < FEWEST_LEVELS**2 or not np.ptp(rows.y) > 0:
        return None
    runs = Runs(rows, Estimate(), merges_replicates=True)
    try:
        solver = KroneckerSolver(runs.sites, [])
        solver.require_room(len(rows))
    except (NoGrid, MemoryError):
        return None
    if not _is_worthwhile(grid := solver.grid):
        return None
    tensors = grid.spread(runs.sites.y[None])
    lines = {
        j: tensors[0, slices.line_nodes(grid, j)] for j, size in enumerate(grid.shape) if size > 1
    }
    is_noisy = bool(runs.scatter) or rows.noise.any()
    del runs, solver, tensors
    plan = Plan.compare(grid, lines, False)
    if rows.y.max() > WIDE_RATIO * rows.y.min() > 0:
        plan = min(plan, Plan.compare(grid, lines, True), key=lambda each: each.error)
    fit = functools.partial(_fitted, rows, names, grid)
    exact = None if is_noisy else _exact_members(fit, grid, plan)
    if exact and not _may_be_noisy(grid, lines):
        return exact
    smoothers = (fit(plan, kernel=family(), nugget="estimate") for family in NOISY_FAMILIES)
    smoother = min(smoothers, key=_error)
    # Smoothing must gain clearly, as it also blurs a kink.
    if exact and _error(smoother) > slices.CLEARLY_LESS * _error(exact[0][0]):
        return exact
    return (smoother,), np.ones(1)
