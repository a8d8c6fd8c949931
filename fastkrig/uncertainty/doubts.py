"""What the measurements rule out, and the reasons not to trust a calibration."""

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.uncertainty.measurements import DISCREPANCY, ERROR, NOISE, Likelihood

# History matching rules out what misses one measurement by three standard deviations. With more
# measurements the limit rises, so that it keeps this chance of ruling out the truth.
FALSE_REJECTION = 0.0027
CONTRADICTION = 1e-3
# A direction is free if it keeps this share of its prior variance.
FREE = 0.8
DISAGREEMENT = 1.1
# The surrogate is the bottleneck if its variance is this many times that of all else.
DOMINANT = 10.0


def rule_out(likelihood: Likelihood, parameters: Array, factors: Array) -> float:
    """Return the share of some parameters that miss a measurement by too many deviations."""
    from scipy.special import ndtri

    data = likelihood.data
    mean, errors = likelihood.moments(parameters, data.settings)
    variances = factors[NOISE] * data.variances + factors[ERROR] * errors[:, data.places]
    if likelihood.kernel:
        sites = data.sites(data.settings)[data.places]
        variances += factors[DISCREPANCY] * likelihood.kernel(sites, sites).diagonal()
    limit = ndtri(FALSE_REJECTION / (2 * len(data.values)))
    is_missed = (data.values - mean[:, data.places]) ** 2 > limit**2 * variances
    return float(is_missed.any(axis=1).mean())


def contradiction_warnings(likelihood: Likelihood, Z: Array) -> list[str]:
    """Judge the best fit among some draws by χ², or with unknown noise against the repeats."""
    from scipy.special import chdtrc, fdtrc

    data = likelihood.data
    n = len(data.values)
    misfit = likelihood.misfit(Z)
    # A parameter far out in its prior, or a huge factor on an error, explains nothing either.
    remoteness = np.sum(Z**2, axis=1)
    chance = chdtrc(n, np.min(misfit.chi_square() + remoteness))
    scatter, freedom = data.scatter()
    if not data.is_noise_known:
        ratios = misfit.chi_square() * misfit.factors[:, NOISE] / (scatter or np.inf)
        lack = max(np.min(ratios + remoteness) - freedom, 0.0) / (n - freedom)
        chance = fdtrc(n - freedom, freedom, lack) if scatter else 1.0
    if chance > CONTRADICTION:
        return []
    return [
        "The measurements contradict the model: no parameters within the prior explain them, so "
        "the posterior is too narrow and may be far off. Check their units and the noise, which is "
        "a variance. Then widen the prior, or allow for the model's flaws with discrepancy=True."
    ]


def freedom_warnings(Z: Array, names: tuple[str, ...], mode_count: int) -> list[str]:
    """Name the parameters, or the combination of them, that the data have not narrowed."""
    # Separate modes can be as far apart as the prior is wide, and still say much.
    if mode_count > 1:
        return []
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(Z.T)))
    if variances[-1] < FREE:
        return []
    is_free = Z.var(axis=0) > FREE
    what = ", ".join(np.array(names)[is_free])
    if is_free.all():
        what = "any parameter"
    elif not is_free.any():
        what = "a combination of " + ", ".join(np.array(names)[np.abs(axes[:, -1]) > 0.2])
    return [
        f"The measurements do not fix {what}: the posterior is about as wide there as the prior. "
        "Measure with less noise, at other settings, or another output."
    ]


def surrogate_warnings(likelihood: Likelihood, Z: Array) -> list[str]:
    """Tell if the surrogate's error, and not the measurements', sets the posterior's width."""
    factors = likelihood.misfit(Z).factors
    parts = np.median(factors, axis=0) * likelihood.spectra.sum(axis=1)
    others = parts[DISCREPANCY] + np.median(factors[:, NOISE]) * len(likelihood.data.values)
    if not parts[ERROR] > DOMINANT * others:
        return []
    return [
        f"The surrogate's error is {np.sqrt(parts[ERROR] / others):.2g} times that of the "
        "measurements, so it sets the width of the posterior. Run the simulator at some of the "
        "samples, update the model and calibrate again."
    ]


def chain_warnings(rhat: Array) -> list[str]:
    if not rhat.max() > DISAGREEMENT:
        return []
    return [
        f"The chains disagree, with an R-hat of {rhat.max():.2f}, so the samples are "
        "unreliable. Raise n_draws, or narrow the prior."
    ]
