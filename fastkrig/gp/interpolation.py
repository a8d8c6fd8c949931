"""How far jitter keeps a process from passing through its exact runs."""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.gp.sites import Sites

# A model misses an exact run if it is off by this share of the deviation of y.
MISSED = 1e-2


def interpolation_warnings(sites: Sites, misses: Array) -> list[str]:
    """Judge by how much jitter makes a model miss its exact runs. `misses` has a row an output."""
    misses = np.atleast_2d(misses)
    spreads = np.std(sites.y, axis=0).reshape(-1, 1)
    shares = misses / np.where(spreads > 0, spreads, np.inf)
    output, site = np.unravel_index(np.argmax(shares), shares.shape)
    if not shares[output, site] > MISSED:
        return []
    name = repr(sites.output_names[output]) if sites.output_names else output
    where = f" in output {name}" if len(misses) > 1 else ""
    return [
        f"The model misses the run at {sites.points[site].tolist()} by {misses[output, site]:.3g}"
        f"{where}: close points differ more than this kernel allows. "
        'Use a rougher kernel or shorter length-scales, or nugget="estimate" if y is noisy.'
    ]
