"""Each stationary family's textbook formula, in the scaled distance u and its shape parameter."""

import numpy as np
from scipy import special

PROFILES = {
    "Exponential": lambda u, p: np.exp(-u),
    "Matern32": lambda u, p: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "Matern52": lambda u, p: (1 + 5**0.5 * u + 5 * u**2 / 3) * np.exp(-(5**0.5) * u),
    "Gaussian": lambda u, p: np.exp(-(u**2) / 2),
    "PowerExponential": lambda u, p: np.exp(-(u**p)),
    "Spherical": lambda u, p: np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0.0),
    "Wendland": lambda u, p: np.where(u < 1, 1 - 10 * u**2 + 20 * u**3 - 15 * u**4 + 4 * u**5, 0.0),
    "Matern": lambda u, nu: _matern(np.maximum(np.sqrt(2 * nu) * u, 1e-300), nu),
    "RationalQuadratic": lambda u, alpha: (1 + u**2 / (2 * alpha)) ** -alpha,
    "Sinc": lambda u, p: np.sinc(u),
    "Cosine": lambda u, p: np.cos(2 * np.pi * u),
    "Periodic": lambda u, lengthscale: np.exp(-2 * np.sin(np.pi * u) ** 2 / lengthscale**2),
}


def _matern(s, nu):
    with np.errstate(all="ignore"):
        return np.where(
            s < 1e-100, 1.0, 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
        )
