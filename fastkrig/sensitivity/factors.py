"""The factors that get indices, which are inputs or groups of them, and the subsets asked for."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, column_of, input_names

Subset = tuple[int, ...]
MOST_UNIONS = 4096
_LISTS = list, tuple, set, frozenset, range, np.ndarray


@dataclass(frozen=True, eq=False)
class Factors:
    """Disjoint sets of inputs, as one row of `masks` each, and the indices wanted of them."""

    names: tuple[str, ...]
    masks: Mask
    second_order: bool = False
    subsets: tuple[Subset, ...] = ()

    @classmethod
    def of(
        cls, names: Names, d: int, groups: Any, second_order: bool = False, subsets: Any = None
    ) -> "Factors":
        labels, masks = _check_groups(groups, input_names(names, d))
        flag = checks.check_flag("second_order", second_order)
        return cls(labels, masks, flag, _check_subsets(subsets, labels))

    def __len__(self) -> int:
        return len(self.masks)

    @property
    def pair_count(self) -> int:
        """The number of entries in the matrix of second-order indices, if there is one."""
        return len(self) ** 2 if self.second_order else 0

    @cached_property
    def unions(self) -> list[Subset]:
        """The sets of two or more factors that lie within a subset."""
        found: set[Subset] = set()
        for subset in self.subsets:
            sizes = range(2, len(subset) + 1)
            parts = (part for size in sizes for part in itertools.combinations(subset, size))
            found.update(itertools.islice(parts, MOST_UNIONS + 1))
            _require_few(len(found))
        return sorted(found, key=lambda union: (len(union), union))

    def masks_of(self, sets: Any) -> Mask:
        masks = [self.masks[list(members)].any(axis=0) for members in sets]
        return np.array(masks, dtype=bool).reshape(-1, self.masks.shape[1])

    def subset_rows(self) -> tuple[list[int], Array]:
        """Return each subset's row among the factors and then the unions, and a matrix of signs.

        The matrix turns those rows' closed indices into the subsets' interactions, by inclusion
        and exclusion.
        """
        rows = {part: row for row, part in enumerate([*zip(range(len(self))), *self.unions])}
        signs = np.zeros((len(self.subsets), len(rows)))
        for row, subset in zip(signs, self.subsets, strict=True):
            for size in range(1, len(subset) + 1):
                parts = itertools.combinations(subset, size)
                row[[rows[part] for part in parts]] = (-1) ** (len(subset) - size)
        return [rows[subset] for subset in self.subsets], signs


def _require_few(count: int) -> None:
    if count > MOST_UNIONS:
        raise InputError(
            f"These subsets hold more than {MOST_UNIONS:,} smaller ones, each of which has its own "
            "cost. Ask for fewer or smaller ones. For many inputs as a whole, use groups."
        )


def _check_groups(groups: Any, labels: tuple[str, ...]) -> tuple[tuple[str, ...], Mask]:
    if groups is None:
        return labels, np.eye(len(labels), dtype=bool)
    members = list(groups.values()) if isinstance(groups, Mapping) else groups
    if not isinstance(members, list | tuple) or not members:
        raise InputError(f"groups is {groups!r}. Use a list or dict of lists of inputs.")
    masks = np.zeros((len(members), len(labels)), dtype=bool)
    for mask, group in zip(masks, members, strict=True):
        entries = group if isinstance(group, _LISTS) else [group]
        mask[[column_of(entry, labels) for entry in entries]] = True
    if masks.sum(axis=0).max() > 1 or not masks.any(axis=1).all():
        raise InputError(
            f"groups is {groups!r}. No group may be empty, and no two may overlap. "
            "For sets that overlap, use subsets."
        )
    if isinstance(groups, Mapping):
        return tuple(map(str, groups)), masks
    return tuple("+".join(np.array(labels)[mask]) for mask in masks), masks


def _check_subsets(subsets: Any, labels: tuple[str, ...]) -> tuple[Subset, ...]:
    if subsets is None:
        return ()
    if checks.is_number(subsets):
        k = len(labels)
        sizes = range(1, min(checks.check_count("subsets", subsets), k) + 1)
        _require_few(sum(math.comb(k, size) for size in sizes[1:]))
        return tuple(part for size in sizes for part in itertools.combinations(range(k), size))
    if not isinstance(subsets, _LISTS) or not all(
        isinstance(s, _LISTS) and len(s) for s in subsets
    ):
        raise InputError(
            f"subsets is {subsets!r}. Use a list of tuples of inputs, as in [(0, 1, 2)], "
            "or an integer for all subsets up to that size."
        )
    given: Any = subsets
    found = (tuple(sorted({column_of(entry, labels) for entry in subset})) for subset in given)
    return tuple(dict.fromkeys(found))
