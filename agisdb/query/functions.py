"""The SQL functions of agisdb: macros, and Arrow functions that load their libraries on first use."""

from collections.abc import Callable
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..orbits.masses import companion_mass
from ..sql import statement

FUNCTIONS = (
    ("rse(x)", "Aggregate: the robust scatter estimate, 0.390152 (P90 - P10)"),
    ("healpix(ra, dec, level)", "Nested HEALPix index, at a level from 0 to 29"),
    ("galactic_longitude(ra, dec)", "Galactic longitude, degrees"),
    ("galactic_latitude(ra, dec)", "Galactic latitude, degrees"),
    ("ecliptic_longitude(ra, dec)", "Ecliptic longitude, degrees"),
    ("ecliptic_latitude(ra, dec)", "Ecliptic latitude, degrees"),
    ("angular_separation(ra1, dec1, ra2, dec2)", "Angle between two positions, degrees"),
    ("julian_year(obs_time_tcb)", "Julian year (TCB) of an observation time"),
    ("obs_time(year)", "The obs_time_tcb of a Julian year"),
    ("companion_mass(mass_function, star_mass, flux_ratio := 0)", "Mass of a star's companion, solar masses"),
    (
        "companion_mass_error(mass_function, star_mass, mass_function_error, star_mass_error, "
        "flux_ratio := 0)",
        "Its uncertainty",
    ),
    (
        "locate_image(samples, lsf, oversampling := 1, read_noise := 0)",
        "Background, flux, location and location_error of the image in a window",
    ),
)
_IMAGE_FIELDS = ("background", "flux", "location", "location_error")


def register_functions(connection: duckdb.DuckDBPyConnection) -> None:
    """Make FUNCTIONS known, even on a read-only connection. Call it for each cursor, outside transactions."""
    image = "STRUCT(" + ", ".join(f"{name} DOUBLE" for name in _IMAGE_FIELDS) + ")"
    _register(connection, "agisdb_healpix", _healpix, ["DOUBLE"] * 3, "BIGINT")
    _register(connection, "agisdb_locate_image", _locate_image, ["DOUBLE[]"] * 2 + ["DOUBLE"] * 2, image)
    _register(connection, "agisdb_mass", _mass, ["DOUBLE"] * 5, "STRUCT(value DOUBLE, error DOUBLE)")
    connection.execute(statement("functions/macros")).fetchall()


def _register(connection: Any, name: str, function: Callable[..., Any], takes: list[str], gives: str) -> None:
    try:
        connection.create_function(name, function, takes, gives, type="arrow", null_handling="special")
    except (duckdb.CatalogException, duckdb.NotImplementedException) as error:
        # Python functions belong to the database, so another of its connections may have registered this one.
        if "already" not in str(error):
            raise


def _healpix(ra: pa.ChunkedArray, dec: pa.ChunkedArray, level: pa.ChunkedArray) -> pa.Array:
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    columns = np.array([ra.to_numpy(), dec.to_numpy(), level.to_numpy()])
    known = np.isfinite(columns).all(axis=0)
    longitude, latitude, levels = np.where(known, columns, 0.0)
    _require(levels, np.isin(levels, range(30)), "healpix: the level must be a whole number from 0 to 29")
    _require(latitude, np.abs(latitude) <= 90, "healpix: dec must lie between -90 and 90 degrees")
    sides = 1 << levels.astype(np.int64)
    pixels = lonlat_to_healpix(longitude % 360 * units.deg, latitude * units.deg, sides, order="nested")
    return pa.array(pixels, pa.int64(), mask=~known)


def _mass(
    function: pa.ChunkedArray,
    star: pa.ChunkedArray,
    function_error: pa.ChunkedArray,
    star_error: pa.ChunkedArray,
    flux_ratio: pa.ChunkedArray,
) -> pa.Array:
    mass = companion_mass(function, star, function_error, star_error, flux_ratio)
    return pa.StructArray.from_arrays([pa.array(part, from_pandas=True) for part in mass], mass._fields)


def _locate_image(
    samples: pa.ChunkedArray, lsf: pa.ChunkedArray, oversampling: pa.ChunkedArray, read_noise: pa.ChunkedArray
) -> pa.Array:
    from ..udfs.physics.location import locate_images

    per_sample, noise = np.array(oversampling.to_numpy()), np.array(read_noise.to_numpy())
    _require(per_sample, ~(per_sample <= 0), "locate_image: oversampling must be positive")
    _require(noise, ~(noise < 0), "locate_image: read_noise must not be negative")
    results = locate_images(*_flattened(samples), *_flattened(lsf), per_sample, noise)
    failed = np.isnan(results[:, 2])
    fields = [pa.array(column, mask=failed) for column in results.T]
    return pa.StructArray.from_arrays(fields, _IMAGE_FIELDS, mask=pa.array(failed))


def _flattened(lists: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """All values, with NaN for null, and the offset of each list. A null list is empty."""
    array = lists.combine_chunks()
    lengths = array.value_lengths().fill_null(0).to_numpy()
    values = np.array(array.flatten().to_numpy(zero_copy_only=False))
    return values, np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _require(values: np.ndarray, good: np.ndarray, rule: str) -> None:
    if not good.all():
        raise InputError(f"{rule}, not {values[~good][0]:g}")
