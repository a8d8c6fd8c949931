"""Figures. Each function draws on the axes that you pass, or on new ones, and returns them.

They need matplotlib, which the extra ``plot`` installs.
"""

from fastkrig.plot.models import band, maps, slices, validation, variogram
from fastkrig.plot.sequential import convergence, criterion, excursion
from fastkrig.plot.studies import (
    design,
    interaction,
    main_effects,
    radial_scan,
    selection,
    sobol_indices,
)

__all__ = [
    "band",
    "convergence",
    "criterion",
    "design",
    "excursion",
    "interaction",
    "main_effects",
    "maps",
    "radial_scan",
    "selection",
    "slices",
    "sobol_indices",
    "validation",
    "variogram",
]
