"""The constrained kriging model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import warn_each
from fastkrig.gp.leave_out import rows_to_leave_out
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.trend import check_trend
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.models.base import Model, read_only
from fastkrig.models.constrained import estimation
from fastkrig.models.constrained.checks import check_domain, check_observations, make_system
from fastkrig.models.constrained.constraints import SHAPES, Bounded, check_constraints
from fastkrig.models.constrained.cross_validation import leave_one_out, without_constraints
from fastkrig.models.constrained.diagnostics import draw_warnings, mode_warnings
from fastkrig.models.constrained.state import Constrained, trend_basis
from fastkrig.models.summary import Summary, describe_warnings
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.formatting import table
from fastkrig.runtime.progress import Progress
from fastkrig.runtime.remembering import remembered
from fastkrig.storage import archive
from fastkrig.validation.assessment import constant_warnings, score_warnings, search_warnings
from fastkrig.validation.calibration import OPTIMISM_WITHOUT_PARAMETERS, StudentT
from fastkrig.validation.design_structure import FEWEST_RUNS
from fastkrig.validation.exact_assessment import CLUSTERED, LeftOut
from fastkrig.validation.scores import Validation

METHODS = ("reml", "ml", "cv")
DOUBLES_A_BLOCK = 2**21
# How many rows are left out to judge and calibrate a model, at a quadratic programme each.
CHECKED_ROWS = 24


class ConstrainedKriging(Model[Constrained]):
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

    References
    ----------
    Maatouk and Bay (2017). Gaussian process emulators for computer experiments with inequality
    constraints. Mathematical Geosciences 49, 557-582.

    Examples
    --------
    >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()]).fit([0, 1, 2, 3], [0, 1, 1, 5])
    >>> model.predict([1.5]).round(6)
    array([1.])
    """

    _saved_name = "ConstrainedKriging"
    _takes_outputs = False
    _limitation = (
        "Its posterior is a truncated Gaussian law of one output's values at the knots, which "
        "any change of the runs makes anew. Call fit again, or use fk.Kriging."
    )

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

    @serial_blas
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        gradients: None = None,
        *,
        operator: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        categorical: None = None,
    ) -> Self:
        """Estimate the free parameters and find the posterior mode. The result is deterministic.

        Parameters
        ----------
        X, y, noise, names
            As for `Kriging.fit`, with one output.
        gradients, categorical : None
            Refused.
        operator : array of shape (k, n), optional
            The data are then the k combinations ``operator @ Y(X) = y``.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If exact data contradict the constraints. It names the rows.

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Bounded(0, 1)])
        >>> model.fit([0, 1, 2, 3], [0.0, 0.1, 0.9, 1.0]).predict([3.0]).round(3)
        array([1.])
        """
        self._refuse(gradients=gradients, categorical=categorical)
        method = checks.check_choice("method", self.method, METHODS)
        trend = check_trend(self.trend)
        checks.check_choice("outside", self.outside, ("refuse", "nearest"))
        data, labels = check_observations(X, y, noise, operator, names)
        box = check_domain(self.domain, data.X, labels)
        constraints = check_constraints(self.constraints)
        system, polytope, warnings = make_system(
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
            warnings += search_warnings(found)
            state = Constrained(
                system,
                polytope,
                labels,
                trend,
                *space.fitted(found.theta, found.variance),
                tuple(warnings),
            )
        state.warnings += tuple(mode_warnings(system, state.law))
        if found.status == "fixed":
            return self._commit(state, state.warnings)
        return self._commit_assessed(state)

    def _fit_arguments(self) -> dict[str, Any]:
        return super()._fit_arguments() | {"operator": self.operator_}

    def _left_out(self, state: Constrained) -> Validation | None:
        if (n := len(state.rows)) < 3:
            return None
        rows = np.unique(np.linspace(0, n - 1, CHECKED_ROWS).round().astype(np.int64))
        with Progress(False, ""):
            return leave_one_out(state.system, state.prior, rows)

    def _by_exact_process(self, state: Constrained) -> LeftOut | None:
        return remembered(state, "_by_exact_process", lambda: without_constraints(state))

    def _assess(self, state: Constrained) -> list[str]:
        # Leaving out under the constraints is slow, so the process without them is tried first.
        exact = self._by_exact_process(state)
        d = state.rows.X.shape[1]
        if exact is None or exact.validation is None:
            return []
        is_free = check_kernel(self.kernel).variance == "estimate"
        if is_free and (constant := constant_warnings(state.rows)):
            return constant
        if len(state.rows) < FEWEST_RUNS:  # then the constraints say more than the other rows
            return []
        if exact.is_clustered or score_warnings(exact.validation, d):
            evidence = self._evidence(state)
            preface = CLUSTERED if exact.is_clustered else ""
            return score_warnings(evidence, d, preface=preface) if evidence else []
        return exact.design_warnings()

    def _optimism(self, state: Constrained) -> float:
        return OPTIMISM_WITHOUT_PARAMETERS * state.rows.X.shape[1] / len(state.rows)

    def _predictive(self, state: Constrained, Z: Array, include_noise: bool) -> StudentT:
        mode, std = self.predict(Z, return_std=True)
        scale, freedom = self.calibration_
        boxes = [c for c in state.system.splines.constraints if isinstance(c, Bounded)]
        low = max((c.low for c in boxes if c.low is not None), default=-np.inf)
        high = min((c.high for c in boxes if c.high is not None), default=np.inf)
        noise = state.nugget + state.rows.noise.mean() if include_noise else 0.0
        return StudentT(mode, scale * std, freedom, None, (low, high)).with_noise(scale**2 * noise)

    def _read(self, file: archive.Contents) -> Constrained:
        self.constraints = [
            SHAPES[name](**fields) for name, fields in file.header["given_constraints"]
        ]
        if file.header["domain_names"]:
            self.domain = dict(zip(file.texts("domain_names"), self.domain, strict=True))
        return Constrained.read(file)

    def _options(self) -> dict[str, Any]:
        domain = list(self.domain.values()) if isinstance(self.domain, dict) else self.domain
        return self.get_params() | {"constraints": (), "domain": domain}

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._fitted.to_plain()
        given = [[type(c).__name__, vars(c)] for c in check_constraints(self.constraints)]
        names = list(self.domain) if isinstance(self.domain, dict) else None
        return header | {"given_constraints": given, "domain_names": names}, arrays

    @property
    def knots_(self) -> list[Array]:
        """Each input's knots, from one end of the domain to the other. Read-only."""
        return [read_only(knots) for knots in self._fitted.system.splines.knots]

    def _known_shape(self) -> Sequence[Any]:
        return self._fitted.system.splines.constraints

    @property
    def bounds_(self) -> Array:
        """The domain, as one (low, high) pair an input."""
        return self._fitted.box.copy()

    @property
    def operator_(self) -> Array | None:
        """The matrix that combines the values at `X_` into `y_`, if the fit had one. Read-only."""
        operator = self._fitted.system.data.operator
        return None if operator is None else read_only(operator)

    @property
    def nugget_(self) -> float:
        """The noise variance that all rows share."""
        return self._fitted.nugget

    def _evaluate(
        self, X: ArrayLike, coefficients: Array, summarise: Any = lambda values: values
    ) -> Array:
        """Return a summary of the functions with these rows of coefficients, a column a query."""
        system = self._fitted.system
        columns = np.ascontiguousarray(coefficients.T)

        def at(Z: Array) -> tuple[Array]:
            self._check_inside(Z)
            return (summarise(system.level + system.scale * (system.splines(Z) @ columns).T).T,)

        queries = self._queries(X)
        doubles_a_point = len(coefficients) + 4 * 2**self.n_features_in_
        return queries.map(at, DOUBLES_A_BLOCK // doubles_a_point)[0].T

    def predict(
        self,
        X: ArrayLike,
        *,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Return the posterior mode: the most likely function that meets the constraints.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std : bool
            Also return the posterior deviations, as `moments` gives them.
        return_cov, include_noise : bool
            Refused.

        Returns
        -------
        mode : array of shape (q,)
        std : array of shape (q,), if `return_std`

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> bool(np.all(np.diff(model.predict(np.linspace(0, 4, 100))) >= 0))
        True
        """
        self._refuse(return_cov=return_cov, include_noise=include_noise)
        mode = self._evaluate(X, self._fitted.law.mode[None])[0]
        return (mode, self.moments(X)[1]) if checks.check_flag("return_std", return_std) else mode

    def predict_gradient(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> Array:
        """Return the gradient of the posterior mode by the inputs.

        Where the mode is linear between the knots, a point on a knot gets the slope to its right.

        Parameters
        ----------
        X : array or DataFrame of shape (q, d), or (d,) for one point
        return_std, return_cov : bool
            Refused.

        Returns
        -------
        array of shape (q, d)

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> bool(model.predict_gradient(np.linspace(0, 4, 100)).min() >= 0)
        True
        """
        self._refuse(return_std=return_std, return_cov=return_cov)
        state = self._fitted
        splines = state.system.splines
        queries = self._queries(X)

        def at(Z: Array) -> tuple[Array]:
            self._check_inside(Z)
            slopes = [splines(Z, along) @ state.law.mode for along in range(queries.d)]
            return (state.system.scale * np.column_stack(slopes),)

        return queries.map(at, DOUBLES_A_BLOCK // (max(splines.shape) + 4 * 2**queries.d))[0]

    def _check_inside(self, Z: Array) -> None:
        if checks.check_choice("outside", self.outside, ("refuse", "nearest")) == "refuse":
            self._fitted.require_inside(Z)

    @serial_blas
    def _draws(self, n_samples: int, rng: Seed, method: str = "hmc") -> Array:
        law = self._fitted.law
        count = checks.check_size("n_samples", n_samples, 2 * self._fitted.system.splines.size)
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

        References
        ----------
        Pakman and Paninski (2014). Exact Hamiltonian Monte Carlo for truncated multivariate
        Gaussians. Journal of Computational and Graphical Statistics 23(2), 518-542.

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> model.sample([0.5, 1.5], 10, rng=0).shape
        (10, 2)
        """
        return self._evaluate(X, self._draws(n_samples, rng, method))

    def _seeded_draws(self, n_samples: int) -> Array:
        kept = self._fitted.kept_draws
        if (draws := kept.get(checks.check_count("n_samples", n_samples, 2))) is None:
            kept.clear()
            draws = kept[n_samples] = self._draws(n_samples, 0)
            warn_each(draw_warnings(self._fitted.system, self._fitted.law, draws))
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

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> mean, std = model.moments([1.0])
        >>> mean.round(3), std.round(3)
        (array([1.]), array([0.]))
        """
        mean, std = self._evaluate(
            X,
            self._seeded_draws(n_samples),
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

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> low, high = model.quantiles([1.5])
        >>> bool(1 < low[0] < high[0] < 3)
        True
        """
        shares = [
            checks.check_share("a level", level)
            for level in np.ravel(checks.as_real("levels", levels))
        ]
        return self._evaluate(
            X, self._seeded_draws(n_samples), lambda values: np.quantile(values, shares, axis=0)
        )

    @serial_blas
    def loo(self, rows: ArrayLike | None = None) -> Validation:
        """Predict runs by the mode given all the others. Each takes a new quadratic programme.

        The kernel and the knots stay. The deviations are from seeded draws.

        Parameters
        ----------
        rows : array of int, or boolean mask, optional
            Positions in `y_`. The default is all.

        Returns
        -------
        Validation
            With one entry for each of `rows`.

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> model.loo([1, 2]).mean.shape
        (2,)
        """
        state = self._fitted
        chosen = rows_to_leave_out(rows, state.rows)
        with self._progress("Leave-one-out", "runs", len(chosen)):
            return self._calibrated(leave_one_out(state.system, state.prior, chosen))

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str

        Examples
        --------
        >>> model = fk.ConstrainedKriging(constraints=[fk.Monotone()])
        >>> model = model.fit([0, 1, 2, 3, 4], [0, 1, 3, 4, 4.5])
        >>> model.summary().splitlines()[0]
        'ConstrainedKriging on 5 rows'
        """
        state = self._fitted
        system = self._fitted.system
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
        sampling = [
            w for kept in state.kept_draws.values() for w in draw_warnings(system, state.law, kept)
        ]
        warnings = describe_warnings([*self.warnings_, *sampling])
        return Summary("\n\n".join(["\n".join(lines), table(columns), *warnings]))
