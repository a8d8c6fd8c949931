"""Choosing a model's kernel, trend, nugget, transform and inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError, silenced, warn_each
from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.priors import make_prior
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.reading import as_arguments, read_runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Trend
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names
from fastkrig.kernels.algebra import Anova
from fastkrig.kernels.families import Gaussian, Matern32, Matern52, PowerExponential
from fastkrig.models.auto.candidates import Candidate, Comparison
from fastkrig.models.auto.description import OUTPUTS, describe_inputs
from fastkrig.models.auto.rough_fit import fit_roughly
from fastkrig.models.auto.search import fitted_candidates
from fastkrig.models.auto.stacking import expected_squared_errors
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.runtime import threads
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.progress import Progress
from fastkrig.selection.optimism import effective_parameters
from fastkrig.validation.cross_validation import cross_validate

# Each kernel as a function of its inputs, and whether its parameters are pooled.
KERNELS: dict[str, tuple[Any, bool]] = {
    "Matern52": (lambda dims: Matern52(dims=dims), False),
    "PowerExponential": (lambda dims: PowerExponential(dims=dims), True),
    "Anova of Matern52": (lambda dims: Anova(Matern52(dims=dims)), True),
    "Anova of Matern32": (lambda dims: Anova(Matern32(isotropic=True, dims=dims)), True),
    "Matern32": (lambda dims: Matern32(dims=dims), True),
    "Gaussian": (lambda dims: Gaussian(dims=dims), False),
}
# A change must lower the criterion by this much, which chance alone seldom does.
MARGIN = 2.0
# One of AutoKriging's many candidates must cut the expected squared error to this share. Alone, a
# transformed model has no others to temper its largest errors.
CLEAR_GAIN = 0.5
# Inputs are tried without if shuffling them moves the prediction by less than
# these shares of its variance.
WEAK = 1e-4, 3e-3


@dataclass(frozen=True)
class _Choice:
    kernel: str = "Matern52"
    nugget: bool = False
    uniform: bool = False
    linear: bool = False
    dims: tuple[int, ...] | None = None
    warps: str = "as given"

    def model(self, X: Array) -> Kriging:
        make, is_pooled = KERNELS[self.kernel]
        kernel = make(self.dims)
        # One length-scale for all inputs needs them on one scale.
        scaling = Transform.from_sample(X, 2) if self.kernel == "Anova of Matern32" else None
        return Kriging(
            kernel,
            trend=Trend("linear", dims=self.dims) if self.linear else "constant",
            nugget="estimate" if self.nugget else 0.0,
            input_transform="uniform" if self.uniform else scaling,
            method="map" if is_pooled else "reml",
            prior="pooled" if is_pooled else "jointly robust",
        )


class _Trial(NamedTuple):
    choice: _Choice
    model: Kriging
    criterion: float
    parameters: float
    q2: float


@dataclass(frozen=True, repr=False, eq=False)
class ModelSelection:
    """The chosen model, and the candidates.

    Attributes
    ----------
    model : Kriging
    table : list of dict
        One row a candidate, the chosen one first: its options, its effective number of parameters,
        its criterion, and its leave-one-out Q², which flatters the larger ones. It suits
        `pandas.DataFrame`.

    Examples
    --------
    >>> X = fk.design.lhs(30, 3, rng=0)
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1]
    >>> list(fk.select_model(X, y).table[0])[:3]
    ['kernel', 'trend', 'nugget']
    """

    model: Kriging
    table: list[dict[str, Any]]

    def __repr__(self) -> str:
        formats = {"parameters": ".1f", "criterion": ".1f", "Q²": ".5f"}
        columns = {
            name: [format(row[name], formats.get(name, "")) for row in self.table]
            for name in self.table[0]
        }
        return f"Model selection, with the chosen one first\n{table(columns)}"


def _aicc(model: Kriging, fit: ExactFit, learned: float) -> tuple[float, float]:
    """Return AICc, by the plain likelihood so that trends compare, and its count of parameters."""
    problem = fit.problem
    n = len(fit.runs.distinct)
    likelihood = problem.likelihood(
        True, make_prior(model.prior, problem.space, n) if model.method == "map" else None
    )
    count = effective_parameters(likelihood, likelihood(fit.theta)) + problem.basis.n_free + 1
    count += learned
    if n <= count + 1:
        return math.inf, count
    deviance = -2 * fit.log_likelihood(problem.likelihood(False))
    return deviance + 2 * count * n / (n - count - 1), count


class _Trials:
    """Fits and judges choices, and remembers them."""

    def __init__(self, rows: Sites, names: Names) -> None:
        self.rows = rows
        self.names = names
        default = fit_quietly(_Choice().model(rows.X), **as_arguments(rows, names))
        self.done = [_judged(_Choice(), default)]

    def _try(self, choice: _Choice, similar: _Trial | None) -> _Trial | None:
        try:
            model = choice.model(self.rows.X)
            return _judged(
                choice, fit_roughly(model, self.rows, self.names, similar and similar.model)
            )
        except InputError:  # such as too few runs for a trend
            return None

    def run(self, choices: list[_Choice], similar: _Trial | None) -> list[_Trial]:
        known = [trial.choice for trial in self.done]
        fresh = [choice for choice in choices if choice not in known]
        results = threads.parallel_map(lambda choice: self._try(choice, similar), fresh, 1e11)
        trials = [trial for trial in results if trial]
        self.done += trials
        return trials


def _judged_candidate(candidate: Candidate) -> _Trial:
    """Judge one of AutoKriging's candidates."""
    model = candidate.model
    kernel = candidate.choice.kernel or "Matern52"
    name = kernel.replace("Matérn ", "Matern").replace("/", "").replace("ANOVA", "Anova")
    choice = _Choice(
        kernel=name.removesuffix(" on a linear trend"),
        nugget=True,
        linear=model.trend != "constant",
        dims=candidate.choice.dims,
        warps=describe_inputs(model),
    )
    return _judged(choice, model, candidate.choice.learned)


def _judged(choice: _Choice, model: Kriging, learned: float = 0.0) -> _Trial:
    """Score a fitted model, whose input warps have taken `learned` parameters from the runs."""
    fit = fit_of(model, "select_model")
    aicc, count = _aicc(model, fit, learned)
    try:
        loo = cross_validate(fit, None)
    except UnidentifiableTrend:
        return _Trial(choice, model, math.inf, count, math.nan)
    # The likelihood trusts the errors to be Gaussian, and the left-out errors do not.
    by_errors = 2 * len(fit.runs.distinct) * math.log(loo.rmse + 1e-300) + 2 * count
    # Without a nugget, the likelihood of conflicting runs is zero.
    return _Trial(
        choice, model, math.inf if fit.runs.conflicts() else (aicc + by_errors) / 2, count, loo.q2
    )


def _without_weak_inputs(best: _Trial, X: Array) -> list[_Choice]:
    base = best.model.predict(X)
    order = np.random.default_rng(0).permutation(len(X))
    moves = [
        np.var(best.model.predict(np.where(is_shuffled, X[order], X)) - base) / 2
        for is_shuffled in np.eye(X.shape[1], dtype=bool)
    ]
    subsets = dict.fromkeys(
        tuple(np.flatnonzero(moves > share * np.var(base)).tolist()) for share in WEAK
    )
    return [replace(best.choice, dims=dims) for dims in subsets if 0 < len(dims) < X.shape[1]]


def _better(best: _Trial, rivals: list[_Trial], margin: float) -> _Trial:
    rival = min(rivals, key=lambda trial: trial.criterion, default=best)
    return rival if rival.criterion < best.criterion - margin else best


def _best_untransformed(trials: _Trials) -> _Trial:
    """Choose in turn the inputs' scale, the kernel, the trend, the inputs and the nugget."""
    default = trials.done[0]
    firsts = trials.run([_Choice(nugget=True, uniform=uniform) for uniform in (False, True)], None)
    if not firsts:
        return default
    best = _better(firsts[0], firsts[1:], MARGIN)
    best = _better(best, trials.run([replace(best.choice, kernel=k) for k in KERNELS], best), 0.0)
    other_scale = replace(best.choice, uniform=not best.choice.uniform)
    best = _better(
        best, trials.run([other_scale], best), MARGIN if other_scale.uniform else -MARGIN
    )
    best = _better(best, trials.run([replace(best.choice, linear=True)], best), MARGIN)
    # The simpler model wins a tie.
    best = _better(best, trials.run(_without_weak_inputs(best, trials.rows.X), best), -1e-3)
    best = _better(best, trials.run([replace(best.choice, nugget=False)], best), -1e-3)
    return _better(default, [best], MARGIN)


def _best_transformed(trials: _Trials, best: _Trial) -> _Trial:
    """Let one of AutoKriging's candidates replace the best so far, if it is clearly better."""
    comparison = Comparison(trials.rows, trials.names)
    candidates = fitted_candidates(comparison)
    exact = [c for c in candidates if c.choice.kernel and isinstance(c.model, Kriging)]
    others = threads.parallel_map(_judged_candidate, exact, 1e11)
    trials.done += others
    if not others or not math.isfinite(best.criterion):
        return best
    with silenced():
        evidence = comparison.evidence(best.model, best.model.loo())
    *squares, present = expected_squared_errors([*(c.evidence for c in exact), evidence])
    return others[np.argmin(squares)] if min(squares) < CLEAR_GAIN * present else best


@serial_blas
def select_model(
    X: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
) -> ModelSelection:
    """Fit candidate models in parallel, and return the best by a penalised likelihood and error.

    It tries uniform inputs and six kernels, and then varies the best one's nugget, trend and
    inputs. Then come the candidates of `AutoKriging`, with their output transforms and
    input warps. Each step keeps the earlier model unless another is clearly better. The result is
    one plain `Kriging`; `AutoKriging` mixes several, and is more accurate.

    Parameters
    ----------
    X, y, noise, names
        As for `Kriging.fit`, with one output.
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    ModelSelection

    Examples
    --------
    >>> X = fk.design.lhs(30, 3, rng=0)
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1]
    >>> round(fk.select_model(X, y).model.loo().q2, 3)
    1.0
    """
    runs = checks.check_runs(X, y, noise, names=names, one_output=True)
    with Progress(progress, "Comparing"):
        trials = _Trials(*read_runs(runs.X, runs.y, runs.noise, names=runs.names))
        best = trials.done[0]
        if not fit_of(best.model, "select_model").problem.is_trend_only:
            best = _best_transformed(trials, _best_untransformed(trials))
    rows = [
        {
            "kernel": trial.choice.kernel,
            "trend": "linear" if trial.choice.linear else "constant",
            "nugget": trial.choice.nugget,
            "uniform": trial.choice.uniform,
            "warps": trial.choice.warps,
            "output": OUTPUTS[trial.model.output_transform],
            "inputs": len(trial.choice.dims or range(runs.X.shape[1])),
            "parameters": trial.parameters,
            "criterion": trial.criterion,
            "Q²": trial.q2,
        }
        for trial in sorted(trials.done, key=lambda trial: (trial is not best, trial.criterion))
    ]
    warn_each(best.model.warnings_)
    return ModelSelection(best.model, rows)
