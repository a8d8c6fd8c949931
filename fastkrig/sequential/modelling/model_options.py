"""How each output of a study is modelled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.problem import Problem
from fastkrig.gp.categorical import trend_for
from fastkrig.gp.output_transform import KINDS
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Frame, Trend, check_trend, count_free_terms
from fastkrig.inputs.categories import Coding
from fastkrig.inputs.checks import Array, Names, check_choice
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.families import Gaussian, Matern32, Matern52
from fastkrig.kernels.parameters import Entry, Estimate, check_entry
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.base import fit_quietly
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.modelling.warping import spans_decades
from fastkrig.sequential.search.domain import Domain

DEFAULT_KERNELS = Matern52(), Gaussian()
FAILURE_NUGGET = 1e-4


def _is_free_of_units(kernel: Kernel, trend: Trend) -> bool:
    """Tell whether the user has said nothing that a change of scale would make untrue."""
    if trend.basis != "constant" or trend.coefficients is not None:
        return False
    try:
        return kernel == type(kernel)()
    except (TypeError, ValueError):  # a kernel that has no defaults
        return False


def _require_automatic(given: dict[str, Any]) -> None:
    """Refuse any `model` but an unfitted AutoKriging, and the options that it chooses itself."""
    if not isinstance(model := given["model"], AutoKriging):
        raise InputError(
            f"model is {model!r}, and a study fits its own. Use None or fk.AutoKriging(). Give the "
            "options of a Kriging directly, as in kernel=, and several fidelities by costs=."
        )
    if hasattr(model, "X_"):
        raise InputError(
            "model is fitted, and a study fits its own. Pass fk.AutoKriging(), and this model's X_ "
            "and y_ to tell, or as X0 and y0."
        )
    trend = check_trend(given["trend"])
    is_left = {
        "kernel": given["kernel"] is None,
        "trend": _is_free_of_units(DEFAULT_KERNELS[0], trend),
        **{
            name: isinstance(given[name], str) and given[name] == "auto"
            for name in ("input_transform", "output_transform")
        },
    }
    for name in (name for name in is_left if not is_left[name]):
        raise InputError(f"AutoKriging chooses its own {name}. Leave out that option, or model.")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The options of one output's model. Of several kernels, each refit takes the likeliest.

    `warps` tells which warps of the output a refit may choose: "all", "logarithm" or None. `level`
    is a threshold or a constraint's limit, which they must keep within reach. If
    `is_automatic`, an `AutoKriging` of the runs adds a kernel, and sets the trend and input warps.
    """

    kernels: tuple[Kernel, ...]
    trend: Trend
    nugget: Entry
    names: Names
    coding: Coding | None
    input_transform: Any
    output_transform: str | None
    warps: str | None
    level: float | None
    is_of_failures: bool = False
    is_automatic: bool = False

    @classmethod
    def checked(cls, domain: Domain, given: dict[str, Any], criterion: Criterion) -> "ModelOptions":
        """Return the options of the objective's model, from the user's."""
        if is_automatic := given["model"] is not None:
            _require_automatic(given)
        kernels = DEFAULT_KERNELS if given["kernel"] is None else (check_kernel(given["kernel"]),)
        trend = check_trend(given["trend"])
        nugget = check_entry("nugget", given["nugget"], zero=True)
        is_free = _is_free_of_units(kernels[0], trend)
        inputs = given["input_transform"]
        output = given["output_transform"]
        if isinstance(inputs, str) and inputs == "auto":
            inputs = domain.scales.transform if is_free else None
        elif not isinstance(inputs, Transform | str | None):
            inputs = tuple(inputs)
        if output is not None:
            check_choice("output_transform, which is not None,", output, ("auto", *KINDS))
        is_free &= nugget == 0 or nugget == check_entry("nugget", "estimate", zero=True)
        warps = "all" if output == "auto" and is_free else None
        output = None if output == "auto" else output
        if criterion._goal == "model" and warps and not is_automatic:
            warps = "logarithm"  # the result is a Kriging, which can hold no other
        level = getattr(criterion, "threshold", None)
        coding = domain.laws.coding if domain.is_categorical.any() else None
        parts = kernels, trend, nugget, domain.names, coding, inputs, output, warps, level
        return cls(*parts, is_automatic=is_automatic)

    def mixture(self, data: Sites) -> AutoKriging:
        """Return the `AutoKriging` of some runs."""
        arguments = as_arguments(replace(data, coding=self.coding), self.names)
        return fit_quietly(AutoKriging(), **arguments)

    def advised(self, data: Sites) -> "ModelOptions":
        """Return the options with the choices of the heaviest member of these runs' mixture."""
        given = self.input_transform
        member = (
            self.mixture(replace(data, X=given(data.X)) if given else data)
            ._mixture("A study")
            .adviser
        )
        kernels = (*self.kernels, member.kernel or self.kernels[0])
        return replace(
            self,
            kernels=kernels[:-1] if kernels[-1] in self.kernels else kernels,
            trend=check_trend(member.trend),
            input_transform=given or member.input_transform_,
        )

    def advice(self) -> dict[str, Any]:
        """Return the fields that `advised` sets."""
        return {name: getattr(self, name) for name in ("kernels", "trend", "input_transform")}

    def problem(self, data: Sites, kernel: int, transform: Any, output: Any) -> Problem:
        data = replace(data, coding=self.coding) if self.coding else data
        return Problem.of(
            data,
            self.names,
            self.kernels[kernel],
            self.trend,
            self.nugget,
            transform=transform,
            output=output,
            merges_replicates=True,
        )

    def fewest_runs(self, domain: Domain) -> int:
        """Return how many distinct points a fit needs, or refuse options that cannot work."""
        X = domain.laws.marginal_quantiles(np.tile([[0.25], [0.5], [0.75]], domain.d))
        data = Sites.of(X, np.array([1.0, 2.0, 4.0]), np.zeros(3))
        # A polynomial's terms are counted apart, as these three points cannot fix many.
        is_counted = count_free_terms(self.trend, Frame.of(X, data.y)) > 1
        probe = replace(self, trend=Trend("constant")) if is_counted else self
        problem = probe.problem(data, 0, self.input_transform, self.output_transform)
        trend = trend_for(self.trend, self.coding) if self.coding else self.trend
        terms = count_free_terms(trend, problem.frame) if is_counted else problem.basis.n_free
        return terms + 2 if problem.space.is_estimated else max(terms, 1)

    def can_transform(self, y: Array) -> bool:
        """Tell whether values lie in the domain of the output transform that the user chose."""
        if self.output_transform is None:
            return True
        return not np.any(y < 0 if self.output_transform == "sqrt" else y <= 0)

    def warnings(self, before: History, after: History) -> list[str]:
        """Warn when a result leaves that domain. The run is kept, as it was paid for."""
        m = after.outputs.n_objectives
        if self.can_transform(after.values[:, :m]) or not self.can_transform(before.values[:, :m]):
            return []
        return [
            f"A result is {np.nanmin(after.values[:, :m]):g}, which output_transform="
            f'"{self.output_transform}" cannot take, so the study goes on without it. '
            'The default, "auto", shifts the values as needed.'
        ]

    def for_column(self, column: int, history: History) -> "ModelOptions":
        """Return the options for an objective, a constraint, or after those the failures."""
        outputs = history.outputs
        if column < outputs.n_objectives:
            if not self.can_transform(history.values[:, column]):
                return replace(self, output_transform=None)
            # Runs on a front often share an objective's least value, which flatters any warp.
            if outputs.n_objectives > 1 and not spans_decades(history.values[:, column]):
                return replace(self, warps=None)
            # A known noise is in the user's units.
            return replace(self, warps=None) if column == 0 and history.noise.any() else self
        plain = replace(self, output_transform=None, level=0.0, warps=self.warps and "all")
        if column == outputs.width:
            fixed = self.input_transform if isinstance(self.input_transform, Transform) else None
            return replace(
                plain,
                kernels=(Matern32(),),
                trend=Trend("constant"),
                nugget=FAILURE_NUGGET,
                input_transform=fixed,
                warps=None,
                is_of_failures=True,
                is_automatic=False,
            )
        if self.nugget != 0:
            plain = replace(plain, nugget=Estimate())
        # The augmented Lagrangian adds the constraints up as they are.
        return replace(plain, warps=None) if outputs.tolerances else plain
