"""A model that follows a study's runs: Cholesky updates between warm-started refits."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.estimation.fit import ExactFit
from fastkrig.estimation.maximum_likelihood import Estimates, estimate_again
from fastkrig.estimation.problem import Problem
from fastkrig.estimation.transforms import estimate_with_transforms
from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.output_transform import POWERS
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import check_trend
from fastkrig.inputs.checks import Array, Indices, check_count
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.kriging import Kriging, model_of
from fastkrig.models.serialization import decode, encode
from fastkrig.sequential.loop.history import NEGLIGIBLE_NOISE, History
from fastkrig.sequential.modelling.model_options import ModelOptions
from fastkrig.sequential.modelling.prediction import Believer, OutputScale
from fastkrig.sequential.modelling.warping import OutputWarp, candidate_warps, profile_likelihoods
from fastkrig.validation.cross_validation import cross_validate

# A refit comes once the runs have grown by the first factor, and a search from scratch once they
# have grown by the second.
REFIT = 1.12
THOROUGH = 1.6
# A refit also comes once the new runs' squared standardised errors exceed their number by this.
LARGE_MISFIT = 16.0
# Between searches from scratch, a kernel is left out if its log-likelihood was lower by this.
FAR_BEHIND = 8.0
# Another warp is fitted if, at the present correlation, it gains this much in log-likelihood. A
# search from scratch needs only the second.
WARP_GAIN = 1.0
THOROUGH_WARP_GAIN = -2.0
FEWEST_FOR_WARPS = 6
# A model of warped values has their mean, which ranks points as the mean of y does only if the
# noise is mild. This is its largest draw, in natural logarithms.
MILD_DRAW = 1.2
# With an estimated nugget, length-scales below the first share of their inputs' ranges must beat
# a model whose length-scales and relative nugget exceed the second, by the third factor in the
# left-out errors.
DETAIL = 0.08
SMOOTH = 0.3
AS_WELL = 1.25
# A noisy inequality is met if its mean is so many standard deviations below zero: a chance of 90%.
SURE = 1.28


class _Fitted(NamedTuple):
    """Estimates for one kernel and warp. `value` is the log-likelihood of the unwarped values."""

    kernel: int
    warp: OutputWarp
    problem: Problem
    found: Estimates
    value: float = 0.0

    def conditioned(self) -> ExactFit:
        return ExactFit.of(self.problem, "reml", self.found)


def _best(fits: list[_Fitted]) -> _Fitted:
    return max(fits, key=lambda fit: fit.value)


def _left_out_error(fit: ExactFit) -> float:
    try:
        return cross_validate(fit, None).rmse
    except UnidentifiableTrend:
        return 0.0


def _estimate(problem: Problem, start: Array | None, from_scratch: bool) -> tuple[Estimates, float]:
    """Return the likeliest estimates and their likelihood, unless they take noise for detail.

    If noise comes as rare losses, close runs mostly agree, and the likelihood prefers a spike at
    each loss. The left-out errors show that a smooth mean does as well.
    """
    found, value = estimate_again(problem, start, from_scratch)
    space = problem.space
    is_length = space.roles == "lengthscale"
    if not (space.nugget_is_relative and np.any(found.theta[is_length] < np.log(DETAIL))):
        return found, value
    error = _left_out_error(ExactFit.of(problem, "reml", found))
    is_raised = is_length | (space.roles == "nugget")
    space.lower[is_raised] = np.clip(np.log(SMOOTH), space.lower, space.upper)[is_raised]
    smooth, smooth_value = estimate_again(problem, None, True)
    if _left_out_error(ExactFit.of(problem, "reml", smooth)) < AS_WELL * error:
        return smooth, smooth_value
    return found, value


def is_noisy(fit: ExactFit) -> bool:
    return bool(fit.new_noise() > NEGLIGIBLE_NOISE * np.var(fit.runs.transformed.y))


def _hides_losses(fit: ExactFit, level: float | None) -> bool:
    """Tell whether a warp plays down large outcomes, among the better runs or about a level."""
    runs = fit.runs.transformed
    means = fit.posterior.mean(runs.X)
    draws = runs.y - means
    draws = draws[means <= np.median(means)] if level is None else np.abs(draws)
    return bool(draws.max() > MILD_DRAW)


def _slot(kernel: int, warp: OutputWarp) -> int:
    return 2 * kernel + 1 if warp.width else 2 * kernel


def _warped(data: Sites, warp: OutputWarp) -> Sites:
    return replace(data, y=warp(data.y)) if warp.width else data


@dataclass(frozen=True, eq=False)
class Surrogate:
    """An immutable model of one output on some of a study's rows.

    The last refit took the first of `batches` and chose `fitted`, and each later batch was an
    update. `data` has all those rows, and
    `current` is the fit of them. For each kernel, `thetas` has the latest estimates without and
    with a warp, and `deficits` how far its likelihood was below the best.
    """

    options: ModelOptions
    data: Sites
    batches: tuple[Indices, ...]
    fitted: _Fitted
    thetas: tuple[Array | None, ...]
    deficits: tuple[float, ...]
    n_at_thorough: int
    refitted: ExactFit
    current: ExactFit

    @classmethod
    def fit(
        cls, options: ModelOptions, data: Sites, rows: Indices, former: "Surrogate | None" = None
    ) -> "Surrogate":
        """Estimate the parameters, and choose the kernel and the warp, by restricted likelihood."""
        data = data[rows]
        warp = former.fitted.warp if former else OutputWarp()
        is_thorough = not former or len(rows) >= THOROUGH * former.n_at_thorough
        if options.is_automatic and former and not is_thorough:
            options = replace(options, **former.options.advice())
        elif options.is_automatic:
            # Estimates for the earlier advice are no start for other kernels and warps.
            options = options.advised(data)
            former = None
        count = len(options.kernels)
        thetas: list[Any] = list(former.thetas) if former else [None] * (2 * count)
        deficits = list(former.deficits) if former else [0.0] * count
        if former and not is_thorough:
            runs = former.refitted.runs
            n_at_thorough = former.n_at_thorough
            transforms = runs.transform, runs.output
        else:
            n_at_thorough = len(rows)
            transforms = cls._transforms(options, data)

        def estimated(kernel: int, warp: OutputWarp, from_scratch: bool = False) -> _Fitted:
            problem = options.problem(_warped(data, warp), kernel, *transforms)
            slot = _slot(kernel, warp)
            start = thetas[slot] if thetas[slot] is not None else thetas[2 * kernel]
            found, value = _estimate(problem, start, from_scratch)
            thetas[slot] = found.theta
            if warp.width:
                freedom = len(problem.runs.distinct) - problem.basis.n_free
                value += freedom * warp.log_slope(data.y).mean() - warp.cost(data.y)
            return _Fitted(kernel, warp, problem, found, value)

        kernels = [k for k in range(count) if is_thorough or deficits[k] < FAR_BEHIND]
        fits = [estimated(k, warp, is_thorough) for k in kernels]
        # The first kernel is the roughest, and so the least partial to the present warp.
        judge = fits[0] if is_thorough else _best(fits)
        current = judge.conditioned()
        if options.warps and judge.found.is_searched and len(rows) >= FEWEST_FOR_WARPS:
            others = [*candidate_warps(data.y, options.level), OutputWarp()]
            if options.warps == "logarithm":
                others = [other for other in others if other.origin == 0]
            others = [other for other in others if other != warp]
            y = data.y[current.runs.leaders]
            present, *values = profile_likelihoods(current.posterior, y, [warp, *others])
            gain = THOROUGH_WARP_GAIN if is_thorough else WARP_GAIN
            tried = [others[np.argmax(values)]] if others and max(values) > present + gain else []
            fits += [estimated(k, other) for other in tried for k in kernels]
            # A polynomial that spans decades needs no warp, but only shows it with enough runs.
            if OutputWarp() not in (warp, *tried):
                fits += [
                    estimated(k, OutputWarp()) for k in range(count)[0 if is_thorough else -1 :]
                ]
        best = _best(fits)
        current = current if best is judge else best.conditioned()
        if best.warp.width and options.nugget != 0 and _hides_losses(current, options.level):
            fits = [estimated(k, OutputWarp(), is_thorough) for k in range(count)]
            best = _best(fits)
            current = best.conditioned()
        deficits = deficits if best.warp == warp else [0.0] * count
        for fit in fits:
            if fit.warp == best.warp:
                thetas[_slot(fit.kernel, fit.warp)] = fit.found.theta
                deficits[fit.kernel] = float(best.value - fit.value)
        return cls(
            options, data, (rows,), best, (*thetas,), (*deficits,), n_at_thorough, current, current
        )

    @staticmethod
    def _transforms(options: ModelOptions, data: Sites) -> tuple[Any, Any]:
        """Return the transforms that the user asked for, with their parameters estimated."""
        given = options.input_transform, options.output_transform
        if given[1] is None and isinstance(given[0], Transform | None):
            return given
        problem = options.problem(data, 0, *given)
        runs = estimate_with_transforms(problem, given[0], True, 1, None)[0].runs
        return runs.transform, runs.output

    @functools.cached_property
    def rows(self) -> Indices:
        return np.concatenate(self.batches)

    @property
    def scale(self) -> OutputScale:
        return OutputScale(self.fitted.warp, self.current.runs.output)

    def predictor(self, pending: Array | None = None) -> Believer:
        current = self.current
        return Believer(
            current.posterior, current.new_noise(), pending, current.runs.transform, self.scale
        )

    def updated(self, data: Sites, added: Indices) -> "Surrogate":
        current = self.current.with_runs(_warped(data[added], self.fitted.warp))
        data = data[np.append(self.rows, added)]
        return replace(self, data=data, batches=(*self.batches, added), current=current)

    def following(self, options: ModelOptions, data: Sites, rows: Indices) -> "Surrogate":
        """Return the model of these rows, which usually include the present ones."""
        is_alike = options.warps == self.options.warps
        is_alike &= options.output_transform == self.options.output_transform
        if not (is_alike and np.array_equal(data.y[self.rows], self.data.y)):
            return self.fit(options, data, rows)
        if len(rows) == len(self.rows):
            return self
        is_new = np.ones(len(data), dtype=bool)
        is_new[self.rows] = False
        before = self.refitted
        if not before.problem.space.is_estimated or len(rows) < REFIT * len(self.batches[0]):
            model = self.updated(data, rows[is_new[rows]])
            added_squares = model.current.posterior.fit.squares - before.posterior.fit.squares
            misfit = added_squares / before.prior.variance - (len(rows) - len(self.batches[0]))
            if not before.problem.space.is_estimated or misfit < LARGE_MISFIT:
                return model
        return self.fit(options, data, rows, self)

    def model(self) -> Kriging | AutoKriging:
        """Return a model in the user's units. Of the warps, a `Kriging` can hold the logarithm."""
        if self.options.is_automatic:
            return self.options.mixture(self.data)
        return model_of(self._unwarped if self.fitted.warp.width else self.current)

    @functools.cached_property
    def _unwarped(self) -> ExactFit:
        """The fit of y or of log y that has the least left-out errors in the user's units.

        Runs that crowd near a minimum decide the likelihood, whose choice may be poor elsewhere.
        """
        options = self.options
        transform = self.current.runs.transform
        fits = []
        outputs = [None, "log"] if self.data.y.min() > 0 else [None]
        for output in outputs:
            for kernel in range(len(options.kernels)):
                problem = options.problem(self.data, kernel, transform, output)
                fits.append(ExactFit.of(problem, "reml", _estimate(problem, None, True)[0]))
        return min(fits, key=_left_out_error)

    def to_plain(self) -> dict[str, Any]:
        runs = self.refitted.runs
        fitted = self.fitted
        options = self.options
        is_given = runs.transform is options.input_transform and not options.is_automatic
        advice = (
            {
                "kernels": [encode("kernel", kernel) for kernel in options.kernels],
                "trend": options.trend.basis,
            }
            if options.is_automatic
            else {}
        )
        return advice | {
            "batches": [batch.tolist() for batch in self.batches],
            "kernel": fitted.kernel,
            "warp": list(fitted.warp),
            "variance": float(fitted.found.variance),
            "thetas": [None if theta is None else theta.tolist() for theta in self.thetas],
            "deficits": self.deficits,
            "transform": None if is_given else encode("transform", runs.transform),
            "power": runs.output and [runs.output.power, runs.output.scale],
            "failed": self.rows[self.data.y > 0].tolist() if self.options.is_of_failures else None,
            "n_at_thorough": self.n_at_thorough,
        }

    @classmethod
    def from_plain(
        cls, options: ModelOptions, history: History, column: int, plain: dict[str, Any]
    ) -> "Surrogate":
        """Return exactly the model that `to_plain` described."""
        first, *later = batches = [np.array(b, dtype=np.int64, ndmin=1) for b in plain["batches"]]
        rows = np.concatenate(batches)
        data = history.data(column)
        options = options.for_column(column, history[rows])
        if column == history.outputs.width:  # which runs counted as failed is part of the model
            data = replace(
                data, y=np.where(np.isin(np.arange(len(data)), plain["failed"]), 1.0, -1.0)
            )
        is_valid = rows.ndim == 1 and rows.min() >= 0 and len(np.unique(rows)) == len(rows)
        if not (is_valid and np.isfinite(data.y[rows]).all()):
            raise ValueError("its model is not of its runs")
        kernel = check_count("kernel", plain["kernel"], 0)
        warp = OutputWarp(*map(float, plain["warp"]))
        variance = float(plain["variance"])
        deficits = tuple(map(float, plain["deficits"]))
        transform = decode(plain["transform"]) or options.input_transform
        if options.is_automatic:
            kernels = tuple(check_kernel(decode(entry)) for entry in plain["kernels"])
            trend = check_trend(plain["trend"])
            options = replace(options, kernels=kernels, trend=trend, input_transform=transform)
        problem = options.problem(data[first], kernel, transform, options.output_transform)
        if output := problem.runs.output:
            output = replace(output, power=float(plain["power"][0]), scale=float(plain["power"][1]))
            is_valid = POWERS[0] <= output.power <= POWERS[1] and 1e-150 < output.scale < 1e150
        is_valid &= 2 * len(deficits) == len(plain["thetas"]) == 2 * len(options.kernels)
        is_valid &= min(deficits) == 0 and 0 < variance < np.inf and abs(warp.origin) < 1e200
        if not (is_valid and (warp.width == 0 or np.abs(data.y[rows]).max() < 1e150 * warp.width)):
            raise ValueError("its model's parameters are impossible")
        problem = options.problem(_warped(data[first], warp), kernel, transform, output)
        thetas = tuple(t if t is None else problem.space.check_theta(t) for t in plain["thetas"])
        theta = problem.space.check_theta(plain["thetas"][_slot(kernel, warp)])
        fitted = _Fitted(kernel, warp, problem, Estimates(theta, variance, "converged"))
        current = fitted.conditioned()
        count = check_count("n_at_thorough", plain["n_at_thorough"])
        model = cls(
            options, data[first], (first,), fitted, thetas, deficits, count, current, current
        )
        for batch in later:
            model = model.updated(data, batch)
        return model


def following_models(
    former: tuple[Surrogate, ...], options: ModelOptions, history: History
) -> tuple[Surrogate, ...]:
    """Return a model of each column of the results, and one of failure if a run has failed."""
    models = []
    width = history.outputs.width
    for column in range(width + int(history.has_failed.any())):
        rows = np.flatnonzero(history.has_value if column < width else ~history.is_pending)
        arguments = options.for_column(column, history), history.data(column), rows
        follow = former[column].following if column < len(former) else Surrogate.fit
        models.append(follow(*arguments))
    return tuple(models)


def without_noise(history: History, models: tuple[Surrogate, ...]) -> History:
    """Return the runs with what the models expect in place of noisy results, so luck wins nothing.

    An inequality gets a value that its mean is unlikely to exceed.
    """
    outputs = history.outputs
    values = history.values.copy()
    for column, model in enumerate(models[: outputs.width]):
        if not is_noisy(model.current):
            continue
        predictor = model.predictor()
        mean, std = predictor.observed_moments(model.data.X)
        if outputs.n_objectives <= column < outputs.first_equality:
            mean = mean + SURE * std
        # Two Gauss-Hermite nodes take the mean through the warp.
        nodes = mean + np.sqrt(predictor.noise) * np.array([[-1.0], [1.0]])
        values[model.rows, column] = model.scale.to_user(nodes).mean(axis=0)
    return replace(history, values=values)
