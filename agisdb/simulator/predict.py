"""When the real Gaia saw positions of the sky, by its nominal scanning law."""

import math
from datetime import date, datetime
from typing import Any

import erfa
import numpy as np
import pyarrow as pa
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from ..arguments import TableLike, table_input
from ..config import Instrument
from ..errors import InputError
from ..formats.side import Columns, column_choices
from ..formats.side.dates import tcb_days
from ..formats.side.targets import targets_of
from ..models.ephemeris import COLUMNS
from ..models.units import DAY_NS, JD_2010, SECOND_NS, ns_to_year, year_to_ns
from ..udfs.support.jit import Floats, Ints
from .focal_plane import FOCAL_LENGTH_MM, ROW_PITCH_MM, STRIP_Y_MM
from .gaps import dead_edges, is_dead, read_gaps
from .orbit import observer_table
from .scanning import GAIA, GAIA_DR4_END_NS, GAIA_END_NS, GAIA_SPAN, GAIA_START_NS, ScanningLaw

Moment = float | int | str | date
STEP_NS = 5400 * SECOND_NS  # a quarter of a spin
BAND_RAD = math.radians(1.0)
TARGETS_AT_ONCE = 256
ROWS = 7
INSTRUMENT = Instrument.model_validate({})

# The real fields lie 12 arcsec further from the scanning circle than the nominal ones of ESA's forecast.
# To find the transits of both, a CCD's edges are moved that way, within the 9 arcsec between rows.
NEAR_EDGE_MM, FAR_EDGE_MM = (math.radians(arcsec / 3600) * FOCAL_LENGTH_MM for arcsec in (1.0, 6.3))

# DR4 counts the scan angle from north at the catalogue position, and the forecast from north at the
# aberrated one. Ours lies midway, but near the poles, where they part, stays this close to DR4's.
LARGEST_TURN_RAD = math.radians(0.01)


def predict(
    ra: Any,
    dec: Any = None,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
    orbit: TableLike | None = None,
    gaps: TableLike | None = None,
    columns: Columns = None,
) -> pa.Table:
    """One row for each transit, at AF1. By default over the span of DR4.

    The positions are two angles, numbers (degrees) or arrays, or a SkyCoord or a table alone. For any but a
    single one, the column ``target`` counts them from 0, and a table's ``source_id`` is repeated.
    ``start`` and ``end`` are Julian years, ISO dates (UTC) or nanoseconds of TCB since J2010.0.
    ``columns`` says which column of the tables plays a role, as in ``{"ra": "RA[h]"}``.
    """
    start_ns, end_ns = _span(start, end)
    with column_choices(columns):
        targets = targets_of(ra, dec)
        gaps_ns = np.zeros((0, 2), np.int64) if gaps is None else read_gaps(gaps)
    track = observer_table(start_ns, end_ns, None if orbit is None else table_input(orbit, "orbit"))
    observer = CubicSpline(
        track["obs_time_tcb"].to_numpy() / DAY_NS, np.column_stack([track[name] for name in COLUMNS])
    )
    places = erfa.s2c(np.radians(targets.ra), np.radians(targets.dec))
    found = _transits(places, observer, start_ns, end_ns)
    target, times_ns, fovs, row, zeta = (each[np.lexsort(found[1::-1])] for each in found)
    seen = ~is_dead(dead_edges(gaps_ns, start_ns, end_ns), times_ns)
    result = {} if targets.is_single else {"target": target}
    if targets.source_ids is not None:
        result["source_id"] = targets.source_ids.take(target)
    result |= {"obs_time_tcb": times_ns, "fov": fovs, "ccd_row": row}
    result |= _geometry(targets.ra[target], targets.dec[target], times_ns, observer)
    return pa.table({**result, "zeta": np.degrees(zeta), "obs_time_utc": _utc(times_ns)}).filter(seen)


def _transits(places: Floats, observer: CubicSpline, start_ns: int, end_ns: int) -> list[np.ndarray]:
    """Target, time, field, row and zeta."""
    found = []
    for phase, until_ns in zip(GAIA.phases, (*GAIA.breaks_ns, GAIA_END_NS), strict=True):
        law, first_ns, last_ns = (
            ScanningLaw((phase,)),
            max(start_ns, phase.start_ns),
            min(end_ns, int(until_ns)),
        )
        if first_ns >= last_ns:
            continue
        near = _near_the_circle(law, places, np.arange(first_ns, last_ns + STEP_NS, STEP_NS))
        for fov in (1, -1):
            target, times_ns, zeta = _crossings(law, places, observer, fov, *near)
            row, on_ccd = _rows(zeta, fov)
            seen = on_ccd & (times_ns >= first_ns) & (times_ns < last_ns)
            found.append((target[seen], times_ns[seen], np.full(seen.sum(), fov), row[seen], zeta[seen]))
    none = (*np.zeros((4, 0), np.int64), np.zeros(0))
    return [np.concatenate(alike) for alike in zip(none, *found, strict=True)]


def _near_the_circle(law: ScanningLaw, places: Floats, steps_ns: Ints) -> tuple[Ints, Ints]:
    """The pairs of target and step at which a position lies near the scanning circle."""
    poles = Rotation.from_quat(law(steps_ns[:-1])).apply([0.0, 0.0, 1.0])
    pairs = [
        np.argwhere(np.abs(places[first : first + TARGETS_AT_ONCE] @ poles.T) < BAND_RAD)
        + np.array([first, 0])
        for first in range(0, len(places), TARGETS_AT_ONCE)
    ]
    target, step = np.concatenate(pairs).T
    return target, steps_ns[step]


def _span(start: Moment | None, end: Moment | None) -> tuple[int, int]:
    start_ns = GAIA_START_NS if start is None else max(GAIA_START_NS, _nanoseconds(start))
    usual_end_ns = GAIA_DR4_END_NS if start_ns < GAIA_DR4_END_NS else GAIA_END_NS
    end_ns = usual_end_ns if end is None else _nanoseconds(end)
    if max(start_ns, end_ns) > GAIA_END_NS + DAY_NS or end_ns <= GAIA_START_NS:
        raise InputError(f"Gaia observed {GAIA_SPAN} only")
    if end_ns <= start_ns:
        raise InputError(
            f"the end, {ns_to_year(end_ns):.4f}, must be later than the start, {ns_to_year(start_ns):.4f}"
        )
    return start_ns, end_ns


def _nanoseconds(moment: Moment) -> int:
    if hasattr(moment, "tcb"):  # an astropy Time
        return round((moment.tcb.jd1 - JD_2010 + moment.tcb.jd2) * DAY_NS)
    text = moment.isoformat() if isinstance(moment, date) else str(moment).strip()
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if 1900 < number < 2100:
        return year_to_ns(number)
    if 1e16 < number < 2**62:
        return int(text) if text.isdigit() else int(number)
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{text!r} is not a Julian year such as 2016.5 or a date such as 2016-07-01"
        ) from None
    year = min(max(when.year, 2010), 2025)  # beyond the mission either way, and within ERFA's leap seconds
    return round(tcb_days(when) * DAY_NS) if year == when.year else year_to_ns(when.year)


def _utc(times_ns: Ints) -> pa.Array:
    tdb = erfa.tcbtdb(JD_2010, times_ns / DAY_NS)
    days = np.unique(np.floor(tdb[1])[:, None] + np.arange(2)) if len(times_ns) else np.zeros(1)
    ahead_s = np.interp(tdb[1], days, erfa.dtdb(JD_2010, days, 0, 0, 0, 0))  # a long series, but a slow one
    year, month, day, clock = erfa.d2dtf("UTC", 3, *erfa.taiutc(*erfa.tttai(*erfa.tdbtt(*tdb, ahead_s))))
    fields = zip(year.tolist(), month.tolist(), day.tolist(), clock.tolist(), strict=True)
    texts = [f"{y}-{m:02}-{d:02}T{h:02}:{minute:02}:{s:02}.{ms:03}" for y, m, d, (h, minute, s, ms) in fields]
    return pa.array(texts, pa.string())


def _apparent(place: Floats, motion: Floats) -> Floats:
    velocity = motion[:, 3:] / erfa.DC
    return erfa.ab(
        place, velocity, np.linalg.norm(motion[:, :3], axis=1), np.sqrt(1 - (velocity**2).sum(axis=1))
    )


def _crossings(
    law: ScanningLaw, places: Floats, observer: CubicSpline, fov: int, target: Ints, steps_ns: Ints
) -> tuple[Ints, Ints, Floats]:
    """Targets, times and zeta, of those that pass the azimuth of AF1 within their step."""
    phi0 = fov * math.radians(INSTRUMENT.basic_angle_deg) / 2 - STRIP_Y_MM["AF1"] / FOCAL_LENGTH_MM

    def angles(target: Ints, times_ns: Ints) -> tuple[Floats, Floats]:
        if not len(times_ns):
            return np.zeros(0), np.zeros(0)
        direction = _apparent(places[target], observer(times_ns / DAY_NS))
        phi, zeta = erfa.c2s(Rotation.from_quat(law(times_ns)).apply(direction, inverse=True))
        return erfa.anpm(phi - phi0), zeta

    passes = (angles(target, steps_ns)[0] > 0) & (angles(target, steps_ns + STEP_NS)[0] <= 0)
    target, times_ns = target[passes], steps_ns[passes]
    for _ in range(5):
        ahead, zeta = angles(target, times_ns)
        times_ns = times_ns + np.rint(ahead / law.spin_rad_s * SECOND_NS).astype(np.int64)
    return target, times_ns, zeta


def _rows(zeta: Floats, fov: int) -> tuple[Ints, np.ndarray]:
    """The nearest row, and whether the image is on its CCD."""
    across_mm = zeta * FOCAL_LENGTH_MM - fov * (
        INSTRUMENT.field_centre_offset_mm - (NEAR_EDGE_MM + FAR_EDGE_MM) / 2
    )
    rows_up = np.rint(across_mm / ROW_PITCH_MM)
    half_width_mm = (INSTRUMENT.n_columns * INSTRUMENT.pixel_ac_mm + FAR_EDGE_MM - NEAR_EDGE_MM) / 2
    on_ccd = (np.abs(rows_up) <= ROWS // 2) & (np.abs(across_mm - rows_up * ROW_PITCH_MM) <= half_width_mm)
    return (ROWS // 2 + 1 - rows_up).astype(np.int64), on_ccd


def _geometry(ra_deg: Floats, dec_deg: Floats, times_ns: Ints, observer: CubicSpline) -> dict[str, Floats]:
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    place, east = erfa.s2c(ra, dec), np.column_stack([-np.sin(ra), np.cos(ra), np.zeros(len(ra))])
    motion = observer(times_ns / DAY_NS)
    pole = Rotation.from_quat(GAIA(times_ns)).apply([0.0, 0.0, 1.0]) if len(times_ns) else np.zeros((0, 3))
    apparent = _apparent(place, motion)
    along = erfa.pn(np.cross(pole, apparent))[1]
    north_turned = erfa.anpm(erfa.c2s(apparent)[0] - ra) * np.sin(dec)
    angle = np.arctan2(erfa.pdp(along, east), erfa.pdp(along, np.cross(place, east)))
    angle += np.clip(north_turned / 2, -LARGEST_TURN_RAD, LARGEST_TURN_RAD)
    return {
        "scan_pos_angle": np.degrees(erfa.anpm(angle)),
        "parallax_factor_al": -(motion[:, :3] * along).sum(axis=1),
        "parallax_factor_ac": -(motion[:, :3] * np.cross(place, along)).sum(axis=1),
    }
