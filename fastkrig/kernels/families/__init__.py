"""The kernel families, one a file. Those that the package itself uses are named here too."""

from fastkrig.kernels.families.exponential import Exponential
from fastkrig.kernels.families.gaussian import Gaussian
from fastkrig.kernels.families.matern32 import Matern32
from fastkrig.kernels.families.matern52 import Matern52
from fastkrig.kernels.families.power_exponential import PowerExponential
from fastkrig.kernels.families.spherical import Spherical

__all__ = ["Exponential", "Gaussian", "Matern32", "Matern52", "PowerExponential", "Spherical"]
