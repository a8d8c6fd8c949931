"""From runs to a mixture: screen the inputs, compare smooth models, then look for hard features."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.gp.leave_out import UnidentifiableTrend
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import Array, Names
from fastkrig.models.auto.candidates import FIRST, MOST_EXACT, Candidate, Choice, Comparison
from fastkrig.models.auto.fronts import learn_fronts
from fastkrig.models.auto.jumps import learn_jumps
from fastkrig.models.auto.mixture import Mixture
from fastkrig.models.auto.screening import onto_unit_cube, principal_directions, screen
from fastkrig.models.auto.stacking import (
    LEAST_WEIGHT,
    Evidence,
    expected_squared_errors,
    stacking_weights,
)
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging
from fastkrig.runtime.mpi import Team
from fastkrig.validation.cross_validation import clusters_of

# Cross-validation on fewer runs tells candidates apart by chance alone.
FEWEST_RUNS = 8
# With more runs, the candidates are compared on so many, and the finalists fitted to all.
RUNS_TO_COMPARE = 400
RUNS_AN_INPUT = 15
FINALISTS = 6
MANY_RUNS = 2000
# More inputs than this are screened first.
MANY_INPUTS = 20
# Gradients in more inputs than this, if too many to condition on, give so many leading directions.
FEW_DERIVATIVES = 12
DIRECTIONS = 3, 6, 10, 15
ON_DIRECTIONS = "radial Matérn 5/2", "Gaussian"
# Learned features are not sought for errors below this share of the output's standard deviation.
LEAST_ERROR = 1e-3
# A jump is beyond doubt if the errors within its regimes are this share of a smooth model's.
CLEAR_JUMP = 0.15
# Otherwise it stands alone if it cuts the mean absolute error to this share.
JUMP_GAIN = 0.7
FEATURE_GAIN = 0.9


def _some_runs(rows: Sites, count: int) -> Sites:
    """Return runs at evenly spaced ranks of y, whose extremes decide the transforms' domains."""
    if len(rows) <= count:
        return rows
    ranks = np.linspace(0, len(rows) - 1, count).round().astype(np.int64)
    return rows[np.argsort(rows.y, kind="stable")[ranks]]


def _searched(comparison: Comparison, first: Choice) -> list[Candidate]:
    """Return the candidates on the first one's inputs, or with many runs the finalists alone."""
    rows = comparison.rows
    d = len(first.dims) if first.dims else rows.X.shape[1]
    some = _some_runs(rows, min(max(RUNS_TO_COMPARE, RUNS_AN_INPUT * d), MOST_EXACT))
    if some is rows:
        return comparison.search(first)
    candidates = Comparison(some, comparison.names, comparison.team).search(first)
    if not candidates:
        return []
    evidence = [candidate.evidence for candidate in candidates]
    order = np.lexsort([expected_squared_errors(evidence), -stacking_weights(evidence)])
    count = FINALISTS if len(rows) <= MANY_RUNS else FINALISTS // 2
    return comparison.run([candidates[i].varied() for i in order[:count]])


def fitted_candidates(comparison: Comparison) -> list[Candidate]:
    """Return the smooth candidates that are worth fitting to all the runs, which may be none."""
    rows = comparison.rows
    n, d = rows.X.shape
    if not np.ptp(rows.y) > 0 or (n <= MANY_RUNS and len(np.unique(rows.X, axis=0)) < FEWEST_RUNS):
        return []
    found = []
    if len(comparison.varying(None)) > MANY_INPUTS and not rows.coding and rows.gradients is None:
        most = min(n // 4, 2 * d // 3)
        screening = screen(_some_runs(rows, 2 * RUNS_TO_COMPARE), comparison.names, most)
        if screening:
            dims = screening.dims
            first = Choice(FIRST, learned=len(dims), dims=dims, similar=screening.model)
            found = _searched(comparison, first)
            if found and screening.is_conclusive:
                return found
    return found + _searched(comparison, Choice(FIRST))


def _along_gradients(comparison: Comparison, gradients: Array) -> list[Candidate]:
    """Return candidates on the leading directions of observed gradients."""
    X = comparison.rows.X
    columns = comparison.varying(None)
    rotation = principal_directions(np.nan_to_num(gradients) * np.ptp(X, axis=0), columns)
    inputs = onto_unit_cube(X)._rotated(rotation)
    subsets = dict.fromkeys(tuple(columns[:count].tolist()) for count in DIRECTIONS)
    options = itertools.product(subsets, (None, "log"), ON_DIRECTIONS)
    return comparison.run(
        [Choice(k, output, inputs, len(dims), dims) for dims, output, k in options]
    )


def _with_features(mixture: Mixture, best: Choice, errors: Array) -> Mixture:
    """Add the models of jumps and fronts that left-out runs favour, given the mixture's errors."""
    smooth = mixture.members[0]
    columns = np.array(best.dims or range(smooth.n_features_in_))
    jumps = learn_jumps(smooth, columns, errors)
    is_clear = jumps and jumps._fitted.squares_within() < CLEAR_JUMP**2 * (errors @ errors)
    fronts = None if is_clear else learn_fronts(smooth, columns, errors)
    if jumps:
        rivals = [errors, fronts._expected_errors()] if fronts else [errors]
        least = np.abs(rivals).mean(axis=1).min()
        if is_clear or np.abs(jumps._expected_errors()).mean() < JUMP_GAIN * least:
            # Any smooth member would only blur the jump, and ring on both sides of it.
            return Mixture((jumps,), np.ones(1))
    # Features cost the model its state and its exact indices, so they must clearly pay.
    most = FEATURE_GAIN * errors.std()
    models = [m for m in (jumps, fronts) if m and m._expected_errors().std() < most]
    if not models:
        return mixture
    each = [errors, *(model._expected_errors() for model in models)]
    unit = mixture.rows.y.std()
    shares = stacking_weights([Evidence(e / unit, 0.0, 1.0, np.zeros(1)) for e in each])
    weights = np.append(shares[0] * mixture.weights, shares[1:])
    weights[weights < LEAST_WEIGHT] = 0.0
    return _heaviest_first([*mixture.members, *models], weights / weights.sum())


def _heaviest_first(models: list[Any], weights: Array) -> Mixture:
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return Mixture(tuple(models[i] for i in order), weights[order])


def best_mixture(rows: Sites, names: Names, learns_features: bool, team: Team) -> Mixture:
    """Fit the candidates that the runs call for, and weigh them."""
    n, d = rows.X.shape
    gradients = rows.gradients
    n_derivatives = 0 if gradients is None else np.count_nonzero(~np.isnan(gradients))
    is_plain = not (rows.coding or rows.lacks_values or rows.noise_correlations is not None)
    sets_aside = is_plain and d > FEW_DERIVATIVES and n <= MOST_EXACT < n + n_derivatives
    comparison = Comparison(replace(rows, gradients=None) if sets_aside else rows, names, team)
    candidates = fitted_candidates(comparison)
    if not candidates:
        model = fit_quietly(Choice().model(rows), **as_arguments(rows, names))
        return Mixture((model,), np.ones(1))
    if sets_aside and gradients is not None:
        candidates += _along_gradients(comparison, gradients)
    weights = stacking_weights([candidate.evidence for candidate in candidates])
    mixture = _heaviest_first([candidate.model for candidate in candidates], weights)
    if sets_aside:
        return replace(mixture, gradients=gradients)
    # Runs that belong together would teach a feature each other's values, and flatter it.
    smooth = mixture.members[0]
    is_possible = is_plain and isinstance(smooth, Kriging) and rows.groups is None
    if not (learns_features and is_possible) or clusters_of(smooth._fitted) is not None:
        return mixture
    errors = comparison.unit * (weights @ [candidate.evidence.errors for candidate in candidates])
    if errors.std() < LEAST_ERROR * comparison.unit:
        return mixture
    try:
        return _with_features(mixture, candidates[weights.argmax()].choice, errors)
    except UnidentifiableTrend:  # a regime has only copies of one run, so nothing can confirm it
        return mixture
