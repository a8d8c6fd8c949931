"""Finding the few inputs, or the few directions, that matter among many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkrig.gp.sites import Sites
from fastkrig.gp.transform import Transform, bending_warps
from fastkrig.inputs.checks import Array, Indices, Names
from fastkrig.kernels.families import Matern52
from fastkrig.models.auto.rough_fit import fit_roughly
from fastkrig.models.kriging import Kriging

MOST_ROUNDS = 8
# So many inputs are proposed in a round by each kind of effect.
PROPOSALS = 3
# An input's effect by itself is sought among cosines of up to so many half periods.
FREQUENCIES = 6
# An input stays if the prediction moves with it by this share of the squared left-out error.
LEAST_EFFECT = 0.1
# The kept inputs are all that matter if they leave less than this share of the variance, and the
# rest depends on the others by less than so many standard errors.
MOST_UNEXPLAINED = 0.2
SIGNIFICANT = 3.0


def onto_unit_cube(X: Array) -> Transform:
    return Transform._smooth(bending_warps(X, np.zeros(X.shape[1])))


def principal_directions(gradients: Array, columns: Indices) -> Array:
    """Return a rotation of some columns onto the gradients' directions, the strongest first."""
    scaled = gradients[:, columns] / (np.abs(gradients).max() or 1.0)
    rotation = np.eye(gradients.shape[1])
    rotation[np.ix_(columns, columns)] = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1]
    return rotation


class Screening(NamedTuple):
    """The inputs that matter, a model of them, and whether the others can be ignored."""

    dims: tuple[int, ...]
    model: Kriging
    is_conclusive: bool


class Effects:
    """Tests of how some errors depend on each input. Ranks make them immune to skew."""

    def __init__(self, X: Array) -> None:
        from scipy.stats import rankdata

        self.places = (rankdata(X, axis=0) - 0.5) / len(X)
        waves = np.cos(np.pi * np.arange(1, FREQUENCIES + 1)[:, None, None] * self.places)
        waves -= waves.mean(axis=1, keepdims=True)
        self.waves = waves / np.maximum(np.linalg.norm(waves, axis=1, keepdims=True), 1e-9)

    def alone(self, errors: Array) -> Array:
        """Return for each frequency and input a square that is about 1 without an effect."""
        return (errors @ self.waves) ** 2 / np.mean(errors**2)

    def proposals(self, errors: Array, kept: Indices) -> Indices:
        """Return the other inputs with the strongest effects: alone, in pairs, or with the kept."""
        errors = errors.clip(*np.quantile(errors, [0.02, 0.98]))
        errors = errors - errors.mean() + 1e-300
        counts = np.arange(1, FREQUENCIES + 1)[:, None]
        alone = (np.cumsum(self.alone(errors), axis=0) - 2 * counts).max(axis=0)
        moments = errors[:, None] * self.waves[0]
        pairs = np.abs(moments.T @ self.waves[0]).max(axis=0)
        # An input that acts together with the kept ones has a slope that is smooth in those.
        near = (
            Matern52(0.7, variance=1.0)(self.places[:, kept]) if len(kept) else np.eye(len(errors))
        )
        np.fill_diagonal(near, 0.0)
        together = np.sum(moments * (near @ moments), axis=0)
        others = np.setdiff1d(np.flatnonzero(np.ptp(self.places, axis=0)), kept)
        ranked = [others[np.argsort(-scores[others])] for scores in (alone, pairs, together)]
        n_clear = np.sum(alone[others] > 4 * np.log(len(alone)))
        return np.unique(np.concatenate([ranked[0][:n_clear], *(r[:PROPOSALS] for r in ranked)]))


def _influential(model: Kriging, dims: Indices, squared_error: float) -> Indices:
    """Return the inputs whose shuffling moves the prediction by more than chance would."""
    X = model.X_
    order = np.argsort(model.y_)[np.random.default_rng(0).permutation(len(X))]
    before = model.predict(X)
    moves = []
    for column in dims:
        shuffled = X.copy()
        shuffled[order, column] = X[np.roll(order, 1), column]
        moves.append(np.var(model.predict(shuffled) - before) / 2)
    return dims[np.array(moves) >= min(LEAST_EFFECT * squared_error, max(moves))]


def screen(rows: Sites, names: Names, most: int) -> Screening | None:
    """Add the inputs that explain the errors and drop the idle ones, while the errors fall."""
    rows = replace(rows, gradients=None)
    effects = Effects(rows.X)

    def fitted(dims: Indices, similar: Kriging | None) -> tuple[Kriging, Array]:
        model = Kriging(Matern52(dims=dims.tolist()), nugget="estimate")
        model = fit_roughly(model, rows, names, similar)
        return model, model.loo().mean - rows.y

    kept = np.empty(0, dtype=np.int64)
    model = None
    errors = rows.y.mean() - rows.y
    for _ in range(MOST_ROUNDS):
        dims = np.union1d(kept, effects.proposals(errors, kept))
        if len(dims) > most:
            return None
        wider, wider_errors = fitted(dims, model)
        dims = _influential(wider, dims, float(np.mean(wider_errors**2)))
        if np.array_equal(dims, kept):
            break
        narrower, new_errors = fitted(dims, wider)
        # Each further input was the best of many, which flatters it.
        penalty = 2 * np.log(rows.X.shape[1]) * max(len(dims) - len(kept), 1) / len(rows)
        if np.mean(new_errors**2) * np.exp(penalty) >= np.mean(errors**2):
            break
        kept = dims
        model = narrower
        errors = new_errors
    if model is None:
        return None
    squares = np.delete(effects.alone(errors - errors.mean() + 1e-300)[:2], kept, axis=1)
    has_more = np.any(squares.mean(axis=1) > 1 + SIGNIFICANT * np.sqrt(2 / squares.shape[1]))
    is_conclusive = np.mean(errors**2) < MOST_UNEXPLAINED * rows.y.var() and not has_more
    return Screening(tuple(kept.tolist()), model, bool(is_conclusive))
