"""A user's table of CCDs, as the focal plane of a simulation or a forecast."""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...config import Instrument
from ...errors import InputError
from ...ingest.mission_tables import read_ccds
from ...models.sources import column
from ..focal_plane import SKY_MAPPER_GATE, SKY_MAPPERS, CcdLayout, gate_numbers
from ..settings import Simulation

Row = dict[str, Any]


def read_layout(path: Path, simulation: Simulation, instrument: Instrument) -> CcdLayout:
    """It keeps the gates that the simulation uses."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; simulation.ccds_file is a table of CCDs")
    given = read_ccds(path)
    by_ccd: dict[tuple[int, str], dict[int, Row]] = defaultdict(dict)
    for row in given.to_pylist():
        by_ccd[row["ccd_row"], row["strip"]][row["gate"]] = row
    rows = [row for gates in by_ccd.values() for row in _gates_in_use(path, gates, simulation)]
    ccds = pa.Table.from_pylist(rows, given.schema)
    strips = {row["strip"] for row in rows}
    if strips <= set(SKY_MAPPERS):
        raise InputError(f"{path}: it has only sky mappers, and no CCD that both fields of view see")
    exposures_s = column(ccds, "exposure_s", np.nan)
    if (exposures_s <= 0).any():
        raise InputError(f"{path}: exposure_s must be above zero, or empty")
    ccd_width_mm = instrument.n_columns * instrument.pixel_ac_mm
    _refuse_overlaps(path, [next(iter(gates.values())) for gates in by_ccd.values()], ccd_width_mm)
    across_mm, along_mm = column(ccds, "x_fpa_mm"), column(ccds, "y_fpa_mm")
    covered_mm = np.minimum(np.diff(np.sort(across_mm)), ccd_width_mm).sum() + ccd_width_mm
    return CcdLayout(
        ccds,
        width_mm=float(covered_mm),
        length_mm=max(float(np.ptp(along_mm)), 1.0),
        reach_mm=float(np.abs(across_mm).max()) + ccd_width_mm / 2,
        n_strips=len(strips - set(SKY_MAPPERS)) + (not strips.isdisjoint(SKY_MAPPERS)),
    )


def _gates_in_use(path: Path, gates: dict[int, Row], simulation: Simulation) -> list[Row]:
    """The rows of one CCD."""
    some = next(iter(gates.values()))
    wanted = gate_numbers(simulation)
    if some["strip"] in SKY_MAPPERS:
        wanted = [SKY_MAPPER_GATE if simulation.gates.enabled and SKY_MAPPER_GATE in gates else 0]
    if len(wanted) == len(gates) == 1:
        return [some]
    if missing := [gate for gate in wanted if gate not in gates]:
        cure = "Add it, or change simulation.gates" if missing[0] else "That is the one without a gate"
        raise InputError(f"{path}: {_name(some)} has no gate {missing[0]}. {cure}")
    if any(gates[gate]["x_fpa_mm"] != gates[0]["x_fpa_mm"] for gate in wanted[1:]):
        raise InputError(f"{path}: the gates of {_name(some)} differ in x_fpa_mm")
    return [gates[gate] for gate in wanted]


def _refuse_overlaps(path: Path, ccds: list[Row], width_mm: float) -> None:
    """An image is on one CCD of a strip at most."""
    for first, second in pairwise(sorted(ccds, key=lambda row: (row["strip"], row["x_fpa_mm"]))):
        apart_mm = second["x_fpa_mm"] - first["x_fpa_mm"]
        if first["strip"] == second["strip"] and apart_mm < width_mm * (1 - 1e-9):
            raise InputError(
                f"{path}: {_name(first)} and {_name(second)} overlap: they are {apart_mm:g} mm apart in "
                f"x_fpa_mm, and instrument.n_columns times pixel_ac_mm makes them {width_mm:g} mm wide"
            )


def _name(row: Row) -> str:
    return f"the CCD in row {row['ccd_row']} of strip {row['strip']!r}"
