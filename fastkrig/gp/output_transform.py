"""Modelling a transform of the output: its logarithm, its square root or another power."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.transforms import box_cox
from fastkrig.errors import InputError
from fastkrig.gp.pooled_noise import pooled_levels
from fastkrig.gp.sites import Sites
from fastkrig.inputs.checks import check_choice

KINDS = "log", "sqrt", "box-cox"
# A negative power would leave the output without a mean.
POWERS = 0.0, 2.0


@dataclass(frozen=True)
class OutputTransform:
    """z = log y, √y, or ((y/scale)^power - 1)/power (Box and Cox, 1964).

    With the geometric mean of y as the scale, the Jacobian does not depend on the power.
    """

    kind: str
    power: float
    scale: float = 1.0
    # False in the models of earlier releases, which must go on predicting as they did.
    pools_noise: bool = False

    @property
    def numbers(self) -> Array:
        """The transform as `core.transforms.box_cox` takes it."""
        bracket = (0.0, 1.0) if self.kind == "sqrt" else (1.0, self.power)
        return np.array([self.power, self.scale, *bracket])

    def require_domain(self, y: Array) -> None:
        is_outside = (y < 0 if self.kind == "sqrt" else y <= 0).reshape(len(y), -1).any(axis=1)
        if is_outside.any():
            row = int(is_outside.argmax())
            needed = "0 or more" if self.kind == "sqrt" else "above 0"
            raise InputError(
                f'Row {row} of y is {y[row].tolist()}, and output_transform="{self.kind}" needs '
                f"values {needed}. Add a constant to y, or use another transform or none."
            )

    def __call__(self, y: Array) -> Array:
        """Return z. Below the domain, that is the least z of all."""
        if self.kind == "sqrt":
            return np.sqrt(np.maximum(y, 0.0))
        logs = np.log(np.maximum(y / self.scale, np.finfo(float).tiny))
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def slope(self, y: Array) -> Array:
        """Return dz/dy. It is infinite at zero, which counts as half the least positive value."""
        y = np.where(y > 0, y, np.min(y, initial=np.max(y) or 1.0, where=y > 0) / 2)
        return (y / self.scale) ** self.power / (2 * y if self.kind == "sqrt" else y)

    def applied(self, rows: Sites) -> Sites:
        """Return runs on the scale z. Their known noise and gradients follow to first order."""
        self.require_domain(rows.y)
        if rows.lacks_values:
            raise InputError(
                "A derivative is transformed through its run's value, and y has NaN. "
                "Give every value, or use no output transform."
            )
        if rows.gradients is None and not rows.noise.any():
            return replace(rows, y=self(rows.y))
        if rows.n_outputs > 1:
            raise InputError(
                "An output transform gives each output another noise, so they cannot share a "
                'factorisation. Use nugget="estimate", or fk.MultiOutputKriging.'
            )
        slopes = self.slope(rows.y)
        gradients = None if rows.gradients is None else rows.gradients * slopes[:, None]
        z = self(rows.y)
        noise = rows.noise * slopes**2
        pooled = pooled_levels(rows) if self.pools_noise else None
        if pooled and pooled[1] < 2:  # a relative error is the same whatever the draw
            z, noise = self._around(rows, *pooled)
        return replace(rows, y=z, noise=noise, gradients=gradients)

    def _around(self, rows: Sites, levels: Array, noise_power: int) -> tuple[Array, Array]:
        """Return unbiased values of z and their noise, given the levels that y scatters around."""
        ratios = np.divide(levels, rows.y, out=np.ones(len(rows)), where=rows.y > 0)
        variances = rows.noise * ratios**noise_power
        slopes = self.slope(levels)
        return self(levels) + slopes * (rows.y - levels), variances * slopes**2

    def inverse(self, z: Array, slopes: bool = False) -> Array:
        """Return y, or dy/dz. Quantiles of z, such as its mean, become those of y."""
        out = np.empty(np.shape(z))
        box_cox.fill_inverses(self.numbers, np.ravel(z), slopes, out.reshape(-1))
        return out

    def deviation(self, mean: Array, std: Array) -> Array:
        """Return the standard deviation of y for a normal z."""
        out = np.empty(np.shape(mean))
        box_cox.fill_deviations(self.numbers, np.ravel(mean), np.ravel(std), out.reshape(-1))
        return out

    def deviation_slopes(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Return the derivatives of `deviation` by its two arguments."""
        if self.power == 0:
            spread = self.deviation(mean, std)
            growth = -np.expm1(-(std**2))
            by_std = np.divide(spread * std, growth, out=self.inverse(mean), where=growth > 0)
            return spread, spread * std + by_std
        z = mean[..., None] + std[..., None] * box_cox.NODES
        values = self.inverse(z)
        spread = self.deviation(mean, std)
        halves = (values - (values @ box_cox.WEIGHTS)[..., None]) * self.inverse(z, slopes=True)
        halves *= box_cox.WEIGHTS / np.where(spread > 0, spread, np.inf)[..., None]
        return halves.sum(axis=-1), halves @ box_cox.NODES

    def covariance(self, mean: Array, covariance: Array) -> Array:
        """Return the covariance of y for a normal z, perhaps with a last axis for the outputs."""
        if mean.ndim > 1:
            pairs = zip(mean.T, np.moveaxis(covariance, -1, 0), strict=True)
            return np.stack([self.covariance(*pair) for pair in pairs], axis=-1)
        std = np.sqrt(covariance.diagonal())
        if self.power == 0:
            means = self.inverse(mean + std**2 / 2)
            return np.outer(means, means) * np.expm1(covariance)
        # Mehler's formula: a power series in the correlation, of Hermite coefficients.
        degrees = np.arange(1, len(box_cox.NODES))
        norms = np.sqrt(np.cumprod(degrees.astype(float)))
        hermite = np.polynomial.hermite_e.hermevander(box_cox.NODES, degrees[-1])[:, 1:] / norms
        changes = self.inverse(mean[:, None] + std[:, None] * box_cox.NODES)
        changes -= self.inverse(mean)[:, None]
        inverse = 1 / np.where(std > 0, std, np.inf)
        correlation = covariance * inverse * inverse[:, None]
        out = np.zeros(covariance.shape)
        for coefficients in ((changes * box_cox.WEIGHTS) @ hermite).T[::-1]:
            out += np.outer(coefficients, coefficients)
            out *= correlation
        return out

    def __str__(self) -> str:
        return f"Box-Cox with power {self.power:.3g}" if self.kind == "box-cox" else self.kind


def check_output_transform(option: Any, y: Array) -> OutputTransform | None:
    """Return the transform that an option names. A Box-Cox power is yet to be estimated."""
    if option is None or isinstance(option, OutputTransform):
        return option
    kind = check_choice("output_transform, which is not None,", option, KINDS)
    transform = OutputTransform(kind, 0.0 if kind == "log" else 0.5, pools_noise=True)
    if kind != "box-cox":
        return transform
    if y.ndim > 1:
        raise InputError(
            'output_transform="box-cox" estimates the power of a single output. Use "log" or '
            '"sqrt", or fk.MultiOutputKriging.'
        )
    transform.require_domain(y)
    return replace(transform, scale=float(np.exp(np.nanmean(np.log(y)))))
