"""A user's table of priors, read and checked. A parameter counts where it has an error."""

from collections.abc import Iterator
from itertools import combinations
from typing import NoReturn

import numpy as np
import pyarrow as pa

from ..arguments import TableLike, table_input
from ..errors import InputError
from ..formats.columns import listed
from ..formats.faults import Fault, in_column
from ..formats.tables import Column, column_names, read_table
from ..formats.values import julian_years, refuse, whole
from ..models.catalogue_columns import PARAMETERS, Flags, covariances, floats, stated
from .catalogue import Prior
from .equations import is_measured

SINGULAR_BELOW = 1e-12  # the least eigenvalue of the correlations
_UNITS = ("mas", "mas", "mas", "mas/yr", "mas/yr")
_VIZIER = dict(zip(PARAMETERS, ("RA", "DE", "Plx", "pmRA", "pmDE"), strict=True))
_PAIRS = list(combinations(PARAMETERS, 2))
_ERRORS = [f"{name}_error" for name in PARAMETERS]


def _number(name: str, unit: str | None, low: float, high: float, *aliases: str) -> Column:
    return Column(name, pa.float64(), unit, required=False, aliases=aliases, limits=(low, high))


_COLUMNS = (
    Column("source_id", pa.int64(), aliases=("Source",), complete=True),
    Column(
        "ref_epoch",
        pa.float64(),
        "yr",
        aliases=("epoch",),
        constant=True,
        parse=julian_years,
        limits=(1000, 9999),
    ),
    _number("ra", "deg", -360, 360, "RA_ICRS"),
    _number("dec", "deg", -90, 90, "DE_ICRS"),
    _number("parallax", "mas", -1e4, 1e4, "Plx"),
    _number("pmra", "mas/yr", -1e5, 1e5),
    _number("pmdec", "mas/yr", -1e5, 1e5, "pmDE"),
    *(
        _number(f"{name}_error", unit, 0, 1e9, f"e_{_VIZIER[name]}", f"e_{_VIZIER[name]}_ICRS")
        for name, unit in zip(PARAMETERS, _UNITS, strict=True)
    ),
    *(_number(f"{a}_{b}_corr", None, -1, 1, f"{_VIZIER[a]}{_VIZIER[b]}cor") for a, b in _PAIRS),
    _number("radial_velocity", "km/s", -3e4, 3e4, "RV"),
    _number("radial_velocity_error", "km/s", 0, 3e4, "e_RV"),
    Column("phot_g_mean_mag", pa.float64(), "mag", required=False, aliases=("Gmag",), dispensable=True),
)


def read_prior(given: TableLike, *, needs_values: bool = True) -> Prior:
    """A forecast needs no values, only errors."""
    source = table_input(given, "prior")
    table = read_table(source, _COLUMNS, keep_others=False)
    try:
        if not set(_ERRORS) & set(table.column_names):
            names = listed(column_names(source, _COLUMNS))
            raise Fault(f"a prior needs some of {', '.join(_ERRORS)}; the file has {names}")
        _check(table, needs_values)
    except Fault as fault:
        raise InputError(fault.message(source)) from None
    rows = table.filter(is_measured(table).any(axis=1))
    return Prior(
        str(source), rows.sort_by("source_id").combine_chunks(), tuple(f"{doubt}." for doubt in _doubts(rows))
    )


def refuse_with_orbits(cure: str = "") -> NoReturn:
    raise InputError(
        "a prior is for the models 5p, 6p, 7p and 9p, not for orbit or auto: a catalogue's five parameters "
        f"average an orbit in a way that it does not state{cure}"
    )


def _refuse(table: pa.Table, name: str, bad: Flags, cause: str) -> None:
    if bad.any():
        with in_column(name):
            refuse(bad, whole(table[name]), cause)


def _check(table: pa.Table, needs_values: bool) -> None:
    measured = is_measured(table)
    if not measured.any():
        raise Fault(
            "no row has an error, so the prior says nothing" if len(table) else "the table has no rows"
        )
    is_repeat = np.ones(len(table), bool)
    is_repeat[np.unique(table["source_id"], return_index=True)[1]] = False
    _refuse(table, "source_id", is_repeat, "appears twice; a prior has one row for each source")
    if (undated := measured.any(axis=1) & ~stated(table, "ref_epoch")).any():
        raise Fault("the value is missing", int(undated.argmax()), "ref_epoch")
    for name, other in (("ra", "dec"), ("dec", "ra")):
        _refuse(table, name, stated(table, name) & ~stated(table, other), f"is given without {other}")
    for name, error in zip(PARAMETERS, _ERRORS, strict=True):
        _refuse(
            table, error, floats(table, error) < 1e-9, "is too small for an error; leave it empty if unknown"
        )
        if needs_values:
            hint = "" if name in table.column_names else "; errors alone can only be the prior of a forecast"
            _refuse(
                table, error, stated(table, error) & ~stated(table, name), f"is given without {name}{hint}"
            )
    errors = np.column_stack([floats(table, name, 1.0) for name in _ERRORS])
    correlations = covariances(table) / errors[:, :, None] / errors[:, None] + np.eye(5) * ~measured[:, None]
    if (singular := np.linalg.eigvalsh(correlations)[:, 0] < SINGULAR_BELOW).any():
        raise Fault(
            "no covariance matrix has these correlations; give all ten, in enough digits",
            int(singular.argmax()),
        )


def _doubts(rows: pa.Table) -> Iterator[str]:
    for name in PARAMETERS:
        if count := (stated(rows, name) & ~stated(rows, f"{name}_error")).sum():
            yield f"{count:,} rows have {name} but no {name}_error, so their {name} is not used"
    lacking = {
        f"{a}_{b}_corr": stated(rows, f"{a}_error")
        & stated(rows, f"{b}_error")
        & ~stated(rows, f"{a}_{b}_corr")
        for a, b in _PAIRS
    }
    if names := [name for name, flags in lacking.items() if flags.any()]:
        yield (
            f"{np.any(list(lacking.values()), axis=0).sum():,} rows lack {names[0]}"
            + f" or {len(names) - 1} other correlations" * (len(names) > 1)
            + ", which are taken as zero. Where they are not, the joint errors are wrong"
        )
