"""Sequential design: one ask-and-tell loop, and a criterion for each goal."""

from fastkrig.sequential.criterion import Criterion
from fastkrig.sequential.designs import optimal_design
from fastkrig.sequential.drivers import run
from fastkrig.sequential.exploration import IntegratedVariance, MaximumVariance, MutualInformation
from fastkrig.sequential.inversion import Excursion, UncertaintyReduction
from fastkrig.sequential.optimisation import (
    AugmentedExpectedImprovement,
    ConfidenceBound,
    ExpectedImprovement,
    ExpectedQuantileImprovement,
    KnowledgeGradient,
    log_expected_improvement,
    regret,
)
from fastkrig.sequential.study import Study

__all__ = [
    "AugmentedExpectedImprovement",
    "ConfidenceBound",
    "Criterion",
    "Excursion",
    "ExpectedImprovement",
    "ExpectedQuantileImprovement",
    "IntegratedVariance",
    "KnowledgeGradient",
    "MaximumVariance",
    "MutualInformation",
    "Study",
    "UncertaintyReduction",
    "log_expected_improvement",
    "optimal_design",
    "regret",
    "run",
]
