"""A solve's present values, which run ahead of the committed ones, and what they have cost since."""

import math

import numpy as np

from ..errors import AgisError
from ..models.attitude.model import Attitude
from ..normal.gauge import Gauge
from ..store.folder import Writer
from ..store.state import State
from ..udfs.support.jit import Floats
from .stored_attitude import attitude_of
from .unknowns import Unknowns
from .weak_attitude import WeakPrior

LARGEST_STEP_MAS = 1e12
LEAK = 1e-4  # Aberration carries this share of an error of the frame into the solution.


class Estimate:
    def __init__(self, state: State, unknowns: Unknowns, writer: Writer | None) -> None:
        """Without a writer, only passes that write nothing can run."""
        self.state, self._unknowns, self._writer = state, unknowns, writer
        self.forget_weights = False  # the stored ones are of another weighting
        self.passes, self.movement = 0, np.zeros(unknowns.size)
        self.unaligned_mas = math.inf  # The sum of the sources' updates since the frame was last aligned.
        self.gauge = Gauge(np.zeros((0, unknowns.n_attitude)), np.zeros((unknowns.n_attitude, 1)))

    @property
    def weak_prior(self) -> WeakPrior:
        return WeakPrior.of(self.state, self._unknowns.n_attitude)

    @property
    def leak_mas(self) -> float:
        """The most that the frame, if it is aligned now, can have put into the solution."""
        return LEAK * self.unaligned_mas

    @property
    def writer(self) -> Writer:
        assert self._writer is not None
        return self._writer

    @property
    def attitude(self) -> Attitude:
        return attitude_of(self.state)

    def move(self, step: Floats) -> None:
        if not (np.abs(step) < LARGEST_STEP_MAS).all():
            raise AgisError("the solution diverges: an update is huge, or not a number")
        self.movement += step
        self.state = self.weak_prior.moved(step, self.gauge).stored(self._unknowns.moved(self.state, step))

    def mark(self) -> tuple[State, Floats, float]:
        """The present values, to which ``go_back`` can return until the next commit."""
        return self.state, self.movement.copy(), self.unaligned_mas

    def go_back(self, mark: tuple[State, Floats, float]) -> None:
        self.state, self.movement, self.unaligned_mas = mark

    def commit(self) -> None:
        self.writer.commit(self.state)
        self.passes, self.movement = 0, np.zeros(self._unknowns.size)
