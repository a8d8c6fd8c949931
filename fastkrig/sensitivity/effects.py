"""Main effects and interactions: the terms of the Sobol'-Hoeffding decomposition, as curves."""

import contextlib
import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed, input_names
from fastkrig.inputs.names import two_columns
from fastkrig.runtime.formatting import report, table
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity import intervals
from fastkrig.sensitivity.samples import FEWEST_FAMILIES
from fastkrig.sensitivity.subject import Subject, on_paths, require_independent

DEFAULT_PATHS = 200
# The grid of an input with a distribution leaves out this much probability at either end.
TAIL = 0.002
ROWS_SHOWN = 9
ROWS_A_CALL = 32


@dataclass(frozen=True, repr=False, eq=False)
class Effect:
    """What one input, or a pair beyond its two main effects, adds to the output's mean.

    Attributes
    ----------
    names : tuple of str
        The input, or the two.
    grids : tuple of arrays
        The values of each.
    mean : array of shape (n_points,) or (n_points, n_points)
    low, high : arrays like `mean`
        A pointwise band.
    warnings : tuple of str
        The reasons to doubt the model that the effect describes.

    Examples
    --------
    >>> effect = fk.sensitivity.main_effects(lambda X: X @ [1, 2], [(0, 1)] * 2, rng=0)["x1"]
    >>> effect.grids[0][[0, -1]], effect.mean[[0, -1]].round(2)
    (array([0., 1.]), array([-1.,  1.]))
    """

    names: tuple[str, ...]
    grids: tuple[Array, ...]
    mean: Array
    low: Array
    high: Array
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        count = ROWS_SHOWN if len(self.grids) == 1 else 3
        some = np.ix_(
            *(np.unique(np.linspace(0, len(g) - 1, count).astype(int)) for g in self.grids)
        )
        values = [*np.meshgrid(*self.grids, indexing="ij"), self.mean, self.low, self.high]
        titles = [*self.names, "effect", "band from", "band to"]
        rows = table({t: v[some].ravel() for t, v in zip(titles, values, strict=True)}, ".4g")
        return report([rows], self.warnings)


class _Averager:
    """Averages over one base sample, which all grid points share so that the curves are smooth."""

    def __init__(
        self,
        subject: Subject,
        n: int,
        n_points: int,
        confidence: float,
        n_paths: int | None,
        rng: Seed,
    ) -> None:
        self.subject = subject
        laws = subject.laws
        generator = checks.check_rng(rng)
        self.names = input_names(laws.names, len(laws))
        self.confidence = checks.check_share("confidence", confidence)
        n = checks.check_count("n", n, FEWEST_FAMILIES)
        self.n_points = checks.check_size("n_points", n_points, 4 * len(laws), 2)
        self.base = laws.quantiles(intervals.replicated_sample(n, len(laws), generator))
        self.call = subject.caller(subject.f)
        self.paths = None if n_paths is None else subject.paths(n_paths, generator)
        if n_paths is None:
            with contextlib.suppress(InputError):  # a function, or a model that has no paths
                self.paths = subject.paths(DEFAULT_PATHS, generator)

    def _grid(self, column: int) -> Array:
        law = self.subject.laws.each[column]
        if law.levels:
            return np.arange(len(law.levels), dtype=np.float64)
        if law.is_discrete:
            return np.unique(law.quantiles(np.linspace(TAIL, 1 - TAIL, self.n_points)))
        low, high = law.box or law.quantiles(np.array([TAIL, 1 - TAIL]))
        return np.linspace(low, high, self.n_points)

    def _term(self, f: Callable[[Array], Array], grids: dict[int, Array], base: Array) -> Array:
        """Return the inclusion-exclusion sum of f's averages, on the grids as last axes."""
        result: Any = 0.0
        for is_set in itertools.product((False, True), repeat=len(grids)):
            axes = [
                grid if is_moved else grid[:1]
                for grid, is_moved in zip(grids.values(), is_set, strict=True)
            ]
            X = np.tile(base, (*map(len, axes), 1, 1))
            for column, values, is_moved in zip(grids, np.ix_(*axes), is_set, strict=True):
                if is_moved:
                    X[..., column] = values[..., None]
            result = result + (-1) ** (len(grids) - sum(is_set)) * f(X).mean(axis=-1)
        return result

    def effect(self, *columns: int) -> Effect:
        grids = {column: self._grid(column) for column in columns}
        paths = self.paths
        laws = self.subject.laws
        replicates = [self.base[rows] for rows in intervals.parts(len(self.base), True)]

        def call(X: Array) -> Array:
            return self.call(X.reshape(-1, X.shape[-1])).reshape(X.shape[:-1])

        def terms(f: Callable[[Array], Array]) -> Array:
            def average(base: Array) -> Array:
                blocks = np.array_split(base, -(-len(base) // ROWS_A_CALL))
                return np.sum(
                    [self._term(f, grids, b) * len(b) / len(base) for b in blocks], axis=0
                )

            return np.array([average(base) for base in replicates])

        each = terms(call)
        simulated = None if paths is None else terms(lambda X: on_paths(paths, X)).mean(axis=0)
        mean = each.mean(axis=0)
        band = intervals.interval(mean, intervals.without_each(each), self.confidence, simulated)
        names = tuple(self.names[column] for column in columns)
        shown = tuple(np.array(laws.each[column].levels or grid) for column, grid in grids.items())
        return Effect(names, shown, mean, band[..., 0], band[..., 1], self.subject.warnings)


def main_effects(
    f_or_model: Any,
    inputs: Any,
    *,
    n_points: int = 33,
    n: int = 512,
    confidence: float = 0.95,
    n_paths: int | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> dict[str, Effect]:
    """Return each input's main effect, E[f | x] - E[f], as a curve with a band.

    Parameters
    ----------
    f_or_model, inputs, confidence, vectorized, executor, rng, progress
        As for `sobol_indices`, with one output.
    n_points : int
        The size of each input's grid.
    n : int
        How many calls are averaged at each point of a grid.
    n_paths : int, optional
        How many conditional simulations widen the band, which otherwise shows the sampling error
        alone. The default is 200 if the model's `sample_paths` works, and 0 for anything else.

    Returns
    -------
    dict of Effect
        By the inputs' names.

    References
    ----------
    Oakley and O'Hagan (2004).

    Examples
    --------
    >>> f = fk.functions.ishigami
    >>> effects = fk.sensitivity.main_effects(f, f.inputs, n_points=5, rng=0)
    >>> np.sign(effects["x2"].mean)
    array([-1.,  1., -1.,  1., -1.])
    """
    require_independent(inputs)
    subject = Subject(f_or_model, inputs, vectorized, executor)
    averager = _Averager(subject, n, n_points, confidence, n_paths, rng)
    with Progress(progress, "Main effects", "calls"):
        return {name: averager.effect(column) for column, name in enumerate(averager.names)}


def interaction(
    f_or_model: Any,
    inputs: Any,
    pair: tuple[int | str, int | str],
    *,
    n_points: int = 21,
    n: int = 256,
    confidence: float = 0.95,
    n_paths: int | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Effect:
    """Return E[f | two inputs] less their main effects and E[f], as a surface with a band.

    Parameters
    ----------
    pair : (int or str, int or str)
        The two inputs.
    f_or_model, inputs, n_points, n, confidence, n_paths, vectorized, executor, rng, progress
        As for `main_effects`.

    Returns
    -------
    Effect

    Examples
    --------
    >>> product = lambda X: X[:, 0] * X[:, 1]
    >>> fk.sensitivity.interaction(product, [(-1, 1)] * 2, (0, 1), n_points=2, rng=0).mean.round(1)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    require_independent(inputs)
    subject = Subject(f_or_model, inputs, vectorized, executor)
    averager = _Averager(subject, n, n_points, confidence, n_paths, rng)
    checks.check_size("n_points", n_points, 4 * n_points)  # the map has its square
    columns = two_columns("pair", pair, averager.names)
    with Progress(progress, "Interaction", "calls"):
        return averager.effect(*columns)
