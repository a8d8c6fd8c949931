"""Predictive distributions whose width cross-validation has checked.

The kriging variance takes the estimated parameters for the true ones, and the response for a
stationary Gaussian process. So it is rescaled by the errors on left-out runs. Their heavy tails,
and the uncertainty of that scale, make the distribution Student's t.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.gp.output_transform import OutputTransform
from fastkrig.inputs.checks import Seed, check_rng, check_size

# Left-out runs helped to estimate the p parameters. Unless the variance has a term for those, new
# errors have a variance that is larger by this factor times p/n.
OPTIMISM_WITHOUT_PARAMETERS = 6.0
# From this many left-out errors on, their own 95% quantile counts for more than their mean square.
ENOUGH_FOR_QUANTILE = 200
# Variances shrink only as far as the left-out errors stay below them by this factor.
SAFETY_FACTOR = 2.0
# From here on, Student's t is the normal law to rounding.
NORMAL = 1e12
FEWEST_DEGREES = 2.0
FEWEST_TO_SHRINK = 8
LEAST_SCALE = 1e-3
CRPS_LEVELS = 200


class StudentT(NamedTuple):
    """Student's t at each of some points, perhaps for a transform of y. Results are in y's units.

    `freedom` is one number, or one an output. Quantiles stay within `bounds`, if there are any.
    """

    mean: Array
    scale: Array
    freedom: Any = math.inf
    output: OutputTransform | None = None
    bounds: tuple[float, float] | None = None

    def with_noise(self, variance: Any) -> "StudentT":
        bounds = None if np.any(variance) else self.bounds
        return self._replace(scale=np.sqrt(self.scale**2 + variance), bounds=bounds)

    def at_least(self, scale: Array) -> "StudentT":
        return self._replace(scale=np.maximum(self.scale, scale))

    def quantile(self, probability: float) -> Array:
        from scipy.special import stdtrit

        z = self.mean + stdtrit(np.minimum(self.freedom, NORMAL), probability) * self.scale
        y = self.output.inverse(z) if self.output else z
        return y.clip(*self.bounds) if self.bounds else y

    def interval(self, level: float) -> tuple[Array, Array]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def log_density(self, y: Array) -> Array:
        from scipy.special import betaln

        nu = np.minimum(self.freedom, NORMAL)
        z = self.output(y) if self.output else y
        logs = -(nu + 1) / 2 * np.log1p(((z - self.mean) / self.scale) ** 2 / nu)
        logs -= betaln(0.5, nu / 2) + np.log(nu) / 2 + np.log(self.scale)
        return logs + np.log(self.output.slope(y)) if self.output else logs

    def crps(self, y: Array) -> Array:
        """Return the continuous ranked probability score (Jordan, Krüger and Lerch, 2019)."""
        from scipy.special import betaln, stdtr

        if self.output:
            # The score is twice the pinball loss, averaged over the levels.
            total = np.zeros(y.shape)
            for level in (np.arange(CRPS_LEVELS) + 0.5) / CRPS_LEVELS:
                errors = y - self.quantile(level)
                total += errors * (level - (errors < 0))
            return 2 * total / CRPS_LEVELS
        nu = np.minimum(self.freedom, NORMAL)
        z = (y - self.mean) / self.scale
        density = np.exp(self.log_density(y)) * self.scale
        constant = np.sqrt(nu) * np.exp(betaln(0.5, nu - 0.5) - 2 * betaln(0.5, nu / 2))
        return self.scale * (
            z * (2 * stdtr(nu, z) - 1) + 2 * (density * (nu + z * z) - constant) / (nu - 1)
        )


class Calibration(NamedTuple):
    """How a model's errors compare with its deviations, as its `calibration_` gives it.

    An error over its deviation is taken to be `scale` times Student's t.

    Attributes
    ----------
    scale, freedom : float, or arrays with an entry an output

    Examples
    --------
    >>> x = np.linspace(0, 6, 12)
    >>> fk.Kriging().fit(x, np.sin(x)).calibration_.freedom < 12
    True
    """

    scale: Any = 1.0
    freedom: Any = math.inf

    def factors(self, count: int, rng: Seed = None) -> Array:
        """Draw a factor for each sample path, by which to stretch its departure from the mean.

        Parameters
        ----------
        count : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array of shape (count,), or (count, m) with m outputs

        Examples
        --------
        >>> x, z = np.linspace(0, 6, 12), np.linspace(0, 6, 50)
        >>> model = fk.Kriging().fit(x, np.sin(x))
        >>> mean, factors = model.predict(z), model.calibration_.factors(20, rng=0)
        >>> paths = mean + factors[:, None] * (model.sample(z, 20, rng=1) - mean)
        """
        nu = np.minimum(self.freedom, NORMAL)
        shape = check_size("count", count, 2 * np.size(self.scale)), *np.shape(self.scale)
        return self.scale * np.sqrt(nu / check_rng(rng).chisquare(nu, shape))


def calibrate(
    residuals: Array | None,
    n_runs: int,
    optimism: float,
    parameters_a_run: float,
    is_estimated: bool = True,
) -> Calibration:
    """Return the calibration that standardised left-out errors call for.

    `optimism` is the share by which the variance of new errors exceeds theirs. A kernel that the
    user fixed keeps its deviations, unless the errors are clearly too large for them.
    """
    from scipy.special import stdtrit

    if residuals is None:
        unchecked = Calibration(math.sqrt(1 + optimism), max(n_runs - 1.0, FEWEST_DEGREES))
        return unchecked if is_estimated else Calibration()
    n = len(residuals)
    squares = np.minimum(np.abs(residuals), 1e50) ** 2
    ratio = np.maximum(squares.mean(axis=0), LEAST_SCALE**2)
    excess = np.maximum(np.var(squares / ratio, axis=0) - 2, 0.0)
    # The inverse degrees of freedom add up: those that give this excess kurtosis, Satterthwaite's
    # for the mean square, and the parameters' share.
    tails = excess / (6 + 4 * excess)
    inverse = tails + (1 + excess / 2) / max(n - 1, 1) + parameters_a_run
    freedom = 1 / np.minimum(inverse, 1 / FEWEST_DEGREES)
    least = np.minimum(SAFETY_FACTOR * ratio, 1.0) if n >= FEWEST_TO_SHRINK else 1.0
    by_moments = np.maximum(ratio, least) * (1 - 2 * tails)
    reach = stdtrit(1 / np.maximum(tails, 1 / NORMAL), 0.975)
    by_quantile = np.maximum(np.quantile(squares, 0.95, axis=0) / reach**2, by_moments / 10)
    weight = n**2 / (n**2 + ENOUGH_FOR_QUANTILE**2)
    variance = by_moments ** (1 - weight) * by_quantile**weight * (1 + optimism)
    if not is_estimated:
        is_refuted = ratio > max(SAFETY_FACTOR, 1 + 4 * math.sqrt(2 / n))
        variance = np.where(is_refuted, variance, 1.0)
        freedom = np.where(is_refuted, freedom, np.inf)
    if residuals.ndim == 1:
        return Calibration(math.sqrt(variance), float(freedom))
    return Calibration(np.sqrt(variance), freedom)
