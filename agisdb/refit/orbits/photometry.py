"""Epoch photometry: reading it, and finding the flux of each transit."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...formats.faults import Fault
from ...formats.side import Kind, NamedTable, Role, read_side_table
from ...formats.side.catalogue import role
from ...models.catalogue_columns import floats
from ...orbits.terms.term import Light
from ..archive.schema import EpochGroup
from .ccds import Ccds

G_ZERO_POINT = 25.6874  # The magnitude of a flux of one electron a second, in Gaia EDR3.


def _optional(name: str, *aliases: str, **more: Any) -> Role:
    return Role(name, pa.float64(), required=False, aliases=aliases, arrays=True, **more)


def _any_unit(name: str, unit: str | None, description: str) -> None:
    """Only ratios of fluxes count."""


PHOTOMETRY = Kind(
    "epoch_photometry",
    (
        role("source_id", required=True, complete=True, constant=True),
        Role("transit_id", pa.int64(), aliases=("TransitID",), arrays=True, resembles="transit"),
        _optional("g_transit_flux", "g_flux", "FG", "flux", scale=_any_unit, resembles="flux"),
        _optional("g_transit_flux_error", error_of="g_transit_flux", scale=_any_unit),
        _optional("g_transit_mag", "g_mag", "Gmag", "mag", "magnitude", "G", unit="mag"),
        _optional("g_transit_mag_error", error_of="g_transit_mag", unit="mag"),
        Role("band", pa.string(), required=False),
    ),
    signature=("g_transit_flux", "g_transit_mag"),
)


def read_epoch_photometry(given: Any) -> NamedTable:
    """`source_id`, `transit_id`, `flux` and `error`, sorted by the first two. An unknown error is zero."""
    read = read_side_table(given, PHOTOMETRY)
    table = read.table
    of_magnitude = 10 ** (0.4 * (G_ZERO_POINT - floats(table, "g_transit_mag")))
    flux = floats(table, "g_transit_flux", of_magnitude)
    error = floats(
        table, "g_transit_flux_error", flux * 0.4 * np.log(10) * floats(table, "g_transit_mag_error", 0.0)
    )
    is_usable = (flux > 0) & table["transit_id"].is_valid().to_numpy()
    if read.has("band"):  # The archive's long layout has a row for each of G, BP and RP.
        is_usable &= np.isin(table["band"].fill_null("G").to_numpy(), ["G", "g"])
    if not is_usable.any():
        read.fail(Fault("no row has both a transit_id and a G flux or magnitude"))
    rows = pa.table(
        {"source_id": table["source_id"], "transit_id": table["transit_id"], "flux": flux, "error": error}
    )
    rows = rows.filter(is_usable).sort_by([("source_id", "ascending"), ("transit_id", "ascending")])
    has_errors = read.has("g_transit_flux_error") or read.has("g_transit_mag_error")
    read.tell("the fluxes are taken as exact" * (not has_errors))
    return NamedTable(read.name, rows.combine_chunks())


def lights_of(photometry: pa.Table, group: EpochGroup, ccds: Ccds) -> dict[int, Light]:
    """By their place in the group, for the sources that the table lists, even if no transit matches."""
    listed, transit_ids, flux, error = (column.to_numpy() for column in photometry.columns)
    first, end = (
        np.searchsorted(listed, group.sources["source_id"].to_numpy(), side) for side in ("left", "right")
    )
    starts = ccds.transit_offsets[:-1]
    own_ids = group.observations["transit_id"].take(starts).fill_null(-1).to_numpy()
    bounds, found = np.searchsorted(starts, ccds.offsets), {}
    for place in np.flatnonzero(end > first).tolist():
        own = slice(bounds[place], bounds[place + 1])
        rows = first[place] + np.searchsorted(transit_ids[first[place] : end[place]], own_ids[own])
        rows = np.minimum(rows, end[place] - 1)
        is_matched = transit_ids[rows] == own_ids[own]
        rows = rows[is_matched]
        found[place] = Light(ccds.days[starts[own]][is_matched], flux[rows], error[rows])
    return found
