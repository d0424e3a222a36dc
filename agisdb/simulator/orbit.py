"""Where the satellite is: at the Sun-Earth L2 point, or as a file says."""

import codecs
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.interpolate import make_interp_spline

from ..arguments import InMemory
from ..errors import InputError
from ..formats.tables import Column, read_table
from ..models.ephemeris import COLUMNS, body_motion
from ..models.geometry import L2_DISTANCE
from ..models.sources import column
from ..models.units import DAY_NS, JD_2010, ns_to_year
from ..udfs.support.jit import Floats, Ints
from .scanning import TDB_PER_TCB

MARGIN_DAYS = 6
JD_TDB_IS_TCB = 2443144.5003725
LONGEST_STEP_DAYS = 11
DISTANCE_AU = (0.1, 100.0)
FASTEST_AU_DAY = 0.05
_SEPARATORS = re.compile(r"[\s,;]+")


def observer_table(start_ns: int, end_ns: int, orbit: Path | InMemory | None = None) -> pa.Table:
    """The mission folder's ``ephemeris``, with some days to spare at each end."""
    step_ns = DAY_NS if orbit is None else DAY_NS // 8  # a real orbit has manoeuvres
    margin_ns = MARGIN_DAYS * DAY_NS
    times_ns = np.arange(start_ns - margin_ns, end_ns + margin_ns, step_ns)
    motion = _at_l2(times_ns) if orbit is None else _from_file(orbit, times_ns, start_ns, end_ns)
    return pa.table({"obs_time_tcb": times_ns, **dict(zip(COLUMNS, motion.T, strict=True))})


def _at_l2(times_ns: Ints) -> Floats:
    sun = body_motion("sun", times_ns)
    return sun + L2_DISTANCE * (body_motion("earth", times_ns) - sun)


def _from_file(path: Path | InMemory, times_ns: Ints, start_ns: int, end_ns: int) -> Floats:
    days, positions = (_read_text(path) if isinstance(path, Path) else None) or _read_ephemeris(path)
    if len(days) < 6 or not (np.isfinite(days).all() and np.isfinite(positions).all()):
        raise InputError(f"{path}: an orbit needs six rows or more, with a time and x, y, z in each")
    steps, distance = np.diff(days), np.linalg.norm(positions, axis=1)
    faults = {
        f"is not later than the one before, by at most {LONGEST_STEP_DAYS} days": ~(
            (steps > 0) & (steps <= LONGEST_STEP_DAYS)
        ),
        "is not a barycentric position in au": (distance[1:] < DISTANCE_AU[0])
        | (distance[1:] > DISTANCE_AU[1]),
        "is too far from the one before": np.linalg.norm(np.diff(positions, axis=0), axis=1)
        > FASTEST_AU_DAY * steps,
    }
    for cause, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}: row {rows.argmax() + 2} of the orbit {cause}")
    if days[0] > start_ns / DAY_NS or days[-1] < end_ns / DAY_NS:
        has, needs = (
            " to ".join(f"{ns_to_year(t):.3f}" for t in span)
            for span in (days[[0, -1]] * DAY_NS, (start_ns, end_ns))
        )
        raise InputError(f"{path}: the orbit runs from {has}, and is needed from {needs}")
    path_au = make_interp_spline(days, positions, k=5)
    return np.hstack([path_au(times_ns / DAY_NS), path_au(times_ns / DAY_NS, 1)])


def _read_text(path: Path) -> tuple[Floats, Floats] | None:
    """Days of TCB and positions from lines of Julian date (TDB), x, y, z; None for any other kind of file."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig", "replace")
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(text.splitlines(), 1):
        if words := [
            word.strip('"') for word in _SEPARATORS.split(line.partition("#")[0]) if word.strip('"')
        ]:
            try:
                date, x, y, z = map(float, words)
            except ValueError:
                if not rows and not words[0][0].isdigit():
                    return None
                raise InputError(
                    f"{path}: line {number} is not a Julian date followed by x, y and z"
                ) from None
            rows.append((date, x, y, z))
    table = np.array(rows).reshape(-1, 4)
    return (table[:, 0] - JD_TDB_IS_TCB) / TDB_PER_TCB + (JD_TDB_IS_TCB - JD_2010), table[:, 1:]


def _read_ephemeris(path: Path | InMemory) -> tuple[Floats, Floats]:
    columns = [
        Column("obs_time_tcb", pa.int64(), "ns"),
        *(Column(name, pa.float64(), "AU") for name in "xyz"),
    ]
    table = read_table(path, columns, keep_others=False)
    days = table["obs_time_tcb"].cast(pa.float64(), safe=False).to_numpy() / DAY_NS
    return days, np.column_stack([column(table, name, np.nan) for name in "xyz"])
