"""Right ascensions and declinations, decimal or sexagesimal."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import units, values
from ..faults import UnitFault

_SEXAGESIMAL = (
    r"^(?P<sign>[-+−]?)\s*(?P<whole>\d{1,3})(?P<mark>\s*[:hd°]\s*|\s+)(?P<minutes>\d{1,2}(?:\.\d*)?)"
    r"(?:(?:\s*[:m'′]\s*|\s+)(?P<seconds>\d{1,2}(?:\.\d*)?))?\s*(?:[sm\"″'′]|'')?$"
)
_HOURS = r"(?i)h|hrs?|hours?|hourangle|h\W?m\W?s|hh\W?mm\W?ss[.s]*"
_DEGREES = r"(?i)d\W?m\W?s|[+±]?dd\W?mm\W?ss[.s]*"
_FRAMES = r"(?i)icrs|j2000(\.0)?|fk5"  # These stand in brackets after a name, where a unit might.


def right_ascensions(items: pa.Array, unit: str | None) -> pa.Array:
    """In degrees. Sexagesimal ones are in hours, unless their unit or their marks say degrees."""
    return _degrees(items, unit, 15.0)


def declinations(items: pa.Array, unit: str | None) -> pa.Array:
    return _degrees(items, unit, 1.0)


def _degrees(items: pa.Array, unit: str | None, usual_factor: float) -> pa.Array:
    spelled = (unit or "").strip(" '\"")
    if re.fullmatch(_FRAMES, spelled):
        unit = None
    is_hours = re.fullmatch(_HOURS, spelled) is not None
    is_degrees = re.fullmatch(_DEGREES, spelled) is not None
    factor = 15.0 if is_hours else 1.0 if is_degrees else units.factor(unit, "deg")
    if (
        not values.is_text(items.type)
        or not pc.match_substring_regex(items, r"\d[:hd° ]+\d+[:m'′ .]|\d[: ]\d").true_count
    ):
        return values.convert(items, pa.float64(), factor)
    text = values.words(items)
    parts = pc.extract_regex(text, _SEXAGESIMAL)
    values.refuse(pc.and_(text.is_valid(), parts.is_null()), items, "is not sexagesimal, as other rows are")
    whole, minutes, seconds = (
        values.filled(values.convert(pc.struct_field(parts, name), pa.float64()), 0.0)
        for name in ("whole", "minutes", "seconds")
    )
    values.refuse((minutes >= 60) | (seconds > 60), items, "has more than 60 minutes or seconds")

    def has(field: str, pattern: str) -> np.ndarray:
        return np.asarray(pc.match_substring_regex(pc.struct_field(parts, field), pattern).fill_null(False))

    # The sign is taken from the text, since -00 is zero as a number.
    signs = np.where(has("sign", "[-−]"), -1.0, 1.0)
    is_degrees |= bool((whole > 24).any()) and not is_hours
    if unit and usual_factor != 1 and not (is_hours or is_degrees or has("mark", "[hd°]").any()):
        fault = UnitFault(f"it is declared in {unit}, but looks like hours, minutes and seconds")
        fault.units = ("h:m:s", "d:m:s")
        raise fault
    unmarked = 15.0 if is_hours else 1.0 if is_degrees else usual_factor
    factors = np.select([has("mark", "h"), has("mark", "[d°]")], [15.0, 1.0], unmarked)
    return values.with_nulls(
        signs * factors * (whole + minutes / 60 + seconds / 3600), np.asarray(text.is_null())
    )
