"""A small tanh network, trained by Levenberg and Marquardt's method.

Its weight decay is set by the evidence (MacKay, 1992), and each step has a second-order correction
(Transtrum and Sethna, 2012), without which the search crawls along curved valleys.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from fastkrig.inputs.checks import Array

# Deep and narrow suits fronts: early layers find the front's surface, and late ones its profile.
WIDTHS = 8, 6, 6, 6, 1
FIRST_DECAY = 1e-2
LEAST_DECAY = 1e-9
STEPS_A_DECAY = 10
MOST_RETRIES = 12
# The curvature along a step comes from differences at this share of it.
PROBE = 0.1


def count_weights(n_inputs: int) -> list[int]:
    """Return how many weights each layer has, with its biases."""
    return [(below + 1) * above for below, above in itertools.pairwise((n_inputs, *WIDTHS))]


class Network(NamedTuple):
    """A matrix for each layer, with a row for each unit and the biases in the last column."""

    layers: list[Array]

    @classmethod
    def from_weights(cls, weights: Array, n_inputs: int) -> "Network":
        parts = np.split(weights, np.cumsum(count_weights(n_inputs))[:-1])
        return cls([part.reshape(width, -1) for part, width in zip(parts, WIDTHS, strict=True)])

    def activations(self, U: Array) -> list[Array]:
        """Return the inputs and each layer's outputs, with a column for each point."""
        found = [U.T]
        for layer in self.layers:
            sums = layer[:, :-1] @ found[-1] + layer[:, -1:]
            found.append(sums if layer is self.layers[-1] else np.tanh(sums))
        return found

    def __call__(self, U: Array) -> Array:
        return self.activations(U)[-1][0]

    def jacobian(self, U: Array) -> Array:
        """Return the output's derivative by each weight, as rows."""
        by_sums = np.ones((1, len(U)))
        blocks = []
        for layer, inputs in zip(self.layers[::-1], self.activations(U)[-2::-1], strict=True):
            inputs_and_one = np.vstack([inputs, np.ones(len(U))])
            blocks.append((by_sums[:, None] * inputs_and_one).reshape(layer.size, -1))
            by_sums = (layer[:, :-1].T @ by_sums) * (1 - inputs**2)
        return np.vstack(blocks[::-1])


class Training:
    """The training of one network on standardised runs, which can be continued."""

    def __init__(self, U: Array, y: Array, seed: int) -> None:
        self.U = U
        self.y = y
        sizes = count_weights(U.shape[1])
        deviations = np.repeat(np.sqrt(np.divide(WIDTHS, sizes)), sizes)
        self.weights = np.random.default_rng(seed).normal(0.0, deviations)
        self.decay = FIRST_DECAY
        self.damping = 1.0
        self.n_steps = 0

    @property
    def network(self) -> Network:
        return Network.from_weights(self.weights, self.U.shape[1])

    def _errors(self, weights: Array) -> Array:
        return self.y - Network.from_weights(weights, self.U.shape[1])(self.U)

    def misfit(self) -> float:
        return float(np.sqrt(np.mean(self._errors(self.weights) ** 2)))

    def _cost(self, weights: Array, errors: Array) -> float:
        return float(errors @ errors + self.decay * weights @ weights)

    def _adapt_decay(self, gram: Array, errors: Array) -> None:
        """Move the decay toward the noise's variance over that of the weights."""
        factor, failure = dpotrf(gram + self.decay * np.eye(len(gram)))
        if failure:
            return
        determined = max(len(gram) - self.decay * np.sum(dtrtri(factor)[0] ** 2), 1.0)
        noise = errors @ errors / max(len(errors) - determined, 1.0)
        decay = noise * determined / (self.weights @ self.weights)
        self.decay = float(np.clip(decay, max(self.decay / 5, LEAST_DECAY), 2 * self.decay))

    def _propose(self, jacobian: Array, gram: Array, errors: Array) -> Array | None:
        """Return the next weights, or None if the damping is too low to trust the step."""
        factor, failure = dpotrf(gram + (self.decay + self.damping) * np.eye(len(gram)))
        if failure:
            return None
        step = dpotrs(factor, jacobian @ errors - self.decay * self.weights)[0]
        ahead = self._errors(self.weights + PROBE * step)
        behind = self._errors(self.weights - PROBE * step)
        bend = dpotrs(factor, jacobian @ (ahead + behind - 2 * errors))[0] / PROBE**2
        return self.weights + step + bend / 2 if bend @ bend <= 2 * step @ step else None

    def _step(self) -> bool:
        """Take one step, and tell whether it lowered the cost."""
        jacobian = self.network.jacobian(self.U)
        gram = jacobian @ jacobian.T
        errors = self._errors(self.weights)
        self.n_steps += 1
        if self.n_steps % STEPS_A_DECAY == 0:
            self._adapt_decay(gram, errors)
        cost = self._cost(self.weights, errors)
        for _ in range(MOST_RETRIES):
            trial = self._propose(jacobian, gram, errors)
            if trial is not None and self._cost(trial, self._errors(trial)) < cost:
                self.weights = trial
                self.damping /= 2
                return True
            self.damping *= 3
        return False

    def run(self, n_steps: int) -> Network:
        """Go on until so many steps are taken in all, or none helps."""
        while self.n_steps < n_steps and self._step():
            pass
        return self.network
