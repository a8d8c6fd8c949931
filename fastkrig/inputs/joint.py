"""Inputs that depend on each other, through a Gaussian copula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastkrig.errors import InputError, warn_each
from fastkrig.inputs import checks, dataframes
from fastkrig.inputs.checks import Array, Names, Seed
from fastkrig.inputs.distributions import Copula, Laws
from fastkrig.runtime.formatting import table
from fastkrig.runtime.memory import require_memory

# A column of a sample is discrete if each of its values comes this often on average.
REPEATS_OF_AN_ATOM = 4
# A fitted copula is doubted if it misses a correlation of squared scores by this, beyond chance.
MISFIT = 0.1


class JointDistribution(Copula):
    """Inputs with any marginal distributions, which a Gaussian copula joins.

    Pass it wherever `inputs` are asked for. Sobol' indices and main effects need independent
    inputs and refuse it: `fk.sensitivity.shapley_effects` serves there.

    Parameters
    ----------
    marginals : list or dict
        For each input a (low, high) pair, a SciPy distribution, an `Integer` or a `Categorical`.
        A dict names them.
    correlation : array or DataFrame of shape (d, d), optional
        The correlations of the inputs' normal scores, which for normal marginals are those of the
        inputs themselves. A rank correlation r corresponds to 2 sin(πr/6). The default is
        independence.

    Attributes
    ----------
    marginals : list or dict
    correlation : array of shape (d, d)

    Examples
    --------
    >>> inputs = fk.JointDistribution([(0, 1), (10, 20)], correlation=[[1, 0.8], [0.8, 1]])
    >>> np.corrcoef(inputs.sample(10_000, rng=0).T).round(1)
    array([[1. , 0.8],
           [0.8, 1. ]])
    """

    def __init__(self, marginals: Any, correlation: ArrayLike | None = None) -> None:
        if isinstance(marginals, Copula):
            raise InputError("marginals is a JointDistribution. Pass its attribute marginals.")
        laws = Laws(marginals, categorical=True)
        self.marginals = dict(marginals) if isinstance(marginals, Mapping) else list(marginals)
        given = np.eye(len(laws)) if correlation is None else correlation
        self.correlation = _check_correlation(given, len(laws), laws.names)
        for law, row in zip(laws.each, self.correlation, strict=True):
            if law.levels and len(law.levels) > 2 and np.count_nonzero(row) > 1:
                raise InputError(
                    f"Input {law.label} is categorical, and levels with no order cannot be "
                    "correlated. Give it correlations of 0, or use fk.Integer."
                )

    @classmethod
    def from_sample(cls, X: ArrayLike, marginals: Any = None) -> "JointDistribution":
        """Fit the copula to the ranks of observed inputs.

        Parameters
        ----------
        X : array or DataFrame of shape (n, d)
        marginals : list or dict, optional
            The default is each column's own distribution, which never leaves the observed range.
            Give distributions where the far tails matter.

        Returns
        -------
        JointDistribution

        Warns
        -----
        KrigingWarning
            If two columns depend on each other in a way that no Gaussian copula can show.

        Examples
        --------
        >>> X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
        >>> float(fk.JointDistribution.from_sample(np.exp(X)).correlation[0, 1].round(1))
        0.6
        """
        from scipy import special, stats

        points, names = checks.check_table(X)
        n, d = points.shape
        if n < d + 2:
            raise InputError(f"X has {n} rows. Correlations of {d} inputs need at least {d + 2}.")
        if marginals is None:
            marginals = [_fit_marginal(column) for column in points.T]
        laws = Laws(marginals, d, names)
        scores = special.ndtri(stats.rankdata(points, axis=0) / (n + 1))
        correlation = _correlate(scores, scores)
        np.fill_diagonal(correlation, 1.0)
        is_continuous = np.array([not law.is_discrete for law in laws.each])
        labels = np.array(checks.input_names(laws.names, d))
        warn_each(_misfit_warnings(scores[:, is_continuous], labels[is_continuous]))
        return cls(laws.marginals, correlation)

    def sample(self, n: int, *, rng: Seed = None) -> NDArray[Any]:
        """Draw independent points. For a design, use `fk.design.scale` or `fk.design.balanced`.

        Parameters
        ----------
        n : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n, d)

        Examples
        --------
        >>> fk.JointDistribution([(0, 1), (10, 20)]).sample(5, rng=0).shape
        (5, 2)
        """
        laws = Laws(self, categorical=True)
        n = checks.check_count("n", n)
        require_memory(4 * n * len(laws), f"A sample with n={n:,}", "Lower n.")
        return laws.decode(laws.quantiles(checks.check_rng(rng).random((n, len(laws)))))

    def __repr__(self) -> str:
        labels = [law.label for law in Laws(self, categorical=True).each]
        columns = {"": labels, **dict(zip(labels, self.correlation, strict=True))}
        return f"A Gaussian copula with the correlations\n{table(columns, 'z.3f')}"


def _check_correlation(given: ArrayLike, d: int, names: Names) -> Array:
    matrix = np.array(checks.as_real("correlation", given), dtype=np.float64)
    if matrix.shape != (d, d):
        raise InputError(f"correlation has shape {matrix.shape}. Use ({d}, {d}) for {d} inputs.")
    if names and (columns := dataframes.column_names(given)):
        if set(columns) != set(names):
            raise InputError(f"correlation has the columns {columns}, but they should be {names}.")
        order = [columns.index(name) for name in names]
        matrix = matrix[np.ix_(order, order)]
    checks.check_finite("correlation", matrix)
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1.0)):
        raise InputError(
            "correlation must be symmetric, with ones on its diagonal. Divide a covariance matrix "
            "by the products of the standard deviations."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        raise InputError(
            f"The correlation matrix is not positive definite: it has the eigenvalue {least:.2g}. "
            "Weaken correlations that contradict each other, and leave out an input that the "
            "others fix."
        )
    matrix.flags.writeable = False
    return matrix


def _fit_marginal(column: Array) -> Any:
    """Return a sample's own distribution: its values, or a density that is even between them."""
    from scipy import stats

    values, counts = np.unique(column, return_counts=True)
    if len(values) == 1:
        return values[0], values[0]
    if len(column) >= REPEATS_OF_AN_ATOM * len(values) or counts.max() > 0.1 * len(column) + 1:
        return stats.rv_discrete(values=(values, counts / len(column)))
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    return stats.rv_histogram((counts, edges), density=False)


def _correlate(left: Array, right: Array) -> Array:
    """Return the correlations between two sets of columns, with zero for a constant column."""
    centred = [part - part.mean(axis=0) for part in (left, right)]
    lengths = [np.maximum(np.linalg.norm(part, axis=0), 1e-9) for part in centred]
    return centred[0].T @ centred[1] / np.outer(*lengths)


def _misfit_warnings(scores: Array, labels: NDArray[Any]) -> list[str]:
    """Test that the squares of the scores correlate as those of normal scores do."""
    squares = scores**2
    curvature = np.abs(_correlate(squares, scores))
    spread = np.abs(_correlate(squares, squares) - _correlate(scores, scores) ** 2)
    misfit = np.maximum(curvature, spread)
    np.fill_diagonal(misfit, 0.0)
    if misfit.max(initial=0.0) < MISFIT + 4 / np.sqrt(len(scores)):
        return []
    first, second = labels[[*np.unravel_index(misfit.argmax(), misfit.shape)]]
    return [
        f"Inputs {first} and {second} depend on each other in a way that a Gaussian copula misses, "
        "such as along a curve or in their extremes. Plot them, and replace one by what the other "
        "leaves unexplained."
    ]
