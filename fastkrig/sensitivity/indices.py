"""Sobol' indices as a result, and the factors that they belong to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError, warn
from fastkrig.inputs.checks import Array, Names, column_of, input_names
from fastkrig.runtime.formatting import table

PAIRS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """The shares of the output's variance that the inputs, or groups of them, explain.

    Sampling errors can put an estimate a little outside 0 to 1. A constant output gives zeros.

    Attributes
    ----------
    names : tuple of str
    first, total : arrays of shape (k,)
        What each explains alone, and with all its interactions.
    second : array of shape (k, k) or None
        What each pair's interaction explains. It is symmetric, with a zero diagonal.
    first_interval, total_interval, second_interval : arrays or None
        Lower and upper bounds on a last axis of length two, if the method has them.
    variance : float
        The output's variance.
    method : str
        How the indices were found.
    """

    names: tuple[str, ...]
    first: Array
    total: Array
    second: Array | None
    variance: float
    method: str
    first_interval: Array | None = None
    total_interval: Array | None = None
    second_interval: Array | None = None

    def __repr__(self) -> str:
        columns = _columns("first", self.first, self.first_interval)
        columns |= _columns("total", self.total, self.total_interval)
        parts = [f"Sobol' indices, {self.method}", table({"input": self.names, **columns})]
        if self.second is not None and len(self.names) > 1:
            pairs = np.transpose(np.triu_indices(len(self.names), 1))
            i, j = pairs[np.argsort(-self.second[*pairs.T], kind="stable")[:PAIRS_SHOWN]].T
            labels = [f"{self.names[a]}, {self.names[b]}" for a, b in zip(i, j, strict=True)]
            bounds = None if self.second_interval is None else self.second_interval[i, j]
            parts += ["", table({"pair": labels, **_columns("second", self.second[i, j], bounds)})]
        return "\n".join(parts)


def _columns(title: str, values: Array, bounds: Array | None) -> dict[str, list[str]]:
    columns = {title: [f"{value:z.4f}" for value in values]}
    if bounds is not None:
        columns[f"{title} interval"] = [f"{low:z.4f} to {high:z.4f}" for low, high in bounds]
    return columns


def is_constant(variance: float, size: float) -> bool:
    """Tell, with a warning, whether an output of this size varies by no more than rounding."""
    if np.sqrt(max(variance, 0.0)) > 4 * np.spacing(size):
        return False
    warn("The output is constant, so no input explains any of it: every index is given as 0.")
    return True


class Factors(NamedTuple):
    """Disjoint sets of inputs, as one row of `masks` each."""

    names: tuple[str, ...]
    masks: Mask

    @classmethod
    def of(cls, groups: Any, names: Names, d: int) -> "Factors":
        labels = input_names(names, d)
        if groups is None:
            return cls(labels, np.eye(d, dtype=bool))
        members = list(groups.values()) if isinstance(groups, Mapping) else groups
        if not isinstance(members, list | tuple) or not members:
            raise InputError(f"groups is {groups!r}. Use a list or dict of lists of inputs.")
        masks = np.zeros((len(members), d), dtype=bool)
        for mask, own in zip(masks, members, strict=True):
            entries = own if isinstance(own, list | tuple | range | np.ndarray) else [own]
            mask[[column_of(entry, labels) for entry in entries]] = True
        if masks.sum(axis=0).max() > 1 or not masks.any(axis=1).all():
            raise InputError(
                f"groups is {groups!r}. No group may be empty, and no two may overlap."
            )
        if isinstance(groups, Mapping):
            return cls(tuple(map(str, groups)), masks)
        return cls(tuple("+".join(np.array(labels)[mask]) for mask in masks), masks)


def from_closed_variances(
    factors: Factors, second_order: bool, closed: Any, size: float, method: str
) -> SobolIndices:
    """Return indices, given a function from masks to the variances that those inputs explain."""
    masks, k = factors.masks, len(factors.masks)
    i, j = np.triu_indices(k * second_order, 1)
    wanted = np.vstack(
        [np.ones((1, masks.shape[1]), dtype=bool), masks, ~masks, masks[i] | masks[j]]
    )
    variances = closed(wanted)
    variance = max(float(variances[0]), 0.0)
    shares = np.zeros(len(wanted)) if is_constant(variance, size) else variances / variance
    first, others, pairs = np.split(shares[1:], [k, 2 * k])
    second = np.zeros((k, k))
    second[i, j] = second[j, i] = (pairs - first[i] - first[j]).clip(0, 1)
    total = (shares[0] - others).clip(0, 1)
    return SobolIndices(
        factors.names, first.clip(0, 1), total, second if second_order else None, variance, method
    )
