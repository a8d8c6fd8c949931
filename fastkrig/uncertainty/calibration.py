"""Bayesian calibration of a simulator's parameters to measurements."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.design.sequences import owen_sobol
from fastkrig.errors import InputError, warn_each
from fastkrig.estimation.mcmc_diagnostics import effective_size, split_rhat
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.kernels.base import Kernel
from fastkrig.runtime.formatting import report, table
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity.intervals import REPLICATES, replicated_sample
from fastkrig.sensitivity.subject import interval_warnings
from fastkrig.uncertainty import doubts, tempering
from fastkrig.uncertainty.measurements import DISCREPANCY, NOISE, Likelihood, Measurements
from fastkrig.uncertainty.simulator import Simulator

POPULATION = 1024
PREDICTIVE_DRAWS = 2048
DOUBLES_A_BLOCK = 2**21


class ParameterPosterior:
    """What measurements say of a simulator's parameters, as `calibrate` returns it.

    Pass it as the inputs of `propagate` to carry that knowledge to another quantity.

    Attributes
    ----------
    names : tuple of str
    samples : array of shape (draws, parameters)
    modes : array of shape (k, parameters)
        The likeliest draw of each separate region that the samples fill.
    mode_weights : array of shape (k,)
        The regions' probabilities, the largest first.
    ruled_out : float
        The share of the prior that history matching rejects.
    noise : array of shape (draws,) or None
        Draws of the noise variance, if it was estimated.
    rhat, effective_size : arrays of shape (parameters,)
        Whether the chains agree, as they do near 1, and how many independent draws they are worth.
    warnings : tuple of str

    Examples
    --------
    >>> fit = fk.calibrate(lambda X: X[:, 0] ** 2, 4.0, [(-3, 3)], noise=0.01, rng=0)
    >>> np.sort(fit.modes.ravel()).round(1), fit.mode_weights.round(1)
    (array([-2.,  2.]), array([0.5, 0.5]))
    """

    def __init__(self, likelihood: Likelihood, chains: Array, logs: Array, prior: Array) -> None:
        simulator = likelihood.simulator
        p = len(simulator.prior)
        self._likelihood = likelihood
        # Chains take turns along the rows, so that any stretch of them is a fair sample.
        self._scores = chains.swapaxes(0, 1).reshape(-1, chains.shape[2])
        self._parameters, self._factors = likelihood.unpack(self._scores)
        self.names = simulator.labels
        self.samples = simulator.prior.decode(self._parameters).copy()
        self.noise = None if likelihood.data.is_noise_known else self._factors[:, NOISE].copy()
        self.rhat = split_rhat(chains[..., :p])
        self.effective_size = effective_size(chains[..., :p])
        densities = logs.T.ravel() - np.sum(self._scores**2, axis=1) / 2
        best, self.mode_weights = tempering.find_modes(self._scores[:, :p], densities)
        self.modes = self.samples[best]
        self.ruled_out = doubts.rule_out(likelihood, prior, np.median(self._factors, axis=0))
        self.warnings: tuple[str, ...] = ()

    def _some(self, count: int) -> Array:
        """Return the scores of some draws, from every chain and from its whole length."""
        return self._scores[np.linspace(0, len(self._scores) - 1, count).astype(np.int64)]

    def _predict(
        self,
        settings: ArrayLike | None,
        include_noise: bool,
        reduce: Callable[[Array, Array], Array],
    ) -> Array:
        """Return some rows of figures, which `reduce` finds from each draw's mean and variance."""
        likelihood = self._likelihood
        data = likelihood.data
        simulator = likelihood.simulator
        points = simulator.settings if settings is None else simulator.read_settings(settings)
        Z = self._some(PREDICTIVE_DRAWS)
        outputs = data.places % data.m
        noise = np.zeros((len(Z), data.m))
        if checks.check_flag("include_noise", include_noise):
            counts = np.bincount(outputs, minlength=data.m)
            sums = np.bincount(outputs, data.variances, data.m)
            shape = np.where(counts > 0, sums / np.maximum(counts, 1), data.variances.mean())
            noise = np.outer(likelihood.unpack(Z)[1][:, NOISE], shape)
        step = max(DOUBLES_A_BLOCK // noise.size, 1)
        parts = []
        for block in np.split(points, range(step, len(points), step)):
            mean, variance = likelihood.predict(Z, block)
            parts.append(reduce(mean, variance + np.tile(noise, len(block))))
        figures = np.hstack(parts).reshape(2, len(points), data.m)
        return figures[..., 0] if data.m == 1 else figures

    def predict(
        self,
        settings: ArrayLike | None = None,
        *,
        return_std: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Predict the real response: the calibrated simulator, plus any discrepancy.

        Parameters
        ----------
        settings : array or DataFrame of shape (q, other inputs), optional
            The default is those of the measurements.
        return_std : bool
            Also return the standard deviations, which come from the parameters, the surrogate's
            error and the discrepancy.
        include_noise : bool
            Add the measurements' mean noise to those, as for a new measurement.

        Returns
        -------
        mean : array of shape (q,), or (q, m) with m outputs
        std : array of the same shape, if `return_std`

        Examples
        --------
        >>> f = lambda X: X[:, 0] * X[:, 1]
        >>> fit = fk.calibrate(f, [2, 4], [(0, 5)], noise=1e-4, settings=[1, 2], rng=0)
        >>> fit.predict([3.0]).round(1)
        array([6.])
        """

        def combine(mean: Array, variance: Array) -> Array:
            return np.array([mean.mean(axis=0), np.sqrt(mean.var(axis=0) + variance.mean(axis=0))])

        mean, std = self._predict(settings, include_noise, combine)
        return (mean, std) if checks.check_flag("return_std", return_std) else mean

    def predict_interval(
        self, settings: ArrayLike | None = None, level: float = 0.95, include_noise: bool = False
    ) -> tuple[Array, Array]:
        """Return intervals that hold the real response with a given probability.

        Parameters
        ----------
        settings, include_noise
            As for `predict`.
        level : float

        Returns
        -------
        low, high : arrays of shape (q,), or (q, m) with m outputs

        Examples
        --------
        >>> f = lambda X: X[:, 0] * X[:, 1]
        >>> fit = fk.calibrate(f, [2, 4], [(0, 5)], noise=0.01, settings=[1, 2], rng=0)
        >>> np.round(fit.predict_interval([4.0]))
        array([[8.],
               [8.]])
        """
        from scipy.special import ndtri

        tail = (1 - checks.check_share("level", level)) / 2
        # The same even scores serve every point, so that a band is as smooth as the response.
        scores = ndtri((np.arange(PREDICTIVE_DRAWS) + 0.5) / PREDICTIVE_DRAWS)
        scores = np.random.default_rng(0).permutation(scores)[:, None]

        def bound(mean: Array, variance: Array) -> Array:
            return np.quantile(mean + scores * np.sqrt(variance), [tail, 1 - tail], axis=0)

        low, high = self._predict(settings, include_noise, bound)
        return low, high

    def __repr__(self) -> str:
        likelihood = self._likelihood
        draws = dict(zip(self.names, self._parameters.T, strict=True))
        if self.noise is not None:
            draws["noise (std)"] = np.sqrt(self.noise)
        if likelihood.doubts[DISCREPANCY]:
            draws["discrepancy (std)"] = np.sqrt(self._factors[:, DISCREPANCY])
        values = np.array(list(draws.values()))
        low, high = np.quantile(values, [0.05, 0.95], axis=1)
        blank = [""] * (len(draws) - len(self.names))
        columns = {
            "parameter": draws,
            "mean": values.mean(axis=1),
            "std": values.std(axis=1),
            "5%": low,
            "95%": high,
            "R-hat": [f"{value:.3f}" for value in self.rhat] + blank,
            "effective draws": [f"{value:,.0f}" for value in self.effective_size] + blank,
        }
        lines = [
            f"Calibration to {len(likelihood.data.values):,} values: {len(self.samples):,} draws",
            table(columns, ".4g"),
            f"History matching rules out {self.ruled_out:.1%} of the prior.",
        ]
        if len(self.modes) > 1:
            weights = {"probability": [f"{weight:.1%}" for weight in self.mode_weights]}
            lines += [
                f"There are {len(self.modes)} separate modes, so the means say little:",
                table(weights | dict(zip(self.names, self.modes.T, strict=True)), ".4g"),
            ]
        return report(lines, self.warnings)


def draw_posterior(
    fit: ParameterPosterior, f: Any, settings: Any, n: int, rng: np.random.Generator
) -> tuple[Any, Array]:
    """Return marginals and n points for f: the parameters, among the settings if there are any."""
    simulator = fit._likelihood.simulator
    require_memory(4 * n * (len(fit.names) + len(simulator.others)), f"n={n:,}", "Lower n.")
    U = replicated_sample(n, 1 + len(simulator.others), rng)
    # Each scrambling has chains of its own, so that their spread shows the chains' error too.
    rows = (U[:, 0] * len(fit.samples) / REPLICATES).astype(np.int64) * REPLICATES
    parameters = fit._parameters[rows + np.arange(n) % REPLICATES]
    if settings is None:
        if f is simulator.f and len(simulator.others):
            raise InputError(
                "The model has inputs besides its parameters. Give their distributions as settings."
            )
        return simulator.prior.marginals, parameters
    others = Laws(settings, len(simulator.others), simulator.coding.names, categorical=True)
    marginals: Any = simulator.arrange([law.distribution for law in others.each])
    if simulator.names:
        marginals = dict(zip(simulator.names, marginals, strict=True))
    return marginals, simulator.join(parameters, others.quantiles(U[:, 1:]))


def _judge(fit: ParameterPosterior) -> list[str]:
    likelihood = fit._likelihood
    Z = fit._some(POPULATION)
    return [
        *interval_warnings(likelihood.simulator.f),
        *doubts.contradiction_warnings(likelihood, Z),
        *doubts.freedom_warnings(fit._scores[:, : len(fit.names)], fit.names, len(fit.modes)),
        *doubts.surrogate_warnings(likelihood, Z[::8]),
        *doubts.chain_warnings(fit.rhat),
    ]


def calibrate(
    model: Any,
    observed: ArrayLike,
    prior: Any,
    *,
    noise: ArrayLike | None = None,
    settings: ArrayLike | None = None,
    columns: Any = None,
    discrepancy: bool | Kernel = False,
    n_draws: int = 8192,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> ParameterPosterior:
    """Find which values of a simulator's parameters agree with measurements.

    The likelihood allows for the noise, for a surrogate's error with its correlation across outputs
    and settings, and if asked for a discrepancy between the simulator and reality.

    Parameters
    ----------
    model : fitted model or callable
        A surrogate, or a cheap function from an (n, d) array to n values or to (n, m) outputs.
    observed : float or array of shape (m,), (k,) or (k, m)
        The measured outputs, with a row for each setting or repeat. NaN marks a missing value.
    prior : list, dict or JointDistribution
        For each parameter a (low, high) pair or a SciPy distribution. A dict names them.
    noise : float or array, optional
        The measurements' variances: one, one an output or one a value. A square matrix is the
        covariance of all the values, row by row. By default one variance is estimated.
    settings : array or DataFrame of shape (k, other inputs), optional
        The inputs that are not parameters, at each measurement.
    columns : list, optional
        Where the parameters are among the inputs. By default they are found by name if both the
        model and the prior have names, and otherwise they are the last inputs.
    discrepancy : bool or Kernel
        True adds a smooth unknown function of the settings and of the output's number, whose size
        is estimated. A kernel with given parameters, over the same, is used as it is.
    n_draws : int
        How many draws to keep. It is rounded up to a multiple of 256.
    vectorized, executor, rng, progress
        As for `propagate`.

    Returns
    -------
    ParameterPosterior

    Warns
    -----
    KrigingWarning
        If the measurements contradict the model or leave a parameter free; if the surrogate is
        doubtful, has no runs near the posterior or is too coarse there; if the chains disagree.

    References
    ----------
    Kennedy and O'Hagan (2001); Craig, Goldstein, Seheult and Smith (1997) for history matching.

    Examples
    --------
    >>> rate = np.linspace(0.1, 2, 12)
    >>> model = fk.Kriging().fit(rate, np.exp(-rate))
    >>> fit = fk.calibrate(model, 0.5, [(0.1, 2)], noise=1e-4, rng=0)
    >>> fit.samples.mean(axis=0).round(2)
    array([0.69])
    """
    generator = checks.check_rng(rng)
    n_draws = checks.check_count("n_draws", n_draws, 8 * tempering.CHAINS)
    laws = Laws(prior, categorical=True)
    require_memory(8 * n_draws * (len(laws) + 3), f"n_draws={n_draws:,}", "Lower n_draws.")
    simulator = Simulator(model, laws, settings, columns, vectorized, executor)
    if noise is not None and np.shape(noise) == np.shape(observed):
        noise = checks.match_rows(noise, checks.row_labels(settings), "noise", "settings")
    observed = checks.match_rows(observed, checks.row_labels(settings), "observed", "settings")
    parameters = laws.quantiles(owen_sobol(POPULATION, len(laws), generator))
    m = simulator.moments(parameters[:2], simulator.settings[:1])[0].shape[1]
    observed = simulator.match_outputs(observed, m, "observed")
    data = Measurements(observed, simulator.match_outputs(noise, m, "noise"), simulator.settings, m)
    if noise is None and len(data.values) <= len(laws):
        raise InputError(
            f"{len(data.values)} values cannot fix both {len(laws)} parameters and the noise. "
            "Give the measurements' variances as noise."
        )
    with Progress(progress, "Calibrating", "points"):
        means = simulator.moments(parameters, data.settings)[0]
        likelihood = Likelihood(simulator, data, discrepancy, means)
        Z = generator.standard_normal((POPULATION, likelihood.size))
        if simulator.is_surrogate or likelihood.kernel:
            # A rough first pass shows where the covariances should be taken.
            likelihood.adapt(Z, generator)
            rough = tempering.temper(likelihood, Z[: POPULATION // 4], generator)
            likelihood.adapt(generator.permutation(rough), generator)
        Z = tempering.temper(likelihood, Z, generator)
        chains, logs = tempering.run_chains(likelihood, Z, n_draws, generator)
    fit = ParameterPosterior(likelihood, chains, logs, parameters)
    simulator.subject.judge(simulator.join(fit._parameters[-256:, None], data.settings))
    warnings = _judge(fit)
    warn_each(warnings)
    fit.warnings = (*simulator.subject.warnings, *warnings)
    return fit
