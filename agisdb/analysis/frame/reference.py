"""Reference sources for the frame rotator, and plain catalogues to align with them."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...arguments import InMemory, TableLike, table_input, table_inputs
from ...errors import InputError
from ...formats.faults import Fault, in_column
from ...formats.files import find_inputs
from ...formats.side import Kind, NamedTable, Role, SideTable, read_side_table
from ...formats.side.catalogue import UNCERTAINTY_ROLES, check_positions, role
from ...formats.side.reader import TEXT_SUFFIXES
from ...formats.side.selection import option
from ...formats.tables import Column, column_names, read_table
from ...formats.values import julian_years, name_key, refuse, whole
from .icrf import read_icrf

_UNITS = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}
_UNITS |= {f"{name}_error": unit.replace("deg", "mas") for name, unit in _UNITS.items()}
_UNITS |= {"radial_velocity": "km/s", "radial_velocity_error": "km/s"}
_CORRELATIONS = [f"{a}_{b}_corr" for a, b in combinations(("ra", "dec", "parallax", "pmra", "pmdec"), 2)]
_COLUMNS = (
    Column("source_id", pa.int64(), required=False),
    Column("iers_name", pa.string(), required=False),
    Column("ref_epoch", pa.float64(), "yr", required=False, aliases=("epoch",), parse=julian_years),
    *(Column(name, pa.float64(), _UNITS.get(name), required=False) for name in (*_UNITS, *_CORRELATIONS)),
)
REFERENCE = Kind(
    "reference",
    (
        role("source_id"),
        Role("iers_name", pa.string(), required=False, aliases=("IERS", "IERS_des", "IERS_designation")),
        role("ref_epoch"),
        *(role(name) for name in ("ra", "dec", "pmra", "pmdec")),
        *(role(name, resembles=None) for name in ("parallax", "radial_velocity")),
        *UNCERTAINTY_ROLES,
        Role("pm_relative", pa.bool_(), required=False),
    ),
    signature=("source_id", "iers_name", "ra"),
    example_header="ra dec",
)


def read_reference(given: TableLike, *, tell_assumptions: bool = True) -> NamedTable:
    """A reference table in any format, or ICRF3, with those of the known columns that it has.

    ICRF3 names its sources in `iers_name`, and has no `source_id`.
    """
    named = table_inputs(given, "reference")
    files = find_inputs(named, TEXT_SUFFIXES)
    if len(files) == 1 and not isinstance(files[0], InMemory) and (icrf := read_icrf(files[0])):
        return NamedTable(str(named[0]), icrf)
    read = read_side_table(named, REFERENCE)
    _refuse_unread_motions(read)
    try:
        _check_astrometry(read.table)
        _check_reference(read.table)
    except Fault as fault:
        read.fail(fault)
    check_positions(read)
    if (
        read.has("ra")
        and "ref_epoch" not in read.waived
        and (undated := read.count_without("ref_epoch", but_with="pmra"))
    ):
        read.warn(
            f"{undated:,} moving stars have no ref_epoch, so their positions are taken at the catalogue's "
            f"epoch. If they are at another, the orientation is wrong: add {option('ref_epoch', 'YEAR')}"
        )
    assumptions = (
        (
            "pmra",
            "ra" if read.has("ra") else read.table.column_names[0],
            "no proper motion, and are taken for quasars at rest",
        ),
        ("ref_epoch", "ra", "no ref_epoch, and are taken at the catalogue's"),
        ("ra_error", "ra", "no errors of position"),
        ("pmra_error", "pmra", "no errors of proper motion"),
    )
    counts = ((read.count_without(role, but_with=other), text) for role, other, text in assumptions)
    read.tell(*(f"{count:,} rows have {text}" for count, text in counts if count and tell_assumptions))
    return NamedTable(read.name, read.table)


def _refuse_unread_motions(read: SideTable) -> None:
    motions = {role: read.lookalikes[role] for role in ("pmra", "pmdec") if role in read.lookalikes}
    if motions and not (read.has("pmra") or read.has("pmdec")):
        taking = " ".join(option(role, motions.get(role, "NAME")) for role in ("pmra", "pmdec"))
        raise InputError(
            f"{read}: {', '.join(motions.values())} look like proper motions, but without pmra and pmdec the "
            f"sources would be taken for quasars. Add {taking}; or, if they are at rest, "
            f"{option('pmra', 'none')} {option('pmdec', 'none')}."
        )


def read_catalogue(source: TableLike) -> pa.Table:
    """A table in the style of gaia_source, with all its columns in their order."""
    path = table_input(source, "catalogue")
    table = read_table(path, _COLUMNS)
    try:
        if missing := [name for name in ("ref_epoch", "ra", "dec") if name not in table.column_names]:
            raise Fault(f"a catalogue needs ref_epoch, ra and dec, and this one has no {', '.join(missing)}")
        _check_astrometry(table)
    except Fault as fault:
        raise InputError(fault.message(path)) from None
    places = {name_key(name): place for place, name in enumerate(column_names(path, _COLUMNS))}
    return table.select(sorted(table.column_names, key=lambda name: places.get(name_key(name), len(places))))


def _check_astrometry(table: pa.Table) -> None:
    if not table.num_rows:
        raise Fault("the table has no rows")
    _check_range(table, "ra", -360, 360, "is not a right ascension in degrees")
    _check_range(table, "dec", -90, 90, "is not a declination in degrees")
    _check_range(table, "ref_epoch", 1000, 9999, "is not an epoch in Julian years, such as 2016.0")
    for name in _UNITS:
        if name.endswith("_error"):
            _check_range(table, name, 0, np.inf, "is a negative error")
    for name in _CORRELATIONS:
        _check_range(table, name, -1, 1, "is not a correlation between -1 and 1")
    for first, second in (("ra", "dec"), ("pmra", "pmdec")):
        _check_needs(table, first, second)
        _check_needs(table, second, first)
    _check_unique(table, "source_id")


def _check_reference(table: pa.Table) -> None:
    _check_unique(table, "iers_name")
    for name in ("ra", "pmra"):
        if f"{name}_error" in table.column_names and name not in table.column_names:
            raise Fault(f"there is a column {name}_error, but no column {name}")
    nameless = ~(_given(table, "source_id") | _given(table, "iers_name") | _given(table, "ra"))
    if nameless.any():
        raise Fault("the source has no source_id, iers_name or position", int(nameless.argmax()))


def _given(table: pa.Table, name: str) -> np.ndarray:
    return np.asarray(table[name].is_valid()) if name in table.column_names else np.zeros(len(table), bool)


def _refuse(table: pa.Table, name: str, bad: np.ndarray, cause: str) -> None:
    with in_column(name):
        refuse(bad, whole(table[name]), cause)


def _check_range(table: pa.Table, name: str, least: float, most: float, cause: str) -> None:
    if name in table.column_names:
        values = table[name].to_numpy()
        _refuse(table, name, np.isinf(values), "is not finite")
        _refuse(table, name, (values < least) | (values > most), cause)


def _check_needs(table: pa.Table, name: str, other: str) -> None:
    if name in table.column_names:
        _refuse(table, name, _given(table, name) & ~_given(table, other), f"is given without {other}")


def _check_unique(table: pa.Table, name: str) -> None:
    if name in table.column_names:
        first = pc.index_in(table[name], value_set=table[name]).to_numpy()
        _refuse(table, name, _given(table, name) & (first != np.arange(len(table))), "appears twice")
