"""The answer that a study gives, and the reasons to doubt it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.errors import InputError, warn_each
from fastkrig.inputs.checks import Array
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.kriging import Kriging, model_of
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.sequential.answers.excursion import Excursion
from fastkrig.sequential.answers.front import front_of
from fastkrig.sequential.answers.minimum import minimum_of
from fastkrig.sequential.criteria.hypervolume import ExpectedHypervolumeImprovement
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import Models, Proposer
from fastkrig.sequential.modelling.surrogate import Surrogate, is_noisy
from fastkrig.sequential.search.domain import Domain
from fastkrig.validation.assessment import POOR
from fastkrig.validation.extrapolation import extrapolation_warnings

# So many points of the inputs' law tell whether the runs cover it.
PROBES = 256
PATHS = 200
# An answer is in doubt if its likely regret is this share of what it gains on a typical point.
LARGE_REGRET = 0.05


def is_poor(model: Kriging | AutoKriging | MultiFidelityKriging) -> bool:
    """A search answers with runs that were made, so only a plainly poor model discredits it."""
    if len(np.unique(model.y_)) < 5:
        return True
    try:
        return not 1 - model.loo().q2 < POOR
    except InputError:  # too few runs for the trend
        return True


def _model_warnings(model: Surrogate, is_search: bool) -> Sequence[str]:
    kriging: Kriging | AutoKriging = model_of(model.current)
    if is_search and model.fitted.warp.width and is_poor(kriging):
        kriging = model.model()  # a logarithm is rough at a minimum of zero, where y is not
    return (
        model.current.runs.conflicts() if is_search and not is_poor(kriging) else kriging.warnings_
    )


def _probes(domain: Domain) -> Array:
    if domain.candidates is not None:
        return domain.candidates
    return domain.laws.quantiles(np.random.default_rng(0).random((PROBES, domain.d)))


def _assess(domain: Domain, history: History, models: Models, is_search: bool) -> list[str]:
    """Judge the model of each output on the scale that the study used, and the runs' reach."""
    outputs = history.outputs
    warnings = []
    for column, model in enumerate(models[: outputs.width]):
        preface = f"For column {column} of the results: " if outputs.width > 1 else ""
        warnings += [preface + message for message in _model_warnings(model, is_search)]
    if models:
        Z = _probes(domain)
        X = history.X[~history.is_pending]
        # On a logarithmic scale, the runs may leave out decades that are too narrow to show.
        on_scale = domain.scales.transform and extrapolation_warnings(
            domain.to_unit(X), domain.to_unit(Z), domain.names
        )
        if on_scale or not domain.scales.transform:
            warnings += extrapolation_warnings(X, Z, domain.names) or [
                f"On each input's own scale, from 0 to 1: {message}" for message in on_scale or ()
            ]
    return warnings


def _noise_warnings(history: History, models: Models) -> list[str]:
    """Judge what noise leaves open: values that are left out of the mean, and equalities."""
    if not models or not history.is_noisy(models[0].options.nugget):
        return []
    warnings = []
    if count := int(history.has_value.sum()) - len(models[0].rows):
        warnings.append(
            f"{count} results lie so far above the others that they are taken for penalties, and "
            "are left out of the mean. If they happen by chance, pass output_transform=None. If "
            "not, return NaN for them."
        )
    outputs = history.outputs
    for column, tolerance in enumerate(outputs.tolerances, outputs.first_equality):
        model = models[column]
        std = model.predictor().observed_moments(model.data.X)[1].min()
        if is_noisy(model.current) and std > tolerance:
            warnings.append(
                f"The equality constraint in column {column} is noisy, and its mean is known to "
                f"{std:.2g} at best, so the answer may not be feasible to within {tolerance:g}. "
                "Raise equality_tolerance or the budget."
            )
    return warnings


def _regret_warnings(domain: Domain, model: Surrogate, best: Array) -> list[str]:
    """Judge by simulation how much lower the mean of a noisy f may be away from the answer."""
    predictor = model.predictor()
    rng = np.random.default_rng(0)
    Z = np.vstack([best, rng.permutation(_probes(domain))[:PROBES]])
    paths = model.scale.to_user(predictor.observed.sample(predictor.transformed(Z), PATHS, rng))
    regret = np.median(paths[:, 0] - paths.min(axis=1))
    means = np.median(paths[:, 1:], axis=0)
    if not regret > LARGE_REGRET * (np.median(means) - np.median(paths[:, 0])):
        return []
    return [
        f"The noise hides where the minimum is: the mean of f may well be {regret:.3g} lower "
        "elsewhere. Raise the budget, or average several runs in f."
    ]


def result_of(proposer: Proposer, history: History, models: Models) -> Any:
    criterion = proposer.criterion
    domain = proposer.domain
    n_initial = proposer.n_initial
    warnings = _assess(domain, history, models, criterion._goal in ("minimum", "front"))
    warn_each(warnings)
    if criterion._goal == "model":
        model = models[0].model()
        if models[0].options.is_automatic and not warnings:
            warn_each(model.warnings_)
        return model
    if isinstance(criterion, UncertaintyReduction):
        done = history[~history.is_pending]
        runs = done.X, done.values[:, 0], n_initial, proposer.seed
        result: Any = Excursion(criterion, models[0].model(), domain, *runs, surrogate=models[0])
        result.warnings = (*warnings, *result.warnings)
        return result
    if isinstance(criterion, ExpectedHypervolumeImprovement):
        result = front_of(history, domain, models, n_initial, criterion.reference)
    else:
        result = minimum_of(history, domain, models, n_initial)
    doubts = [*result.get("warnings", ()), *_noise_warnings(history, models)]
    if result.success and history.outputs.width == 1 and models and is_noisy(models[0].current):
        doubts += _regret_warnings(domain, models[0], domain.read(result.x))
    warn_each(doubts)
    result.warnings = (*warnings, *doubts)
    return result
