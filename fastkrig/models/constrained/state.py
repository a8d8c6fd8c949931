"""A constrained model's fitted state."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import check_kernel
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Basis, Frame, Trend, check_trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Names
from fastkrig.kernels.base import Kernel
from fastkrig.models.constrained.checks import (
    check_domain,
    check_observations,
    first_outside,
    make_system,
)
from fastkrig.models.constrained.conditioning import JITTER, Conditioned, System
from fastkrig.models.constrained.constraints import SHAPES
from fastkrig.models.constrained.estimation import prior_of
from fastkrig.models.constrained.polytope import Polytope
from fastkrig.models.serialization import check_functions, decode, encode, function_values
from fastkrig.storage import archive


def trend_basis(trend: Trend, system: System) -> Basis:
    sites = system.splines.sites
    return make_basis(trend, Frame(system.data.X, system.level, 1.0), sites)


class Constrained:
    """The fitted state. `kept_draws` remembers the latest seeded sample."""

    def __init__(
        self,
        system: System,
        polytope: Polytope,
        names: Names,
        trend: Trend,
        kernel: Kernel,
        nugget: float,
        warnings: tuple[str, ...],
    ) -> None:
        self.system = system
        self.names = names
        self.trend = trend
        self.kernel = kernel
        self.nugget = nugget
        self.warnings = warnings
        data = system.data
        self.rows = replace(Sites.of(data.X, data.b, data.noise), row_labels=data.row_labels)
        self.prior = prior = prior_of(kernel, nugget, trend_basis(trend, system), system)
        self.law = Conditioned(
            system, polytope, np.arange(len(system.b)), system.energy(prior), system.noises(prior)
        )
        self.box = np.array([[knots[0], knots[-1]] for knots in system.splines.knots])
        self.kept_draws: dict[int, Array] = {}
        checks.check_finite("The mode", self.law.mode)

    @functools.cached_property
    def posterior(self) -> Posterior:
        """The process through the mode, whose trend is the most likely under the constraints."""
        system = self.system
        X = self.system.splines.sites
        values = system.level + system.scale * (system.splines(X) @ self.law.mode)
        sites = Sites.of(np.ascontiguousarray(X), values, np.zeros(len(X)))
        return Posterior.of(self.prior._replace(nugget=0.0), sites, JITTER)

    def require_inside(self, Z: Array) -> None:
        # An input that never varied has no part in the model.
        varies = np.ptp(self.box, axis=1) > 0
        if (row := first_outside(Z[:, varies], self.box[varies])) is not None:
            raise InputError(
                f"The point {Z[row].tolist()} is outside the domain {self.box.tolist()}, "
                "where the model is not defined. "
                'Fit with a wider domain=, or set outside="nearest".'
            )

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        data = self.system.data
        splines = self.system.splines
        header = {name: encode(name, getattr(self, name)) for name in ("trend", "kernel", "nugget")}
        header |= {
            "names": self.names,
            "cautions": self.warnings,
            "constraints": [[type(c).__name__, vars(c)] for c in splines.constraints],
        }
        arrays = {"X": data.X, "y": data.b, "noise": data.noise}
        arrays |= {f"knots{i}": k for i, k in enumerate(splines.knots)}
        arrays |= function_values(self.prior, data.X)
        return header, arrays | ({} if data.operator is None else {"operator": data.operator})

    @classmethod
    def read(cls, file: archive.Contents) -> "Constrained":
        operator = file.array("operator", (None, None)) if file.has("operator") else None
        arrays = (
            file.array("X", (None, None)),
            file.array("y", (None,)),
            file.array("noise", (None,)),
        )
        data, names = check_observations(*arrays, operator, file.header["names"])
        knots = [file.array(f"knots{i}", (None,)) for i in range(data.X.shape[1])]
        box = check_domain([(k.min(), k.max()) for k in knots], data.X, None)
        nugget = file.number("nugget", least=0.0)
        constraints = tuple(SHAPES[name](**fields) for name, fields in file.header["constraints"])
        system, polytope, _ = make_system(data, names, box, constraints, nugget, None, knots)
        trend = check_trend(decode(file.header["trend"]))
        kernel = check_kernel(decode(file.header["kernel"]))
        check_functions(file, prior_of(kernel, nugget, trend_basis(trend, system), system), data.X)
        return cls(system, polytope, names, trend, kernel, nugget, file.texts("cautions"))
