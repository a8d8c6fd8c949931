"""The inputs' distributions in JSON's terms, as a saved study holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.errors import FunctionError
from fastkrig.inputs.categories import Categorical, Integer
from fastkrig.inputs.checks import input_names
from fastkrig.inputs.distributions import Copula, Law, Laws, table_of

# A distribution that no file can hold is recognised by its quantiles at these levels.
SAVED_LEVELS = np.linspace(0.1, 0.9, 5)


def _to_plain(law: Law) -> Any:
    """Return a pair, a SciPy family, atoms, or else some quantiles."""
    from scipy import stats

    given = law.distribution
    if law.box:
        return list(law.box)
    if isinstance(given, Integer):
        return {"integer": [given.low, given.high], "log": given.log}
    if isinstance(given, Categorical):
        shares = given.probabilities and list(given.probabilities)
        return {"levels": list(given.levels), "probabilities": shares}
    if table := table_of(law._unshifted):
        return {"atoms": table[0].tolist(), "masses": table[1].tolist(), "shift": law._shift}
    name = getattr(getattr(given, "dist", None), "name", "")
    if name and type(getattr(stats, name, None)) is type(given.dist):
        return {
            "family": name,
            "args": [np.asarray(value, float).tolist() for value in given.args],
            "options": {k: np.asarray(v, float).tolist() for k, v in given.kwds.items()},
        }
    return {"quantiles": law.quantiles(SAVED_LEVELS).tolist()}


def _matches(law: Law, plain: Any) -> bool:
    if isinstance(plain, dict) and "quantiles" in plain:
        ours = law.quantiles(SAVED_LEVELS)
        return np.allclose(ours, plain["quantiles"], rtol=1e-12, atol=1e-9 * np.ptp(ours))
    return _to_plain(law) == plain


def inputs_to_plain(laws: Laws) -> list[Any]:
    marginals = [_to_plain(law) for law in laws.each]
    if laws.correlation is None:
        return marginals
    pairs = zip(marginals, laws.correlation.tolist(), strict=True)
    return [{"marginal": marginal, "correlations": row} for marginal, row in pairs]


def inputs_match(laws: Laws, plain: list[Any]) -> bool:
    """Tell whether these are the inputs that `inputs_to_plain` described."""
    marginals, correlation = _split_plain(plain)
    if len(plain) != len(laws) or not all(map(_matches, laws.each, marginals)):
        return False
    return correlation == (None if laws.correlation is None else laws.correlation.tolist())


def _split_plain(plain: list[Any]) -> tuple[list[Any], list[Any] | None]:
    """Return the marginals and the correlations that `inputs_to_plain` wrote."""
    if not (plain and isinstance(plain[0], dict) and "marginal" in plain[0]):
        return plain, None
    return [entry["marginal"] for entry in plain], [entry["correlations"] for entry in plain]


def inputs_from_plain(plain: list[Any], names: Sequence[str] | None = None) -> Any:
    """Return the `inputs` that `inputs_to_plain` described: a dict if they have names."""
    labels = input_names(tuple(names) if names else None, len(plain))
    entries, correlation = _split_plain(plain)
    inputs = [_from_plain(entry, label) for entry, label in zip(entries, labels, strict=True)]
    marginals = dict(zip(labels, inputs, strict=True)) if names else inputs
    return marginals if correlation is None else Copula(marginals, np.array(correlation))


def _from_plain(entry: Any, label: str) -> Any:
    from scipy import stats

    if isinstance(entry, list):
        return entry
    if "integer" in entry:
        return Integer(*entry["integer"], log=entry["log"])
    if "levels" in entry:
        return Categorical(entry["levels"], probabilities=entry["probabilities"])
    if "atoms" in entry:
        return stats.rv_discrete(values=(entry["atoms"], entry["masses"]))(loc=entry["shift"])
    if "family" not in entry:
        raise FunctionError(
            f"Input {label} has a distribution that no file can hold. "
            "Pass the inputs again: Study.load(path, inputs)."
        )
    family = getattr(stats, entry["family"])
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{entry['family']} is no distribution")
    return family(*entry["args"], **entry["options"])
