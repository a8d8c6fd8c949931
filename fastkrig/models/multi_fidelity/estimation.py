"""Choosing each level's kernel, trend and source."""

import contextlib
import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Trend
from fastkrig.inputs.checks import Array, input_names
from fastkrig.kernels.algebra import Anova, Product, Sum
from fastkrig.kernels.base import Kernel, OnColumns
from fastkrig.kernels.families import Gaussian, Matern52
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.models.multi_fidelity.levels import Levels

# A coarser level is used if the logarithm of its Bayes factor and the t statistic of ρ reach these.
LEAST_EVIDENCE = 1.0
LEAST_T = 2.0
# A linear trend is tried if it leaves this many degrees of freedom.
SPARE_RUNS = 2
# The coarsest level tries warps of the inputs if its runs can fix them and are not too costly. It
# keeps them if they bring the left-out errors down to this share.
RUNS_FOR_WARPS = range(48, 501)
WARPED_ERRORS = 0.8


class LevelOptions(NamedTuple):
    """One level's options. None leaves the choice to the fit."""

    kernel: Kernel | None
    trend: str | None
    nugget: Any
    n_starts: int
    ignore_useless: bool
    coarse_model: Any

    @property
    def kernels(self) -> list[Kernel]:
        return [Matern52(), Gaussian()] if self.kernel is None else [check_kernel(self.kernel)]

    def fit(self, kernel: Kernel, trend: Any, X: Array, runs: Sites, names: Any) -> Kriging:
        model = Kriging(kernel, trend=trend, nugget=self.nugget, n_starts=self.n_starts)
        return fit_quietly(model, X, runs.y, runs.noise, names=names)


def with_fitted_level(levels: Levels, runs: Sites, options: LevelOptions) -> Levels:
    """Fit one more level, on the finest of the others that is of use to it."""

    def alone(kernel: Kernel) -> Kriging:
        return options.fit(kernel, options.trend or "constant", runs.X, runs, levels.names)

    if not levels.models:
        if options.coarse_model is not None:
            model = copy.copy(options.coarse_model)
            return levels.with_level(
                runs, fit_quietly(model, **as_arguments(runs, levels.names)), None
            )
        # The coarsest level has the runs to tell an almost additive response too.
        kernels = list(options.kernels)
        if options.kernel is None and runs.X.shape[1] > 1:
            kernels.append(Anova(Gaussian()))
        best = max(map(alone, kernels), key=lambda fit: fit.log_likelihood() - len(fit.theta_))
        is_open = options.kernel is None and len(runs) in RUNS_FOR_WARPS
        return levels.with_level(runs, _warped_if_better(best) if is_open else best, None)
    plain = alone(options.kernels[0])
    for source in reversed(range(len(levels.models))):
        candidates = _candidates(levels, source, runs, options)
        if not candidates:
            continue
        # Leave-one-out would favour the linear trend where few runs cannot fix it.
        evidence = np.array([*map(_log_evidence, candidates)]) - _log_evidence(plain)
        best = candidates[evidence.argmax()]
        is_useful = evidence.max() > LEAST_EVIDENCE and _t_statistic(best) > LEAST_T
        if is_useful or not options.ignore_useless:
            return levels.with_level(runs, best, source)
    return levels.with_level(runs, plain, None)


def _warped_if_better(model: Kriging) -> Kriging:
    warped = copy.copy(model).set_params(input_transform="learned")
    fit_quietly(warped, **model._fit_arguments())
    before, after = (each._evidence(each._fitted) for each in (model, warped))
    return warped if before and after and after.rmse < WARPED_ERRORS * before.rmse else model


def _candidates(levels: Levels, source: int, runs: Sites, options: LevelOptions) -> list[Kriging]:
    """Return the fits with a source, of which there are none if the runs cannot fix ρ."""
    X = levels.inputs(source, runs.X)
    d = runs.X.shape[1]
    n = len(np.unique(runs.X, axis=0))
    is_constant = np.ptp(X[:, d]) <= 1e-12 * np.abs(X[:, d]).max()
    if is_constant or (n < 3 and options.ignore_useless):
        return []
    trends = {"constant": Trend("linear", dims=d), "linear": Trend("linear")}
    default = ["constant", "linear"] if n >= d + 2 + SPARE_RUNS else ["constant"]
    names = input_names(levels.names, d)
    label = f"level {source}"
    while label in names:
        label += "'"
    fits = []
    for kernel, trend in itertools.product(
        options.kernels, [options.trend] if options.trend else default
    ):
        # The options have served the fit without a source, so only collinear terms can be refused.
        with contextlib.suppress(InputError):
            fits.append(options.fit(_reading(kernel, d), trends[trend], X, runs, (*names, label)))
    return fits


def _reading(kernel: Kernel, d: int) -> Kernel:
    """Return a kernel that reads the first d columns where this one reads all."""
    if isinstance(kernel, Sum | Product):
        return type(kernel)(*(_reading(part, d) for part in kernel.parts))
    if isinstance(kernel, Anova):
        return kernel._replaced(base=_reading(kernel.base, d))
    if isinstance(kernel, OnColumns) and kernel.dims is None:
        return kernel._replaced(dims=range(d))
    return kernel


def _log_evidence(model: Kriging) -> float:
    """Return the marginal likelihood, with a normal prior as wide as y on each slope's effect.

    The restricted likelihood integrates the trend under a flat prior, so it cannot compare trends.
    """
    dims = fit_of(model, "A level").problem.trend.dims
    slopes = model.beta_[1:]
    total = model.log_likelihood()
    spreads = model.X_.std(axis=0)[list(dims) if dims else slice(len(slopes))]
    for slope, spread in zip(slopes, spreads / (model.y_.std() or 1.0), strict=True):
        if spread > 0:
            total += math.log(spread / math.sqrt(2 * math.pi)) - min((slope * spread) ** 2, 9) / 2
    return total


def _t_statistic(model: Kriging) -> float:
    """Return the size of ρ, the trend's last coefficient, over its standard error."""
    posterior = fit_of(model, "A level").posterior
    size = abs(posterior.coefficients[-1] * posterior.fit.triangle[-1, -1])
    return float(size / math.sqrt(posterior.prior.variance))
