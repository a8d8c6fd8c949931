"""What a fit fixes, whichever way the model then predicts."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.checks import (
    Array,
    Indices,
    Names,
    Queries,
    check_flag,
    check_names,
    check_noise,
    check_table,
    check_values,
)
from fastkrig.errors import InputError
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import Entry, Estimate, check_entry
from fastkrig.kernels.stationary import Matern52
from fastkrig.models import archive
from fastkrig.models.hyperparameters import Hyperparameters
from fastkrig.models.likelihood import Likelihood
from fastkrig.models.posterior import Prior
from fastkrig.models.runs import Copies, Runs, Sites
from fastkrig.models.trend import Basis, Frame, Trend, check_trend, make_basis


def check_kernel(kernel: Any) -> Kernel:
    if kernel is None:
        return Matern52()
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel is {kernel!r}. Use a kernel object, such as fk.Matern52().")
    return kernel


def _copies(nugget: Entry) -> Copies:
    return "same run" if isinstance(nugget, Estimate) else "none" if nugget else "same point"


@dataclass(frozen=True, eq=False)
class Problem:
    """Checked data and options, ready for estimation."""

    runs: Runs
    names: Names
    frame: Frame
    trend: Trend
    basis: Basis
    space: Hyperparameters

    @classmethod
    def of(
        cls,
        X: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None,
        kernel: Any,
        trend: Any,
        nugget: Any,
        names: Any = None,
    ) -> "Problem":
        kernel, trend = check_kernel(kernel), check_trend(trend)
        nugget = check_entry("nugget", nugget, zero=True)
        table, columns = check_table(X)
        if columns and names is not None and tuple(names) != columns:
            raise InputError(f"names is {names!r}, but X has the columns {columns}. Give one only.")
        names = columns or check_names(names, table.shape[1])
        rows = Sites(table, check_values(y, len(table)), check_noise(noise, len(table)))
        runs = Runs(rows, _copies(nugget))
        frame = Frame.of(runs.sites.X, runs.sites.y)
        space = Hyperparameters(kernel, nugget, frame, names, bool(rows.noise.any()))
        return cls(runs, names, frame, trend, make_basis(trend, frame, runs.sites.X), space)

    @functools.cached_property
    def telling(self) -> Indices:
        """Which sites the likelihood is taken of."""
        return self.runs.telling(self.frame)

    @functools.cached_property
    def sites(self) -> Sites:
        return self.runs.sites[self.telling]

    @functools.cached_property
    def design(self) -> Array:
        return self.basis.design(self.sites.X, self.sites.y)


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
    def parts(problem: Problem, method: str, theta: Array, variance: float) -> dict[str, Any]:
        """Return this class's fields, given the estimates."""
        kernel, nugget = problem.space.fitted(theta, variance)
        return _parts(problem, method, theta, kernel, nugget, ())

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem(self.runs, self.names, self.frame, self.trend, self.prior.basis, self.space)

    def evaluate(self, likelihood: Likelihood, theta: ArrayLike | None, with_gradient: bool) -> Any:
        """Return a likelihood in the user's units, at a theta that is yet to be checked."""
        result = likelihood(self.theta if theta is None else self.space.check_theta(theta))
        value = result.value - likelihood.restricted * self.prior.basis.log_scale
        if check_flag("return_gradient", with_gradient):
            return value, likelihood.gradient(result)
        return value

    def new_runs(self, X: ArrayLike, y: ArrayLike, noise: ArrayLike | None) -> Runs:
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
        added = Sites(table, check_values(y, len(table)), check_noise(noise, len(table)))
        return Runs(known.followed_by(added), self.runs.copies)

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
            "trend": archive.encode("trend", self.trend),
            "given_kernel": archive.encode("kernel", kernel),
            "given_nugget": archive.encode("nugget", nugget),
            "has_known_noise": has_known_noise,
            "method": self.method,
            "kernel": archive.encode("kernel", self.kernel),
            "nugget": self.prior.nugget,
            "level": self.frame.level,
            "spread": self.frame.spread,
            "cautions": self.cautions,
        }
        box = np.array([self.frame.low, self.frame.high])
        return header, {**vars(self.runs.rows), "box": box, "theta": self.theta}

    @staticmethod
    def read_parts(file: archive.Contents) -> dict[str, Any]:
        """Return this class's fields from a file, checked as a user's input would be."""
        X, _ = check_table(file.array("X", (None, None)))
        n, d = X.shape
        y, noise = check_values(file.array("y", (n,)), n), check_noise(file.array("noise", (n,)), n)
        low, high = check_table(file.array("box", (2, d)), "box")[0]
        file.require(bool(np.all(low <= high)), "its box is empty")
        frame = Frame(low, high, file.number("level"), file.number("spread", least=0.0))
        names = None if file.header["names"] is None else file.texts("names")
        file.require(names is None or len(set(names)) == len(names) == d, "its names do not fit X")
        trend = check_trend(file.decoded("trend"))
        nugget = check_entry("nugget", file.decoded("given_nugget"), zero=True)
        given, kernel = check_kernel(file.decoded("given_kernel")), file.decoded("kernel")
        space = Hyperparameters(given, nugget, frame, names, file.header["has_known_noise"] is True)
        is_fixed = not Hyperparameters(check_kernel(kernel), 0.0, frame, names, True).free
        file.require(is_fixed and type(kernel) is type(given), "its kernel is not a fitted one")
        runs = Runs(Sites(X, y, noise), _copies(nugget))
        problem = Problem(runs, names, frame, trend, make_basis(trend, frame, X), space)
        theta, nugget = file.array("theta", (len(space.free),)), file.number("nugget", least=0.0)
        return _parts(problem, file.header["method"], theta, kernel, nugget, file.texts("cautions"))


def _parts(
    problem: Problem,
    method: str,
    theta: Array,
    kernel: Kernel,
    nugget: float,
    cautions: tuple[str, ...],
) -> dict[str, Any]:
    # The prior comes from the fitted kernel, not from theta, so a loaded model has the same bits.
    correlation = kernel._correlation(len(problem.frame.low))
    assert isinstance(kernel._variance, float)
    prior = Prior(problem.basis, correlation, kernel._variance, nugget)
    shared = {name: getattr(problem, name) for name in ("runs", "names", "frame", "trend", "space")}
    return dict(shared, method=method, theta=theta, kernel=kernel, prior=prior, cautions=cautions)
