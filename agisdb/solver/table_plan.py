"""What the transit table keeps of the calibration and the globals.

A row sees the mean of the parameters of the CCDs in its run. Those means are formed once for each product, so
a row needs one look-up for each basis function, and not one for each CCD.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from ..models.calibration import Layout, group_rows
from ..models.instrument import STRIPS
from ..models.sources import column
from ..models.units import SECOND_NS
from ..store.state import State
from ..udfs.support.jit import Ints
from ..udfs.support.tuples import SIDES, Terms
from ..udfs.transits.layout import N_COLUMNS, TRACK_CCDS, Plan
from .following import transit_s
from .unknowns import Unknowns

MOST_MEANS = 1 << 22  # of one effect
LONGEST_TRACK = 16  # CCDs; a longer one is cut
EPOCH_PAUSE_NS = 60 * SECOND_NS


class Detail(IntEnum):
    """How closely a table follows the observations. Each costs more than the one before, in room and time."""

    COMPACT = 0  # Numbers have 16 bits, and only the transits of heavy sources are cut.
    FINE = 1  # The attitude's derivatives are true means in single precision, and more transits are cut.
    FULL = 2  # Each observation has its own row, so the table is exact but for rounding.


FINENESS = {Detail.COMPACT: 100.0, Detail.FINE: 3000.0, Detail.FULL: 0.0}
FINER_IF_FORMAL = 5.0  # Such a table is written only once, and then saves passes.
# A row sees the plain mean of its CCDs' parameters, so it ends where an outlier has lost this much weight.
LARGEST_DOWNWEIGHT_STEP = {Detail.COMPACT: 0.5, Detail.FINE: 0.2, Detail.FULL: 0.0}


class Runs(NamedTuple):
    track: Ints  # by line, like the next two
    position: Ints
    first_run: Ints
    members: sparse.csr_array  # [run, line]: one where the line is in the run

    @classmethod
    def of(cls, lines: pa.Table) -> "Runs":
        numbers, count = lines["line"].to_numpy().astype(np.int64), lines.num_rows
        group = group_rows([lines[name] for name in ("fov", "ccd_row", "gate")], count)[0]
        strips = [STRIPS.index(name) if name in STRIPS else 0 for name in lines["strip"].to_pylist()]
        order = np.lexsort(
            (np.array(strips), -column(lines, "eta_rad"), group)
        )  # images move towards lower eta
        position = (np.arange(count) - np.searchsorted(group[order], group[order])) % LONGEST_TRACK
        track = np.cumsum(position == 0) - 1
        lengths = np.searchsorted(track, track, side="right") - np.arange(count)
        first_run = np.cumsum(lengths) - lengths
        start = np.repeat(np.arange(count), lengths)
        sizes = np.arange(len(start)) - first_run[start] + 1
        ends = np.concatenate([[0], np.cumsum(sizes)])
        within = np.arange(ends[-1]) - np.repeat(ends[:-1] - start, sizes)
        members = sparse.csr_array(
            (np.ones(ends[-1]), numbers[order][within], ends), (len(start), numbers.max() + 1)
        )
        by_line = np.zeros((3, numbers.max() + 1), np.int64)
        by_line[:, numbers[order]] = track, position, first_run
        return cls(by_line[0], by_line[1], by_line[2], members)

    def groups(self, layout: Layout) -> tuple[Ints, sparse.csr_array]:
        """Which mean each run sees, and [mean, line group]: how often each cell is in it."""
        count, lines = layout.shape[2], self.members.shape[1]
        if "strip" not in layout.line_columns:
            return layout.group_of_line[self.members.indices[self.members.indptr[:-1]]], sparse.eye_array(
                count, format="csr"
            )
        of_line = sparse.csr_array((np.ones(lines), (np.arange(lines), layout.group_of_line)), (lines, count))
        return np.arange(self.members.shape[0]), self.members @ of_line


class TermPlan:
    """No mean stands for an effect by pixel column, so only a full table holds those."""

    def __init__(self, state: State, unknowns: Unknowns, detail: Detail) -> None:
        self._unknowns = unknowns
        self._detail = detail
        model = unknowns.model
        self._runs = Runs.of(state.tables["lines"])
        self._pause_ns = round(1.5 * transit_s(state) * SECOND_NS) if state.is_mission else EPOCH_PAUSE_NS
        self._groups: dict[int, tuple[Ints, sparse.csr_array]] = {}
        for term in unknowns.solved_terms:
            keys, intervals, _, columns, width = model.layouts[term].shape
            groups = self._runs.groups(model.layouts[term])
            is_pseudo = term == len(model.effects) - 1
            has_means = columns == 1 and keys * intervals * groups[1].shape[0] * width <= MOST_MEANS
            if not is_pseudo and (has_means or detail is Detail.FULL):
                self._groups[term] = groups
        self._by_strip = any("strip" in model.layouts[term].line_columns for term in self._groups)
        self._fineness = FINENESS[detail] * _leverage(state, unknowns) if state.is_mission else 0.0
        if detail is Detail.COMPACT and state.notes["solution"]["weights"] == "formal":
            self._fineness *= FINER_IF_FORMAL

    @property
    def terms(self) -> list[int]:
        return list(self._groups)

    def plan(self, terms: Terms) -> Plan:
        """For a pass with these terms."""
        model, functions, of_run, first_value = self._unknowns.model, [], [], 0
        cell_slots, basis_slots = np.zeros((2, 2), np.int64)  # in use, along and across scan
        for term, (group_of_run, cells) in self._groups.items():
            own = int(np.flatnonzero(terms.offset == model.offsets[term])[-1])
            direction, (keys, intervals, _, _, width) = terms.direction[own], model.layouts[term].shape
            sides = SIDES[direction]
            run_groups = 0 if self._detail is Detail.FULL else cells.shape[0]
            means = keys * intervals * run_groups or model.layouts[term].size // width
            cell_slot = _taken(cell_slots, sides) if means > 1 else -1
            for degree, row in enumerate(terms.basis[own, :width]):
                basis_slot = _taken(basis_slots, sides) if row else -1  # the first row is the function one
                is_global = term >= model.n_effects
                functions.append(
                    (
                        own,
                        row,
                        direction,
                        is_global,
                        cell_slot,
                        basis_slot,
                        first_value,
                        degree,
                        width,
                        run_groups,
                    )
                )
                of_run.append(group_of_run)
            first_value += means * width
        return Plan(
            *self._runs[:3],
            longest_pause_ns=-1 if self._detail is Detail.FULL else self._pause_ns,
            largest_downweight_step=LARGEST_DOWNWEIGHT_STEP[self._detail] if self._by_strip else 1.0,
            fineness=self._fineness,
            components=self._unknowns.components,
            # A quaternion's gradient turns within a row, and its length may be nearly free.
            has_products=self._unknowns.components == 4 or self._detail > Detail.COMPACT,
            functions=np.array(functions, np.int64).reshape(-1, N_COLUMNS),
            group_of_run=np.array(of_run, np.int64).reshape(len(functions), self._runs.members.shape[0]),
        )

    def averaging(self, counts: Ints) -> sparse.csr_array:
        """[mean, term parameter]. Cells without observations, such as the other field's sky mapper, are in
        none."""
        model, parts = self._unknowns.model, [sparse.csr_array((0, self._unknowns.model.size))]
        for term, (_, cells) in self._groups.items():
            keys, intervals, _, _, width = model.layouts[term].shape
            own = sparse.kron(
                sparse.kron(sparse.eye_array(keys * intervals), cells), sparse.eye_array(width), "csr"
            )
            if self._detail is Detail.FULL:
                own = sparse.eye_array(model.layouts[term].size, format="csr")
            own = own @ sparse.diags_array((counts[model.span(term)] > 0).astype(float))
            own = sparse.diags_array(1 / np.maximum(own.sum(axis=1), 1)) @ own
            parts.append(own @ sparse.eye_array(own.shape[1], model.size, k=int(model.offsets[term])))
        return sparse.csr_array(sparse.vstack(parts))


def _leverage(state: State, unknowns: Unknowns) -> float:
    """A spline takes up the more within a transit, the further that reaches and the fewer share its knots."""
    lengths_s = np.diff(unknowns.knots.edges_ns) / SECOND_NS
    transits = state.tables["partitions"]["n_observations"].to_numpy().sum() / TRACK_CCDS
    reach = min(transit_s(state) / float(np.median(lengths_s)), 1.0) if unknowns.n_attitude else 0.0
    return reach / math.sqrt(transits / len(lengths_s))


def _taken(in_use: Ints, sides: list[int]) -> int:
    """The next slot that is free in these directions."""
    slot = int(in_use[sides].max())
    in_use[sides] = slot + 1
    return slot
