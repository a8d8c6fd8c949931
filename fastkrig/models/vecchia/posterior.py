"""The process given the runs, as each query's own neighbours tell it."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.embedding.vecchia import GLOBAL_SHARE
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.core.vecchia.prediction import (
    QUERIES_A_TASK,
    Neighbourhood,
    krige,
    krige_gradients,
    scratch_shapes,
)
from fastkrig.estimation.hyperparameters import Setting
from fastkrig.estimation.vecchia import (
    coarse_to_fine,
    conditioning_sets,
    input_scales,
    shuffled,
    vecchia_block,
)
from fastkrig.gp.families import balanced
from fastkrig.gp.least_squares import LeastSquares, check_design
from fastkrig.gp.neighbours import NeighbourIndex
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.gp.sites import Sites
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.matrices import derivative_scratch
from fastkrig.models.vecchia.global_part import CANDIDATES, Centres, GlobalPart
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import ALONE, Team

# Up to this many sites, the exact likelihood is no slower than Vecchia's.
MOST_EXACT = 500
# The trend is estimated from so many densities, among so many sites.
TREND_DENSITIES = 4000
TREND_RUNS = 40_000
MOST_PROBES = 2048
# Queries are taken in blocks whose tables of neighbours have about this many entries.
TABLE_ENTRIES = 2**21
# In a joint draw, each query is conditioned on so many earlier ones.
EARLIER_QUERIES = 60


def _neighbourhood(m: int, d: int) -> Neighbourhood:
    return Neighbourhood(*(aligned(*shape) for shape in scratch_shapes(m, d)))


def krige_locally(
    correlation: Correlation,
    points: Array,
    noise: Array,
    values: Array,
    Z: Array,
    sets: Indices,
    keeps_weights: bool = False,
) -> tuple[Array, Array, Array]:
    """Return the kriged columns of `values`, the variances and perhaps the weights.

    Each row of Z has the rows of `points` that its row of `sets` lists. Both have warped columns.
    """
    q, m = sets.shape
    d = points.shape[1]
    out = np.empty((q, values.shape[1] + 1))
    weights = np.empty((q * keeps_weights, m))

    arguments = correlation.program, points, noise, values, Z, sets, out, weights
    flops = q * m * (m * (m / 3 + correlation.entry_flops) + values.shape[1])
    threads.run(
        krige,
        arguments,
        threads.task_count(q, QUERIES_A_TASK),
        flops,
        lambda: (_neighbourhood(m, d),),
    )
    return out[:, :-1], out[:, -1], weights


def fit_trend(prior: Prior, sites: Sites, design: Array, is_shuffled: bool = False) -> LeastSquares:
    """Return the trend's generalised least squares fit, on enough densities to fix it."""
    n = len(sites)
    p = prior.basis.n_free
    if not p:
        return LeastSquares(np.zeros((sites.n_outputs, 1)), sites.n_outputs)
    if n <= MOST_EXACT:
        return Posterior.of(prior, sites).fit
    setting = Setting(prior.correlation, prior.variance, prior.nugget / prior.variance, None)
    for count, most_runs in (TREND_DENSITIES, TREND_RUNS), (n, n):
        block = vecchia_block(
            sites, design, prior.correlation, True, count, most_runs, is_shuffled=is_shuffled
        )
        fit = LeastSquares(block.factorise(setting)[1], sites.n_outputs)
        if fit.fixes_all_terms():
            return fit
    check_design(design[: p + 1])
    return fit


class LocalPrediction(NamedTuple):
    """Means, and variances without the outputs' scales.

    `excess` is the part of each query's whitened trend terms that its neighbours do not reproduce.
    `shrinkage` is the variance over the neighbours' own, below one where the global part answers.
    """

    mean: Array
    variance: Array
    excess: Array
    shrinkage: Array


class LocalPosterior:
    """An immutable posterior: one trend for all queries, and for each its neighbours' residuals.

    `values` has a row a site: the trend's whitened terms, and then each output's residual.
    `variance_scale` is the factor by which validation corrects the predicted variances.
    """

    # The ranks that share the queries of `mean` and `mean_and_std`.
    team = ALONE

    def __init__(
        self,
        prior: Prior,
        sites: Sites,
        n_neighbors: int,
        variance_scale: float = 1.0,
        has_global_part: bool = False,
        trend: LeastSquares | None = None,
        scales: Array | None = None,
    ) -> None:
        """A rank that has only some of the sites passes the trend and the metric of all."""
        self.n_sites = len(sites)
        self.prior = prior
        self.sites = sites
        self.n_neighbors = n_neighbors
        self.variance_scale = variance_scale
        self.points = prior.correlation.features(sites.X)
        if scales is None:
            scales = balanced(self.points, input_scales(prior.correlation, self.points))
        self.index = NeighbourIndex(self.points, scales)
        # With a label for each site, one that is left out takes those of its label with it.
        self.families: Indices | None = None
        self.noise = prior.noise_ratios(sites)
        design = prior.basis.design(sites)
        p = prior.basis.n_free
        self.fit = trend or fit_trend(prior, sites, design)
        self.coefficients = prior.basis.with_estimate(self.fit.coefficients)
        residuals = design[p:] - self.fit.coefficients @ design[:p]
        terms = self.fit.by_triangle(design[:p].T, transposed=True)
        self.values = np.ascontiguousarray(np.hstack([terms, residuals.T]))
        self.global_part = self.fit_global_part(self.centres()) if has_global_part else None

    def for_sites(self, sites: Sites) -> "LocalPosterior":
        """Return the posterior with these settings, given other sites."""
        has_global_part = self.global_part is not None
        return LocalPosterior(
            self.prior, sites, self.n_neighbors, self.variance_scale, has_global_part
        )

    def probes(self) -> Indices:
        """Return the sites that validation leaves out, in a random order."""
        y = self.sites.y
        return shuffled(y.reshape(len(y), -1)[:, 0])[:MOST_PROBES]

    def serve_others(self) -> None:
        """Answer the ranks that are still predicting, if they need this one's sites."""

    def centres(self) -> Centres:
        candidates = shuffled(self.values[:, -1])[:CANDIDATES]
        return Centres.among(self.prior.correlation, self.sites.X[candidates])

    def fit_global_part(self, centres: Centres) -> GlobalPart:
        residuals = self.values[:, self.prior.basis.n_free :]
        return GlobalPart.of(centres, self.sites.X, residuals, self.noise)

    def changed(self, **settings: Any) -> Self:
        """Return a copy with another `n_neighbors`, `variance_scale`, `global_part` or `team`."""
        other = copy.copy(self)
        vars(other).update(settings)
        return other

    @property
    def size(self) -> int:
        """How many neighbours a query gets."""
        return min(self.n_neighbors, self.n_sites)

    @property
    def jitter(self) -> float:
        return least_jitter(self.size)

    @property
    def variance(self) -> float:
        """What turns a variance under the correlation into a predicted one."""
        return self.variance_scale * self.prior.variance

    @property
    def block_size(self) -> int:
        return max(TABLE_ENTRIES // (self.size + 4 * self.values.shape[1]), 64)

    def predict(self, Z: Array, skipped: Indices | None = None) -> LocalPrediction:
        """Predict at a block of queries, each perhaps without one site."""
        features = self.prior.correlation.features(Z)
        if skipped is None or self.families is None:
            sets = self.index.nearest(features, self.size, skipped=skipped)
        else:
            sets = self._nearest_strangers(features, self.families, self.families[skipped])
        return self.predict_from(Z, features, sets, skipped)

    def predict_from(
        self, Z: Array, features: Array, sets: Indices, skipped: Indices | None
    ) -> LocalPrediction:
        """Predict each query from the sites in its row of `sets`."""
        correlation = self.prior.correlation
        p = self.prior.basis.n_free
        terms = self.prior.basis(Z)
        kriged, simple, _ = krige_locally(
            correlation, self.points, self.noise, self.values, features, sets
        )
        excess = self.fit.by_triangle(terms[:, :p], transposed=True) - kriged[:, :p]
        excess[simple == 0] = 0.0
        variance = simple + np.sum(excess**2, axis=1)
        residuals = kriged[:, p:]
        shrinkage = np.ones(len(Z))
        if self.global_part:
            means, variances = self._globally(self.global_part, Z, skipped)
            rows = variances < GLOBAL_SHARE * simple
            residuals[rows] = means[rows]
            shrinkage[rows] = variances[rows] / variance[rows]
        mean = np.einsum("ij,...j->i...", terms, self.coefficients)
        mean += residuals.reshape(mean.shape)
        return LocalPrediction(mean, self.variance * shrinkage * variance, excess, shrinkage)

    def _nearest_strangers(self, Z: Array, labels: Indices, excluded: Indices) -> Indices:
        """Return each query's nearest sites without one label, by ever wider searches."""
        sets = np.full((len(Z), self.size), -1)
        pending = np.arange(len(Z))
        count = self.size
        while len(pending):
            count = min(2 * count, len(labels))
            for rows in np.array_split(pending, len(pending) * count // TABLE_ENTRIES + 1):
                found = self.index.nearest(Z[rows], count)
                steps = (self.points[found] - Z[rows, None]) * self.index.scales
                is_stranger = labels[found] != excluded[rows, None]
                distances = np.where(is_stranger, np.einsum("ijk,ijk->ij", steps, steps), np.inf)
                order = np.argsort(distances, axis=1)[:, : self.size]
                sets[rows] = np.take_along_axis(np.where(is_stranger, found, -1), order, axis=1)
            pending = pending[(sets[pending, -1] < 0) & (count < len(labels))]
        return sets

    def _globally(self, part: GlobalPart, Z: Array, skipped: Indices | None) -> tuple[Array, Array]:
        means, variances = part.predict(Z)
        if skipped is None:
            return means, variances
        # One less a site's leverage. Where little is left, the variance becomes large.
        spare = 1 - variances / np.maximum(self.noise[skipped], variances * (1 + 1e-6))
        observed = self.values[skipped, self.prior.basis.n_free :]
        return observed + (means - observed) / spare[:, None], variances / spare

    def _local_gradients(self, Z: Array) -> Array:
        correlation = self.prior.correlation
        m = self.size
        d = self.points.shape[1]
        out = np.empty((len(Z), self.sites.n_outputs, d))
        known = correlation.program, self.points, self.noise, self.values
        threads.run(
            krige_gradients,
            (*known, Z, self.index.nearest(Z, m), out),
            len(Z),
            len(Z) * m * m * (m / 3 + correlation.entry_flops),
            lambda: (
                _neighbourhood(m, d),
                aligned(d + 1, roomy(m)),
                derivative_scratch(correlation.program),
            ),
        )
        return out

    def mean_gradient(self, Z: Array) -> Array:
        """Return the gradients of the means with each query's neighbours held."""
        correlation = self.prior.correlation
        basis = self.prior.basis
        out = self._local_gradients(Z)
        if part := self.global_part:
            rows = self.predict(Z).shrinkage < 1
            for j, weights in enumerate(part.weights):
                out[rows, j] = correlation.gradients(Z, part.points, weights[None])[rows]
        for j, coefficients in enumerate(np.atleast_2d(self.coefficients)):
            out[:, j] += basis.gradient(Z, coefficients) if coefficients.size else 0.0
        return out if self.sites.n_outputs > 1 else out[:, 0]

    def mean(self, Z: Array) -> Array:
        return self.mean_and_std(Z)[0]

    @serial_blas
    def mean_and_std(self, Z: Array, noise: Any = 0.0) -> tuple[Array, Array]:
        mean, variance = self.moments(Z, self.team)
        return mean, np.sqrt(variance + self.prior.by_output(noise))

    def covariance(self, Z: Array) -> tuple[Array, Array]:
        """Return the means, and a covariance with the draws' correlation and these variances."""
        require_memory(
            (4 + self.sites.n_outputs) * len(Z) ** 2,
            f"The full covariance of {len(Z):,} points",
            "Use fewer points, predict(X, return_std=True), or sample.",
        )
        mean, variance, excess, _ = self._marginals(Z)
        root = np.hstack([self._joint_errors(Z, np.eye(len(Z))), excess])
        squares = np.sum(root**2, axis=1)
        root *= np.sqrt(variance / np.where(squares > 0, squares, np.inf))[:, None]
        return mean, root @ root.T

    def sample(self, Z: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws around the predicted means, with a last axis for several outputs."""
        mean, _, excess, shrinkage = self._marginals(Z)
        width = count * self.sites.n_outputs
        errors = self._joint_errors(Z, rng.standard_normal((len(Z), width)))
        errors += excess @ rng.standard_normal((excess.shape[1], width))
        errors *= np.sqrt(shrinkage)[:, None]
        paths = np.moveaxis(errors.reshape(len(Z), count, *mean.shape[1:]), 0, 1)
        return mean + paths * np.sqrt(self.prior.by_output(self.variance))

    def _blocks(self, q: int) -> list[slice]:
        return [slice(top, top + self.block_size) for top in range(0, q, self.block_size)]

    def _marginals(self, Z: Array) -> tuple[Array, ...]:
        parts = [self.predict(Z[block]) for block in self._blocks(len(Z))]
        return tuple(np.concatenate(each) for each in zip(*parts, strict=True))

    def _joint_errors(self, Z: Array, normals: Array) -> Array:
        """Return the errors of simple kriging that columns of independent standard normals give.

        The queries are ordered from coarse to fine. Each one's error is kriged from those of some
        earlier queries, beside its nearest runs, where the error is zero or noise (Katzfuss and
        others, 2020). That makes a sparse triangular system.
        """
        from scipy.sparse import csr_array, eye_array
        from scipy.sparse.linalg import spsolve_triangular

        correlation = self.prior.correlation
        features = correlation.features(Z)
        q = len(Z)
        n = len(self.sites)
        order = coarse_to_fine(features, self.index.scales)
        features = features[order]
        count = min(EARLIER_QUERIES, q)
        earlier = conditioning_sets(features, self.index.scales, np.arange(q), count)[:, :-1]
        points = np.vstack([self.points, features])
        noise = np.append(self.noise, np.zeros(q))
        no_values = np.empty((n + q, 0))
        variances = np.empty(q)
        weights = np.empty(earlier.shape)
        for block in self._blocks(q):
            runs = self.index.nearest(features[block], self.size)
            sets = np.hstack([runs, np.where(earlier[block] >= 0, earlier[block] + n, -1)])
            _, variances[block], all_weights = krige_locally(
                correlation, points, noise, no_values, features[block], sets, keeps_weights=True
            )
            weights[block] = all_weights[:, self.size :]
        rows, places = np.nonzero(earlier >= 0)
        indices = rows.astype(np.int32), earlier[rows, places].astype(np.int32)
        system = eye_array(q, format="csr") - csr_array((weights[rows, places], indices), (q, q))
        errors = np.empty(normals.shape)
        errors[order] = spsolve_triangular(system, normals * np.sqrt(variances)[:, None])
        return errors

    def moments(
        self, Z: Array, team: Team = ALONE, skipped: Indices | None = None
    ) -> tuple[Array, Array]:
        """Return the means and the variances of all outputs. The ranks share the queries."""
        mean = np.empty((len(Z), *self.sites.y.shape[1:]))
        variance = np.empty(len(Z))
        share = team.own(np.arange(len(Z)))
        for top in range(0, len(share), self.block_size):
            rows = share[top : top + self.block_size]
            left_out = None if skipped is None else skipped[rows]
            mean[rows], variance[rows] = self.predict(Z[rows], left_out)[:2]
        if team.size > 1:
            self.serve_others()
            for rank, part in enumerate(team.gather("moments", (mean[share], variance[share]))):
                mean[rank :: team.size], variance[rank :: team.size] = part
        return mean, self.prior.by_output(variance)
