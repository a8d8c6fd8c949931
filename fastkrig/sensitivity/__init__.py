"""Global sensitivity analysis: which inputs matter, and how."""

from fastkrig.sensitivity.chaos import chaos_indices
from fastkrig.sensitivity.effects import Effect, interaction, main_effects
from fastkrig.sensitivity.exact import exact_sobol_indices
from fastkrig.sensitivity.indices import SobolIndices, SubsetIndices
from fastkrig.sensitivity.pick_freeze import analyze_sobol, sobol_indices, sobol_sample
from fastkrig.sensitivity.regression import (
    RegressionCoefficients,
    regression_coefficients,
)
from fastkrig.sensitivity.shapley import ShapleyEffects, shapley_effects

__all__ = [
    "Effect",
    "RegressionCoefficients",
    "ShapleyEffects",
    "SobolIndices",
    "SubsetIndices",
    "analyze_sobol",
    "chaos_indices",
    "exact_sobol_indices",
    "interaction",
    "main_effects",
    "regression_coefficients",
    "shapley_effects",
    "sobol_indices",
    "sobol_sample",
]
