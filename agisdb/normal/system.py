"""The equations S y = r for the attitude and the terms, which are the calibration and the globals.

S = N_yy - N_ys N_ss^-1 N_sy is the normal matrix with the sources eliminated. It comes in two forms: an exact
one, which costs a pass over the observations, and the transit table T, which is nearly S and far cheaper.
The preconditioner is the block diagonal of N_yy.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ..engine.executor import Executor
from ..udfs.support.jit import Floats
from .blocks.attitude import AttitudeBlock
from .blocks.terms import TermBlock
from .gauge import Gauge
from .krylov import Directions, Goal, Operator, Solution, Stepper, Stop, iterate
from .table.operator import TableOperator

TABLE_GOAL = Goal(0.02)  # That of a solve on the table which preconditions the exact operator.
MOST_STEPS_WITH_TABLE = 12  # A table that needs more is no help.
GOOD_ENOUGH = 0.05  # The relative error up to which the table's own solution may stand.


class System:
    """A vector holds the attitude's coefficients, and then the parameters of all terms."""

    def __init__(
        self,
        attitude: AttitudeBlock | None,
        null: Floats | None,
        terms: Mapping[str, TermBlock],
        size: int,
        executor: Executor,
        exact: Operator | None = None,
    ) -> None:
        """``null`` holds the turns of the frame, where it is free. Without ``exact``, the table is S."""
        band = np.zeros((0, 1)) if attitude is None else attitude.band
        self.attitude = attitude
        self.n_attitude = len(band)
        observed = np.repeat(attitude.observed, attitude.components).astype(float) if attitude else 1.0
        self.gauge = Gauge(np.zeros((0, len(band))) if null is None else null, band, observed)
        self.terms = terms
        self.size = size
        self.table: TableOperator | None = None
        self._executor = executor
        self._exact = exact

    def precondition(self, rhs: Floats, blocks: str = "ACG", *, coarse: bool = True) -> Floats:
        """Each block's own update. ``coarse`` adds what moves the sources along: patches, and held turns."""
        count = self.n_attitude
        update = np.zeros(len(rhs))
        if self.attitude and "A" in blocks:
            own = self.attitude.solve(self.gauge.without_torques(rhs[:count]), coarse=coarse)
            update[:count] = self.gauge.without_turns(own)
            if coarse:
                update[:count] += self.gauge.held_step(rhs[:count])
        for name, block in self.terms.items():
            if name in blocks:
                update[count:] += block.solve(rhs[count:])
        return update

    def block_gain(self, rhs: Floats) -> float:
        """What the blocks' own updates would take from the objective. No table has a part in it."""
        rhs = self.unbalanced(rhs)
        return max(float(rhs @ self.precondition(rhs)), 0.0)

    def violation(self, values: Floats) -> Floats:
        """What to subtract from y to make these values of the terms obey the constraints."""
        excess = sum((block.violation(values) for block in self.terms.values()), np.zeros(len(values)))
        return np.concatenate([np.zeros(self.n_attitude), excess])

    def allowed_step(self, step: Floats) -> Floats:
        """A step without what rounding has added: a free turn of the frame, or a breach of a constraint."""
        count = self.n_attitude
        step = step - self.violation(step[count:])
        step[:count] = self.gauge.without_turns(step[:count], only_free=True)
        return step

    def unbalanced(self, rhs: Floats) -> Floats:
        """A right-hand side without the part that the constraints and the frame bear, which stays large."""
        count = self.n_attitude
        rhs = rhs - self.violation(rhs[count:])
        rhs[:count] = self.gauge.without_torques(rhs[:count], only_free=True)
        return rhs

    def for_each(self, function: Callable[[int], None], rows: Iterable[int]) -> None:
        """Call a function for each row, on several threads if there are several rows."""
        self._executor.here(function, rows)

    def multiply_on_table(self, directions: Floats) -> Floats:
        assert self.table is not None
        return self.gauge.multiply(self.table.multiply, directions)

    def solve_on_table(self, rhs: Floats, goal: Goal, kept: Directions | None = None) -> Solution:
        """Solve T x = b for each row. ``kept`` gathers the directions of a single row for later solves."""
        steppers = [Stepper(row, self, goal, kept) for row in rhs]
        return iterate(steppers, self.multiply_on_table, self._precondition_rows, self)

    def solve_each_on_table(self, rhs: Floats, goals: Sequence[Goal]) -> Solution:
        """The same, where each row has a goal of its own."""
        steppers = [Stepper(row, self, goal) for row, goal in zip(rhs, goals, strict=True)]
        return iterate(steppers, self.multiply_on_table, self._precondition_rows, self)

    def solve(self, rhs: Floats, goal: Goal, kept: Directions | None = None) -> Solution:
        """Solve S x = b for each row. The table only proposes directions, so it cannot spoil the result."""
        if self._exact is None:
            return self.solve_on_table(rhs, goal, kept)
        steppers = [Stepper(row, self, goal, kept) for row in rhs]
        if self.table is not None:
            self._lead_by_table(steppers, self._exact, goal)
        return iterate(steppers, self._exact, self._precondition_rows, self)

    def solve_roughly(self, rhs: Floats, goal: Goal) -> Solution:
        """The solution on the table, if one exact product shows its first row to be good enough."""
        if self._exact is None or self.table is None:
            return self.solve(rhs, goal)
        found = self.solve_on_table(rhs, goal)
        if found.stop is Stop.CONVERGED:
            left = rhs[:1] - self._exact(found.values[:1])
            missing = self.solve_on_table(left, Goal(10 * TABLE_GOAL.tolerance))
            error = max(missing.gains[0], self.block_gain(left[0]))
            if missing.stop is Stop.CONVERGED and error <= GOOD_ENOUGH**2 * found.gains[0]:
                return found
        return self.solve(rhs, goal)

    def _lead_by_table(self, steppers: list[Stepper], exact: Operator, goal: Goal) -> None:
        """Step with solves on the table as the preconditioner. Those that are not done then stay open."""
        for each in steppers:
            each.go_on(goal._replace(latest=1, most_steps=min(MOST_STEPS_WITH_TABLE, goal.most_steps)))
        on_table = TABLE_GOAL._replace(most_gain=goal.most_gain)
        iterate(steppers, exact, lambda rows: self.solve_on_table(rows, on_table).values, self)
        for each in steppers:
            is_done = each.stop is Stop.CONVERGED and self.block_gain(each.residual) <= goal.threshold(
                each.gain
            )
            if not is_done and each.stop is not Stop.UNBOUNDED:
                each.go_on(goal)

    def _precondition_rows(self, rows: Floats) -> Floats:
        updates = np.empty_like(rows)

        def precondition(row: int) -> None:
            updates[row] = self.precondition(rows[row])

        self.for_each(precondition, range(len(rows)))
        return updates
