"""Nested HEALPix pixels."""

import numpy as np

from ..udfs.support.jit import Floats, Ints

LEVEL = 12  # that of Gaia's source identifiers
_EDGE = 1e-11  # of a base pixel


def pixel_of(ra: Floats, dec: Floats, level: int = LEVEL) -> Ints:
    """From degrees. The library, whose import takes a third of a short command, decides on edges only."""
    ra, dec = np.broadcast_arrays(np.asarray(ra, float), np.asarray(dec, float))
    known = np.isfinite(ra) & (np.abs(dec) < 89.9)
    pixel, is_clear = _pixels(np.where(known, ra, 0.0).ravel(), np.where(known, dec, 0.0).ravel(), level)
    if (unclear := ~(is_clear & known.ravel())).any():
        import astropy.units as u
        from astropy_healpix import lonlat_to_healpix

        angles = (angle.ravel()[unclear] * u.deg for angle in (ra, dec))
        pixel[unclear] = lonlat_to_healpix(*angles, 1 << level, order="nested")
    return pixel.reshape(ra.shape)


def places(
    pixels: Ints, level: int, dx: Floats | float = 0.5, dy: Floats | float = 0.5
) -> tuple[Floats, Floats]:
    from astropy_healpix import healpix_to_lonlat

    ra, dec = healpix_to_lonlat(pixels, 2**level, dx=dx, dy=dy, order="nested")
    return ra.to_value("deg"), dec.to_value("deg")


def _pixels(ra: Floats, dec: Floats, level: int) -> tuple[Ints, np.ndarray]:
    """By Górski et al. 2005, ApJ 622, 759; and whether each position is clear of its pixel's edges."""
    quarters, z = ra % 360 / 90, np.sin(np.radians(dec))
    quarter, part = np.divmod(quarters, 1)
    from_pole = np.sqrt(3 * (1 - np.abs(z)))
    rising, falling = 0.5 + quarters - 0.75 * z, 0.5 + quarters + 0.75 * z
    up, down = np.floor(rising), np.floor(falling)
    caps = [z > 2 / 3, z < -2 / 3]
    face = np.select([*caps, up == down, up < down], [quarter, quarter + 8, up % 4 + 4, up], down + 8)
    x = np.select(caps, [1 - (1 - part) * from_pole, part * from_pole], falling - down)
    y = np.select(caps, [1 - part * from_pole, (1 - part) * from_pole], 1 - (rising - up))
    pixel, is_clear = face.astype(np.int64) << 2 * level, np.ones(len(z), bool)
    for axis, place in enumerate((x * 2**level, y * 2**level)):
        is_clear &= np.abs(place - np.rint(place)) > _EDGE * 2**level
        number = place.astype(np.int64)
        for bit in range(level):
            pixel |= (number >> bit & 1) << 2 * bit + axis
    return pixel, is_clear
