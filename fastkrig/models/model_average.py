"""Predictions that average over the posterior of the hyperparameters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, warn_each
from fastkrig.estimation import mcmc_diagnostics
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.hmc import run_chain
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.priors import concerns_variances, make_prior
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.reading import read_queries
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Queries
from fastkrig.models.reliability import Reliability
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.progress import Progress
from fastkrig.validation.calibration import StudentT
from fastkrig.validation.scores import Validation

LARGEST_RHAT = 1.1
FEWEST_EFFECTIVE = 50
# The posteriors are kept between predictions if they take at most this many doubles.
KEPT_DOUBLES = 2**25
QUERIES_A_BLOCK = 2**16
USUAL_MODELS = 100


class ModelAverage(Reliability):
    """Draws of a model's hyperparameters, which `Kriging.mcmc` returns.

    It has `predict`, `predict_interval`, `validate` and `warnings_` as the models do.

    Attributes
    ----------
    draws : dict of arrays of shape (n_chains, n_draws)
        The estimated parameters by name, in your units.
    rhat, ess : dict of float
        The split R-hat, which should be near one, and the effective number of draws.

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> model = fk.Kriging().fit(x, np.sin(x))
    >>> average = model.mcmc(100, rng=0)
    >>> [draws.shape for draws in average.draws.values()]
    [(4, 100), (4, 100)]
    """

    def __init__(
        self,
        fit: ExactFit,
        given: Any,
        n_draws: int,
        n_chains: int,
        n_warmup: int,
        rng: np.random.Generator,
    ) -> None:
        self._fit = fit
        self.n_features_in_ = fit.runs.rows.X.shape[1]
        self._kept: list[Posterior] = []
        if not fit.problem.space.free or fit.problem.is_trend_only:
            raise InputError(
                "There is nothing to draw. "
                "Leave a parameter of the kernel free, and fit a response that varies."
            )
        if concerns_variances(given) and not fit.problem.space.arguments.has_known_noise:
            raise InputError("The prior was changed to one on the variances. Call refit() first.")
        # A prior may narrow the bounds, so it gets a copy.
        space = Hyperparameters(*fit.problem.space.arguments)
        likelihood = fit.problem.likelihood(True)
        likelihood.prior = prior = make_prior(given, space, len(fit.runs.sites))

        def target(theta: Array) -> tuple[Any, Array, float]:
            at = likelihood(theta)
            return (
                at.value + prior.jacobian @ theta,
                likelihood.gradient(at) + prior.jacobian,
                at.variance,
            )

        start = space.off_plateaus(space.clipped(fit.theta))
        box = np.array([space.lower, space.upper])
        guess: Any = np.linalg.inv(likelihood.information(likelihood(start)) + np.eye(len(start)))
        starts = rng.multivariate_normal(start, 2 * guess, n_chains, method="eigh").clip(*box)
        draws = np.array(
            [run_chain(target, point, guess, box, n_warmup, n_draws, rng) for point in starts]
        )
        self._theta = draws[..., :-1]
        self._variances = draws[..., -1]
        if space.variance is None:
            freedom = likelihood.freedom(likelihood.fit)
            self._variances *= freedom / rng.chisquare(freedom, self._variances.shape)
        self._name_draws(space)

    def _name_draws(self, space: Hyperparameters) -> None:
        self.draws = {
            free.name: free.unit * np.exp(self._theta[..., i]) for i, free in enumerate(space.free)
        }
        pairs = zip(
            self._theta.reshape(self._variances.size, -1), self._variances.flat, strict=True
        )
        fitted = [space.fitted(theta, float(variance)) for theta, variance in pairs]
        if space.estimates_variance:
            self.draws["variance"] = np.reshape(
                [kernel.variance for kernel, _ in fitted], self._variances.shape
            )
        if "nugget" in self.draws:
            self.draws["nugget"] = np.reshape(
                [nugget for _, nugget in fitted], self._variances.shape
            )
        logs = np.log(np.stack(list(self.draws.values()), axis=-1))
        self.rhat = dict(zip(self.draws, mcmc_diagnostics.split_rhat(logs).tolist(), strict=True))
        self.ess = dict(
            zip(self.draws, mcmc_diagnostics.effective_size(logs).tolist(), strict=True)
        )
        warn_each(self._chain_warnings())

    def _chain_warnings(self) -> list[str]:
        rhat = max(self.rhat.values())
        ess = min(self.ess.values())
        if not (rhat > LARGEST_RHAT or ess < FEWEST_EFFECTIVE):
            return []
        return [
            f"The chains have not converged: R-hat reaches {rhat:.2f}, and the effective size "
            f"falls to {ess:.0f}. Raise n_warmup and n_draws."
        ]

    def _warnings_of(self, state: ExactFit) -> tuple[str, ...]:
        return *super()._warnings_of(state), *self._chain_warnings()

    @property
    def _fitted(self) -> ExactFit:
        return self._fit

    @property
    def X_(self) -> Array:
        """The points of the runs."""
        return self._fit.rows.decoded(self._fit.rows.X).copy()

    def _queries(self, X: ArrayLike) -> Queries:
        return read_queries(X, self.n_features_in_, self._fit.names, self._fit.rows.coding)

    def _progress(self, label: str, unit: str | None = None, total: Any = None) -> Progress:
        return Progress(False, label, unit, total)

    def _posterior(self, draw: int) -> Posterior:
        problem = self._fit.problem
        theta = self._theta.reshape(self._variances.size, -1)[draw]
        prior = problem.prior_at(theta, self._variances.flat[draw])[1]
        return Posterior.of(prior, problem.observations())

    @serial_blas
    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        include_noise: bool = False,
        n_models: int = USUAL_MODELS,
    ) -> Any:
        """Return the mean and deviation of the mixture of the draws' predictions.

        Parameters
        ----------
        X, return_std, include_noise
            As for `Kriging.predict`.
        n_models : int
            How many of the draws to use, evenly spread.

        Returns
        -------
        mean : array of shape (q,)
        std : array of shape (q,), if `return_std`

        Examples
        --------
        >>> x = np.linspace(0, 6, 12)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> model.mcmc(100, rng=0).predict([1.0], n_models=10).round(2)
        array([0.84])
        """
        queries = self._queries(X)
        count = checks.check_count("n_models", n_models)
        checks.check_flag("return_std", return_std)
        checks.check_flag("include_noise", include_noise)

        def at(Z: Array) -> tuple[Array, ...]:
            mean, std = self._moments(Z, return_std, include_noise, count)
            return self._fit.in_user_units(mean, std if return_std else None)

        results = queries.map(at, QUERIES_A_BLOCK)
        return results if return_std else results[0]

    @serial_blas
    def _moments(
        self, Z: Array, with_std: bool, include_noise: bool, n_models: int = USUAL_MODELS
    ) -> tuple[Array, Array]:
        """Return the mixture's mean and deviation, on the scale of the process."""
        fit = self._fit
        total = self._variances.size
        count = min(n_models, total)
        kept = self._kept
        chosen = (np.arange(count) * total // count).tolist()
        if len(kept) != count and count * len(fit.problem.sites) ** 2 <= KEPT_DOUBLES:
            kept = self._kept = [self._posterior(draw) for draw in chosen]
        U = fit.transformed(Z)
        mean = np.zeros(len(Z))
        squares = np.zeros(len(Z))
        known_noise = fit.runs.transformed.noise.mean()
        posteriors = kept if len(kept) == count else map(self._posterior, chosen)
        for done, posterior in enumerate(posteriors, 1):
            noise = posterior.prior.nugget_at(U) + known_noise if include_noise else 0.0
            prediction, variance = (
                posterior.project(U)[:2] if with_std else (posterior.mean(U), 0.0)
            )
            squares += variance + noise + (prediction - mean) ** 2 * (1 - 1 / done)
            mean += (prediction - mean) / done
        return mean, np.sqrt(squares / count)

    def _predictive(self, state: ExactFit, Z: Array, include_noise: bool) -> StudentT:
        mean, std = self._moments(Z, True, include_noise)
        scale, freedom = self.calibration_
        return StudentT(mean, scale * std, freedom, state.runs.output)

    def _validate(self, Z: Array, y: Array, noise: Array) -> Validation:
        fit = self._fit
        values, known = fit.on_process_scale(y, noise)
        noise = known + fit.prior.nugget_at(fit.transformed(Z))
        scores = Validation(values, *self._moments(Z, True, False), noise)
        return scores._in_user_units(fit.runs.output, y)

    def __repr__(self) -> str:
        low, median, high = np.quantile(list(self.draws.values()), [0.025, 0.5, 0.975], axis=(1, 2))
        columns = {"parameter": self.draws, "median": median, "2.5%": low, "97.5%": high}
        figures = {
            "R-hat": [f"{r:.3f}" for r in self.rhat.values()],
            "effective": [f"{e:.0f}" for e in self.ess.values()],
        }
        title = "{} chains of {} draws\n".format(*self._variances.shape)
        return title + table({**columns, **figures}, ".4g")
