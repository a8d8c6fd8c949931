"""Sobol' indices from the outputs at pick-freeze points.

The outputs pass through sums of products a block of rows at a time, so they need not all be kept.
"""

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.control_variate import Basis, subtract_polynomial
from fastkrig.sensitivity.factors import Factors
from fastkrig.sensitivity.fields import Field
from fastkrig.sensitivity.indices import SobolIndices, aggregate, from_shares, is_constant
from fastkrig.sensitivity.samples import family_picks, family_size

# Outputs are turned into indices in blocks of about this many doubles, which stay in the cache.
BLOCK_DOUBLES = 2**17
# Intervals fail where the outputs that make the variance are both few and a small share of all.
FEWEST_EFFECTIVE = 50
RARE = 0.03
FEW_OUTPUTS = 64
# The ratio of two standard errors at which the plain estimate is taken after all.
FAILED = 2.0


class Moments:
    """Sums of outputs and of their products, for each scrambling or block of a sample.

    With a `field`, what is added are its components, and the products of every two are kept.
    A family with a failed run, whose output is NaN, is left out.
    """

    def __init__(
        self, factors: Factors, n: int, is_replicated: bool, field: Field | None = None
    ) -> None:
        self.factors = factors
        self.n = n
        self.is_replicated = is_replicated
        self.field = field
        self.size = family_size(factors)
        self.done = 0
        self.failures = 0
        # The share of each output's variance that a control variate leaves.
        self.unexplained: Array = np.ones(1)
        self.counts = np.zeros(intervals.REPLICATES)
        # The products are those of each point with itself, with A and with B, and of AB with BA.
        points = np.arange(self.size)
        k = len(factors)
        ab, ba = np.indices((k if factors.second_order else 0, k)).reshape(2, -1)
        self.left = np.concatenate([points, 0 * points, 0 * points + 1, 2 + ab])
        self.right = np.concatenate([points, points, points, 2 + k + ba])

    def _start(self, outputs: Array) -> None:
        self.level = outputs[0, 0] + np.mean(outputs[:, :2] - outputs[0, 0], axis=(0, 1))
        spread = np.abs(outputs - self.level).max(axis=(0, 1))
        self.unit = np.where(spread > 0, spread, 1.0)
        count = len(self.counts)
        c = outputs.shape[2]
        self.sums = np.zeros((count, self.size, c))
        self.products = np.zeros((count, len(self.left), c * c if self.field else c))
        self.squares = self.fourth_powers = 0.0

    def _products(self, part: Array) -> Array:
        if self.field or part.shape[2] == 1:
            flat = part.reshape(len(part), -1)
            gram = (flat.T @ flat).reshape(part.shape[1:] * 2)
            return gram[self.left, :, self.right].reshape(len(self.left), -1)
        pairs = zip(self.left, self.right, strict=True)
        return np.array([np.einsum("nc,nc->c", part[:, i], part[:, j]) for i, j in pairs])

    @serial_blas
    def add(self, outputs: Array) -> None:
        """Take the next families, of shape (rows, size of a family, outputs or components)."""
        parts = intervals.parts(self.n, self.is_replicated, self.done)
        self.done += len(outputs)
        is_failed = np.isnan(outputs.sum(axis=2))
        self.failures += int(is_failed.sum())
        is_whole = is_failed.sum(axis=1) == 0
        if not is_whole.any():
            return
        if not self.counts.any():
            self._start(outputs[is_whole])
        scaled = outputs - self.level
        scaled /= self.unit
        for index, rows in enumerate(parts):
            if len(part := scaled[rows][is_whole[rows]]):
                self.counts[index] += len(part)
                self.sums[index] += part.sum(axis=0)
                self.products[index] += self._products(part)
        parents = scaled[is_whole, :2].reshape(-1, scaled.shape[2])
        squares = self.field.squared_norms(parents, self.unit) if self.field else parents**2
        self.squares += squares.sum(axis=0)
        self.fourth_powers += np.sum(squares**2, axis=0)

    def covariances(self, with_jackknife: bool) -> Array:
        """Return those of the whole sample, and then without each part, on the second axis."""
        counts = self.counts
        sums = self.sums
        products = self.products
        kept = np.ones((1, len(counts)))
        if with_jackknife:
            kept = np.vstack([kept, 1 - np.eye(len(counts))])
        kept /= (kept @ counts)[:, None]
        means, products = (kept @ part.swapaxes(0, 1) for part in (sums, products))
        left = means[self.left]
        right = means[self.right]
        if self.field:
            return products - (left[..., None] * right[..., None, :]).reshape(products.shape)
        return products - left * right


@serial_blas
def sharpen(moments: Moments, parents: Array, outputs: Array) -> Moments:
    """Return the moments of a whole sample again, with a polynomial as a control variate."""
    _require_whole_families(moments)
    factors = moments.factors
    picks = family_picks(factors)
    rows = np.arange(moments.n)
    parts = [rows[part] for part in intervals.parts(moments.n, moments.is_replicated)]
    basis = Basis(parents, parts)
    residuals = outputs - moments.level
    residuals /= moments.unit
    # Each of a few outputs gets its own terms, and so the indices that it would have alone.
    c = outputs.shape[2]
    step = 1 if c <= FEW_OUTPUTS and not moments.field else c
    shared = picks[moments.left] == picks[moments.right]
    explained = []
    for start in range(0, c, step):
        columns = residuals[..., start : start + step]
        split = subtract_polynomial(basis, picks, len(factors.unions), columns, parts)
        explained.append(split.covariances(shared, is_crossed=moments.field is not None))
    sharp = Moments(factors, moments.n, moments.is_replicated, moments.field)
    sharp.add(residuals)
    left = sharp.products[:, 0].sum(axis=0) / sharp.counts.sum()
    # The residuals were given a unit of their own, in which the polynomial's part must be too.
    units = np.outer(sharp.unit, sharp.unit).ravel() if moments.field else sharp.unit**2
    sharp.products += np.concatenate(explained, axis=2) * sharp.counts[:, None, None] / units
    whole = sharp.products[:, 0].sum(axis=0) / sharp.counts.sum() + 1e-300
    sharp.unexplained = (
        np.mean((left / whole)[:: c + 1], keepdims=True) if moments.field else left / whole
    )
    sharp.unit = sharp.unit * moments.unit
    sharp.level = moments.level
    return sharp


def _require_whole_families(moments: Moments) -> None:
    if moments.counts.min() < 2:
        raise InputError(
            f"{moments.failures:,} of {moments.n * moments.size:,} runs failed, which leaves too "
            f"few of the sample's sets of {moments.size} runs whole. Narrow the inputs to where "
            "the runs succeed, or fit a model to the others and analyse that."
        )


def _pooled(covariances: Array, factors: Factors) -> Array:
    """Return the output's variance, without the unions so that asking for them changes nothing."""
    return covariances[: family_size(factors) - len(factors.unions)].mean(axis=0)


def _shares(covariances: Array, factors: Factors) -> Array:
    """Return the rows that `from_shares` takes, from covariances in the order of `Moments`."""
    w = family_size(factors)
    k = len(factors)
    variances, products_a, products_b, crossed = np.split(covariances, [w, 2 * w, 3 * w])
    # Correlations make the errors of each sample's own mean and variance cancel.
    scales = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    to_a = products_a * scales * scales[0]
    to_b = products_b * scales * scales[1]
    # The parents are independent, so their correlation is an error, which the others partly share.
    chance = to_a[1]
    pooled = _pooled(covariances, factors)
    pooled = np.where(pooled > 0, pooled, np.inf)
    closed = to_b - chance * to_a
    total = ((variances[0] + variances) / 2 - products_a) / pooled
    ab = slice(2, 2 + k)
    ba = slice(2 + k, 2 + 2 * k)
    rows = [closed[ab], total[ab]]
    if factors.second_order:
        rows[0] = (rows[0] + to_a[ba] - chance * to_b[ba]) / 2
        rows[1] = (rows[1] + ((variances[1] + variances[ba]) / 2 - products_b[ba]) / pooled) / 2
        # AB and BA of different factors share just those two, and of the same factor nothing.
        alone = (to_b[ab] + to_a[ba]) / 2
        pairs = crossed.reshape(k, k, *chance.shape) * scales[ab, None] * scales[ba]
        second = (pairs + pairs.swapaxes(0, 1)) / 2 - alone[:, None] - alone + chance
        second[range(k), range(k)] = 0.0
        rows += [*second]
    if factors.subsets:
        sets = np.r_[ab, w - len(factors.unions) : w]
        places, signs = factors.subset_rows()
        rows += [np.tensordot(signs, closed[sets], 1), closed[sets[places]], total[sets[places]]]
    return np.concatenate(rows)


def _is_total(factors: Factors) -> Mask:
    """Tell which of the rows of `_shares` are total indices."""
    k = len(factors)
    s = len(factors.subsets)
    return np.repeat([False, True, False, True], [k, k, factors.pair_count + 2 * s, s])


def _by_output(moments: Moments) -> tuple[Array, Array]:
    """Return the shares and the variances, of the sample and its jackknife, outputs last."""
    covariances = moments.covariances(True)
    field = moments.field
    sizes = np.abs(field(moments.level) if field else moments.level)
    step = max(BLOCK_DOUBLES // covariances[..., 0].size, 1)
    shares = []
    variances = []
    for start in range(0, len(sizes), step):
        outputs = slice(start, start + step)
        if field:
            block = field.covariances(covariances, moments.unit, outputs)
            units = np.ones(1)
        else:
            block = covariances[..., outputs]
            units = moments.unit[outputs] ** 2
        variance = _pooled(block, moments.factors) * units
        varies = ~is_constant(variance[0], sizes[outputs])
        shares.append(_shares(block, moments.factors) * varies)
        variances.append(variance * varies)
    return np.concatenate(shares, axis=-1), np.concatenate(variances, axis=-1)


@serial_blas
def estimate(
    moments: Moments, sharp: Moments | None, confidence: float, simulations: Moments | None = None
) -> tuple[SobolIndices, SobolIndices]:
    """Return the outputs' indices and their aggregate, from plain and sharpened moments."""
    _require_whole_families(moments)
    factors = moments.factors
    simulated = None
    method = f"from {moments.n * moments.size:,} calls, with {100 * confidence:g}% intervals"
    shares, variances = _by_output(moments)
    plain = shares[:, 0]
    bias = 0.0
    if sharp:
        sharp_shares, variances = _by_output(sharp)
        # A plain total's error shrinks with the total, which wins below what the polynomial misses.
        is_plain = _is_total(factors)[:, None] & (shares[:, 0] < sharp.unexplained)
        # A polynomial can also fail outright, as far out in a tail.
        is_plain |= FAILED * shares.std(axis=1) < sharp_shares.std(axis=1)
        # The squared errors of each part's own marginals are a bias, which matters near zero.
        bias = (intervals.REPLICATES / moments.n) ** 3
        shares = np.where(is_plain[:, None], shares, sharp_shares)
    if simulations and variances.any():
        simulated = _shares(simulations.covariances(False), factors).T.reshape(-1, len(shares), 1)
        # The paths share the plain estimate's sampling error, which the sharp one has lost.
        simulated += shares[:, 0] - plain
        method += f" that include {len(simulated)} simulations of the model"

    def result(shares: Array, variance: Array) -> SobolIndices:
        values = shares[:, 0]
        jackknife = shares[:, 1:].swapaxes(0, 1)
        bounds = intervals.interval(values, jackknife, confidence, simulated)
        bounds += np.where(jackknife.any(axis=0), bias, 0.0)[..., None] * [-1, 1]
        return from_shares(factors, values.copy(), bounds, variance, method)

    summed = aggregate(shares, variances)[..., None], variances[0].sum(keepdims=True)
    return result(shares, variances[0]), result(*summed)


def effective_counts(squares: Array, fourth_powers: Array) -> Array:
    """Return how many values carry the variance in effect, from sums of their centred powers."""
    return np.where(squares > 0, squares**2 / np.maximum(fourth_powers, 1e-300), np.inf)


def rarity_warnings(counts: Array, n: int, remedy: str) -> list[str]:
    """Judge each output by how many of its n values carry its variance."""
    if counts.min() >= min(FEWEST_EFFECTIVE, RARE * n):
        return []
    which = f" of output {counts.argmin()}" if len(counts) > 1 else ""
    return [
        f"About {counts.min():.0f} of {n:,} values{which} carry the variance, so the indices are "
        f"unreliable. {remedy}, or analyse a transform such as the logarithm."
    ]


def failure_warnings(moments: Moments) -> list[str]:
    if not moments.failures:
        return []
    return [
        f"{moments.failures:,} of {moments.n * moments.size:,} runs failed and were skipped. The "
        "indices assume that the output would have behaved there as it does elsewhere. If the "
        "failures fill a region of the inputs, narrow the inputs to avoid it."
    ]


def sampling_warnings(moments: Moments, indices: SobolIndices) -> list[str]:
    """Judge a sample by its rare values, and by whether any function could have its indices."""
    counts = effective_counts(np.asarray(moments.squares), np.asarray(moments.fourth_powers))
    if not moments.field:
        counts = np.where(indices.variance > 0, counts, np.inf)
    if warnings := rarity_warnings(counts, 2 * moments.n, "Raise n"):
        return warnings
    first = indices.first
    total = indices.total
    # What involves one factor, and what each of the others explains alone, are separate parts.
    excess = np.max([first - total, -first, total + first.sum(axis=1)[:, None] - first - 1], axis=0)
    error = np.sqrt(np.maximum(2 * moments.n / counts, 2.0) / moments.n)
    if np.any(excess.max(axis=1) > 0.01 + 4 * error):
        return [
            "No function of independent inputs has such indices: a first-order index exceeds its "
            "total, or the parts exceed the whole. Check that each output belongs to its own row "
            "of the sample."
        ]
    return []
