"""Plain injection and recovery: orbits go into stars' CCD observations, which get a solve's whole fit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.executor import Executor
from ...engine.source_files import SourceTables, with_columns
from ...store.state import State
from ...udfs.support.jit import Floats
from ..archive.schema import EpochGroup
from ..orbits.fit import best_fits, catalogue_with_orbits
from ..orbits.models import Beside, OrbitFits
from ..orbits.options import OrbitOptions
from .stars import Host

TRIALS_PER_TASK = 100


class Trial(NamedTuple):
    host: Host
    shifts_mas: Floats  # Of each transit: the orbit and the noise.

    @classmethod
    def of(cls, host: Host, signal_mas: Floats, rng: np.random.Generator) -> "Trial":
        return cls(host, signal_mas + host.star.cadence.noise_mas * rng.normal(size=len(signal_mas)))


def _options(state: State) -> OrbitOptions:
    """Those of the last search, or else the defaults."""
    if state.notes["orbits"]:
        return replace(OrbitOptions(**state.notes["orbits"]), model="auto")
    return OrbitOptions.of("auto", all_rows=state.notes["solution"]["all_rows"])


def _catalogue(state: State, trials: list[Trial]) -> pa.Table:
    sources = pa.concat_tables(trial.host.epochs.sources for trial in trials).combine_chunks()
    observations = pa.concat_tables(trial.host.epochs.observations for trial in trials).combine_chunks()
    shifts = np.concatenate([trial.shifts_mas[trial.host.transit_of_ccd] for trial in trials])
    centroids = observations["centroid_pos_al"].to_numpy() + shifts
    group = EpochGroup(sources, with_columns(observations, {"centroid_pos_al": centroids}))
    ref_epoch = state.settings.mission.ref_epoch
    beside = Beside(photometry=state.tables.get("epoch_photometry"))
    tables, orbits, _ = best_fits(group, _options(state), beside, ref_epoch)

    # A star may serve several trials, and the catalogue joins its tables by the identifier.
    def numbered(table: pa.Table | None) -> pa.Table | None:
        return None if table is None else with_columns(table, {"source_id": pa.array(range(len(trials)))})

    rows = catalogue_with_orbits(OrbitFits(SourceTables(*map(numbered, tables)), numbered(orbits)), ref_epoch)
    return with_columns(rows, {"source_id": sources["source_id"]})


def recovered(state: State, trials: list[Trial], executor: Executor) -> pa.Table:
    """A row of the catalogue for each trial, in their order."""
    tasks = [trials[first : first + TRIALS_PER_TASK] for first in range(0, len(trials), TRIALS_PER_TASK)]
    return pa.concat_tables(executor.map(partial(_catalogue, state), tasks))
