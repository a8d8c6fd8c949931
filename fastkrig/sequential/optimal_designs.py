"""Designs that are best for a known kernel."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.prior import Prior, check_kernel
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Frame, Trend, make_basis
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Array, Seed
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import check_entry
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.memory import require_memory
from fastkrig.runtime.progress import Progress, advance
from fastkrig.sequential.criteria import check_criterion
from fastkrig.sequential.criteria.base import Context, Criterion
from fastkrig.sequential.criteria.variance import IntegratedVariance
from fastkrig.sequential.loop.history import Outputs
from fastkrig.sequential.modelling.prediction import Believer
from fastkrig.sequential.search.domain import Domain
from fastkrig.sequential.search.maximisation import best_of, maximise, values_at

SWEEPS = 3


@serial_blas
def optimal_design(
    n: int,
    inputs: Any,
    kernel: Kernel,
    criterion: Criterion | None = None,
    *,
    nugget: float = 0.0,
    candidates: ArrayLike | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Array:
    """Return n points chosen for a known kernel and mean: one at a time, and then by exchanges.

    Parameters
    ----------
    n : int
    inputs : list or dict
        One (low, high) pair or SciPy distribution an input.
    kernel : Kernel
        With its length-scales given.
    criterion : IntegratedVariance, MaximumVariance or MutualInformation, optional
        The default is the first.
    nugget : float
        The runs' noise variance.
    candidates : array of shape (q, d), optional
        The only points that may be chosen.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to draw a progress bar. By default long work draws one on a terminal only.

    Returns
    -------
    array of shape (n, d)

    References
    ----------
    Sacks, Welch, Mitchell and Wynn (1989).

    Examples
    --------
    >>> fk.sequential.optimal_design(1, [(0, 10)], fk.Matern52(4.0, 1.0), rng=0).round()
    array([[5.]])
    """
    n = checks.check_count("n", n)
    require_memory(3 * n * n, f"An optimal design of {n:,} points", "Lower n.")
    domain = Domain(inputs, candidates)
    if domain.is_categorical.any():
        raise InputError("An input is categorical. Use fk.design.balanced, or a study.")
    generator = checks.check_rng(rng)
    chosen = check_criterion(criterion or IntegratedVariance())
    noise = check_entry("nugget", nugget, zero=True)
    if chosen._goal != "model" or not isinstance(noise, float):
        raise InputError(
            "A design without runs needs a known nugget and a criterion that improves the model, "
            f"not {nugget!r} and {chosen}."
        )
    probes = domain.laws.quantiles(generator.random((64, domain.d)))
    seed = int(generator.integers(2**62))
    basis = make_basis(Trend("zero"), Frame(probes, 0.0, 1.0), probes)
    prior = Prior(basis, *check_kernel(kernel)._correlation(probes), noise)
    grid = chosen._grid(domain, n, seed)

    def best_beside(X: Array, hint: Array | None) -> Array:
        # A posterior needs a site, and one that is drowned in noise says nothing.
        blank = np.zeros(len(X))
        if len(X):
            sites = Sites.of(X, blank, blank)
        else:
            sites = Sites.of(probes[:1], np.zeros(1), np.full(1, 1e30 * prior.variance))
        # The reference points must not change as the design grows, so it is padded to its size.
        padded = np.resize(sites.X, (n, domain.d))
        predictors = (Believer(Posterior.of(prior, sites), noise),)
        context = Context(
            predictors=predictors,
            outputs=Outputs(1, 0, ()),
            domain=domain,
            X=padded,
            values=np.zeros((n, 1)),
            is_feasible=np.ones(n, bool),
            n_pending=0,
            n_runs=n,
            seed=seed,
            rng=generator,
        )
        acquisition = chosen._acquisition(context)
        advance()
        if grid is not None:
            return best_of(grid, values_at(acquisition.score, grid), domain, X)
        hints = None if hint is None else domain.to_unit(hint)
        return maximise(acquisition._replace(hints=hints), domain, sites.X, X, generator)[0]

    X = np.empty((0, domain.d))
    with Progress(progress, "Designing", "points", n * (1 + SWEEPS)):
        for _ in range(n):
            X = np.vstack([X, best_beside(X, None)])
        for i in [*range(n)] * SWEEPS:
            X[i] = best_beside(np.delete(X, i, axis=0), X[i, None])
    return X
