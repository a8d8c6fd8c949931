"""How much a fit flatters itself."""

import numpy as np

from fastkrig.estimation.likelihood import Evaluation, Likelihood

# An entry of theta counts in full once the data fix it much more tightly than this deviation.
VAGUE = 2.0


def effective_parameters(likelihood: Likelihood, at: Evaluation) -> float:
    """Count the directions of theta that the data inform.

    An input that is switched off counts for none.
    """
    if not at.theta.size:
        return 0.0
    space = likelihood.space
    is_inside = (at.theta > space.lower) & (at.theta < space.upper)
    both = likelihood.information(at)
    size = len(at.theta)
    from_data = both - likelihood.prior.slopes(at.theta)[1] if likelihood.prior else both
    inside = np.ix_(is_inside, is_inside)
    return float(
        np.trace(np.linalg.lstsq((both + np.eye(size) / VAGUE**2)[inside], from_data[inside])[0])
    )
