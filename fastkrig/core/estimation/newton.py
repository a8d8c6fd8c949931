"""A local search for the likelihood's maximum.

It is Newton's method in a trust region, with the average information for the Hessian and one secant
correction. That takes about a third of the evaluations of L-BFGS-B, and as its steps do not shrink
with the gradient, it also crosses plateaus.
"""

from fastkrig.core.compiler.jit import control
from fastkrig.core.estimation.search import DERIVATIVES, Search, ask, evaluate
from fastkrig.core.linalg.trust_region import best_step, correct_curvature

# How far one step may move an entry of theta.
FIRST_RADIUS = 1.5
LARGEST_RADIUS = 3.0
MOST_STEPS = 200
# A gain this small is rounding. It must not choose theta where the likelihood is flat, as the
# restricted one is if the trend leaves one degree of freedom.
NO_GAIN = 1e-11
# A predicted gain below this that fails twice is lost in the likelihood's rounding errors.
ROUNDING_GAIN = 0.02


@control
def maximise_locally(search: Search, tolerance: float) -> bool:
    """Move `current` until a step promises less than the tolerance. Tell whether it converged."""
    entries = search.entries
    state = search.state[0]
    curvature = search.information
    size = len(entries)
    scratch = search.scratch
    gradient = scratch[0]
    step = scratch[1]
    fall = scratch[2]
    diagonal = scratch[3]
    box = scratch[4:6]
    rows = scratch[6:9]
    square = scratch[9:]
    radius = FIRST_RADIUS
    small_failures = 0
    n_steps = 0
    has_moved = True
    for i in range(size):
        entries[i].trial = entries[i].current
        gradient[i] = 0.0
        step[i] = 0.0
    evaluate(entries, state)
    while n_steps < MOST_STEPS:
        if has_moved:
            ask(state, DERIVATIVES)
            for i in range(size):
                fall[i] = gradient[i] - entries[i].gradient
                gradient[i] = entries[i].gradient
            correct_curvature(curvature, step, fall, diagonal)
        for i in range(size):
            entry = entries[i]
            step[i] = 0.0
            if has_moved:
                diagonal[i] = curvature[i, i] * (1 + 1e-10) + 1e-12
            # Damping by the gradient restrains the entries that the data say little about.
            curvature[i, i] = diagonal[i] + abs(entry.gradient) * (0.5 / radius)
            box[0, i] = max(entry.lower - entry.current, -radius)
            box[1, i] = min(entry.upper - entry.current, radius)
        predicted = best_step(curvature, gradient, box, step, square, rows)
        length = 0.0
        if not predicted > 0:
            return predicted == 0
        for i in range(size):
            entries[i].trial = entries[i].current + step[i]
            length = max(length, abs(step[i]))
        gain = evaluate(entries, state) - state.current_value
        has_moved = gain > NO_GAIN
        if has_moved:
            state.current_value = state.value
            n_steps = n_steps + 1
            for entry in entries:
                entry.current = entry.trial
        elif predicted < ROUNDING_GAIN:
            small_failures += 1
        if small_failures > 1 or (predicted < tolerance and not gain > 4 * tolerance):
            return True
        if gain > 0.6 * predicted:
            radius = min(max(radius, 2 * length), LARGEST_RADIUS)
        elif not gain > 0.25 * predicted:
            radius = length * (0.5 if gain > -predicted else 0.25)
    return False
