"""The distribution of an output, given that of the inputs, with the surrogate's error included."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.design.covering import farthest_points
from fastkrig.errors import InputError, silenced, warn_each
from fastkrig.inputs import checks
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import Array, Seed
from fastkrig.runtime.formatting import report, table
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.estimators import effective_counts
from fastkrig.sensitivity.samples import FEWEST_FAMILIES
from fastkrig.sensitivity.subject import PROBES, Subject, has_intervals, interval_warnings
from fastkrig.uncertainty.calibration import ParameterPosterior, draw_posterior
from fastkrig.uncertainty.tails import Band, Tail, measure_tail

DEFAULT_CALLS = 2**16
DEFAULT_PREDICTIONS = 2**14
DOUBLES_BY_DEFAULT = 2**23
# The surrogate's error in the mean and the spread comes from joint draws at the first points.
DRAWS = 200
DRAWN_POINTS = 512
MOST_DRAWN_OUTPUTS = 128
FEWEST_IN_A_TAIL = 10
CANDIDATES_A_RUN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Propagation:
    """The distribution of an output, as `propagate` returns it.

    Each interval holds the lower and the upper bound on its last axis. With m outputs, every figure
    gains an axis of length m, just before that one.

    Attributes
    ----------
    mean, std : float
    mean_interval, std_interval : arrays of shape (2,)
    levels, quantiles : arrays of shape (k,)
        The probabilities that were asked for, and the values below which the output then lies.
    quantile_intervals : array of shape (k, 2)
    thresholds, probabilities : arrays of shape (t,)
        The values that were asked for, and the probability that the output exceeds each.
    probability_intervals : array of shape (t, 2)
    values : array of shape (n,)
        The output at a sample of the inputs.
    method : str
    warnings : tuple of str

    Examples
    --------
    >>> result = fk.propagate(lambda X: X.sum(axis=1), [(0, 1)] * 2, thresholds=[1.5], rng=0)
    >>> print(f"{result.mean:.2f} {result.probabilities[0]:.3f}")
    1.00 0.125
    """

    mean: Any
    mean_interval: Array
    std: Any
    std_interval: Array
    levels: Array
    quantiles: Array
    quantile_intervals: Array
    thresholds: Array
    probabilities: Array
    probability_intervals: Array
    values: Array
    method: str
    warnings: tuple[str, ...]
    _choose_runs: Callable[[int], NDArray[Any]] | None

    def next_runs(self, n: int) -> NDArray[Any]:
        """Return points at which more runs would narrow the quantiles and probabilities most.

        Run the simulator there, call ``model.update(X, y).refit()``, and propagate again.

        Parameters
        ----------
        n : int

        Returns
        -------
        array of shape (n, d)

        Examples
        --------
        >>> x = np.linspace(0, 1, 8)
        >>> model = fk.Kriging().fit(x, np.exp(3 * x))
        >>> fk.propagate(model, [(0, 1)], quantiles=[0.9], rng=0).next_runs(1).round(1)
        array([[0.9]])
        """
        if self._choose_runs is None:
            raise InputError("A function has no runs to add to. Raise n, or propagate a model.")
        return self._choose_runs(checks.check_count("n", n))

    def __repr__(self) -> str:
        labels = ["mean", "standard deviation", *_name_tails(self.levels, self.thresholds)]
        figures = np.array([self.mean, self.std, *self.quantiles, *self.probabilities])
        bounds = np.array(
            [
                self.mean_interval,
                self.std_interval,
                *self.quantile_intervals,
                *self.probability_intervals,
            ]
        )
        lines = [f"The output's distribution, {self.method}"]
        if figures.ndim == 1:
            lines.append(
                table({"": labels, "estimate": figures, "low": bounds[:, 0], "high": bounds[:, 1]})
            )
        else:
            shown = np.unique(np.linspace(0, figures.shape[1] - 1, 10).round().astype(np.int64))
            columns = dict(zip(labels, figures[:, shown], strict=True))
            lines.append(table({"output": shown, **columns}))
        return report(lines, self.warnings)


def _name_tails(levels: Array, thresholds: Array) -> list[str]:
    names = [f"{100 * level:g}% quantile" for level in levels]
    return names + [f"P(y > {threshold:g})" for threshold in thresholds]


def _draw_inputs(
    f: Any,
    inputs: Any,
    settings: Any,
    n: int,
    rng: np.random.Generator,
    vectorized: bool,
    executor: Executor | None,
) -> tuple[Subject, Array]:
    """Return what is propagated through, and points at which the scramblings take turns."""
    if isinstance(inputs, ParameterPosterior):
        marginals, X = draw_posterior(inputs, f, settings, n, rng)
        subject = Subject(f, marginals, vectorized, executor, is_judged=False)
        if isinstance(marginals, dict):
            X = X[:, [list(marginals).index(law.label) for law in subject.laws.each]]
        return subject, X
    if settings is not None:
        raise InputError("settings goes with a result of calibrate. Put all the inputs in inputs.")
    subject = Subject(f, inputs, vectorized, executor, is_judged=False)
    require_memory(4 * n * len(subject.laws), f"A sample with n={n:,}", "Lower n.")
    return subject, subject.laws.quantiles(intervals.replicated_sample(n, len(subject.laws), rng))


def _read_vector(name: str, given: ArrayLike) -> Array:
    vector = np.array(checks.as_real(name, given), dtype=np.float64, ndmin=1)
    if vector.ndim > 1:
        raise InputError(f"{name} has shape {vector.shape}. Use a number or a list of numbers.")
    checks.check_finite(name, vector)
    return vector


def _choose_size(f: Any, n: int | None) -> int:
    """Return a size that the scramblings share evenly."""
    if n is not None:
        n = checks.check_count("n", n, FEWEST_FAMILIES)
        return n + -n % intervals.REPLICATES
    if not has_intervals(f):
        return DEFAULT_CALLS
    affordable = max(DOUBLES_BY_DEFAULT // np.size(f.calibration_.scale), 2 * DRAWN_POINTS)
    return min(DEFAULT_PREDICTIONS, 1 << (affordable.bit_length() - 1))


def _evaluate(subject: Subject, X: Array, confidence: float) -> list[Band]:
    """Return each output's values, with a surrogate's bounds."""
    f = subject.f
    call = subject.caller(f, several_outputs=True)
    first = call(X[:FEWEST_FAMILIES])
    require_memory(8 * len(X) * first[0].size, f"A sample with n={len(X):,}", "Lower n.")
    parts = [first, call(X[len(first) :])] if len(X) > len(first) else [first]
    values = np.concatenate(parts).reshape(len(X), -1)
    low = high = values
    runs = errors = values[:0]
    scores = np.ones(values.shape[1])
    if has_intervals(f):
        with Progress(False, ""):
            low, high = np.reshape(
                f.predict_interval(subject.laws.decode(X), confidence), (2, *values.shape)
            )
            # A model that has no runs of its own, as a compressed one, counts as reaching no tail.
            with contextlib.suppress(InputError, AttributeError), silenced():
                left_out = f.loo()
                scores = np.ravel(left_out.q2)
                runs = left_out.y.reshape(-1, values.shape[1])
                errors = left_out.standardized_residuals.reshape(runs.shape) / f.calibration_.scale
    columns = (np.ascontiguousarray(part.T) for part in (values, low, high, runs, errors))
    return [Band(*parts) for parts in zip(*columns, scores, strict=True)]


def _shift_moments(
    subject: Subject, X: Array, bands: list[Band], rng: np.random.Generator
) -> Array:
    """Return changes that the surrogate's error could make, of shape (draws, 2, outputs).

    The first of the two is to the mean, and the second to the standard deviation.
    """
    f = subject.f
    if len(bands) <= MOST_DRAWN_OUTPUTS:
        with contextlib.suppress(InputError, AttributeError), Progress(False, ""):
            draws = f.sample(subject.laws.decode(X[:DRAWN_POINTS]), DRAWS, rng=rng)
            values = np.transpose([band.values[:DRAWN_POINTS] for band in bands])
            factors = f.calibration_.factors(DRAWS, rng).reshape(DRAWS, 1, -1)
            draws = values + factors * (draws.reshape(DRAWS, *values.shape) - values)
            shifts = np.stack([draws.mean(axis=1), draws.std(axis=1)], axis=1)
            shifts -= [values.mean(axis=0), values.std(axis=0)]
            # The band's edges are about two standard deviations out.
            biases = np.transpose([band.move_tails() for band in bands], (1, 2, 0)) / 2
            return shifts + np.tensordot(rng.standard_normal((DRAWS, 2)), biases, 1)
    # Without joint draws, all the errors are taken to agree.
    halves = np.transpose([(band.high - band.low) / 2 for band in bands])
    most = np.array([halves.mean(axis=0), np.sqrt(np.mean(halves**2, axis=0))])
    return np.array([-most, most])


def _measure_moments(values: Array, confidence: float, shifts: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of each row of values, and their intervals."""
    centres = values[:, 0] + np.mean(values - values[:, :1], axis=1)
    centred = (values - centres[:, None]).reshape(len(values), -1, intervals.REPLICATES)
    means = intervals.without_each(centred.mean(axis=1).T)
    squares = intervals.without_each(np.mean(centred**2, axis=1).T)
    jackknife = np.stack([means, np.sqrt(np.maximum(squares - means**2, 0.0))], axis=1)
    moments = np.array([centres, np.sqrt(squares.mean(axis=0))])
    bounds = intervals.interval(moments, jackknife, confidence, moments + shifts)
    bounds[1] = bounds[1].clip(0)
    return moments, bounds


def _judge(
    subject: Subject, values: Array, tails: list[list[Tail]], labels: list[str]
) -> list[str]:
    warnings = interval_warnings(subject.f)
    n = values.shape[1]
    unsure = [
        label
        for label, row in zip(labels, tails, strict=True)
        if any(tail.is_unsure for tail in row)
    ]
    if unsure:
        warnings.append(
            f"The runs say too little about the {', '.join(unsure)}, where even a wide interval "
            "may miss. Run the simulator at result.next_runs(10), update the model, and try again."
        )
    varies = np.ptp(values, axis=1) > 0
    counts = n * np.reshape([[tail.rarity for tail in row] for row in tails], (-1, len(values)))
    if rare := np.array(labels)[np.any((counts < FEWEST_IN_A_TAIL) & varies, axis=1)].tolist():
        warnings.append(
            f"Fewer than {FEWEST_IN_A_TAIL} of the {n:,} points lie in the tail for the "
            f"{', '.join(rare)}. Raise n, or use fk.invert, which is made for rare events."
        )
    squares = (values - values.mean(axis=1, keepdims=True)) ** 2
    carriers = effective_counts(squares.sum(axis=1), np.sum(squares**2, axis=1))[varies]
    if carriers.min(initial=np.inf) < min(FEWEST_IN_A_TAIL, n / 100):
        warnings.append(
            f"About {carriers.min():.0f} of {n:,} values carry the variance, so the mean and the "
            "standard deviation are unreliable. Raise n, or rely on the quantiles."
        )
    return warnings


def _spread_runs(coding: Coding, X: Array, doubts: Array, seed: int, n: int) -> NDArray[Any]:
    """Return n runs, spread over points that are drawn in proportion to their doubts."""
    keys = np.log(doubts + 1e-300) + np.random.default_rng(seed).gumbel(size=len(X))
    candidates = X[np.argsort(-keys)[: CANDIDATES_A_RUN * n]]
    U = (candidates - X[0]) / (X.std(axis=0) + 1e-300)
    return coding.decode(candidates[farthest_points(U, np.full(len(U), np.inf), n, 0)])


def propagate(
    f_or_model: Any,
    inputs: Any,
    *,
    quantiles: ArrayLike = (0.05, 0.5, 0.95),
    thresholds: ArrayLike = (),
    settings: Any = None,
    n: int | None = None,
    confidence: float = 0.95,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Propagation:
    """Find an output's mean, standard deviation, quantiles and exceedance probabilities.

    Their intervals include the sampling error and a surrogate's error. They are wider in a tail
    that few runs reach.

    Parameters
    ----------
    f_or_model : callable or fitted model
        A function from an (n, d) array to n values or to an (n, m) array of m outputs. Of a model,
        the noise-free response is propagated.
    inputs : list, dict, JointDistribution or ParameterPosterior
        For each input a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.
        Or the result of `calibrate`, whose samples are then the inputs.
    quantiles : list of float
        The levels of the quantiles, between 0 and 1.
    thresholds : list of float
        The values whose probability of being exceeded is wanted.
    settings : list, dict or JointDistribution, optional
        With a result of `calibrate`, the distributions of the inputs that are not parameters.
    n : int, optional
        The number of points, best a power of two. The default is 65,536 for a function and up to
        16,384 for a model.
    confidence : float
        The level of the intervals.
    vectorized : bool
        If False, the function is called on one point at a time.
    executor : concurrent.futures.Executor, optional
        Runs the function's calls.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    Propagation

    Warns
    -----
    KrigingWarning
        If the model is doubtful, or knows too little of a tail; if too few points lie in a tail.

    Examples
    --------
    >>> f = fk.functions.borehole
    >>> X = fk.design.scale(fk.design.sobol(128, 8, rng=0), f.inputs)
    >>> result = fk.propagate(fk.Kriging().fit(X, f(X)), f.inputs, quantiles=[0.99], rng=0)
    >>> result.quantiles.round(-1)
    array([200.])
    """
    generator = checks.check_rng(rng)
    confidence = checks.check_share("confidence", confidence)
    levels = _read_vector("quantiles", quantiles)
    for level in levels.tolist():
        checks.check_share("A level in quantiles", level)
    limits = _read_vector("thresholds", thresholds)
    n = _choose_size(f_or_model, n)
    subject, X = _draw_inputs(f_or_model, inputs, settings, n, generator, vectorized, executor)
    subject.judge(X[:PROBES])
    with Progress(progress, "Propagating", "calls", n):
        bands = _evaluate(subject, X, confidence)
    values = np.array([band.values for band in bands])
    is_surrogate = has_intervals(f_or_model)
    shifts = _shift_moments(subject, X, bands, generator) if is_surrogate else np.zeros((1, 2, 1))
    moments, moment_bounds = _measure_moments(values, confidence, shifts)
    tails = [[measure_tail(band, confidence, level=level) for band in bands] for level in levels]
    tails += [
        [measure_tail(band, confidence, threshold=limit) for band in bands] for limit in limits
    ]
    warnings = _judge(subject, values, tails, _name_tails(levels, limits))
    warn_each(warnings)
    figures = np.reshape([[tail.figures for tail in row] for row in tails], (-1, len(bands), 3))
    chooser = None
    if is_surrogate:
        doubts = sum((tail.doubts for row in tails for tail in row), np.zeros(n))
        seed = int(generator.integers(2**63))
        chooser = partial(_spread_runs, subject.laws.coding, X, doubts, seed)
    outputs = 0 if len(bands) == 1 else slice(None)
    k = len(levels)
    included = " that include the model's error" if is_surrogate else ""
    return Propagation(
        mean=moments[0, outputs],
        mean_interval=moment_bounds[0, outputs],
        std=moments[1, outputs],
        std_interval=moment_bounds[1, outputs],
        levels=levels,
        quantiles=figures[:k, outputs, 0],
        quantile_intervals=figures[:k, outputs, 1:],
        thresholds=limits,
        probabilities=figures[k:, outputs, 0],
        probability_intervals=figures[k:, outputs, 1:],
        values=values[outputs].T,
        method=f"from {n:,} points, with {100 * confidence:g}% intervals{included}",
        warnings=(*subject.warnings, *warnings),
        _choose_runs=chooser,
    )
