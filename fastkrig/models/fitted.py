"""What a fit fixes, whichever way the model then predicts."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.likelihood import Likelihood
from fastkrig.estimation.problem import Problem, check_kernel, require_supported
from fastkrig.gp.posterior import Prior
from fastkrig.gp.runs import Runs
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import check_transform
from fastkrig.gp.trend import Frame, Trend, check_trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names, Queries, check_noise, check_table
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import check_entry
from fastkrig.models.serialization import decode, encode
from fastkrig.storage import archive


@dataclass(frozen=True, eq=False)
class Fitted:
    """The runs and the fitted process. Each model adds what it predicts from."""

    runs: Runs
    names: Names
    frame: Frame
    trend: Trend
    space: Hyperparameters
    method: str
    theta: Array
    kernel: Kernel
    prior: Prior
    # The fit's warnings, which the summary repeats.
    cautions: tuple[str, ...]

    @staticmethod
    def parts(problem: Problem, method: str, theta: Array, variance: Any) -> dict[str, Any]:
        """Return this class's fields, given the estimates."""
        variances = problem.variance_by_output(variance)
        common = float(np.mean(variances))
        kernel, nugget = problem.space.fitted(theta, common)
        scales = np.maximum(variances / common, 1e-300) if np.ndim(variances) else None
        return _parts(problem, method, theta, kernel, nugget, scales, ())

    @functools.cached_property
    def problem(self) -> Problem:
        parts = self.runs, self.names, self.frame, self.trend, self.prior.basis, self.space
        return Problem(*parts, self.prior.is_pseudo_inverse)

    def inside(self, Z: Array) -> Array:
        """Return the user's points as the kernel and the trend see them."""
        return self.runs.transform(Z) if self.runs.transform else Z

    def evaluate(self, likelihood: Likelihood, theta: ArrayLike | None, with_gradient: bool) -> Any:
        """Return a likelihood in the user's units, at a theta that is yet to be checked."""
        result = likelihood(self.theta if theta is None else self.space.check_theta(theta))
        value = result.value + self.problem.log_units(likelihood)
        if checks.check_flag("return_gradient", with_gradient):
            return value, likelihood.gradient(result)
        return value

    def new_runs(
        self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None, gradients: Any = None
    ) -> Runs:
        """Check more runs, and return them after the present ones."""
        known = self.runs.rows
        table = Queries(X, known.X.shape[1], self.names).whole(check_size=True)
        if noise is None:
            if np.ptp(known.noise) > 0:
                raise InputError(
                    "The earlier runs have noise variances of their own, so the new ones need "
                    "them too. Pass noise=, with 0 for an exact run."
                )
            noise = known.noise[0]
        values = checks.check_outputs(y, len(table), known.n_outputs)
        noises = check_noise(noise, len(table))
        added = Sites.of(
            table,
            values,
            noises,
            checks.check_gradients(gradients, len(table), table.shape[1], self.names),
        )
        rows = known.followed_by(added)
        require_supported(
            rows,
            self.kernel,
            self.prior.correlation,
            self.space.estimates_variance and bool(noises.any()),
        )
        return self.runs.with_rows(rows)

    def cautioned(self, cautions: list[str]) -> Self:
        return replace(self, cautions=(*self.cautions, *cautions))

    def new_noise(self) -> float:
        """Return the noise variance expected of one more run."""
        return self.prior.nugget + float(self.runs.rows.noise.mean())

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a header in JSON's terms, and arrays."""
        kernel, nugget, _, _, has_known_noise = self.space.arguments
        header = {
            "names": self.names,
            "trend": encode("trend", self.trend),
            "given_kernel": encode("kernel", kernel),
            "given_nugget": encode("nugget", nugget),
            "has_known_noise": has_known_noise,
            "method": self.method,
            "kernel": encode("kernel", self.kernel),
            "nugget": self.prior.nugget,
            "level": np.asarray(self.frame.level).tolist(),
            "transform": encode("transform", self.runs.transform),
            "is_pseudo_inverse": self.prior.is_pseudo_inverse,
            "spread": self.frame.spread,
            "cautions": self.cautions,
        }
        rows = self.runs.rows
        box = np.array([self.frame.low, self.frame.high])
        arrays = {"X": rows.X, "y": rows.y, "noise": rows.noise, "box": box, "theta": self.theta}
        if rows.gradients is not None:
            arrays["gradients"] = np.nan_to_num(rows.gradients)
            arrays["is_known"] = ~np.isnan(rows.gradients)
        if self.prior.scales is not None:
            arrays["scales"] = self.prior.scales
        return header, arrays

    @staticmethod
    def read_parts(file: archive.Contents, folds: bool) -> dict[str, Any]:
        """Return this class's fields from a file, checked as a user's input would be."""
        rows, scales = _read_rows(file)
        d = rows.X.shape[1]
        level = checks.check_outputs([file.header["level"]], 1, rows.n_outputs)[0]
        box = check_table(file.array("box", (2, d)), "box")[0]
        file.require(bool(np.all(box[0] <= box[1])), "its box is empty")
        frame = Frame(box, level, file.number("spread", least=0.0))
        names = None if file.header["names"] is None else file.texts("names")
        file.require(names is None or len(set(names)) == len(names) == d, "its names do not fit X")
        trend = check_trend(decode(file.header["trend"]))
        nugget = check_entry("nugget", decode(file.header["given_nugget"]), zero=True)
        given = check_kernel(decode(file.header["given_kernel"]))
        kernel = decode(file.header["kernel"])
        space = Hyperparameters(given, nugget, frame, names, file.header["has_known_noise"] is True)
        fixed = Hyperparameters(check_kernel(kernel), 0.0, frame, names, True)
        file.require(
            not fixed.free and type(kernel) is type(given), "its kernel is not a fitted one"
        )
        require_supported(rows, kernel, fixed.correlation, False)
        runs = Runs(
            rows,
            nugget,
            folds,
            check_transform(decode(file.header.get("transform")), rows.X),
        )
        basis = make_basis(trend, frame, runs.sites.X)
        is_pseudo = file.header.get("is_pseudo_inverse") is True
        problem = Problem(runs, names, frame, trend, basis, space, is_pseudo)
        theta = space.check_theta(file.array("theta", (len(space.free),)))
        nugget = file.number("nugget", least=0.0)
        return _parts(
            problem, file.header["method"], theta, kernel, nugget, scales, file.texts("cautions")
        )


def _read_rows(file: archive.Contents) -> tuple[Sites, Array | None]:
    X, _ = check_table(file.array("X", (None, None)))
    scales = gradients = None
    if file.has("scales"):
        scales = file.array("scales", (None,))
        file.require(len(scales) > 1 and scales.min() > 0, "its outputs have no variances")
    if file.has("gradients"):
        gradients = np.where(
            file.array("is_known", X.shape, "b1"), file.array("gradients", X.shape), np.nan
        )
    n = len(X)
    y = file.array("y", (n, *(() if scales is None else scales.shape)))
    gradients = checks.check_gradients(gradients, n, X.shape[1], None)
    values = checks.check_outputs(y, n)
    noise = check_noise(file.array("noise", (n,)), n)
    return Sites.of(X, values, noise, gradients), scales


def _parts(
    problem: Problem,
    method: str,
    theta: Array,
    kernel: Kernel,
    nugget: float,
    scales: Array | None,
    cautions: tuple[str, ...],
) -> dict[str, Any]:
    # The prior comes from the fitted kernel, not from theta, so a loaded model has the same bits.
    correlation, variance = kernel._correlation(problem.frame.points)
    prior = Prior(problem.basis, correlation, variance, nugget, scales, problem.is_pseudo_inverse)
    shared = {name: getattr(problem, name) for name in ("runs", "names", "frame", "trend", "space")}
    return dict(shared, method=method, theta=theta, kernel=kernel, prior=prior, cautions=cautions)
