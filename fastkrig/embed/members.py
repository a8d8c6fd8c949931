"""A model as the arrays of the C code's members, which `embed/c/model.c` describes."""

from dataclasses import dataclass
from string import Template
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.transforms import box_cox
from fastkrig.embed.exact import require_embeddable, transform_fields
from fastkrig.embed.families import c_file
from fastkrig.errors import InputError
from fastkrig.estimation.fit import Fit
from fastkrig.gp.posterior import Posterior
from fastkrig.kernels.pieces import Leaf, terms
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.models.vecchia.model import VecchiaKriging, vecchia_fit_of


@dataclass(frozen=True)
class Member:
    """An exact or a Vecchia fit, with its weight in a mixture."""

    fit: Fit[Any]
    weight: float

    @property
    def is_exact(self) -> bool:
        return isinstance(self.fit.posterior, Posterior)

    @property
    def leaves(self) -> list[tuple[Leaf, bool]]:
        """Each leaf of the kernel, and whether it ends a term."""
        program = self.fit.prior.correlation.program
        return [(leaf, leaf is term[-1]) for term in terms(program) for leaf in term]

    def transforms(self) -> tuple[list[int], dict[str, Any]]:
        """Return the number of knots, whether each other stage is there, and their arrays."""
        fields = transform_fields(self.fit.runs)
        stages = ("warps", "rotation", "output")
        sizes = [fields["knots"].shape[1], *(int(fields[name].size > 0) for name in stages)]
        return sizes, {name: fields[name] for name in ("knot_edges", "knots", *stages)}

    def means(self) -> tuple[list[int], dict[str, Any]]:
        """Return the number of the trend's terms and of its free ones, and what means need."""
        posterior = self.fit.posterior
        prior = self.fit.prior
        basis = require_embeddable(posterior, "The export")
        variance = prior.variance if self.is_exact else posterior.variance
        arrays = {
            "terms": basis.polynomial.terms,
            "frame": basis.polynomial.frame,
            "variances": np.atleast_1d(prior.by_output(variance)),
            "coefficients": np.atleast_2d(posterior.coefficients),
        }
        if self.is_exact:
            arrays |= {"points": posterior.sites.X.T, "weights": np.atleast_2d(posterior.weights)}
        return [len(basis.terms), basis.n_free], arrays


def _fit_of(model: Any, job: str) -> Fit[Any]:
    if isinstance(model, VecchiaKriging):
        return vecchia_fit_of(model)
    return fit_of(model, job, several_outputs=True)


def members_of(model: Any, job: str) -> list[Member]:
    """Return a model's members, or say why it cannot be exported."""
    if hasattr(model, "compress") and not isinstance(model, Kriging | AutoKriging | VecchiaKriging):
        raise InputError(
            f"{job} cannot take a {type(model).__name__}, which C cannot evaluate. "
            "Export model.compress() instead."
        )
    is_mixture = isinstance(model, AutoKriging)
    parts = (
        zip(model.members_, model.weights_.tolist(), strict=True) if is_mixture else [(model, 1.0)]
    )
    members = [Member(_fit_of(part, job), weight) for part, weight in parts]
    for member in members:
        require_embeddable(member.fit.posterior, job)
    return members


def factor_rows(posterior: Posterior) -> list[Array]:
    """Return the rows of the lower triangular factor, each up to its diagonal."""
    n = len(posterior.sites)
    lower = np.ascontiguousarray(posterior.factor.upper[:n, :n].T)
    return [lower[i, : i + 1] for i in range(n)]


def prediction_source(rows_a_block: int) -> str:
    """Return the C code that predicts. With blocks of rows, it solves for many points at once."""
    pairs = zip(box_cox.NODES.tolist(), box_cox.WEIGHTS.tolist(), strict=True)
    nodes = ",".join(f"\n        {{{node!r}, {weight!r}}}" for node, weight in pairs)
    return "\n".join(
        [
            f"#define ROWS {rows_a_block}\n",
            c_file("model.c"),
            Template(c_file("transforms.c")).substitute(HERMITE=nodes),
            *[c_file("panel.c")] * (rows_a_block > 1),
            c_file("prediction.c"),
        ]
    )
