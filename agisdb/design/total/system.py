"""A forecast's normal equations: its transit table, in a scratch folder, and their solution."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from ...engine import transits
from ...engine.executor import Executor, Shared
from ...engine.patches import MAP_LEVEL, Members
from ...engine.transits import Place, Steps
from ...models.attitude.model import zero_correction
from ...models.healpix import pixel_of
from ...models.sources import state_of
from ...models.spline import Knots
from ...normal.blocks import coarse
from ...normal.blocks.attitude import AttitudeBlock, Normals, powers_of
from ...normal.blocks.terms import TermBlock
from ...normal.system import System
from ...normal.table.operator import TableOperator
from ...normal.table.pack import THREE_ANGLES
from ...simulator.world import Inputs, World
from ...solver.configure import adapted_knots, regular_knots
from ...solver.weak_attitude import WeakPrior
from ...store.files import save_array
from ...udfs.linalg.pieces import add_rows
from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.support.wide import WIDTH
from ...udfs.transits.layout import Table, joined
from ...udfs.transits.moments import add_moments
from ..transits import Design, Scanner
from .effects import Calibration, Ccds
from .equations import Rows, piece_of_strip, table_of
from .offsets import Offsets

FEW_SOURCES = 20


class Part(NamedTuple):
    """Some of the sources."""

    number: int
    sources: pa.Table
    normals: Floats  # with the priors; zero for a source without a solution
    information: Floats  # of the priors


class Errors(NamedTuple):
    """What a right-hand side is made of."""

    of_rows: Singles  # [row, lane], in mas
    loads: Floats  # [source, direction, 5]


ErrorsOf = Callable[[Part, Table], Errors]
Summary = Callable[
    [Part, Table, Singles, Floats], Floats
]  # Of the weighted residuals and the sources' errors.


class Written(NamedTuple):
    """A part's share of the normal equations."""

    intervals: Ints  # It meets these knot intervals, and has moments for each.
    moments: Floats
    normals: sparse.csr_array  # N_cc
    offset_squares: Floats  # The weighted square of each offset.


def _members(part: Part) -> Members:
    ra, dec = (part.sources[name].to_numpy() for name in ("ra", "dec"))
    return Members(pixel_of(ra, dec, MAP_LEVEL), state_of(part.sources), part.normals)


class Mission:
    """All that is known before the table is written."""

    def __init__(self, scanner: Scanner, design: Design, parts: Sequence[Part], executor: Executor) -> None:
        self.scanner, self.world = scanner, World(Inputs(design.recipe, design.observer, design.gaps_ns))
        self.pieces, settings = piece_of_strip(self.world), design.recipe.settings
        self.calibration, regular = Calibration(self.world, self.pieces), regular_knots(settings)
        self.offsets = Offsets(self.world, self.calibration)
        if any(each.cells for each in self.calibration.effects):
            keys = executor.reduce(self._keys, parts, _distinct)
            self.calibration = Calibration(self.world, self.pieces, keys)
        self.knots = regular.inserting(np.array(settings.attitude.extra_knots_tcb_ns, np.int64))
        if settings.attitude.min_transits_per_interval:
            self.knots = adapted_knots(
                settings, regular, executor.map(partial(self._coverage, regular), parts)
            )

    def write(self, folder: Path, part: Part) -> Written:
        """Leave the table and the offsets in the folder."""
        tables, offsets, first = [], [], 0
        for passage in self.scanner.passages(part.sources, max(int(self.pieces.max()), 1)):
            own, runs = slice(first, first := first + len(passage.sources)), passage.runs(self.pieces)
            rows = Rows.of(runs, part.normals[own, 0, 0] > 0)
            ccds = Ccds(self.world, passage, runs, self.calibration.columns | self.offsets.columns)
            tables.append(
                table_of(runs, rows, self.knots, part.information[own], self.calibration.terms(ccds, rows))
            )
            offsets.append(self.offsets.of(ccds, rows))
        every_offset = np.hstack(offsets)
        save_array(offsets_path(folder, part), every_offset)
        table, intervals = transits.save(folder / "table", part, joined(tables))
        moments = np.zeros((len(intervals), 3, 2 * powers_of(self.knots), 4))
        add_moments(table.interval, table.weight, table.attitude, moments)
        return Written(
            intervals,
            moments.reshape(len(intervals), 24 * powers_of(self.knots)),
            self.calibration.normals(table),
            np.einsum("kn,kn,n->k", every_offset, every_offset, table.weight, dtype=float),
        )

    def cautions(self, part: Part) -> Iterator[str]:
        """Those that a few sources show."""
        passage = next(self.scanner.passages(part.sources.slice(0, FEW_SOURCES)))
        return self.offsets.too_fast(
            Ccds(self.world, passage, passage.runs(self.pieces), self.offsets.columns)
        )

    def _keys(self, part: Part) -> dict[str, pa.Table]:
        found, keyed = [], [each for each in self.calibration.effects if each.cells]
        for passage in self.scanner.passages(part.sources):
            ccds = Ccds(self.world, passage, passage.runs(self.pieces), self.calibration.columns)
            found.append({each.layout.effect.name: each.keys_of(ccds)[0] for each in keyed})
        return _distinct(found)

    def _coverage(self, regular: Knots, part: Part) -> tuple[Ints, Ints]:
        times_ns = np.concatenate([each.time_ns for _, each in self.scanner.batches(part.sources)])
        counts = np.bincount(regular.locate(times_ns)[0], minlength=len(regular.edges_ns))
        return np.arange(len(counts)), np.diff(counts, prepend=0)


def _distinct(parts: list[dict[str, pa.Table]]) -> dict[str, pa.Table]:
    every = {name: pa.concat_tables(part[name] for part in parts) for name in parts[0]}
    return {
        name: keys.group_by(keys.column_names, use_threads=False).aggregate([]).sort_by("cell")
        for name, keys in every.items()
    }


def offsets_path(folder: Path, part: Part) -> Path:
    return folder / f"offsets-{part.number}.npy"


class GlobalSolution:
    """The normal equations of a forecast. The unknowns are the attitude, and then the calibration."""

    def __init__(
        self, mission: Mission, parts: Sequence[Part], folder: Path, executor: Executor, held: Floats
    ) -> None:
        """``held`` projects on the turns of the frame that priors hold."""
        knots, calibration = mission.knots, mission.calibration
        moments = np.zeros((len(knots.first), 24 * powers_of(knots)))
        normals = sparse.csr_array((calibration.size, calibration.size))
        (folder / "table").mkdir()
        self.offset_squares = np.zeros(len(mission.offsets))
        for written in executor.map(partial(mission.write, folder), parts):
            add_rows(moments, written.intervals, written.moments)
            normals += written.normals
            self.offset_squares += written.offset_squares
        executor.on_task = None

        attitude = zero_correction(knots, mission.world.law)
        null = attitude.null_vectors(mission.world.recipe.settings.mission.ref_epoch)
        block = AttitudeBlock(Normals.of(moments, knots, 3), attitude, None, executor.here)
        recipe = mission.world.recipe
        total_weight = sum(np.einsum("nii->", (part.normals - part.information)[:, :2, :2]) for part in parts)
        variance = recipe.n_sources * recipe.observations_per_source / total_weight
        weak = WeakPrior.for_variance(variance).extended(block.variances(), variance)
        block.add_prior(weak.unknowns, weak.weight)
        terms = {}
        if layouts := [each.layout for each in calibration.effects]:
            observed = np.split(normals.diagonal() > 0, np.cumsum([each.size for each in layouts]))
            constraints = [
                each.constraints(own) for each, own in zip(calibration.effects, observed, strict=False)
            ]
            terms["C"] = TermBlock(
                normals, np.arange(calibration.size), layouts, range(len(layouts)), constraints
            )
        self.system = System(block, null, terms, len(block.band) + calibration.size, executor)

        plan = THREE_ANGLES._replace(functions=calibration.functions)
        each_alone = sparse.eye_array(calibration.size, format="csr")
        self.table = self.system.table = TableOperator(
            folder / "table", plan, knots, each_alone, None, executor, parts
        )
        self.table.prior = weak.unknowns, weak.weight
        sky = coarse.Sky(parts, _members, sum(len(part.sources) for part in parts))
        block.coarse = coarse.correction_for(
            block.band, sky, partial(self.table.patch_blocks, _members, sky.partitions), executor
        )
        if held.any():
            self.system.gauge.hold(held, self.table.multiply, self.system.size)
        self._parts = parts
        self._executor = executor

    def right_hand_sides(self, errors_of: ErrorsOf, batch: slice) -> Floats:
        """Those of up to ``WIDTH`` sets of errors."""
        no_steps = np.zeros((WIDTH, self.system.size))
        sums = self.table.from_rows(no_steps, partial(_sums, errors_of), self._parts)
        return sums[: batch.stop - batch.start]

    def source_errors(
        self, solution: Floats, errors_of: ErrorsOf, summary: Summary | None = None
    ) -> tuple[Singles, Floats]:
        """x, as [source, direction, 5], and the sum of a summary over the parts."""
        shared = self.table.share(np.pad(-solution, ((0, WIDTH - len(solution)), (0, 0))))
        task = partial(_steps, errors_of, summary, len(solution), shared)
        steps, summaries = zip(*self._executor.map(task, self._parts), strict=True)
        return np.concatenate(steps), np.sum(summaries, axis=0)

    @property
    def source_normals(self) -> Floats:
        return np.concatenate([part.normals for part in self._parts])


def _sums(errors_of: ErrorsOf, shared: Shared[tuple[Place, Steps]], part: Part) -> transits.Sums:
    place, steps = shared.get()
    errors = errors_of(part, transits.load(place, part)[0])
    return transits.run(place, steps, part, -errors.loads, errors.of_rows)


def _steps(
    errors_of: ErrorsOf, summary: Summary | None, count: int, shared: Shared[tuple[Place, Steps]], part: Part
) -> tuple[Singles, Floats]:
    place, steps = shared.get()
    table = transits.load(place, part)[0]
    errors = errors_of(part, table)
    response = -errors.loads
    transits.run(place, steps, part, response, errors.of_rows)
    summed = summary(part, table, errors.of_rows, -response) if summary else np.zeros(0)
    return -response[:, :count].astype(np.float32), summed
