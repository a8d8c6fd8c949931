"""Longitude and latitude, in degrees, as points of a sphere."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.covariance.program import Program
from fastkrig.errors import InputError, warn
from fastkrig.kernels.pieces import terms

LATITUDE = re.compile(r"latitude|(?<![a-z])x?lats?(?![a-z])", re.IGNORECASE)
LONGITUDE = re.compile(r"longitude|(?<![a-z])x?(lons?|long|lng)(?![a-z])", re.IGNORECASE)


def on_sphere(longitude: Array, latitude: Array) -> Array:
    """Return points in three dimensions, whose distances are chords in degrees of arc."""
    east = np.radians(longitude)
    north = np.radians(latitude)
    unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.degrees(np.stack(unit, axis=-1))


def longitude_first(columns: tuple[int, ...], names: Sequence[str]) -> tuple[int, ...]:
    """Return a pair of columns in the order that their names call for, if those tell."""
    first = names[columns[0]]
    last = names[columns[-1]]
    is_reversed = LATITUDE.search(first) or LONGITUDE.search(last)
    is_in_order = LONGITUDE.search(first) or LATITUDE.search(last)
    return columns[::-1] if is_reversed and not is_in_order else columns


def check_coordinates(X: Array, columns: tuple[int, ...]) -> None:
    if len(columns) != 2:
        raise InputError(
            f'form="lonlat" reads two columns, and this kernel has {len(columns)}. '
            "Use dims=[longitude, latitude], and multiply by another kernel for other inputs."
        )
    if (is_outside := np.abs(X[:, columns[1]]) > 90).any():
        row = int(is_outside.argmax())
        raise InputError(
            f"Row {row} has the latitude {X[row, columns[1]]:g} in column {columns[1]}, beyond 90 "
            "degrees. The longitude comes first: use dims=[longitude, latitude]."
        )


def extent(longitude: Array, latitude: Array) -> float:
    """Return the side of a square with the points' spread, wherever they lie on the sphere."""
    side = float(np.sqrt(6 * on_sphere(longitude, latitude).var(axis=0).sum()))
    return side if side > 1e-12 else 0.0


def angle_columns(program: Program, d: int) -> list[tuple[int, ...]]:
    """Return each pair of the d inputs that a kernel reads as a longitude and a latitude."""
    leaves = itertools.chain.from_iterable(terms(program))
    pairs = {tuple(leaf.columns.tolist()) for leaf in leaves if leaf.family.form == "lonlat"}
    return sorted(pair for pair in pairs if max(pair) < d)


def in_space(X: Array, angles: Any) -> Array:
    """Return points in which each such pair has become three Cartesian coordinates."""
    if not len(angles):
        return X
    places = [on_sphere(X[:, longitude], X[:, latitude]) for longitude, latitude in angles]
    return np.hstack([np.delete(X, np.ravel(angles), axis=1), *places])


def unwrapped(X: Array, Z: Array, angles: Any) -> tuple[Array, Array]:
    """Return two sets of points with their longitudes within half a turn of the first's middle."""
    X = X.copy()
    Z = Z.copy()
    for longitude, _ in angles:
        west = np.angle(np.exp(1j * np.radians(X[:, longitude])).sum(), deg=True) - 180
        for points in X, Z:
            points[:, longitude] = west + (points[:, longitude] - west) % 360
    return X, Z


def check_on_sphere(program: Program, given: Array, transformed: Array, in_trend: Any) -> None:
    """Check that a model leaves the angles as they are, and that its trend is continuous."""
    for pair in angle_columns(program, given.shape[1]):
        if not np.allclose(given[:, pair], transformed[:, pair]):
            raise InputError(
                'form="lonlat" needs its columns in degrees, and input_transform changes them. '
                "Give it a list, with None for those two."
            )
        if pair[0] in in_trend and np.ptp(given[:, pair[0]]) > 180:
            warn(
                "The trend reads the longitude, so it jumps where that wraps around. "
                "Leave that column out, with fk.Trend(..., dims=...)."
            )
