"""Multi-start maximisation of the likelihood: where local searches start, and when to add more.

A round evaluates some starts, searches from the best of them, and keeps the result if it is the
best so far. Most fits need one round. The others serve data that are known to trap it.
"""

import math
from typing import Any

from fastkrig.core.compiler.jit import control, jit
from fastkrig.core.estimation.newton import NO_GAIN, maximise_locally
from fastkrig.core.estimation.search import (
    CUSTOM,
    LENGTHSCALE,
    NUGGET,
    OTHER,
    PATTERN,
    PERIOD,
    POWER,
    VARIANCE,
    Search,
    ask,
    evaluate,
)

# The strategies, which are bits. The first round starts from the `FORMER` result or `ISOTROPIC`
# length-scales, whose periods are the former ones unless there is a `PERIOD_SCAN`. Each of the
# others stands for the further rounds of one function below.
FORMER, ISOTROPIC, PERIOD_SCAN, IF_UNCORRELATED, IF_PATTERN, HARMONICS, IF_POOR = (
    1 << bit for bit in range(7)
)
FROM_SCRATCH = ISOTROPIC | PERIOD_SCAN | IF_UNCORRELATED | IF_PATTERN | HARMONICS | IF_POOR

ISOTROPIC_STARTS = 5
CUSTOM_ROUNDS = 6
RANDOM_STARTS_A_ROUND = 4
ROUGH_TOLERANCE = 0.05
# Starts have a large nugget, as the likelihood is flat where that is small.
FIRST_NUGGET = 1e-2
FIRST_POWER = 1.8
# Periods are tried at steps of a fraction of a cycle over an input's range, and at most so many.
CYCLES_A_STEP = 0.2
MOST_PERIODS = 400
# A period, or a constant of a law that the kernel obeys, changes which functions are possible at
# all. Without noise its optimum is very narrow, so a search follows it while a jitter decreases.
FIRST_JITTER = 1e-2
JITTER_RATIO = 1e-2
LAST_JITTER = 1e-12
# Residuals of neighbours that agree by this many standard errors are not noise. With many runs a
# false alarm is costly, and a true pattern is plain, so it takes one more.
SIGNIFICANT = 2.0
MANY_RUNS = 400
FINER = 4.0
# A fit is poor if it gains less than this a run, which is about a Q² of one half.
POOR_GAIN = 0.35
EXTRA_ROUNDS = 4
# A later optimum must be this much higher, so that rounding does not choose. One that only chance
# found must be clearly higher, as few runs have many optima of one height.
MARGIN = 1e-3
CLEAR_MARGIN = 2.0
# A length-scale this many times the shortest switches its input off, and has no gradient.
SWITCHED_OFF = 1e3
# Random starts come from Park and Miller's generator.
MULTIPLIER = 48271
MODULUS = 2**31 - 1
SEED = 2**30 + 12345


@control
def set_start(entries: Any, lengthscale: float, nugget: float, power: float) -> None:
    """Set the trial from values by role. The length-scale is in units of an input's range."""
    for entry in entries:
        value = 1.0
        if entry.role == NUGGET:
            value = nugget
        elif entry.role == POWER:
            value = power
        elif entry.role == LENGTHSCALE or entry.role == CUSTOM:
            value = lengthscale
        entry.trial = min(max(math.log(value) + entry.stagger, entry.lower), entry.upper)


@control
def leave_plateaus(entries: Any) -> None:
    """Set the origin to the best theta, with no length-scale so long that it has no gradient."""
    limit = math.inf
    for entry in entries:
        if entry.role == LENGTHSCALE:
            limit = min(limit, entry.best + math.log(SWITCHED_OFF))
    for entry in entries:
        shorter = min(entry.best, limit) if entry.role == LENGTHSCALE else entry.best
        entry.origin = min(max(shorter, entry.lower), entry.upper)


@control
def _has(state: Any, role: int) -> bool:
    return state.roles >> role & 1 != 0


@control
def _extreme_lengthscales(state: Any) -> tuple[float, float]:
    """Return about the points' spacing, and well beyond their diameter."""
    shortest = 0.5 * math.exp(-math.log(state.n_in_frame) / state.n_inputs)
    return shortest, 5 * math.sqrt(state.n_inputs)


@control
def _begin_round(state: Any) -> None:
    is_narrow = (_has(state, PERIOD) or _has(state, CUSTOM)) and not _has(state, NUGGET)
    state.current_value = math.nan
    state.jitter = FIRST_JITTER if is_narrow else 0.0


@control
def _try_start(entries: Any, state: Any) -> None:
    """Make the trial the round's start if it is the best, perhaps with the variance that suits."""
    for _ in range(2 if _has(state, VARIANCE) else 1):
        value = evaluate(entries, state)
        is_best = value > state.current_value + 100 * NO_GAIN or math.isnan(state.current_value)
        if is_best:
            state.current_value = value
        for entry in entries:
            if is_best:
                entry.current = entry.trial
            if entry.role == VARIANCE:
                entry.trial += state.variance_step


@control
def _end_round(search: Search, bar: float) -> None:
    """Search from the round's best start, and keep the result if it also passes a bar."""
    entries = search.entries
    state = search.state[0]
    if math.isnan(state.current_value):
        return
    while state.jitter:
        maximise_locally(search, ROUGH_TOLERANCE)
        state.jitter = state.jitter * JITTER_RATIO if state.jitter > 2 * LAST_JITTER else 0.0
        state.current_value = math.nan
        for entry in entries:
            entry.trial = entry.current
        _try_start(entries, state)
    has_converged = maximise_locally(search, state.tolerance)
    if state.current_value > bar and state.current_value > state.best_value + MARGIN:
        state.best_value = state.current_value
        state.has_converged = has_converged
        for entry in entries:
            entry.best = entry.current


@control
def _set_isotropic_start(entries: Any, state: Any, number: int) -> None:
    shortest, longest = _extreme_lengthscales(state)
    ratio = math.exp(math.log(longest / shortest) * number / (ISOTROPIC_STARTS - 1))
    set_start(entries, shortest * ratio, FIRST_NUGGET, FIRST_POWER)
    for entry in entries:
        if entry.role == PERIOD:
            entry.trial = entry.origin
        elif not math.isnan(entry.given):
            entry.trial = entry.given


@control
def _scan_periods(entries: Any, state: Any) -> None:
    """Scan each period that has no start, as every count of cycles is an optimum of its own."""
    for entry in entries:
        if entry.role == PERIOD:
            entry.origin = 0.0 if math.isnan(entry.given) else entry.given
    for period in entries:
        if period.role == PERIOD and math.isnan(period.given):
            _begin_round(state)
            state.jitter *= 10
            for step in range(min(int(state.n_in_frame / 3 / CYCLES_A_STEP) + 2, MOST_PERIODS)):
                period.origin = -math.log(CYCLES_A_STEP * (step + 1))
                _set_isotropic_start(entries, state, ISOTROPIC_STARTS - 2)
                for entry in entries:
                    if entry.role == NUGGET:
                        entry.trial = math.log(10 * FIRST_NUGGET)
                _try_start(entries, state)
            period.origin = period.current


@control
def _random_rounds(search: Search, count: int, bar: float) -> None:
    """Search from seeded random starts, each the best of a few."""
    entries = search.entries
    state = search.state[0]
    shortest, longest = _extreme_lengthscales(state)
    for _ in range(count):
        _begin_round(state)
        for _ in range(RANDOM_STARTS_A_ROUND):
            set_start(entries, shortest, 1e-6, 0.8)
            for entry in entries:
                entry.origin = entry.trial
            set_start(entries, longest, 1.0, 2.0)
            for entry in entries:
                spread = 2.0 if entry.role == OTHER or entry.role == PERIOD else 0.0
                low = max(entry.origin - spread, entry.lower)
                high = min(entry.trial + spread, entry.upper)
                state.seed = state.seed * MULTIPLIER % MODULUS
                entry.trial = low + (high - low) * state.seed / MODULUS
            _try_start(entries, state)
        _end_round(search, bar)


@control
def _if_uncorrelated(search: Search) -> None:
    """Search again if the result is hardly better than no correlation at all.

    On that plateau, chance makes small optima. Rough responses to few inputs end there from
    isotropic starts, so each input gets a start in which it alone matters.
    """
    entries = search.entries
    state = search.state[0]
    n_scales = 0
    for entry in entries:
        if entry.role == LENGTHSCALE:
            n_scales += 1
    if state.best_value - state.uncorrelated > min(10 * (n_scales + 1), state.n_runs):
        return
    # Nothing tells which parameters of a user's kernel should start alike.
    if _has(state, CUSTOM):
        _random_rounds(search, CUSTOM_ROUNDS, -math.inf)
    if n_scales == 0:
        return
    longest = _extreme_lengthscales(state)[1]
    _begin_round(state)
    set_start(entries, longest / 5, FIRST_NUGGET, FIRST_POWER)
    _try_start(entries, state)
    _end_round(search, -math.inf)
    _begin_round(state)
    for entry in entries:
        if entry.role != LENGTHSCALE:
            continue
        for is_longer in range(2):
            set_start(entries, 2 * longest, 10 * FIRST_NUGGET, FIRST_POWER)
            entry.trial = math.log(0.3 / math.sqrt(state.n_runs) if is_longer else 1 / state.n_runs)
            _try_start(entries, state)
    _end_round(search, -math.inf)


@control
def _if_pattern(search: Search) -> None:
    """Search again if what the result takes for noise has a pattern.

    The starts have length-scales that shrink to the points' own spacing, all together or one at a
    time, and then less noise.
    """
    entries = search.entries
    state = search.state[0]
    state.jitter = 0.0
    for entry in entries:
        entry.trial = entry.best
    evaluate(entries, state)
    ask(state, PATTERN)
    threshold = SIGNIFICANT + 1 if state.n_runs > MANY_RUNS else SIGNIFICANT
    if not state.pattern > threshold:
        return
    leave_plateaus(entries)
    _begin_round(state)
    for moved in range(-1, len(entries)):
        limit = math.log(2 * state.spacing)
        while limit < 0:
            is_finer = False
            for i in range(len(entries)):
                entry = entries[i]
                entry.trial = math.log(FIRST_NUGGET) if entry.role == NUGGET else entry.origin
                if entry.role == LENGTHSCALE and (moved < 0 or moved == i):
                    entry.trial = min(entry.origin, limit)
                    is_finer |= entry.origin > limit + 1
            if is_finer:
                _try_start(entries, state)
            limit += math.log(FINER)
    _end_round(search, -math.inf)
    _begin_round(state)
    for power in range(1, 5):
        for entry in entries:
            entry.trial = entry.origin
            if entry.role == NUGGET:
                entry.trial -= power * math.log(100.0)
        _try_start(entries, state)
    _end_round(search, -math.inf)


@control
def _harmonics(search: Search) -> None:
    """Try fractions of each period, as a multiple of the true one fits almost as well."""
    entries = search.entries
    state = search.state[0]
    for period in entries:
        if period.role != PERIOD or not math.isnan(period.given):
            continue
        for k in range(3):
            _begin_round(state)
            for entry in entries:
                entry.trial = entry.best
            period.trial -= math.log(1 + (1 << k))  # a half, a third and a fifth
            _try_start(entries, state)
            _end_round(search, state.best_value + CLEAR_MARGIN)


@control
def run_search(search: Search) -> None:
    """Set the entries' `best`, and the state's `best_value`, which is -inf if all starts fail."""
    entries = search.entries
    state = search.state[0]
    strategies = state.strategies
    n = state.n_runs
    state.roles = 0
    state.seed = SEED
    state.n_evaluations = 0
    state.best_value = -math.inf
    for entry in entries:
        state.roles |= 1 << entry.role
        entry.origin = entry.best
    if not state.tolerance:
        # A gain of no statistical weight, and far less where evaluations are cheap.
        state.tolerance = min(1e-9 * math.exp(12 * math.log(max(n / 20, 1.0))), n / 4000)
    if strategies & PERIOD_SCAN:
        _scan_periods(entries, state)
    _begin_round(state)
    if strategies & FORMER:
        for entry in entries:
            entry.trial = entry.best
        _try_start(entries, state)
    if strategies & ISOTROPIC:
        for number in range(ISOTROPIC_STARTS):
            _set_isotropic_start(entries, state, number)
            _try_start(entries, state)
    _end_round(search, -math.inf)
    if strategies & IF_UNCORRELATED:
        _if_uncorrelated(search)
    if strategies & IF_PATTERN and _has(state, NUGGET):
        _if_pattern(search)
    if strategies & HARMONICS:
        _harmonics(search)
    is_poor = not state.best_value - state.uncorrelated > POOR_GAIN * n + len(entries)
    if strategies & IF_POOR and is_poor:
        _random_rounds(search, EXTRA_ROUNDS, state.best_value + CLEAR_MARGIN)
    _random_rounds(search, state.n_random, -math.inf)
    state.jitter = 0.0


@jit
def maximise(search: Search) -> None:
    """Run a search for a caller in Python."""
    run_search(search)
