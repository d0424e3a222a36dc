"""The sources of a simulation, from a user's table."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...formats.tables import Column, read_table
from ...formats.values import julian_years
from ...models.catalogue_columns import PARAMETERS, floats, with_floats
from ...models.propagation import propagate
from ...models.sources import column
from ..settings import Simulation
from ..streams import stream
from .counts import magnitudes
from .draw import ID_LEVEL, colours
from .earlier import EarlierSky, is_database, read_earlier_sky

CATALOGUE = (
    Column("source_id", pa.int64(), required=False),
    Column("ra", pa.float64(), unit="deg"),
    Column("dec", pa.float64(), unit="deg"),
    Column("ref_epoch", pa.float64(), unit="yr", required=False, parse=julian_years),
    Column("parallax", pa.float64(), unit="mas", required=False),
    Column("pmra", pa.float64(), unit="mas/yr", required=False),
    Column("pmdec", pa.float64(), unit="mas/yr", required=False),
    Column("radial_velocity", pa.float64(), unit="km/s", required=False),
    Column("phot_g_mean_mag", pa.float64(), unit="mag", required=False),
    Column("nu_eff", pa.float64(), unit="1/um", required=False),
    Column("nu_eff_used_in_astrometry", pa.float64(), unit="1/um", required=False),
    Column("pseudocolour", pa.float64(), unit="1/um", required=False),
)
TRUTH = tuple(
    replace(each, name=f"true_{each.name}", required=False) for each in CATALOGUE if each.name in PARAMETERS
)
_LIMITS = {"ra": 360.0, "dec": 90.0, "parallax": 1e4, "pmra": 1e5, "pmdec": 1e5, "radial_velocity": 3e4}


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
    path = Path(simulation.sky)
    if not path.exists():
        raise InputError(
            f'{path}: no such file; simulation.sky is "uniform", "galaxy", a table of sources or a simulated '
            "database"
        )
    if is_database(path):
        table, lineage = read_earlier_sky(path)
    else:
        table, lineage = _with_truth(read_table(path, CATALOGUE + TRUTH, keep_others=False))
    for name, limit in _LIMITS.items():
        values = column(table, name, np.nan if name in ("ra", "dec") else 0.0)
        if len(bad := np.flatnonzero(~(np.abs(values) <= limit))):
            raise InputError(f"{path}: row {bad[0] + 1}: {name} is {values[bad[0]]}, not within ±{limit:g}")
    if "source_id" in table.column_names and pc.count_distinct(table["source_id"]).as_py() < len(table):
        raise InputError(f"{path}: source_id is missing or repeated in some rows")
    if simulation.magnitudes:
        magnitude, (bright, faint) = (
            column(table, "phot_g_mean_mag", simulation.magnitudes[0]),
            simulation.magnitudes,
        )
        table = table.filter((magnitude >= bright) & (magnitude <= faint))
    wanted = simulation.sources or max(1, len(table))
    if len(table) < wanted:
        raise InputError(f"{path}: has {len(table)} sources to simulate, fewer than {wanted}")
    return table.take(np.sort(stream(simulation.seed, "subset").permutation(len(table))[:wanted])), lineage


def sources_of_catalogue(table: pa.Table, simulation: Simulation, ref_epoch: float) -> pa.Table:
    """As ``draw_sources`` gives them. What the table lacks is zero, or drawn for magnitude and colour."""
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    if {"ref_epoch", "pmra", "pmdec"} <= set(table.column_names):
        table = propagate(table, ref_epoch)
    rng, n = stream(simulation.seed, "catalogue"), len(table)
    columns = {name: column(table, name) for name in _LIMITS}
    columns["ra"] = columns["ra"] % 360.0
    pixels = lonlat_to_healpix(
        columns["ra"] * units.deg, columns["dec"] * units.deg, 2**ID_LEVEL, order="nested"
    )
    ids = table["source_id"] if "source_id" in table.column_names else (pixels << 35) + np.arange(1, n + 1)
    magnitude, nu_eff = column(table, "phot_g_mean_mag", np.nan), colours(rng, n)
    for name in ("pseudocolour", "nu_eff_used_in_astrometry", "nu_eff"):
        nu_eff = np.where(np.isfinite(given := column(table, name, np.nan)), given, nu_eff)
    magnitude = np.where(np.isfinite(magnitude), magnitude, magnitudes(simulation, rng.random(n)))
    others = {"phot_g_mean_mag": magnitude, "nu_eff": nu_eff, "is_quasar": column(table, "is_quasar") > 0}
    return pa.table({"source_id": ids, **columns, **others}).take(np.lexsort((np.asarray(ids), pixels)))
