"""The declared calibration, as the runs of CCDs see it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ...config import MAX_CALIBRATION_PARAMETERS, Effect
from ...errors import InputError
from ...models import expressions
from ...models.calibration import NO_KEYS, Layout, group_rows
from ...simulator.injection import Injected, cell_keys, legendre_functions
from ...simulator.world import World
from ...solver.blocks.term_model import DIRECTIONS
from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.support.tuples import ACROSS, ALONG, BOTH, SIDES
from ...udfs.transits.layout import BASIS_SLOT, CELL_SLOT, DEGREE, DIRECTION, N_COLUMNS, Table
from ...udfs.transits.moments import add_cell_products
from ..transits import Passage, Transits
from .equations import Rows, checked, solved_effects, strip_names


class Ccds:
    """The CCDs of some runs, one by one, for expressions that may differ between them."""

    def __init__(self, world: World, passage: Passage, runs: Transits, wanted: Collection[str]) -> None:
        self._world, self._passage, self._wanted, self.runs = world, passage, wanted, runs
        self.states = passage.states
        self.firsts = np.cumsum(runs.n_ccds) - runs.n_ccds

    @cached_property
    def table(self) -> pa.Table:
        return self.described(0)

    def described(self, delay_ns: int) -> pa.Table:
        world, passage, readout = self._world, self._passage, self._passage.readout
        each = passage.runs(np.arange(world.survey.plane.line.shape[1]))
        columns = {"obs_time_tcb": each.time_ns + delay_ns, "line": each.line, "mu": each.mu}
        more = {
            "transit_id": lambda: world.transit_ids(each.crossing, each.time_ns, each.line, each.mu),
            "window_class": lambda: readout.window_class[each.crossing],
            "sigma_al": lambda: np.where(each.weight_al > 0, readout.sigma_al[each.crossing], np.nan),
            "sigma_ac": lambda: np.where(each.weight_ac > 0, readout.sigma_ac[each.crossing], np.nan),
        }
        columns |= {name: values() for name, values in more.items() if name in self._wanted}
        return world.described(pa.table(columns), self._wanted, passage.sources, each.owner)

    def means(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.firsts, axis=-1) / self.runs.n_ccds


class Declared(NamedTuple):
    """An effect that is solved. The strips of one piece share their parameters."""

    layout: Layout
    real: Layout
    cells: list[expressions.Checked]
    basis: list[expressions.Checked]

    @classmethod
    def of(cls, effect: Effect, world: World, piece_of_strip: Ints) -> "Declared":
        first_of_piece: dict[int, str] = {}
        named = zip(strip_names(world), piece_of_strip[world.survey.plane.n_mappers :], strict=True)
        leader = {name: first_of_piece.setdefault(piece, name) for name, piece in named}
        strips = pa.array([leader.get(name, name) for name in world.lines["strip"].to_pylist()])
        lines = world.lines.set_column(world.lines.schema.get_field_index("strip"), "strip", strips)
        settings = world.recipe.settings
        return cls(
            Layout(effect, settings, lines), Layout(effect, settings, world.lines), *checked(effect, settings)
        )

    def with_keys(self, keys: pa.Table) -> "Declared":
        return self._replace(layout=replace(self.layout, keys=keys), real=replace(self.real, keys=keys))

    def constraints(self, observed: np.ndarray) -> sparse.csr_array:
        """Those of the real parameters. ``observed`` tells those of the layout that have observations."""
        group = np.zeros(self.real.shape[2], np.int64)
        group[self.real.group_of_line] = self.layout.group_of_line
        shared = np.arange(self.layout.size).reshape(self.layout.shape)[:, :, group].ravel()
        sharing = sparse.eye_array(self.layout.size, format="csr")[shared]
        return self.real.constraints_for(observed[shared]) @ sharing

    def keys_of(self, ccds: Ccds) -> tuple[pa.Table, Ints]:
        """The SQL cells that the runs are in, and which each is in."""
        values = expressions.evaluate(self.cells, ccds.table.take(ccds.firsts))
        values = list(map(expressions.plain, self.cells, values))
        key, first = group_rows(values, len(ccds.firsts))
        return cell_keys([each.take(first) for each in values]), key

    def cell_of(self, ccds: Ccds) -> Ints:
        runs, key = ccds.runs, np.zeros(1, np.int64)
        if self.cells:
            met, which = self.keys_of(ccds)
            key = pc.index_in(met["cell"], value_set=self.layout.keys["cell"]).to_numpy()[which]
        return self.layout.cell_of(runs.time_ns, runs.line, runs.mu, key)

    def functions(self, ccds: Ccds) -> list[Floats]:
        """By run; on the sky, [along or across, run]. Legendre's first, which is one, is left out."""
        if not self.basis:
            return legendre_functions(ccds.runs.mu, self.layout)[1:]
        found = expressions.evaluate(self.basis, ccds.table, "DOUBLE")
        means = [ccds.means(each.fill_null(0.0).to_numpy()) for each in found]
        for expression, values in zip(self.basis, means, strict=True):
            if not (np.abs(values) < 1e30).all():
                raise InputError(f"{expression.origin} is infinite or not a number for some observations")
        if self.real.effect.is_on_sky:
            return [
                -ccds.runs.in_field(east, north) for east, north in zip(means[::2], means[1::2], strict=True)
            ]
        return means

    def takes_up(self, injected: Injected) -> bool:
        """Whether the true parameters are a solution, which leaves nothing to the sources."""
        fields = ("direction", "cells", "interval_days", "columns_per_cell", "basis_names")
        alike = all(getattr(self.real.effect, name) == getattr(injected.effect, name) for name in fields)
        if not alike or (values := injected.static_values) is None:
            return False
        return bool((np.abs(self.real.constraints @ values) <= 1e-9 * np.abs(values).max()).all())


class Calibration:
    """All that are solved, as one vector. Along and across scan share the table's slots."""

    def __init__(
        self, world: World, piece_of_strip: Ints, keys: Mapping[str, pa.Table] | None = None
    ) -> None:
        """``keys`` are the SQL cells of each effect that has them."""
        self.effects = [
            Declared.of(effect, world, piece_of_strip).with_keys((keys or {}).get(effect.name, NO_KEYS))
            for effect in solved_effects(world)
        ]
        self.offsets = np.cumsum([0, *(each.layout.size for each in self.effects)])
        self.size = int(self.offsets[-1])
        if self.size > MAX_CALIBRATION_PARAMETERS:
            raise InputError(
                f"the calibration model has {self.size:,} parameters; the limit is "
                f"{MAX_CALIBRATION_PARAMETERS:,}. Use fewer cells or intervals"
            )
        self.columns = {
            name for each in self.effects for sql in each.cells + each.basis for name in sql.columns
        }
        self._functions, in_use = [], np.zeros((2, 2), np.int64)  # [along or across, cells or bases]
        for each in self.effects:
            effect, constants = each.layout.effect, 0 if each.basis else 1
            sides, about = (
                SIDES[DIRECTIONS[effect.direction]],
                np.zeros((effect.n_basis, N_COLUMNS), np.int64),
            )
            cell, basis = in_use[sides].max(axis=0)
            about[:, DIRECTION] = DIRECTIONS[effect.direction]
            about[:, CELL_SLOT], about[:, DEGREE] = cell, range(len(about))
            about[:, BASIS_SLOT] = [*[-1] * constants, *range(basis, basis + len(about) - constants)]
            in_use[sides] = cell + 1, basis + len(about) - constants
            self._functions.append(about)
        self.functions = np.vstack([np.zeros((0, N_COLUMNS), np.int64), *self._functions])
        self._slots = in_use.max(axis=0)

    def span(self, number: int) -> slice:
        return slice(int(self.offsets[number]), int(self.offsets[number + 1]))

    def terms(self, ccds: Ccds, rows: Rows) -> tuple[Ints, Singles]:
        """The table's cells and basis functions."""
        cells = np.zeros((2, self._slots[0], len(ccds.firsts)), np.uint32)
        basis = np.zeros((2, self._slots[1], len(ccds.firsts)), np.float32)
        for each, about, offset in zip(self.effects, self._functions, self.offsets, strict=False):
            side = SIDES[about[0, DIRECTION]]
            cells[side, about[0, CELL_SLOT]] = offset + each.cell_of(ccds) * len(about)
            for slot, values in zip(
                about[about[:, BASIS_SLOT] >= 0, BASIS_SLOT], each.functions(ccds), strict=True
            ):
                basis[side, slot] = values
        return rows.pick(*cells), rows.pick(*basis)

    def normals(self, table: Table) -> sparse.csr_array:
        """N_cc of a table's rows."""
        total = sparse.csr_array((self.size, self.size))
        for direction in (ALONG, ACROSS):
            about = self.functions[np.isin(self.functions[:, DIRECTION], (direction, BOTH))]
            if not len(about):
                continue
            about[:, DIRECTION] = direction
            is_one_effect = not about[:, CELL_SLOT].any()
            total += self._within_cells(table, about) if is_one_effect else self._of_any(table, about)
        return total

    def _within_cells(self, table: Table, about: Ints) -> sparse.csr_array:
        """The cells of a single effect share no row, so a kernel can sum each by itself."""
        products = np.zeros((self.size, len(about)))
        add_cell_products(table, about, products)
        rows, functions = np.nonzero(products)
        effect_start = self.offsets[np.searchsorted(self.offsets, rows, side="right") - 1]
        columns = rows - (rows - effect_start) % len(about) + functions
        return sparse.csr_array((products[rows, functions], (rows, columns)), (self.size, self.size))

    def _of_any(self, table: Table, about: Ints) -> sparse.csr_array:
        counts = np.column_stack([table.n_along, table.n_rows - table.n_along]).ravel()
        own = np.repeat(np.tile([ALONG, ACROSS], len(table.n_rows)), counts) == about[0, DIRECTION]
        places = table.cell[:, own][about[:, CELL_SLOT]].T + about[:, DEGREE]
        basis = np.vstack([table.basis[:, own], np.ones(own.sum())])[about[:, BASIS_SLOT]]
        values = (basis * np.sqrt(table.weight[own], dtype=float)).T
        starts = np.arange(0, values.size + 1, len(about))
        design = sparse.csr_array((values.ravel(), places.ravel(), starts), (len(values), self.size))
        return sparse.csr_array(design.T @ design)
