"""The sources of a simulation, from a user's table."""

import glob
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...formats.side import Kind, Role, SideTable, read_side_table
from ...formats.side.catalogue import PARAMETER_ROLES, check_positions, role
from ...models.catalogue_columns import PARAMETERS, floats, stated, with_floats
from ...models.propagation import propagate
from ...models.sources import column
from ..settings import Simulation
from ..streams import stream
from .counts import magnitudes
from .draw import ID_LEVEL, colours
from .earlier import EarlierSky, is_database, read_earlier_sky

COLOURS = ("pseudocolour", "nu_eff_used_in_astrometry", "nu_eff")  # The later outranks the earlier.
TRUTH = tuple(
    replace(each, name=f"true_{each.name}", aliases=(), ucd=None, resembles=None) for each in PARAMETER_ROLES
)
SKY = Kind(
    "sky",
    (
        role("source_id"),
        role("ra", required=True, complete=True),
        role("dec", required=True, complete=True),
        role("ref_epoch"),
        role("parallax", default="parallaxes are zero"),
        *(role(name, default="proper motions are zero") for name in ("pmra", "pmdec")),
        role("radial_velocity"),
        role("phot_g_mean_mag", default="magnitudes are drawn at random"),
        Role("nu_eff", pa.float64(), "1/um", required=False),
        Role("nu_eff_used_in_astrometry", pa.float64(), "1/um", required=False),
        Role("pseudocolour", pa.float64(), "1/um", required=False, aliases=("pscol",)),
        *TRUTH,
    ),
    signature=("ra", "dec"),
    example_header="ra dec phot_g_mean_mag",
)
_MOTION = (*PARAMETERS, "radial_velocity")


def _read_sky(simulation: Simulation) -> tuple[str, pa.Table]:
    read = read_side_table(simulation.sky, SKY)
    check_positions(read)
    if read.has("source_id"):
        ids = read.table["source_id"]
        is_first = pc.index_in(ids, ids).to_numpy() == np.arange(len(ids))
        read.refuse(ids.is_null().to_numpy() | ~is_first, "source_id", "is repeated")
    is_warned = _warn_of_drawn_magnitudes(read, simulation)
    undated = read.count_without("ref_epoch", but_with="pmra")
    read.tell(
        f"{undated:,} moving stars have no ref_epoch, and are placed at the mission's" * bool(undated),
        "colours are drawn at random" * (not any(map(read.has, COLOURS))),
        silent=["phot_g_mean_mag"] * is_warned,
    )
    return read.name, read.table


def _warn_of_drawn_magnitudes(read: SideTable, simulation: Simulation) -> bool:
    """The errors depend on nothing so much. Where the settings allow one magnitude only, none is drawn."""
    lacking = int((~stated(read.table, "phot_g_mean_mag")).sum())
    is_fixed = simulation.magnitudes is not None and simulation.magnitudes[0] == simulation.magnitudes[1]
    if not lacking or is_fixed or "phot_g_mean_mag" in {*read.waived, *read.lookalikes}:
        return False
    cure = (
        "Fill them in"
        if read.has("phot_g_mean_mag")
        else "Add --column phot_g_mean_mag=NAME or =NUMBER, or =none to accept that"
    )
    read.warn(
        f"{lacking:,} of its {len(read.table):,} sources have no G magnitude, so theirs are drawn at "
        f"random, and their errors are not those of these stars. {cure}"
    )
    return True


def _with_truth(table: pa.Table) -> EarlierSky:
    """A mock catalogue is observed again as it truly is, and with other errors than it has."""
    if not all(each.name in table.column_names for each in TRUTH):
        return EarlierSky(table, "")
    truth = with_floats(table, {name: floats(table, f"true_{name}") for name in PARAMETERS})
    return EarlierSky(truth, hashlib.sha256(floats(table, "ra", 0.0).tobytes()).hexdigest())


def read_catalogue(simulation: Simulation) -> tuple[pa.Table, str]:
    """A user's ``gaia_source`` table or a database's truth, cut to the magnitudes and the number asked for.

    The second result is the lineage of a database or a mock catalogue, and is otherwise empty.
    """
    path = Path(simulation.sky) if isinstance(simulation.sky, str) else None
    if path and not (path.exists() or glob.glob(str(path), recursive=True)):  # noqa: PTH207
        raise InputError(
            f'{path}: no such file; simulation.sky is "uniform", "galaxy", a table of sources or a simulated '
            "database"
        )
    if path and is_database(path):
        name, (table, lineage) = str(path), read_earlier_sky(path)
    else:
        name, given = _read_sky(simulation)
        table, lineage = _with_truth(given)
    if simulation.magnitudes:
        magnitude, (bright, faint) = (
            column(table, "phot_g_mean_mag", simulation.magnitudes[0]),
            simulation.magnitudes,
        )
        table = table.filter((magnitude >= bright) & (magnitude <= faint))
    wanted = simulation.sources or max(1, len(table))
    if len(table) < wanted:
        raise InputError(f"{name}: has {len(table)} sources to simulate, fewer than {wanted}")
    return table.take(np.sort(stream(simulation.seed, "subset").permutation(len(table))[:wanted])), lineage


def sources_of_catalogue(table: pa.Table, simulation: Simulation, ref_epoch: float) -> pa.Table:
    """As ``draw_sources`` gives them. What the table lacks is zero, or drawn for magnitude and colour."""
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    if {"ref_epoch", "pmra", "pmdec"} <= set(table.column_names):
        table = propagate(table, ref_epoch)
    rng, n = stream(simulation.seed, "catalogue"), len(table)
    columns = {name: column(table, name) for name in _MOTION}
    columns["ra"] = columns["ra"] % 360.0
    pixels = lonlat_to_healpix(
        columns["ra"] * units.deg, columns["dec"] * units.deg, 2**ID_LEVEL, order="nested"
    )
    ids = table["source_id"] if "source_id" in table.column_names else (pixels << 35) + np.arange(1, n + 1)
    magnitude, nu_eff = column(table, "phot_g_mean_mag", np.nan), colours(rng, n)
    for name in COLOURS:
        nu_eff = np.where(np.isfinite(given := column(table, name, np.nan)), given, nu_eff)
    magnitude = np.where(np.isfinite(magnitude), magnitude, magnitudes(simulation, rng.random(n)))
    others = {"phot_g_mean_mag": magnitude, "nu_eff": nu_eff, "is_quasar": column(table, "is_quasar") > 0}
    return pa.table({"source_id": ids, **columns, **others}).take(np.lexsort((np.asarray(ids), pixels)))
