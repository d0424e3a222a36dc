"""The observer's and the deflecting bodies' motion, as cubic pieces on an even grid of time.

Velocity is interpolated on its own, not derived from position: 0.01 µas of aberration is 15 µm/s.
"""

from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

from ..udfs.support.jit import Floats, Ints
from ..udfs.support.lanes import aligned
from ..udfs.support.tuples import Ephemeris
from .units import DAY_NS, JD_2010

COLUMNS = ("x", "y", "z", "vx", "vy", "vz")
LONGEST_STEP_NS, SHORTEST_STEP_NS = DAY_NS, DAY_NS // 128
VELOCITY_TOLERANCE = 1e-12  # au/day, or 0.001 µas of aberration

# ERFA's planet number, the Sun's mass over the body's, and half the square of the angle (rad) from its
# centre within which the deflection is tapered off.
BODIES = {
    "sun": (0, 1.0, 6e-6),
    "mercury": (1, 6023597.4, 1e-10),
    "venus": (2, 408523.72, 1e-9),
    "earth": (3, 328900.56, 1e-5),
    "mars": (4, 3098703.6, 1e-10),
    "jupiter": (5, 1047.3486, 3e-9),
    "saturn": (6, 3497.9018, 3e-10),
    "uranus": (7, 22902.98, 3e-11),
    "neptune": (8, 19412.26, 1e-11),
}
MOON_SHARE = 1 / 82.300568  # of the mass of Earth and Moon
EARTH_RADIUS_AU, MOON_RADIUS_AU = 4.25e-5, 1.16e-5
NEAR_EARTH_AU = 0.007  # from further away, Earth and Moon bend light like one body


class Deflector(NamedTuple):
    track: Floats
    mass: float  # in the Sun's
    limit: float  # as in BODIES


def body_motion(name: str, times_ns: Ints) -> Floats:
    """[time, 6]: barycentric position (au) and velocity (au/day). The Earth stands for Earth and Moon."""
    days = times_ns / DAY_NS
    coarse = _around(days, 10.0)  # the Sun moves smoothly, and epv00 is slow
    heliocentric, barycentric = erfa.epv00(JD_2010, coarse)
    sun = make_interp_spline(coarse, _flat(barycentric) - _flat(heliocentric), k=5)(days)
    return sun if name == "sun" else sun + _flat(erfa.plan94(JD_2010, days, BODIES[name][0]))


def centre_motion(name: str, times_ns: Ints) -> Floats:
    """The same with Earth and Moon apart, and to some km where ``plan94`` is thousands off."""
    if name not in ("earth", "moon"):
        return body_motion(name, times_ns)
    days = times_ns / DAY_NS
    coarse, fine = _around(days, 8.0), _around(days, 2.0)
    dates = erfa.tcbtdb(JD_2010, coarse)
    both = _flat(erfa.epv00(*dates)[1]) + MOON_SHARE * _flat(erfa.moon98(*dates))
    moon = make_interp_spline(fine, _flat(erfa.moon98(*erfa.tcbtdb(JD_2010, fine))), k=5)(days)
    return make_interp_spline(coarse, both, k=5)(days) + ((name == "moon") - MOON_SHARE) * moon


def _around(days: Floats, step: float) -> Floats:
    return np.arange(days.min() - 3 * step, days.max() + 4 * step, step)


def motion_in(table: pa.Table) -> Floats:
    return np.column_stack([table[name].to_numpy() for name in COLUMNS])


def rows_of(planets: pa.Table, name: str) -> pa.Table:
    return planets.filter(pc.equal(planets["body"], name))


def _track(name: str, times_ns: Ints, planets: pa.Table | None) -> Floats:
    """What is interpolated in a user's table is its difference from the theory, which is smooth."""
    theory = centre_motion(name, times_ns)
    if planets is None or not (given := rows_of(planets, name)).num_rows:
        return theory
    given_ns = given["obs_time_tcb"].to_numpy()
    difference = CubicSpline(given_ns / DAY_NS, motion_in(given) - centre_motion(name, given_ns))
    return theory + difference(np.clip(times_ns, given_ns[0], given_ns[-1]) / DAY_NS)


def _distances_au(track: Floats, other: Floats) -> Floats:
    return np.linalg.norm(track[:, :3] - other[:, :3], axis=1)


def inside_earth(observer: pa.Table, planets: pa.Table | None = None) -> bool:
    """Whether the orbit is a stand-in, such as the Earth's centre, from which no deflection follows."""
    earth = _track("earth", observer["obs_time_tcb"].to_numpy(), planets)
    return bool(_distances_au(motion_in(observer), earth).min() < 0.9 * EARTH_RADIUS_AU)


def _earth_and_moon(observer: Floats, times_ns: Ints, planets: pa.Table | None) -> list[Deflector]:
    def seen(track: Floats, share: float, radius_au: float) -> Deflector:
        smallest_rad = radius_au / _distances_au(observer, track).max()
        return Deflector(track, share / BODIES["earth"][1], min(BODIES["earth"][2], smallest_rad**2 / 2))

    earth, moon = (_track(name, times_ns, planets) for name in ("earth", "moon"))
    if _distances_au(observer, earth).min() > NEAR_EARTH_AU:
        return [seen(earth + MOON_SHARE * (moon - earth), 1.0, EARTH_RADIUS_AU)]
    return [seen(earth, 1 - MOON_SHARE, EARTH_RADIUS_AU), seen(moon, MOON_SHARE, MOON_RADIUS_AU)]


def track_number(name: str, deflectors: Sequence[str]) -> int:
    """The place of a planet other than the Earth among the pieces of ``tabulate``."""
    return 2 + [each for each in deflectors if each not in ("sun", "earth")].index(name)


def motion_at(ephemeris: Ephemeris, track: int, times_ns: Ints) -> Floats:
    """[time, 6]: position and velocity, as the kernels interpolate them."""
    steps = (times_ns - ephemeris.origin_ns) * ephemeris.steps_per_ns
    step = np.clip(steps.astype(np.int64), 0, ephemeris.pieces.shape[1] - 1)
    fraction, motion = (steps - step)[:, None], np.zeros((len(times_ns), 6))
    for power in (3, 2, 1, 0):
        motion = motion * fraction + ephemeris.pieces[track, step, power, :6]
    return motion


def _flat(motion: np.ndarray) -> Floats:
    return np.hstack([motion["p"], motion["v"]])


def _grid(path: BSpline, span_ns: int, shortest_ns: int) -> tuple[int, int]:
    """The number and length of the longest steps that follow the observer: a small table stays cached."""
    count = max(4, -(-span_ns // LONGEST_STEP_NS))
    while True:
        step_ns = -(-span_ns // count)
        days = np.arange(2 * count + 1) * (step_ns / DAY_NS / 2)
        velocity = path(days)[:, 3:]
        error = np.abs(CubicSpline(days[::2], velocity[::2])(days) - velocity).max()
        if error < VELOCITY_TOLERANCE or step_ns <= shortest_ns:
            return count, step_ns
        count *= 2


def tabulate(
    observer: pa.Table, deflectors: Sequence[str], start_ns: int, end_ns: int, planets: pa.Table | None = None
) -> Ephemeris:
    """From the mission folder's tables ``ephemeris`` and ``planets``, in order of time."""
    given_ns = observer["obs_time_tcb"].to_numpy()
    start_ns, end_ns = max(start_ns, int(given_ns[0])), min(end_ns, int(given_ns[-1]))
    path = make_interp_spline(
        (given_ns - start_ns) / DAY_NS, motion_in(observer), k=min(5, len(given_ns) - 1)
    )
    count, step_ns = _grid(
        path, end_ns - start_ns, max(SHORTEST_STEP_NS, int(np.median(np.diff(given_ns))) // 4)
    )
    elapsed_ns = step_ns * np.arange(count + 1)
    own, times_ns = path(elapsed_ns / DAY_NS), start_ns + elapsed_ns
    bodies = [
        Deflector(_track(name, times_ns, planets), (name in deflectors) / BODIES[name][1], BODIES[name][2])
        for name in ("sun", *(name for name in deflectors if name not in ("sun", "earth")))
    ]
    if "earth" in deflectors and not inside_earth(observer, planets):
        bodies += _earth_and_moon(own, times_ns, planets)
    tracks, masses, limits = zip(*bodies, strict=True)
    pieces = aligned((1 + len(tracks), count + 1, 4, 8))
    for piece, track in zip(pieces, (own, *tracks), strict=True):
        piece[:-1, :, :6] = CubicSpline(np.arange(count + 1), track).c[::-1].transpose(1, 0, 2)
        piece[-1, 0, :6] = track[-1]
    return Ephemeris(start_ns, 1 / step_ns, pieces, np.array(masses), np.array(limits))
