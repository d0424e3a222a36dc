"""The roles of a catalogue's columns, under the names of the Gaia archive, VizieR, SIMBAD and Hipparcos."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import values
from ..faults import Fault
from .angles import declinations, right_ascensions
from .reader import SideTable
from .roles import Role, key

_VIZIER = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
_MINUTES = {"ram", "ramin", "dem", "demin", "decm", "decmin"}
FEWEST_TO_DOUBT, WIDE_SPAN_DEG = 3, 25.0


def _source_ids(items: pa.Array, _unit: str | None) -> pa.Array:
    """A designation such as `Gaia DR3 4318465066420528000` gives its number."""
    if values.is_text(items.type):
        items = pc.replace_substring_regex(items.cast(pa.string()), r"^\s*Gaia[ _]E?DR\d[ _]+", "")
    return values.convert(items, pa.int64())


def _number(name: str, unit: str | None, limits: tuple[float, float], aliases: str, **more: Any) -> Role:
    return Role(name, pa.float64(), unit, False, aliases.split(), limits=limits, **more)


_ROLES = [
    Role(
        "source_id",
        pa.int64(),
        required=False,
        aliases=("Source", "gaia_source_id", "gaia_id", "dr4_source_id", "GaiaDR4", "designation"),
        parse=_source_ids,
        looks_like=r"^\W*(Gaia[ _]E?DR\d[ _]+)?\d[\d.eE+]*\W*$",
    ),
    _number(
        "ref_epoch",
        "yr",
        (1000, 9999),
        "epoch Ep reference_epoch",
        constant=True,
        parse=values.julian_years,
        resembles="epoch|^ep(ra|de|pos)",
        usual_units=("jd",),
    ),
    _number(
        "ra",
        "deg",
        (-360, 360),
        "RA_ICRS RAdeg[deg] RAJ2000 RA2000 RArad[rad] RAhms[h] right_ascension alpha alpha_j2000",
        parse=right_ascensions,
        ucd=r"pos\.eq\.ra",
        resembles="^ra(?!d|t|n)|^alpha",
        usual_units=("deg", "h", "rad"),
    ),
    _number(
        "dec",
        "deg",
        (-90, 90),
        "DE_ICRS DEC_ICRS DEdeg[deg] DEJ2000 DECJ2000 DE2000 DEC2000 DErad[rad] DEdms DE decl declination "
        "delta delta_j2000",
        parse=declinations,
        ucd=r"pos\.eq\.dec",
        resembles="^dec|^de[ijbm]|^delta",
        usual_units=("deg", "rad"),
    ),
    _number(
        "parallax",
        "mas",
        (-1e4, 1e4),
        "Plx plx_value varpi sy_plx",
        ucd=r"pos\.parallax(\.trig)?",
        resembles="^(plx|parallax)(?!.*(err|cor|over))|^dist",
        usual_units=("uas",),
    ),
    _number(
        "pmra",
        "mas/yr",
        (-1e5, 1e5),
        "pmra_cosdec pm_ra_cosdec pmRAcosDE sy_pmra",
        ucd=r"pos\.pm;pos\.eq\.ra",
        resembles="^(pm|mu|propermotion)(ra|a|l$|lon|x$)(?!.*(err|cor))|^ra(pm|propermotion)|^pm$",
        usual_units=("uas/yr",),
    ),
    _number(
        "pmdec",
        "mas/yr",
        (-1e5, 1e5),
        "pmDE sy_pmdec",
        ucd=r"pos\.pm;pos\.eq\.dec",
        resembles="^(pm|mu|propermotion)(d|b$|lat|y$)(?!.*(err|cor))|^dec?(pm|propermotion)",
        usual_units=("uas/yr",),
    ),
    _number(
        "radial_velocity",
        "km/s",
        (-3e4, 3e4),
        "RV rvz_radvel rv_value radvel HRV RVel vrad st_radv",
        ucd=r"spect\.dopplerveloc.*|phys\.veloc;pos\.(helio|bary)cent.*",
        resembles="(radialvelocity|^vr|^vhel|^rvdr\\d)$",
        usual_units=("m/s",),
    ),
    _number(
        "phot_g_mean_mag",
        "mag",
        (-30, 40),
        "gaia_g_mag gaiamag sy_gaiamag phot_g_mag Gmag G Mag_G FLUX_G",
        confusable="[ri](mag)?",  # Beside these bands, a small g is Sloan's.
        resembles="^(?!e)(.*mag(nitude)?.?|[gvr]|flux[vr])$",
    ),
]
_ROLES += [
    _number(f"{role.name}_error", unit, (0, 1e9), "", error_of=role.name)
    for role in _ROLES
    if role.name in (*_VIZIER, "radial_velocity")
    for unit in [str(role.unit).replace("deg", "mas")]
]
_ROLES += [
    _number(
        f"{a}_{b}_corr",
        None,
        (-1, 1),
        f"{_VIZIER[a]}{_VIZIER[b]}cor {_VIZIER[b]}:{_VIZIER[a]} {b}_{a}_corr {b}_{a} {a}_{b} corr_{a}_{b}",
    )
    for a, b in combinations(_VIZIER, 2)
]
ROLES = {role.name: role for role in _ROLES}
PARAMETER_ROLES = tuple(ROLES[name] for name in _VIZIER)
UNCERTAINTY_ROLES = tuple(role for role in _ROLES if role.name.endswith(("_error", "_corr")))


def role(name: str, **changes: Any) -> Role:
    """A catalogue's role, as one kind of table needs it."""
    return replace(ROLES[name], **changes)


def check_positions(read: SideTable) -> None:
    """Hours and radians pass for degrees, but leave most of the sky empty."""
    if not (read.has("ra") and read.has("dec")):
        return
    ra, dec = (values.filled(values.whole(read.table[name]), np.nan) for name in ("ra", "dec"))
    known = np.isfinite(ra + dec)
    if _MINUTES & set(map(key, read.names)) and (dec[known] % 1 == 0).all():
        read.refuse(
            known, "dec", "is only the degrees of an angle in three columns. Join them, as in -05:23:28"
        )
    if "1950" in f"{read.column_of('ra')} {read.column_of('dec')}":
        read.fail(Fault("the positions are for the equinox B1950. Convert them to ICRS"))
    if "equinox" in map(key, read.names):
        read.warn(
            "the positions are taken as ICRS, whatever the column of the equinox says. Convert them if they "
            "are not, and remove that column"
        )
    undeclared = known & read.rows_with("ra", without_unit=True)
    if undeclared.sum() < FEWEST_TO_DOUBT:
        return
    ra, dec, row = ra[undeclared], dec[undeclared], int(undeclared.argmax())
    if np.abs(ra).max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2 and np.ptp(ra) > 2:
        options = f"{read.option('ra', 'rad', row)} {read.option('dec', 'rad', row)}"
        doubt = f"every ra is below 2π and every dec within π/2, so they may be radians. If so, add {options}"
    elif ra.min() >= 0 and ra.max() <= 24 and np.ptp(dec) > WIDE_SPAN_DEG:
        doubt = (
            f"every ra is below 24 while dec spans {np.ptp(dec):.0f} degrees, so ra may be in hours. If so, "
            f"add {read.option('ra', 'h', row)}"
        )
    else:
        return
    read.warn(f"{doubt}. They are read as degrees, which {read.option('ra', 'deg', row)} confirms")
