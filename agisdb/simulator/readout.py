"""What the instrument makes of each transit: whether it is kept, its window, and its stated uncertainties.

A simulation and a forecast share these, and the chance in them is keyed by source and time, so they agree.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from ..udfs.support.jit import Floats, Ints
from .recipe import Recipe
from .streams import keyed_uniform


class Readout(NamedTuple):
    """By transit. The uncertainties are those of one CCD observation, in mas."""

    is_kept: np.ndarray
    on_board_mag: Floats  # the true one, unless there are window classes
    window_class: Ints
    sigma_al: np.ndarray
    sigma_ac: np.ndarray
    is_2d: np.ndarray  # whether the astrometric CCDs measure across scan


def by_magnitude(curve: float | tuple[tuple[float, float], ...], magnitude: Floats) -> Floats:
    """Linear between the points, and flat beyond them."""
    return np.interp(magnitude, *np.array(curve if isinstance(curve, tuple) else [(0, curve)]).T)


def photon_sigmas(recipe: Recipe, magnitude: Floats) -> list[Floats]:
    """Along and across scan: the noise curve, interpolated in the logarithm, and flat beyond its ends."""
    magnitudes, *curves = np.array(recipe.simulation.noise_curve).T
    stated_s = recipe.simulation.noise_exposure_s
    factor = math.sqrt(stated_s / recipe.exposure_s) if stated_s else 1.0
    return [factor * np.exp(np.interp(magnitude, magnitudes, np.log(curve))) for curve in curves]


def read_out(recipe: Recipe, sources: pa.Table, owner: Ints, occasion: Ints) -> Readout:
    """``owner`` is each transit's row of the sources; ``occasion`` tells one source's transits apart."""
    simulation, magnitude = recipe.simulation, sources["phot_g_mean_mag"].to_numpy()

    def chance(purpose: str) -> Floats:
        return keyed_uniform(recipe.noise_seed, purpose, sources["source_id"].to_numpy()[owner], occasion)

    is_kept, on_board = np.ones(len(owner), bool), magnitude[owner]
    if simulation.lost_transits:
        is_kept = chance("lost") >= by_magnitude(simulation.lost_transits, magnitude)[owner]
    if simulation.window_edges:
        on_board = on_board + simulation.gates.fuzz_mag * ndtri(chance("on board"))
    window = np.searchsorted(simulation.window_edges, on_board, side="right")
    floors = np.broadcast_to(simulation.calibration_floor_mas, len(simulation.window_edges) + 1)
    al, ac = (
        np.hypot(sigma[:, None], floors).astype(np.float32)[owner, window]
        for sigma in photon_sigmas(recipe, magnitude)
    )
    return Readout(is_kept, on_board, window, al, ac, on_board < simulation.ac_brighter_than)
