"""Pick-freeze samples, and the indices of anything that can be evaluated on them."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.inputs.laws import Laws
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress, advance
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.estimators import estimate
from fastkrig.sensitivity.indices import Factors, SobolIndices
from fastkrig.sensitivity.pick_freeze_means import kernel_part
from fastkrig.sensitivity.subject import Subject, on_paths

FEWEST = intervals.BLOCKS
DOUBLES_A_CALL = 2**23


class _Sample:
    """Pairs of parents, and for each point of a family the inputs that it takes from the second."""

    def __init__(self, laws: Laws, n: int, second_order: bool, groups: Any, rng: Seed) -> None:
        n, d = checks.check_count("n", n, FEWEST), len(laws)
        self.factors = Factors.of(groups, laws.names, d)
        masks, none = self.factors.masks, np.zeros((1, d), dtype=bool)
        has_pairs = checks.check_flag("second_order", second_order)
        if has_pairs and len(masks) == 1:
            raise InputError("second_order needs two inputs or groups, and there is one.")
        self.picks = np.vstack([none, ~none, masks, *([~masks] if has_pairs else [])])
        require_memory(n * (4 * d + 2 * len(self.picks)), f"A sample with n={n:,}", "Lower n.")
        U = intervals.sample(n, 2 * d, rng=rng)
        self.parents = np.stack([laws.quantiles(U[:, :d]), laws.quantiles(U[:, d:])], axis=1)

    def points(self, rows: slice) -> Array:
        """Return families of points, of shape (rows, size of a family, d)."""
        return np.where(self.picks, self.parents[rows, 1:], self.parents[rows, :1])

    def outputs(self, subject: Subject) -> Array:
        n = len(self.parents)
        size = max(DOUBLES_A_CALL // self.picks.size, 1)
        out = np.empty((n, len(self.picks)))
        fit = subject.fit
        d = self.picks.shape[1]
        for rows in (slice(top, top + size) for top in range(0, n, size)):
            X, part = self.points(rows).reshape(-1, d), None
            if fit is not None:
                parents = fit.transformed(self.parents[rows].reshape(-1, d)).reshape(-1, 2, d)
                part = kernel_part(fit.posterior, parents, self.factors.masks, len(self.picks))
            if fit is None or part is None:
                out[rows] = subject.call(X).reshape(-1, len(self.picks))
            else:
                part += fit.posterior.trend(fit.transformed(X)).reshape(part.shape)
                out[rows] = fit.in_user_units(part)[0]
                advance(len(X))
        return out


def sobol_indices(
    f_or_model: Any,
    inputs: Any,
    *,
    n: int = 8192,
    second_order: bool = False,
    groups: Any = None,
    confidence: float = 0.95,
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
        A function from an (n, d) array to n values, or anything with `predict`.
    inputs : list or dict
        One (low, high) pair or SciPy distribution for each independent input. A dict names them.
    n : int
        The base size, best a power of two. With k inputs or groups there are n(k + 2) calls.
    second_order : bool
        Also estimate each pair's interaction, with n(2k + 2) calls in all.
    groups : list or dict of lists, optional
        Sets of inputs, by number or name, that get indices as wholes. They must not overlap.
    confidence : float
        The level of the intervals.
    n_paths : int
        For a `Kriging` model, widen the intervals by its own uncertainty, from this many
        conditional simulations. 200 is enough.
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
        If the output is constant. Every index is then 0.

    Examples
    --------
    >>> import fastkrig as fk
    >>> f = fk.functions.ishigami
    >>> fk.sensitivity.sobol_indices(f, f.inputs, rng=0).total.round(2)
    array([0.56, 0.44, 0.24])
    """
    subject = Subject(f_or_model, inputs, vectorized, executor)
    generator = checks.check_rng(rng)
    confidence = checks.check_share("confidence", confidence)
    sample = _Sample(subject.laws, n, second_order, groups, generator)
    paths = subject.paths(n_paths, generator)
    calls = n * len(sample.picks)

    def simulate(rows: slice) -> Array:
        assert paths is not None
        values = on_paths(paths, sample.points(rows))
        advance(values[0].size)
        return values

    with Progress(checks.check_progress(progress), "Sobol'", "calls", calls * (1 + bool(paths))):
        outputs = sample.outputs(subject)
        return estimate(outputs, sample.factors.names, confidence, simulate if paths else None)


def sobol_sample(
    inputs: Any, *, n: int = 1024, second_order: bool = False, groups: Any = None, rng: Seed = None
) -> Array:
    """Return the points of `sobol_indices`, to run elsewhere and then pass to `analyze_sobol`.

    Parameters
    ----------
    inputs, n, second_order, groups, rng
        As for `sobol_indices`.

    Returns
    -------
    array of shape (calls, d)
    """
    laws = Laws(inputs)
    return _Sample(laws, n, second_order, groups, rng).points(slice(None)).reshape(-1, len(laws))


def analyze_sobol(
    X: ArrayLike, y: ArrayLike, *, confidence: float = 0.95, names: Sequence[str] | None = None
) -> SobolIndices:
    """Return the indices from the outputs on a `sobol_sample`, whose layout is read from X.

    Parameters
    ----------
    X : array or DataFrame of shape (calls, d)
        The sample, in its original order.
    y : array of shape (calls,)
    confidence : float
        The level of the intervals.
    names : sequence of str, optional
        The inputs' names, if X is not a DataFrame.

    Returns
    -------
    SobolIndices
    """
    points, columns = checks.check_table(X)
    values, d = checks.check_values(y, len(points)), points.shape[1]
    for size in range(3, 2 * d + 3):
        if (masks := _factors_in(points, size)) is not None:
            groups = [np.flatnonzero(mask) for mask in masks]
            factors = Factors.of(groups, checks.check_names(names, d, columns), d)
            return estimate(
                values.reshape(-1, size),
                factors.names,
                checks.check_share("confidence", confidence),
            )
    raise InputError(
        f"X is not a pick-freeze sample of at least {FEWEST} whole families with every input "
        "varying. Pass all the rows from sobol_sample, in their original order."
    )


def _factors_in(X: Array, size: int) -> Array | None:
    """Return the factors' masks, if the points form families of this size."""
    if len(X) % size or len(X) < FEWEST * size:
        return None
    families = X.reshape(-1, size, X.shape[1])
    as_first, as_second = ((families[:, 2:] == families[:, i, None]).all(axis=0) for i in (0, 1))
    masks, half = as_second & ~as_first, (size - 2) // 2
    if half > 1 and np.array_equal(masks[half:], (as_first & ~as_second)[:half]):
        masks = masks[:half]
    is_sample = (
        np.all(as_first | as_second) and masks.any(axis=1).all() and masks.sum(axis=0).max() == 1
    )
    return masks if is_sample else None
