"""A fast kriging (Gaussian process) engine for computer experiments."""

from fastkrig import core, design, functions, plot, sensitivity, sequential
from fastkrig.embed.library import export_library
from fastkrig.embed.model_file import export_model
from fastkrig.embed.source import export_c
from fastkrig.errors import InputError, KrigingWarning, ModelFileError, NotFittedError
from fastkrig.gp.sample_paths import Paths, prior_paths
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import Trend
from fastkrig.inputs.categories import Categorical, Integer
from fastkrig.inputs.joint import JointDistribution
from fastkrig.kernels.algebra import Anova, Product, Sum
from fastkrig.kernels.base import Kernel
from fastkrig.kernels.categories import LevelCorrelation
from fastkrig.kernels.custom import CustomKernel, Warped
from fastkrig.kernels.families.brownian import Brownian
from fastkrig.kernels.families.constant import Constant
from fastkrig.kernels.families.cosine import Cosine
from fastkrig.kernels.families.exponential import Exponential
from fastkrig.kernels.families.gaussian import Gaussian
from fastkrig.kernels.families.linear import Linear
from fastkrig.kernels.families.matern import Matern
from fastkrig.kernels.families.matern32 import Matern32
from fastkrig.kernels.families.matern52 import Matern52
from fastkrig.kernels.families.periodic import Periodic
from fastkrig.kernels.families.power_exponential import PowerExponential
from fastkrig.kernels.families.rational_quadratic import RationalQuadratic
from fastkrig.kernels.families.sinc import Sinc
from fastkrig.kernels.families.spherical import Spherical
from fastkrig.kernels.families.white import White
from fastkrig.kernels.parameters import Estimate
from fastkrig.loading import load
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.constrained.constraints import Bounded, Concave, Convex, Monotone
from fastkrig.models.constrained.model import ConstrainedKriging
from fastkrig.models.kriging import Kriging
from fastkrig.models.many import KrigingBatch, fit_many
from fastkrig.models.model_average import ModelAverage
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_output.model import MultiOutputKriging
from fastkrig.models.nested.model import NestedKriging
from fastkrig.models.vecchia.model import VecchiaKriging
from fastkrig.runtime.threads import get_num_threads, set_num_threads
from fastkrig.selection.inputs import InputSelection, select_inputs
from fastkrig.selection.models import ModelSelection, select_model
from fastkrig.sequential.loop.drivers import invert, minimize, pareto
from fastkrig.sequential.loop.optimizer import Optimizer
from fastkrig.validation.scores import Validation
from fastkrig.validation.variogram import Variogram, variogram, variogram_cloud

__version__ = "0.1.0"

__all__ = [
    "Anova",
    "AutoKriging",
    "Bounded",
    "Brownian",
    "Categorical",
    "Concave",
    "Constant",
    "ConstrainedKriging",
    "Convex",
    "Cosine",
    "CustomKernel",
    "Estimate",
    "Exponential",
    "Gaussian",
    "InputError",
    "InputSelection",
    "Integer",
    "JointDistribution",
    "Kernel",
    "Kriging",
    "KrigingBatch",
    "KrigingWarning",
    "LevelCorrelation",
    "Linear",
    "Matern",
    "Matern32",
    "Matern52",
    "ModelAverage",
    "ModelFileError",
    "ModelSelection",
    "Monotone",
    "MultiFidelityKriging",
    "MultiOutputKriging",
    "NestedKriging",
    "NotFittedError",
    "Optimizer",
    "Paths",
    "Periodic",
    "PowerExponential",
    "Product",
    "RationalQuadratic",
    "Sinc",
    "Spherical",
    "Sum",
    "Transform",
    "Trend",
    "Validation",
    "Variogram",
    "VecchiaKriging",
    "Warped",
    "White",
    "core",
    "design",
    "export_c",
    "export_library",
    "export_model",
    "fit_many",
    "functions",
    "get_num_threads",
    "invert",
    "load",
    "minimize",
    "pareto",
    "plot",
    "prior_paths",
    "select_inputs",
    "select_model",
    "sensitivity",
    "sequential",
    "set_num_threads",
    "variogram",
    "variogram_cloud",
]
