"""What the transit table keeps of the calibration and the globals.

A row sees the mean of the parameters of the CCDs in its run. Those means are formed once for each product, so
a row needs one look-up for each basis function, and not one for each CCD.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from ...models.calibration import Layout, group_rows
from ...models.instrument import STRIPS
from ...models.sources import column
from ...models.units import SECOND_NS
from ...store.state import State
from ...udfs.support.jit import Ints
from ...udfs.support.tuples import ACROSS, ALONG, BOTH, Terms
from ...udfs.transits.layout import N_COLUMNS, TRACK_CCDS, Plan
from ..following import transit_s
from ..unknowns import Unknowns

MOST_MEANS = 1 << 22  # of one effect
FINENESS = 100.0  # it leaves about a thirtieth of the error to each next iteration
LONGEST_TRACK = 16  # CCDs; a longer one is cut
EPOCH_PAUSE_NS = 60 * SECOND_NS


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
    """Effects by pixel column are left out: no mean stands for them, and they are all but independent."""

    def __init__(self, state: State, unknowns: Unknowns) -> None:
        self._unknowns, model = unknowns, unknowns.model
        self._runs = Runs.of(state.tables["lines"])
        self._pause_ns = round(1.5 * transit_s(state) * SECOND_NS) if state.is_mission else EPOCH_PAUSE_NS
        self._groups: dict[int, tuple[Ints, sparse.csr_array]] = {}
        for term in unknowns.solved_terms:
            keys, intervals, _, columns, width = model.layouts[term].shape
            groups = self._runs.groups(model.layouts[term])
            is_pseudo = term == len(model.effects) - 1
            if not is_pseudo and columns == 1 and keys * intervals * groups[1].shape[0] * width <= MOST_MEANS:
                self._groups[term] = groups
        by_strip = any("strip" in model.layouts[term].line_columns for term in self._groups)
        self._fineness = _fineness(state, unknowns) if state.is_mission and by_strip else 0.0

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
            sides, means = (
                {ALONG: [0], ACROSS: [1], BOTH: [0, 1]}[direction],
                keys * intervals * cells.shape[0],
            )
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
                        cells.shape[0],
                    )
                )
                of_run.append(group_of_run)
            first_value += means * width
        return Plan(
            *self._runs[:3],
            self._pause_ns,
            self._fineness,
            self._unknowns.components,
            np.array(functions, np.int64).reshape(-1, N_COLUMNS),
            np.array(of_run, np.int64).reshape(len(functions), self._runs.members.shape[0]),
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
            own = own @ sparse.diags_array((counts[model.span(term)] > 0).astype(float))
            own = sparse.diags_array(1 / np.maximum(own.sum(axis=1), 1)) @ own
            parts.append(own @ sparse.eye_array(own.shape[1], model.size, k=int(model.offsets[term])))
        return sparse.csr_array(sparse.vstack(parts))


def _fineness(state: State, unknowns: Unknowns) -> float:
    """A spline takes up the more within a transit, the further that reaches and the fewer share its knots."""
    lengths_s = np.diff(unknowns.knots.edges_ns) / SECOND_NS
    transits = state.tables["partitions"]["n_observations"].to_numpy().sum() / TRACK_CCDS
    reach = min(transit_s(state) / float(np.median(lengths_s)), 1.0) if unknowns.n_attitude else 0.0
    return FINENESS * reach / math.sqrt(transits / len(lengths_s))


def _taken(in_use: Ints, sides: list[int]) -> int:
    """The next slot that is free in these directions."""
    slot = int(in_use[sides].max())
    in_use[sides] = slot + 1
    return slot
