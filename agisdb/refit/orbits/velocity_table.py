"""Radial velocities by epoch: reading them, with the usual slips of unit and time scale caught."""

import re
import time
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...formats import units, values
from ...formats.faults import Fault, UnitFault
from ...formats.side import Kind, NamedTable, Role, SideTable, dates, read_side_table
from ...formats.side.catalogue import role
from ...formats.side.roles import key
from ...formats.side.selection import option
from ...models.catalogue_columns import Flags, floats
from ...orbits.kepler import YEAR_DAYS
from ...udfs.support.jit import Floats, Ints

UNIX_2010_S = 1_262_304_000
EARLIEST_DAYS = -110 * YEAR_DAYS
REDUCED_DAYS = (15_000, 100_000)  # From 1900 on, as modified or reduced Julian dates.
FASTEST_KM_S, VAGUEST_KM_S = 3000.0, 300.0
SAME_SPECTRUM_DAYS = 100 / 86_400  # Two papers may give one spectrum in UTC and in TDB, 69 s apart.
COLUMNS = ("source_id", "obs_time_rv", "radial_velocity", "radial_velocity_error", "component", "instrument")

# How a column counts its times, where no origin is stated.
ARCHIVE_DAYS, JULIAN_DATES, ANY_DATES = "archive", "jd", "dates"


def _time_scale(name: str, unit: str | None, description: str) -> str:
    """A stated origin, such as ``jd-2450000.0``; a unit of years; or one of the three kinds above."""
    if (origin := dates.stated_origin(name, unit, description)) is not None:
        return f"jd-{origin}"
    if dates.is_decimal_year(unit) or units.plain(unit) == "yr":
        return str(unit)
    if key(name) in ("obstimerv", "rvobstime"):
        return ARCHIVE_DAYS if units.plain(unit) in ("", "d") else f"{ARCHIVE_DAYS} {unit}"
    return JULIAN_DATES if "jd" in f"{name} {unit}".lower() else ANY_DATES


def _refuse_origin(bad: Flags, days: pa.Array, cause: str, likely: Sequence[str]) -> None:
    try:
        values.refuse(bad, days, cause, UnitFault)
    except UnitFault as fault:
        fault.units = tuple(likely)
        raise


def _days(items: pa.Array, scale: str | None) -> pa.Array:
    """Days since J2010.0. A whole Julian date is known by its size, whatever its column says."""
    scale = scale or ARCHIVE_DAYS
    if dates.is_calendar(items):
        return dates.days_of_calendar(items)
    scale, _, unit = scale.partition(" ") if scale.startswith(ARCHIVE_DAYS) else (scale, "", "")
    given = values.convert(items, pa.float64(), units.factor(unit, "d"))
    days = values.filled(given, np.nan)
    is_whole = days > dates.WHOLE_ABOVE
    is_reduced = (days > REDUCED_DAYS[0]) & (days < REDUCED_DAYS[1])
    _refuse_origin(days > 1e14, given, "looks like nanoseconds", ["ns"])
    if scale.startswith("jd-"):
        origin = float(scale.removeprefix("jd-"))
    elif scale in (ARCHIVE_DAYS, ANY_DATES, JULIAN_DATES):
        cause = "may be a modified Julian date or a reduced one, which differ by half a day"
        _refuse_origin(is_reduced & (scale != JULIAN_DATES), given, cause, ["mjd", "jd-2400000"])
        cause = "is no whole Julian date, and nothing says what was subtracted"
        likely = ["jd-2450000", "jd-2455197.5", "yr"]
        _refuse_origin((days <= REDUCED_DAYS[0]) & (scale != ARCHIVE_DAYS), given, cause, likely)
        origin = dates.RJD_ORIGIN if scale == JULIAN_DATES else dates.J2010_JD
    else:
        since_2010 = dates.days_of_years(days, dates.is_decimal_year(scale))
        return values.with_nulls(np.where(days > 1000, since_2010, days * YEAR_DAYS), None)
    days = np.where(is_whole, days - dates.J2010_JD, days + (origin - dates.J2010_JD))
    latest = (time.time() - UNIX_2010_S) / 86_400 + YEAR_DAYS
    cause = "lies in the future or before 1900, so it is counted from another origin"
    _refuse_origin((days < EARLIEST_DAYS) | (days > latest), given, cause, ["jd-2450000", "mjd"])
    return values.with_nulls(days, np.isnan(days))


def _components(items: pa.Array, _unit: str | None) -> pa.Array:
    """1 for the star, and 2 for its companion."""
    words = values.words(items)
    is_first = pc.is_in(words, pa.array(["1", "a", "aa", "p", "primary"]))
    is_second = pc.is_in(words, pa.array(["2", "b", "ab", "s", "secondary"]))
    values.refuse(pc.and_not(words.is_valid(), pc.or_(is_first, is_second)), items, "is not 1, 2, A or B")
    return pc.if_else(is_second, 2, 1).cast(pa.int8())


def _esa_columns(first_row: Sequence[str]) -> tuple[str, ...] | None:
    """ESA's table of Gaia BH3 has no header. It is known by a transit_id, followed by a Julian date."""
    is_esa = len(first_row) == 4 and re.fullmatch(r"\d{15,19} 24\d{5}\.\d*", " ".join(first_row[:2]))
    return ("transit_id", "bjd", "radial_velocity", "radial_velocity_error") if is_esa else None


def _numbers(name: str, unit: str, aliases: str, **more: Any) -> Role:
    return Role(name, pa.float64(), unit, aliases=aliases.split(), arrays=True, **more)


VELOCITIES = Kind(
    "epoch_rv",
    (
        role("source_id", required=True, complete=True, constant=True),
        _numbers(
            "obs_time_rv",
            "d",
            "rv_obs_time bjd_tdb bjd_tcb bjd bjd_utc obj_date_bjd drs_bjd tbjd bjd_mid btjd[jd-2457000] "
            "bkjd[jd-2454833] mhjd rjd rbjd bmjd mbjd jdb hjd hjd_utc hmjd jd jd_utc julian_date mjd "
            "mjd_obs time times t epoch obs_time date obs_date date_obs year[yr] col1",
            parse=_days,
            scale=_time_scale,
            ucd=r"time\.epoch.*",
            resembles="jd|time|date",
        ),
        _numbers(
            "radial_velocity",
            "km/s",
            "RVC rv vrad RVel mnvel[m/s] radvel HRV rv_mlc_nzp[m/s] DRVmlcnzp[m/s] spectro_ccf_rv[m/s] rv1 "
            "rv_a radial_velocity_primary rv_primary v1 rvs vr vhelio vbary velocity vel",
            ucd=r"spect\.dopplerveloc.*|phys\.veloc(;pos\.(helio|bary)cent.*)?",
            resembles="^d?rv|vel|^vr",
            usual_units=("m/s", "km/s"),
        ),
        _numbers(
            "radial_velocity_error",
            "km/s",
            "errvel[m/s] error err errors sigma uncertainty unc",
            error_of="radial_velocity",
            shares_unit=True,
            resembles="err|sig|unc|^erv|^drv",
            usual_units=("m/s", "km/s"),
        ),
        _numbers(
            "radial_velocity_secondary",
            "km/s",
            "rv2 rv_b rv_secondary radial_velocity_2 v2 vrad2 rvel2 hrv2",
            unit_of="radial_velocity",
            required=False,
            usual_units=("m/s", "km/s"),
        ),
        _numbers(
            "radial_velocity_secondary_error",
            "km/s",
            "radial_velocity_error_secondary radial_velocity_error_2",
            required=False,
            error_of="radial_velocity_secondary",
            unit_of="radial_velocity",
            shares_unit=True,
            usual_units=("m/s", "km/s"),
        ),
        Role("component", pa.int8(), required=False, aliases=("comp",), parse=_components, looks_like=""),
        Role(
            "instrument",
            pa.string(),
            required=False,
            aliases=[
                "instrument_name",
                "ins_name",
                "inst_name",
                "instrume",
                "instr",
                "inst",
                "ins",
                "spectrograph",
                "tel",
                "telescope",
            ],
            ucd=r"meta\.id;instr.*",
            resembles="^(ins|tel(?!l)|facil|observator|dataset|set$|ref(erence)?$|bibcode|paper|fib(re|er)|col4$|(spec|spectro|source|obs|origin|nrv)$)",
            default="all velocities of a source share one zero point",
        ),
        Role(
            "star", pa.string(), required=False, aliases=("name", "target", "object", "star_name", "obj_id")
        ),
        Role(
            "rv_validity_flag",
            pa.bool_(),
            required=False,
            aliases=("valid", "is_valid", "drs_qc", "spectro_drs_qc"),
            arrays=True,
            resembles="valid|flag|quality|^qc|qc$|^(is)?(used?|good|bad)$|exclude|^mask",
        ),
        Role(
            "rejected",
            pa.bool_(),
            required=False,
            aliases=("rejected_by_variability", "outlier", "outlier_flag", "is_outlier"),
            arrays=True,
        ),
    ),
    signature=("radial_velocity",),
    headerless=_esa_columns,
    example_header="bjd rv[m/s] rv_err[m/s] instrument",
)


def read_epoch_rv(given: Any) -> NamedTable:
    """The `COLUMNS`, sorted by source and time.

    Rows with no velocity or marked as invalid are left out, and one that is repeated counts once.
    """
    read = read_side_table(given, VELOCITIES)
    measured = ~np.isnan(floats(read.table, "radial_velocity"))
    used = measured & _are_valid(read)
    if not used.any():
        cause = "are all marked as invalid" if measured.any() else "are missing"
        read.fail(Fault(f"the table has no radial velocities that can be used: they {cause}"))
    _check(read, used)
    rows = _both_lines(read, used)
    distinct = rows.group_by(list(COLUMNS), use_threads=False).aggregate([("input", "min")])
    distinct = distinct.sort_by([(name, "ascending") for name in COLUMNS])
    table, is_by_file = _named_after_files(distinct, read)
    invalid = int((measured & ~used).sum())
    read.tell(
        f"{invalid:,} rows that are marked as invalid are left out" * bool(invalid),
        "each file of a source has its own zero point" * is_by_file,
        _assumed_of_times(read),
        silent=["instrument"] if is_by_file or _is_from_the_archive(read) else [],
    )
    return NamedTable(read.name, _without_repeated_spectra(table, read).combine_chunks())


def _both_lines(read: SideTable, used: Flags) -> pa.Table:
    """The `COLUMNS` and the number of the input. The companion's velocities get rows of their own."""
    table = read.table
    components = floats(table, "component", 1).astype(np.int8)
    rows = table.select(COLUMNS[:-2]).append_column("component", pa.array(components))
    rows = rows.append_column("instrument", _instruments(read)).append_column(
        "input", pa.array(read.input_of_row)
    )
    speeds, errors = (
        floats(table, "radial_velocity_secondary"),
        floats(table, "radial_velocity_secondary_error"),
    )
    is_double = _are_valid(read) & np.isfinite(speeds + floats(table, "obs_time_rv"))
    read.refuse(is_double & ~(errors > 0), "radial_velocity_secondary", "has no error above zero")
    second = {
        "radial_velocity": speeds,
        "radial_velocity_error": errors,
        "component": np.full(len(table), 2, np.int8),
    }
    seconds = pa.table({name: second.get(name, rows[name]) for name in rows.column_names})
    return pa.concat_tables([rows.filter(used), seconds.filter(is_double)])


def _are_valid(read: SideTable) -> Flags:
    """Where a table has the validity flag, an empty one is not valid."""
    valid = np.ones(len(read.table), bool)
    if read.has("rv_validity_flag"):
        valid = (
            ~read.rows_with("rv_validity_flag") | read.table["rv_validity_flag"].fill_null(False).to_numpy()
        )
    if read.has("rejected"):
        valid &= ~read.table["rejected"].fill_null(False).to_numpy()
    return valid


def _is_from_the_archive(read: SideTable) -> bool:
    return _time_scale(read.column_of("obs_time_rv"), None, "") == ARCHIVE_DAYS


def _check(read: SideTable, used: Flags) -> None:
    days = floats(read.table, "obs_time_rv")
    read.refuse(used & np.isnan(days), "obs_time_rv", "is no time")
    undeclared = used & read.rows_with("obs_time_rv", without_unit=True)
    if undeclared.any() and _is_from_the_archive(read):
        first, last = days[undeclared].min(), days[undeclared].max()
        if 1980 < first < last - 0.5 < 2040:
            options = f"{read.option('obs_time_rv', 'yr')} or [d]"
            read.fail(
                Fault(f"times from {first:g} to {last:g} look like years. Give their unit, as in {options}")
            )
    for name, most in (("radial_velocity", FASTEST_KM_S), ("radial_velocity_error", VAGUEST_KM_S)):
        size = np.abs(read.table[name].fill_null(0).to_numpy())
        read.refuse(used & (size > most), name, "is too large to be in km/s", unit="m/s")
    _check_one_star(read)
    is_midnight = (
        np.abs(days[used] % 1) < 0.002
    )  # The days count from a midnight, and TCB is 90 s ahead of UTC.
    if used.sum() > 2 and is_midnight.all() and not _is_from_the_archive(read):
        read.warn(
            f"{read.column_of('obs_time_rv')} has no time of day, so the times may be off by up to a day. "
            f"If another column has whole times, add {option('obs_time_rv')}"
        )
    errors = floats(read.table, "radial_velocity_error")
    read.refuse(used & ~(errors > 0), "radial_velocity_error", "is not above zero")


def _check_one_star(read: SideTable) -> None:
    """A table of many stars, given one source_id for all its rows, would mix their velocities."""
    named = np.flatnonzero(read.rows_with("star") & ~read.rows_with("source_id"))
    if len(named):
        names = pc.replace_substring_regex(
            pc.utf8_lower(read.table["star"].take(named)), r"[\W_]", ""
        ).fill_null("")
        numbers, inputs = values.whole(names).dictionary_encode().indices.to_numpy(), read.input_of_row[named]
        changes = named[1:][(np.diff(numbers) != 0) & (np.diff(inputs) == 0)]
        cause = "differs from the row before, but the table has one source_id. "
        cause += f"If it is one star, add {option('star', 'none')}"
        read.refuse(np.isin(np.arange(len(read.table)), changes), "star", cause)


def _assumed_of_times(read: SideTable) -> str:
    name = read.column_of("obs_time_rv")
    if _is_from_the_archive(read):
        return ""
    first_jd = pc.min(read.table["obs_time_rv"]).as_py() + dates.J2010_JD
    is_barycentric = re.search(r"b\w?jd|jdb|rjd|hjd", key(name)) is not None
    return f"the times{' are taken as barycentric, and' * (not is_barycentric)} start at JD {first_jd:.3f}"


def _instruments(read: SideTable) -> pa.Array:
    if not read.has("instrument"):
        return pa.repeat("", len(read.table))
    names = values.whole(read.table["instrument"]).fill_null("")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(names, r"[\s\p{Zs}]+", " "))


def _named_after_files(rows: pa.Table, read: SideTable) -> tuple[pa.Table, bool]:
    """Where a source has unnamed velocities in several files, those are from different spectrographs."""
    unnamed = rows.filter(pc.equal(rows["instrument"], ""))
    counts = unnamed.group_by("source_id", use_threads=False).aggregate([("input_min", "count_distinct")])
    split = counts.filter(pc.greater(counts["input_min_count_distinct"], 1))["source_id"]
    if not len(split):
        return rows.select(COLUMNS), False
    names = [PurePath(each.name).stem for each in read.inputs]
    if len(set(names)) < len(names):
        names = [str(each) for each in read.inputs]
    renamed = pc.and_(pc.is_in(rows["source_id"], split), pc.equal(rows["instrument"], ""))
    instruments = pc.if_else(renamed, pa.array(names).take(rows["input_min"]), rows["instrument"])
    return rows.select(COLUMNS[:-1]).append_column("instrument", instruments), True


def _without_repeated_spectra(table: pa.Table, read: SideTable) -> pa.Table:
    """A compilation may give one spectrum under two names. The set with the smaller errors keeps it."""
    ids, days = table["source_id"].to_numpy(), floats(table, "obs_time_rv")
    sets = values.whole(table["instrument"]).dictionary_encode().indices.to_numpy()
    errors = floats(table, "radial_velocity_error")
    repeated = np.zeros(len(table), bool)
    suspects = (ids[1:] == ids[:-1]) & (np.diff(days) < SAME_SPECTRUM_DAYS) & (sets[1:] != sets[:-1])
    for source_id in np.unique(ids[1:][suspects]):
        rows = slice(*np.searchsorted(ids, [source_id, source_id + 1]))
        repeated[rows] = _repeats(days[rows], sets[rows], errors[rows])
    if repeated.any():
        first = int(repeated.argmax())
        read.warn(
            f"{repeated.sum():,} velocities, such as those of {table['instrument'][first].as_py()!r} for "
            f"source {ids[first]}, share their times with those of another instrument. They are taken for "
            f"the same spectra, and left out. If they are independent, as from two arms of a spectrograph, "
            f"average the two"
        )
    return table.filter(~repeated)


def _repeats(days: Floats, sets: Ints, errors: Floats) -> Flags:
    repeated, earlier = np.zeros(len(days), bool), np.zeros(len(days), bool)
    for number in sorted(np.unique(sets), key=lambda number: np.median(errors[sets == number])):
        own = sets == number
        repeated[own] = (np.abs(days[own, None] - days[earlier]) < SAME_SPECTRUM_DAYS).any(axis=1)
        earlier |= own
    return repeated
