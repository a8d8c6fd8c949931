"""The constrained kriging model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import warn
from fastkrig.gp.trend import check_trend
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.constrained import estimation
from fastkrig.models.constrained.checks import check_domain, check_observations, make_system
from fastkrig.models.constrained.constraints import SHAPES, check_constraints
from fastkrig.models.constrained.diagnostics import of_draws, of_mode
from fastkrig.models.constrained.state import Constrained, trend_basis
from fastkrig.models.estimator import Estimator, read_only
from fastkrig.models.summary import Summary
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.progress import Progress
from fastkrig.storage import archive
from fastkrig.validation import diagnostics

METHODS, DOUBLES_A_BLOCK = ("reml", "ml", "cv"), 2**21


class ConstrainedKriging(Estimator[Constrained]):
    """Kriging on knots, whose bounds, monotonicity and convexity hold on the whole domain.

    Parameters
    ----------
    kernel, trend, nugget
        As for `Kriging`.
    constraints : list of Bounded, Monotone, Convex and Concave
    domain : (low, high), or a list with one pair an input, optional
        The default is the box of the runs.
    n_knots : int or sequence of int, optional
        How many even knots each input has, up to 2,500 in all. By default one input has about 50,
        with some at the exact runs, and more inputs have about 400 in all.
    knots : array, or one array an input, optional
        Knots of your own.
    method : {"reml", "ml", "cv"}
        Maximise the likelihood of the data without the constraints, or go on from "reml" to the
        least cross-validated error of the constrained mode.
    outside : {"refuse", "nearest"}
        A query outside the domain is an error, or counts as the nearest point inside.
    progress : bool, optional
        Whether to draw progress bars. By default long work draws them on a terminal only.

    Examples
    --------
    >>> import numpy as np, fastkrig as fk
    >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit([0, 1, 2, 3], [0, 1, 1, 5])
    >>> model.predict([1.5]).round(6)
    array([1.])
    """

    _saved_name, _takes_outputs = "ConstrainedKriging", False

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        constraints: Sequence[Any] = (),
        domain: Any = None,
        n_knots: int | Sequence[int] | None = None,
        knots: Any = None,
        trend: Any = "constant",
        nugget: Any = 0.0,
        method: str = "reml",
        outside: str = "refuse",
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.constraints = constraints
        self.domain = domain
        self.n_knots = n_knots
        self.knots = knots
        self.trend = trend
        self.nugget = nugget
        self.method = method
        self.outside = outside
        self.progress = progress

    def _progress(self, label: str, unit: str, total: int | None = None) -> Progress:
        return Progress(checks.check_progress(self.progress), label, unit, total)

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        operator: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> Self:
        """Estimate the free parameters and find the posterior mode. The result is deterministic.

        Parameters
        ----------
        X, y, noise, names
            As for `Kriging.fit`, with one output.
        operator : array of shape (k, n), optional
            The data are then the k combinations ``operator @ Y(X) = y``.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If exact data contradict the constraints. It names the rows.
        """
        method = checks.check_choice("method", self.method, METHODS)
        trend = check_trend(self.trend)
        checks.check_choice("outside", self.outside, ("refuse", "nearest"))
        data, labels = check_observations(X, y, noise, operator, names)
        box = check_domain(self.domain, data.X, labels)
        constraints = check_constraints(self.constraints)
        system, polytope, cautions = make_system(
            data, labels, box, constraints, self.nugget, self.n_knots, self.knots
        )
        with self._progress("Fitting", "evaluations"):
            space, found = estimation.by_likelihood(
                system.data, self.kernel, trend, self.nugget, labels, method != "ml"
            )
            if method == "cv" and found.is_searched:
                found = estimation.by_cross_validation(
                    system, trend_basis(trend, system), space, found
                )
            cautions += diagnostics.of_search(found)
            state = Constrained(
                system,
                polytope,
                labels,
                trend,
                *space.fitted(found.theta, found.variance),
                tuple(cautions),
            )
        state.cautions += tuple(of_mode(system, state.law))
        for caution in state.cautions:
            warn(caution)
        self._state = state
        return self

    def _restore(self, file: archive.Contents) -> None:
        self.constraints = [
            SHAPES[name](**fields) for name, fields in file.header["given_constraints"]
        ]
        if file.header["domain_names"]:
            self.domain = dict(zip(file.texts("domain_names"), self.domain, strict=True))
        self._state = Constrained.read(file)

    def _options(self) -> dict[str, Any]:
        domain = list(self.domain.values()) if isinstance(self.domain, dict) else self.domain
        return self.get_params() | {"constraints": (), "domain": domain}

    def _to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super()._to_plain()
        given = [[type(c).__name__, vars(c)] for c in check_constraints(self.constraints)]
        names = list(self.domain) if isinstance(self.domain, dict) else None
        return header | {"given_constraints": given, "domain_names": names}, arrays

    @property
    def n_features_in_(self) -> int:
        """The number of inputs."""
        return len(self.knots_)

    @property
    def knots_(self) -> list[Array]:
        """Each input's knots, from one end of the domain to the other. Read-only."""
        return [read_only(knots) for knots in self._fitted.system.splines.knots]

    @property
    def kernel_(self) -> Kernel:
        """The kernel with every parameter fixed at its fitted value."""
        return self._fitted.kernel

    @property
    def nugget_(self) -> float:
        """The noise variance that all rows share."""
        return self._fitted.nugget

    def _section_data(self) -> tuple[Array, Array, Array, Names]:
        data, state = self._fitted.system.data, self._fitted
        count = len(data.b) * (data.operator is None)
        return data.X[:count], data.b[:count], state.box, state.names

    def _evaluate(
        self, X: ArrayLike, coefficients: Array, summarise: Any = lambda values: values
    ) -> Array:
        """Return a summary of the functions with these rows of coefficients, a column a query."""
        state, system = self._fitted, self._fitted.system
        is_strict = checks.check_choice("outside", self.outside, ("refuse", "nearest")) == "refuse"
        columns = np.ascontiguousarray(coefficients.T)

        def at(Z: Array) -> tuple[Array]:
            if is_strict:
                state.require_inside(Z)
            return (summarise(system.level + system.scale * (system.splines(Z) @ columns).T).T,)

        queries = self._queries(X)
        doubles_a_point = len(coefficients) + 4 * 2**self.n_features_in_
        return queries.map(at, DOUBLES_A_BLOCK // doubles_a_point)[0].T

    def predict(self, X: ArrayLike, *, return_std: bool = False) -> Any:
        """Return the posterior mode: the most likely function that meets the constraints.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the posterior deviations, as `moments` gives them.

        Returns
        -------
        mode : array of shape (q,)
        std : array of shape (q,), if `return_std`
        """
        mode = self._evaluate(X, self._fitted.law.mode[None])[0]
        return (mode, self.moments(X)[1]) if checks.check_flag("return_std", return_std) else mode

    @serial_blas
    def _draws(self, n_samples: int, rng: Seed, method: str = "hmc") -> Array:
        law = self._fitted.law
        count = checks.check_count("n_samples", n_samples)
        is_hamiltonian = checks.check_choice("method", method, ("hmc", "rejection")) == "hmc"
        draw = law.truncated.hamiltonian if is_hamiltonian else law.truncated.by_rejection
        with self._progress("Sampling", "draws", count):
            return law.coefficients(draw(count, checks.check_rng(rng)))

    def sample(
        self, X: ArrayLike, n_samples: int = 1, *, method: str = "hmc", rng: Seed = None
    ) -> Array:
        """Draw paths that meet the constraints and the exact data. A seed fixes them for any X.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        n_samples : int
        method : {"hmc", "rejection"}
            Successive states of an exact Hamiltonian chain, or independent draws by rejection from
            the mode, which serves only where the constraints bind little.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (n_samples, q)
        """
        return self._evaluate(X, self._draws(n_samples, rng, method))

    def _usual_draws(self, n_samples: int) -> Array:
        kept = self._fitted.kept_draws
        if (draws := kept.get(checks.check_count("n_samples", n_samples, 2))) is None:
            kept.clear()
            draws = kept[n_samples] = self._draws(n_samples, 0)
            for caution in of_draws(self._fitted.system, self._fitted.law, draws):
                warn(caution)
        return draws

    def moments(self, X: ArrayLike, n_samples: int = 1000) -> tuple[Array, Array]:
        """Return the posterior mean and deviation, from seeded draws.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        n_samples : int

        Returns
        -------
        mean, std : arrays of shape (q,)
        """
        mean, std = self._evaluate(
            X,
            self._usual_draws(n_samples),
            lambda v: np.array([v.mean(axis=0), v.std(axis=0, ddof=1)]),
        )
        return mean, std

    def quantiles(
        self, X: ArrayLike, levels: ArrayLike = (0.025, 0.975), n_samples: int = 1000
    ) -> Array:
        """Return pointwise posterior quantiles, from the same draws as `moments`.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d)
        levels : sequence of float
        n_samples : int

        Returns
        -------
        array of shape (len(levels), q)
        """
        shares = [
            checks.check_share("a level", level)
            for level in np.ravel(checks.as_real("levels", levels))
        ]
        return self._evaluate(
            X, self._usual_draws(n_samples), lambda values: np.quantile(values, shares, axis=0)
        )

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
        """
        state, system = self._fitted, self._fitted.system
        slacks = system.C @ state.law.mode - system.limits
        facts = {
            "kernel": repr(state.kernel),
            "nugget": f"{state.nugget:.4g}",
            "constraints": ", ".join(map(repr, system.splines.constraints)) or "none",
            "binding": f"{np.count_nonzero(slacks < 1e-10)} of {len(slacks)} rows, at the mode",
        }
        lines = [
            f"ConstrainedKriging on {len(system.b):,} rows",
            *(f"  {name:<16}{text}" for name, text in facts.items()),
        ]
        columns = {
            "input": system.splines.names,
            "low": state.box[:, 0],
            "high": state.box[:, 1],
            "knots": map(len, self.knots_),
        }
        return Summary(
            "\n\n".join(
                ["\n".join(lines), table(columns), *(f"Warning: {text}" for text in state.cautions)]
            )
        )
