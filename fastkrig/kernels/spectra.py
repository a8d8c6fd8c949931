"""The spectral laws that several families share, as the lengths of frequencies in k inputs.

Each takes upper tail probabilities, so that a caller can draw high frequencies on purpose.
"""

import numpy as np

from fastkrig.core.compiler.jit import Array


def student_lengths(nu: float, k: int, tails: Array) -> Array:
    """Return quantiles for the Matérn profile uᵛ·Kᵥ(u), whose spectral law is Student's."""
    from scipy.special import betaincinv

    return np.sqrt(1 / np.maximum(betaincinv(nu, k / 2, tails), 1e-24) - 1)


def gaussian_lengths(rates: Array | float, k: int, tails: Array) -> Array:
    """Return quantiles for the profile exp(-rate·u²). Random rates give a mixture of those."""
    from scipy.special import gammainccinv

    return 2 * np.sqrt(gammainccinv(k / 2, tails) * rates)
