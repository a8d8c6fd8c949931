"""AutoKriging on a grid: each axis chooses its own family, length-scale and warp.

An axis's factor of the kernel is 1 + w·k. The constant lets each line find its own level, and the
weight w gives the axis the share of the predicted variance that its left-out errors call for.
"""

import functools
import math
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
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import progress
from fastkrig.solvers.grid import Grid, outline
from fastkrig.solvers.kronecker import SMALL_GRID, KroneckerSolver, NoGrid

FAMILIES: tuple[Any, ...] = (
    Matern32,
    Matern52,
    functools.partial(Matern, nu=3.5),
    functools.partial(Matern, nu=4.5),
    functools.partial(RationalQuadratic, alpha=1.0),
    Gaussian,
)
# A small grid is taken as scattered runs unless one axis has so many levels, and all have four.
FEWEST_LEVELS = 5
FEWEST_ON_ANY_AXIS = 4
LONG_AXIS = 10
# Length-scales are tried in so many steps, and then a third of a step to either side.
COARSE_TRIALS = 9
# The largest w, at which the axes are compared, and the least, at which k keeps some digits.
WEIGHT = 1 / 3
LEAST_WEIGHT = 1e-8
# A warp is tried if it bends so much, and the logarithm of y if that spans such a ratio.
LEAST_BEND = 1.0
WIDE_RATIO = 4.0
# Values may be noisy if their fifth differences keep this share of what white noise would.
WHITE = 0.6


class AxisChoice(NamedTuple):
    """An axis's kernel k, on inputs that are warped onto the unit box, and how well it does."""

    score: Score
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


def _ordered_choice(points: Array, column: int, values: Array, gains: Array) -> AxisChoice:
    choices = []
    for bend in _bends(points[:, 0]):
        warped = Transform._smooth(bending_warps(points, np.array([bend])))(points)
        windows = slices.windows_of(warped, values, True, gains)
        for family in FAMILIES:
            score, log_scale = _best_lengthscale(family, windows)
            choices.append(AxisChoice(score, family(math.exp(log_scale), 1.0, dims=column), bend))
    return min(choices, key=lambda choice: choice.score.loss)


def _scattered_choice(
    points: Array, columns: tuple[int, ...], values: Array, gains: Array
) -> AxisChoice:
    warped = Transform._smooth(bending_warps(points, np.zeros(len(columns))))(points)
    windows = slices.windows_of(warped, values, False, gains)
    choices = []
    for family in FAMILIES:
        space = _space(family(), warped)
        theta = slices.by_likelihood(space, windows[0])
        kernel = space.fitted(theta, 1.0)[0]._replaced(dims=columns)
        choices.append(AxisChoice(slices.score(windows, space.at(theta).correlation), kernel))
    return min(choices, key=lambda choice: choice.score.loss)


def _choose_axes(
    grid: Grid, lines: dict[int, Array], is_log: bool
) -> tuple[dict[int, AxisChoice], float]:
    """Return each axis's choice, judged in the units of y, and the level of the values."""
    modelled = {j: np.log(y) if is_log else y for j, y in lines.items()}
    level = float(np.mean([values.mean() for values in modelled.values()]))
    choices = {}
    for j, values in modelled.items():
        columns, points = grid.axes[j]
        gains = lines[j] ** 2 if is_log else np.ones(values.shape)
        if grid.axes[j].is_ordered:
            choices[j] = _ordered_choice(points, columns[0], values - level, gains)
        else:
            choices[j] = _scattered_choice(points, columns, values - level, gains)
    return choices, level


def _product(grid: Grid, choices: dict[int, AxisChoice]) -> Kernel:
    """Return the product of the axes' kernels, with their weights and its variance to estimate."""
    weight = Estimate(start=WEIGHT, bounds=(LEAST_WEIGHT, WEIGHT))
    first, *others = (
        Anova(choice.kernel, weight, 1.0) if grid.axes[j].is_ordered else choice.kernel
        for j, choice in choices.items()
    )
    return Product(first._replaced(variance="estimate"), *others)


def _exact_model(rows: Sites, grid: Grid, lines: dict[int, Array]) -> Kriging:
    scales = [False]
    if rows.y.max() > WIDE_RATIO * rows.y.min() > 0:
        scales.append(True)
    tried = [(*_choose_axes(grid, lines, is_log), is_log) for is_log in scales]
    choices, level, is_log = min(tried, key=lambda t: sum(c.score.error for c in t[0].values()))
    bends = np.zeros(grid.n_inputs)
    for j, choice in choices.items():
        bends[[*grid.axes[j].columns]] = choice.bend
    return Kriging(
        _product(grid, choices),
        trend=level,
        input_transform=Transform._smooth(bending_warps(outline(rows.X), bends)),
        output_transform="log" if is_log else None,
        solver="kronecker",
    )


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


def grid_model(rows: Sites, names: Names) -> Kriging | None:
    """Return the best model of runs on a grid, or None if they are better taken as scattered."""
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
    tensors, is_known = slices.filled_roughly(grid, runs.sites.y[None])
    lines = {
        j: tensors[0, slices.line_nodes(grid, j, is_known)]
        for j, size in enumerate(grid.shape)
        if size > 1
    }
    is_noisy = bool(runs.scatter) or rows.noise.any()
    del runs, solver, tensors
    arguments = as_arguments(rows, names)
    models = [] if is_noisy else [fit_quietly(_exact_model(rows, grid, lines), **arguments)]
    if is_noisy or _may_be_noisy(grid, lines):
        for family in Matern32, Matern52, Gaussian:
            model = Kriging(family(), nugget="estimate", solver="kronecker")
            models.append(fit_quietly(model, **arguments))
    if len(models) == 1:
        return models[0]
    # Smoothing must gain clearly, as it also blurs a kink.
    return min(
        models,
        key=lambda m: m._evidence(m._fitted).rmse ** 2 * (1.0 if m.nugget else slices.CLEARLY_LESS),
    )
