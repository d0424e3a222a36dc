"""Calibration effects of the simulated instrument: their true parameters, and the offsets they cause."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ..config import MAX_CALIBRATION_PARAMETERS, Settings
from ..errors import InputError
from ..models import derived, expressions
from ..models.calibration import Layout, group_rows, sql_cells
from ..models.sources import column
from ..models.units import DAY_NS
from ..udfs.support.jit import Floats, Ints
from .settings import Injection
from .streams import stream

OF_SOURCE = (
    "source_id",
    "ra",
    "dec",
    "parallax",
    "pmra",
    "pmdec",
    "radial_velocity",
    "phot_g_mean_mag",
    "nu_eff",
)
OF_OBSERVATION = ("transit_id", "obs_time_tcb", "mu", "sigma_al", "sigma_ac", "window_class")
LARGEST_OFFSET_MAS = 1e5


def known_columns(settings: Settings) -> tuple[str, ...]:
    return (*OF_SOURCE, *OF_OBSERVATION, *derived.names_for(settings, is_mission=True))


def true_parameters(layout: Layout, values: Floats) -> pa.Table:
    mission = layout.settings.mission
    start_ns = (
        mission.start_tcb_ns + layout.parameters["interval"].to_numpy().astype(np.int64) * layout.interval_ns
    )
    return (
        layout.parameters.append_column("value", pa.array(values))
        .append_column("start_tcb", pa.array(start_ns))
        .append_column("end_tcb", pa.array(np.minimum(start_ns + layout.interval_ns, mission.end_tcb_ns)))
    )


def legendre_functions(mu: Floats, layout: Layout) -> list[Floats]:
    instrument = layout.settings.instrument
    x = (mu - instrument.mu_centre) * (2 / instrument.n_columns)
    return list(np.polynomial.legendre.legvander(x, layout.effect.n_basis - 1).T)


class Injected:
    """An effect with SQL cells draws each cell's parameters from the cell's name, wherever it meets it."""

    def __init__(self, effect: Injection, settings: Settings, lines: pa.Table, seed: int) -> None:
        self.effect, self.seed, self.layout = effect, seed, Layout(effect, settings, lines)
        self.origin = f"the injected effect {effect.name!r}"
        known = known_columns(settings)
        self.cells = [expressions.check(text, known, self.origin) for text in sql_cells(effect)]
        self.basis = [expressions.check(text, known, self.origin) for text in effect.basis_sql]
        self.columns = {name for expression in (*self.cells, *self.basis) for name in expression.columns}
        self.static_values = None if self.cells else self._values(self.layout)

    @property
    def has_size(self) -> bool:
        return bool(self.effect.rms or isinstance(self.effect.value, str) or np.any(self.effect.value))

    @property
    def idleness(self) -> str:
        """What to say if it is zero for all observations."""
        return f"{self.origin} is zero for these sources. See whether its expressions pick any of them"

    def parameters(self, sample: pa.Table | None) -> pa.Table:
        """With their true values. SQL cells are those that the sample of observations has."""
        layout = self.layout if sample is None else self._keyed(sample)[0]
        return true_parameters(layout, self._values(layout))

    def offsets_mas(self, rows: pa.Table) -> Floats:
        """By row. An effect on the sky gives two such arrays, towards the east and towards the north."""
        if not len(rows):
            return np.zeros((2, 0) if self.effect.is_on_sky else 0)
        layout, key = self._keyed(rows)
        values = self._values(layout) if self.static_values is None else self.static_values
        times_ns, line, mu = (rows[name].to_numpy() for name in ("obs_time_tcb", "line", "mu"))
        cell = layout.cell_of(times_ns, line, mu, key)
        by_function = values.reshape(-1, self.effect.n_basis).T
        functions = np.array(self._functions(rows)).reshape(len(by_function), 1 + self.effect.is_on_sky, -1)
        total = np.zeros((functions.shape[1], len(rows)))
        for function, parameters in zip(functions, by_function, strict=True):
            total += function * parameters[cell]
        if not (np.abs(total) <= LARGEST_OFFSET_MAS).all():
            raise InputError(
                f"{self.origin} is null, or over {LARGEST_OFFSET_MAS:g} mas, for some observations"
            )
        return total if self.effect.is_on_sky else total[0]

    def _functions(self, rows: pa.Table) -> Sequence[Floats | float]:
        if self.basis:
            return [values.to_numpy() for values in expressions.evaluate(self.basis, rows, "DOUBLE")]
        return legendre_functions(rows["mu"].to_numpy(), self.layout) if self.effect.n_basis > 1 else [1.0]

    def _keyed(self, rows: pa.Table) -> tuple[Layout, Ints | int]:
        if not self.cells:
            return self.layout, 0
        values = expressions.evaluate(self.cells, rows)
        key, first = group_rows(values, len(rows))
        return replace(self.layout, keys=cell_keys([value.take(first) for value in values])), key

    def _values(self, layout: Layout) -> Floats:
        if layout.size > MAX_CALIBRATION_PARAMETERS:
            raise InputError(f"{self.origin} has more than {MAX_CALIBRATION_PARAMETERS} parameters")
        values = self._stated(layout)
        if not self.effect.rms:
            return values
        names, per_key = layout.keys["cell"].to_pylist(), int(np.prod(layout.shape[1:]))
        draws = [
            stream(self.seed, "effect", self.effect.name, name).standard_normal(per_key) for name in names
        ]
        noise = self.effect.rms * np.ravel(draws)
        return values + (noise if self.cells else _obeying(layout.constraints, noise))

    def _stated(self, layout: Layout) -> Floats:
        if not isinstance(self.effect.value, str):
            return np.resize(np.array(self.effect.value, float), layout.size)
        middle_day = (column(layout.parameters, "interval") + 0.5) * layout.interval_ns / DAY_NS
        table = layout.parameters.append_column("day", pa.array(middle_day))
        expression = expressions.check(self.effect.value, table.column_names, f"the value of {self.origin}")
        values = expressions.evaluate([expression], table, "DOUBLE")[0].to_numpy()
        if not np.isfinite(values).all():
            raise InputError(
                f"{expression.origin} is null or not finite; it may use only what the cells split by"
            )
        return values


def cell_keys(values: Sequence[pa.ChunkedArray]) -> pa.Table:
    texts = [value.cast(pa.string()).fill_null("NULL") for value in values]
    first = values[0]
    numeric = not (pa.types.is_string(first.type) or pa.types.is_large_string(first.type))
    number = first.cast(pa.float64(), safe=False) if numeric else pa.nulls(len(first), pa.float64())
    return pa.table({"cell": pc.binary_join_element_wise(*texts, ", "), "cell_value": number})


def _obeying(constraints: sparse.csr_array, values: Floats) -> Floats:
    """The nearest values with C x = 0."""
    if not constraints.shape[0]:
        return values
    scaled = sparse.diags_array(1 / np.sqrt(constraints.power(2).sum(axis=1))) @ constraints
    return values - lsqr(scaled, scaled @ values, atol=1e-16, btol=1e-16, iter_lim=10_000)[0]
