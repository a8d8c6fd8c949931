"""The kernels that a model file can name."""

from typing import Any

from fastkrig.kernels import algebra, families, plain, waves
from fastkrig.kernels.parameters import Estimate

KERNELS: dict[str, Any] = {
    kernel.__name__: kernel
    for kernel in (
        *(families.Exponential, families.Matern32, families.Matern52, families.Matern),
        *(families.Gaussian, families.PowerExponential, families.RationalQuadratic),
        *(families.Spherical, waves.Cosine, waves.Sinc, waves.Periodic),
        *(plain.Constant, plain.Linear, plain.Brownian, plain.White),
        *(algebra.Sum, algebra.Product, algebra.Anova),
    )
}


def from_plain(value: Any) -> Any:
    """Undo `parameters.to_plain`."""
    if isinstance(value, list):
        return [from_plain(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "family" not in value:
        return Estimate(**value)
    arguments = {name: from_plain(entry) for name, entry in value.items()}
    return KERNELS[arguments.pop("family")](*arguments.pop("parts", ()), **arguments)
