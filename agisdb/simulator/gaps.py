"""When nothing is observed."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..config import Mission
from ..errors import InputError
from ..formats import units, values
from ..formats.faults import Fault
from ..formats.side import Kind, Role, dates, read_side_table
from ..models.sources import column
from ..models.units import DAY_NS, YEAR_NS, year_to_ns
from ..refit.archive.times import nanoseconds
from ..udfs.support.jit import Ints
from .settings import Simulation
from .streams import stream

FOREVER_NS = np.iinfo(np.int64).max
MAX_DEAD_STRETCHES = 1_000_000
REVOLUTION_AT_2015 = 1717.6256
REVOLUTIONS_PER_YEAR = 1461
ON_BOARD_NS = "on-board nanoseconds"
MOST_REVOLUTIONS = 30_000  # A larger number without a unit is a Julian date, whole or modified.
FLIGHT_REVOLUTIONS = (-10_000, 60_000)  # With a wide margin, for missions that are like Gaia's.


def _time_scale(name: str, unit: str | None, description: str) -> str | None:
    if "obmt" in name.lower() and units.plain(unit) == "ns":
        return ON_BOARD_NS
    origin = dates.stated_origin(name, unit, description)
    return f"jd-{origin}" if origin is not None else None if unit == "utc" else unit


def _revolutions(times: pa.Array, unit: str | None) -> pa.Array:
    """On-board revolutions, from those or from any other kind of time that the column declares."""
    if dates.is_calendar(times):
        days = values.filled(dates.days_of_calendar(times), np.nan)
    elif unit == ON_BOARD_NS:
        return values.convert(
            times, pa.float64(), 4 / DAY_NS
        )  # A revolution is six hours of the on-board clock.
    elif units.plain(unit) == "cycle":
        return values.convert(times, pa.float64())
    elif dates.is_decimal_year(unit) or units.plain(unit) == "yr":
        years = values.filled(values.convert(times, pa.float64()), np.nan)
        days = dates.days_of_years(years, dates.is_decimal_year(unit))
    elif unit and unit.startswith("jd-"):
        given = values.filled(values.convert(times, pa.float64()), np.nan)
        days = given + np.where(given > dates.WHOLE_ABOVE, 0, float(unit[3:])) - dates.J2010_JD
    else:
        if not units.plain(unit):
            numbers = values.convert(times, pa.float64())
            if not (pc.min(numbers).as_py() or 0) > MOST_REVOLUTIONS:
                return numbers
            unit = "ns" if pc.min(numbers).as_py() > 1e15 else "d"
        days = values.filled(nanoseconds(times, unit).cast(pa.float64(), safe=False), np.nan) / DAY_NS
    years = (days - year_to_ns(2015.0) / DAY_NS) * DAY_NS / YEAR_NS
    return values.with_nulls(years * REVOLUTIONS_PER_YEAR + REVOLUTION_AT_2015, None)


def _edge(name: str, aliases: str, resembles: str) -> Role:
    forms = ("{}", "{}_time", "t_{}", "gap_{}", "{}_date", "time_{}", "date_{}", "obmt_{}", "{}_tcb")
    names = [form.format(word) for word in (name, *aliases.split()) for form in forms]
    names += [f"{unit}_{word}[{unit}]" for word in (name, *aliases.split()) for unit in ("mjd", "jd")]
    return Role(
        name,
        pa.float64(),
        "cycle",
        aliases=names[1:],
        parse=_revolutions,
        scale=_time_scale,
        complete=True,
        ucd=rf"time\.{name}.*",
        resembles=resembles,
        usual_units=("rev", "yr", "mjd"),
    )


GAPS = Kind(
    "gaps",
    (_edge("start", "begin from", "start|beg|^t[01]"), _edge("end", "stop to until", "end|stop|^t[12]")),
    signature=("start", "end"),
    example_header="start[yr] end[yr]",
)


def read_gaps(given: Any) -> Ints:
    """[gap, 2] in nanoseconds, from ``start`` and ``end``: on-board revolutions, or as their unit says."""
    read = read_side_table(given, GAPS)
    start, end = column(read.table, "start", np.nan), column(read.table, "end", np.nan)
    undeclared = read.rows_with("start", without_unit=True)
    if (undeclared != read.rows_with("end", without_unit=True)).any():
        read.fail(Fault("only one of start and end declares a unit. Declare it for both"))
    declare = f"For years, add {read.option('start', 'yr')} {read.option('end', 'yr')}"
    lowest, highest = np.where(undeclared, 0, FLIGHT_REVOLUTIONS[0]), FLIGHT_REVOLUTIONS[1]
    for row in np.flatnonzero(~((start >= lowest) & (start <= end) & (end < highest)))[:1]:
        cause = "it ends before it starts" if end[row] < start[row] else "it lies far outside Gaia's mission"
        read.fail(
            Fault(f"this is no span of time: {cause}" + f". {declare}" * bool(undeclared[row]), int(row))
        )
    if undeclared.any() and start[undeclared].min() >= 2013 and end[undeclared].max() <= 2026:
        read.warn(f"start and end look like years, but are read as on-board revolutions. {declare}")
    years = (np.column_stack([start, end]) - REVOLUTION_AT_2015) / REVOLUTIONS_PER_YEAR
    if len(years):
        span = f"the gaps lie between {2015 + years.min():.3f} and {2015 + years.max():.3f}"
        read.tell(
            span + ", where plain numbers are on-board revolutions and dates are UTC" * bool(undeclared.any())
        )
    return year_to_ns(2015.0) + np.rint(years * YEAR_NS).astype(np.int64)


def mission_gaps(simulation: Simulation, mission: Mission) -> Ints:
    """[gap, 2]: those listed, those of the file, and the dead time, one stretch in each of equal periods."""
    span_ns = mission.end_tcb_ns - mission.start_tcb_ns
    days = np.array([(gap.day, gap.day + gap.length_days) for gap in simulation.gap]).reshape(-1, 2)
    parts = [mission.start_tcb_ns + np.rint(days * DAY_NS).astype(np.int64)]
    if simulation.dead_time:
        count = max(1, round(simulation.dead_time * span_ns / (simulation.dead_stretch_days * DAY_NS)))
        if count > MAX_DEAD_STRETCHES:
            raise InputError(
                f"simulation.dead_stretch_days gives {count} gaps; the limit is {MAX_DEAD_STRETCHES}"
            )
        starts = np.arange(count) + (1 - simulation.dead_time) * stream(simulation.seed, "dead").random(count)
        periods = np.column_stack([starts, starts + simulation.dead_time])
        parts.append(mission.start_tcb_ns + (periods * (span_ns / count)).astype(np.int64))
    if simulation.gaps_file:
        parts.append(read_gaps(simulation.gaps_file))
    return np.concatenate(parts)


def dead_edges(gaps_ns: Ints, start_ns: int, end_ns: int) -> Ints:
    """Ascending edges of disjoint gaps, all time outside the span included."""
    gaps = np.vstack([gaps_ns.reshape(-1, 2), [(-FOREVER_NS, start_ns), (end_ns, FOREVER_NS)]])
    gaps = gaps[np.argsort(gaps[:, 0])]
    reached = np.maximum.accumulate(gaps[:, 1])
    apart = gaps[1:, 0] > reached[:-1]
    return np.column_stack([gaps[np.append(True, apart), 0], reached[np.append(apart, True)]]).ravel()


def is_dead(edges_ns: Ints, times_ns: Ints) -> np.ndarray:
    return np.searchsorted(edges_ns, times_ns, side="right") % 2 == 1
