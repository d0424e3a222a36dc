"""The proper direction to a source, in three stages over one source's observations.

    coordinate direction   u = < r + (t_B - t_ep)(p pmra + q pmdec + r mu_r) - parallax b >,  t_B = t + r.b/c
    light deflection       u += (1 + gamma)/2 * sum over bodies of  2GM/(c^2 d) (e - u (u.e)) / (1 + u.e)
    aberration             the Lorentz transformation, with the Sun's potential

b is the observer's barycentric position and e, d the direction and distance from a body, where the light
passed it, to the observer. The conventions are those of ERFA's pmpx, ldn and ab. All vectors are ICRS.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, Ints, entry, stage
from ..support.lanes import LANES, aligned, prefetch, shared_cubic6
from ..support.tuples import VX, VY, VZ, Ephemeris, X, Y, Z

MAS = math.radians(1 / 3.6e6)
YEARS_PER_NS = 1e-9 / 31_557_600
LIGHT_DAYS_PER_AU = 499.00478383615643 / 86_400
LIGHT_YEARS_PER_AU = LIGHT_DAYS_PER_AU / 365.25
SCHWARZSCHILD_AU = 1.97412574336e-8
AU_PER_YEAR_KM_S = 4.740470463533348

# A source's state: the unit vectors r and p (east), parallax and proper motion (mas, mas/yr), km/s.
RX, RY, RZ, PX, PY, PZ, PARALLAX, PMRA, PMDEC, RADIAL_VELOCITY = range(10)
STATE_SIZE = 12
OBSERVER, SUN = 0, 1  # the first tracks of an ephemeris
LOOK_AHEAD = 64  # The ephemeris is too large for the cache, so it is fetched this many observations early.


class Sight(NamedTuple):
    """Scratch, by observation."""

    step: Ints  # of the ephemeris
    fraction: Floats
    quads: Ints  # The first of each run of up to four observations in one step, and then the count of all.
    observer: Floats  # [x y z vx vy vz, row]
    body: Floats
    years: Floats  # t_B - t_ep
    coordinate: Floats  # [3, row]: the coordinate direction
    u: Floats  # [3, row]: the proper direction
    deflection: Floats  # [3, row], for gamma = 1
    sun_distance: Floats


def new_sight(rows: int) -> Sight:
    n = (rows // LANES + 2) * LANES  # The last run of four may reach beyond the last row.
    step, quads = aligned((2, n), "i8")
    others = map(aligned, ((6, n), (6, n), (n,), (3, n), (3, n), (3, n), (n,)))
    return Sight(step, aligned((n,)), quads, *others)


@stage
def radial_motion(state: Floats) -> float:
    """mu_r, in radians a year."""
    return state[RADIAL_VELOCITY] * state[PARALLAX] * (MAS / AU_PER_YEAR_KM_S)


@stage
def north(state: Floats) -> tuple[float, float, float]:
    rx, ry, rz, px, py, pz = state[RX], state[RY], state[RZ], state[PX], state[PY], state[PZ]
    return ry * pz - rz * py, rz * px - rx * pz, rx * py - ry * px


@stage
def _find_steps(ephemeris: Ephemeris, times_ns: Ints, n: int, sight: Sight) -> None:
    origin_ns, scale, last = ephemeris.origin_ns, ephemeris.steps_per_ns, ephemeris.pieces.shape[1] - 1
    for i in range(n):
        steps = (times_ns[i] - origin_ns) * scale
        sight.step[i] = step = min(max(int(steps), 0), last)
        sight.fraction[i] = steps - step
    count = length = np.uint64(0)
    for i in range(np.uint64(n)):  # There is no branch here, since it would be mispredicted.
        goes_on = (sight.step[i] == sight.step[i - np.uint64(i > 0)]) & (length & np.uint64(3) != 0)
        sight.quads[count] = i
        count += np.uint64(not goes_on)
        length = length * np.uint64(goes_on) + np.uint64(1)
    sight.quads[count] = n


@stage
def _interpolate(pieces: Floats, n: int, sight: Sight, out: Floats) -> None:
    """A shorter run than four spills into the next rows, which the next run then overwrites."""
    for quad in range(np.uint64(n)):
        first = sight.quads[quad]
        if first >= n:
            break
        coming = 4 * LANES * sight.step[np.uint64(min(first + LOOK_AHEAD, n - 1))]
        for power in range(4):
            prefetch(pieces, coming + power * LANES)
        shared_cubic6(out, first, pieces, sight.step[np.uint64(first)], sight.fraction)


@entry
def _locate_sun(ephemeris: Ephemeris, times_ns: Ints, sight: Sight) -> None:
    _find_steps(ephemeris, times_ns, len(times_ns), sight)
    _interpolate(ephemeris.pieces[OBSERVER], len(times_ns), sight, sight.observer)
    _interpolate(ephemeris.pieces[SUN], len(times_ns), sight, sight.body)


def sun_from_observer(ephemeris: Ephemeris, times_ns: Ints) -> Floats:
    """[time, 3], in au."""
    sight, n = new_sight(len(times_ns)), len(times_ns)
    _locate_sun(ephemeris, np.array(times_ns), sight)
    return (sight.body[:3, :n] - sight.observer[:3, :n]).T


@stage
def locate_observer(
    ephemeris: Ephemeris, state: Floats, epoch_ns: int, times_ns: Ints, n: int, sight: Sight
) -> None:
    _find_steps(ephemeris, times_ns, n, sight)
    _interpolate(ephemeris.pieces[OBSERVER], n, sight, sight.observer)
    b, years = sight.observer, sight.years
    rx, ry, rz = state[RX], state[RY], state[RZ]
    for i in range(n):
        roemer = rx * b[X, i] + ry * b[Y, i] + rz * b[Z, i]
        years[i] = (times_ns[i] - epoch_ns) * YEARS_PER_NS + roemer * LIGHT_YEARS_PER_AU


@stage
def coordinate_direction(state: Floats, n: int, sight: Sight) -> None:
    b, years = sight.observer, sight.years
    ux, uy, uz = sight.coordinate[X], sight.coordinate[Y], sight.coordinate[Z]
    rx, ry, rz = state[RX], state[RY], state[RZ]
    qx, qy, qz = north(state)
    east, up, away, parallax = (
        state[PMRA] * MAS,
        state[PMDEC] * MAS,
        radial_motion(state),
        state[PARALLAX] * MAS,
    )
    mx = state[PX] * east + qx * up + rx * away
    my = state[PY] * east + qy * up + ry * away
    mz = state[PZ] * east + qz * up + rz * away
    for i in range(n):
        x = rx + years[i] * mx - parallax * b[X, i]
        y = ry + years[i] * my - parallax * b[Y, i]
        z = rz + years[i] * mz - parallax * b[Z, i]
        scale = 1.0 / math.sqrt(x * x + y * y + z * z)
        ux[i], uy[i], uz[i] = x * scale, y * scale, z * scale


@stage
def sum_deflections(ephemeris: Ephemeris, bodies: int, n: int, sight: Sight) -> None:
    b, body, distances = sight.observer, sight.body, sight.sun_distance
    ux, uy, uz = sight.coordinate[X], sight.coordinate[Y], sight.coordinate[Z]
    dx, dy, dz = sight.deflection[X], sight.deflection[Y], sight.deflection[Z]
    for i in range(n):
        dx[i] = dy[i] = dz[i] = 0.0
    for index in range(bodies - 1, -1, -1):  # the Sun last, to leave its distance
        _interpolate(ephemeris.pieces[SUN + index], n, sight, body)
        radius, limit = SCHWARZSCHILD_AU * ephemeris.masses[index], ephemeris.limits[index]
        for i in range(n):
            x, y, z = b[X, i] - body[X, i], b[Y, i] - body[Y, i], b[Z, i] - body[Z, i]
            days = min((ux[i] * x + uy[i] * y + uz[i] * z) * LIGHT_DAYS_PER_AU, 0.0)
            x, y, z = x - days * body[VX, i], y - days * body[VY, i], z - days * body[VZ, i]
            distance, along = math.sqrt(x * x + y * y + z * z), ux[i] * x + uy[i] * y + uz[i] * z
            size = radius / (distance * max(distance + along, limit * distance))
            dx[i] += size * (x - along * ux[i])
            dy[i] += size * (y - along * uy[i])
            dz[i] += size * (z - along * uz[i])
            distances[i] = distance


@stage
def deflect_and_aberrate(gamma: float, n: int, sight: Sight) -> None:
    b, distances, strength = sight.observer, sight.sun_distance, 0.5 * (1.0 + gamma)
    cx, cy, cz = sight.coordinate[X], sight.coordinate[Y], sight.coordinate[Z]
    ux, uy, uz = sight.u[X], sight.u[Y], sight.u[Z]
    dx, dy, dz = sight.deflection[X], sight.deflection[Y], sight.deflection[Z]
    for i in range(n):
        x, y, z = cx[i] + strength * dx[i], cy[i] + strength * dy[i], cz[i] + strength * dz[i]
        vx, vy = b[VX, i] * LIGHT_DAYS_PER_AU, b[VY, i] * LIGHT_DAYS_PER_AU
        vz = b[VZ, i] * LIGHT_DAYS_PER_AU
        speed2, along = vx * vx + vy * vy + vz * vz, x * vx + y * vy + z * vz
        potential = SCHWARZSCHILD_AU / distances[i]
        # The inverse Lorentz factor and its function, as series: speed2 is 1e-8.
        of_u = 1.0 - speed2 * (0.5 + 0.125 * speed2) - potential * along
        of_v = 1.0 + along * (0.5 + 0.125 * speed2) + potential
        x, y, z = of_u * x + of_v * vx, of_u * y + of_v * vy, of_u * z + of_v * vz
        scale = 1.0 / math.sqrt(x * x + y * y + z * z)
        ux[i], uy[i], uz[i] = x * scale, y * scale, z * scale


@stage
def all_stages(
    ephemeris: Ephemeris, state: Floats, epoch_ns: int, gamma: float, times_ns: Ints, n: int, sight: Sight
) -> None:
    """For the first n times; the result is ``sight.u``."""
    locate_observer(ephemeris, state, epoch_ns, times_ns, n, sight)
    coordinate_direction(state, n, sight)
    sum_deflections(ephemeris, ephemeris.masses.size, n, sight)
    deflect_and_aberrate(gamma, n, sight)


@entry
def proper_direction(
    ephemeris: Ephemeris, state: Floats, epoch_ns: int, gamma: float, times_ns: Ints, n: int, sight: Sight
) -> None:
    all_stages(ephemeris, state, epoch_ns, gamma, times_ns, n, sight)
