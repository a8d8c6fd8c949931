"""A constrained model's checked data, and its fitted state."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkrig import checks
from fastkrig.checks import Array, Names
from fastkrig.errors import InputError
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import check_entry
from fastkrig.laws import Laws
from fastkrig.models import archive
from fastkrig.models.constrained.conditioning import Conditioned, Observations, System
from fastkrig.models.constrained.estimation import prior_of
from fastkrig.models.constrained.polytope import Contradiction, Polytope
from fastkrig.models.constrained.shapes import SHAPES, Constraint
from fastkrig.models.constrained.splines import Splines, default_knots, given_knots
from fastkrig.models.problem import check_kernel
from fastkrig.models.runs import Runs
from fastkrig.models.sites import Sites
from fastkrig.models.trend import Basis, Frame, Trend, check_trend, make_basis

# Default knots are multiplied by these in turn until the exact data can be met. The last
# resort is a basis with kinks.
REFINEMENTS = 1, 2, 6


def check_observations(
    X: Any, y: Any, noise: Any, operator: Any, names: Any
) -> tuple[Observations, Names]:
    points, columns = checks.check_table(X)
    n = len(points)
    if operator is not None:
        operator = checks.Queries(operator, n, None, "operator").whole(check_size=True)
        if not operator.any(axis=1).all():
            raise InputError(f"Row {np.argmin(operator.any(axis=1))} of operator is zero. Drop it.")
        n = len(operator)
    data = Observations(points, checks.check_values(y, n), checks.check_noise(noise, n), operator)
    return data, columns or checks.check_names(names, points.shape[1])


def _first_outside(X: Array, box: Array) -> int | None:
    margin = 1e-12 * np.ptp(box, axis=1) + 4 * np.spacing(np.abs(box).max(axis=1))
    is_outside = np.any((box[:, 0] - margin > X) | (box[:, 1] + margin < X), axis=1)
    return int(is_outside.argmax()) if is_outside.any() else None


def check_domain(domain: Any, X: Array, names: Names) -> Array:
    if domain is None:
        return np.column_stack([X.min(axis=0), X.max(axis=0)])
    is_pair = isinstance(domain, list | tuple | np.ndarray) and all(map(checks.is_number, domain))
    boxes = [law.box for law in Laws([domain] if is_pair else domain, X.shape[1], names).each]
    if None in boxes:
        raise InputError(f"domain is {domain!r}. Use one (low, high) pair an input.")
    if (row := _first_outside(X, np.array(boxes))) is not None:
        raise InputError(
            f"Row {row} of X, {X[row].tolist()}, is outside the domain {boxes}. Widen it."
        )
    return np.array(boxes)


def make_system(
    data: Observations,
    names: Names,
    box: Array,
    constraints: tuple[Constraint, ...],
    nugget: Any,
    n_knots: Any,
    knots: Any,
) -> tuple[System, Polytope, list[str]]:
    """Lay out the knots and check that the exact data can be met. Also return any cautions."""
    nugget = check_entry("nugget", nugget, zero=True)
    cautions = []
    if data.operator is None and nugget == 0:
        runs = Runs(Sites.of(data.X, data.b, data.noise), nugget)
        data = replace(data, b=runs.sites.y[runs.site_of])
        cautions = runs.conflicts()
    is_exact = (data.noise == 0) & (nugget == 0)
    # A combination may involve any point, so one exact row makes them all count.
    is_exact_point = is_exact if data.operator is None else np.full(len(data.X), is_exact.any())
    exact = data.X[is_exact_point]
    frame = Frame.of(data.X, data.values)
    own = given_knots(n_knots, knots, box)
    scale = float(np.sqrt(frame.spread) or abs(frame.level) or 1.0)
    failure = None
    refinements = REFINEMENTS[: 1 if own else None]
    attempts = [(factor, True) for factor in refinements] + [(1, False)] * (len(box) == 1)
    for refinement, is_smooth in attempts:
        try:
            splines = Splines(
                own or default_knots(box, exact, refinement),
                constraints,
                checks.input_names(names, len(box)),
                is_smooth,
            )
            system = System(data, splines, float(frame.level), scale, nugget != 0)
            return system, system.polytope(np.arange(len(data.b))), cautions
        except Contradiction as error:
            failure = error
        except InputError:
            if failure is None:
                raise
    raise InputError(str(failure))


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
        cautions: tuple[str, ...],
    ) -> None:
        self.system = system
        self.names = names
        self.trend = trend
        self.kernel = kernel
        self.nugget = nugget
        self.cautions = cautions
        prior = prior_of(kernel, nugget, trend_basis(trend, system), system)
        self.law = Conditioned(
            system, polytope, np.arange(len(system.b)), system.energy(prior), system.noises(prior)
        )
        self.box = np.array([[knots[0], knots[-1]] for knots in system.splines.knots])
        self.kept_draws: dict[int, Array] = {}
        checks.check_finite("The mode", self.law.mode)

    def require_inside(self, Z: Array) -> None:
        # An input that never varied has no part in the model.
        varies = np.ptp(self.box, axis=1) > 0
        if (row := _first_outside(Z[:, varies], self.box[varies])) is not None:
            raise InputError(
                f"The point {Z[row].tolist()} is outside the domain {self.box.tolist()}, "
                "where the model is not defined. "
                'Fit with a wider domain=, or set outside="nearest".'
            )

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Any]]:
        data, splines = self.system.data, self.system.splines
        header = {
            name: archive.encode(name, getattr(self, name))
            for name in ("trend", "kernel", "nugget")
        }
        header |= {
            "names": self.names,
            "cautions": self.cautions,
            "constraints": [[type(c).__name__, vars(c)] for c in splines.constraints],
        }
        arrays = {"X": data.X, "y": data.b, "noise": data.noise}
        arrays |= {f"knots{i}": k for i, k in enumerate(splines.knots)}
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
        trend = check_trend(file.decoded("trend"))
        kernel = check_kernel(file.decoded("kernel"))
        return cls(system, polytope, names, trend, kernel, nugget, file.texts("cautions"))
