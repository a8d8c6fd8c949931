"""A small real simulator: a population that drifts, diffuses and grows along a river.

It solves u_t + v·u_x = D·u_xx + r·u(1 - u) on [0, 1] up to t = 1, by upwind finite volumes.
"""

import numpy as np

# The speed v, the diffusivity D, the rate r, and the place and height of the first patch.
INPUTS = [(0.1, 0.5), (0.002, 0.01), (0.5, 4.0), (0.15, 0.35), (0.2, 0.8)]
TIMES = 50


def field(X, cells=100):
    """Return u at 50 times in each cell, as one row a run."""
    speed, diffusivity, rate, place, height = X.T[:, :, None]
    x = (np.arange(cells) + 0.5) / cells
    steps = 1 + int((0.5 * cells + 0.02 * cells**2) / 40)
    u = height * np.exp(-(((x - place) / 0.08) ** 2))
    dt = 1 / (TIMES * steps)
    frames = []
    for _ in range(TIMES):
        for _ in range(steps):
            padded = np.pad(u, ((0, 0), (1, 1)), "edge")
            fluxes = speed * padded[:, :-1] - diffusivity * cells * np.diff(padded)
            u = u + dt * (rate * u * (1 - u) - cells * np.diff(fluxes))
        frames.append(u)
    return np.hstack(frames)


def downstream(X, cells):
    """Return the population between 0.6 and 0.8 at the end. Fewer cells are a coarser code."""
    return field(X, cells)[:, -cells:][:, 3 * cells // 5 : 4 * cells // 5].mean(axis=1)
