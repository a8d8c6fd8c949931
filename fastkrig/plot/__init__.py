"""Figures. Each function draws on the axes that you pass, or on new ones, and returns them.

They need matplotlib, which the extra ``plot`` installs.
"""

from fastkrig.plot.categorical import levels
from fastkrig.plot.designs import design, radial_scan
from fastkrig.plot.models import band, maps, slices, validation
from fastkrig.plot.sequential import convergence, criterion, excursion, front
from fastkrig.plot.simulators import fidelities, outputs
from fastkrig.plot.studies import interaction, main_effects, selection, sobol_indices
from fastkrig.plot.uncertainty import posterior, propagation, shapley_effects
from fastkrig.plot.variograms import variogram, variogram_cloud

__all__ = [
    "band",
    "convergence",
    "criterion",
    "design",
    "excursion",
    "fidelities",
    "front",
    "interaction",
    "levels",
    "main_effects",
    "maps",
    "outputs",
    "posterior",
    "propagation",
    "radial_scan",
    "selection",
    "shapley_effects",
    "slices",
    "sobol_indices",
    "validation",
    "variogram",
    "variogram_cloud",
]
