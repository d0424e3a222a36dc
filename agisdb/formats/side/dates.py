"""Times as people write them: Julian dates whole, modified or reduced, years, and calendar dates."""

import re
import warnings
from datetime import UTC, datetime

import erfa
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import values
from ..faults import Fault

J2010_JD = 2455197.5
MJD_ORIGIN, RJD_ORIGIN = 2400000.5, 2400000.0
WHOLE_ABOVE = 2.3e6  # Any larger number of days is a whole Julian date.
_OFFSET = re.compile(r"(?<![\d.])2[, ]?4\d\d[, ]?\d{3}(?:\.\d+)?(?!\d)")
_CALENDAR = r"\d[-/]\d+[-/]\d|\d\.\d+\.\d|\d.*[a-z]{3}|[a-z]{3}.*\d"
_TWO_NUMBERS_FIRST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}\b")


def stated_origin(name: str, unit: str | None, description: str) -> float | None:
    """The Julian date from which a column counts its days, if its unit, name or description says so."""
    for text in (unit or "", name, description):
        if offset := _OFFSET.search(text):
            return float(re.sub("[, ]", "", offset[0]))
    for text in (unit or "", description, name):
        if re.search(r"(?i)(?<![a-z])[bh]?m[bh]?jd|modified|mod\.? ?jd", text):
            return MJD_ORIGIN
        if re.search(r"(?i)(?<![a-z])r[bh]?jd|reduced", text):
            return RJD_ORIGIN
    return None


def is_calendar(items: pa.Array) -> bool:
    if pa.types.is_timestamp(items.type) or pa.types.is_date(items.type):
        return True
    return (
        values.is_text(items.type) and pc.match_substring_regex(values.words(items), _CALENDAR).true_count > 0
    )


def days_of_calendar(items: pa.Array) -> pa.Array:
    """Days of TCB since J2010.0. A date without a time zone is UTC, and one without a time its midnight."""
    if values.is_text(items.type):
        moments = _parsed(values.convert(items, pa.string()))
    else:
        moments = items.cast(pa.timestamp("us", getattr(items.type, "tz", None)), safe=False).to_pylist()
    return pa.array([None if moment is None else tcb_days(moment) for moment in moments], pa.float64())


def _parsed(text: pa.Array) -> list[datetime | None]:
    from dateutil import parser

    cells = pc.if_else(values.words(text).is_valid(), text, None).to_pylist()
    day_first = _is_day_first(cells)
    moments: list[datetime | None] = []
    for row, cell in enumerate(cells):
        if cell is None:
            moments.append(None)
            continue
        try:
            with warnings.catch_warnings(action="error"):  # An unknown time zone is only a warning there.
                # A part that is missing would be taken from the default, so two defaults must give one date.
                first, second = (
                    parser.parse(
                        cell, default=default, dayfirst=day_first and bool(_TWO_NUMBERS_FIRST.match(cell))
                    )
                    for default in (datetime(2000, 1, 1), datetime(2001, 2, 2))
                )
        except (ValueError, OverflowError, Warning):
            first = second = None
        if first is None or first != second:
            raise Fault(f"{cell!r:.60} is not a date such as 2016-07-01 or 2016-07-01T12:00:00", row)
        moments.append(first)
    return moments


def _is_day_first(cells: list[str | None]) -> bool:
    """01/02/2016 is February or January. Points, or a day above 12 in any row, decide."""
    found = {
        row: parts for row, cell in enumerate(cells) if cell and (parts := _TWO_NUMBERS_FIRST.match(cell))
    }
    day_first = any(parts[2] == "." or int(parts[1]) > 12 for parts in found.values())
    month_first = any(int(parts[3]) > 12 for parts in found.values())
    for row, parts in found.items():
        if day_first == month_first and int(parts[1]) != int(parts[3]):
            raise Fault(f"{cells[row]!r} may have the day or the month first. Write it as 2016-07-01", row)
    return day_first


def tcb_days(moment: datetime) -> float:
    """Since J2010.0. Beyond ERFA's table of leap seconds, the nearest entry holds."""
    when = moment.astimezone(UTC) if moment.tzinfo else moment
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
        seconds = when.second + when.microsecond / 1e6
        utc = erfa.dtf2d("UTC", when.year, when.month, when.day, when.hour, when.minute, seconds)
        tt = erfa.taitt(*erfa.utctai(*utc))
    whole, part = erfa.tdbtcb(*erfa.tttdb(*tt, erfa.dtdb(*tt, 0, 0, 0, 0)))
    return float(whole - J2010_JD + part)


def is_decimal_year(unit: str | None) -> bool:
    return re.fullmatch(r"(?i)dec(imal)?[ _]?y(ea)?rs?", (unit or "").strip()) is not None


def days_of_years(years: np.ndarray, are_decimal: bool) -> np.ndarray:
    """Days since J2010.0. A decimal year is a fraction of the calendar's, and a Julian one has 365.25
    days.
    """
    if not are_decimal:
        return (years - 2010) * 365.25
    whole = np.clip(np.nan_to_num(years), 1, 9998).astype(int)
    first, following = (sum(erfa.cal2jd(whole + later, 1, 1)) - J2010_JD for later in (0, 1))
    return first + (years - whole) * (following - first)
