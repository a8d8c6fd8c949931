"""Copying a nested model into a state for jitted callers."""

from collections.abc import Sequence

import numpy as np

from fastkrig.core.embedding.interface import STAMP
from fastkrig.core.embedding.nested import NestedState, batch_and_scratch
from fastkrig.core.simd.buffers import roomy
from fastkrig.embed.members import TABULATE
from fastkrig.embed.model import label_bytes
from fastkrig.errors import InputError
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.kernels.matrices import metric
from fastkrig.models.nested import covariances
from fastkrig.models.nested.prediction import Aggregator
from fastkrig.models.nested.submodels import Submodels
from fastkrig.runtime import threads
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.mpi import ALONE


def state_of(groups: Submodels, predictor: Aggregator, names: Sequence[str]) -> NestedState:
    prior = groups.prior
    basis = groups.prior.basis
    n, d = groups.sites.X.shape
    obstacles = {
        "a tree of groups": predictor.per_branch > 1,
        f'aggregation="{predictor.aggregation}"': predictor.aggregation != "nested",
        "a Warped kernel": bool(prior.correlation.warps),
        "a function as its trend": not isinstance(basis, PolynomialBasis),
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(f"to_state cannot take a nested model with {found[0]}. {TABULATE}")
    assert isinstance(basis, PolynomialBasis)
    k = min(predictor.n_nearest or groups.count, groups.count)
    width = roomy(groups.largest)
    require_memory(n * width, "The groups' factors", "Use more groups.")
    p = groups.p if k == groups.count else 0
    factors = np.zeros((n, width))
    duals = np.zeros((p, n))
    images = np.zeros((p, n))

    def factorise(group: int) -> None:
        span = groups.span(group)
        factor = groups.factor(group)
        factors[span, : factor.n] = np.triu(factor.upper[: factor.n, : factor.n])
        duals[:, span] = factor.whiten(groups.fit.rows[:p, span].copy(), transposed=True)

    threads.parallel_map(factorise, range(groups.count), groups.flops(0))
    if p:
        directions = covariances.blank_directions(n, 0)
        between = np.zeros((0, k, k))
        covariances.add_all(groups, groups.edges, k, directions, duals, between, images, ALONE)
    batch, scratch = batch_and_scratch(k, groups.count, width, len(basis.terms) + groups.m)
    program = prior.correlation.program
    return NestedState(
        sizes=np.array([n, d, groups.m, scratch, 0, k, batch]),
        variances=np.array(prior.by_output(prior.variance), ndmin=1),
        code=program.code.copy(),
        values=program.values.copy(),
        X=groups.points.rows.copy(),
        points=groups.points.columns.copy(),
        edges=groups.edges.copy(),
        boxes=groups._boxes.copy(),
        metric=metric(program, np.ptp(groups.points.rows, axis=0)),
        factors=factors,
        rows=groups.fit.rows.copy(),
        triangle=groups.fit.upper.copy(),
        coefficients=np.array(groups.coefficients, ndmin=2),
        duals=duals,
        images=images,
        between_sums=np.eye(p) + duals @ images.T,
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        bounds=np.column_stack([groups.sites.X.min(axis=0), groups.sites.X.max(axis=0)]),
        labels=label_bytes(names, {}).copy(),
        stamp=np.zeros(1, STAMP),
    )
