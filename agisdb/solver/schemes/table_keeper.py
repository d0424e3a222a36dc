"""When the two-level scheme writes its transit table anew, in how much detail, and when it gives it up.

A table that fails is first renewed, if the weights have moved since it was written. Then it is made finer. If
even the full table fails, the inner solves use the exact operator.
"""

from ...udfs.support.jit import Floats
from ..system import Evaluation, ReducedSystem
from ..table_plan import Detail
from ..weights import noise
from ..weights.weighting import noise_step
from .checkpoint import Checkpoint, Phase
from .step import breakdown

MOST_FAILURES = 3  # These are allowed to the full table, and then in a row to the exact operator.
LARGEST_DRIFT = 0.05  # The weights may move the parallaxes by this share of their errors, for one table.
LARGEST_NOISE_DRIFT = 0.4  # The attitude noise may change the logarithm of a weight by this much.
# A step usually gains ten times the sum of the squared parallax moves, in their errors. One that gains more
# than this multiple moves weak knots or cells, where a single changed weight can outweigh all the others.
RESTLESS_GAIN = 30.0


class TableKeeper:
    def __init__(self, system: ReducedSystem, checkpoint: Checkpoint) -> None:
        self._system = system
        self._weights = checkpoint.weights
        self._own = checkpoint.two_level
        self._failures = 0
        self.wants_table = False  # The next pass is to write one, or to drop one that has been given up.

    @property
    def detail(self) -> Detail | None:
        """That of the table in use, or None if the scheme does without."""
        return None if self._own.phase is Phase.WITHOUT_TABLE else self._own.detail

    def renewal_needs_table(self, here: Evaluation, gain: float, used_noise: Floats) -> bool:
        """Whether the weights will be too far from the table's after a step that gains this much."""
        state, own, move = self._system.state, self._own, self._weights.last_move
        coming_noise = noise.columns(state.tables["attitude_noise"], "estimate")
        is_restless = gain > 1 + RESTLESS_GAIN * here.outcome.n_sources * move**2
        return (
            not own.tolerates_drift
            or is_restless
            or own.drift + move > LARGEST_DRIFT
            or own.noise_drift + noise_step(state, coming_noise, used_noise) > LARGEST_NOISE_DRIFT
        )

    def note_renewal(self, noise_change: float) -> None:
        """Add the last renewal of the weights to their distance from the table's."""
        self._own.drift += self._weights.last_move
        self._own.noise_drift += noise_change

    def note_good_step(self) -> None:
        if self.detail is None:
            self._failures = 0

    def note_new_table(self) -> None:
        self._own.drift = self._own.noise_drift = 0.0
        self.wants_table = False

    def improve(self) -> bool:
        """Have the next pass write a better table. False if there is none."""
        own = self._own
        if self.detail is None:
            return False
        if self.wants_table:
            return True
        if own.drift or own.noise_drift:
            own.tolerates_drift = False
        elif own.detail < Detail.FULL:
            own.detail = Detail(own.detail + 1)
        else:
            return False
        self.wants_table = True
        return True

    def fail(self, *, give_up: bool = False) -> None:
        """Ask for a better table. If there is none, go on without; and if that fails too, end the solve."""
        if self.improve():
            return
        self._failures += 1
        if give_up or self._failures >= MOST_FAILURES:
            if self.detail is None:
                raise breakdown(self._system)
            self._own.phase = Phase.WITHOUT_TABLE
            self.wants_table = True
            self._failures = 0
