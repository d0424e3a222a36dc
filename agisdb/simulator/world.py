"""The true mission: all that the observations of any source follow from."""

import math
import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from ..models.attitude.disturbances import Disturbances
from ..models.attitude.model import Attitude
from ..models.derived import derived_columns
from ..models.ephemeris import tabulate
from ..models.instrument import observation_lines
from ..models.spline import Spline
from ..models.units import MAS, SECOND_NS, YEAR_NS, year_to_ns
from ..udfs.physics.crossings import (
    Crossings,
    Found,
    Model,
    ScanIndex,
    Sweep,
    find_crossings,
    new_work,
    observe,
)
from ..udfs.physics.direction import PARALLAX, PMDEC, PMRA, new_sight
from ..udfs.support.jit import Floats, Ints
from . import attitude, focal_plane
from .gaps import dead_edges
from .injection import OF_SOURCE, Injected
from .readout import Readout, read_out
from .recipe import Law, Recipe

STEP_SPIN_RAD = math.radians(30)
ABERRATION_RAD = 2e-4  # a bound, the light deflection included
TRANSIT_TICK_NS = 204_800
_lock = threading.Lock()


@dataclass(frozen=True)
class Inputs:
    """What is sent to a worker, which builds the world from it once. No file is needed there."""

    recipe: Recipe = field(compare=False)
    observer: pa.Table = field(compare=False)
    gaps_ns: Ints = field(compare=False)
    planets: pa.Table | None = field(default=None, compare=False)
    identity: str = field(default_factory=lambda: uuid4().hex)

    @property
    def world(self) -> "World":
        with _lock:
            return _world(self)


class Sightings(NamedTuple):
    """Exact crossings of the nominal lines by some sources."""

    found: Found
    readout: Readout  # by ``found.crossing``


class Survey:
    """Where the fields point, step by step, and when nothing is observed: enough to list the transits."""

    def __init__(self, recipe: Recipe, gaps_ns: Ints, law: Spline | Law) -> None:
        self.recipe, simulation = recipe, recipe.simulation
        mission, instrument = recipe.settings.mission, recipe.settings.instrument
        self.ccds = recipe.ccds
        self.lines = observation_lines(self.ccds, instrument)
        axis_per_spin = recipe.law.precession_rad_s / recipe.law.spin_rad_s
        self.plane = focal_plane.focal_plane(self.lines, simulation, instrument, axis_per_spin)
        self.step_ns = step_ns = min(recipe.span_ns, int(STEP_SPIN_RAD / recipe.law.spin_rad_s * SECOND_NS))
        slews_ns = recipe.law.pauses_ns + np.array([-step_ns, step_ns]) * 9 // 8
        self.dead_ns = dead_edges(np.vstack([gaps_ns, slews_ns]), mission.start_tcb_ns, mission.end_tcb_ns)
        band = recipe.layout.furthest_zeta_rad(instrument) + self.plane.drift
        edges_ns = np.append(np.arange(mission.start_tcb_ns, mission.end_tcb_ns, step_ns), mission.end_tcb_ns)
        self.index = _scan_index(law, edges_ns, band + recipe.law.precession_rad_s * step_ns / SECOND_NS)

    def crossings(
        self, sources: pa.Table, states: Floats, *, with_lost: bool = False
    ) -> tuple[Crossings, Readout]:
        """Of the fields' centres, by default less the lost ones. Some will miss the CCDs, or fall in a
        gap.
        """
        every = self._candidates(states)
        owner = np.repeat(np.arange(len(states)), every.of_source)
        occasion = 2 * ((every.time_ns - self.index.edges_ns[0]) // self.step_ns) + every.field
        readout = read_out(self.recipe, sources, owner, occasion)
        if with_lost or readout.is_kept.all():
            return every, readout
        kept = np.flatnonzero(readout.is_kept)
        counts = np.bincount(owner[kept], minlength=len(states))
        return Crossings(counts, *(each[kept] for each in every[1:])), Readout(
            *(each[kept] for each in readout)
        )

    def gates(self, on_board: Floats, rng: np.random.Generator) -> Ints:
        """By the magnitude as estimated on board, anew in every transit."""
        gates = self.recipe.simulation.gates
        if not gates.enabled:
            return np.zeros(len(on_board), np.int64)
        if not self.recipe.simulation.window_edges:  # which have made the estimate already
            on_board = on_board + gates.fuzz_mag * rng.standard_normal(len(on_board))
        return np.searchsorted([-threshold for _, threshold in gates.thresholds], -on_board)

    def _candidates(self, states: Floats) -> Crossings:
        epoch_ns = year_to_ns(self.recipe.settings.mission.ref_epoch)
        years = np.abs(self.index.edges_ns[[0, -1]] - epoch_ns).max() / YEAR_NS
        moved_mas = np.hypot(states[:, PMRA], states[:, PMDEC]) * years + 1.1 * np.abs(states[:, PARALLAX])
        wander = ABERRATION_RAD + MAS * float(moved_mas.max(initial=0.0))
        steps, room = (
            np.empty(len(self.index.edges_ns), np.int64),
            int(len(states) * self.recipe.observations_per_source / 2),
        )
        while True:
            out = Crossings(np.empty(len(states), np.int64), *np.empty((3, room), np.int64))
            n = find_crossings(self.index, self.plane.half_basic_angle, states, wander, steps, out)
            if n <= room:
                return Crossings(out.of_source, out.time_ns[:n], out.field[:n], out.interval[:n])
            room = n


class World:
    def __init__(self, inputs: Inputs) -> None:
        self.recipe = recipe = inputs.recipe
        settings, simulation, mission = recipe.settings, recipe.simulation, recipe.settings.mission
        self.law = attitude.law_spline(recipe)
        self.survey = Survey(recipe, inputs.gaps_ns, self.law)
        self.ccds, self.lines, dead_ns = self.survey.ccds, self.survey.lines, self.survey.dead_ns
        self.effects = [
            Injected(effect, settings, self.lines, recipe.noise_seed) for effect in recipe.injections
        ]
        self.attitude = Attitude(self.law)  # the disturbances are small, and are added to the field angles
        kicks = pa.Table.from_pylist(
            [kick._asdict() for kick in attitude.draw_kicks(recipe, dead_ns)], attitude.EVENTS
        )
        self.noise = attitude.draw_noise(recipe)
        self.disturbances = Disturbances.of(kicks, self.noise, mission.start_tcb_ns, mission.end_tcb_ns)
        self.model = Model(
            tabulate(
                inputs.observer, mission.deflectors, mission.start_tcb_ns, mission.end_tcb_ns, inputs.planets
            ),
            year_to_ns(mission.ref_epoch),
            simulation.gamma,
            Sweep(self.law.knots.edges_ns, self.law.pieces, dead_ns),
            self.survey.plane,
        )

    def sight(self, sources: pa.Table, states: Floats, rng: np.random.Generator) -> Sightings:
        crossings, readout = self.survey.crossings(sources, states)
        gates = self.survey.gates(readout.on_board_mag, rng)
        strips, most = self.model.plane.line.shape[1], int(crossings.of_source.max(initial=0)) + 1
        rows = most * strips + 3
        scratch = (new_sight(most), new_work(most), new_sight(rows), new_work(rows))
        kinds = (np.int64, np.int64, np.float64, np.uint16, np.float64, np.float64, np.float64)
        arrays = [np.empty(len(gates) * strips, kind) for kind in kinds]
        count = np.empty(len(states), np.int64)
        n = observe(self.model, states, crossings, gates, scratch, Found(count, *arrays))
        return Sightings(Found(count, *(array[:n] for array in arrays)), readout)

    def transit_ids(self, crossing: Ints, times_ns: Ints, line: Ints, mu: Floats) -> Ints:
        """As Gaia's: the time, the field, and the CCD row and pixel, here those of the first observation."""
        first = np.flatnonzero(np.diff(crossing, prepend=-1))
        line = line[first].astype(np.int64)
        row = self.lines["ccd_row"].to_numpy().astype(np.int64)[line]
        ticks = (times_ns[first] - self.recipe.settings.mission.start_tcb_ns) // TRANSIT_TICK_NS
        ids = ticks << 17 | (1 - line % 2) << 15 | (row & 7) << 12 | mu[first].astype(np.int64) & 0xFFF
        return np.repeat(ids, np.diff(first, append=len(crossing)))

    def described(
        self, observations: pa.Table, wanted: Collection[str], sources: pa.Table, owner: Ints
    ) -> pa.Table:
        """With the columns that effects' expressions use, but for ``window_class``."""
        columns = dict(zip(observations.column_names, observations.columns, strict=True))
        columns |= derived_columns(
            wanted,
            observations,
            self.recipe.settings,
            self.lines,
            self.attitude,
            self.model.ephemeris,
            lambda name: sources[name].to_numpy()[owner],
        )
        columns |= {name: sources[name].take(owner) for name in OF_SOURCE if name in wanted}
        for name in {"sigma_al", "sigma_ac"}.intersection(wanted):
            columns[name] = pa.array(observations[name].to_numpy(), from_pandas=True)
        return pa.table(columns)


def _scan_index(law: Spline | Law, edges_ns: Ints, band_rad: float) -> ScanIndex:
    axes = Rotation.from_quat(law(edges_ns)).as_matrix().transpose(0, 2, 1)
    poles, in_plane = np.ascontiguousarray(axes[:, 2]), np.ascontiguousarray(axes[:, :2].reshape(-1, 6))
    interval = law.knots.locate(edges_ns)[0] if isinstance(law, Spline) else np.arange(len(edges_ns))
    return ScanIndex(edges_ns, interval, poles, in_plane, math.sin(min(band_rad, 1.5)))


@lru_cache(maxsize=2)
def _world(inputs: Inputs) -> World:
    return World(inputs)
