"""A mission as a stream of transits, one partition of the sky at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from ..models.ephemeris import motion_in
from ..models.sources import state_of
from ..models.units import DAY_NS, SECOND_NS, YEAR_NS, year_to_ns
from ..simulator.gaps import mission_gaps
from ..simulator.orbit import observer_table
from ..simulator.readout import by_magnitude
from ..simulator.recipe import Recipe
from ..simulator.sky.draw import draw_sources
from ..simulator.streams import stream
from ..simulator.world import Survey
from ..udfs.physics.transits import Course, Geometry, follow
from ..udfs.support.jit import Floats, Ints

TRANSITS_AT_ONCE = 50_000  # few enough to stay in the processor's cache


class Transits(NamedTuple):
    """By source and then by time. Along scan is (sin, cos) in (east, north), and across scan (-cos, sin).

    A row is a whole transit, or a run of its CCDs. The weights, in 1/mas², are summed over those, and are
    those of a shift on the sky: one in the field angle eta has ``weight_al`` times cos² zeta.
    """

    owner: Ints  # the row of the sources
    time_ns: Ints  # the mean of the CCDs' times
    years: Floats  # from the reference epoch
    crossing: Ints  # as ``Passage`` numbers them
    n_ccds: Ints
    line: Ints  # of the first CCD
    mu: Floats
    azimuth_rad: Floats  # phi, about the spin axis
    sin_scan: Floats
    cos_scan: Floats
    sin_zeta: Floats
    parallax_factor_al: Floats
    parallax_factor_ac: Floats
    weight_al: Floats
    weight_ac: Floats

    def derivatives(self) -> tuple[Floats, Floats]:
        """[parameter, transit] each: of the shifts along and across scan, by the five parameters."""
        s, c, t = self.sin_scan, self.cos_scan, self.years
        return (
            np.array([s, c, self.parallax_factor_al, t * s, t * c]),
            np.array([-c, s, self.parallax_factor_ac, -t * c, t * s]),
        )

    def in_field(self, east: Floats, north: Floats) -> Floats:
        """[eta or zeta, transit]: how a displacement on the sky changes the field angles."""
        along = (east * self.sin_scan + north * self.cos_scan) / np.sqrt(1 - self.sin_zeta**2)
        return np.array([along, north * self.sin_scan - east * self.cos_scan])


@dataclass(frozen=True, eq=False)
class Design:
    """One mission, with its files read and checked."""

    recipe: Recipe
    catalogue: pa.Table | None  # a user's sources
    observer: pa.Table
    gaps_ns: Ints

    @classmethod
    def of(cls, recipe: Recipe, catalogue: pa.Table | None) -> "Design":
        simulation, mission = recipe.simulation, recipe.settings.mission
        orbit = Path(simulation.orbit_file) if simulation.orbit_file else None
        observer = observer_table(mission.start_tcb_ns, mission.end_tcb_ns, orbit)
        return cls(recipe, catalogue, observer, mission_gaps(simulation, mission))

    def partitions(self) -> list[Callable[[], pa.Table]]:
        """Each gives its true sources, which are those of a simulation."""
        return [partial(self._sources, first, stop) for first, stop in pairwise(self.recipe.cuts)]

    def _sources(self, first: int, stop: int) -> pa.Table:
        if self.catalogue is not None:
            return self.catalogue.slice(first, stop - first)
        return draw_sources(self.recipe.simulation, first, stop, self.recipe.n_sources)


class Scanner:
    """Lists the transits of any sources. Threads may share one."""

    def __init__(self, design: Design) -> None:
        self.recipe = design.recipe
        self.survey = Survey(design.recipe, design.gaps_ns, design.recipe.law)
        self.course = _course(design, self.survey)

    def passages(self, sources: pa.Table, runs_per_transit: int = 1) -> Iterator["Passage"]:
        """Of a few of the sources at a time."""
        per_source = self.recipe.transits_per_second * self.recipe.span_ns / SECOND_NS
        size = max(1, int(TRANSITS_AT_ONCE / max(1.0, runs_per_transit * per_source)))
        return (Passage(self, sources.slice(first, size)) for first in range(0, len(sources), size))

    def kept_share(self, sources: pa.Table) -> Floats:
        """By source: each listed transit counts this much."""
        simulation = self.recipe.simulation
        lost = simulation.lost_transits if simulation.expects_losses else 0.0
        return 1 - by_magnitude(lost, sources["phot_g_mean_mag"].to_numpy())

    def batches(self, sources: pa.Table) -> Iterator[tuple[pa.Table, Transits]]:
        """A few of the sources at a time, with their whole transits."""
        return ((each.sources, each.runs()) for each in self.passages(sources))


class Passage:
    """Some sources' crossings of the fields."""

    def __init__(self, scanner: Scanner, sources: pa.Table) -> None:
        self._scanner, self.sources, self.states = scanner, sources, state_of(sources)
        self._crossings, self.readout = scanner.survey.crossings(
            sources, self.states, with_lost=scanner.recipe.simulation.expects_losses
        )
        self._owner = np.repeat(np.arange(len(sources)), self._crossings.of_source)
        rng = stream(scanner.recipe.noise_seed, "gates", sources["source_id"][0].as_py())
        self._gates = scanner.survey.gates(self.readout.on_board_mag, rng)

    def runs(self, piece_of_strip: Ints | None = None) -> Transits:
        """Whole transits; or runs over the strips of one piece, in one row. The sky mappers come first."""
        scanner, readout, plane = self._scanner, self.readout, self._scanner.survey.plane
        _, strips, _, rows = plane.line.shape
        run_of, room = np.zeros((strips, rows), np.int64), len(self._owner)
        if piece_of_strip is not None:
            run_of, room = rows * piece_of_strip[:, None] + np.arange(rows), strips * room
        every = Geometry(*np.empty((5, room), np.int64), *np.empty((7, room)))
        count = follow(scanner.course, plane, run_of, self.states, self._crossings, every)
        found = Geometry(*(each[:count] for each in every))
        crossing, n_mappers = found.crossing, found.strip < plane.n_mappers
        field, n_strips = self._crossings.field[crossing], found.n_ccds - n_mappers
        n_al = found.n_ccds if scanner.recipe.simulation.sky_mapper_al else n_strips
        n_ac = n_strips * readout.is_2d[crossing] + n_mappers
        if scanner.recipe.simulation.expects_losses:
            share = scanner.kept_share(self.sources)[self._owner[crossing]]
            n_al, n_ac = share * n_al, share * n_ac
        return Transits(
            self._owner[crossing],
            found.time_ns,
            (found.time_ns - scanner.course.epoch_ns) / YEAR_NS,
            crossing,
            found.n_ccds,
            plane.line[field, found.strip, self._gates[crossing], found.row],
            plane.mu_centre + found.pixels,
            found.eta + (2 * field - 1) * plane.half_basic_angle,
            found.sin_scan,
            found.cos_scan,
            found.sin_zeta,
            found.factor_al,
            found.factor_ac,
            n_al / (readout.sigma_al[crossing] ** 2 * (1 - found.sin_zeta**2)),
            n_ac / readout.sigma_ac[crossing] ** 2,
        )


def _course(design: Design, survey: Survey) -> Course:
    law, mission, step_ns = design.recipe.law, design.recipe.settings.mission, survey.step_ns
    halves_ns = mission.start_tcb_ns + np.arange(2 * len(survey.index.edges_ns) - 1) * step_ns // 2
    poles = Rotation.from_quat(law(halves_ns)).apply([0.0, 0.0, 1.0])
    first, middle, last = poles[:-1:2], poles[1::2], poles[2::2]
    path = CubicSpline(design.observer["obs_time_tcb"].to_numpy() / DAY_NS, motion_in(design.observer))
    motion = path(halves_ns[::2] / DAY_NS)
    return Course(
        mission.start_tcb_ns,
        step_ns,
        np.stack([first, 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle], axis=1),
        np.stack([motion[:-1], np.diff(motion, axis=0)], axis=1),
        law.spin_rad_s * step_ns / SECOND_NS,
        year_to_ns(mission.ref_epoch),
        survey.dead_ns,
    )
