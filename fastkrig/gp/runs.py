"""The user's runs, and the sites that the algebra sees once copies and replicates are merged."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Frame
from fastkrig.kernels.parameters import Entry, Estimate
from fastkrig.solvers.grid import NodeTable

# Points that agree to this share of every input's range are nearly copies.
CLOSE = 1e-7


def row_hashes(keys: Array) -> NDArray[np.uint64]:
    bits = (keys + 0.0).view(np.uint64)  # the sum makes -0.0 and 0.0 the same bits
    mixers = np.arange(1, 2 * keys.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ (bits >> np.uint64(31))) @ mixers


def _first_equal_rows(keys: Array) -> Indices:
    """Return, for each row, the first row that equals it."""
    first = np.arange(len(keys))
    hashes = row_hashes(keys)
    ordered = np.sort(hashes)
    clashes = ordered[1:][ordered[1:] == ordered[:-1]]
    if clashes.size:
        rows = np.flatnonzero(np.isin(hashes, clashes, kind="sort"))
        _, index, inverse = np.unique(
            keys[rows] + 0.0, axis=0, return_index=True, return_inverse=True
        )
        first[rows] = rows[index[inverse.ravel()]]
    return first


def _sets(keys: Array, among: Indices) -> tuple[Indices, Indices]:
    """Join equal rows among some. Return each set's first row, and each row's set."""
    leader = np.arange(len(keys))
    leader[among] = among[_first_equal_rows(keys[among])]
    is_leader = leader == np.arange(len(keys))
    return np.flatnonzero(is_leader), (np.cumsum(is_leader) - 1)[leader]


def _is_discrete(values: Array) -> bool:
    """Tell whether values tie by chance, as counts, rounded and clipped values do.

    There is one for each distinct run. Continuous ones share neither a value nor a gap.
    """
    gaps = np.diff(np.sort(values))
    gaps.sort()
    return bool(len(gaps) < 2 or gaps[0] == 0 or np.any(np.diff(gaps) <= 1e-12 * gaps[1:]))


def _sums(labels: Indices, values: Array) -> Array:
    sums = np.zeros((labels.max() + 1, *values.shape[1:]))
    np.add.at(sums, labels, values)
    return sums


def averaged(rows: Sites, leaders: Indices, labels: Indices, weights: Array) -> Sites:
    """Return one row a set, with the weighted mean of y and the mean of each known derivative."""
    first = rows[leaders]
    # Averaging the differences keeps equal copies exact.
    excess = _sums(labels, ((rows.y - first.y[labels]).T * weights).T).T / _sums(labels, weights)
    y = first.y + excess.T
    gradients = rows.gradients
    if rows.lacks_values:
        totals = _sums(labels, weights * ~np.isnan(rows.y))
        y = _sums(labels, weights * np.nan_to_num(rows.y)) / np.where(totals > 0, totals, np.nan)
    if gradients is not None:
        counts = _sums(labels, 1.0 - np.isnan(gradients))
        gradients = _sums(labels, np.nan_to_num(gradients)) / np.where(counts > 0, counts, np.nan)
    return replace(first, y=y, gradients=gradients)


class Scatter(NamedTuple):
    """What replicates say beyond their means: independent noises, pooled by their variance.

    `pools.y` is the root of the sum of `counts` squares, and `log_jacobian` is the constant that
    makes the likelihood that of all the rows.
    """

    pools: Sites
    counts: NDArray[Any]
    log_jacobian: float


class Runs:
    """All the rows that the user gave, in their order, and the site that each belongs to.

    `transformed` has the same rows as the process sees them, and so do the sites.
    Rows without known noise are copies if there is no nugget and they share a point, or if the
    nugget is estimated and they share y too, unless that is a tie of noisy counts (`has_ties`).
    `distinct` has one of each. With `merges_replicates`, the noisy ones at one point then become
    one site, whose noise is smaller.
    """

    def __init__(
        self,
        rows: Sites,
        nugget: Entry,
        merges_replicates: bool = False,
        transform: Transform | None = None,
        output: OutputTransform | None = None,
        noise_shape: NoiseShape | None = None,
    ) -> None:
        self.rows = rows
        self.nugget = nugget
        self.merges_replicates = merges_replicates
        self.transform = transform
        self.scatter: Scatter | None = None
        self.output = output
        self.has_ties = False
        sites = output.applied(rows) if output else rows
        if transform:
            gradients = sites.gradients
            gradients = None if gradients is None else transform._by_mapped(rows.X, gradients)
            if isinstance(rows.X, NodeTable) and not len(transform._rotation):
                X = rows.X.mapped(transform)
            else:
                X = transform(rows.X)
            sites = replace(sites, X=X, gradients=gradients)
        if noise_shape:
            sites = replace(sites, share=noise_shape(sites.X))
        self.transformed = sites
        self.noise_shape = noise_shape
        # Points usually differ in their first input already, which spares the search for copies.
        self._least_gap = np.inf
        if not isinstance(sites.X, NodeTable):
            first = np.sort(sites.X[:, 0])
            self._least_gap = (first[1:] - first[:-1]).min(initial=np.inf)
        if self._least_gap > 0:
            self.leaders = self.site_of = self.distinct_of = np.arange(len(sites))
            self.distinct = self.sites = sites
            return
        self.leaders, self.site_of = self._find_copies()
        if len(self.leaders) < len(rows):
            sites = averaged(sites, self.leaders, self.site_of, np.ones(len(rows)))
        self.distinct = self.sites = sites
        self.distinct_of = self.site_of
        is_plain = rows.noise_correlations is None and not rows.lacks_values
        is_plain &= not (noise_shape and rows.noise.any())
        if merges_replicates and is_plain and (nugget != 0 or rows.noise.any()):
            self._merge_replicates()

    def _find_copies(self) -> tuple[Indices, Indices]:
        """Return the first row of each distinct run, and each row's distinct run."""
        X = self.transformed.X
        exact = np.flatnonzero(self.rows.noise == 0)
        each_alone = np.arange(len(X)), np.arange(len(X))
        if not isinstance(self.nugget, Estimate):
            return each_alone if self.nugget else _sets(X, exact)
        leaders, labels = _sets(np.column_stack([X, self.rows.y]), exact)
        is_noisy = len(X) > len(leaders) > len(_sets(X, exact)[0])
        outputs = self.rows.y[leaders].reshape(len(leaders), -1).T
        self.has_ties = is_noisy and (bool(self.noise_shape) or all(map(_is_discrete, outputs)))
        return each_alone if self.has_ties else (leaders, labels)

    def _merge_replicates(self) -> None:
        # The weights must not depend on an estimated nugget, so then the known noises must agree.
        rows = self.distinct
        is_estimated = isinstance(self.nugget, Estimate)
        nugget = self.nugget if isinstance(self.nugget, float) else 0.0
        variances = rows.share if is_estimated else rows.noise + nugget
        keys = np.column_stack([rows.X, rows.noise]) if is_estimated else rows.X
        leaders, labels = _sets(keys, np.flatnonzero(variances > 0))
        if len(leaders) == len(rows):
            return
        sizes = np.bincount(labels)
        is_shared = sizes[labels] > 1
        variances = np.where(is_shared, variances, 1.0)
        sites = averaged(rows, leaders, labels, 1 / variances)
        precisions = np.bincount(labels, 1 / variances)
        noise = np.where(sizes > 1, np.maximum(1 / precisions - nugget / sizes, 0.0), sites.noise)
        self.sites = replace(
            sites, noise=sites.noise / sizes if is_estimated else noise, share=sites.share / sizes
        )
        self.leaders = self.leaders[leaders]
        self.site_of = labels[self.site_of]
        levels, pool = np.unique(
            (rows.noise if is_estimated else np.ones(len(rows)))[is_shared], return_inverse=True
        )
        squares = ((rows.y - sites.y[labels]).T ** 2 / variances).T[is_shared]
        pools = Sites(
            levels[:, None],
            np.sqrt(_sums(pool, squares)),
            levels,
            np.full(len(levels), float(is_estimated)),
        )
        log_jacobian = float(np.log(variances).sum() + np.log(precisions).sum())
        self.scatter = Scatter(
            pools, np.bincount(pool, 1 - 1 / sizes[labels][is_shared]), log_jacobian
        )

    def __len__(self) -> int:
        return len(self.rows)

    def with_rows(self, rows: Sites) -> "Runs":
        return Runs(
            rows, self.nugget, self.merges_replicates, self.transform, self.output, self.noise_shape
        )

    def with_noise_shape(self, shape: NoiseShape) -> "Runs":
        return Runs(
            self.rows, self.nugget, self.merges_replicates, self.transform, self.output, shape
        )

    def informative(self, frame: Frame) -> Indices:
        """Return the sites that estimation uses: one of each set that nearly are copies.

        Rounding hides how such sites differ, so the likelihood would take them for evidence of a
        small variance.
        """
        sites = self.sites
        are_apart = frame.ranges[0] > 0 and self._least_gap > 2 * CLOSE * frame.ranges[0]
        if are_apart or self.has_ties or sites.lacks_values:
            return np.arange(len(sites))
        X = np.rint((sites.X - frame.low) / np.where(frame.ranges > 0, CLOSE * frame.ranges, 1.0))
        spreads = np.std(sites.y, axis=0)
        y = np.rint((sites.y - frame.level) / np.where(spreads > 0, CLOSE * spreads, 1.0))
        return Runs(Sites.of(X, y, sites.noise), self.nugget).leaders

    def conflicts(self, from_row: int = 0) -> list[str]:
        """Return a warning if a point from that row on has different values and no noise."""
        if len(self.distinct) == len(self.rows):
            return []
        y = self.transformed.y if self.rows.lacks_values else self.rows.y
        firsts = np.unique(self.distinct_of, return_index=True)[1][self.distinct_of]
        others = self.distinct.y[self.distinct_of] if self.rows.lacks_values else y[firsts]
        differs = np.any((np.abs(y - others) > 0).reshape(len(self), -1), axis=1)
        sites = np.unique(self.site_of[from_row:][differs[from_row:]])
        if not sites.size:
            return []
        listed = [str(np.flatnonzero(self.site_of == site)[:8].tolist()) for site in sites[:5]]
        more = f" and {sites.size - 5} more sets" if sites.size > 5 else ""
        return [
            f"Rows {', '.join(listed)}{more} repeat a point with different y, so their mean "
            'is used. If the simulator is noisy, set nugget="estimate" or a known variance.'
        ]
