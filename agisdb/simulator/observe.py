"""The observations of a batch of sources: exact crossings, displaced by noise, faults and effects.

An observation is the instant when eta = eta0 + the along-scan offset, and its mu is such that
zeta = zeta0(mu) + the across-scan offset. The offsets are so small that the rates of eta and zeta at
the exact crossing give both.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..ingest.chunks import Chunk
from ..models.instrument import line_angles_per_turn
from ..models.sources import columns_of, moved, state_of
from ..models.sphere import dot
from ..models.units import DAY_NS, MAS
from ..udfs.support.jit import Floats, Ints
from . import faults
from .faults import Offsets
from .injection import OF_SOURCE
from .readout import by_magnitude
from .streams import stream
from .world import World

PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
OF_THE_SKY = ("binaries", "noisy", "orbits")  # These draws are the same for any mission.


class Batch:
    def __init__(self, world: World, true_sources: pa.Table, first: int) -> None:
        self.world, self.true_sources, self.first = world, true_sources, first
        self.simulation, self.settings = world.recipe.simulation, world.recipe.settings
        self.states, self.magnitude = state_of(true_sources), true_sources["phot_g_mean_mag"].to_numpy()
        self.found, self.readout = world.sight(true_sources, self.states, self._rng("gates"))
        self.owner = np.repeat(np.arange(len(true_sources)), self.found.of_source)
        self.is_quasar = true_sources["is_quasar"].to_numpy()
        self.is_binary = self._share("binaries", self.simulation.binaries.fraction) & ~self.is_quasar
        self.is_noisy = self._share("noisy", self.simulation.excess_noise.fraction)

    def chunk(self) -> Chunk:
        every = (
            self._with_window_class(self.observations) if self.simulation.window_edges else self.observations
        )
        observations, n_obs = self._within_bounds(every)
        truth = {name: self.true_sources[name] for name in PARAMETERS} | {
            "excess_noise": self._excess_noise_mas(),
            "is_binary": self.is_binary,
            "is_quasar": self.is_quasar,
        }
        return Chunk(self.sources.append_column("n_obs", pa.array(n_obs)), observations, pa.table(truth))

    @cached_property
    def sources(self) -> pa.Table:
        """With their start values."""
        errors = self.simulation.source_error_mas * self._rng("start").standard_normal((len(self.states), 5))
        start = columns_of(moved(self.states, errors))
        return pa.table({name: start.get(name, self.true_sources[name]) for name in OF_SOURCE})

    @cached_property
    def observations(self) -> pa.Table:
        """Effects depend on the mu and the time that they shift; without noise, a second round shows that."""
        random = self._with_effects_on_the_sky(self._random_offsets())
        offsets = {"al": random.al, "ac": random.ac}
        for _ in range(1 if self.simulation.noise else 2):
            for direction in ("ac", "al"):
                if effects := [e for e in self.world.effects if e.effect.direction == direction]:
                    wanted = {name for effect in effects for name in effect.columns}
                    rows = self.described(self._displaced(Offsets(**offsets)), wanted)
                    offsets[direction] = sum(
                        (e.offsets_mas(rows) for e in effects), getattr(random, direction)
                    )
        return self._displaced(Offsets(**offsets))

    def _with_effects_on_the_sky(self, offsets: Offsets) -> Offsets:
        if not (effects := [each for each in self.world.effects if each.effect.is_on_sky]):
            return offsets
        rows = self.described(self._displaced(offsets), {name for each in effects for name in each.columns})
        east, north = np.sum([each.offsets_mas(rows) for each in effects], axis=0)
        outwards, to_east = self.states[self.owner, :3], self.states[self.owner, 3:6]
        shift = east[:, None] * to_east + north[:, None] * np.cross(outwards, to_east)
        al, ac = faults.as_field_angles(shift, outwards, self.world.attitude, self.found.time_ns)
        return Offsets(offsets.al + al, offsets.ac + ac)

    def described(self, observations: pa.Table, wanted: Collection[str]) -> pa.Table:
        """With the columns that effects' expressions use."""
        if not wanted:
            return observations
        rows = self.world.described(observations, wanted, self.sources, self.owner)
        return self._with_window_class(rows)

    def _with_window_class(self, observations: pa.Table) -> pa.Table:
        classes = self.readout.window_class[self.found.crossing].astype(np.int32)
        return observations.append_column("window_class", pa.array(classes))

    def _rng(self, purpose: str) -> np.random.Generator:
        seed = self.simulation.seed if purpose in OF_THE_SKY else self.world.recipe.noise_seed
        return stream(seed, purpose, self.first)

    def _share(self, purpose: str, fraction: float) -> np.ndarray:
        return self._rng(purpose).random(len(self.states)) < fraction

    @cached_property
    def _sigmas(self) -> Offsets:
        """NaN where nothing is measured."""
        readout, crossing = self.readout, self.found.crossing
        al, ac = readout.sigma_al[crossing], readout.sigma_ac[crossing]
        plane = self.world.model.plane
        is_mapper = np.isin(self.world.lines["line"].to_numpy(), plane.line[:, : plane.n_mappers])
        mapper = is_mapper[self.found.line]
        if not self.simulation.sky_mapper_al:
            al[mapper] = np.nan
        ac[~(readout.is_2d[crossing] | mapper)] = np.nan
        return Offsets(al, ac)

    @cached_property
    def _transit_ids(self) -> Ints:
        found = self.found
        return self.world.transit_ids(found.crossing, found.time_ns, found.line, found.mu)

    @cached_property
    def _orbits(self) -> tuple[Ints, Offsets]:
        """The binaries' observations, and their offsets."""
        rows = np.flatnonzero(self.is_binary[self.owner]) if self.is_binary.any() else np.zeros(0, np.int64)
        if not len(rows):
            return rows, Offsets(np.zeros(0), np.zeros(0))
        owner, times_ns = self.owner[rows], self.found.time_ns[rows]
        shift = faults.orbital_motion_mas(
            self.simulation.binaries, owner, times_ns / DAY_NS, len(self.states), self._rng("orbits")
        )
        return rows, faults.as_field_angles(shift, self.states[owner, :3], self.world.attitude, times_ns)

    def _excess_noise_mas(self) -> Floats:
        """A binary's is the root mean square of its along-scan offsets."""
        rows, orbit = self._orbits
        squares = np.bincount(self.owner[rows], orbit.al**2, len(self.states)) / np.maximum(
            self.found.of_source, 1
        )
        return np.sqrt(squares + self.is_noisy * self.simulation.excess_noise.mas**2)

    def _random_offsets(self) -> Offsets:
        simulation, n = self.simulation, len(self.owner)
        offsets = Offsets(np.zeros(n), np.zeros(n))
        noisy = np.flatnonzero(self.is_noisy[self.owner]) if self.is_noisy.any() else np.zeros(0, np.int64)
        binary, orbit = self._orbits
        for name, offset, sigma, orbital in zip(Offsets._fields, offsets, self._sigmas, orbit, strict=True):
            if simulation.noise:
                offset += np.fmax(sigma, 0) * self._rng(f"noise {name}").standard_normal(n, np.float32)
            if simulation.noise_factor != 1:
                offset *= by_magnitude(simulation.noise_factor, self.magnitude)[self.owner]
            if simulation.outliers.fraction:
                faults.add_outliers(offset, sigma, simulation, self._rng(f"outliers {name}"))
            offset[noisy] += simulation.excess_noise.mas * self._rng(f"excess {name}").standard_normal(
                len(noisy)
            )
            offset[binary] += orbital
        if simulation.jitter or simulation.wobble:
            since_ns = self.found.time_ns - self.settings.mission.start_tcb_ns
            faults.add_attitude_faults(offsets, since_ns, simulation, self._rng("jitter"))
        if self.world.disturbances.exist:
            lines, found = self.world.lines, self.found
            exposures_s = lines["exposure_s"].to_numpy()[found.line]
            gradients = line_angles_per_turn(lines, found.line, found.mu, self.settings.instrument)
            turn = self.world.disturbances.turn_mas(found.time_ns, exposures_s)
            later_ns = MAS * (offsets.al - dot(gradients[0], turn)) * found.ns_per_rad  # the turn delays it
            turn = self.world.disturbances.turn_mas(found.time_ns + later_ns.astype(np.int64), exposures_s)
            for offset, gradient in zip(offsets, gradients, strict=True):
                offset -= dot(gradient, turn)  # by the law alone, the image has yet to get there
        return offsets

    def _displaced(self, offsets: Offsets) -> pa.Table:
        found = self.found
        later_ns = np.rint(found.rest_ns + MAS * offsets.al * found.ns_per_rad)
        return pa.table(
            {
                "transit_id": self._transit_ids,
                "obs_time_tcb": found.time_ns + later_ns.astype(np.int64),
                "line": found.line,
                "mu": found.mu
                + later_ns * found.mu_per_ns
                - offsets.ac * (MAS * self.world.model.plane.pixels_per_rad),
                "sigma_al": self._sigmas.al,
                "sigma_ac": self._sigmas.ac,
            }
        )

    def _within_bounds(self, observations: pa.Table) -> tuple[pa.Table, Ints]:
        """Less the few that were pushed off the CCD or out of the mission, and in order again."""
        mission, plane = self.settings.mission, self.world.model.plane
        times_ns, mu = observations["obs_time_tcb"].to_numpy(), observations["mu"].to_numpy()
        kept = (np.abs(mu - plane.mu_centre) < plane.half_columns) & (times_ns >= mission.start_tcb_ns)
        kept &= times_ns < mission.end_tcb_ns
        n_obs = self.found.of_source - np.bincount(self.owner[~kept], minlength=len(self.states))
        if ((times_ns[1:] < times_ns[:-1]) & (self.owner[1:] == self.owner[:-1])).any():
            order = np.lexsort((times_ns, self.owner))
            return observations.take(order[kept[order]]), n_obs
        return (observations if kept.all() else observations.filter(kept)), n_obs
