"""Exact Hamiltonian moves for a standard normal inside a polytope (Pakman and Paninski, 2014).

Between the walls a particle follows an ellipse. In the tangent of half the angle, the time to each
wall is the root of a quadratic, so no trigonometric function is called.
"""

from fastkrig.core.compiler.jit import Array, inner, jit
from fastkrig.core.covariance.assembly import dot
from fastkrig.core.linalg.blas import PLAIN, TRANSPOSED, dgemv
from fastkrig.core.simd.lanes import WIDTH, at_most, if_less, load, on_stack, splat, sqrt, store

NEVER = 1e300
STUCK = 10
# The rows of the scratch space. The first three go on from the walls' entries to the coordinates'.
CENTRE, POSITION, VELOCITY, TIMES = range(4)


@inner
def _first_wall(state: Array, width: int) -> tuple[int, float]:
    soonest = splat(NEVER)
    spill = on_stack(1, WIDTH)[0]
    for j in range(0, width, WIDTH):
        level = load(state, (CENTRE, j))
        swing = load(state, (POSITION, j))
        speed = load(state, (VELOCITY, j))
        slack = if_less(0.0, level + swing, level + swing, 0.0)
        bend = swing - level
        square = speed * speed + bend * slack
        root = sqrt(if_less(0.0, square, square, 0.0))
        above = if_less(0.0, speed, speed + root, slack)
        below = if_less(0.0, speed, bend, root - speed)
        times = if_less(0.0, at_most(square, below), above / below, NEVER)
        store(state, (TIMES, j), times)
        soonest = at_most(times, soonest)
    store(spill, 0, soonest)
    lane = 0
    for other in range(WIDTH):
        lane = other if spill[other] < spill[lane] else lane
    wall = lane
    while state[TIMES, wall] != spill[lane]:
        wall += WIDTH
    return wall, spill[lane]


@inner
def _travel(mirrors: Array, state: Array, width: int, most_bounces: int) -> int:
    """Move for a quarter of a turn, and return the bounces, or -1 if they were too many."""
    left = 1.0
    for bounces in range(most_bounces):
        wall, time = _first_wall(state, width)
        step = min(time, left)
        cosine = (1 - step * step) / (1 + step * step)
        sine = 2 * step / (1 + step * step)
        kick = (
            2 * (state[VELOCITY, wall] * cosine - state[POSITION, wall] * sine)
            if time < left
            else 0.0
        )
        wall = wall if time < left else 0
        for j in range(0, state.shape[1], WIDTH):
            position = load(state, (POSITION, j))
            velocity = load(state, (VELOCITY, j))
            store(state, (POSITION, j), position * cosine + velocity * sine)
            store(
                state,
                (VELOCITY, j),
                velocity * cosine - position * sine - load(mirrors, (wall, j)) * kick,
            )
        if time >= left:
            return bounces
        left = (left - step) / (1 + left * step)
    return -1


@jit
def run_chain(
    mirrors: Array,
    slacks: Array,
    inverse_stds: Array,
    point: Array,
    normals: Array,
    most_bounces: int,
    out: Array,
    state: Array,
) -> int:
    """Make one move for each row of `out`, and return how many were refused, or -1 if it is stuck.

    A row of `mirrors` is a wall's products with all the unit normals, padded, and then its own
    normal. `slacks` are the walls' at the origin. Each move first draws the Gaussian's centre,
    given noisy readings of the walls with the deviations 1/`inverse_stds`, which makes narrow
    places as wide as others.
    """
    m = len(mirrors)
    d = len(point)
    refused = 0
    width = (m + WIDTH - 1) // WIDTH * WIDTH
    walls = mirrors[:, width:]
    centre = state[CENTRE][width:]
    position = state[POSITION][width:]
    velocity = state[VELOCITY][width:]
    pulls = state[TIMES]
    in_a_row = 0
    for move in range(len(out)):
        dgemv((TRANSPOSED, d, m, 1.0, walls, point, 0.0, pulls))
        for i in range(m):
            pulls[i] = inverse_stds[i] * (inverse_stds[i] * pulls[i] + normals[move, d + i])
        dgemv((PLAIN, d, m, 1.0, walls, pulls, 0.0, centre))
        for k in range(d):
            position[k] = point[k] - centre[k]
            velocity[k] = normals[move, k]
        for row in CENTRE, POSITION, VELOCITY:
            dgemv((TRANSPOSED, d, m, 1.0, walls, state[row][width:], 0.0, state[row]))
        for i in range(width):
            state[CENTRE, i] = state[CENTRE, i] + slacks[i] if i < m else 1.0
        is_inside = _travel(mirrors, state, width, most_bounces) >= 0
        for k in range(d):
            position[k] += centre[k]
        for i in range(m):
            is_inside &= dot(walls[i], position, d) + slacks[i] >= 0
        refused += not is_inside
        in_a_row = 0 if is_inside else in_a_row + 1
        if in_a_row == STUCK:
            return -1
        for k in range(d):
            out[move, k] = point[k] = position[k] if is_inside else point[k]
    return refused
