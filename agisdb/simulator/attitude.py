"""The true attitude, which is the scanning law and its disturbances; and the solver's first guess."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.ndimage import gaussian_filter1d

from ..models.attitude.disturbances import NOISE_ORDER
from ..models.attitude.model import REFERENCE_KNOT_RAD, REFERENCE_ORDER, Attitude
from ..models.attitude.quaternions import turned
from ..models.spline import Knots, Spline
from ..models.units import DAY_NS, SECOND_NS
from ..udfs.support.jit import Ints
from .gaps import is_dead
from .own.attitude import TabulatedLaw
from .recipe import Recipe
from .settings import NOISE_KNOTS_PER_CORRELATION, Clank, Hit
from .streams import stream

DECAY_SPIN_RAD = math.radians(30)
EVENTS = pa.schema(
    {
        "kind": pa.string(),
        "obs_time_tcb": pa.int64(),
        "size": pa.float64(),
        "axis": pa.string(),
        "decay_s": pa.float64(),
    }
)


class Kick(NamedTuple):
    kind: str
    obs_time_tcb: int
    size: float  # mas/s for a hit, mas for a clank
    axis: str
    decay_s: float


def law_spline(recipe: Recipe) -> Spline:
    """The law as the kernels can evaluate it, on knots of its own."""
    mission, law = recipe.settings.mission, recipe.law
    if isinstance(law, TabulatedLaw):
        return law.spline
    interval_s = REFERENCE_KNOT_RAD / (law.spin_rad_s + 3 * law.precession_rad_s)
    knots = Knots.regular(mission.start_tcb_ns, mission.end_tcb_ns, interval_s, REFERENCE_ORDER)
    knots = knots.inserting(np.repeat(law.breaks_ns, REFERENCE_ORDER))
    times_ns = knots.sample_times()
    blocks = np.array_split(times_ns, len(times_ns) // 50_000 + 1)
    return Spline.fit(knots, times_ns, np.concatenate([law(block) for block in blocks]))


def draw_noise(recipe: Recipe) -> pa.Table:
    """Coefficients for ``Disturbances``: white noise under a Gaussian, and so correlated by one."""
    noise, values = recipe.simulation.attitude_noise, np.zeros((3, 0))
    if noise is not None:
        intervals = math.ceil(
            NOISE_KNOTS_PER_CORRELATION * recipe.span_ns / SECOND_NS / noise.correlation_time_s
        )
        width = noise.correlation_time_s * SECOND_NS * intervals / recipe.span_ns / math.sqrt(2)  # in knots
        white = stream(recipe.noise_seed, "attitude noise").standard_normal((3, intervals + NOISE_ORDER - 1))
        smoothed = gaussian_filter1d(
            white, math.sqrt(width**2 - NOISE_ORDER / 12), mode="wrap"
        )  # a B-spline adds the rest
        values = noise.rms_mas * math.sqrt(2 * math.sqrt(math.pi) * width) * smoothed
    return pa.table(dict(zip("xyz", values, strict=True)))


def draw_kicks(recipe: Recipe, dead_ns: Ints) -> list[Kick]:
    """Random ones fall one in each of equal periods, clear of the period's ends, and not in a gap."""
    simulation, start_ns, kicks = recipe.simulation, recipe.settings.mission.start_tcb_ns, []
    events: tuple[Hit | Clank, ...] = (*simulation.hit, *simulation.clank)
    rng, total = stream(recipe.noise_seed, "kicks"), sum(event.count or 0 for event in events)
    periods = iter(rng.permutation(total))
    for event in events:
        kind, size = ("hit", event.rate_mas_s) if isinstance(event, Hit) else ("clank", event.angle_mas)
        decay_s = event.decay_s or DECAY_SPIN_RAD / recipe.law.spin_rad_s
        if event.day is not None:
            kicks.append(Kick(kind, start_ns + round(event.day * DAY_NS), size, event.axis, decay_s))
        for _ in range(event.count or 0):
            tries = (next(periods) + rng.uniform(0.15, 0.85, 32)) * (recipe.span_ns / total)
            tries_ns = start_ns + tries.astype(np.int64)
            time_ns = int(tries_ns[np.argmin(is_dead(dead_ns, tries_ns))])
            kicks.append(Kick(kind, time_ns, size * float(rng.choice((-1, 1))), event.axis, decay_s))
    return sorted(kicks, key=lambda kick: kick.obs_time_tcb)


def first_guess(law: Spline, recipe: Recipe, knots: Knots) -> Attitude:
    """Each coefficient is turned about each axis by an independent error."""
    settings = recipe.settings.attitude
    errors_mas = stream(recipe.noise_seed, "attitude").standard_normal((knots.n_coefficients, 4))
    errors_mas *= settings.initial_error_mas * np.array([1, 1, 1, 0])
    if settings.reference == "law":
        return Attitude(Spline(knots, errors_mas), law)
    return Attitude(Spline(knots, turned(law.refitted(knots).coefficients, errors_mas)))
