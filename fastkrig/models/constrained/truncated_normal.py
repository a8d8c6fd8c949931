"""A standard normal z restricted to walls·z + slacks >= 0: its mode and its draws."""

import functools

import numpy as np
from scipy.linalg import qr, solve_triangular

from fastkrig.core.simd.lanes import padded
from fastkrig.core.statistics.truncated_normal_hmc import STUCK, run_chain
from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array
from fastkrig.runtime import progress

# The precisions of the noisy readings of the walls, as a share of the log barrier's curvature.
# Less mixes better and bounces more.
READING_PRECISION = 0.02
WARM_UP = 30
MOST_BOUNCES = 200_000
DOUBLES_A_CALL = 2**16
MOST_NEWTON_STEPS = 100
MOST_REJECTED = 200_000


class Truncated:
    """`inside` is a point that meets every inequality strictly."""

    def __init__(self, walls: Array, slacks: Array, inside: Array) -> None:
        norms = np.linalg.norm(walls, axis=1)
        # The data fix the others, or they are too far away to be felt.
        is_felt = (norms > 0) & (slacks < 1e9 * norms)
        self.walls = walls[is_felt] / norms[is_felt, None]
        self.slacks = slacks[is_felt] / norms[is_felt]
        self.inside = inside

    def _slacks_at(self, z: Array) -> Array:
        return z @ self.walls.T + self.slacks

    @functools.cached_property
    def mode(self) -> Array:
        """The point nearest the origin: a quadratic program, as non-negative least squares."""
        from scipy.optimize import nnls

        d = len(self.inside)
        size = -self.slacks.min(initial=0.0)
        if size <= 0:
            return np.zeros(d)
        # The reduction is accurate when the answer has a norm near one, which a first pass tells.
        for _ in range(4):
            matrix = np.vstack([self.walls.T, -self.slacks / size])
            weights, residual = nnls(matrix, np.eye(1, d + 1, d)[0], maxiter=50 * len(self.slacks))
            z = size * (weights @ self.walls) / max(residual**2, 1e-24)
            if residual > 0.1:
                break
            size /= max(residual, 1e-6)
        return z

    @functools.cached_property
    def _centre(self) -> tuple[Array, Array]:
        """Return the minimum of |z|²/2 - Σ log(slack) and its slacks, by Newton's method."""
        way = self.inside - self.mode
        near = self._slacks_at(self.mode)
        far = self._slacks_at(self.inside)
        share = max(
            1 / (1 + np.linalg.norm(way) * (1 + np.linalg.norm(self.mode))),
            *(2 * near / (near - far))[near < 0],
            1e-12,
        )
        z = self.mode + min(share, 1.0) * way
        for _ in range(MOST_NEWTON_STEPS):
            slacks = np.maximum(self._slacks_at(z), 1e-150)
            triangle = self._curvature_root(1 / slacks)
            half = solve_triangular(
                triangle, (1 / slacks) @ self.walls - z, trans="T", check_finite=False
            )
            if half @ half < 1.0:
                break
            step = solve_triangular(triangle, half, check_finite=False)
            lengths = 2.0 ** np.arange(8, -40, -0.5)
            changes = self.walls @ step
            lengths = lengths[lengths * np.max(-changes / slacks) < 0.99]
            costs = (
                lengths * (z @ step)
                + lengths**2 * (step @ step) / 2
                - np.log1p(np.outer(lengths, changes / slacks)).sum(axis=1)
            )
            if not lengths.size or not costs.min() < 0:
                break
            z = z + lengths[costs.argmin()] * step
        return z, np.maximum(self._slacks_at(z), 1e-150)

    def _curvature_root(self, weights: Array) -> Array:
        d = len(self.inside)
        stacked = np.vstack([self.walls * weights[:, None], np.eye(d)])
        return qr(stacked, mode="r", check_finite=False)[0][:d]

    @functools.cached_property
    def _room(self) -> tuple[Array, Array, Array, Array]:
        """Return the map to the sampler's coordinates, and `run_chain`'s view of the walls."""
        inverse_stds = np.sqrt(READING_PRECISION) / self._centre[1]
        root = self._curvature_root(inverse_stds)
        walls = solve_triangular(root, self.walls.T, trans="T", check_finite=False).T
        m, d = walls.shape
        norms = np.linalg.norm(walls, axis=1)
        walls /= norms[:, None]
        mirrors = np.zeros((m, padded(m) + padded(d)))
        mirrors[:, :m] = walls @ walls.T
        mirrors[:, padded(m) : padded(m) + d] = walls
        return root, mirrors, self.slacks / norms, inverse_stds * norms

    def hamiltonian(self, count: int, rng: np.random.Generator) -> Array:
        """Return successive states of one chain."""
        m, d = self.walls.shape
        if not m:
            return rng.standard_normal((count, d))
        root = self._room[0]
        view = self._room[1:]
        point = root @ self._centre[0]
        draws = np.empty((WARM_UP + count, d))
        refused = 0
        state = np.zeros((4, view[0].shape[1]))
        size = int(np.clip(DOUBLES_A_CALL * 100 // (m + d) ** 2, STUCK, 1000))
        for part in (draws[top : top + size] for top in range(0, len(draws), size)):
            normals = rng.standard_normal((len(part), d + m))
            refused += (n_refused := run_chain(*view, point, normals, MOST_BOUNCES, part, state))
            if n_refused < 0 or refused > STUCK + len(draws) / 4:
                raise InputError(
                    "The sampler cannot move, as the data and the kernel leave it almost no room "
                    "within the constraints. Use a nugget, a rougher kernel or fewer knots."
                )
            progress.advance(len(part))
        return solve_triangular(root, draws[WARM_UP:].T, check_finite=False).T

    def by_rejection(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, proposed around the mode (Maatouk and Bay, 2016)."""
        kept = []
        found = 0
        tried = 0
        while found < count:
            if tried > MOST_REJECTED + 2000 * found:
                raise InputError(
                    f'Rejection kept only {found} of {tried:,} draws. Use method="hmc".'
                )
            steps = rng.standard_normal((4096, len(self.mode)))
            is_inside = np.all(self._slacks_at(self.mode + steps) >= 0, axis=1)
            is_kept = is_inside & (rng.exponential(size=len(steps)) >= steps @ self.mode)
            kept.append(self.mode + steps[is_kept])
            found = found + len(kept[-1])
            tried = tried + len(steps)
            progress.advance(len(kept[-1]))
        return np.vstack(kept)[:count]
