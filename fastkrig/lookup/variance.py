"""A table's estimate of the variance: a product of one positive spline for each input."""

from dataclasses import replace

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.lookup import layout
from fastkrig.lookup.knots import Measure
from fastkrig.lookup.source import Source
from fastkrig.lookup.splines import Splines

# The logarithm of a factor is linear between these quantiles. It changes most near the edges.
CORNERS = np.array([0.0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1.0])
RIDGE = 0.1
# The estimate is scaled to be at least the model's variance at this share of the points.
COVERED = 0.9
# The variance dips to zero at each run, which the product cannot follow.
DIP = 0.01


def _hats(measure: Measure, u: Array) -> Array:
    if measure.n_steps:
        return np.eye(measure.n_steps)[u.astype(np.int64)]
    shares = measure.below(u)
    return np.column_stack([np.interp(shares, CORNERS, hat) for hat in np.eye(len(CORNERS))])


def with_variance(splines: Splines, source: Source, rms_change: Array) -> Splines:
    """Fit the factors to the model's variances, and add the table's own squared change."""
    if source.stds is None:
        return splines
    sample = source.first_sample
    scales = np.where(source.is_logarithm, sample.means, 1.0)
    variances = (source.stds / scales) ** 2
    levels = variances.mean(axis=0)
    shared = np.mean(variances / np.where(levels > 0, levels, 1.0), axis=1)
    logarithms = np.log(shared + DIP * np.median(shared) + 1e-30)
    U = source.to_axes(sample.Z)
    columns = [axis.column for axis in splines.axes]
    blocks = [_hats(source.measures[j], U[:, j]) for j in columns]
    design = np.hstack(blocks)
    normal = design.T @ design + RIDGE * np.eye(design.shape[1])
    solution = np.linalg.solve(normal, design.T @ (logarithms - logarithms.mean()))
    parts = np.split(solution, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int))
    factors = []
    product = np.ones(len(U))
    for axis, part in zip(splines.axes, parts, strict=True):
        factors.append(np.exp(_hats(source.measures[axis.column], axis.centres) @ part))
        product *= axis.basis(U[:, axis.column]) @ factors[-1]
    outputs = splines.outputs.copy()
    outputs[layout.VARIANCE] = np.quantile(variances / product[:, None], COVERED, axis=0)
    outputs[layout.LEAST_VARIANCE] = rms_change**2 / np.mean(scales**2, axis=0)
    return replace(splines, factors=factors, outputs=outputs)
