"""A table's splines as the arrays of a file. The evaluator's layout is made again from them."""

import sys
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.lookup import layout
from fastkrig.lookup.splines import Axis, Splines
from fastkrig.storage.archive import Contents


def spline_arrays(splines: Splines) -> dict[str, Any]:
    order = np.array([axis.column for axis in splines.axes], np.int64)
    bounds = np.array([[axis.low, axis.high] for axis in splines.axes])
    arrays = {"order": order, "bounds": bounds[np.argsort(order)], "outputs": splines.outputs}
    for k, axis in enumerate(splines.axes):
        arrays[f"knots_{k}"] = axis.knots
        arrays[f"core_{k}"] = splines.cores[k]
        arrays[f"factor_{k}"] = splines.factors[k]
    return arrays


def _is_consistent(axis: Axis, levels: Sized | None) -> bool:
    knots = axis.knots
    if levels is not None:
        return len(knots) == 0 and (axis.low, axis.high) == (0, len(levels) - 1)
    if len(knots) == 0:
        return axis.low == axis.high
    is_rising = knots[0] == 0 and knots[-1] == 1 and bool(np.all(np.diff(knots) > 0))
    return is_rising and axis.low < axis.high and 0 < axis.scale < np.inf


def read_splines(file: Contents, bounds: Array, categories: Mapping[int, Sized]) -> Splines:
    order = file.array("order", (len(bounds),), "i8").tolist()
    file.require(sorted(order) == [*range(max(len(order), 1))], "its inputs are not all there")
    axes = []
    cores = []
    factors = []
    rank = 1
    for k, column in enumerate(order):
        low, high = bounds[column].tolist()
        axis = Axis(column, low, high, file.array(f"knots_{k}", (None,)), column in categories)
        file.require(_is_consistent(axis, categories.get(column)), "its knots do not fit its box")
        axes.append(axis)
        cores.append(file.array(f"core_{k}", (rank, axis.size, None)))
        factors.append(file.array(f"factor_{k}", (axis.size,)))
        rank = cores[-1].shape[2]
    outputs = file.array("outputs", (layout.WEIGHTS + rank, None))
    file.require(all(part.size for part in [*cores, outputs]), "a part of it is empty")
    splines = Splines(axes, cores, factors, outputs)
    return splines.multiplied_out(sys.maxsize) if file.header["is_full"] else splines
