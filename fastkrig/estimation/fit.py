"""What a fit leaves: the problem, the estimates and the posterior."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.core.compiler.jit import Array, Indices, Mask
from fastkrig.errors import InputError
from fastkrig.estimation.hyperparameters import VARIANCE_LIMITS, Hyperparameters
from fastkrig.estimation.likelihood import LEAST_VARIANCE, Likelihood
from fastkrig.estimation.maximum_likelihood import Estimates
from fastkrig.estimation.problem import Problem, require_supported
from fastkrig.estimation.variance_bound import VarianceBound, variance_bound
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Frame, PolynomialBasis, make_basis
from fastkrig.inputs.checks import Names, check_flag
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.dense_correlation import DerivativeCorrelation
from fastkrig.kernels.geography import angle_columns, check_coordinates
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.solvers.dense import DenseSolver
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior

# Any posterior has a `prior`, the trend's `coefficients` and a `jitter`.
AnyPosterior = TypeVar("AnyPosterior", bound=Any)


class Misfit(NamedTuple):
    """Each output's sum of squared standardised errors, and what it should be about."""

    freedom: int
    squares: Array


@dataclass(frozen=True, eq=False)
class Fit(Generic[AnyPosterior]):
    """The immutable state of a model that conditions one process on its runs.

    `warnings` are those of the estimation. `original_misfit` is the misfit that the estimation
    left, once runs have come or gone.
    """

    problem: Problem
    method: str
    theta: Array
    kernel: Kernel
    posterior: AnyPosterior
    warnings: tuple[str, ...] = ()
    original_misfit: Misfit | None = None

    @property
    def runs(self) -> Runs:
        return self.problem.runs

    @property
    def rows(self) -> Sites:
        return self.problem.runs.rows

    @property
    def names(self) -> Names:
        return self.problem.names

    @property
    def prior(self) -> Prior:
        return self.posterior.prior

    @functools.cached_property
    def angles(self) -> list[tuple[int, ...]]:
        """The columns of each longitude and latitude."""
        return angle_columns(self.prior.correlation.program, self.rows.X.shape[1])

    def transformed(self, Z: Array) -> Array:
        """Return the user's points as the kernel and the trend see them."""
        for pair in self.angles:
            check_coordinates(Z, pair)
        return self.runs.transform(Z) if self.runs.transform else Z

    def new_noise(self) -> float:
        """Return the noise variance expected of one more run, on the process's scale."""
        rows = self.runs.transformed
        nugget = self.prior.nugget
        return float(
            rows.noise.mean() + nugget * (rows.share.mean() if self.runs.noise_shape else 1)
        )

    def noise_at(self, U: Array) -> Any:
        """Return `new_noise` at transformed points, where it may vary."""
        return self.prior.nugget_at(U) + float(self.runs.transformed.noise.mean())

    def in_user_units(self, mean: Array, std: Array | None = None) -> tuple[Array, ...]:
        """Take the process's mean, and perhaps its deviation, back through the output transform."""
        if not (output := self.runs.output):
            return (mean,) if std is None else (mean, std)
        median = output.inverse(mean)
        return (median,) if std is None else (median, output.deviation(mean, std))

    def covariance_in_user_units(
        self, U: Array, mean: Array, covariance: Array, include_noise: bool
    ) -> tuple[Array, Array]:
        """Do the same for the process's covariance, to which the noise is added in place."""
        if include_noise:
            covariance.flat[:: len(U) + 1] += self.noise_at(U)
        covariance = self.prior.by_output(covariance)
        output = self.runs.output
        if output:
            return output.inverse(mean), output.covariance(mean, covariance)
        return mean, covariance

    def on_process_scale(self, y: Array, noise: Array) -> tuple[Array, Array]:
        """Take test values and their known noise through the output transform."""
        if not (output := self.runs.output):
            return y, noise
        return output(y), noise * output.slope(y) ** 2 if noise.any() else noise

    def _by_inputs(self, Z: Array, gradients: Array) -> Array:
        return self.runs.transform._by_inputs(Z, gradients) if self.runs.transform else gradients

    def gradients(self, Z: Array, with_std: bool) -> tuple[Array, ...]:
        """Return the gradients of the prediction and perhaps its deviation, in the user's units."""
        posterior = self.posterior
        scales = self.prior.scales
        runs = self.runs
        U = self.transformed(Z)
        of_mean = self._by_inputs(Z, posterior.mean_gradient(U))
        if not with_std:
            if runs.output:
                of_mean *= runs.output.inverse(posterior.mean(U), slopes=True)[..., None]
            return (of_mean,)
        of_std = self._by_inputs(Z, posterior.std_gradient(U))
        of_std = of_std if scales is None else of_std[:, None] * np.sqrt(scales)[:, None]
        if not runs.output:
            return of_mean, of_std
        mean, std = posterior.mean_and_std(U)
        by_mean, by_std = (by[..., None] for by in runs.output.deviation_slopes(mean, std))
        of_median = of_mean * runs.output.inverse(mean, slopes=True)[..., None]
        return of_median, by_mean * of_mean + by_std * of_std

    def with_warnings(self, warnings: list[str]) -> Self:
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    @property
    def misfit(self) -> Misfit:
        posterior = self.posterior
        prior = self.prior
        squares = np.atleast_1d(posterior.fit.squares / prior.by_output(prior.variance))
        return Misfit(len(posterior.sites) - prior.basis.n_free, squares)

    @property
    def has_least_variance(self) -> Mask:
        """Which outputs the trend alone fits, so that their estimated variance is at its floor."""
        space = self.problem.space
        prior = self.prior
        floors = VARIANCE_LIMITS[0] * space.unit + LEAST_VARIANCE * np.square(space.frame.level)
        is_low = np.atleast_1d(prior.by_output(prior.variance) < 2 * floors)
        if not (space.estimates_variance and is_low.any()):
            return np.zeros(len(is_low), dtype=bool)
        return is_low & (self.problem._squares == 0)

    @property
    def mean_arguments(self) -> tuple[Any, ...] | None:
        """The trailing arguments of `mean_at`, if the model allows that short cut."""
        return None

    @property
    def variance_bound(self) -> VarianceBound | None:
        """A bound on the variance that is faster to compute, if there is one."""
        return None

    def with_runs(self, added: Sites, team: Team = ALONE) -> Self:
        """Return the fit with more runs and the same kernel. The ranks may share the work."""
        raise NotImplementedError

    def for_rows(self, kept: Indices) -> Self:
        """Return the fit of some of the runs, with the same kernel."""
        raise NotImplementedError

    def changed(self, problem: Problem, posterior: AnyPosterior) -> Self:
        """Return the fit of other runs with the same kernel."""
        original = self.original_misfit or self.misfit
        return replace(self, problem=problem, posterior=posterior, original_misfit=original)

    def problem_with(self, added: Sites) -> Problem:
        """Return the problem with more runs, or refuse those that the fitted kernel cannot take."""
        for pair in self.angles:
            check_coordinates(added.X, pair)
        rows = self.rows.followed_by(added)
        needs_units = self.problem.space.estimates_variance and bool(added.noise.any())
        require_supported(rows, self.kernel, self.prior.correlation, needs_units)
        return self.problem.with_rows(rows)

    def log_likelihood(
        self, likelihood: Likelihood, theta: ArrayLike | None = None, with_gradient: bool = False
    ) -> Any:
        """Return a likelihood in the user's units, at a theta that is yet to be checked."""
        result = likelihood(self.theta if theta is None else self.problem.space.check_theta(theta))
        value = result.value + self.problem.log_units(likelihood)
        if check_flag("return_gradient", with_gradient):
            return value, likelihood.gradient(result)
        return value


@dataclass(frozen=True, eq=False)
class ExactFit(Fit[Posterior]):
    """A fit with the exact posterior, whose factor serves again when runs come or go."""

    posterior: Posterior

    @classmethod
    def of(cls, problem: Problem, method: str, found: Estimates) -> "ExactFit":
        kernel, prior = problem.prior_at(found.theta, found.variance)
        return cls(problem, method, found.theta, kernel, problem.posterior(prior))

    @functools.cached_property
    def variance_bound(self) -> VarianceBound | None:
        return variance_bound(self.posterior)

    @functools.cached_property
    def mean_arguments(self) -> tuple[Any, ...] | None:
        """The trailing arguments of `mean_at`, if the model allows that short cut."""
        posterior = self.posterior
        basis = self.prior.basis
        is_dense = isinstance(posterior.solver, DenseSolver)
        is_plain = (
            is_dense
            and posterior.correlation.is_built_in
            and not (self.runs.transform or self.runs.output or self.rows.coding or self.angles)
        )
        if not (is_plain and isinstance(basis, PolynomialBasis) and self.prior.scales is None):
            return None
        arrays = posterior.mean_arrays
        return (
            arrays.n,
            arrays.code,
            arrays.values,
            arrays.points,
            arrays.weights,
            arrays.coefficients,
            *basis.polynomial,
        )

    def gradient_covariances(self, Z: Array) -> Array:
        """Return the covariance of the process's gradient at each point, in the user's units."""
        if self.runs.output:
            raise InputError(
                "Under an output transform the gradient is not Gaussian. Fit the transformed "
                "values yourself, or take differences of sample_paths."
            )
        DerivativeCorrelation.require_smooth(self.prior.correlation, self.kernel._title())
        covariances = self.posterior.gradient_covariances(self.transformed(Z))
        covariances = self._by_inputs(Z, self._by_inputs(Z, covariances).swapaxes(1, 2))
        scales = self.prior.scales
        return covariances if scales is None else covariances[:, None] * scales[:, None, None]

    def weights_of_rows(self, Z: Array) -> Array:
        """Return the kriging weights. Merged rows share their site's as its mean weighs them."""
        runs = self.runs
        posterior = self.posterior
        if posterior.sites.has_derivatives:
            raise InputError(
                "With observed gradients, the mean is no combination of y alone. Fit without them."
            )
        projection = posterior.project(self.transformed(Z), keep=True)
        weights = posterior.kriging_weights(projection.whitened, projection.excess)[0]
        variances = runs.transformed.noise + self.prior.nugget * runs.transformed.share
        shares = (
            1
            / np.where(variances > 0, variances, 1.0)
            / np.bincount(runs.distinct_of)[runs.distinct_of]
        )
        shares /= np.bincount(runs.site_of, shares)[runs.site_of]
        return weights[:, runs.site_of] * shares

    def with_runs(self, added: Sites, team: Team = ALONE) -> Self:
        problem = self.problem_with(added)
        sites = problem.observations()
        return self.changed(problem, self.posterior.extended(sites))

    def for_rows(self, kept: Indices) -> Self:
        problem = self.problem.with_rows(self.rows[kept])
        sites = problem.observations()
        former = self.runs.site_of[kept[problem.runs.leaders]]
        if sites.has_derivatives:
            former = np.flatnonzero(np.isin(np.cumsum(self.posterior.sites.is_value) - 1, former))
        return self.changed(problem, self.posterior.restricted(sites, former))

    def select_output(self, j: int) -> Self:
        """Return the fit of one of several outputs, which shares the factor."""
        whole = self.problem
        known = self.posterior
        runs = self.runs.with_rows(replace(self.rows, y=self.rows.y[:, j].copy()))
        frame = Frame(whole.frame.points, whole.frame.level[j], float(np.var(runs.transformed.y)))
        given, nugget, _, names, has_known_noise = whole.space.arguments
        space = Hyperparameters(given, nugget, frame, names, has_known_noise)
        basis = make_basis(whole.trend, frame, runs.sites.X)
        problem = replace(whole, runs=runs, frame=frame, basis=basis, space=space)
        kernel, prior = problem.prior_at(self.theta, self.prior.by_output(self.prior.variance)[j])
        # Rows that differ in other outputs alone are copies now.
        if len(runs.distinct) < len(self.runs.distinct) or isinstance(known, KroneckerPosterior):
            posterior = Posterior.of(prior, runs.sites)
        else:
            whitened = known.whitened[[*range(basis.n_free), basis.n_free + j]]
            posterior = Posterior(prior, runs.sites, known.factor, whitened)
        if original := self.original_misfit:
            original = original._replace(squares=original.squares[[j]])
        return replace(
            self, problem=problem, kernel=kernel, posterior=posterior, original_misfit=original
        )
