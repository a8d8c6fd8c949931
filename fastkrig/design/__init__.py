"""Designs of experiments, on the unit cube unless said otherwise, and criteria to judge them."""

from fastkrig.design.balancing import balanced
from fastkrig.design.covering import augment, minimax
from fastkrig.design.criteria import covering_radius, min_distance, phi_p
from fastkrig.design.latin import lhs, nested
from fastkrig.design.lattices import lattice, orthogonal_lhs
from fastkrig.design.measures import min_mmd, mmd
from fastkrig.design.packing import maximin
from fastkrig.design.repulsion import determinantal, strauss
from fastkrig.design.scaling import scale
from fastkrig.design.scanning import RadialScan, radial_scan
from fastkrig.design.sequences import faure, halton, sobol
from fastkrig.design.uniformity import discrepancy, star_discrepancy

__all__ = [
    "RadialScan",
    "augment",
    "balanced",
    "covering_radius",
    "determinantal",
    "discrepancy",
    "faure",
    "halton",
    "lattice",
    "lhs",
    "maximin",
    "min_distance",
    "min_mmd",
    "minimax",
    "mmd",
    "nested",
    "orthogonal_lhs",
    "phi_p",
    "radial_scan",
    "scale",
    "sobol",
    "star_discrepancy",
    "strauss",
]
