"""How many sources there are, by place and magnitude."""

from functools import cache, lru_cache

import erfa
import numpy as np

from ...models.healpix import places
from ...udfs.support.jit import Floats, Ints
from ..settings import Simulation

DENSITY_LEVEL = 6

# Lindegren et al. 2012, A&A 538, A78, Table 2: sources up to each magnitude. The two ends are ours.
COUNT_EDGES = (-2.0, 6.0, 13.0, 15.0, 16.0, 17.0, 18.0, 19.0, 20.3, 30.0)
COUNTS = np.cumsum((0.05, 55, 18_198, 70_355, 88_116, 151_639, 272_424, 489_253, 1_166_182, 5e8))
# Quasars up to each magnitude: our round figures for Gaia-CRF3, which has 1.6 million from G = 13 to 21.
QUASAR_EDGES = (-2.0, 13.0, 18.0, 19.0, 20.0, 21.0, 30.0)
QUASAR_COUNTS = np.array((1e-12, 3.0, 5e4, 2.5e5, 7.6e5, 1.6e6, 1e9))
# Bright stars are near, and hardly show the Galaxy: by magnitude, the power of its density that they follow.
CONTRAST_EDGES, CONTRAST_POWERS = (6.0, 13.0, 20.0), (0.22, 0.31, 1.0)


@cache
def relative_density(sky: str) -> Floats:
    """By nested HEALPix cell, with mean 1. Of 2.26 million, the Galaxy has 2 to 5000 a square degree."""
    if sky != "galaxy":
        return np.ones(12 * 4**DENSITY_LEVEL)
    ra, dec = places(np.arange(12 * 4**DENSITY_LEVEL), DENSITY_LEVEL)
    lon, lat = np.degrees(erfa.icrs2g(np.radians(ra), np.radians(dec)))
    lon, lat = (lon + 180) % 360 - 180, np.abs(lat)
    thick = 22 * np.exp(-lat / 22) * (1 + 0.5 * np.cos(np.radians(lon)))
    thin = 60 * np.exp(-lat / 7) + 500 * np.exp(-lat / 5 - (lon / 75) ** 2)
    density = 2 + thick + thin + 4700 * np.exp(-np.hypot(lon / 7, lat / 4.2))
    return density / density.mean()


def magnitude_range(simulation: Simulation) -> tuple[float, float]:
    return simulation.magnitudes or ((6.0, 20.3) if _is_counted(simulation) else (13.0, 18.0))


def _is_counted(simulation: Simulation) -> bool:
    return (simulation.magnitude_law or ("counts" if simulation.sky == "galaxy" else "uniform")) != "uniform"


def magnitudes(simulation: Simulation, share: Floats) -> Floats:
    """Over the whole sky, those that this share of the sources is brighter than."""
    bright, faint = magnitude_range(simulation)
    if not _is_counted(simulation) or bright == faint:
        return bright + (faint - bright) * share
    return _between(COUNT_EDGES, COUNTS, bright, faint, share)


def _up_to(edges: tuple[float, ...], counts: Floats, magnitude: Floats | float) -> Floats:
    return np.exp(np.interp(magnitude, edges, np.log(counts)))


def _between(
    edges: tuple[float, ...], counts: Floats, bright: Floats | float, faint: Floats | float, share: Floats
) -> Floats:
    low, high = _up_to(edges, counts, bright), _up_to(edges, counts, faint)
    return np.interp(np.log(low + (high - low) * share), np.log(counts), edges)


class LayeredSky:
    """Stars in layers of a magnitude, each with its own contrast; and quasars, spread evenly."""

    def __init__(self, sky: str, bright: float, faint: float, quasar_fraction: float) -> None:
        self.edges = np.concatenate([[bright], np.arange(np.floor(bright) + 1, faint), [faint]])
        powers = np.interp((self.edges[1:] + self.edges[:-1]) / 2, CONTRAST_EDGES, CONTRAST_POWERS)
        layers = relative_density(sky)[:, None] ** powers
        counts = np.diff(_up_to(COUNT_EDGES, COUNTS, self.edges)) if bright < faint else np.ones(1)
        self.up_to_layer = np.cumsum(layers * (counts / counts.sum() / layers.mean(axis=0)), axis=1)
        self.density = quasar_fraction + (1 - quasar_fraction) * self.up_to_layer[:, -1]

    def magnitudes(self, cell: Ints, is_quasar: np.ndarray, share: Floats) -> Floats:
        sums = np.column_stack([np.zeros(len(cell)), self.up_to_layer[cell] / self.up_to_layer[cell, -1:]])
        layer, rows = (sums[:, 1:-1] <= share[:, None]).sum(axis=1), np.arange(len(cell))
        within = (share - sums[rows, layer]) / (sums[rows, layer + 1] - sums[rows, layer])
        stars = _between(COUNT_EDGES, COUNTS, self.edges[layer], self.edges[layer + 1], within)
        quasars = _between(QUASAR_EDGES, QUASAR_COUNTS, self.edges[0], self.edges[-1], share)
        return np.clip(np.where(is_quasar, quasars, stars), self.edges[0], self.edges[-1])


_layered = lru_cache(maxsize=2)(LayeredSky)


def layered_sky(simulation: Simulation) -> LayeredSky | None:
    if simulation.magnitude_law != "by_position":
        return None
    return _layered(simulation.sky_model, *magnitude_range(simulation), simulation.quasar_fraction)
