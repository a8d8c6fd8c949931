"""Designs of experiments, on the unit cube unless said otherwise, and criteria to judge them."""

from fastkrig.design.covering import augment, minimax
from fastkrig.design.criteria import covering_radius, discrepancy, min_distance, phi_p
from fastkrig.design.latin import lhs
from fastkrig.design.measures import min_mmd, mmd
from fastkrig.design.scaling import scale
from fastkrig.design.scanning import RadialScan, radial_scan
from fastkrig.design.sequences import faure, halton, sobol

__all__ = [
    "RadialScan",
    "augment",
    "covering_radius",
    "discrepancy",
    "faure",
    "halton",
    "lhs",
    "min_distance",
    "min_mmd",
    "minimax",
    "mmd",
    "phi_p",
    "radial_scan",
    "scale",
    "sobol",
]
