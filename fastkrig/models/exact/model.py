"""Exact kriging."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, warn
from fastkrig.estimation.loo import estimate_by_loo
from fastkrig.estimation.maximum_likelihood import estimate_exact
from fastkrig.estimation.priors import check_prior, concerns_variances, make_prior
from fastkrig.estimation.problem import Problem
from fastkrig.gp.factor import LARGEST_JITTER
from fastkrig.gp.posterior import Posterior
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.exact.checking import Checking
from fastkrig.models.exact.embedding import Embedding
from fastkrig.models.exact.predicting import Predicting
from fastkrig.models.exact.state import Exact, require_room
from fastkrig.models.fitted import Fitted
from fastkrig.models.model_average import ModelAverage
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive
from fastkrig.validation import diagnostics

METHODS = "reml", "ml", "loo", "map"


class Kriging(Predicting, Checking, Embedding):
    """Simple, ordinary or universal kriging: a Gaussian process with a trend.

    Parameters
    ----------
    kernel : Kernel, optional
        The covariance. The default is ``Matern52()``, with every parameter estimated.
    trend : str, float or Trend
        "zero", "constant", "linear", "interactions" or "quadratic", a known mean, or a `Trend`.
    nugget : float, "estimate" or Estimate
        A noise variance that all runs share. With the default, the model interpolates.
    method : {"reml", "ml", "loo", "map"}
        Maximise the restricted likelihood, which allows for the estimated trend, or the plain one.
        Or minimise the leave-one-out error, or maximise the restricted likelihood times `prior`.
    prior : "jointly robust", "pooled", dict or callable
        For "map" and `mcmc`. "pooled" draws the inputs' parameters toward each other. A dict gives
        SciPy distributions to parameters by name, and a function takes a dict of their values and
        returns the log density.
    regularization : {"jitter", "pinv"}
        What a singular matrix gets: the least jitter that serves, or its pseudo-inverse, which
        averages the runs that it cannot tell apart.
    input_transform : "uniform" or Transform, optional
        Map each input before the kernel and trend see it. "uniform" uses the runs' distribution.
    n_starts : int
        How many local searches to run. The fit adds some of its own if the first looks stuck.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Attributes
    ----------
    kernel_, variance_, nugget_, beta_, jitter_, theta_, theta_names_, X_, y_
        The fitted values and the data, in your units.

    Examples
    --------
    >>> import numpy as np, fastkrig as fk
    >>> x = np.linspace(0, 6, 12)
    >>> model = fk.Kriging().fit(x, np.sin(x))
    >>> model.predict([1.0]).round(2)
    array([0.84])
    """

    _saved_name = "Kriging"

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Any = "constant",
        nugget: Any = 0.0,
        method: str = "reml",
        prior: Any = "jointly robust",
        regularization: str = "jitter",
        input_transform: Any = None,
        n_starts: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.kernel, self.trend, self.nugget = kernel, trend, nugget
        self.method, self.prior, self.regularization = method, prior, regularization
        self.input_transform, self.n_starts, self.progress = input_transform, n_starts, progress

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> Self:
        """Estimate the free parameters and condition on the runs. The result is deterministic.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d), or (n,) for one input
            The points, in any units.
        y : array of shape (n,) or (n, m)
            The values. Outputs share the correlation, and each has its own trend and variance.
        noise : float or array of shape (n,), optional
            Known noise variances. They add to the nugget.
        gradients : array of shape (n, d), optional
            Exact derivatives of the response, with NaN for those that are unknown.
        names : sequence of str, optional
            The inputs' names, if X is not a DataFrame.

        Returns
        -------
        self

        Warns
        -----
        KrigingWarning
            If the result is not to be trusted. The message says why.
        """
        with self._progress("Fitting", "evaluations"):
            state = self._condition(X, y, noise, gradients, names)
        return self._accept(state)

    def _accept(self, state: Exact) -> Self:
        for caution in state.cautions:
            warn(caution)
        self._state = state
        return self

    def _condition(
        self, X: Any, y: Any, noise: Any = None, gradients: Any = None, names: Any = None
    ) -> Exact:
        """Return the state that `fit` would set, without issuing its warnings."""
        method = checks.check_choice("method", self.method, METHODS)
        n_starts = checks.check_count("n_starts", self.n_starts)
        regularization = checks.check_choice(
            "regularization", self.regularization, ("jitter", "pinv")
        )
        problem = Problem.of(
            *(X, y, noise, self.kernel, self.trend, self.nugget, names),
            gradients=gradients,
            transform=self.input_transform,
            folds=True,
            shows_variances=concerns_variances(check_prior(self.prior)),
            is_pseudo_inverse=regularization == "pinv",
        )
        sites = problem.runs.sites.observed(problem.frame.extents)
        require_room(len(sites))
        if method == "map":
            prior = make_prior(self.prior, problem.space, len(problem.runs.sites))
        else:
            prior = None
        found = estimate_exact(problem, method != "ml", n_starts, prior)
        if method == "loo" and found.is_searched:
            found = estimate_by_loo(problem, found, n_starts)
        parts = Fitted.parts(problem, method, found.theta, found.variance)
        posterior = judged = Posterior.of(parts["prior"], sites)
        if problem.is_pseudo_inverse:
            judged = Posterior.of(parts["prior"]._replace(is_pseudo_inverse=False), problem.sites)
        cautions = problem.runs.conflicts() + diagnostics.of_exact_fit(found, judged)
        if sites.has_derivatives and found.is_searched:
            # The values alone may be too few for the trend, or to be left out.
            with contextlib.suppress(InputError):
                options = self.kernel, self.trend, self.nugget, names
                alone = Problem.of(
                    X, y, noise, *options, transform=self.input_transform, folds=True
                )
                cautions += diagnostics.of_gradients(judged, alone)
        return Exact(**parts, posterior=posterior).cautioned(cautions)

    @serial_blas
    def _restore(self, file: archive.Contents) -> None:
        parts = Fitted.read_parts(file, folds=True)
        jitter = file.number("jitter", least=0.0)
        checks.check_choice("method", parts["method"], METHODS)
        file.require(jitter <= LARGEST_JITTER, f"its jitter is {jitter}")
        sites = parts["runs"].sites.observed(parts["frame"].extents)
        require_room(len(sites))
        self._state = Exact(**parts, posterior=Posterior.of(parts["prior"], sites, jitter))

    @property
    def beta_(self) -> Array:
        """The trend's coefficients in your units: 1, each input, each pair, each square.

        With several outputs, there is a column for each.
        """
        return self._fitted.prior.basis.in_user_units(self._fitted.posterior.coefficients)

    @property
    def jitter_(self) -> float:
        """The variance added to the diagonal to make it factorise, usually zero."""
        return self._fitted.posterior.factor.jitter * self._fitted.prior.variance

    def output(self, j: int) -> "Kriging":
        """Return a model of one output, without a new factorisation.

        Parameters
        ----------
        j : int
            A column of y.

        Returns
        -------
        Kriging
        """
        state, model = self._fitted, copy.copy(self)
        if checks.check_count("j", j, 0) >= state.runs.rows.n_outputs:
            raise InputError(
                f"j is {j}, but the outputs are numbered 0 to {state.runs.rows.n_outputs - 1}."
            )
        if state.prior.scales is not None:
            with serial_blas:
                model._state = state.for_output(j).cautioned(list(state.cautions))
        return model

    def mcmc(
        self, n_draws: int = 250, *, n_chains: int = 4, n_warmup: int = 200, rng: Seed = None
    ) -> ModelAverage:
        """Draw the estimated parameters from their posterior under `prior`, by Hamiltonian moves.

        The trend is integrated out, and so is a variance that is not in theta.
        The model stays as it is.

        Parameters
        ----------
        n_draws : int
            How many draws each chain keeps.
        n_chains : int
        n_warmup : int
            How many moves each chain first makes to tune itself.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ModelAverage

        Warns
        -----
        KrigingWarning
            If the chains have not converged.
        """
        state, prior = self._single_output("mcmc"), check_prior(self.prior)
        sizes = (
            checks.check_count("n_draws", n_draws, 10),
            checks.check_count("n_chains", n_chains),
            checks.check_count("n_warmup", n_warmup, 20),
        )
        with serial_blas, self._progress("Sampling", "evaluations"):
            return ModelAverage(state, prior, *sizes, checks.check_rng(rng))

    @serial_blas
    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> Self:
        """Add k runs in place, in O(n²k). The kernel stays and the trend is estimated again.

        To estimate the kernel again too, call ``fit(model.X_, model.y_)`` afterwards. A noisy
        replicate of an earlier point changes its noise, which takes a new factorisation.

        Parameters
        ----------
        X : array or DataFrame of shape (k, d), or (d,) for one point
        y : array of shape (k,), or a float for one point
        noise : float or array of shape (k,), optional
            Known noise variances. The default is the one that all earlier runs share.
        gradients : array of shape (k, d), optional

        Returns
        -------
        self
        """
        state = self._fitted
        runs = state.new_runs(X, y, noise, gradients)
        sites = runs.sites.observed(state.frame.extents)
        require_room(len(sites))
        with self._progress("Updating"):
            posterior = state.posterior.extended(sites)
        cautions = runs.conflicts(len(state.runs))
        before = state.posterior
        if not diagnostics.of_interpolation(before):
            cautions += diagnostics.of_interpolation(posterior)
        if state.space.is_estimated:
            growth = posterior.fit.squares - before.fit.squares
            cautions += diagnostics.of_surprise(
                growth * len(runs.sites) / len(sites), runs, len(state.runs.sites), state.prior
            )
        for caution in cautions:
            warn(caution)
        self._state = replace(state, runs=runs, posterior=posterior)
        return self

    @serial_blas
    def remove(self, rows: ArrayLike) -> Self:
        """Drop k runs in place, in O(n²k). The kernel stays and the trend is estimated again.

        Parameters
        ----------
        rows : int, array of int, or boolean mask
            Positions in `X_`. The later runs move up.

        Returns
        -------
        self
        """
        state = self._fitted
        kept = np.delete(np.arange(len(state.runs)), checks.check_rows(rows, len(state.runs)))
        if kept.size == 0:
            raise InputError("That would remove every run. Keep one, or call fit on new data.")
        runs = state.runs.with_rows(state.runs.rows[kept])
        sites = runs.sites.observed(state.frame.extents)
        former = state.runs.site_of[kept[runs.leaders]]
        if sites.has_derivatives:
            former = np.flatnonzero(np.isin(np.cumsum(state.posterior.sites.is_value) - 1, former))
        posterior = state.posterior.restricted(sites, former)
        self._state = replace(state, runs=runs, posterior=posterior)
        return self
