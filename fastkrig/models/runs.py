"""The user's runs, and the sites that the algebra sees once copies are merged."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fastkrig.core.jit import Array, Indices
from fastkrig.models.trend import Frame

# Which rows without known noise are copies of each other: with no nugget those at the same point,
# with an estimated one those that agree in y too, and with a known one none.
Copies = Literal["same point", "same run", "none"]
# Points that agree to this share of every input's range are nearly copies.
CLOSE = 1e-7


@dataclass(frozen=True)
class Sites:
    """Points, values and known noise variances, one row for each row of the covariance."""

    X: Array
    y: Array
    noise: Array

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Indices | slice) -> "Sites":
        return Sites(self.X[rows], self.y[rows], self.noise[rows])

    def followed_by(self, other: "Sites") -> "Sites":
        return Sites(
            np.concatenate([self.X, other.X]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.noise, other.noise]),
        )


def _first_equal_rows(keys: Array) -> Indices:
    """Return, for each row, the first row that equals it."""
    first = np.arange(len(keys))
    keys = keys + 0.0  # makes -0.0 and 0.0 the same bits
    bits = keys.view(np.uint64)
    mixers = np.arange(1, 2 * keys.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (bits ^ (bits >> np.uint64(31))) @ mixers
    ordered = np.sort(hashes)
    clashes = ordered[1:][ordered[1:] == ordered[:-1]]
    if clashes.size:
        rows = np.flatnonzero(np.isin(hashes, clashes))
        _, index, inverse = np.unique(keys[rows], axis=0, return_index=True, return_inverse=True)
        first[rows] = rows[index[inverse.ravel()]]
    return first


class Runs:
    """All the rows that the user gave, in their order, and the site that each belongs to."""

    def __init__(self, rows: Sites, copies: Copies) -> None:
        self.rows, self.copies = rows, copies
        leader = np.arange(len(rows))
        exact = np.flatnonzero(rows.noise == 0)
        if copies != "none":
            keys = rows.X if copies == "same point" else np.column_stack([rows.X, rows.y])
            leader[exact] = exact[_first_equal_rows(keys[exact])]
        is_leader = leader == np.arange(len(rows))
        self.leaders: Indices = np.flatnonzero(is_leader)
        self.site_of: Indices = (np.cumsum(is_leader) - 1)[leader]
        self.sites = rows
        if len(self.leaders) < len(rows):
            # Averaging the differences keeps equal copies exact.
            excess = np.bincount(self.site_of, rows.y - rows.y[leader]) / np.bincount(self.site_of)
            first = rows[self.leaders]
            self.sites = Sites(first.X, first.y + excess, first.noise)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Indices) -> "Runs":
        return Runs(self.rows[rows], self.copies)

    def telling(self, frame: Frame) -> Indices:
        """Return the sites that estimation uses: one of each set that nearly are copies.

        Rounding hides how such sites differ, so the likelihood would take them for evidence of a
        small variance.
        """
        sites = self.sites
        X = np.rint((sites.X - frame.low) / np.where(frame.ranges > 0, CLOSE * frame.ranges, 1.0))
        y = np.rint((sites.y - frame.level) / (CLOSE * np.sqrt(frame.spread) or 1.0))
        return Runs(Sites(X, y, sites.noise), self.copies).leaders

    def conflicts(self, from_row: int = 0) -> list[str]:
        """Return a caution if a point from that row on has different values and no noise."""
        if self.sites is self.rows:
            return []
        differs = self.rows.y != self.rows.y[self.leaders][self.site_of]
        sites = np.unique(self.site_of[from_row:][differs[from_row:]])
        if not sites.size:
            return []
        listed = [str(np.flatnonzero(self.site_of == site)[:8].tolist()) for site in sites[:5]]
        more = f" and {sites.size - 5} more sets" if sites.size > 5 else ""
        return [
            f"Rows {', '.join(listed)}{more} repeat a point with different y, so their mean "
            'is used. If the simulator is noisy, set nugget="estimate" or a known variance.'
        ]
