"""How much a fit flatters itself."""

import numpy as np

from fastkrig.models.likelihood import Evaluation, Likelihood

# An entry of theta counts in full once the data fix it much more tightly than this deviation.
VAGUE = 2.0


def effective_parameters(likelihood: Likelihood, at: Evaluation) -> float:
    """Count the directions of theta that the data inform. An input that is switched off counts for none."""
    if not at.theta.size:
        return 0.0
    likelihood.gradient(at)
    space = likelihood.space
    is_inside = (at.theta > space.lower) & (at.theta < space.upper)
    strengths = np.linalg.eigvalsh(likelihood.information(at)[np.ix_(is_inside, is_inside)]).clip(0) * VAGUE**2
    return float(np.sum(strengths / (1 + strengths)))
