"""Kriging's likelihood, cross-validation and summary."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.gp.leave_out import UnidentifiableTrend, check_folds
from fastkrig.inputs.checks import Array, Queries
from fastkrig.models.exact.predicting import all_at_once
from fastkrig.models.exact.state import ExactModel
from fastkrig.models.summary import Summary, describe_scores, summarise
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.validation.cross_validation import cross_validate
from fastkrig.validation.scores import Validation


class Checking(ExactModel):
    @serial_blas
    def log_likelihood(self, theta: ArrayLike | None = None, return_gradient: bool = False) -> Any:
        """Return the log-likelihood that the fit maximises, restricted or plain, of the runs.

        The trend's coefficients are at their best for this theta, and so is the variance unless it
        is fixed or part of theta.

        Parameters
        ----------
        theta : array, optional
            Like `theta_`, which is the default.
        return_gradient : bool
            Also return the gradient by theta.

        Returns
        -------
        value : float
        gradient : array like theta, if `return_gradient`
        """
        state = self._fitted
        likelihood = state.problem.likelihood(state.method != "ml")
        with self._progress("Likelihood"):
            return state.evaluate(likelihood, theta, return_gradient)

    @serial_blas
    def loo(self) -> Validation:
        """Predict each run from all the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run are left out with it.

        Returns
        -------
        Validation
        """
        state = self._fitted
        with self._progress("Leave-one-out"):
            return cross_validate(state, state.posterior, None)

    @serial_blas
    def cross_validate(self, folds: int | ArrayLike = 10) -> Validation:
        """Predict each fold from the others, in closed form.

        The kernel stays and the trend is estimated again. Copies of a run go with the first.

        Parameters
        ----------
        folds : int or array of shape (n,)
            A count k, which puts run i in fold i mod k, or one label a run.

        Returns
        -------
        Validation
        """
        state = self._fitted
        firsts = np.unique(state.runs.distinct_of, return_index=True)[1]
        labels = check_folds(folds, firsts, len(state.runs))
        with self._progress("Cross-validation"):
            return cross_validate(state, state.posterior, labels)

    def _joint_errors(self, Z: Array, noises: Array) -> Callable[[], Array]:
        state, queries = self._fitted, Queries(Z, Z.shape[1], None)
        return serial_blas(
            lambda: state.posterior.covariance(all_at_once(queries, state))[1] + np.diag(noises)
        )

    def summary(self) -> Summary:
        """Describe the fit: its parameters, leave-one-out scores and warnings.

        Returns
        -------
        str
        """
        state = self._fitted
        # With the pseudo-inverse every fold is a refit.
        is_coarse = state.prior.is_pseudo_inverse and len(state.runs.distinct) > 100
        try:
            loo = self.cross_validate(10) if is_coarse else self.loo()
        except UnidentifiableTrend:
            loo = None
        facts = [
            ("jitter", f"{state.posterior.factor.jitter * state.prior.variance:.3g}"),
            ("log-likelihood", f"{self.log_likelihood():.6g}"),
            ("10 folds" if is_coarse else "leave-one-out", describe_scores(loo)),
        ]
        return summarise(
            "Kriging", state, facts, state.prior.basis.in_user_units(state.posterior.coefficients)
        )
