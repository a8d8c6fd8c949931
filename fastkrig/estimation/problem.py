"""Checked data and options, ready for estimation."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.core.estimation.likelihood import is_rounding
from fastkrig.errors import InputError
from fastkrig.estimation.blocks import Block, CorrelatedNoiseBlock, ScatterBlock
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, Likelihood
from fastkrig.estimation.priors import LogPrior, make_prior
from fastkrig.estimation.supports import free_supports, limit_supports
from fastkrig.gp.categorical import kernel_for, transform_for, trend_for
from fastkrig.gp.least_squares import check_design, too_many_terms
from fastkrig.gp.noise_shape import NoiseShape
from fastkrig.gp.output_transform import OutputTransform, check_output_transform
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior, check_kernel
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, check_transform, require_same_order
from fastkrig.gp.trend import (
    Basis,
    Frame,
    PolynomialBasis,
    Trend,
    check_trend,
    count_free_terms,
    make_basis,
)
from fastkrig.inputs.checks import Array, Indices, Names
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.correlation import Correlation
from fastkrig.kernels.dense_correlation import DerivativeCorrelation
from fastkrig.kernels.geography import check_on_sphere
from fastkrig.kernels.parameters import Estimate, check_entry
from fastkrig.solvers.base import FEWEST_TO_SKETCH, Solver
from fastkrig.solvers.choice import FEW_SITES, SolverOptions
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.sparse import SparseSolver

MANY_TERMS = 1000


def require_supported(
    rows: Sites, kernel: Kernel, correlation: Correlation, needs_units: bool
) -> None:
    """Refuse what cannot go together.

    `needs_units` tells that a free variance meets an absolute one.
    """
    if rows.n_outputs > 1 and rows.gradients is not None:
        raise InputError("gradients need a single output. Fit one model for each column of y.")
    if rows.n_outputs > 1 and needs_units:
        raise InputError(
            "Outputs share a factorisation only if their noises are the same share of their "
            "variances, which known noise, a fixed nugget or a limit on a variance prevents. "
            'Use nugget="estimate" and free variances, or fix the variance, '
            "or fit each column of y."
        )
    if rows.gradients is not None:
        DerivativeCorrelation.require_smooth(correlation, kernel._title())


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs, and the family of processes from which a fit chooses one."""

    runs: Runs
    names: Names
    frame: Frame
    trend: Trend
    basis: Basis
    space: Hyperparameters
    solver: Solver = DENSE

    @classmethod
    def of(
        cls,
        rows: Sites,
        names: Names,
        kernel: Any,
        trend: Any,
        nugget: Any,
        *,
        transform: Any = None,
        output: Any = None,
        merges_replicates: bool = False,
        shows_variances: bool = False,
        solver: SolverOptions | Solver = DENSE,
        noise_shape: NoiseShape | None = None,
    ) -> "Problem":
        """Check a model's options. `shows_variances` puts the variance and nugget in theta."""
        kernel = check_kernel(kernel)
        trend = check_trend(trend)
        require_same_order(transform, names)
        if rows.coding:
            kernel = kernel_for(kernel, rows.coding)
            trend = trend_for(trend, rows.coding)
            transform = transform_for(transform, rows.X, rows.coding)
        nugget = check_entry("nugget", nugget, zero=True)
        if shows_variances and isinstance(nugget, Estimate):
            nugget = replace(nugget, bounds=nugget.bounds or (None, None))
        transforms = check_transform(transform, rows.X), check_output_transform(output, rows.y)
        runs = Runs(rows, nugget, merges_replicates, *transforms, noise_shape)
        frame = _frame_of(runs.distinct)
        space = Hyperparameters(
            kernel, nugget, frame, names, shows_variances or bool(np.count_nonzero(rows.noise))
        )
        roughest = (
            space.correlation if rows.gradients is None else space.at(space.lower).correlation
        )
        has_free_variance = space.variance is not None and (
            "variance" in space.roles or ("weight" in space.roles and kernel.variance == "estimate")
        )
        require_supported(rows, kernel, roughest, has_free_variance)
        # Millions of terms take long even to list. The fit itself refuses a few too many.
        terms = count_free_terms(trend, frame)
        if terms > MANY_TERMS and terms > len(runs.sites.observed(frame.extents)):
            raise too_many_terms(terms, len(runs.sites))
        basis = make_basis(trend, frame, runs.sites.X)
        if space.lowered.is_on_sphere:
            in_trend = basis.polynomial.terms if isinstance(basis, PolynomialBasis) else ()
            check_on_sphere(space.correlation.program, rows.X, runs.transformed.X, in_trend)
        if isinstance(solver, SolverOptions):
            has_free_support = len(runs.sites) > FEW_SITES and bool(free_supports(space).any())
            solver = solver.choose(runs.sites, space.correlation, has_free_support)
        if isinstance(solver, SparseSolver):
            limit_supports(space, runs.sites.X)
        return cls(runs, names, frame, trend, basis, space, solver)

    def with_rows(self, rows: Sites) -> "Problem":
        """Return the problem for other runs, in which theta keeps its meaning."""
        return replace(self, runs=self.runs.with_rows(rows))

    def with_transforms(
        self, transform: Transform | None, output: OutputTransform | None
    ) -> "Problem":
        """Return the problem of the same runs and options under other transforms."""
        kernel, nugget, _, names, shows_variances = self.space.arguments
        return Problem.of(
            self.runs.rows,
            names,
            kernel,
            self.trend,
            nugget,
            transform=transform,
            output=output,
            merges_replicates=self.runs.merges_replicates,
            shows_variances=shows_variances,
            solver=self.solver,
            noise_shape=self.runs.noise_shape,
        )

    def observations(self) -> Sites:
        """Return what a posterior is conditioned on: the sites, and a row for each derivative."""
        return self.runs.sites.observed(self.frame.extents)

    def prior_at(self, theta: Array, variance: Any) -> tuple[Kernel, Prior]:
        """Return the fitted kernel and the process that it defines, given the estimates."""
        variances = self.variance_by_output(variance)
        is_single = self.runs.rows.y.ndim == 1
        common = float(variances if is_single else np.mean(variances))
        kernel, nugget = self.space.fitted(theta, common)
        scales = None if is_single else np.maximum(variances / common, 1e-300)
        return kernel, self.prior_of(kernel, nugget, scales)

    def prior_of(self, kernel: Kernel, nugget: float, scales: Array | None) -> Prior:
        # It comes from the fitted kernel, not from theta, so a loaded model has the same bits.
        correlation, variance = kernel._correlation(self.frame.points)
        return Prior(
            self.basis,
            correlation,
            variance,
            nugget,
            scales,
            self.solver,
            self.runs.noise_shape,
        )

    @functools.cached_property
    def informative(self) -> Indices:
        """Which sites the likelihood is taken of."""
        return self.runs.informative(self.frame)

    @functools.cached_property
    def sites(self) -> Sites:
        sites = self.runs.sites
        sites = sites if len(self.informative) == len(sites) else sites[self.informative]
        if self.runs.nugget == 0:
            sites = self.solver.resolved(sites, self.frame.ranges)
        return sites.observed(self.frame.extents)

    @functools.cached_property
    def _whole_design(self) -> Array:
        return self.basis.design(self.sites)

    @functools.cached_property
    def _squares(self) -> Any:
        """Each output's sum of squares around the trend, or zero if that is only rounding."""
        sites = self.sites
        scatter = self.runs.scatter
        squares = check_design(self._whole_design, sites.n_outputs).squares
        if scatter:
            squares = squares + np.sum(scatter.pools.y**2, axis=0)
        return squares * ~is_rounding(squares, len(sites), np.abs(sites.y).max(axis=0))

    @functools.cached_property
    def is_trend_only(self) -> bool:
        return not np.count_nonzero(self._squares)

    def posterior(self, prior: Prior) -> Posterior:
        """Condition a process on all the observations."""
        sites = self.observations()
        is_known = vars(self).get("sites") is sites and "_squares" in vars(self)
        return Posterior.of(prior, sites, design=self._whole_design if is_known else None)

    @functools.cached_property
    def gains(self) -> Array:
        """What estimation multiplies each output by. One that the trend alone fits is left out."""
        if self.sites.n_outputs == 1 or self.is_trend_only or self.space.variance is not None:
            return np.ones(self.sites.n_outputs)
        return np.sqrt(
            self.space.unit * len(self.sites) / np.where(self._squares > 0, self._squares, np.inf)
        )

    @property
    def n_outputs(self) -> int:
        """How many outputs estimation uses."""
        return 1 if self.sites.y.ndim == 1 else int(np.count_nonzero(self.gains))

    def _scaled(self, outputs: Array) -> Array:
        return (outputs * self.gains[:, None])[self.gains > 0]

    @functools.cached_property
    def design(self) -> Array:
        if self.sites.n_outputs == 1:
            return self._whole_design
        terms, outputs = np.split(self._whole_design, [self.basis.n_free])
        return np.vstack([terms, self._scaled(outputs)])

    def variance_by_output(self, variance: Any) -> Any:
        """Take the variances that estimation found back to the user's outputs."""
        if self.runs.rows.n_outputs == 1:
            return variance
        levels = np.square(self.frame.level)
        variances = LEAST_VARIANCE * np.where(levels > 0, levels, self.space.unit)
        is_used = self.gains > 0
        variances[is_used] = variance / self.gains[is_used] ** 2
        return variances

    def variance_from(self, other: "Problem", variance: Any) -> Any:
        """Convert the variances that were found on other runs, whose outputs have other gains."""
        if self.runs.rows.n_outputs == 1:
            return variance
        return (other.variance_by_output(variance) * self.gains**2)[self.gains > 0]

    @property
    def has_patches(self) -> bool:
        """Whether a search starts on patches of neighbouring sites, in place of random ones."""
        return self.solver.is_local and len(self.sites) > FEW_SITES

    @property
    def search_order(self) -> Indices | None:
        """All the sites by rank of y, if a search can take its gradient from a sketch."""
        sites = self.sites
        is_plain = sites.noise_correlations is None and not sites.has_derivatives
        if self.solver.exact().uses_sketch and len(sites) >= FEWEST_TO_SKETCH and is_plain:
            return ranked(self.design[-1], sites.X)
        return None

    def log_prior(self, given: Any) -> LogPrior | None:
        """Return the density that a model's `prior` option stands for, if there is one."""
        return make_prior(given, self.space, len(self.runs.sites)) if given else None

    def likelihood(
        self, restricted: bool, prior: LogPrior | None = None, rows: Indices | None = None
    ) -> Likelihood:
        """Return the likelihood of all the sites, or of some in the order of a search."""
        sites = self.sites
        design = self.design
        if rows is not None:
            sites = sites[rows]
            design = design.take(rows, axis=1)
        kind = Block if self.sites.noise_correlations is None else CorrelatedNoiseBlock
        blocks = [kind(sites, design, self.solver)]
        if scatter := self.runs.scatter:
            outputs = self._scaled(scatter.pools.y.reshape(len(scatter.pools), -1).T)
            blocks.append(ScatterBlock(scatter, np.pad(outputs, ((self.basis.n_free, 0), (0, 0)))))
        n_in_frame = len(self.sites) if self.has_patches else None
        return Likelihood(
            self.space,
            blocks,
            restricted,
            self.n_outputs,
            n_in_frame=n_in_frame,
            prior=prior,
            has_fixed_order=rows is not None and not sites.has_derivatives,
        )

    def log_units(self, likelihood: Likelihood) -> float:
        """Return what takes a likelihood's value from the scaled data to the user's."""
        total = -likelihood.restricted * self.basis.log_scale * self.n_outputs
        if self.sites.has_derivatives:
            total += np.log(self.sites.X[:, -1]).sum()
        if self.sites.n_outputs > 1:
            total += likelihood.freedom(likelihood.fit) * np.log(self.gains[self.gains > 0]).sum()
        if output := self.runs.output:
            # The restricted likelihood is of fewer contrasts than runs, so only their share counts.
            slopes = np.log(output.slope(self.runs.rows.y))
            total += likelihood.freedom(likelihood.fit) * self.n_outputs * slopes.mean()
        return float(total)


def ranked(y: Array, X: Array) -> Indices:
    """Return the rows by rising y, and by their points where it ties: an order not the user's."""
    return np.lexsort([*np.transpose(X), y])


def _frame_of(sites: Sites) -> Frame:
    values = sites.y[~np.isnan(sites.y)] if sites.lacks_values else sites.y
    frame = Frame.of(sites.X, values if len(values) else np.zeros(1))
    if sites.gradients is not None and not frame.spread:
        frame.spread = float(np.nanmean((sites.gradients * frame.extents) ** 2))
    return frame
