"""Whole studies in one call: `minimize` and `invert`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.inputs.checks import Seed
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.inversion import Excursion
from fastkrig.sequential.optimizer import Optimizer
from fastkrig.sequential.running import run
from fastkrig.sequential.study import Study
from fastkrig.storage import archive


def _drive(
    make: "functools.partial[Any]",
    f: Any,
    budget: int,
    n_initial: int | None,
    options: dict[str, Any],
) -> Any:
    names = "batch_size", "vectorized", "executor", "callback", "progress"
    running = {name: options.pop(name) for name in names if name in options}
    X0, y0, path = (options.pop(name, None) for name in ("X0", "y0", "checkpoint"))
    if (X0 is None) != (y0 is None):
        raise InputError(
            "X0 and y0 are the earlier runs' points and results. Give both or neither."
        )
    known = [*inspect.signature(Study).parameters][1 + (make.func is Study) :]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(
            f"There is no option {unknown[0]!r}. There are {[*known, *names, 'X0', 'y0']}."
        )
    study = make(n_initial=n_initial, **options)
    if n_initial is None:
        study._n_initial = min(study._n_initial, max(checks.check_count("budget", budget) // 2, 3))
    if path is not None and archive.check_path(path).exists():
        wanted = study._options()
        study = Study.load(path, make.args[0], checkpoint=True)
        if differences := [
            name
            for name, value in study._options().items()
            if value != wanted[name] and name != "n_initial"
        ]:
            raise InputError(
                f"The study in {path} differs in its {' and '.join(differences)}. "
                "Match it, or choose another file."
            )
    else:
        study._checkpoint = path
        if X0 is not None:
            study.tell(X0, y0)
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
        From one point, of shape (d,), to a number. NaN or an exception is a failed run.
    bounds : list or dict
        One (low, high) pair an input.
    budget : int
        How many times f is called.
    n_initial : int, optional
        How many runs fill the box first. The default is 2d + 6, and at most half the budget.
    rng : int or numpy.random.Generator, optional
    **options
        ``X0`` and ``y0``, earlier runs to start from. ``checkpoint``, a file that keeps every
        finished run, and from which the same call resumes. Those of `Optimizer`: ``criterion``,
        ``n_constraints``, ``kernel``, ``trend``, ``nugget``, ``candidates``. Those of
        `sequential.run`: ``batch_size``, ``vectorized``, ``executor``, ``callback``, ``progress``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Beside ``x``, ``fun``, ``success``, ``message``, ``nfev`` and ``nit``, it has all runs as
        ``X``, ``y`` and ``constraints``, the best feasible value after each as ``history``, and
        ``model``.
    """
    return _drive(functools.partial(Optimizer, bounds, rng=rng), f, budget, n_initial, options)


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
    inputs : list or dict
        One (low, high) pair or SciPy distribution for each independent input.
    threshold : float
    above : bool
        Describe f > threshold instead.

    Returns
    -------
    Excursion
    """
    criterion = UncertaintyReduction(threshold, above)
    return _drive(
        functools.partial(Study, inputs, criterion, rng=rng), f, budget, n_initial, options
    )
