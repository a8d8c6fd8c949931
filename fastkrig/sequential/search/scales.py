"""Each input's own scale, on which a study searches and by default models it."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.gp.transform import Transform, check_transform, kinds_of
from fastkrig.inputs.checks import Array
from fastkrig.inputs.distributions import Law, Laws

# A law has heavy tails if the box spans more than so many of its interquartile ranges. For a
# normal law that is about 9, and for an exponential one 20.
HEAVY_TAILS = 40.0
KNOTS = 2049


def _knots(law: Law, low: float, high: float) -> Array | None:
    """Return a table that draws a law's heavy tails in, or None if it has none."""
    first, median, third = law.quantiles(np.array([0.25, 0.5, 0.75]))
    spread = third - first
    if law.is_discrete or not 0 < HEAVY_TAILS * spread < high - low:
        return None
    levels = np.linspace(
        np.arcsinh((low - median) / spread), np.arcsinh((high - median) / spread), KNOTS
    )
    return np.array([median + spread * np.sinh(levels), levels])


class Scales:
    """A map of the inputs' box onto the unit cube.

    It is linear in the input, in its logarithm for a log-uniform or log-normal one, and in the
    inverse hyperbolic sine for any other with heavy tails. `transform` is the same map for a model,
    up to `scaling`, or None if it is linear.
    """

    def __init__(self, laws: Laws, low: Array, high: Array, input_transform: Any) -> None:
        self.low = low
        self.high = high
        d = len(laws)
        self.is_log = np.array([law.is_log for law in laws.each])
        if not isinstance(input_transform, Transform) and input_transform != "auto":
            self.is_log |= [kind == "log" for kind in kinds_of(input_transform, d)]
        if (is_invalid := self.is_log & (low <= 0)).any():
            column = int(is_invalid.argmax())
            raise InputError(
                f"Input {laws.each[column].label} reaches {low[column]:g}, and its logarithm needs "
                'values above 0. Raise its lower bound, or use input_transform="learned".'
            )
        self._knots = {
            j: knots
            for j, law in enumerate(laws.each)
            if not (law.box or self.is_log[j])
            and (knots := _knots(law, low[j], high[j])) is not None
        }
        ends = np.array([low, high])
        self.transform = check_transform(["log" if flag else None for flag in self.is_log], ends)
        if self._knots:
            lines = [self._knots.get(j, [[0.0, 1.0], [0.0, 1.0]]) for j in range(d)]
            logs = self.transform._logs if self.transform else np.empty((0, 5))
            self.transform = Transform._smooth(logs, lines)
        ends = self.transform(ends) if self.transform else ends
        self.scaling = np.array([ends[0], ends[1] - ends[0]])
        self._divisors = np.where(high > low, self.scaling[1], 1.0)

    def to_unit(self, X: Array) -> Array:
        scaled = self.transform(X) if self.transform and len(X) else X
        return (scaled - self.scaling[0]) / self._divisors

    def from_unit(self, U: Array) -> Array:
        X = self.scaling[0] + U * self.scaling[1]
        if not self.transform:
            return np.minimum(X, self.high)
        X[:, self.is_log] = np.exp(X[:, self.is_log])
        for j, (values, levels) in self._knots.items():
            X[:, j] = np.interp(X[:, j], levels, values)
        return np.where(U <= 0, self.low, np.where(U >= 1, self.high, X.clip(self.low, self.high)))

    def slopes(self, X: Array) -> Array:
        """Return the derivatives of `from_unit`, where it gives X."""
        return self.scaling[1] / self.transform._slopes(X) if self.transform else self.scaling[1]
