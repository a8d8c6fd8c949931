from typing import NamedTuple
import numpy as np
class Found(NamedTuple):
    theta: object
    variance: float
def estimate_exact(problem, restricted, n_starts):
    return Found(problem.space.start(2.0, 1e-3), 1.0)
