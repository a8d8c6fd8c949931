"""The members of an embedded model: the values of their fields, from a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding import derivatives, fields, state, vecchia
from fastkrig.core.embedding.kernel_search import ENTRIES_START
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import roomy
from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit, Fit
from fastkrig.estimation.likelihood import LEAST_VARIANCE
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.kernels.pieces import Leaf, terms
from fastkrig.solvers.dense import DENSE, DenseSolver, Storage, require_triangle

# By the name of a field. "scratch" is how many doubles the operations on a state need.
Values = dict[str, Any]
TABULATE = "Embed model.tabulate(), a lookup table of its predictions."


@dataclass(frozen=True)
class Member:
    """A member, and its place in the rule of `fields`.

    `describe` gives its values, fit for so many more runs, or for None without what only variances
    need. `model` is the model that it stands for, and `finer` has the finer levels' points.
    """

    kind: fields.Kind
    describe: Callable[[int | None], Values]
    model: Any = None
    weight: float = 1.0
    first_score: int = 0
    source: int = -1
    rho: float = 0.0
    finer: Array | None = None

    def values(self, more_runs: int | None) -> Values:
        values = self.describe(more_runs)
        place = {name: getattr(self, name) for name in ("weight", "first_score", "source", "rho")}
        finer = {"n_terms": 0, "n_finer": 0, "finer_points": [], "finer_rows": []}
        if self.finer is not None and more_runs is not None:
            finer = _finer_values(self.model._fitted, self.finer)
        return finer | values | place


def require_embeddable(fit: Fit[Any], job: str) -> None:
    """Refuse a model that needs Python to predict."""
    correlation = fit.prior.correlation
    obstacles = {
        "a Warped kernel": bool(correlation.warps),
        "a CustomKernel": not correlation.is_compiled,
        "a function as its trend": not isinstance(fit.prior.basis, PolynomialBasis),
        'regularization="pinv"': not fit.prior.solver.is_exact,
    }
    for name, is_present in obstacles.items():
        if is_present:
            raise InputError(f"{job} cannot take a model with {name}. {TABULATE}")


def exact_member(model: Any, job: str) -> Member:
    require_embeddable(model._fitted, job)
    fit = model._with_triangle(job)
    posterior = _dense(fit.posterior, job)
    kind = fields.DERIVATIVES if posterior.sites.has_derivatives else fields.EXACT
    return Member(kind, lambda more_runs: _exact_values(fit, posterior, more_runs), model)


def vecchia_member(model: Any, job: str) -> Member:
    fit = model._fitted
    require_embeddable(fit, job)
    return Member(fields.VECCHIA, lambda _: _vecchia_values(fit), model)


def learning_of(fit: Fit[Any]) -> int:
    """Tell whether the engines know the noise and the correlations that a new run would have."""
    sites = fit.runs.sites
    is_plain = sites.gradients is None and sites.noise_correlations is None
    return fields.APPENDS_AND_REMOVES if is_plain and not fit.prior.noise_shape else fields.FIXED


def _dense(posterior: Posterior, job: str) -> Posterior:
    """Return the posterior with a triangular factor."""
    if isinstance(posterior.solver, DenseSolver):
        return posterior
    sites = posterior.sites
    require_triangle(len(sites), job)
    return Posterior.of(posterior.prior._replace(solver=DENSE), sites, posterior.jitter)


def kernel_leaves(values: Values) -> list[tuple[Leaf, bool]]:
    """Return each leaf of a member's kernel, and whether it ends a term."""
    leaves = terms(values["kernel"]) if "kernel" in values else []
    return [(leaf, leaf is term[-1]) for term in leaves for leaf in term]


def _process_values(fit: Fit[Any], posterior: Any, variance: float) -> Values:
    prior = fit.prior
    basis: Any = prior.basis
    program = prior.correlation.program
    transform = fit.runs.transform
    output = fit.runs.output
    knots = transform._knots if transform else []
    warps: Any = transform._logs if transform else []
    rotation: Any = transform._rotation if transform else []
    edges = np.cumsum([0, *(table.shape[1] for table in knots)])
    return {
        "d": fit.rows.X.shape[1],
        "m": fit.rows.n_outputs,
        "kernel": program,
        "code": program.code,
        "values": program.values,
        "n_knots": int(edges[-1]),
        "has_warps": np.size(warps) > 0,
        "has_rotation": np.size(rotation) > 0,
        "has_output": output is not None,
        "knot_edges": edges if knots else [],
        "knots": np.hstack(knots) if knots else [],
        "warps": warps,
        "rotation": rotation,
        "output": output.numbers if output else [],
        "n_terms": len(basis.terms),
        "n_free": basis.n_free,
        "terms": basis.polynomial.terms,
        "frame": basis.polynomial.frame,
        "variances": prior.by_output(variance),
        "scales": 1.0 if prior.scales is None else prior.scales,
        "coefficients": posterior.coefficients,
        "variance": prior.variance,
        "nugget": prior.nugget,
        "new_noise": fit.rows.noise.mean(),
    }


def _with_jitter(posterior: Posterior, room: int) -> Posterior:
    """An engine cannot start again with more jitter, so it gets enough for later runs at once."""
    prior = posterior.prior
    sites = posterior.sites
    noise = prior.noise_ratios(sites)
    jitter = state.JITTER_MARGIN * least_jitter(room)
    if room == len(sites) or max(posterior.jitter, noise.min()) >= jitter:
        return posterior
    # A state keeps a storage of its own size, where a copy would nearly double the memory.
    storage = Storage(room if room <= 2 * len(sites) else len(sites))
    storage.upper[:] = 0.0
    factor = DenseSolver(storage).factor(posterior.correlation, posterior.points, noise, jitter)
    return Posterior(prior, sites, factor, factor.whiten(prior.basis.design(sites)))


def _variance_floors(fit: ExactFit) -> Array:
    """Return the variances that were estimated as zero but for rounding, and zero for others."""
    space = fit.problem.space
    variances = np.atleast_1d(fit.prior.by_output(fit.prior.variance))
    least = LEAST_VARIANCE * np.maximum(np.square(fit.problem.frame.level), space.unit)
    return np.where((variances <= 2 * least) & (space.variance is None), variances, 0.0)


def _search(fit: ExactFit) -> Array:
    """Return what `refit` reads."""
    if fit.method not in ("reml", "ml"):
        return np.empty(0)
    space = fit.problem.space
    entries = space.entries.view(np.float64)
    links = space.links.view(np.float64)
    starts = ENTRIES_START + np.cumsum([len(entries), len(links)])
    header = fit.method == "reml", space.unit, space.n_inputs, *starts
    return np.concatenate([header, entries, links, space.lowered.probes[0], space.factors])


def _exact_values(fit: ExactFit, posterior: Posterior, more_runs: int | None) -> Values:
    """Until the runs change, the means stay exactly the posterior's, whatever the jitter."""
    sites = posterior.sites
    basis: Any = posterior.prior.basis
    n = len(sites)
    values = _process_values(fit, posterior, fit.prior.variance)
    values |= {"n": n, "points": sites.X.T, "observations": sites.X, "weights": posterior.weights}
    if more_runs is None:
        return values
    d = values["d"]
    width = roomy(n + more_runs)
    given = posterior
    posterior = _with_jitter(given, n + more_runs)
    if posterior is not given:
        values["new_storage"] = posterior.factor.upper
    values |= {
        "basis": posterior.fit.rows,
        "triangle": posterior.fit.upper,
        "upper": posterior.factor.upper[:n, :n],
    }
    if sites.has_derivatives:
        is_first = np.any(np.diff(sites.points, axis=0) != 0, axis=1)
        return values | {
            "starts": np.flatnonzero([True, *is_first, True]),
            "scratch": derivatives.scratch_size(d, len(basis.terms), width),
        }
    search = _search(fit) if learning_of(fit) else np.empty(0)
    return values | {
        "jitter": posterior.jitter,
        "floors": _variance_floors(fit),
        "prior_coefficients": basis.prior,
        "noise": [sites.independent_noise, sites.share],
        "design": basis.design(sites),
        "whitened": posterior.whitened,
        "refits": 0,
        "theta": fit.theta,
        "n_theta": len(fit.theta),
        "search": search,
        "description": search.astype("<f8").view(np.uint8),
        "description_size": search.nbytes,
        "scratch": state.scratch_size(d, values["m"], len(basis.terms), len(values["code"]), width),
    }


def _finer_values(fit: ExactFit, points: Array) -> Values:
    U = fit.transformed(points)
    correlation = fit.prior.correlation
    rows = (
        correlation.matrix(U, fit.posterior.sites.X),
        fit.prior.basis(U),
        correlation.matrix(U, U),
    )
    return {"n_finer": len(U), "finer_points": U.T, "finer_rows": np.hstack(rows)}


def _vecchia_values(fit: Fit[Any]) -> Values:
    posterior = fit.posterior
    part = posterior.global_part
    tree = posterior.index.tree
    values = _process_values(fit, posterior, posterior.variance)
    k = len(part.root) if part else 0
    sizes = values["d"], values["n_terms"], values["m"]
    return values | {
        "n": len(posterior.points),
        "n_neighbours": posterior.n_neighbors,
        "n_centres": k,
        "centres": part.points.columns[:, :k] if part else [],
        "weights": part.weights if part else [],
        "root": part.root if part else [],
        "calibrated": posterior.variance,
        "triangle": posterior.fit.upper,
        "whitener": posterior.fit.by_triangle(np.eye(values["n_free"]), transposed=True).T,
        "metric": tree.frame,
        "points": posterior.points,
        "noise": posterior.noise,
        "table": posterior.values,
        "records": np.column_stack([posterior.points, posterior.noise, posterior.values]),
        "rows": tree.rows,
        "leaves": tree.leaves,
        "boxes": tree.boxes,
        "keys": np.zeros(len(posterior.points)),
        "scratch": vecchia.scratch_size(posterior.n_neighbors, *sizes, k, len(values["code"])),
    }
