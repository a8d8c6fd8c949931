"""Sequential design: one ask-and-tell loop, and a criterion for each goal."""

from fastkrig.sequential.answers.excursion import Excursion
from fastkrig.sequential.answers.front import hypervolume
from fastkrig.sequential.answers.minimum import regret
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.criteria.confidence_bound import ConfidenceBound
from fastkrig.sequential.criteria.entropy_search import MaxValueEntropySearch
from fastkrig.sequential.criteria.hypervolume import ExpectedHypervolumeImprovement
from fastkrig.sequential.criteria.improvement import (
    AugmentedExpectedImprovement,
    ExpectedImprovement,
    ExpectedQuantileImprovement,
    log_expected_improvement,
)
from fastkrig.sequential.criteria.knowledge_gradient import KnowledgeGradient
from fastkrig.sequential.criteria.uncertainty_reduction import UncertaintyReduction
from fastkrig.sequential.criteria.variance import (
    IntegratedVariance,
    MaximumVariance,
    MutualInformation,
)
from fastkrig.sequential.loop.multi_fidelity import MultiFidelityOptimizer
from fastkrig.sequential.loop.running import run
from fastkrig.sequential.loop.study import Study
from fastkrig.sequential.optimal_designs import optimal_design

__all__ = [
    "AugmentedExpectedImprovement",
    "ConfidenceBound",
    "Criterion",
    "Excursion",
    "ExpectedHypervolumeImprovement",
    "ExpectedImprovement",
    "ExpectedQuantileImprovement",
    "IntegratedVariance",
    "KnowledgeGradient",
    "MaxValueEntropySearch",
    "MaximumVariance",
    "MultiFidelityOptimizer",
    "MutualInformation",
    "Study",
    "UncertaintyReduction",
    "hypervolume",
    "log_expected_improvement",
    "optimal_design",
    "regret",
    "run",
]
