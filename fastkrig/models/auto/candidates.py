"""The candidates of a mixture, and the order in which they are tried.

The scales of the output and the inputs matter most, so they come first, with one kernel. The other
kernels are then tried on the few best scales.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.transforms.log_warp import FACTOR, RATE
from fastkrig.errors import InputError
from fastkrig.gp.reading import as_arguments
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, bending_warps, end_spacings
from fastkrig.inputs.checks import Names
from fastkrig.kernels.algebra import Anova
from fastkrig.kernels.families import Gaussian, Matern32, Matern52
from fastkrig.models.auto.stacking import Evidence, expected_squared_errors, stacking_weights
from fastkrig.models.base import fit_quietly
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.models.vecchia.model import VecchiaKriging
from fastkrig.runtime import threads
from fastkrig.validation.scores import Validation

POOLED = {"method": "map", "prior": "pooled"}
# "map" alone takes the jointly robust prior of RobustGaSP (Gu, 2019).
KERNELS: dict[str, dict[str, Any]] = {
    "Matérn 5/2": {"kernel": Matern52(), **POOLED},
    "radial Matérn 5/2": {"kernel": Matern52(form="radial"), "method": "map"},
    "radial Matérn 3/2": {"kernel": Matern32(form="radial"), **POOLED},
    "Gaussian": {"kernel": Gaussian()},
    "Gaussian on a linear trend": {"kernel": Gaussian(), "trend": "linear"},
    "ANOVA of Matérn 5/2": {"kernel": Anova(Matern52()), **POOLED},
    "ANOVA of Gaussians": {"kernel": Anova(Gaussian()), **POOLED},
}
FIRST = "Matérn 5/2"
SMOOTHEST = "Gaussian"
# On one input, the others repeat these or the first.
OF_ONE_INPUT = "radial Matérn 3/2", "Gaussian", "Gaussian on a linear trend"
# The other kernels are tried on this many scales, if their squared errors are within this factor.
MOST_SCALES = 3
WORST_SCALE = 10.0
# Cross-validation on fewer runs tells candidates apart by chance alone.
FEWEST_RUNS = 8
# With more runs, the candidates are compared on so many, and the finalists fitted to all.
RUNS_TO_COMPARE = 400
RUNS_AN_INPUT = 15
FINALISTS = 6
MANY_RUNS = 2000
# Beyond this, members are Vecchia's approximations, and are judged on a sample of the runs.
MOST_EXACT = 4000
MOST_LEFT_OUT = 2000
MEANS_PROBED = 2048
VARIANCES_PROBED = 256
# A warp with a smaller bend than this is as good as straight.
LEAST_BEND = 0.2


@dataclass(frozen=True)
class Choice:
    """A candidate's options. Without a kernel's name, it is the default fit."""

    kernel: str | None = None
    output: str | None = None
    inputs: Any = None
    # How many parameters a given input transform has taken from the runs.
    learned: float = 0.0

    def model(self, rows: Sites) -> Any:
        is_plain = rows.gradients is None and rows.noise_correlations is None and not rows.coding
        kind: Any = VecchiaKriging if len(rows) > MOST_EXACT and is_plain else Kriging
        if self.kernel is None:
            return kind()
        options = {k: v for k, v in KERNELS[self.kernel].items() if k in kind._defaults()}
        transforms = {"input_transform": self.inputs, "output_transform": self.output}
        return kind(**options, nugget="estimate", **transforms)


class Candidate(NamedTuple):
    choice: Choice
    model: Any
    evidence: Evidence


def bends_of(transform: Transform | None) -> Array:
    """Return the logarithm of the factor by which each learned warp's slope falls."""
    return (
        np.empty(0) if transform is None else transform._logs[:, RATE] / transform._logs[:, FACTOR]
    )


def sample_left_out(model: Any) -> Validation:
    """Return a member's leave-one-out, of the same runs for all members."""
    if isinstance(model, Kriging):
        return model.loo()
    return model.loo(np.random.default_rng(0).permutation(len(model.y_))[:MOST_LEFT_OUT])


def _probes(X: Array) -> Array:
    """Return likely new points: each input falls in a random gap of its values, or just beyond."""
    ordered = np.sort(X, axis=0)
    below, above = end_spacings(X)
    low = ordered[0]
    high = ordered[-1]
    # An input that has always had one sign keeps it.
    first = np.where(low > 0, np.maximum(low - below, low / 16), low - below)
    last = np.where(high < 0, np.minimum(high + above, high / 16), high + above)
    places = np.random.default_rng(0).uniform(0, len(X) + 1, (X.shape[1], MEANS_PROBED))
    pairs = zip(places, np.vstack([first, ordered, last]).T, strict=True)
    return np.column_stack([np.interp(own, np.arange(len(X) + 2), values) for own, values in pairs])


class Comparison:
    """Fits and judges candidates on some runs."""

    def __init__(self, rows: Sites, names: Names) -> None:
        self.rows = rows
        self.names = names
        probes = _probes(rows.X)
        for column in rows.coding.levels if rows.coding else ():
            probes[:, column] = np.resize(rows.X[:, column], len(probes))
        self.probes = rows.decoded(probes)
        self.unit = float(np.std(rows.y)) or 1.0

    def fitted(self, model: Any) -> Any:
        return fit_quietly(model, **as_arguments(self.rows, self.names))

    def _try(self, choice: Choice) -> Candidate | None:
        try:
            model = self.fitted(choice.model(self.rows))
            loo = sample_left_out(model)
        except InputError:  # such as a logarithm of negative values, or too few runs for a trend
            return None
        if choice.inputs == "learned":
            bends = bends_of(model.input_transform_)
            if np.abs(bends).max() < LEAST_BEND:
                return None
            learned = float(np.sum(bends**2 / (bends**2 + 0.25)))
            choice = replace(choice, inputs=model.input_transform_, learned=learned)
        return Candidate(choice, model, self.evidence(model, loo, choice.learned))

    def evidence(self, model: Any, loo: Validation, learned: float = 0.0) -> Evidence:
        std = model.predict(self.probes[:VARIANCES_PROBED], return_std=True, include_noise=True)[1]
        own = np.mean(loo.std**2 + loo.noise) + model.jitter_ * (model.output_transform is None)
        level = self.rows.y.mean()
        return Evidence(
            (loo.mean - loo.y) / self.unit,
            len(model.theta_) / 2 + learned,
            float((np.mean(std**2) + 1e-300) / (own + 1e-300)),
            (model.predict(self.probes) - level) / self.unit,
        )

    def run(self, choices: list[Choice]) -> list[Candidate]:
        return [found for found in threads.parallel_map(self._try, choices, 1e11) if found]

    def _rotated(self, candidate: Candidate) -> list[Choice]:
        """Return candidates along the principal directions of its gradient (Constantine, 2015)."""
        fit = fit_of(candidate.model, "AutoKriging")
        X = self.rows.X
        varies = np.ptp(X, axis=0) > 0
        if varies.sum() < 2 or self.rows.gradients is not None or self.rows.coding:
            return []
        gradients = fit.posterior.mean_gradient(fit.transformed(X))
        transform = fit.runs.transform
        if transform is None:
            transform = Transform._smooth(bending_warps(X, np.zeros(len(varies))))
            gradients *= np.ptp(X, axis=0)
        gradients = gradients[:, varies] / (np.abs(gradients).max() or 1.0)
        rotation = np.eye(len(varies))
        rotation[np.ix_(varies, varies)] = np.linalg.eigh(gradients.T @ gradients)[1][:, ::-1]
        learned = candidate.choice.learned + varies.sum() - 1
        choice = replace(candidate.choice, inputs=transform._rotated(rotation), learned=learned)
        return [choice, replace(choice, kernel=SMOOTHEST)]

    def search(self) -> list[Candidate]:
        """Return all the candidates that could be fitted."""
        kinds = [None, "sqrt", "log"]
        scales = self.run(
            [Choice(FIRST, kind, warp) for warp in ("learned", None) for kind in kinds]
        )
        if not scales:
            return []
        squares = expected_squared_errors([scale.evidence for scale in scales])
        ranked = [
            scales[i] for i in np.argsort(squares) if squares[i] <= WORST_SCALE * squares.min()
        ]
        # A warp can hide that the inputs as they are suit another kernel exactly.
        plain = min(
            (i for i, scale in enumerate(scales) if scale.choice.inputs is None),
            key=squares.__getitem__,
            default=int(squares.argmin()),
        )
        best = {id(scale): scale for scale in (*ranked[:MOST_SCALES], scales[plain])}.values()
        names = (
            [*KERNELS][1:] if np.count_nonzero(np.ptp(self.rows.X, axis=0)) > 1 else OF_ONE_INPUT
        )
        others = [replace(s.choice, kernel=name) for s in best for name in names]
        for scale in {id(scale): scale for scale in (ranked[0], scales[plain])}.values():
            others += self._rotated(scale)
        # Without a nugget, the default fit would average replicates that the others keep apart.
        is_distinct = len(np.unique(self.rows.X, axis=0)) == len(self.rows)
        return scales + self.run(others + [Choice()] * is_distinct)


def fitted_candidates(comparison: Comparison) -> list[Candidate]:
    """Return the candidates that are worth fitting to all the runs, which may be none."""
    rows = comparison.rows
    names = comparison.names
    n = len(comparison.rows)
    is_worthwhile = np.ptp(rows.y) > 0 and (
        n > MANY_RUNS or len(np.unique(rows.X, axis=0)) >= FEWEST_RUNS
    )
    size = min(max(RUNS_TO_COMPARE, RUNS_AN_INPUT * rows.X.shape[1]), MOST_EXACT)
    if not is_worthwhile:
        return []
    if n <= size:
        return comparison.search()
    # Evenly spaced ranks of y include its extremes, which decide the transforms' domains.
    ranks = np.linspace(0, n - 1, size).round().astype(np.int64)
    some = Comparison(rows[np.argsort(rows.y, kind="stable")[ranks]], names).search()
    return comparison.run(_finalists(some, FINALISTS if n <= MANY_RUNS else FINALISTS // 2))


def best_mixture(rows: Sites, names: Names) -> tuple[tuple[Any, ...], Array]:
    """Return the members and their weights, the heaviest first."""
    comparison = Comparison(rows, names)
    if not (candidates := fitted_candidates(comparison)):
        return (comparison.fitted(Choice().model(rows)),), np.ones(1)
    weights = stacking_weights([candidate.evidence for candidate in candidates])
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return tuple(candidates[i].model for i in order), weights[order]


def _finalists(candidates: list[Candidate], count: int) -> list[Choice]:
    """Return the members of a mixture on some of the runs, and after them the next best."""
    if not candidates:
        return []
    evidence = [candidate.evidence for candidate in candidates]
    order = np.lexsort([expected_squared_errors(evidence), -stacking_weights(evidence)])
    return [candidates[i].choice for i in order[:count]]
