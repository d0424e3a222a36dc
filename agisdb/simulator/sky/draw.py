"""The sources of a simulation, one range of the sky at a time."""

import erfa
import numpy as np
import pyarrow as pa

from ...models.healpix import places
from ...models.sphere import triad
from ...models.units import AU_PER_YEAR_KM_S
from ...udfs.support.jit import Floats
from ..settings import Simulation
from ..streams import stream
from .counts import DENSITY_LEVEL, layered_sky, magnitudes, relative_density

PLACE_LEVEL = 22
ID_LEVEL = 12
SPEED_KM_S = 30.0
GALACTIC_CENTRE = erfa.s2c(*erfa.g2icrs(0.0, 0.0))


def draw_sources(simulation: Simulation, first: int, stop: int, total: int) -> pa.Table:
    """Sources ``first`` to ``stop`` of all, in nested HEALPix order, with their true parameters."""
    rng, n, layered = stream(simulation.seed, "sky", first), stop - first, layered_sky(simulation)
    density = layered.density if layered else relative_density(simulation.sky_model)
    share = (first + n * np.sort(rng.random(n))) / total
    cumulative = np.append(0.0, np.cumsum(density)) / len(density)
    cells = np.interp(share, cumulative, np.arange(len(cumulative)))
    pixels = np.minimum(cells * 4.0 ** (PLACE_LEVEL - DENSITY_LEVEL), 12 * 4**PLACE_LEVEL - 1).astype(
        np.int64
    )
    ra, dec = places(pixels, PLACE_LEVEL, rng.random(n), rng.random(n))
    cell, rank = pixels >> 2 * (PLACE_LEVEL - DENSITY_LEVEL), rng.random(n)
    quasar = rng.random(n) < simulation.quasar_fraction / density[cell]
    magnitude = layered.magnitudes(cell, quasar, rank) if layered else magnitudes(simulation, rank)
    parallax = np.minimum(10 ** (0.15 * (16 - magnitude) + 0.3 * rng.standard_normal(n)), 300.0) * ~quasar
    east, north, away = SPEED_KM_S * rng.standard_normal((3, n)) * ~quasar + 0.0
    drift = simulation.acceleration_mas_yr * (np.array(triad(ra, dec)[:2]) @ GALACTIC_CENTRE)
    return pa.table(
        {
            "source_id": (pixels >> 2 * (PLACE_LEVEL - ID_LEVEL) << 35) + np.arange(first + 1, stop + 1),
            "ra": ra % 360.0,
            "dec": dec,
            "parallax": parallax,
            "pmra": east * parallax / AU_PER_YEAR_KM_S + drift[0],
            "pmdec": north * parallax / AU_PER_YEAR_KM_S + drift[1],
            "radial_velocity": away,
            "phot_g_mean_mag": magnitude,
            "nu_eff": colours(rng, n),
            "is_quasar": quasar,
        }
    )


def colours(rng: np.random.Generator, n: int) -> Floats:
    return np.clip(rng.normal(1.48, 0.12, n), 1.1, 1.9)
