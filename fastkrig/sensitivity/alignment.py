"""Whether outputs that were computed elsewhere belong to the rows of their sample."""

import numpy as np

from fastkrig.inputs.checks import Array
from fastkrig.runtime.blas_threads import serial_blas

REMEDY = "Check that each output belongs to its own row of the sample."
# Main effects are fitted on about this many rows, with this many cosines an input.
MOST_ROWS = 8192
COSINES = 4
# With fewer families, related outputs can look unrelated by chance.
FEWEST_TO_JUDGE = 128


def _standardised(values: Array) -> Array:
    centred = values - values.flat[0]
    centred /= np.abs(centred).max() or 1.0
    return (centred - centred.mean()) / (centred.std() or 1.0)


def _better_order(X: Array, y: Array, size: int) -> str | None:
    """Describe a shift or reversal of y after which the inputs' main effects explain more of it."""
    n = min(len(X), MOST_ROWS)
    ranks = np.column_stack([np.searchsorted(np.sort(x), x) for x in X[:n].T]) / n
    terms = np.cos(np.pi * ranks[..., None] * np.arange(1, COSINES + 1)).reshape(n, -1)
    terms -= terms.mean(axis=0)
    shifts = range(1 - size, size)
    orders = {
        f"shifted by {abs(s)} {'rows' if abs(s) > 1 else 'row'} {'up' if s > 0 else 'down'}": s
        for s in shifts
        if s
    }
    candidates = [y, y[::-1], *(np.roll(y, shift) for shift in orders.values())]
    products = np.array([candidate[:n] for candidate in candidates]) @ terms
    explained = (
        np.sum(products @ np.linalg.pinv(terms.T @ terms, 1e-9, True) * products, axis=1) / n
    )
    by_chance = 3 * terms.shape[1] * size / n
    best = int(explained.argmax())
    is_better = explained[best] > 1.1 * explained[0] + min(by_chance, 0.1)
    return ["", "reversed", *orders][best] if is_better else None


def _are_unrelated(families: Array) -> bool:
    """Tell whether children resemble neither parent, in value or in distance from the mean."""
    n = len(families)
    k = families.shape[1] - 2
    for values in families, _standardised(np.abs(families)):
        likeness = np.mean(values[:, :2].sum(axis=1) * values[:, 2:].mean(axis=1))
        if likeness >= min(4 * np.sqrt(2 / (k * n)), 0.3):
            return False
    return True


@serial_blas
def alignment_warnings(X: Array, y: Array, size: int, k: int) -> list[str]:
    """Judge the widest of the outputs y, on families of some size with k factors."""
    y = y[:, (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)).argmax()]
    y = _standardised(np.where(np.isnan(y), np.nanmean(y), y))
    families = y.reshape(-1, size)[:, : 2 + k]
    parent_products = families[:, 0] * families[:, 1]
    if order := _better_order(X, y, size):
        return [
            f"y seems to be {order}, as it follows the inputs better with that undone. {REMEDY}"
        ]
    if abs(parent_products.mean()) > 0.1 + 5 * parent_products.std() / np.sqrt(len(families)):
        return [f"Points that share no input have related outputs, as if y were sorted. {REMEDY}"]
    if len(families) >= FEWEST_TO_JUDGE and _are_unrelated(families):
        return [f"Points that share inputs have unrelated outputs, as if y were noise. {REMEDY}"]
    return []
