"""The vector y of all that is solved beside the sources: the attitude's coefficients, then the terms."""

import numpy as np
import pyarrow as pa

from ..engine.source_files import with_columns
from ..errors import AgisError
from ..models.units import MAS
from ..normal.blocks import records
from ..normal.blocks.attitude import attitude_rhs
from ..store.state import State
from ..udfs.sums import TERM_RHS
from ..udfs.support.jit import Floats
from .parameters import Setup
from .stored_attitude import coefficient_table, coefficients_of, has_reference


class Unknowns:
    """Terms that are not solved have their places too, which stay zero."""

    def __init__(self, state: State, blocks: str, *, diagnostics: bool = False) -> None:
        self.setup = Setup(state)
        self.knots, self.model = self.setup.knots, self.setup.terms
        self.components = self.components_of(state) if "A" in blocks else 0
        self.n_attitude = self.components * self.knots.n_coefficients
        self.size = self.n_attitude + self.model.size
        effects = self.model.calibration_terms(diagnostics=diagnostics)
        self.terms = {
            "C": [k for k in effects if "C" in blocks or self.model.effects[k].diagnostic],
            "G": self.model.global_terms() if "G" in blocks else [],
        }
        self.solved_terms = self.terms["C"] + self.terms["G"]
        self.exist = bool(self.n_attitude or self.solved_terms)

    @staticmethod
    def components_of(state: State) -> int:
        """Three angles, a quaternion, or the one angle of epoch astrometry."""
        return 3 if has_reference(state) else 4 if state.is_mission else 1

    def by_coefficient(self, vector: Floats) -> Floats:
        """The attitude's part, as the four components that its spline is stored with."""
        own = vector[: self.n_attitude].reshape(self.knots.n_coefficients, self.components)
        return own if self.components == 4 else np.pad(own, ((0, 0), (0, 4 - self.components)))

    def rhs_of(self, sums: pa.Table | None, directions: int = 1, *, post_fit: bool = True) -> Floats:
        """[direction, unknown], from the sums of a pass."""
        assert sums is not None
        parts = [records.dense(sums, TERM_RHS, directions, self.model.size)]
        if self.n_attitude:
            parts.insert(0, attitude_rhs(sums, self.knots, directions, self.components))
        rhs = np.hstack(parts)
        if post_fit:  # fitted sources leave nothing but rounding to the pseudo-parameter
            rhs[:, -1] = 0.0
        if not np.isfinite(rhs).all():
            raise AgisError("the solution diverges: the normal equations are not finite numbers")
        return rhs

    def moved(self, state: State, step: Floats) -> State:
        tables, count, changed = state.tables, self.model.n_calibration, {}
        if self.n_attitude:
            change = (MAS if self.components == 4 else 1.0) * self.by_coefficient(step)
            changed["attitude"] = coefficient_table(coefficients_of(tables["attitude"]) + change)
        values = self.model.values(state) + step[self.n_attitude :]
        for name, block, part in (
            ("calibration", "C", values[:count]),
            ("global_parameters", "G", values[count:-1]),
        ):
            if self.terms[block]:
                changed[name] = with_columns(tables[name], {"value": part})
        return state.with_tables(**changed)
