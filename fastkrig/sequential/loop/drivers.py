"""Whole studies in one call: `minimize`, `pareto` and `invert`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Seed
from fastkrig.sequential.answers.excursion import Excursion
from fastkrig.sequential.criteria.hypervolume import ExpectedHypervolumeImprovement
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.loop.checkpoints import unseen_rows
from fastkrig.sequential.loop.multi_fidelity import MultiFidelityOptimizer, by_fidelity
from fastkrig.sequential.loop.optimizer import Optimizer
from fastkrig.sequential.loop.running import run
from fastkrig.sequential.loop.study import Study
from fastkrig.storage import archive

RUNNING = "batch_size", "vectorized", "executor", "callback", "progress"


def _resumed(study: Study, path: Any, is_seeded: bool, has_n_initial: bool) -> Study:
    """Return a saved study, with the candidates, the seed and `n_initial` of a new one."""
    laws = study._domain.laws
    saved = Study.load(path, laws.joined(laws.marginals))
    study._settings().require_resumable(saved._settings(), path)
    domain = saved._domain
    proposer = saved._proposer
    proposer.seed = study._proposer.seed if is_seeded else proposer.seed
    proposer.n_initial = study._proposer.n_initial if has_n_initial else proposer.n_initial
    if (candidates := study._domain.candidates) is not None:
        domain.candidates = candidates
        waiting = saved._history.X[saved._history.is_pending]
        if (is_withdrawn := domain.distances(waiting, candidates) > 0).any():
            saved.cancel(saved.pending[is_withdrawn])
    return saved


def _drive(
    make: "functools.partial[Any]",
    f: Any,
    budget: int,
    n_initial: int | None,
    options: dict[str, Any],
) -> Any:
    running = {name: options.pop(name) for name in RUNNING if name in options}
    X0, y0, path = (options.pop(name, None) for name in ("X0", "y0", "checkpoint"))
    if (X0 is None) != (y0 is None):
        raise InputError(
            "X0 and y0 are the earlier runs' points and results. Give both or neither."
        )
    known = [*inspect.signature(Study).parameters][len(make.args) :]
    if "criterion" in known:
        known.append("costs")
    if unknown := sorted(set(options) - set(known)):
        raise InputError(
            f"There is no option {unknown[0]!r}. There are {[*known, *RUNNING, 'X0', 'y0']}."
        )
    study = make(n_initial=n_initial, **options)
    budget = checks.check_count("budget", budget)
    if n_initial is None:
        study._proposer.n_initial = min(study._proposer.n_initial, max(budget // 2, 3))
    if path is not None and archive.check_path(path).exists():
        is_seeded = make.keywords["rng"] is not None
        study = _resumed(study, path, is_seeded, n_initial is not None)
    study._checkpoint = path
    if X0 is not None:
        X, values, noise = study._history.read_runs(X0, y0, None, study._domain)
        if (is_new := unseen_rows(study._history, X, values)).any():
            study._tell(X[is_new], values[is_new], noise[is_new])
    if isinstance(study, MultiFidelityOptimizer):
        f = by_fidelity(f, len(study._costs))
    return run(study, f, budget, **running)


def minimize(
    f: Callable[..., Any],
    bounds: Any,
    *,
    budget: int = 50,
    n_initial: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Any:
    """Find the minimum of a costly function in a box, by default through expected improvement.

    Parameters
    ----------
    f : callable
        From one point, of shape (d,), to a number, or with constraints to the objective, the
        inequalities and the equalities. NaN or an exception is a failed run.
    bounds : list or dict
        For each input a (low, high) pair, an `Integer`, a `Categorical`, or a SciPy distribution,
        such as ``loguniform`` for an input that spans decades.
    budget : int
        How many times f is called.
    n_initial : int, optional
        How many runs fill the box first. The default is 2d + 6, and at most half the budget.
    rng : int or numpy.random.Generator, optional
    **options
        ``X0`` and ``y0``, earlier runs to start from. ``checkpoint``, a file that keeps every
        finished run, and from which the same call resumes. Those of `Optimizer`: ``criterion``,
        ``n_constraints``, ``n_equalities``, ``equality_tolerance``, ``model``, ``kernel``,
        ``trend``, ``nugget``, ``input_transform``, ``output_transform``, ``candidates``. Those of
        `sequential.run`: ``batch_size``, ``vectorized``, ``executor``, ``callback``, ``progress``.
        With ``costs``, as for `sequential.MultiFidelityOptimizer`, f is a list of functions from
        coarse to fine or takes ``(x, fidelity)``, and the budget is in runs of the finest.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Beside ``x``, ``fun``, ``success``, ``message``, ``nfev`` and ``nit``, it has all runs as
        ``X``, ``y`` and ``constraints``, the best feasible value after each as ``history``,
        ``model``, and the reasons to doubt that as ``warnings``.

    References
    ----------
    Jones, Schonlau and Welch (1998); Picheny, Gramacy, Wild and Le Digabel (2016).

    Examples
    --------
    >>> fk.minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], budget=12, rng=0).x.round(3)
    array([0.3])
    """
    kind = MultiFidelityOptimizer if "costs" in options else Optimizer
    return _drive(functools.partial(kind, bounds, rng=rng), f, budget, n_initial, options)


def pareto(
    f: Callable[..., Any],
    bounds: Any,
    *,
    n_objectives: int = 2,
    budget: int = 50,
    reference: ArrayLike | None = None,
    n_initial: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Any:
    """Find the best trade-offs between costly objectives, by expected hypervolume improvement.

    Parameters
    ----------
    f : callable
        From one point to its objectives, all to be minimised, and then any inequalities.
    bounds, budget, n_initial, rng, **options
        As for `minimize`, without ``criterion`` and equalities.
    n_objectives : int
    reference : array of shape (n_objectives,), optional
        The worst value of each objective that is of interest. The default seeks the whole front.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` and ``fun`` hold the feasible runs that no other dominates, sorted by the first
        objective, and ``hypervolume`` is what they dominate up to ``reference``. All runs are in
        ``X``, ``y``, ``constraints`` and ``is_feasible``, and ``models`` has one an objective.

    References
    ----------
    Emmerich, Giannakoglou and Naujoks (2006).

    Examples
    --------
    >>> result = fk.pareto(lambda x: (x[0] ** 2, (x[0] - 1) ** 2), [(-2, 3)], budget=14, rng=0)
    >>> bool(np.all(np.abs(result.x - 0.5) < 0.8)), result.fun.shape[1]
    (True, 2)
    """
    criterion = ExpectedHypervolumeImprovement(reference)
    make = functools.partial(Optimizer, bounds, criterion, n_objectives=n_objectives, rng=rng)
    return _drive(make, f, budget, n_initial, options)


def invert(
    f: Callable[..., Any],
    inputs: Any,
    *,
    threshold: float,
    above: bool = False,
    budget: int = 50,
    n_initial: int | None = None,
    rng: Seed = None,
    **options: Any,
) -> Excursion:
    """Find where a costly function is at most a threshold, and how likely that is.

    Parameters
    ----------
    f, budget, n_initial, rng, **options
        As for `minimize`, without ``criterion``.
    inputs : list, dict or JointDistribution
        One (low, high) pair or SciPy distribution for each input.
    threshold : float
    above : bool
        Describe f > threshold instead.

    Returns
    -------
    Excursion

    References
    ----------
    Bect, Ginsbourger, Li, Picheny and Vazquez (2012).

    Examples
    --------
    >>> from scipy import stats
    >>> result = fk.invert(np.sum, [stats.norm()] * 2, threshold=-6, budget=16, rng=0)
    >>> f"{result.probability:.1e}"
    '1.1e-05'
    """
    criterion = UncertaintyReduction(threshold, above)
    return _drive(
        functools.partial(Study, inputs, criterion, rng=rng), f, budget, n_initial, options
    )
