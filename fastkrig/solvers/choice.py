"""The one factory: which solver a model's options and sites get."""

from typing import Any, NamedTuple

from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import check_choice
from fastkrig.kernels.correlation import Correlation
from fastkrig.runtime.mpi import Team
from fastkrig.solvers.base import Solver
from fastkrig.solvers.dense import DENSE
from fastkrig.solvers.dissection import count_entries
from fastkrig.solvers.kronecker import SMALL_GRID, KroneckerSolver, NoGrid
from fastkrig.solvers.pseudo_inverse import PSEUDO_INVERSE
from fastkrig.solvers.sparse import SparseSolver, find_fronts, obstacle

SOLVERS = "auto", "dense", "sparse", "kronecker", "scalapack"
REGULARIZATIONS = "jitter", "pinv"
# "auto" keeps the dense solver up to so many sites. With an estimated support, it does so as
# long as that fits, because the sparse solver limits the estimate.
FEW_SITES = 2000
# The sparse solver is the faster if its factor has less than this share of the matrix's entries.
SPARSE_SHARE = 0.06


def _is_sparse(sites: Sites, correlation: Correlation, has_free_support: bool) -> bool:
    n = len(sites)
    if n <= FEW_SITES or obstacle(sites, correlation):
        return False
    try:
        DENSE.require_room(n)
    except MemoryError:  # the sparse solver may fit, and else its refusal has the better remedy
        return True
    if has_free_support:
        return False
    fronts = find_fronts(correlation, correlation.points(sites.X))
    return count_entries(fronts) < SPARSE_SHARE * n**2


class SolverOptions(NamedTuple):
    """A model's options that bear on its solver, as the user gave them."""

    solver: str = "auto"
    regularization: str = "jitter"
    comm: Any = None

    def choose(
        self, sites: Sites, correlation: Correlation, has_free_support: bool = False
    ) -> Solver:
        """Return the solver, or refuse one that cannot take these sites or this kernel.

        `correlation` is the kernel at the start of the search.
        """
        name = check_choice("solver", self.solver, SOLVERS)
        if check_choice("regularization", self.regularization, REGULARIZATIONS) == "pinv":
            if name not in ("auto", "dense") or self.comm is not None:
                raise InputError(
                    'regularization="pinv" needs the whole matrix in one process. '
                    'Use solver="dense" without comm, or regularization="jitter".'
                )
            return PSEUDO_INVERSE
        if name == "scalapack" or (name == "auto" and Team(self.comm).size > 1):
            return self._across_ranks(sites, correlation)
        if name == "kronecker" or (name == "auto" and len(sites) > SMALL_GRID):
            try:
                return KroneckerSolver.for_kernel(sites, correlation)
            except NoGrid as cause:
                if name == "kronecker":
                    raise InputError(
                        f'solver="kronecker" cannot be used, as {cause}. Use solver="auto", or '
                        "fk.VecchiaKriging for very many runs."
                    ) from None
        if name == "sparse":
            if reason := obstacle(sites, correlation):
                raise InputError(
                    f'solver="sparse" cannot be used, as {reason}. Or use solver="auto".'
                )
            return SparseSolver()
        if name == "auto" and _is_sparse(sites, correlation, has_free_support):
            return SparseSolver()
        return DENSE

    def _across_ranks(self, sites: Sites, correlation: Correlation) -> Solver:
        from fastkrig.runtime.scalapack import RankGrid
        from fastkrig.solvers.scalapack import ScalapackSolver, require_distributable

        if self.comm is None:
            raise InputError('solver="scalapack" needs ranks. Pass comm=MPI.COMM_WORLD too.')
        require_distributable(sites, correlation)
        return ScalapackSolver(RankGrid.of(self.comm), len(sites))
