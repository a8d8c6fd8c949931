"""The flow: a disc of hot air, stirred into cold oxygen by steady vortices in a periodic square.

Each step transports the cells at constant density, and then lets them react.
"""

import numba
import numpy as np

HOT_AIR = (3500.0, 0.23, 0, 0, 0, 0.77)
COLD_OXYGEN = (1500.0, 1.0, 0, 0, 0, 0)
# The greatest speed and the diffusivity, in units of the square's side and of the time step.
SPEED = 0.008
DIFFUSIVITY = 1e-5


def initial_cells(side):
    """Return an array of shape (side, side, 6)."""
    x, y = (np.indices((side, side)) + 0.5) / side
    share = 0.5 + 0.5 * np.tanh((0.3 - np.hypot(x - 0.45, y - 0.4)) / 0.03)
    return share[..., None] * HOT_AIR + (1 - share[..., None]) * COLD_OXYGEN


@numba.njit(parallel=True, cache=True)
def transport(cells):
    """Return the cells a step later, by upwind differences in as many parts as stability needs."""
    side = len(cells)
    parts = int(2 * SPEED * side + 4 * DIFFUSIVITY * side**2) + 1
    courant = SPEED * side / parts
    mixing = DIFFUSIVITY * side**2 / parts
    angles = 2 * np.pi * (np.arange(side) + 0.5) / side
    sines = np.sin(angles)
    cosines = np.cos(angles)
    for _ in range(parts):
        old = cells
        cells = np.empty_like(cells)
        for i in numba.prange(side):
            west = (i + side - 1) % side
            east = (i + 1) % side
            for j in range(side):
                south = (j + side - 1) % side
                north = (j + 1) % side
                u = courant * sines[i] * cosines[j]
                v = -courant * cosines[i] * sines[j]
                for k in range(6):
                    own = old[i, j, k]
                    cells[i, j, k] = (
                        own
                        + (mixing + max(u, 0)) * (old[int(west), j, k] - own)
                        + (mixing - min(u, 0)) * (old[int(east), j, k] - own)
                        + (mixing + max(v, 0)) * (old[i, south, k] - own)
                        + (mixing - min(v, 0)) * (old[i, north, k] - own)
                    )
    return cells
