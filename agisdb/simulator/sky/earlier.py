"""The true sources of a simulated database, as the sky of another mission."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ... import advice
from ...errors import InputError
from ...store.state import STATE_FILE, read_state

OF_TRUTH = ("source_id", "ra", "dec", "parallax", "pmra", "pmdec", "is_quasar")
OF_SOURCES = ("radial_velocity", "phot_g_mean_mag", "nu_eff")


def is_database(path: Path) -> bool:
    return (path / STATE_FILE).is_file()


class EarlierSky(NamedTuple):
    sources: pa.Table
    lineage: str  # It tells that mission from others, so that the new one can have noise of its own.


def read_earlier_sky(path: Path) -> EarlierSky:
    state = read_state(path)
    if not state.notes["has_truth"]:
        raise InputError(
            f"{path} is not a simulation, and has no truth to observe again. For its sources as they were "
            "solved, export its catalogue, and give that file as simulation.sky"
        )
    parts, disturbed = [], 0
    for partition in state.partitions:
        truth, sources = partition.table("observations", "truth"), partition.sources
        parts.append(pa.table({n: truth[n] for n in OF_TRUTH} | {n: sources[n] for n in OF_SOURCES}))
        disturbed += int(np.count_nonzero(truth["excess_noise"].to_numpy()))
    if disturbed:
        doubt = f"{disturbed:,} of its sources are binaries or have excess noise, which does not carry over"
        advice.warn(path, [f"{doubt}: the new mission draws its own, as its settings say"])
    table = pa.concat_tables(parts)
    epochs = pa.repeat(float(state.settings.mission.ref_epoch), len(table))
    settings = (
        state.tables["simulation"].to_pydict() if "simulation" in state.tables else state.notes["settings"]
    )
    return EarlierSky(
        table.append_column("ref_epoch", epochs), hashlib.sha256(repr(settings).encode()).hexdigest()
    )
