"""The one description of the inputs, which designs, indices and studies share.

Each column is a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastkrig.errors import InputError
from fastkrig.inputs.categories import Categorical, Coding, Integer, WholeNumbers
from fastkrig.inputs.checks import LARGEST, Array, Names, check_names, input_names, is_number

NODES_A_PANEL = 4
MOST_ATOMS = 4096
# A quantile function may be singular at its ends, so panels there shrink by this factor in turn.
GRADING = 6.0
GRADED_PANELS = 12


class Law:
    """One input's distribution: a range, a SciPy distribution, or anything with `ppf` or `icdf`.

    `distribution` is what the user gave, and `box` is the range if that was one. `levels` are those
    of a `Categorical`, whose values here are their positions 0, 1, 2, ...
    """

    def __init__(self, given: Any, label: str) -> None:
        self.label = label
        self.distribution = given
        self.box: tuple[float, float] | None = None
        self.is_discrete = False
        self.levels = given.levels if isinstance(given, Categorical) else None
        if isinstance(given, tuple | list | np.ndarray):
            self.box = _check_box(given, label)
            return
        try:
            # SciPy's `pmf` and `cdf` miss shifted atoms by rounding, so the shift is kept apart.
            law = WholeNumbers(given) if isinstance(given, Integer | Categorical) else given
            self._unshifted, self._shift = _split_shift(law)
            median = self._inverse_cdf(np.array(0.5))
        except (AttributeError, TypeError, ValueError):
            median = np.array(np.nan)
        if median.ndim or not np.isfinite(median):
            raise InputError(
                f"Input {label} is {_describe(given)}. Use a pair (low, high), fk.Integer, "
                "fk.Categorical, or a SciPy distribution of one variable with valid parameters, "
                "such as scipy.stats.norm(0, 1)."
            )
        self.is_discrete = _is_discrete(self._unshifted, float(median))

    def _inverse_cdf(self, u: Array) -> Array:
        law = self._unshifted
        with np.errstate(all="ignore"):
            values = np.array(law.ppf(u) if hasattr(law, "ppf") else law.icdf(u), dtype=np.float64)
            # Between a mixture's components, SciPy's root finder stops anywhere.
            if _is_a(law, "Mixture") and (is_outside := law.pdf(values) == 0).any():
                values[is_outside] = law.icdf(u[is_outside] * (1 - 1e-14))
        return values + self._shift

    @functools.cached_property
    def _components(self) -> list[tuple[float, "Law"]]:
        """A mixture's weights and laws. Any other law has none."""
        if not _is_a(self.distribution, "Mixture"):
            return []
        pairs = zip(self.distribution.weights, self.distribution.components, strict=True)
        return [(weight, Law(component, self.label)) for weight, component in pairs if weight > 0]

    @functools.cached_property
    def support(self) -> Array:
        """The lowest and the highest value, which may be infinite."""
        if self.box:
            return np.array(self.box)
        if self._components:
            ends = np.array([law.support for _, law in self._components])
            return np.array([ends.min(), ends.max()])
        if hasattr(self._unshifted, "support"):
            return np.array(self._unshifted.support(), dtype=np.float64) + self._shift
        return self._inverse_cdf(np.array([0.0, 1.0]))

    @functools.cached_property
    def is_log(self) -> bool:
        """Whether the input is on a logarithmic scale, so that its logarithm is best modelled."""
        if isinstance(self.distribution, Integer):
            return self.distribution.log
        if self.box or self.is_discrete or self.support[0] < 0:
            return False
        # The logarithm of a log-uniform or log-normal law is symmetric, however it was made.
        logs = np.log(np.maximum(self.quantiles(np.linspace(0.1, 0.9, 5)), 1e-300))
        return bool(np.ptp(logs + logs[::-1]) < 1e-9 * np.ptp(logs))

    def _is_reached(self, end: int) -> bool:
        """Tell whether an end of the support is finite and, if it is an atom, at all likely."""
        if not np.isfinite(self.support[end]):
            return False
        if not self.is_discrete or isinstance(self._unshifted, WholeNumbers):
            return True
        return bool(self._inverse_cdf(np.array(abs(end - 1e-9))) == self.support[end])

    def quantiles(self, u: Array) -> Array:
        """Map probabilities to values. An infinite end becomes a value just beyond the others."""
        if self.box:
            low, high = self.box
            return np.where(u < 1, np.minimum(low + u * (high - low), high), high)
        values = self._inverse_cdf(np.where((u > 0) & (u < 1), u, 0.5))
        for end, margins in (0, u), (1, 1 - u):
            if not (is_end := margins == 0).any():
                continue
            if self._is_reached(end):
                values[is_end] = self.support[end]
            else:
                margin = max(np.min(margins, where=margins > 0, initial=1 / u.size) / 2, 2.0**-53)
                values[is_end] = self._inverse_cdf(np.array(abs(end - margin)))
        if not np.isfinite(values).all():
            bad = u[~np.isfinite(values)][0]
            raise InputError(f"Input {self.label} has no finite quantile at {bad}. Truncate it.")
        return values

    def probabilities(self, x: Array) -> Array:
        """Return the distribution function. A value within rounding of an atom counts as it."""
        if self.box:
            return (x - self.box[0]) / (self.box[1] - self.box[0] or 1.0)
        if not hasattr(self._unshifted, "cdf"):
            raise InputError(f"Input {self.label} has no method cdf. Use a SciPy distribution.")
        if self.is_discrete:
            x = x - self._shift + 4 * np.spacing(np.abs(x) + abs(self._shift))
            if _is_a(self._unshifted, "DiscreteDistribution"):  # it interpolates between atoms
                x = np.floor(x)
        with np.errstate(all="ignore"):
            return np.asarray(self._unshifted.cdf(x), dtype=np.float64)

    def _atoms(self, edges: Array) -> tuple[Array, Array]:
        """Return a discrete law's values and probabilities, or some of them if there are many."""
        if table := table_of(self._unshifted):
            return table[0] + self._shift, table[1]
        # Far quantiles of a heavy tail are slow to find, so the atoms are counted from the median.
        middles = self._inverse_cdf((edges[1:] + edges[:-1]) / 2) - self._shift
        atoms = np.append(middles[len(middles) // 2] + np.arange(-MOST_ATOMS, MOST_ATOMS), middles)
        is_whole = np.abs(atoms - atoms.round()) < 1e-6
        atoms = np.unique(np.where(is_whole, atoms.round(), atoms))
        with np.errstate(all="ignore"):
            masses = np.asarray(self._unshifted.pmf(atoms), dtype=np.float64)
        is_kept = (masses.cumsum() >= 1e-15) & (masses[::-1].cumsum()[::-1] >= 1e-15)
        return atoms[is_kept] + self._shift, masses[is_kept]

    def quadrature(self, panels: int) -> tuple[Array, Array]:
        """Return nodes and weights for means: atoms, or Gauss's rule on equally likely panels."""
        if self._components:  # a mixture's quantile function jumps, and its components' do not
            rules = [(share, *law.quadrature(panels)) for share, law in self._components]
            nodes = np.concatenate([nodes for _, nodes, _ in rules])
            weights = np.concatenate([share * weights for share, _, weights in rules])
            order = np.argsort(nodes)
            return nodes[order], weights[order]
        edges = np.linspace(0, 1, panels + 1)
        if self.is_discrete:
            atoms, masses = self._atoms(edges)
            if masses.sum() > 1 - 1e-9:
                return atoms[masses > 0], masses[masses > 0] / masses.sum()
        if not self.box:
            tail = edges[1] / GRADING ** np.arange(GRADED_PANELS, 0, -1)
            edges = np.concatenate([[0], tail, edges[1:-1], 1 - tail[::-1], [1]])
        nodes, weights = np.polynomial.legendre.leggauss(NODES_A_PANEL)
        halves = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + halves * (nodes + 1)
        return self.quantiles(u.ravel()), (halves * weights).ravel()


def _is_a(law: Any, name: str) -> bool:
    """Test for one of SciPy's classes by name, as most of them are not exported."""
    return any(kind.__name__ == name for kind in type(law).__mro__)


def _is_discrete(law: Any, median: float) -> bool:
    if isinstance(law, WholeNumbers):
        return True
    if _is_a(getattr(law, "dist", law), "rv_discrete") or _is_a(law, "DiscreteDistribution"):
        return True
    # The mass function of SciPy's transformed continuous laws recurses without end.
    if _is_a(law, "ContinuousDistribution") or _is_a(law, "Mixture") or not hasattr(law, "pmf"):
        return False
    return bool(law.pmf(median) > 0)


def _split_shift(law: Any) -> tuple[Any, float]:
    """Return a frozen discrete law without its `loc`, and that. Others are returned as they are."""
    if not _is_a(getattr(law, "dist", None), "rv_discrete"):
        return law, 0.0
    count = law.dist.numargs
    options = dict(law.kwds)
    (shift,) = law.args[count:] or [options.pop("loc", 0.0)]
    return (law.dist(*law.args[:count], **options), float(shift)) if shift else (law, 0.0)


def table_of(law: Any) -> tuple[Array, Array] | None:
    """Return the atoms and probabilities of a law made by `rv_discrete(values=...)`."""
    family = getattr(law, "dist", law)
    if not _is_a(family, "rv_sample"):
        return None
    return np.asarray(family.xk, np.float64), np.asarray(family.pk, np.float64)


def _describe(law: Any) -> str:
    if not _is_a(law, "rv_frozen"):
        return repr(law)
    arguments = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(arguments)})"


def _check_box(pair: Any, label: str) -> tuple[float, float]:
    is_pair = getattr(pair, "ndim", 1) == 1 and len(pair) == 2 and all(map(is_number, pair))
    if not (is_pair and -LARGEST < float(pair[0]) <= float(pair[1]) < LARGEST):
        raise InputError(
            f"Input {label} is {pair!r}. Use finite numbers (low, high), low first, or "
            "fk.Categorical for a list of levels."
        )
    return float(pair[0]), float(pair[1])


class Copula:
    """Marginals whose normal scores are correlated. `JointDistribution` checks them for users."""

    def __init__(self, marginals: Any, correlation: Array) -> None:
        self.marginals = marginals
        self.correlation = correlation


class Laws:
    """The inputs, from a sequence, from a mapping whose keys name them, or from a `Copula`.

    `correlation` is that of the normal scores, or None if the inputs are independent.

    `d` and `names` are what the function or model expects, if that is known. Points here are
    tables of floats, with positions in place of levels. A caller that passes `categorical=True`
    must `decode` all points that reach the user, and `encode` all that come from the user.
    """

    def __init__(
        self, inputs: Any, d: int | None = None, names: Names = None, *, categorical: bool = False
    ) -> None:
        self.correlation: Array | None = None
        if isinstance(inputs, Copula):
            if np.count_nonzero(inputs.correlation) > len(inputs.correlation):
                self.correlation = inputs.correlation
            inputs = inputs.marginals
        if isinstance(inputs, Mapping):
            keys = check_names(list(inputs), len(inputs))
            if names and set(names) != set(inputs):
                raise InputError(f"inputs has the names {keys}, but they should be {names}.")
            names = names or keys
            if self.correlation is not None:
                order = [list(inputs).index(name) for name in names or ()]
                self.correlation = self.correlation[np.ix_(order, order)]
            inputs = [inputs[name] for name in names or ()]
        is_sequence = isinstance(inputs, list | tuple) or np.ndim(inputs) == 2
        if not is_sequence or len(inputs) == 0 or is_number(next(iter(inputs))):
            raise InputError(
                f"inputs is {inputs!r}. Use a list with one entry for each input, as in "
                "[(0, 1), scipy.stats.norm(0, 1), fk.Integer(1, 9), fk.Categorical(['a', 'b'])]."
            )
        if d not in (None, len(inputs)):
            raise InputError(
                f"inputs has {len(inputs)} entries for {d} columns. Give one a column."
            )
        self.names = names if names and len(names) == len(inputs) else None
        labels = input_names(self.names, len(inputs))
        self.each = [Law(given, label) for given, label in zip(inputs, labels, strict=True)]
        kinds = [given if isinstance(given, Integer | Categorical) else None for given in inputs]
        self.coding = Coding(kinds, self.names)
        if self.coding.levels and not categorical:
            raise InputError(
                f"Input {labels[min(self.coding.levels)]} is categorical, and only numbers can be "
                "used here. Treat each level apart, or use fk.Integer if the levels have an order."
            )

    def __len__(self) -> int:
        return len(self.each)

    @property
    def marginals(self) -> Any:
        """Each input as the user gave it: a dict if they have names, or else a list."""
        given = [law.distribution for law in self.each]
        return dict(zip(self.names, given, strict=True)) if self.names else given

    def joined(self, marginals: Any) -> Any:
        """Return some marginals as `inputs` with this correlation."""
        return marginals if self.correlation is None else Copula(marginals, self.correlation)

    def decode(self, X: Array) -> NDArray[Any]:
        """Return points of shape (..., d) as the user reads them."""
        return self.coding.decode(X)

    def encode(self, X: Any, name: str = "X") -> Array:
        """Return the user's points as a private (n, d) table of floats."""
        return self.coding.encode(X, name)

    def decoding(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function of encoded points that calls f on the user's."""
        return self.coding.decoding(f)

    def quantiles(self, U: Array) -> Array:
        """Map independent uniform points to the inputs, by Rosenblatt's inverse transform."""
        if self.correlation is None:
            return self.marginal_quantiles(U)
        from scipy.special import ndtri

        margins = np.minimum(U, 1 - U)
        margin = np.min(margins, where=margins > 0, initial=1 / len(U)) / 2
        return self.from_independent_scores(ndtri(U.clip(margin, 1 - max(margin, 2.0**-53))))

    def from_independent_scores(self, scores: Array) -> Array:
        """Map independent standard normal points to the inputs."""
        if self.correlation is not None:
            scores = scores @ np.linalg.cholesky(self.correlation).T
        return self.from_scores(scores)

    def marginal_quantiles(self, U: Array) -> Array:
        return np.column_stack([law.quantiles(u) for law, u in zip(self.each, U.T, strict=True)])

    def from_scores(self, scores: Array) -> Array:
        """Map each input's own normal score to its value."""
        from scipy.special import ndtr

        return self.marginal_quantiles(ndtr(scores).clip(1e-15, 1 - 1e-15))
