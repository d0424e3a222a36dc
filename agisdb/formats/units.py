"""Units as archives and people spell them."""

import re
from functools import cache
from typing import Any

from .faults import Fault, UnitFault

_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "deg": "deg degs degree degrees °",
        "rad": "rad radian radians",
        "arcsec": "arcsec arcsecs arcsecond arcseconds",
        "mas": "mas milliarcsec milliarcsecond milliarcseconds",
        "uas": "uas µas μas muas microarcsec microarcsecond microarcseconds",
        "d": "day days jd mjd bjd",
        "yr": "yr yrs year years jyear",
        "s": "sec second seconds",
        "ns": "nanosecond nanoseconds nanosec",
        "pix": "pix px pixel pixels",
        "mag": "mag mags magnitude",
        "km": "km",
        "solMass": "solmass msun m_sun msol m_sol",
        "AU": "au",
        "um": "µm μm micron microns",
        "cycle": "rev revs revolution revolutions obmt",
    }.items()
    for spelling in spellings.split()
}
_NO_UNIT = ("", "-", "--", "---", "none", "dimensionless", "unitless", "see description")


@cache
def plain(unit: str | None) -> str:
    """As astropy reads it; empty for no unit."""
    unit = re.sub(r"^[\w ]*\[(.*)\]$", r"\1", (unit or "").strip(" '\""))  # the archive's Angle[mas]
    if unit.lower() in _NO_UNIT:
        return ""
    unit = re.sub(r"(?i)julian[ _]?(years?|days?)", r"\1", unit.replace("⁻¹", "-1").replace("−", "-"))
    unit = re.sub(r"(?i)^(barycentric )?b?jd\b.*2 ?455 ?197\.5.*", "d", unit)
    unit = re.sub(
        r"(?i)^([ck]?m)(?: ?/ ?s(?:ec)?|[ .]?s ?\^?\{?-1\}?|ps)$", lambda speed: f"{speed[1].lower()}/s", unit
    )
    unit = re.sub(r"(?i)^obmt\W+(?=rev)", "", unit)
    unit = re.sub(r"[^\W\d]+|°", lambda word: _SPELLINGS.get(word[0].lower(), word[0]), unit)
    unit = re.sub(r"^(\w+?)(\*\*|\^)?-1$", r"1/\1", unit.replace("µ", "u").replace("μ", "u"))
    return re.sub(r"\s*/\s*|\s+per\s+", "/", unit)


def _parsed(unit: str) -> Any:
    from astropy import units

    return units.Unit(unit)


@cache
def is_unit(text: str) -> bool:
    try:
        return bool(plain(text)) and (plain(text) in _SPELLINGS.values() or _parsed(plain(text)) is not None)
    except (ValueError, TypeError):
        return False


def are_equal(first: str, second: str) -> bool:
    try:
        return factor(first, second) == 1.0
    except Fault:
        return False


@cache
def factor(declared: str | None, wanted: str | None) -> float:
    """What to multiply by. A column that declares no unit is taken to have the wanted one."""
    if plain(declared) in ("", plain(wanted)):
        return 1.0
    if (plain(declared), plain(wanted)) == (
        "1/nm",
        "1/um",
    ):  # as in DR4; spares importing astropy
        return 1000.0
    try:
        exact = float(_parsed(plain(declared)).to(_parsed(plain(wanted))))
    except (ValueError, TypeError):
        raise UnitFault(
            f"its unit {declared!r} cannot be converted to {wanted or 'a plain number'}"
        ) from None
    rounded = float(f"{exact:.9g}")  # astropy makes an arcsecond 999.9999999999999 mas
    return rounded if abs(rounded / exact - 1) < 1e-15 else exact
