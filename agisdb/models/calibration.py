"""How a calibration effect's parameters are numbered, described and constrained.

    cell      = ((SQL key * intervals + interval) * line groups + line group) * column groups + column group
    parameter = cell * basis functions + basis function

The SQL key numbers the distinct values, found in the data, of the cells that are SQL expressions.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.special import eval_sh_legendre

from ..config import Constraint, Effect, Legendre, Settings
from ..errors import InputError
from ..udfs.support.jit import Floats, Ints
from . import expressions
from .units import DAY_NS

LINE_COLUMNS = ("fov", "ccd_row", "strip", "gate")
NAMED_CELLS = {"ccd": ("ccd_row", "strip"), "column": (), **{name: (name,) for name in LINE_COLUMNS}}
OBSERVATIONS_PER_DEGREE = 3  # A cell with fewer is thin.
CONSTANT = "1"
NO_KEYS = pa.table({"cell": pa.array([None], pa.string()), "cell_value": pa.array([None], pa.float64())})


def sql_cells(effect: Effect) -> list[str]:
    return [cell for cell in effect.cells if cell not in NAMED_CELLS]


def _functions(effect: Effect) -> list[str]:
    """Names by which two effects' basis functions are known to be the same."""
    if isinstance(effect.basis, Legendre):
        return [CONSTANT, *(f"legendre {degree}" for degree in range(1, effect.n_basis))]
    texts = ["".join(text.lower().split()) for text in effect.basis_names]
    return [CONSTANT if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text) else text for text in texts]


def group_rows(columns: Sequence[pa.ChunkedArray | pa.Array], n: int) -> tuple[Ints, Ints]:
    """For each row the number of its group of equal values, in their order; and each group's first row."""
    code = np.zeros(n, np.int64)
    for values in columns:
        rank = pc.rank(values, tiebreaker="dense").to_numpy().astype(np.int64)
        code = np.unique(code * (n + 1) + rank, return_inverse=True)[1]
    return code, np.unique(code, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class Layout:
    effect: Effect
    settings: Settings
    lines: pa.Table
    keys: pa.Table = field(
        default_factory=lambda: NO_KEYS
    )  # the SQL cells' distinct values, as text, and the first as a number

    @cached_property
    def line_columns(self) -> list[str]:
        named = {name for cell in self.effect.cells for name in NAMED_CELLS.get(cell, ())}
        return [name for name in LINE_COLUMNS if name in named]

    @cached_property
    def _line_groups(self) -> tuple[Ints, Ints]:
        return group_rows([self.lines[name] for name in self.line_columns], self.lines.num_rows)

    @cached_property
    def group_of_line(self) -> Ints:
        numbers = self.lines["line"].to_numpy()
        groups = np.zeros(int(numbers.max()) + 1, np.int64)
        groups[numbers] = self._line_groups[0]
        return groups

    @property
    def interval_ns(self) -> int:
        span = self.settings.mission.end_tcb_ns - self.settings.mission.start_tcb_ns
        days = self.effect.interval_days
        return span if days is None else max(1, min(span, round(days * DAY_NS)))

    @cached_property
    def shape(self) -> tuple[int, int, int, int, int]:
        """SQL keys, intervals, line groups, column groups, basis functions."""
        mission, effect = self.settings.mission, self.effect
        intervals = -((mission.start_tcb_ns - mission.end_tcb_ns) // self.interval_ns)
        columns = -(-self.settings.instrument.n_columns // effect.columns_per_cell)
        columns = columns if "column" in effect.cells else 1
        return self.keys.num_rows, intervals, len(self._line_groups[1]), columns, effect.n_basis

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    def cell_of(self, times_ns: Ints, line: Ints, mu: Floats, key: Ints | int = 0) -> Ints:
        _, intervals, groups, columns, _ = self.shape
        instrument = self.settings.instrument
        interval = np.clip(
            (times_ns - self.settings.mission.start_tcb_ns) // self.interval_ns, 0, intervals - 1
        )
        pixel = mu - instrument.mu_centre + instrument.n_columns / 2
        column = np.clip(pixel / self.effect.columns_per_cell, 0, columns - 1).astype(np.int64)
        return ((key * intervals + interval) * groups + self.group_of_line[line]) * columns + column

    @cached_property
    def parameters(self) -> pa.Table:
        """One row for each parameter; what the effect is not split by is null."""
        effect, instrument, n = self.effect, self.settings.instrument, self.size
        key, interval, group, column, degree = np.unravel_index(np.arange(n), self.shape)
        lines = self.lines.select(LINE_COLUMNS).take(self._line_groups[1][group])
        first_column = round(instrument.mu_centre - (instrument.n_columns - 1) / 2)
        pixel = pa.array(first_column + column * effect.columns_per_cell, pa.int32())
        return pa.table(
            {
                "effect": pa.repeat(effect.name, n),
                "direction": pa.repeat(effect.direction, n),
                **{
                    name: lines[name] if name in self.line_columns else pa.nulls(n, lines[name].type)
                    for name in LINE_COLUMNS
                },
                "interval": pa.array(interval, pa.int32()),
                "pixel_column": pixel if "column" in effect.cells else pa.nulls(n, pa.int32()),
                "cell": self.keys["cell"].take(key),
                "cell_value": self.keys["cell_value"].take(key),
                "degree": pa.array(degree, pa.int32()),
                "basis": pa.array(effect.basis_names).take(degree),
            }
        )

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """C of C x = 0, where every cell has observations."""
        return self.constraints_for(np.ones(self.size, bool))

    def constraints_for(self, observed: np.ndarray, is_thin: np.ndarray | bool = False) -> sparse.csr_array:
        """Those declared, or else the paper's. ``observed`` tells the parameters that have observations."""
        rows = [sparse.csr_array((0, self.size))]
        if self.effect.constraints is not None:
            rows += [self._declared(constraint) for constraint in self.effect.constraints]
        elif "column" in self.effect.cells and not self.effect.is_on_sky:
            rows += self._small_scale_constraints(observed)
        elif isinstance(self.effect.basis, Legendre):
            rows.append(self._zero_mean(0, observed, is_thin))
        return sparse.csr_array(sparse.vstack(rows))

    def thin_cells(self, counts: Ints) -> np.ndarray:
        """The parameters of cells with too few observations to tell their constant from their other degrees.

        Such a cell could meet the zero-mean constraint by itself, and leave the origin of all others free.
        """
        effect = self.effect
        has_zero_mean = effect.constraints is None and "column" not in effect.cells
        is_polynomial = isinstance(effect.basis, Legendre) and effect.n_basis > 1
        return (counts < OBSERVATIONS_PER_DEGREE * effect.n_basis) & (has_zero_mean and is_polynomial)

    def held_degrees(self, observed: np.ndarray, is_thin: np.ndarray) -> np.ndarray:
        """Where only thin cells are left to define the origin, their higher degrees must not be solved."""
        if not (is_thin & observed).any():
            return np.zeros(self.size, bool)
        members = np.zeros(self.size, bool)
        members[self._zero_mean(0, observed, is_thin).indices] = True
        by_cell = (members & is_thin).reshape(-1, self.effect.n_basis)
        return (by_cell[:, :1] & (np.arange(self.effect.n_basis) > 0)).ravel()

    def _small_scale_constraints(self, observed: np.ndarray) -> list[sparse.csr_array]:
        """It holds nothing that a solved large-scale effect could describe, nor a turn of the attitude."""
        own, rows = _functions(self.effect), []
        constant, describes_mean = own.index(CONSTANT) if CONSTANT in own else None, False
        for other in self.settings.calibration:
            unsolved = other.frozen or (other.diagnostic and not self.effect.diagnostic)
            if unsolved or other.direction != self.effect.direction or "column" in other.cells:
                continue
            shared = self._shared_cells(Layout(other, self.settings, self.lines))
            for degree, function in enumerate(_functions(other)):
                if isinstance(other.basis, Legendre) and constant is not None:
                    rows.append(_sums(self._overlap(constant, degree), shared))
                elif function in own:
                    rows.append(_sums(self._overlap(own.index(function), 0), shared))
                describes_mean |= function == CONSTANT
        return rows if constant is None or describes_mean else [*rows, self._zero_mean(constant, observed)]

    def _shared_cells(self, other: "Layout") -> Ints:
        """For each parameter, the number of the smallest cell that both effects tell from the rest."""
        key, interval, group, _, _ = np.unravel_index(np.arange(self.size), self.shape)
        names = [name for name in self.line_columns if name in other.line_columns]
        lines = group_rows([self.lines[name] for name in names], self.lines.num_rows)[0]
        key = key * (set(sql_cells(self.effect)) <= set(sql_cells(other.effect)))
        if other.interval_ns > self.interval_ns:
            interval = interval * self.interval_ns // other.interval_ns
        return np.ravel_multi_index((key, interval, lines[self._line_groups[1]][group]), self.shape[:3])

    def _overlap(self, function: int, degree: int) -> Floats:
        """Each parameter's share in a function times a Legendre polynomial, summed over its columns."""
        n_columns, n_basis = self.settings.instrument.n_columns, self.effect.n_basis
        x, group = (
            (np.arange(n_columns) + 0.5) / n_columns,
            np.arange(n_columns) // self.effect.columns_per_cell,
        )
        if isinstance(self.effect.basis, Legendre):
            shares = eval_sh_legendre(np.arange(n_basis)[:, None], x)
        else:
            shares = np.eye(n_basis)[:, function, None]
        sums = np.column_stack([np.bincount(group, share * eval_sh_legendre(degree, x)) for share in shares])
        return np.tile(sums.ravel(), self.size // sums.size)

    def _zero_mean(
        self, function: int, observed: np.ndarray, is_thin: np.ndarray | bool = False
    ) -> sparse.csr_array:
        """Ungated astrometric CCDs define the origin: of eta in each interval, of zeta in each field too.

        Where they have no observations, as when only the sky mappers measure across scan, the others do.
        """
        table = self.parameters
        per = ["interval", "fov"] if self.effect.direction == "ac" else ["interval"]
        row = group_rows([table[name] for name in per], self.size)[0]
        chosen = table["degree"].to_numpy() == function
        tests = (pc.starts_with(table["strip"], "AF"), pc.equal(table["gate"], 0))
        for test in (*(each.fill_null(False).to_numpy() for each in tests), np.logical_not(is_thin)):
            narrower = chosen & test
            can_narrow = np.bincount(row, narrower & observed) > 0
            chosen = np.where(can_narrow[row], narrower, chosen)
        return _sums(chosen.astype(float), row)

    def _declared(self, constraint: Constraint) -> sparse.csr_array:
        table, origin = self.parameters, f"a constraint of the effect {self.effect.name!r}"

        def values(text: str, cast: str | None = None) -> pa.ChunkedArray:
            expression = expressions.check(text, table.column_names, origin)
            return expressions.plain(expression, expressions.evaluate([expression], table, cast)[0])

        chosen = values(constraint.where, "BOOLEAN").fill_null(False).to_numpy()
        weight = values(constraint.weight, "DOUBLE").fill_null(0.0).to_numpy()
        row = group_rows([values(text) for text in constraint.per], self.size)[0]
        sums = _sums(np.where(chosen & np.isfinite(weight), weight, 0.0), row)
        if not sums.nnz:
            raise InputError(
                f"{origin} binds no parameter: where = {constraint.where!r}, weight = {constraint.weight!r}. "
                "What the effect's cells are not split by is NULL"
            )
        return sums


def _sums(weight: Floats, row: Ints) -> sparse.csr_array:
    used = np.flatnonzero(weight)
    distinct, rows = np.unique(row[used], return_inverse=True)
    return sparse.csr_array((weight[used], (rows, used)), shape=(len(distinct), len(weight)))
