"""The learner on closures that its rules were not tuned on, and the fit in C."""

import ctypes
import tempfile
import warnings

import numpy as np
from harness import Table, in_units, timed
from suite import problems


def _ignition(rng):
    """Two competing Arrhenius steps. A hot spot grows and warms in a cold mixture."""

    def heat(X):
        T, fuel, oxygen, pressure = X.T
        rate = 2e7 * pressure * np.exp(-21000 / T) * oxygen + 40 * np.exp(-9000 / T) * fuel
        return np.minimum(1, 0.5 + oxygen) * fuel * rate / (1 + rate)

    batches = []
    for peak in np.linspace(520, 2000, 30):
        radius, mixing, swirl = rng.random((3, 1000))
        T = 500 + (peak - 500) * np.exp(-4 * radius**2)
        batches.append(
            np.column_stack([T, mixing, 0.5 * (1 - mixing * swirl), 1 + peak / 2000 * swirl])
        )
    return heat, [(500, 2000), (0, 1), (0, 0.5), (1, 2)], 1e-3, batches


def _hydrogen(rng):
    """Cantera over 2 µs, in partly burnt hydrogen and air: the changes of T and of water."""
    import cantera

    gas = cantera.Solution("h2o2.yaml")
    known = {}

    def react(T, ratio, burnt):
        gas.TPX = T, cantera.one_atm, {"H2": 2 * ratio, "O2": 1, "N2": 3.76}
        fresh = gas.Y
        gas.equilibrate("HP")
        gas.HPY = *gas.HP, fresh + burnt * (gas.Y - fresh)
        before = np.array([gas.T, gas["H2O"].Y[0]])
        reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
        cantera.ReactorNet([reactor]).advance(2e-6)
        return tuple([gas.T, gas["H2O"].Y[0]] - before)

    def closure(X):
        for point in map(tuple, X):
            known[point] = known.get(point) or react(*point)
        return np.array([known[tuple(x)] for x in X])

    most_burnt = np.linspace(0.02, 1, 20)
    batches = [rng.uniform([300, 0.4, 0], [900, 1.6, c], (500, 3)) for c in most_burnt]
    return closure, [(300, 900), (0.4, 1.6), (0, 1)], np.array([0.2, 5e-5]), batches


def _drift(rng):
    """The borehole's flow, for a cloud of cells that wanders through its eight inputs."""
    from fastkrig.functions import borehole

    def flow(U):
        low, high = np.array(borehole.inputs).T
        return borehole(low + (high - low) * U)

    centres = 0.5 + 0.35 * np.sin(np.linspace(0, 1, 60)[:, None] * np.arange(3, 11) + np.arange(8))
    batches = [c + 0.3 * (rng.random((500, 8)) - 0.5) for c in centres]
    return flow, [(0, 1)] * 8, 0.05, batches


CLOSURES = {"An ignition": _ignition, "Hydrogen in Cantera": _hydrogen, "A drifting region": _drift}


def _recipe(closure, tolerance, batches, rng):
    """Return the calls and answers of appending and refitting by hand, from a good start."""
    import fastkrig as fk

    X = rng.choice(np.vstack(batches), 30, replace=False)
    state = fk.Kriging().fit(X, closure(X)).to_state(4000)
    work = fk.core.workspace(state)
    calls = fitted = len(X)
    answers = []
    for Z in batches:
        mean, variance = np.empty((2, len(Z), np.size(tolerance)))
        rows = np.arange(len(Z))
        while len(rows):
            part = mean[rows]
            fk.core.predict_many(state, Z[rows], part, variance[: len(rows)], work)
            mean[rows] = part
            rows = rows[np.any(variance[: len(rows)] > tolerance**2, axis=1)]
            chosen = rows[:: max(-(-len(rows) // max(fk.core.size(state) // 32, 4)), 1)]
            if len(chosen):
                mean[chosen] = closure(Z[chosen]).reshape(len(chosen), -1)
                fk.core.append(state, Z[chosen], mean[chosen], work)
            calls += len(chosen)
            rows = np.setdiff1d(rows, chosen)
            if calls > 1.25 * fitted:
                fk.core.refit(state, work)
                fitted = calls
        answers.append(mean)
    return calls, np.vstack(answers)


def _wrong(answers, truth, tolerance):
    """Return the shares that are wrong, of all answers and of those over ten tolerances."""
    is_wrong = np.any(np.abs(answers.reshape(truth.shape) - truth) > 3 * tolerance, axis=1)
    is_reacting = np.any(np.abs(truth) > 10 * tolerance, axis=1)
    return f"{is_wrong.mean():.2%}", f"{is_wrong[is_reacting].mean():.2%}"


def _on_four_ranks(closure, bounds, tolerance, batches, shares):
    """Return the calls of four ranks that each have a quarter of the cells, run in turn."""
    import fastkrig as fk

    learners = [fk.Learner(closure, bounds, tolerance, rng=rank) for rank in range(4)]
    for Z in batches:
        news = []
        for learner, cells in zip(learners, np.array_split(Z, 4), strict=True):
            learner(cells)
            learner.share(lambda mine, news=news: news.append(mine) or [])
        if shares:
            for learner in learners:
                learner.share(lambda _, news=news: news)
    return sum(learner.n_calls for learner in learners)


def learner(race, seed=0):
    import fastkrig as fk

    warnings.simplefilter("ignore", fk.KrigingWarning)
    table = Table(
        "The learner on three closures",
        "Closure",
        "Answers",
        "Calls",
        "Wrong",
        "Where it reacts",
        "The recipe's calls",
        "Wrong",
        "Where it reacts",
        "Four ranks' calls, sharing and not",
        targets="under 0.5% wrong, 2% where it reacts, and at most twice the recipe's calls",
    )
    for title, make in CLOSURES.items():
        rng = np.random.default_rng(seed)
        closure, bounds, tolerance, batches = make(rng)
        truth = closure(np.vstack(batches)).reshape(-1, np.size(tolerance))
        alone = fk.Learner(closure, bounds, tolerance, rng=seed)
        answers = np.concatenate([alone(Z) for Z in batches])
        calls, by_recipe = _recipe(closure, tolerance, batches, rng)
        sharing = _on_four_ranks(closure, bounds, tolerance, batches, True)
        apart = _on_four_ranks(closure, bounds, tolerance, batches, False)
        table.add(
            f"{title}, {len(bounds)} inputs",
            f"{len(truth):,}",
            f"{alone.n_calls:,}",
            *_wrong(answers, truth, tolerance),
            f"{calls:,}",
            *_wrong(by_recipe, truth, tolerance),
            f"{sharing:,} and {apart:,}",
        )


def _time_fits(library, n, path):
    import fastkrig as fk

    X, y = map(np.ascontiguousarray, problems.runs(n))
    old = 4 * n // 5
    model = fk.Kriging().fit(X[:old], y[:old])
    fk.export_model(model, path)
    handle = ctypes.c_void_p()
    arguments = X.shape[1], 1, ctypes.c_size_t(n), X.ctypes, y.ctypes, ctypes.byref(handle)
    times = []
    for _ in range(3):
        state = model.to_state(n)
        work = fk.core.workspace(state)
        fk.core.append(state, X[old:], y[old:], work)
        library.fk_load(path.encode(), ctypes.byref(handle))
        library.fk_append(handle, ctypes.c_size_t(n - old), X[old:].ctypes, y[old:].ctypes, None)
        refits = (
            timed(lambda: library.fk_refit(handle))[1],
            timed(lambda s=state, w=work: fk.core.refit(s, w))[1],
        )
        library.fk_free(handle)
        fits = (
            timed(lambda: library.fk_fit(*arguments))[1],
            timed(lambda: fk.Kriging().fit(X, y))[1],
        )
        library.fk_free(handle)
        times.append([*fits, *refits])
    return np.min(times, axis=0)


def fit_in_c(race):
    from c_jobs import _built
    from threadpoolctl import threadpool_limits

    import fastkrig as fk

    fk.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        fk.export_library(folder)
        library = _built(folder, "plain.so")[0]
        heads = "Runs", "`fk_fit`", "`Kriging.fit`", "`fk_refit`", "`fk.core.refit`"
        table = Table("Fits in C and in Python", *heads, targets="at most twice Python's time")
        for n in 30, 100, 300, 1000:
            table.add(n, *map(in_units, _time_fits(library, n, f"{folder}/model.fkm")))


JOBS = learner, fit_in_c
