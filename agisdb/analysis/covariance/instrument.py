"""Total uncertainties of the attitude, the calibration and the basic angle, from the probes.

A probe's part in one block is y = K^-1 r + m. K is the block's own normal matrix, and r its right-hand side
before the sources are fitted. The first term has the formal covariance K^-1, and is independent of m, which
comes from the errors of all else. So the total variance is the formal one plus the mean of m^2.
The attitude also takes the turn to the catalogue's frame, which is not independent of the first term.
"""

import numpy as np
import pyarrow as pa

from ...engine.scan import query_on
from ...engine.source_files import with_columns
from ...models.sources import column
from ...models.spline import Spline
from ...solver.system import ReducedSystem
from ...store.files import connection
from ...udfs.support.jit import Floats


class InstrumentErrors:
    """Sums of m^2 over the probes."""

    def __init__(self, system: ReducedSystem) -> None:
        self._system, self._count, unknowns = system, 0, system.unknowns
        self._attitude = np.zeros((len(unknowns.knots.first), 3))
        self._calibration = np.zeros(unknowns.model.n_calibration)
        self._basic_angle = 0 * column(self._basic_angle_of(self._calibration), "value")
        self._turns = (
            system.estimate.attitude.turns(unknowns.knots.middles_ns) if unknowns.components > 1 else None
        )

    def add(self, probe: Floats, raw_rhs: Floats, frame_error: Floats) -> None:
        """``frame_error`` is the turn that takes the probe to the catalogue's frame."""
        system, unknowns = self._system, self._system.unknowns
        own = system.normal.precondition(raw_rhs, coarse=False)
        from_others = probe - own
        if system.normal.attitude is not None:
            turn = self._angles(system.normal.gauge.of_frame(frame_error))
            self._attitude += (self._angles(from_others) + turn) ** 2 + 2 * self._angles(own) * turn
        calibration = from_others[unknowns.n_attitude :][: unknowns.model.n_calibration]
        self._calibration += calibration**2
        self._basic_angle += column(self._basic_angle_of(calibration), "value") ** 2
        self._count += 1

    def _angles(self, vector: Floats) -> Floats:
        """[knot interval, axis]."""
        unknowns = self._system.unknowns
        values = Spline(unknowns.knots, unknowns.by_coefficient(vector))(unknowns.knots.middles_ns)
        if self._turns is None:
            return np.pad(values[:, :1], ((0, 0), (2, 0)))
        return np.einsum("nik,nk->ni", self._turns, values[:, : unknowns.components])

    def tables(self, frame_covariance: Floats) -> dict[str, pa.Table]:
        """Row for row with the views. What was not solved has none.

        ``frame_covariance`` is what the probes lack: the part of the formal errors and the reference's.
        """
        system, stored = self._system, self._system.state.tables

        def total(table: pa.Table, name: str, squares: Floats) -> pa.Array:
            variance = column(table, name, np.nan) ** 2 + np.maximum(squares, 0.0) / max(self._count, 1)
            return pa.array(np.sqrt(variance), from_pandas=True)

        tables = {}
        if system.normal.attitude is not None and "attitude_errors" in stored:
            variances, axes = np.linalg.eigh(frame_covariance)
            turns = (axes * np.sqrt(np.maximum(variances, 0.0))).T
            squares = self._attitude + self._count * sum(
                self._angles(system.normal.gauge.of_frame(t)) ** 2 for t in turns
            )
            tables["attitude_totals"] = pa.table(
                {
                    f"error_{axis}_total": total(stored["attitude_errors"], f"error_{axis}", squares[:, k])
                    for k, axis in enumerate("xyz")
                }
            )
        if system.unknowns.terms["C"]:
            angle = self._basic_angle_of(self._calibration)
            squares = self._calibration.copy()
            for term, effect in enumerate(system.unknowns.model.effects):
                if effect.diagnostic:  # It is no unknown of these equations, so its total is not known.
                    squares[system.unknowns.model.span(term)] = np.nan
            tables["calibration_totals"] = pa.table(
                {"error_total": total(stored["calibration"], "error", squares)}
            )
            tables["basic_angle_totals"] = with_columns(
                angle.select(["effect", "interval"]),
                {"error_total": total(angle, "error", self._basic_angle)},
            )
        return tables

    def _basic_angle_of(self, values: Floats) -> pa.Table:
        """The view, for these values of the calibration."""
        tables, unused = self._system.state.tables, pa.array(np.zeros(len(values), np.int64))
        columns = {name: tables["calibration"][name] for name in ("error", "n_obs")}
        rows = with_columns(
            tables["calibration_cells"], columns | {"value": values, "start_tcb": unused, "end_tcb": unused}
        )
        return query_on(connection().from_arrow(rows), "calibration", "views/basic_angle").to_arrow_table()
