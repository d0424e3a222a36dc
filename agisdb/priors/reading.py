"""A user's table of priors, read and checked. A parameter counts where it has an error."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pyarrow as pa

from ..arguments import TableLike
from ..formats.faults import Fault, in_column
from ..formats.side import Kind, SideTable, read_side_table
from ..formats.side.catalogue import PARAMETER_ROLES, UNCERTAINTY_ROLES, check_positions, role
from ..formats.values import refuse, whole
from ..models.catalogue_columns import PARAMETERS, Flags, covariances, floats, stated
from .catalogue import Prior
from .equations import is_measured

SINGULAR_BELOW = 1e-12  # the least eigenvalue of the correlations
FINEST_POSITION_MAS = 1e-4  # A smaller error is more likely one in degrees.
_PAIRS = list(combinations(PARAMETERS, 2))
_ERRORS = [f"{name}_error" for name in PARAMETERS]
PRIOR = Kind(
    "prior",
    (
        role("source_id", required=True, complete=True),
        role("ref_epoch", required=True),
        *PARAMETER_ROLES,
        role("radial_velocity"),
        *UNCERTAINTY_ROLES,
        role("phot_g_mean_mag", dispensable=True, resembles=None),
    ),
    signature=tuple(_ERRORS),
)


def read_prior(given: TableLike, *, needs_values: bool = True) -> Prior:
    """A forecast needs no values, only errors."""
    read = read_side_table(given, PRIOR)
    try:
        _check(read.table, needs_values)
    except Fault as fault:
        read.fail(fault)
    check_positions(read)
    _warn_of_degrees(read)
    read.tell()
    rows = read.table.filter(is_measured(read.table).any(axis=1))
    doubts = tuple(f"{doubt}." for doubt in _doubts(rows))
    return Prior(read.name, rows.sort_by("source_id").combine_chunks(), doubts)


def _warn_of_degrees(read: SideTable) -> None:
    errors = floats(read.table, "ra_error")[read.rows_with("ra_error", without_unit=True)]
    errors = errors[np.isfinite(errors)]
    if len(errors) and np.median(errors) < FINEST_POSITION_MAS:
        read.warn(
            f"{read.column_of('ra_error')} is typically {np.median(errors):.2g}, which no catalogue reaches "
            f"in mas. If its unit is degrees, add {read.option('ra_error', 'deg')} and likewise for "
            f"dec_error; if not, {read.option('ra_error', 'mas')}"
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
