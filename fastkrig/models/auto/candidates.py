"""The smooth candidates of a mixture, and the order in which they are tried.

The scales of the output and the inputs matter most, so they come first, with one kernel. The other
kernels are then tried on the few best scales.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.transforms.log_warp import FACTOR, RATE
from fastkrig.errors import InputError
from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, end_spacings
from fastkrig.gp.trend import Trend
from fastkrig.inputs.checks import Names
from fastkrig.kernels.algebra import Anova
from fastkrig.kernels.families import Gaussian, Matern32, Matern52
from fastkrig.models.auto.rough_fit import fit_roughly
from fastkrig.models.auto.screening import onto_unit_cube, principal_directions
from fastkrig.models.auto.stacking import Evidence, expected_squared_errors
from fastkrig.models.distributed import WITHOUT_FACTORS
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.models.vecchia.model import VecchiaKriging
from fastkrig.runtime.mpi import ALONE, Team
from fastkrig.validation.scores import Validation

POOLED = {"method": "map", "prior": "pooled"}
# Each kernel's family, whether it is an ANOVA of that, and the model's other options.
# "map" alone takes the jointly robust prior of RobustGaSP (Gu, 2019).
KERNELS: dict[str, tuple[Any, bool, dict[str, Any]]] = {
    "Matérn 5/2": (Matern52, False, POOLED),
    "radial Matérn 5/2": (partial(Matern52, form="radial"), False, {"method": "map"}),
    "radial Matérn 3/2": (partial(Matern32, form="radial"), False, POOLED),
    "Gaussian": (Gaussian, False, {}),
    "Gaussian on a linear trend": (Gaussian, False, {"trend": "linear"}),
    "ANOVA of Matérn 5/2": (Matern52, True, POOLED),
    "ANOVA of Gaussians": (Gaussian, True, POOLED),
}
FIRST = "Matérn 5/2"
# The kernels for the best scale, the second best, and the best one without a warp.
ON_BEST = (
    "radial Matérn 3/2",
    "Gaussian",
    "Gaussian on a linear trend",
    "ANOVA of Matérn 5/2",
    "ANOVA of Gaussians",
)
ON_SECOND = "radial Matérn 3/2", "ANOVA of Gaussians"
ON_STRAIGHT = "Gaussian on a linear trend", "ANOVA of Gaussians"
# On one input, the others repeat these or the first.
OF_ONE_INPUT = "radial Matérn 3/2", "Gaussian", "Gaussian on a linear trend"
# With fewer runs, no scale is clearly best and fits cost little, so every kernel is tried on each.
FEW_RUNS = 64
# A scale is given up if its squared errors are this many times the least.
WORST_SCALE = 6.0
# Beyond this, members are Vecchia's approximations, and are judged on a sample of the runs.
MOST_EXACT = 4000
MOST_LEFT_OUT = 2000
MEANS_PROBED = 512
VARIANCES_PROBED = 256
# A warp with a smaller bend than this is as good as straight.
LEAST_BEND = 0.2


@dataclass(frozen=True)
class Choice:
    """A candidate's options. Without a kernel's name, it is the default fit."""

    kernel: str | None = None
    output: str | None = None
    inputs: Any = None
    # How many parameters a given input transform, or the choice of `dims`, has taken from the runs.
    learned: float = 0.0
    # The transformed inputs that the kernel and the trend read, or None for all.
    dims: tuple[int, ...] | None = None
    # A fitted model from whose parameters the search starts.
    similar: Any = None

    def model(self, rows: Sites) -> Any:
        is_plain = rows.gradients is None and rows.noise_correlations is None and not rows.coding
        kind: Any = VecchiaKriging if len(rows) > MOST_EXACT and is_plain else Kriging
        if self.kernel is None:
            return kind()
        family, is_anova, options = KERNELS[self.kernel]
        options = {name: value for name, value in options.items() if name in kind._defaults()}
        if self.dims and "trend" in options:
            options["trend"] = Trend("linear", dims=self.dims)
        kernel = Anova(family(dims=self.dims)) if is_anova else family(dims=self.dims)
        transforms = {"input_transform": self.inputs, "output_transform": self.output}
        return kind(kernel, **options, nugget="estimate", **transforms)


class Candidate(NamedTuple):
    choice: Choice
    model: Any
    evidence: Evidence

    def varied(self, **changes: Any) -> Choice:
        """Return a choice that differs in some options, and starts from this one's result."""
        return replace(self.choice, **{"similar": self.model} | changes)


def warp_bends(transform: Transform | None) -> Array:
    """Return the logarithm of the factor by which each learned warp's slope falls."""
    return (
        np.empty(0) if transform is None else transform._logs[:, RATE] / transform._logs[:, FACTOR]
    )


def sample_left_out(model: Any) -> Validation:
    """Return a member's leave-one-out, of the same runs for all members."""
    is_large_grid = getattr(model, "solver_", None) == "kronecker" and len(model.y_) > MOST_LEFT_OUT
    if not (isinstance(model, VecchiaKriging) or is_large_grid):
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
    return np.column_stack([np.interp(at, np.arange(len(X) + 2), values) for at, values in pairs])


class Comparison:
    """Fits and judges candidates on some runs."""

    def __init__(self, rows: Sites, names: Names, team: Team = ALONE) -> None:
        self.team = team
        self.rows = rows
        self.names = names
        probes = _probes(rows.X)
        if rows.coding:
            for column in rows.coding.levels:
                probes[:, column] = np.resize(rows.X[:, column], len(probes))
        self.probes = rows.decoded(probes)
        self.unit = float(np.std(rows.y)) or 1.0

    def _try(self, choice: Choice) -> Candidate | None:
        try:
            model = fit_roughly(choice.model(self.rows), self.rows, self.names, choice.similar)
            loo = sample_left_out(model)
        except InputError:  # such as a logarithm of negative values, or too few runs for a trend
            return None
        if isinstance(choice.inputs, str | list):
            bends = warp_bends(model.input_transform_)
            if np.abs(bends).max() < LEAST_BEND:
                return None
            learned = choice.learned + float(np.sum(bends**2 / (bends**2 + 0.25)))
            choice = replace(choice, inputs=model.input_transform_, learned=learned)
        evidence = self.evidence(model, loo, choice.learned)
        return Candidate(replace(choice, similar=None), model, evidence)

    def evidence(self, model: Any, loo: Validation, learned: float = 0.0) -> Evidence:
        std = model.predict(self.probes[:VARIANCES_PROBED], return_std=True, include_noise=True)[1]
        jitter = 0.0 if model.output_transform else model.jitter_
        left_out_variance = np.mean(loo.std**2 + loo.noise) + jitter
        return Evidence(
            (loo.mean - loo.y) / self.unit,
            len(model.theta_) / 2 + learned,
            float((np.mean(std**2) + 1e-300) / (left_out_variance + 1e-300)),
            (model.predict(self.probes) - self.rows.y.mean()) / self.unit,
        )

    def run(self, choices: list[Choice]) -> list[Candidate]:
        tried = self.team.map(self._try, choices, 1e11, WITHOUT_FACTORS)
        return [candidate for candidate in tried if candidate]

    def _rotated(self, candidate: Candidate) -> list[Choice]:
        """Return candidates along the principal directions of its gradient (Constantine, 2015)."""
        fit = fit_of(candidate.model, "AutoKriging")
        X = self.rows.X
        columns = self.varying(candidate.choice.dims)
        if len(columns) < 2 or self.rows.gradients is not None or self.rows.coding:
            return []
        gradients = fit.posterior.mean_gradient(fit.transformed(X))
        transform = fit.runs.transform
        if transform is None:
            transform = onto_unit_cube(X)
            gradients *= np.ptp(X, axis=0)
        rotated = transform._rotated(principal_directions(gradients, columns))
        learned = candidate.choice.learned + len(columns) - 1
        kernels = ("Gaussian", FIRST) if len(X) < FEW_RUNS else ("Gaussian",)
        return [
            replace(candidate.choice, kernel=k, inputs=rotated, learned=learned) for k in kernels
        ]

    def varying(self, dims: tuple[int, ...] | None) -> Indices:
        """Return those of some columns, or of all, that are not constant."""
        columns = np.flatnonzero(np.ptp(self.rows.X, axis=0))
        return columns if dims is None else np.intersect1d(columns, dims)

    def _scales(self, first: Choice) -> list[Candidate]:
        """Return the first kernel's fits to each transform of the output, straight and warped."""
        straight = self.run([first])
        straight += self.run([s.varied(output=kind) for s in straight for kind in ("sqrt", "log")])
        warp: Any = "learned"
        if first.dims:
            warp = ["learned" if j in first.dims else None for j in range(self.rows.X.shape[1])]
        return straight + self.run([scale.varied(inputs=warp) for scale in _ranked(straight)])

    def search(self, first: Choice) -> list[Candidate]:
        """Return all the candidates on the first one's inputs that could be fitted."""
        scales = self._scales(first)
        if not scales:
            return []
        ranked = _ranked(scales)
        # A warp can hide that the inputs as they are suit another kernel exactly.
        straight = _ranked([scale for scale in scales if scale.choice.inputs is None])[0]
        has_few_runs = len(self.rows) < FEW_RUNS
        has_one_input = len(self.varying(first.dims)) == 1
        plan = [(straight, ON_STRAIGHT), *zip(ranked, (ON_BEST, ON_SECOND), strict=False)]
        others: dict[tuple[int, str], Choice] = {}
        for scale, names in plan:
            if has_one_input or has_few_runs:
                names = OF_ONE_INPUT if has_one_input else tuple(KERNELS)[1:]
            # Few runs leave several optima, and a start from one kernel's would favour it.
            similar = None if has_few_runs else scale.model
            others |= {(id(scale), k): scale.varied(kernel=k, similar=similar) for k in names}
        choices = [*others.values()]
        # Without a nugget, the default fit would average replicates that the others keep apart.
        if first.dims is None and len(np.unique(self.rows.X, axis=0)) == len(self.rows):
            choices.append(Choice())
        found = scales + self.run(choices)
        # The best fits so far have the most accurate gradients.
        rotatable = [candidate for candidate in found if candidate.choice.kernel]
        best = _ranked(rotatable)[0]
        straight = _ranked([c for c in rotatable if c.choice.inputs is None])[0]
        parents = [best] if straight is best else [best, straight]
        return found + self.run([choice for parent in parents for choice in self._rotated(parent)])


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    """Return the candidates that are not far worse than the best, which comes first."""
    if not candidates:
        return []
    squares = expected_squared_errors([candidate.evidence for candidate in candidates])
    order = np.argsort(squares, kind="stable")
    return [candidates[i] for i in order if squares[i] <= WORST_SCALE * squares.min()]
