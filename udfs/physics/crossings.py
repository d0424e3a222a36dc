"""When sources cross the observation lines of a scanning satellite.

The mission is cut into steps of a fraction of a spin, and the satellite's axes are tabulated at their
edges. The steps whose scanning circle comes near a region of the sky are listed once for all sources
of that region. A source crosses a field in the step during which its angle from the field's centre
changes sign.

Newton's method then solves eta(t) = eta0 for every line, with the whole proper direction at every
iterate. With v the direction and w the angular velocity in the satellite's axes, dv/dt = -w x v, so

    d eta/dt = -wz + vz (wx vx + wy vy) / rho^2      d zeta/dt = (wy vx - wx vy) / rho

with rho^2 = vx^2 + vy^2. The direction itself turns by at most 2e-11 rad/s, which Newton's step leaves
out: after a last step of under 0.2 ms, that is 0.001 µas.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, Ints, kernel, stage
from ..support.tuples import Ephemeris, W, X, Y, Z
from .direction import Sight, all_stages

RATE = 4  # rows of ``Work.q`` before those of its rate
REGION_RAD = 0.05
LAST_STEP_NS = 2e5
MAX_ITERATIONS = 12
STEADY_DRIFT_RAD = 2e-4  # with less, the rate in the field's centre alone brings a time within the last step


class ScanIndex(NamedTuple):
    edges_ns: Ints
    interval: Ints  # of the attitude, at each edge
    poles: Floats  # [edge, 3]: the spin axis
    axes: Floats  # [edge, 6]: x and y
    band: float  # no source further than this from the equator at a step's start is seen in that step


class Sweep(NamedTuple):
    """The true attitude, and when nothing is observed."""

    edges_ns: Ints
    pieces: Floats  # [interval, power, component]
    dead_ns: Ints  # the starts and ends of the gaps, ascending; the first and the last gap are endless


class FocalPlane(NamedTuple):
    """Fields are indexed 0 (following) and 1 (preceding). A strip here is CCDs that share their eta."""

    half_basic_angle: float
    n_mappers: int  # So many strips, the first ones, are the field's sky mappers.
    eta: Floats  # [field, strip, gate]
    cos_phi: Floats
    sin_phi: Floats
    line: Ints  # [field, strip, gate, row], -1 where there is no CCD
    row_zeta: Floats  # [field, strip, row]: that of the CCD's middle, and infinite where there is none
    band: Floats  # [field, 2]: an image that is beyond these zeta in the field's centre is not observed
    pixels_per_rad: float
    half_columns: float
    mu_centre: float
    drift: float  # the most that zeta changes between a field's centre and one of its lines


class Crossings(NamedTuple):
    """Of the fields' centres, roughly."""

    of_source: Ints  # how many
    time_ns: Ints
    field: Ints
    interval: Ints


class Model(NamedTuple):
    ephemeris: Ephemeris
    epoch_ns: int
    gamma: float
    sweep: Sweep
    plane: FocalPlane


class Work(NamedTuple):
    """Scratch, by observation of one source."""

    time_ns: Ints
    interval: Ints
    crossing: Ints
    field: Ints
    strip: Ints
    gate: Ints
    cos_phi: Floats
    sin_phi: Floats
    q: Floats  # [component and then its rate per ns, row]
    step_ns: Floats
    eta_rate: Floats  # rad/ns
    sin_zeta: Floats
    zeta_rate: Floats


class Found(NamedTuple):
    of_source: Ints  # how many
    crossing: Ints
    time_ns: Ints
    rest_ns: Floats  # to be added to the time
    line: Ints
    mu: Floats  # at time_ns
    mu_per_ns: Floats
    ns_per_rad: Floats  # of eta


def new_work(rows: int) -> Work:
    arrays: list[Ints] = [*np.zeros((6, rows), np.int64), *np.zeros((2, rows)), np.zeros((8, rows))]
    return Work(*arrays, *np.zeros((4, rows)))


@kernel
def find_crossings(
    index: ScanIndex, half_basic_angle: float, states: Floats, wander: float, steps: Ints, out: Crossings
) -> int:
    """The number of crossings; those beyond the room in ``out`` are counted only.

    ``wander`` bounds the angle between a source's proper directions and its place in the catalogue.
    """
    poles, axes, edges, band = index.poles, index.axes, index.edges_ns, index.band + wander
    c, s = math.cos(half_basic_angle), math.sin(half_basic_angle)
    cx = cy = cz = 0.0
    n = n_steps = 0
    for source in range(len(states)):
        x, y, z = states[source, 0], states[source, 1], states[source, 2]
        if (x - cx) * (x - cx) + (y - cy) * (y - cy) + (z - cz) * (z - cz) > REGION_RAD * REGION_RAD:
            cx, cy, cz, n_steps = x, y, z, 0
            for i in range(len(poles) - 1):
                steps[n_steps] = i
                n_steps += abs(poles[i, 0] * x + poles[i, 1] * y + poles[i, 2] * z) < band + REGION_RAD
        before = n
        for k in range(n_steps):
            i = steps[k]
            if abs(poles[i, 0] * x + poles[i, 1] * y + poles[i, 2] * z) >= band:
                continue
            x0 = axes[i, 0] * x + axes[i, 1] * y + axes[i, 2] * z
            y0 = axes[i, 3] * x + axes[i, 4] * y + axes[i, 5] * z
            x1 = axes[i + 1, 0] * x + axes[i + 1, 1] * y + axes[i + 1, 2] * z
            y1 = axes[i + 1, 3] * x + axes[i + 1, 4] * y + axes[i + 1, 5] * z
            for field in range(1, -1, -1):
                side = s * (2 * field - 1)
                ahead, behind, facing = y0 * c - x0 * side, y1 * c - x1 * side, x0 * c + y0 * side
                if ahead <= 0.0 or behind > 0.0 or facing <= 0.0:
                    continue
                if n < len(out.time_ns):
                    early, late = math.atan2(ahead, facing), math.atan2(behind, x1 * c + y1 * side)
                    out.time_ns[n] = edges[i] + int((edges[i + 1] - edges[i]) * early / (early - late))
                    out.field[n], out.interval[n] = field, index.interval[i]
                n += 1
        out.of_source[source] = n - before
    return n


@stage
def _evaluate_attitude(sweep: Sweep, n: int, work: Work) -> None:
    edges, pieces, q, times, intervals = sweep.edges_ns, sweep.pieces, work.q, work.time_ns, work.interval
    for i in range(n):
        k = intervals[i]
        while k < len(pieces) - 1 and times[i] >= edges[k + 1]:
            k += 1
        while k > 0 and times[i] < edges[k]:
            k -= 1
        intervals[i] = k
        per_ns = 1.0 / (edges[k + 1] - edges[k])
        x = (times[i] - edges[k]) * per_ns
        a = b = c = d = da = db = dc = dd = 0.0
        for power in range(pieces.shape[1]):
            at, p = np.uint64(k), np.uint64(pieces.shape[1] - 1 - power)
            da, db, dc, dd = da * x + a, db * x + b, dc * x + c, dd * x + d
            a, b = a * x + pieces[at, p, 0], b * x + pieces[at, p, 1]
            c, d = c * x + pieces[at, p, 2], d * x + pieces[at, p, 3]
        q[X, i], q[Y, i], q[Z, i], q[W, i] = a, b, c, d
        q[RATE + X, i], q[RATE + Y, i], q[RATE + Z, i], q[RATE + W, i] = (
            da * per_ns,
            db * per_ns,
            dc * per_ns,
            dd * per_ns,
        )


@stage
def _newton_step(u: Floats, n: int, work: Work) -> None:
    q, cos_phi, sin_phi = work.q, work.cos_phi, work.sin_phi
    step_ns, eta_rate, sin_zeta, zeta_rate = work.step_ns, work.eta_rate, work.sin_zeta, work.zeta_rate
    for i in range(n):
        x, y, z, w, ux, uy, uz = q[X, i], q[Y, i], q[Z, i], q[W, i], u[X, i], u[Y, i], u[Z, i]
        twice = 2.0 / (x * x + y * y + z * z + w * w)
        tx, ty, tz = twice * (uy * z - uz * y), twice * (uz * x - ux * z), twice * (ux * y - uy * x)
        vx, vy = ux + w * tx + ty * z - tz * y, uy + w * ty + tz * x - tx * z
        vz = uz + w * tz + tx * y - ty * x
        dx, dy, dz, dw = q[RATE + X, i], q[RATE + Y, i], q[RATE + Z, i], q[RATE + W, i]
        wx = twice * (w * dx - x * dw - y * dz + z * dy)
        wy = twice * (w * dy - y * dw - z * dx + x * dz)
        wz = twice * (w * dz - z * dw - x * dy + y * dx)
        per_rho = 1.0 / math.sqrt(vx * vx + vy * vy)
        rate = vz * (wx * vx + wy * vy) * per_rho * per_rho - wz
        facing = vx * cos_phi[i] + vy * sin_phi[i]
        # Beside a jump of the attitude, the steps could settle on the point opposite the field.
        step_ns[i] = (vx * sin_phi[i] - vy * cos_phi[i]) / (facing * rate) if facing > 0.0 else 1e18
        eta_rate[i], sin_zeta[i], zeta_rate[i] = rate, vz, (wy * vx - wx * vy) * per_rho


@stage
def _take_steps(n: int, work: Work) -> None:
    times, step_ns = work.time_ns, work.step_ns
    for i in range(n):
        if abs(step_ns[i]) < 1e16:
            times[i] += int(step_ns[i])


@stage
def _converge(model: Model, state: Floats, n: int, last_step_ns: float, sight: Sight, work: Work) -> None:
    """Leaves the last step untaken. Beside a jump of the attitude it may stay large."""
    times, step_ns = work.time_ns, work.step_ns
    for iteration in range(MAX_ITERATIONS):
        all_stages(model.ephemeris, state, model.epoch_ns, model.gamma, times, n, sight)
        _evaluate_attitude(model.sweep, n, work)
        _newton_step(sight.u, n, work)
        unsettled = 0
        for i in range(n):
            unsettled += abs(step_ns[i]) > last_step_ns
        if not unsettled or iteration == MAX_ITERATIONS - 1:
            return
        _take_steps(n, work)


@stage
def _approach(sweep: Sweep, first: int, n: int, at_centres: Floats, u: Floats, work: Work) -> None:
    """A cheap first step, with each transit's direction held at what it was in the field's centre."""
    for axis in range(3):
        for i in range(n):
            u[axis, i] = at_centres[axis, work.crossing[i] - first]
    _evaluate_attitude(sweep, n, work)
    _newton_step(u, n, work)
    _take_steps(n, work)


@stage
def nearest_row(plane: FocalPlane, field: int, strip: int, zeta: float) -> tuple[int, float]:
    """The row of the CCD that an image is on, or -1 if there is none, and its pixels from the middle."""
    nearest, offset = 0, math.inf
    for row in range(plane.row_zeta.shape[2]):
        own = zeta - plane.row_zeta[np.uint64(field), np.uint64(strip), row]
        nearest = row if abs(own) < abs(offset) else nearest
        offset = own if abs(own) < abs(offset) else offset
    pixels = offset * plane.pixels_per_rad
    return nearest if abs(pixels) < plane.half_columns else -1, pixels


@stage
def is_read_out(plane: FocalPlane, field: int, zeta: float) -> bool:
    """Of a transit with this zeta in the field's centre."""
    return plane.band[field, 0] < zeta < plane.band[field, 1]


@stage
def _aim_at_lines(plane: FocalPlane, fields: Ints, gates: Ints, centres: Work, n: int, work: Work) -> int:
    n_strips, count = plane.line.shape[1], 0
    for i in range(n):
        crossing = centres.crossing[i]
        field, gate = fields[crossing], gates[crossing]
        if not is_read_out(plane, field, math.asin(centres.sin_zeta[i])):
            continue
        ns_per_rad = 1.0 / centres.eta_rate[i]
        for strip in range(n_strips):
            delay_ns = centres.step_ns[i] + plane.eta[field, strip, gate] * ns_per_rad
            work.time_ns[count] = centres.time_ns[i] + int(delay_ns)
            work.interval[count], work.crossing[count] = centres.interval[i], crossing
            work.field[count], work.strip[count], work.gate[count] = field, strip, gate
            work.cos_phi[count] = plane.cos_phi[field, strip, gate]
            work.sin_phi[count] = plane.sin_phi[field, strip, gate]
            count += 1
    return count


@stage
def _keep_on_ccds(model: Model, n: int, work: Work, out: Found, at: int) -> int:
    plane, dead, gap = model.plane, model.sweep.dead_ns, 0
    for i in range(n):
        if not abs(work.step_ns[i]) <= LAST_STEP_NS:
            continue
        while dead[gap] <= work.time_ns[i]:
            gap += 1
        row, pixels = nearest_row(plane, work.field[i], work.strip[i], math.asin(work.sin_zeta[i]))
        if gap % 2 or row < 0:
            continue
        line = plane.line[work.field[i], work.strip[i], work.gate[i], row]
        out.time_ns[at], out.rest_ns[at] = work.time_ns[i], work.step_ns[i]
        out.crossing[at], out.line[at], out.mu[at] = work.crossing[i], line, plane.mu_centre + pixels
        out.mu_per_ns[at] = work.zeta_rate[i] * plane.pixels_per_rad
        out.ns_per_rad[at] = 1.0 / work.eta_rate[i]
        at += 1
    return at


@kernel
def observe(
    model: Model,
    states: Floats,
    crossings: Crossings,
    gates: Ints,
    scratch: tuple[Sight, Work, Sight, Work],
    out: Found,
) -> int:
    """The number of observations, by source and then by time. ``gates`` holds one index for each crossing."""
    at_centres, centres, sight, work = scratch
    c, s = math.cos(model.plane.half_basic_angle), math.sin(model.plane.half_basic_angle)
    first = total = states.shape[0] * 0  # a literal zero would have the callee compiled twice
    for source in range(len(states)):
        state, n = states[source], crossings.of_source[source]
        for i in range(n):
            centres.time_ns[i], centres.crossing[i] = crossings.time_ns[first + i], first + i
            centres.interval[i] = crossings.interval[first + i]
            centres.cos_phi[i], centres.sin_phi[i] = c, s * (2 * crossings.field[first + i] - 1)
        _converge(model, state, n, 1e11, at_centres, centres)
        count = _aim_at_lines(model.plane, crossings.field, gates, centres, n, work)
        if model.plane.drift > STEADY_DRIFT_RAD:
            _approach(model.sweep, first, count, at_centres.u, sight.u, work)
        _converge(model, state, count, LAST_STEP_NS, sight, work)
        end = _keep_on_ccds(model, count, work, out, total)
        out.of_source[source] = end - total
        first, total = first + n, end
    return total
