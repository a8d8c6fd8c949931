"""One step of a trust-region ascent inside a box."""

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.linalg.blas import LOWER, NOT_UNIT, PLAIN, TRANSPOSED, dpotrf, dtrsv


@inner
def best_step(
    curvature: Array, slope: Array, box: Array, step: Array, square: Array, rows: Array
) -> float:
    """Maximise slope·s - sᵀ·curvature·s / 2 for box[0] <= s <= box[1], and return the maximum.

    The box holds zero, and `step` is zero on entry. This is the primal active-set method, so every
    pass gains. `square` is scratch space like `curvature`, and `rows` has three rows like `slope`.
    """
    size = len(slope)
    residual = rows[0]
    move = rows[1]
    held = rows[2]
    for i in range(size):
        residual[i] = slope[i]
        held[i] = 1.0 if box[1 if slope[i] > 0 else 0, i] == 0 else 0.0
    for _ in range(4 * size):
        for i in range(size):
            move[i] = 0.0 if held[i] else residual[i]
            for j in range(size):
                square[i, j] = 0.0 if held[i] or held[j] else curvature[i, j]
            square[i, i] += held[i]
        if dpotrf((LOWER, size, square)) != 0:
            break
        dtrsv((LOWER, PLAIN, NOT_UNIT, size, square, move))
        dtrsv((LOWER, TRANSPOSED, NOT_UNIT, size, square, move))
        length = 1.0
        changed = -1
        for i in range(size):
            room = box[1 if move[i] > 0 else 0, i] - step[i]
            if abs(room) < length * abs(move[i]):
                length = room / move[i]
                changed = i
        for i in range(size):
            step[i] += length * move[i]
            for j in range(size):
                residual[j] -= length * move[i] * curvature[i, j]
        if changed >= 0:
            step[changed] = box[1 if move[changed] > 0 else 0, changed]
        else:
            for i in range(size):
                if held[i] and (box[1 if residual[i] > 0 else 0, i] - step[i]) * residual[i] > 0:
                    changed = i
            if changed < 0:
                break
        held[changed] = 1.0 - held[changed]
    gain = 0.0
    for i in range(size):
        gain += step[i] * (slope[i] + residual[i]) / 2
    return gain


@inner
def correct_curvature(curvature: Array, step: Array, fall: Array, expected: Array) -> None:
    """Make the curvature explain the slope's fall over a step: Powell's damped BFGS.

    `fall` is overwritten, and `expected` is scratch space.
    """
    size = len(step)
    modelled = 0.0
    observed = 0.0
    for i in range(size):
        expected[i] = 0.0
        for j in range(size):
            expected[i] += curvature[i, j] * step[j]
        modelled = modelled + step[i] * expected[i]
        observed = observed + step[i] * fall[i]
    if not modelled > 1e-12:
        return
    if observed < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - observed)
        observed = 0.2 * modelled
        for i in range(size):
            fall[i] = share * fall[i] + (1 - share) * expected[i]
    for i in range(size):
        for j in range(size):
            curvature[i, j] += fall[i] * fall[j] / observed - expected[i] * expected[j] / modelled
