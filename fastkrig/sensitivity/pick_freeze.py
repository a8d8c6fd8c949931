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
from fastkrig.sensitivity.estimators import Moments, estimate, sampling_warnings
from fastkrig.sensitivity.factors import Factors
from fastkrig.sensitivity.fields import members_of
from fastkrig.sensitivity.indices import SobolIndices, finish
from fastkrig.sensitivity.pick_freeze_means import kernel_part
from fastkrig.sensitivity.samples import Sample, recognise
from fastkrig.sensitivity.subject import Subject, on_paths, probes, require_independent

DOUBLES_A_CALL = 2**22
# A first, small call shows how many outputs there are.
FIRST_FAMILIES = 16

# Gives the outputs of some families, with shape (rows, size of a family, outputs).
Evaluator = Callable[[slice], Array]


def _evaluator(subject: Subject, member: Any, sample: Sample, factors: Factors) -> Evaluator:
    call = subject.caller(member, several_outputs=True)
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


def _feed(moments: Moments, evaluators: list[Evaluator], d: int) -> None:
    count = FIRST_FAMILIES
    while moments.done < moments.n:
        rows = slice(moments.done, moments.done + count)
        parts = [evaluate(rows) for evaluate in evaluators]
        moments.add(outputs := np.dstack(parts) if len(parts) > 1 else parts[0])
        count = max(DOUBLES_A_CALL // (outputs[0].size + d * moments.size), intervals.REPLICATES)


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
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> SobolIndices:
    """Estimate Sobol' indices by pick-freeze, on scrambled Sobol' points.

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
        at their level. If False, one sequence gives errors about half as large, but intervals
        that are several times too wide.
    n_paths : int
        For a model that has `sample_paths`, widen the intervals by its own uncertainty, from this
        many conditional simulations. 200 is enough.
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
    moments = Moments(factors, n, replicate, field)
    of_paths = None

    def simulate(rows: slice) -> Array:
        assert paths is not None
        values = on_paths(paths, sample.points(rows))
        advance(values.shape[1])
        return values.T.reshape(-1, moments.size, len(values))

    calls = n * moments.size * (len(members) + bool(paths))
    with Progress(checks.check_progress(progress), "Sobol'", "calls", calls):
        _feed(moments, [_evaluator(subject, own, sample, factors) for own in members], len(laws))
        if paths:
            _feed(of_paths := Moments(factors, n, replicate), [simulate], len(laws))
    each, aggregated = estimate(moments, confidence, of_paths)
    return finish(each, aggregated, sampling_warnings(moments, each), subject.warnings)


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
        If y does not seem to belong to X, as when its rows are shifted or shuffled.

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
    y = checks.check_outputs(y, len(points))
    confidence = checks.check_share("confidence", confidence)
    factors, size, members = recognise(points, names)
    outputs = y.reshape(len(y) // size, size, -1)
    moments = Moments(factors, len(outputs), not intervals.is_one_sequence(points[::size]))
    _feed(moments, [lambda rows: outputs[rows, members]], 0)
    each, aggregated = estimate(moments, confidence)
    warnings = alignment_warnings(points, y.reshape(len(y), -1), size, len(factors))
    return finish(each, aggregated, warnings or sampling_warnings(moments, each))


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
