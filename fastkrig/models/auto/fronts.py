"""Fronts and ridges: kriging that has a network's output as a further input.

Each network is trained without one fold of the runs. Its expert is conditioned on all of them, but
is judged on that fold alone, so the validation is honest at no further cost.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastkrig.gp.output_transform import OutputTransform
from fastkrig.gp.sites import Sites
from fastkrig.gp.trend import Trend
from fastkrig.inputs.checks import Array, Indices
from fastkrig.kernels.families import Matern32
from fastkrig.models.auto.experts import ExpertFit, Experts, View, fit_expert, read_experts
from fastkrig.models.auto.network import Network, Training, count_weights
from fastkrig.models.kriging import Kriging
from fastkrig.runtime import threads
from fastkrig.storage import archive
from fastkrig.validation.scores import Validation

N_NETWORKS = 6
N_STEPS = 160
# With fewer runs a network does not pay, and with more inputs it takes too long.
FEWEST_RUNS = 250
MOST_INPUTS = 40
# One network is tried for so many steps. The others follow if its errors are within this factor.
TRIAL_STEPS = 50
TRIAL_RATIO = 1.1
# Scales are compared after so many steps.
FIRST_STEPS = 35
MOST_RESTARTS = 3
STUCK_RATIO = 4.0
NEIGHBOURS = N_NETWORKS


@dataclass(frozen=True, eq=False)
class FrontFit(ExpertFit):
    """Each expert has all the runs. A run's label is the network that has never seen it."""

    networks: tuple[Network, ...]

    def inputs(self, Z: Array) -> list[Array]:
        U = self.view(Z)
        return [np.column_stack([U, network(U)]) for network in self.networks]

    def weights(self, Z: Array) -> Array:
        return np.full((len(self.experts), len(Z)), 1 / len(self.experts))

    def left_out(self, folds: Indices | None = None) -> Validation:
        from scipy.spatial import KDTree

        parts = [e.loo() if folds is None else e.cross_validate(folds) for e in self.experts]
        each = np.array([(part.mean, part.std, part.noise) for part in parts])
        mean, std, noise = each[self.labels, :, np.arange(len(self.labels))].T
        # One network alone has not seen a run. How far several would stray shows around it.
        strays = (mean - np.median(each[:, 0], axis=0)) ** 2
        U = self.view(self.rows.X)
        neighbours = KDTree(U).query(U, np.arange(min(NEIGHBOURS, len(U))) + 1)[1]
        return Validation(
            self.rows.y, mean, np.sqrt(std**2 + strays[neighbours].mean(axis=1)), noise
        )

    def with_runs(self, smooth: Kriging, added: Sites) -> Self:
        noise = added.noise if added.noise.any() else None
        pairs = zip(self.experts, self.inputs(added.X), strict=True)
        experts = tuple(copy.copy(expert).update(U, added.y, noise) for expert, U in pairs)
        labels = np.arange(len(self.rows), len(self.rows) + len(added)) % len(experts)
        return replace(self, smooth=smooth, experts=experts, labels=np.append(self.labels, labels))

    def without_runs(self, smooth: Kriging, rows: Indices) -> Self:
        experts = tuple(copy.copy(expert).remove(rows) for expert in self.experts)
        return replace(self, smooth=smooth, experts=experts, labels=np.delete(self.labels, rows))


class FrontKriging(Experts[FrontFit]):
    """The member of an `AutoKriging` that follows fronts and ridges with small networks."""

    _saved_name = "FrontKriging"

    def _description(self) -> str:
        return "It has steep fronts or ridges, which kriging follows with features that it learned."

    def _features(self) -> str:
        return f"with {len(self._fitted.networks)} networks"

    def _expected_errors(self) -> Array:
        """Averaging the networks removes about half of one's squared error, but no noise."""
        loo = self._fitted.loo()
        noise_share = min(loo.noise.mean() / loo.rmse**2, 1.0)
        return super()._expected_errors() * np.sqrt((1 + noise_share) / 2)

    def _write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._write_with([])
        weights = [np.concatenate(network.layers, axis=None) for network in self._fitted.networks]
        return header, arrays | {"networks": np.array(weights)}

    def _read(self, file: archive.Contents) -> FrontFit:
        weights = file.array("networks", (None, None))
        smooth, view, experts, labels = read_experts(file, len(weights))
        d = len(view.columns)
        file.require(weights.shape == (len(experts), sum(count_weights(d))), "a network is cut")
        shapes = {expert.X_.shape for expert in experts}
        file.require(shapes == {(len(labels), d + 1)}, "its experts are not of its runs")
        networks = tuple(Network.from_weights(row, d) for row in weights)
        return FrontFit(smooth, view, tuple(experts), labels, networks)


def _deal_folds(rows: Sites) -> Indices:
    """Deal the points out by the rank of y, so each fold spans it. Replicates stay together."""
    point_of = np.unique(rows.X, axis=0, return_inverse=True)[1].ravel()
    means = np.bincount(point_of, rows.y) / np.bincount(point_of)
    return np.argsort(np.argsort(means, kind="stable"))[point_of] % N_NETWORKS


class Scale:
    """The networks' trainings on one view of the inputs and one transform of the output."""

    def __init__(
        self, rows: Sites, labels: Indices, view: View, output: OutputTransform | None
    ) -> None:
        self.view = view
        self.output = output
        self.U = view(rows.X)
        self.values = output(rows.y) if output else rows.y
        self.unseen = np.flatnonzero(labels == 0)
        self.truth = rows.y[self.unseen]
        standard = (self.values - self.values.mean()) / self.values.std()
        self.trainings = [
            Training(self.U[labels != k], standard[labels != k], k) for k in range(N_NETWORKS)
        ]

    def trial_error(self, n_steps: int) -> float:
        """Train the first network so far, and return its mean absolute error on its unseen runs."""
        standard = self.trainings[0].run(n_steps)(self.U[self.unseen])
        values = self.values.mean() + self.values.std() * standard
        return float(
            np.abs((self.output.inverse(values) if self.output else values) - self.truth).mean()
        )


def _train(trainings: list[Training]) -> list[Network]:
    """Train the networks, and restart those that a local minimum leaves far behind the others."""
    for attempt in range(1, MOST_RESTARTS + 1):
        threads.parallel_map(lambda training: training.run(TRIAL_STEPS), trainings, 1e11)
        misfits = np.array([training.misfit() for training in trainings])
        for k in np.flatnonzero(misfits > STUCK_RATIO * np.median(misfits)).tolist():
            trainings[k] = Training(trainings[k].U, trainings[k].y, attempt * N_NETWORKS + k)
    return threads.parallel_map(lambda training: training.run(N_STEPS), trainings, 1e11)


def learn_fronts(smooth: Kriging, columns: Indices, errors: Array) -> FrontKriging | None:
    """Return the model, unless a first network does worse than the left-out `errors` of kriging."""
    runs = smooth._fitted.runs
    rows = runs.rows
    if len(runs.sites) < FEWEST_RUNS or len(columns) > MOST_INPUTS:
        return None
    labels = _deal_folds(rows)
    scales = [Scale(rows, labels, View.on(rows.X, None, columns), None)]
    # The transforms that suit kriging often help, but they can also bend a ridge that was straight.
    if runs.transform or runs.output:
        scales.append(Scale(rows, labels, View.on(rows.X, runs.transform, columns), runs.output))
    scale = min(scales, key=lambda scale: scale.trial_error(FIRST_STEPS))
    if scale.trial_error(TRIAL_STEPS) > TRIAL_RATIO * np.abs(errors[scale.unseen]).mean():
        return None
    U = scale.U
    networks = _train(scale.trainings)
    features = np.array([network(U) for network in networks])
    options: dict[str, Any] = {
        "trend": Trend("linear", dims=[U.shape[1]]),
        "output_transform": scale.output and scale.output.kind,
    }
    shared = Kriging(Matern32(form="radial"), nugget="estimate", **options)
    fit_expert(shared, np.column_stack([U, features.mean(axis=0)]), rows)
    experts = [Kriging(shared.kernel_, nugget=shared.nugget_, **options) for _ in networks]
    for expert, feature in zip(experts, features, strict=True):
        fit_expert(expert, np.column_stack([U, feature]), rows)
    fit = FrontFit(smooth, scale.view, tuple(experts), labels, tuple(networks))
    return FrontKriging()._with_state(fit)
