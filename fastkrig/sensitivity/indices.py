"""Sobol' indices as a result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError, warn_each
from fastkrig.inputs.checks import Array, check_count
from fastkrig.runtime.formatting import report, table
from fastkrig.sensitivity.factors import Factors

PAIRS_SHOWN = 10
CONSTANT = "The output is constant, so no input explains any of it: every index is given as 0."


class SubsetIndices(NamedTuple):
    """The Sobol' indices of a set of inputs. With several outputs, each has one entry an output.

    Attributes
    ----------
    interaction : float
        The share of the variance that needs all these inputs and no others: for three inputs,
        their third-order index.
    closed : float
        What they explain together, with all their smaller sets.
    total : float
        What involves any of them.
    interaction_interval, closed_interval, total_interval : arrays of shape (2,) or None
        Lower and upper bounds, if the method has them.

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> indices = fk.sensitivity.sobol_indices(f, f.inputs, subsets=[("x1", "x3")], rng=0)
    >>> pair = indices.subsets["x1", "x3"]
    >>> print(f"{pair.interaction:.1f} {pair.closed:.1f}")
    0.2 0.6
    """

    interaction: Any
    closed: Any
    total: Any
    interaction_interval: Array | None = None
    closed_interval: Array | None = None
    total_interval: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """The shares of the output's variance that the inputs, or groups of them, explain.

    Sampling errors can put an estimate a little outside 0 to 1. A constant output gives zeros.
    With m outputs, every array gains a first axis of length m, so that ``first[:, i]`` is the
    curve of input i along the outputs.

    Attributes
    ----------
    names : tuple of str
    first, total : arrays of shape (k,)
        What each explains alone, and with all its interactions.
    second : array of shape (k, k) or None
        What each pair's interaction explains. It is symmetric, with a zero diagonal.
    first_interval, total_interval, second_interval : arrays or None
        Lower and upper bounds on a last axis of length two, if the method has them.
    subsets : dict of SubsetIndices
        Those of the subsets asked for, by the tuple of their names in the inputs' order.
    aggregated : SobolIndices or None
        With several outputs, the shares of the sum of their variances. It has a meaning if the
        outputs have one unit, as those of a curve or a field do.
    variance : float
        The output's variance.
    method : str
        How the indices were found.
    warnings : tuple of str
        The reasons to doubt them, or the model that they describe.

    References
    ----------
    Sobol' (2001). For several outputs, Lamboni, Monod and Makowski (2011).

    Examples
    --------
    >>> indices = fk.sensitivity.sobol_indices(lambda X: X @ [1, 2], [(0, 1)] * 2, rng=0)
    >>> indices.names, indices.first.round(2)
    (('x0', 'x1'), array([0.2, 0.8]))
    """

    names: tuple[str, ...]
    first: Array
    total: Array
    second: Array | None
    variance: Any
    method: str
    first_interval: Array | None = None
    total_interval: Array | None = None
    second_interval: Array | None = None
    subsets: dict[tuple[str, ...], SubsetIndices] = field(default_factory=dict)
    aggregated: "SobolIndices | None" = None
    warnings: tuple[str, ...] = ()

    def output(self, j: int) -> "SobolIndices":
        """Return the indices of one of several outputs.

        Parameters
        ----------
        j : int
            The output's number.

        Examples
        --------
        >>> indices = fk.sensitivity.sobol_indices(np.square, [(0, 1)] * 2, rng=0)
        >>> indices.output(1).total.round(2)
        array([0., 1.])
        """
        if check_count("j", j, 0) >= (m := np.size(self.variance)):
            raise InputError(f"j is {j}, but the outputs are numbered 0 to {m - 1}.")
        if self.first.ndim == 1:
            return self
        arrays = {
            name: part[j] for name, part in vars(self).items() if isinstance(part, np.ndarray)
        }
        subsets = {
            key: SubsetIndices._make(None if part is None else part[j] for part in parts)
            for key, parts in self.subsets.items()
        }
        return replace(self, **arrays, subsets=subsets, aggregated=None)

    def __repr__(self) -> str:
        title = f"Sobol' indices, {self.method}"
        if self.aggregated:
            title = f"Sobol' indices aggregated over {len(self.first):,} outputs, {self.method}"
        parts = [title, "\n\n".join(_tables(self.aggregated or self))]
        return report(parts, self.warnings)


def _tables(indices: SobolIndices) -> Iterable[str]:
    names = indices.names
    columns = index_columns("first", indices.first, indices.first_interval)
    columns |= index_columns("total", indices.total, indices.total_interval)
    yield table({"input": names, **columns})
    if indices.second is not None and len(names) > 1:
        pairs = np.transpose(np.triu_indices(len(names), 1))
        i, j = pairs[np.argsort(-indices.second[*pairs.T], kind="stable")[:PAIRS_SHOWN]].T
        labels = [f"{names[a]}, {names[b]}" for a, b in zip(i, j, strict=True)]
        bounds = None if indices.second_interval is None else indices.second_interval[i, j]
        yield table({"pair": labels, **index_columns("second", indices.second[i, j], bounds)})
    if indices.subsets:
        parts = SubsetIndices(*zip(*indices.subsets.values(), strict=True))  # type: ignore[arg-type]
        bounds = None if indices.first_interval is None else parts.interaction_interval
        columns = index_columns("interaction", parts.interaction, bounds)
        columns |= index_columns("closed", parts.closed, None)
        columns |= index_columns("total", parts.total, None)
        yield table({"subset": map(", ".join, indices.subsets), **columns})


def index_columns(title: str, values: Array, bounds: Array | None) -> dict[str, list[str]]:
    columns = {title: [f"{value:z.4f}" for value in values]}
    if bounds is not None:
        columns[f"{title} interval"] = [f"{low:z.4f} to {high:z.4f}" for low, high in bounds]
    return columns


def is_constant(variance: Any, size: Any) -> Any:
    """Tell whether outputs of some size vary by no more than rounding."""
    return np.sqrt(np.maximum(variance, 0.0)) <= 4 * np.spacing(size)


def aggregate(shares: Array, variances: Array) -> Array:
    """Return the mean of the outputs' shares, on the last axis, weighted by their variances."""
    total = variances.sum(axis=-1, keepdims=True)
    return np.einsum("...m,...m->...", shares, variances / np.where(total > 0, total, 1.0))


def from_shares(
    factors: Factors, shares: Array, bounds: Array | None, variance: Array, method: str
) -> SobolIndices:
    """Return a result from its numbers, which have a column for each output.

    The rows hold the first-order indices, the totals, any second-order matrix, and then the
    subsets' interactions, closed indices and totals. `bounds` has one more axis.
    """
    k = len(factors)
    s = len(factors.subsets)
    edges = np.cumsum([k, k, factors.pair_count, s, s])

    def split(values: Array | None) -> list[Any]:
        if values is None:
            return [None] * 3 + [[None] * s] * 3
        first, total, pairs, *subset_parts = np.split(values, edges)
        second = np.moveaxis(pairs.reshape(k, k, *pairs.shape[1:]), 2, 0) if len(pairs) else None
        return [first.swapaxes(0, 1), total.swapaxes(0, 1), second, *subset_parts]

    values = split(shares)
    limits = split(bounds)
    subsets = {
        tuple(factors.names[i] for i in subset): SubsetIndices(*figures)
        for subset, *figures in zip(factors.subsets, *values[3:], *limits[3:], strict=True)
    }
    first, total, second = values[:3]
    return SobolIndices(
        factors.names,
        first,
        total,
        second,
        variance,
        method,
        first_interval=limits[0],
        total_interval=limits[1],
        second_interval=limits[2],
        subsets=subsets,
    )


def finish(
    each: SobolIndices,
    aggregated: SobolIndices,
    warnings: Iterable[str],
    issued: Iterable[str] = (),
) -> SobolIndices:
    """Warn, and join the outputs' indices with their aggregate. One output loses its axis."""
    warnings = list(warnings) if each.variance.any() else [CONSTANT]
    warn_each(warnings)
    each, aggregated = (replace(part, warnings=(*issued, *warnings)) for part in (each, aggregated))
    if len(each.variance) == 1:
        return each.output(0)
    return replace(each, aggregated=aggregated.output(0))


def from_closed_variances(
    factors: Factors, closed: Callable[[Mask], Array], sizes: Array, method: str
) -> tuple[SobolIndices, SobolIndices]:
    """Return the outputs' indices and their aggregate.

    `closed` gives the variance that each mask's inputs explain, with a column for each output.
    """
    k = len(factors)
    rows, signs = factors.subset_rows()
    paired = k if factors.second_order else 0
    i, j = np.triu_indices(paired, 1)
    sets = np.vstack([factors.masks, factors.masks_of(factors.unions)])
    everything = np.ones((1, sets.shape[1]), dtype=bool)
    variances = closed(np.vstack([everything, sets, ~sets, sets[i] | sets[j]]))
    variance = np.where(is_constant(variances[0], sizes), 0.0, variances[0])
    ratios = variances / np.where(variance > 0, variance, np.inf)
    together, others, pairs = np.split(ratios[1:], [len(sets), 2 * len(sets)])
    total = ratios[0] - others
    second = np.zeros((paired, k, len(variance)))
    second[i, j] = second[j, i] = pairs - together[i] - together[j]
    parts = together[:k], total[:k], *second, signs @ together, together[rows], total[rows]
    shares = np.vstack(parts).clip(0, 1)
    summed = aggregate(shares, variance)[:, None], None, variance.sum(keepdims=True)
    each = from_shares(factors, shares, None, variance, method)
    return each, from_shares(factors, *summed, method)
