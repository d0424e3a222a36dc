"""Observation times of epoch astrometry, as nanoseconds of TCB since J2010.0."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...formats import units, values
from ...formats.faults import Fault
from ...formats.side.dates import J2010_JD

DAY_NS = 86_400 * 10**9
YEAR_NS = 365.25 * DAY_NS
FLIGHT_NS = (3.9 * YEAR_NS, 15.5 * YEAR_NS)  # from before Gaia's launch to after its last observation
_PLAUSIBLE_NS = (10**15, 13 * 10**17)  # below lie days, seconds and microseconds; above, Unix nanoseconds
_ORIGINS = {DAY_NS: (0.0, J2010_JD, J2010_JD - 2400000.5), round(YEAR_NS): (0.0, 2010.0)}


def nanoseconds(times: pa.Array, unit: str | None) -> pa.Array:
    """Null where a time is missing, or is the padding (0, or the lowest integer) of a fixed-width array."""
    if times.null_count == len(times):
        return pa.nulls(len(times), pa.int64())
    if pa.types.is_temporal(times.type):
        raise Fault("dates do not state their time scale. Give nanoseconds since J2010.0, or days, of TCB")
    if times.type in (pa.float16(), pa.float32()):
        raise Fault("single precision cannot hold these times. Use the original file")
    factor = units.factor(unit, "ns")
    result = _as_integers(times) if factor == 1.0 else _from_unit(times, round(factor), unit)
    if values.filled(result, 1).min() <= 0:
        result = pc.if_else(pc.is_in(result, pa.array([0, -(2**63)])), None, result)
    return result


def check_nanoseconds(largest: np.ndarray) -> None:
    """`largest` is the greatest magnitude among the times of each file."""
    if (odd := largest[(largest > 0) & ((largest <= _PLAUSIBLE_NS[0]) | (largest >= _PLAUSIBLE_NS[1]))]).size:
        raise Fault(
            f"values such as {odd[0]} are not nanoseconds since J2010.0. "
            "Declare the unit in the file; in a CSV, name the column 'obs_time_tcb [d]' for days",
            column="obs_time_tcb",
        )


def _as_integers(times: pa.Array) -> pa.Array:
    """pandas turns times into doubles, which keep them to 32 ns: ample here, unlike for identifiers."""
    if pa.types.is_floating(times.type):
        floats = values.convert(times, pa.float64())
        values.refuse(pc.greater(pc.abs(floats), 2.0**63), floats, "is not a time in nanoseconds")
        return floats.cast(pa.int64(), safe=False)
    try:
        return values.convert(times, pa.int64())
    except Fault:
        if not values.is_text(times.type):
            raise
    words = values.words(times)
    exact = pc.match_substring_regex(words, r"^-?\d+$")
    inexact = pc.if_else(exact, None, words)
    short = pc.match_substring_regex(inexact, r"^[1-9](\.\d{0,9})?e")
    if short.true_count > short.false_count:
        values.refuse(short, times, "has been rounded, as a spreadsheet does. Use the original file")
    doubles = _as_integers(values.convert(inexact, pa.float64()))
    return pc.coalesce(values.convert(pc.if_else(exact, words, None), pa.int64()), doubles)


def _from_unit(times: pa.Array, unit_ns: int, unit: str | None) -> pa.Array:
    """A unit does not state the origin: take the usual one that puts the times within Gaia's flight."""
    numbers = values.convert(times, pa.float64()).to_numpy(zero_copy_only=False)
    missing = np.isnan(numbers) | (numbers == 0)
    for origin in _ORIGINS.get(unit_ns, (0.0,)):
        elapsed = np.where(missing, FLIGHT_NS[0], (numbers - origin) * unit_ns)
        if ((elapsed >= FLIGHT_NS[0]) & (elapsed <= FLIGHT_NS[1])).all():
            return values.with_nulls(np.rint(elapsed).astype(np.int64), missing)
    raise Fault(
        f"times such as {numbers[~missing][0]} {unit} fall outside Gaia's flight, whether counted "
        "from J2010.0 or taken as Julian dates, modified Julian dates or Julian years"
    )
