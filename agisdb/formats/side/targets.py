"""Positions on the sky as people hold them: numbers, arrays, angles, a SkyCoord or a table."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...arguments import is_table
from ...errors import InputError
from .catalogue import check_positions, role
from .reader import read_side_table
from .roles import Kind

TARGETS = Kind(
    "targets",
    (
        role("ra", required=True, complete=True),
        role("dec", required=True, complete=True),
        role("source_id", dispensable=True),
    ),
    signature=("ra", "dec"),
    example_header="ra dec",
)


class Targets(NamedTuple):
    ra: np.ndarray  # degrees, ICRS
    dec: np.ndarray
    is_single: bool  # not an array or table of one
    source_ids: pa.ChunkedArray | None = None


def targets_of(first: Any, dec: Any) -> Targets:
    """From two angles, or from a SkyCoord or a table alone."""
    one = first[0] if isinstance(first, list | tuple) and first else first
    if dec is None and hasattr(one, "transform_to"):
        from astropy.coordinates import SkyCoord

        spherical = SkyCoord(first).icrs.spherical
        first, dec = spherical.lon, spherical.lat
    if dec is None:
        return _from_table(first)
    ra, dec = _degrees(first, "ra"), _degrees(dec, "dec")
    if ra.ndim and dec.ndim and ra.shape != dec.shape:
        raise InputError(f"ra has {ra.size} values, and dec {dec.size}")
    ra, dec = np.broadcast_arrays(ra, dec)
    _check(ra.ravel(), dec.ravel(), not ra.ndim)
    return Targets(ra.ravel(), dec.ravel(), not ra.ndim)


def _from_table(given: Any) -> Targets:
    first = given[0] if isinstance(given, list | tuple) and given else given
    if not (isinstance(first, str | os.PathLike) or is_table(first) or isinstance(first, Mapping)):
        raise InputError("dec is missing: give ra and dec, or a SkyCoord or a table of positions alone")
    read = read_side_table(given, TARGETS)
    if not len(read.table):
        raise InputError(f"{read}: the table has no rows")
    check_positions(read)
    read.tell()
    ra, dec = read.table["ra"].to_numpy() % 360, read.table["dec"].to_numpy()
    return Targets(ra, dec, False, read.table["source_id"] if read.has("source_id") else None)


def _degrees(angles: Any, name: str) -> np.ndarray:
    """NaN where masked."""
    try:
        if isinstance(angles, list | tuple):
            return np.array([_degrees(angle, name) for angle in angles])
        factor = 1.0 if getattr(angles, "unit", None) is None else angles.unit.to("deg")
        numbers = np.asarray(getattr(angles, "unmasked", angles), float) * factor
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be degrees, or an angle with a unit: {error!s:.200}") from None
    mask = getattr(angles, "mask", False)
    return np.where(False if callable(mask) else mask, np.nan, numbers)


def _check(ra: np.ndarray, dec: np.ndarray, is_single: bool) -> None:
    if not len(ra):
        raise InputError("there are no positions")
    if (bad := ~((ra >= 0) & (ra <= 360) & (np.abs(dec) <= 90))).any():
        at = int(bad.argmax())
        place = "" if is_single else f"position {at}: "
        raise InputError(f"{place}ra must be 0 to 360 and dec -90 to 90 degrees, not {ra[at]} and {dec[at]}")
