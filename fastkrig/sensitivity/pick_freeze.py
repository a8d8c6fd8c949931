"""Sobol' indices by pick-freeze, of anything that can be evaluated, here or elsewhere."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.inputs import checks, dataframes
from fastkrig.inputs.checks import Array, Seed
from fastkrig.inputs.distributions import Laws
from fastkrig.models.kriging import fit_of
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress, advance
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.alignment import alignment_warnings
from fastkrig.sensitivity.estimators import (
    FEW_OUTPUTS,
    Moments,
    estimate,
    failure_warnings,
    sampling_warnings,
    sharpen,
)
from fastkrig.sensitivity.factors import Factors
from fastkrig.sensitivity.fields import members_of
from fastkrig.sensitivity.indices import SobolIndices, finish
from fastkrig.sensitivity.pick_freeze_means import kernel_part
from fastkrig.sensitivity.samples import Sample, recognise
from fastkrig.sensitivity.subject import Subject, on_paths, probes, require_independent

DOUBLES_A_CALL = 2**22
# A first, small call shows how many outputs there are.
FIRST_FAMILIES = 16
# The control variate needs all the outputs at once.
DOUBLES_KEPT = 2**24
MOST_OUTPUTS_KEPT = 512

# Gives the outputs of some families, with shape (rows, size of a family, outputs).
Evaluator = Callable[[slice], Array]


def _evaluator(
    subject: Subject, member: Any, sample: Sample, factors: Factors, skip_failed: bool
) -> Evaluator:
    call = subject.caller(member, several_outputs=True)
    call.allows_failures = checks.check_flag("skip_failed", skip_failed)
    size, d = sample.picks.shape

    def plainly(rows: slice, members: slice = slice(None)) -> Array:
        values = call(sample.points(rows, members))
        return values.reshape(len(sample.parents[rows]), len(sample.picks[members]), -1)

    if not subject.has_posterior(member):
        return plainly
    fit = fit_of(member, "sobol_indices")
    count = size - len(factors.unions)
    if len(getattr(fit.runs.transform, "_rotation", ())):  # it mixes the factors
        return plainly

    def sharing_work(rows: slice) -> Array:
        parents = fit.transformed(sample.parents[rows].reshape(-1, d)).reshape(-1, 2, d)
        if (part := kernel_part(fit.posterior, parents, factors.masks, count)) is None:
            return plainly(rows)
        points = fit.transformed(sample.points(rows, slice(count)))
        part += fit.posterior.trend(points).reshape(part.shape)
        values = fit.in_user_units(part)[0][..., None]
        advance(part.size)
        return np.hstack([values, plainly(rows, slice(count, None))]) if count < size else values

    return sharing_work


def _feed(moments: Moments, evaluate: Evaluator, d: int, room: int = 0) -> Array | None:
    """Add every family to the moments. Return the outputs too, if so many doubles hold them."""
    count = FIRST_FAMILIES
    kept = []
    while moments.done < moments.n:
        outputs = evaluate(slice(moments.done, moments.done + count))
        moments.add(outputs)
        if moments.n * outputs[0].size <= room and outputs.shape[2] <= MOST_OUTPUTS_KEPT:
            kept.append(outputs)
        count = max(DOUBLES_A_CALL // (outputs[0].size + d * moments.size), intervals.REPLICATES)
    return np.concatenate(kept) if kept else None


def _gather(moments: Moments, evaluate: Evaluator, parents: Array) -> Moments | None:
    """Fill the moments, and return sharper ones unless the outputs are too many to keep."""
    outputs = _feed(moments, evaluate, parents.shape[2], max(DOUBLES_KEPT, 4 * parents.size))
    return None if outputs is None else sharpen(moments, parents, outputs)


def sobol_indices(
    f_or_model: Any,
    inputs: Any,
    *,
    n: int = 8192,
    second_order: bool = False,
    groups: Any = None,
    subsets: Any = None,
    confidence: float = 0.95,
    replicate: bool = True,
    n_paths: int = 0,
    skip_failed: bool = False,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> SobolIndices:
    """Estimate Sobol' indices by pick-freeze, on scrambled Sobol' points.

    A polynomial that is fitted to the same calls serves as a control variate, which removes most
    of the sampling error and adds no bias.

    Parameters
    ----------
    f_or_model : callable or fitted model
        A function from an (n, d) array to n values or to an (n, m) array of m outputs, or anything
        with `predict`.
    inputs : list or dict
        For each independent input, a (low, high) pair, a SciPy distribution, an `Integer` or a
        `Categorical`. A dict names them.
    n : int
        The base size, best a power of two. With k inputs or groups there are n(k + 2) calls.
    second_order : bool
        Also estimate each pair's interaction, with n(2k + 2) calls in all.
    groups : list or dict of lists, optional
        Sets of inputs, by number or name, that get indices as wholes. They must not overlap.
    subsets : list of tuples, or int, optional
        Sets of inputs, or of groups if there are any, that get their `SubsetIndices`. They may
        overlap. An integer asks for all sets up to that size. Each set of two or more that lies
        within one of them costs n more calls.
    confidence : float
        The level of the intervals.
    replicate : bool
        Share the sample among 8 independent scramblings, whose spread gives intervals that cover
        at their level. If False, one sequence gives smaller errors, but intervals that are
        too wide.
    n_paths : int
        For a model that has `sample_paths`, widen the intervals by its own uncertainty, from this
        many conditional simulations. 200 is enough.
    skip_failed : bool
        Skip, with a warning, the calls that return NaN or infinity. Otherwise they raise an error.
    vectorized : bool
        If False, the function is called on one point at a time.
    executor : concurrent.futures.Executor, optional
        Runs the function's calls.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    SobolIndices

    Warns
    -----
    KrigingWarning
        If the output is constant, and then every index is 0; if a few values carry its variance;
        if the model is doubtful, or the inputs' law reaches where it has no runs.

    References
    ----------
    Sobol' (2001); Jansen (1999) for the totals; Saltelli (2002) for second order; Owen (1997).

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> fk.sensitivity.sobol_indices(f, f.inputs, rng=0).total.round(1)
    array([0.6, 0.4, 0.2])
    """
    require_independent(inputs)
    subject = Subject(f_or_model, inputs, vectorized, executor)
    laws = subject.laws
    generator = checks.check_rng(rng)
    confidence = checks.check_share("confidence", confidence)
    factors = Factors.of(laws.names, len(laws), groups, second_order, subsets)
    sample = Sample(laws, factors, n, replicate, generator)
    paths = subject.paths(n_paths, generator)
    members, field = members_of(f_or_model, lambda: laws.decode(probes(laws)))
    evaluators = [_evaluator(subject, member, sample, factors, skip_failed) for member in members]
    is_expanded = field is not None and len(field.offset) <= FEW_OUTPUTS
    moments = Moments(factors, n, replicate, None if is_expanded else field)
    simulations = Moments(factors, n, replicate) if paths else None

    def evaluate(rows: slice) -> Array:
        outputs = np.dstack([evaluator(rows) for evaluator in evaluators])
        return field(outputs) if field and is_expanded else outputs

    def simulate(rows: slice) -> Array:
        assert paths is not None
        values = on_paths(paths, sample.points(rows))
        advance(values.shape[1])
        return values.T.reshape(-1, moments.size, len(values))

    calls = n * moments.size * (len(members) + (1 if paths else 0))
    with Progress(progress, "Sobol'", "calls", calls):
        sharp = _gather(moments, evaluate, sample.parents)
        if simulations:
            _feed(simulations, simulate, len(laws))
    each, aggregated = estimate(moments, sharp, confidence, simulations)
    warnings = failure_warnings(moments) + sampling_warnings(moments, each)
    return finish(each, aggregated, warnings, subject.warnings)


def sobol_sample(
    inputs: Any,
    *,
    n: int = 1024,
    second_order: bool = False,
    groups: Any = None,
    subsets: Any = None,
    replicate: bool = True,
    rng: Seed = None,
) -> Array:
    """Return the points of `sobol_indices`, to run elsewhere and then pass to `analyze_sobol`.

    With the same seed and options, a larger n gives a sample that begins with the smaller one.
    So a study can be extended without losing its runs.

    Parameters
    ----------
    inputs, n, second_order, groups, subsets, replicate, rng
        As for `sobol_indices`.

    Returns
    -------
    array of shape (calls, d)

    Examples
    --------
    >>> fk.sensitivity.sobol_sample([(0, 1)] * 3, n=256, rng=0).shape
    (1280, 3)
    """
    require_independent(inputs)
    laws = Laws(inputs, categorical=True)
    factors = Factors.of(laws.names, len(laws), groups, second_order, subsets)
    sample = Sample(laws, factors, n, replicate, rng)
    require_memory(n * sample.picks.size, f"A sample with n={n:,}", "Lower n.")
    return laws.decode(sample.points())


def analyze_sobol(
    X: ArrayLike, y: ArrayLike, *, confidence: float = 0.95, names: Sequence[str] | None = None
) -> SobolIndices:
    """Return the indices from the outputs on a `sobol_sample`, whose layout is read from X.

    Parameters
    ----------
    X : array or DataFrame of shape (calls, d)
        The sample, in its original order.
    y : array of shape (calls,) or (calls, m)
        With NaN for a run that failed, which is skipped.
    confidence : float
        The level of the intervals.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.

    Returns
    -------
    SobolIndices
        Its `subsets` has every set of two or more inputs that the sample allows.

    Warns
    -----
    KrigingWarning
        If runs failed, or y does not seem to belong to X, as when its rows are shifted or shuffled.

    Examples
    --------
    >>> X = fk.sensitivity.sobol_sample([(0, 1)] * 2, rng=0)
    >>> fk.sensitivity.analyze_sobol(X, X @ [1, 2]).first.round(1)
    array([0.2, 0.8])
    """
    y = dataframes.match_rows(y, dataframes.row_labels(X), "y")
    points = checks.check_table(_with_numbered_levels(X))[0]
    columns = checks.check_names(dataframes.column_names(X), points.shape[1])
    names = checks.check_names(names, points.shape[1], columns)
    y = _with_failures(y, len(points))
    confidence = checks.check_share("confidence", confidence)
    factors, size, members = recognise(points, names)
    outputs = y.reshape(len(y) // size, size, -1)
    moments = Moments(factors, len(outputs), not intervals.is_one_sequence(points[::size]))
    parents = points.reshape(len(outputs), size, -1)[:, :2]
    sharp = _gather(moments, lambda rows: outputs[rows, members], parents)
    each, aggregated = estimate(moments, sharp, confidence)
    warnings = alignment_warnings(points, y, size, len(factors)) or sampling_warnings(moments, each)
    return finish(each, aggregated, failure_warnings(moments) + warnings)


def _with_failures(y: Any, n: int) -> Array:
    """Return checked outputs of shape (n, m), with NaN for each that is missing or infinite."""
    given = checks.as_real("y", y)
    is_known = np.isfinite(given)
    values = checks.check_outputs(np.where(is_known, given, 0.0), n).reshape(n, -1)
    values[~is_known.reshape(n, -1)] = np.nan
    return values


def _with_numbered_levels(X: Any) -> Any:
    """Replace the text in a sample by numbers, as only which entries are equal matters."""
    entries = X if (table := dataframes.as_dataframe(X)) is None else table.to_numpy()
    if getattr(entries, "dtype", None) != np.dtype(object) or entries.ndim != 2:
        return X
    columns = [
        np.unique(column.astype(str), return_inverse=True)[1]
        if any(isinstance(entry, str) for entry in column)
        else checks.as_real("X", column)
        for column in entries.T
    ]
    return np.column_stack(columns)
