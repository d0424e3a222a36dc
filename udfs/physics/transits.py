"""Transits, or runs of their CCDs, from the spin axis alone: what a forecast needs of the scanning law.

With p the spin axis and u the aberrated direction, sin zeta = p.u, and the scan runs along p x u. A strip at
eta is reached eta / (d eta/dt) after the field's centre, where

    d eta/dt = -spin + (p x dp/dt).u sin zeta / cos^2 zeta

and the image counts there if zeta is then on a CCD. Light deflection and the gates' delays are left out: they
move an image across scan by under 0.4 arcsec. The derivatives of a run are those at its mean time.
"""

import math
from typing import NamedTuple

from ..support.jit import Floats, Ints, entry, stage
from .crossings import Crossings, FocalPlane, is_read_out, nearest_row
from .direction import LIGHT_DAYS_PER_AU, MAS, PARALLAX, PMDEC, PMRA, PX, PY, PZ, YEARS_PER_NS, north


class Course(NamedTuple):
    """In each of equal steps, polynomials of the fraction of the step."""

    start_ns: int
    step_ns: int
    pole: Floats  # [step, power up to 2, xyz]
    observer: Floats  # [step, power up to 1, x y z vx vy vz], in au and au/day
    spin_rad_step: float
    epoch_ns: int
    dead_ns: Ints  # as in ``Sweep``


class Geometry(NamedTuple):
    """By run."""

    crossing: Ints
    strip: Ints  # of its first CCD, like the row
    row: Ints
    n_ccds: Ints
    time_ns: Ints  # the mean over its CCDs, like the next two
    eta: Floats
    pixels: Floats  # from the middle of the CCD
    sin_scan: Floats  # of the scan's position angle
    cos_scan: Floats
    sin_zeta: Floats
    factor_al: Floats  # of the parallax
    factor_ac: Floats


@stage
def _locate(course: Course, steps: float) -> tuple[int, float]:
    k = min(max(int(steps), 0), len(course.pole) - 1)
    return k, steps - k


@stage
def _pole(course: Course, steps: float) -> tuple[float, float, float]:
    k, f = _locate(course, steps)
    c = course.pole
    return (
        c[k, 0, 0] + f * (c[k, 1, 0] + f * c[k, 2, 0]),
        c[k, 0, 1] + f * (c[k, 1, 1] + f * c[k, 2, 1]),
        c[k, 0, 2] + f * (c[k, 1, 2] + f * c[k, 2, 2]),
    )


@stage
def _observer(course: Course, steps: float, at: int) -> tuple[float, float, float]:
    k, f = _locate(course, steps)
    c = course.observer
    return (
        c[k, 0, at] + f * c[k, 1, at],
        c[k, 0, at + 1] + f * c[k, 1, at + 1],
        c[k, 0, at + 2] + f * c[k, 1, at + 2],
    )


@stage
def _arcsine(s: float) -> float:
    return s + s * s * s / 6 if abs(s) < 0.02 else math.asin(s)


@stage
def _direction(course: Course, state: Floats, time_ns: int) -> tuple[float, float, float]:
    steps, years = (time_ns - course.start_ns) / course.step_ns, (time_ns - course.epoch_ns) * YEARS_PER_NS
    east, up, near = MAS * years * state[PMRA], MAS * years * state[PMDEC], MAS * state[PARALLAX]
    (bx, by, bz), (vx, vy, vz) = _observer(course, steps, 0), _observer(course, steps, 3)
    qx, qy, qz = north(state)
    ux = state[0] + east * state[PX] + up * qx - near * bx + LIGHT_DAYS_PER_AU * vx
    uy = state[1] + east * state[PY] + up * qy - near * by + LIGHT_DAYS_PER_AU * vy
    uz = state[2] + east * state[PZ] + up * qz - near * bz + LIGHT_DAYS_PER_AU * vz
    scale = 1.0 / math.sqrt(ux * ux + uy * uy + uz * uz)
    return ux * scale, uy * scale, uz * scale


@entry
def follow(
    course: Course, plane: FocalPlane, run_of: Ints, states: Floats, crossings: Crossings, out: Geometry
) -> int:
    """Fill ``out``, and count its rows. A run ends where ``run_of``, [strip, row], changes."""
    dead, i, n = course.dead_ns, 0, 0
    for source in range(len(states)):
        state, gap = states[source], 0
        px, py, pz = state[PX], state[PY], state[PZ]
        qx, qy, qz = north(state)
        for _ in range(crossings.of_source[source]):
            time_ns, field, first, run = crossings.time_ns[i], crossings.field[i], n, -1
            centre = (time_ns - course.start_ns) / course.step_ns
            ux, uy, uz = _direction(course, state, time_ns)
            (x, y, z), (x1, y1, z1) = _pole(course, centre), _pole(course, centre + 0.01)
            s = x * ux + y * uy + z * uz
            tilt = 100 * ((y * z1 - z * y1) * ux + (z * x1 - x * z1) * uy + (x * y1 - y * x1) * uz)
            steps_per_rad = 1.0 / (tilt * s / (1 - s * s) - course.spin_rad_step)
            for strip in range(plane.line.shape[1] if is_read_out(plane, field, _arcsine(s)) else 0):
                delay = plane.eta[field, strip, 0] * steps_per_rad
                x, y, z = _pole(course, centre + delay)
                row, pixels = nearest_row(plane, field, strip, _arcsine(x * ux + y * uy + z * uz))
                while row >= 0 and dead[gap] <= time_ns + int(delay * course.step_ns):
                    gap += 1
                if row < 0 or gap % 2:
                    continue
                if run_of[strip, row] != run:
                    out.crossing[n], out.strip[n], out.row[n] = i, strip, row
                    out.n_ccds[n], out.eta[n], out.pixels[n] = 0, 0.0, 0.0
                    run, n = run_of[strip, row], n + 1
                out.n_ccds[n - 1] += 1
                out.eta[n - 1] += plane.eta[field, strip, 0]
                out.pixels[n - 1] += pixels

            for k in range(first, n):
                out.eta[k], out.pixels[k] = out.eta[k] / out.n_ccds[k], out.pixels[k] / out.n_ccds[k]
                delay = out.eta[k] * steps_per_rad
                (x, y, z), (bx, by, bz) = _pole(course, centre + delay), _observer(course, centre + delay, 0)
                to_east, to_north = x * px + y * py + z * pz, x * qx + y * qy + z * qz
                scale = 1.0 / math.sqrt(to_east * to_east + to_north * to_north)
                sin, cos = to_north * scale, -to_east * scale
                east, up = -(bx * px + by * py + bz * pz), -(bx * qx + by * qy + bz * qz)
                out.time_ns[k] = time_ns + int(delay * course.step_ns)
                out.sin_scan[k], out.cos_scan[k], out.sin_zeta[k] = sin, cos, x * ux + y * uy + z * uz
                out.factor_al[k], out.factor_ac[k] = east * sin + up * cos, up * sin - east * cos
            i += 1
    return n
