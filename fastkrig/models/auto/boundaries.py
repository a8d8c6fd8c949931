"""The boundary between two sets of runs, as the probability of lying on its inner side."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.inputs.checks import Array
from fastkrig.kernels.families import Matern52
from fastkrig.kernels.parameters import Estimate
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging

BOX_FOLDS = 20
# A surface's kernel is estimated so many times, with so many sweeps over the runs after each.
ROUNDS = 5
SWEEPS = 4
# A round may change each length-scale by this factor.
REACH = 2.0
# All the runs move at once, so each takes only this share of its step.
DAMPING = 0.3
# A run is dropped while its side alone would remove less than this share of its variance.
LEAST_SHRINKAGE = 0.01
LEAST_VARIANCE = 1e-10
NEGLIGIBLE = 0.005
# The runs nearest to the other side are first taken for values of ±1, with this variance.
FIRST_RUNS = 300
FIRST_VARIANCE = 0.3


class Box(NamedTuple):
    """A box along the axes. Each face lies anywhere in the gap that the runs leave for it.

    `gaps` has a column for each upper face and then, with the sign changed, for each lower one.
    Its rows are where the gap starts, and one over its width, which is zero for an open side.
    """

    gaps: Array
    is_hollow: bool

    @classmethod
    def around(cls, U: Array, is_inner: Mask, is_hollow: bool) -> "Box":
        """Return the box around the inner runs, or if it is hollow, around the others."""
        signed = np.hstack([U, -U])
        starts = signed[is_inner != is_hollow].max(axis=0)
        excess = signed - starts
        # Only a run that lies beyond one face alone tells where that face ends.
        is_witness = (excess > 0) & (np.sum(excess > 0, axis=1, keepdims=True) == 1)
        widths = np.where(is_witness, excess, np.inf).min(axis=0)
        return cls(np.array([starts, 1 / widths]), is_hollow)

    def __call__(self, U: Array) -> Array:
        starts, rates = self.gaps
        inside = np.clip(1 - (np.hstack([U, -U]) - starts) * rates, 0, 1).prod(axis=1)
        return 1 - inside if self.is_hollow else inside


class Surface(NamedTuple):
    """The surface on which a Gaussian process changes its sign."""

    process: Kriging

    def __call__(self, U: Array) -> Array:
        mean, std = self.process.predict(U, return_std=True)
        return _probability(mean / np.sqrt(std**2 + LEAST_VARIANCE))


def _probability(margins: Array) -> Array:
    """Cut off the normal tails, which would widen the intervals however far the boundary is."""
    from scipy.special import ndtr

    return np.clip((ndtr(margins) - NEGLIGIBLE) / (1 - 2 * NEGLIGIBLE), 0, 1)


Boundary = Box | Surface


def _left_out_of_box(U: Array, is_inner: Mask, is_hollow: bool) -> Array:
    probabilities = np.empty(len(U))
    # Dealing out each side in turn leaves every fold runs of both.
    order = np.lexsort([*U.T, is_inner])
    for fold in range(BOX_FOLDS):
        rows = order[fold::BOX_FOLDS]
        box = Box.around(np.delete(U, rows, axis=0), np.delete(is_inner, rows), is_hollow)
        probabilities[rows] = box(U[rows])
    return probabilities


def _near(kernel: Any) -> Matern52:
    """Return a kernel that may move a little. A free one would take the few runs for noise."""
    scales = kernel.lengthscale
    variance = kernel.variance
    return Matern52(
        Estimate(start=scales, bounds=(scales / REACH, scales * REACH)),
        variance=Estimate(start=variance, bounds=(variance / REACH**2, variance * REACH**4)),
        form="radial",
    )


def _learn_surface(U: Array, is_inner: Mask) -> tuple[Surface, Array]:
    """Condition a process on each run's sign, by expectation propagation (Minka, 2001).

    That replaces each sign by a noisy value, which follows from what the other runs predict there.
    """
    from scipy.spatial import KDTree
    from scipy.special import log_ndtr

    signs = np.where(is_inner, 1.0, -1.0)
    # A run is at no distance from its own side, so the sum is its distance from the other.
    distances = KDTree(U[is_inner]).query(U)[0] + KDTree(U[~is_inner]).query(U)[0]
    is_active = distances <= np.sort(distances)[:FIRST_RUNS][-1]
    precisions = np.where(is_active, 1 / FIRST_VARIANCE, 0.0)
    shifts = signs * precisions
    kernel: Any = Matern52(form="radial")
    for sweep in range(1, ROUNDS * SWEEPS + 1):
        variances = 1 / precisions[is_active]
        values = shifts[is_active] * variances
        process = fit_quietly(Kriging(kernel), U[is_active], values, variances)
        kernel = process.kernel_ if sweep % SWEEPS else _near(process.kernel_)
        mean, std = process.predict(U, return_std=True)
        loo = process.loo()
        mean[is_active] = loo.mean
        std[is_active] = loo.std
        std = np.sqrt(std**2 + LEAST_VARIANCE)
        margins = np.clip(signs * mean / std, -10, 10)
        hazards = np.exp(-(margins**2) / 2 - log_ndtr(margins)) / math.sqrt(2 * math.pi)
        shrinkage = hazards * (hazards + margins)
        proposed = shrinkage / (1 - shrinkage) / std**2
        shifts += DAMPING * (proposed * (mean + signs * std / (hazards + margins)) - shifts)
        precisions += DAMPING * (proposed - precisions)
        is_active = precisions * std**2 > LEAST_SHRINKAGE
        for side in is_inner, ~is_inner:
            is_active[np.flatnonzero(side)[np.argsort(margins[side])[:2]]] = True
    return Surface(process), _probability(mean / std)


def learn_boundary(U: Array, is_inner: Mask) -> tuple[Boundary, Array]:
    """Return the boundary, and each run's probability of being inner by the other runs alone."""
    for is_hollow in False, True:
        box = Box.around(U, is_inner, is_hollow)
        if np.abs(box(U) - is_inner).max() < 1:
            return box, _left_out_of_box(U, is_inner, is_hollow)
    return _learn_surface(U, is_inner)
