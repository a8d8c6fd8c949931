"""Figures. Each function draws on the axes that you pass, or on new ones, and returns them.

They need matplotlib, which the extra ``plot`` installs.
"""

from fastkrig.plot.studies import design, interaction, main_effects, radial_scan, sobol_indices

__all__ = ["design", "interaction", "main_effects", "radial_scan", "sobol_indices"]
