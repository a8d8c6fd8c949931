"""A fast kriging (Gaussian process) engine for computer experiments."""

from fastkrig import design, functions, plot, sensitivity
from fastkrig.errors import InputError, KrigingWarning, ModelFileError, NotFittedError
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.parameters import Estimate
from fastkrig.kernels.stationary import (
    Exponential,
    Gaussian,
    Matern32,
    Matern52,
    PowerExponential,
    Spherical,
)
from fastkrig.models.kriging import Kriging
from fastkrig.models.loading import load
from fastkrig.models.nested.model import NestedKriging
from fastkrig.models.trend import Trend
from fastkrig.models.validation import CrossValidation
from fastkrig.threads import get_num_threads, set_num_threads

__version__ = "0.1.0"

__all__ = [
    "CrossValidation",
    "Estimate",
    "Exponential",
    "Gaussian",
    "InputError",
    "Kernel",
    "Kriging",
    "KrigingWarning",
    "Matern32",
    "Matern52",
    "ModelFileError",
    "NestedKriging",
    "NotFittedError",
    "PowerExponential",
    "Spherical",
    "Trend",
    "design",
    "functions",
    "get_num_threads",
    "load",
    "plot",
    "sensitivity",
    "set_num_threads",
]
