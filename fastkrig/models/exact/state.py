"""What an exact model predicts from."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.hyperparameters import Hyperparameters
from fastkrig.estimation.problem import Problem
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.trend import Frame, PolynomialBasis, make_basis
from fastkrig.inputs import checks
from fastkrig.models.base import Model
from fastkrig.models.fitted import Fitted
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Exact(Fitted):
    posterior: Posterior

    @functools.cached_property
    def flat(self) -> tuple[Any, ...] | None:
        """The trailing arguments of `mean_at`, if the model allows that short cut."""
        basis, posterior, correlation = self.prior.basis, self.posterior, self.posterior.correlation
        is_plain = correlation.is_built_in and not self.runs.transform
        if not (is_plain and isinstance(basis, PolynomialBasis) and self.prior.scales is None):
            return None
        kernel = *correlation.program, posterior.points.columns, posterior.weights
        return *kernel, *basis.polynomial, posterior.coefficients

    def for_output(self, j: int) -> "Exact":
        """Return the state of one of several outputs, which shares the factor."""
        runs = self.runs.with_rows(replace(self.runs.rows, y=self.runs.rows.y[:, j].copy()))
        frame = Frame(self.frame.points, self.frame.level[j], float(np.var(runs.rows.y)))
        kernel, nugget, _, names, has_known_noise = self.space.arguments
        space = Hyperparameters(kernel, nugget, frame, names, has_known_noise)
        basis = make_basis(self.trend, frame, runs.sites.X)
        known = self.posterior
        problem = Problem(
            runs, names, frame, self.trend, basis, space, self.prior.is_pseudo_inverse
        )
        parts = Fitted.parts(
            problem, self.method, self.theta, self.prior.by_output(self.prior.variance)[j]
        )
        # Rows that differ in other outputs alone are copies now.
        if len(runs.distinct) < len(self.runs.distinct):
            return Exact(**parts, posterior=Posterior.of(parts["prior"], runs.sites))
        whitened = known.whitened[[*range(basis.n_free), basis.n_free + j]]
        return Exact(
            **parts,
            posterior=Posterior(parts["prior"], runs.sites, known.points, known.factor, whitened),
        )

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().to_plain()
        return header | {"jitter": self.posterior.factor.jitter}, arrays


def require_room(n: int) -> None:
    require_memory(
        1.25 * n * n,
        f"Exact kriging on {n:,} points",
        "Use fk.NestedKriging, which never forms an n×n matrix.",
    )


class ExactModel(Model[Exact]):
    """What the parts of `Kriging` share."""

    progress: bool | None

    def _progress(self, label: str, unit: str | None = None, total: int | None = None) -> Progress:
        return Progress(checks.check_progress(self.progress), label, unit, total)

    def _single_output(self, job: str) -> Exact:
        if self._fitted.prior.scales is not None:
            raise InputError(f"{job} needs a single output. Choose one with model.output(j).")
        return self._fitted
