"""The inputs' distributions: one (low, high) pair or SciPy distribution a column."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs.checks import LARGEST, Array, Names, check_names, input_names, is_number

NODES_A_PANEL, MOST_ATOMS = 4, 4096
# A quantile function may be singular at its ends, so panels there shrink by this factor in turn.
GRADING, GRADED_PANELS = 6.0, 12


class Law:
    """One input's distribution."""

    def __init__(self, given: Any, label: str) -> None:
        self.label, self.box = label, None
        self.distribution: Any = given
        if isinstance(given, tuple | list | np.ndarray) and np.ndim(given) == 1:
            self.box = _check_box(given, label)
            return
        try:
            self._quantile = (
                self.distribution.ppf if hasattr(given, "ppf") else self.distribution.icdf
            )
            median = self._quantile(0.5)
        except (AttributeError, TypeError):
            median = np.nan
        if np.ndim(median) or not np.isfinite(median):
            raise InputError(
                f"Input {label} is {given!r}. Use a pair (low, high), or a SciPy distribution of "
                "one variable with valid parameters, such as scipy.stats.norm(0, 1)."
            )

    def quantiles(self, u: Array) -> Array:
        """Map probabilities to values. An infinite end becomes a value just beyond the others."""
        if self.box:
            low, high = self.box
            return np.where(u < 1, np.minimum(low + u * (high - low), high), high)
        values = np.array(self._quantile(u), dtype=np.float64)
        for end, gaps in (0, u), (1, 1 - u):
            # A discrete law's quantile at zero lies below its support.
            is_lost = (gaps == 0) & (~np.isfinite(values) | self.is_discrete)
            if is_lost.any():
                gap = max(np.min(gaps, where=gaps > 0, initial=1 / u.size) / 2, 2.0**-53)
                values[is_lost] = self._quantile(abs(end - gap))
        if not np.isfinite(values).all():
            bad = u[~np.isfinite(values)][0]
            raise InputError(f"Input {self.label} has no finite quantile at {bad}. Truncate it.")
        return values

    def probabilities(self, x: Array) -> Array:
        if self.box:
            return (x - self.box[0]) / (self.box[1] - self.box[0] or 1.0)
        return np.asarray(self.distribution.cdf(x), dtype=np.float64)

    @functools.cached_property
    def is_discrete(self) -> bool:
        # SciPy's newer continuous laws have a mass function too, which is zero.
        has_mass = hasattr(self.distribution, "pmf")
        return has_mass and bool(self.distribution.pmf(self._quantile(0.5)) > 0)

    def quadrature(self, panels: int) -> tuple[Array, Array]:
        """Return nodes and weights for means: Gauss's rule on panels of equal probability."""
        edges = np.linspace(0, 1, panels + 1)
        if not self.box:
            if self.is_discrete:
                low, high = self._quantile([1e-15, 1 - 1e-15])
                atoms = np.arange(low, min(high, low + MOST_ATOMS) + 1)
                atoms = np.union1d(atoms, self._quantile((edges[1:] + edges[:-1]) / 2))
                masses = self.distribution.pmf(atoms)
                if masses.sum() > 1 - 1e-9:
                    return atoms[masses > 0], masses[masses > 0] / masses.sum()
            tail = edges[1] / GRADING ** np.arange(GRADED_PANELS, 0, -1)
            edges = np.concatenate([[0], tail, edges[1:-1], 1 - tail[::-1], [1]])
        nodes, weights = np.polynomial.legendre.leggauss(NODES_A_PANEL)
        halves = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + halves * (nodes + 1)
        return self.quantiles(u.ravel()), (halves * weights).ravel()


def _check_box(pair: Any, label: str) -> tuple[float, float]:
    if not (
        len(pair) == 2 and all(map(is_number, pair)) and -LARGEST < pair[0] <= pair[1] < LARGEST
    ):
        raise InputError(f"Input {label} is {pair!r}. Use finite numbers (low, high), low first.")
    return float(pair[0]), float(pair[1])


class Laws:
    """Independent inputs, from a sequence or from a mapping whose keys name them.

    `d` and `names` are what the function or model expects, if that is known.
    """

    def __init__(self, inputs: Any, d: int | None = None, names: Names = None) -> None:
        if isinstance(inputs, Mapping):
            keys = check_names(list(inputs), len(inputs))
            if names and set(names) != set(inputs):
                raise InputError(f"inputs has the names {keys}, but they should be {names}.")
            names = names or keys
            inputs = [inputs[name] for name in names or ()]
        is_sequence = isinstance(inputs, list | tuple) or np.ndim(inputs) == 2
        if not is_sequence or len(inputs) == 0 or is_number(next(iter(inputs))):
            raise InputError(
                f"inputs is {inputs!r}. Use a list with one (low, high) pair or SciPy distribution "
                "for each input, as in [(0, 1), scipy.stats.norm(0, 1)]."
            )
        if d not in (None, len(inputs)):
            raise InputError(
                f"inputs has {len(inputs)} entries for {d} columns. Give one a column."
            )
        self.names = names if names and len(names) == len(inputs) else None
        labels = input_names(self.names, len(inputs))
        self.each = [Law(given, label) for given, label in zip(inputs, labels, strict=True)]

    def __len__(self) -> int:
        return len(self.each)

    def quantiles(self, U: Array) -> Array:
        return np.column_stack([law.quantiles(u) for law, u in zip(self.each, U.T, strict=True)])

    def probabilities(self, X: Array) -> Array:
        return np.column_stack(
            [law.probabilities(x) for law, x in zip(self.each, X.T, strict=True)]
        )
