"""Two levels: a pass gives the exact right-hand side r, and conjugate gradients solve T p = r on the table.

T is nearly S, so each iteration leaves a small part of the error, and the limit is that of the full model.
With frozen weights, the last steps p and the changes S p of r that they caused correct T further (L-BFGS).
Between the first two passes and the last, the cheaper product pass gives those changes. It does not see that
the steps move the reference sources: the frame is aligned before a full pass alone, and what it had leaked
into the solution then shows in r.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...engine.passes import Outcome
from ...udfs.support.jit import Floats
from ..system import ReducedSystem
from .conjugate import TRUSTED_FALL, conjugate_gradients
from .memory import Memory, Refresh, Step
from .renewal import blame_table, full_pass

# By how much an inner solve lowers the error: the first, the next ones, and one that only confirms the end.
FIRST_FALL, USUAL_FALL, LAST_FALL = 0.005, 0.015, 0.2
OPEN_FALL = 0.05  # while the weights are open
LINEAR_BELOW_MAS = 0.2  # after smaller updates there is no need to linearise again
LEAST_FALL = 0.05  # of the updates in one iteration, that can be counted on
LEAK, LEAK_WITH_GAMMA = 5e-5, 5e-4  # into the parallaxes, of the updates since the frame was aligned
SHORTEST_STEP = 0.7  # of the table's; if less is best, the table is in doubt
SECANTS = 4
PATIENCE = 3  # iterations in which the updates, or the root of the gain, must fall to a third


class Secant(NamedTuple):
    step: Floats
    product: Floats


class _Run:
    """What an iteration hands to the next. A solve that is resumed does without it."""

    def __init__(self, system: ReducedSystem, memory: Memory, refresh: Refresh) -> None:
        self._system, self._memory, self._refresh = system, memory, refresh
        self._secants: deque[Secant] = deque(maxlen=SECANTS)
        self._rhs: Floats | None = None  # r, where a product pass has given it
        self._unseen: tuple[Floats, Floats] | None = None  # the last step and its r, if no pass has seen it
        self._leak_mas = 0.0

    def iterate(self) -> Step:
        system, memory, tolerance_mas = self._system, self._memory, self._system.options.tolerance_mas
        was_frozen, (rhs, evaluated) = memory.frozen, self._right_hand_side()
        assert system.table is not None
        if not memory.frozen:  # the step shapes the weights, and must be that of a resumed solve
            system.table.solver.forget()
        products, solve = (
            system.table.products,
            partial(system.table.solver.solve, tolerance=_fall(system, memory, rhs)),
        )
        step = _corrected(solve, list(self._secants), rhs)
        inner_steps, outcome = system.table.products - products, self._take(step, rhs)
        if evaluated is not None and evaluated.updates.size > outcome.updates.size:
            outcome = replace(outcome, updates=evaluated.updates)
        size = outcome.updates.size
        self._leak_mas += _leak(system) * size
        kept = slice(-PATIENCE, None) if was_frozen else slice(0)
        memory.sizes, memory.gains = [*memory.sizes[kept], size], [*memory.gains[kept], memory.gain]
        memory.gives_up = (
            len(memory.sizes) > PATIENCE and size > memory.sizes[0] / 3 and memory.gain > memory.gains[0] / 9
        )
        return Step(
            "two-level", outcome, evaluated is not None and was_frozen and size < tolerance_mas, inner_steps
        )

    def _right_hand_side(self) -> tuple[Floats, Outcome | None]:
        memory = self._memory
        if self._rhs is not None:
            memory.objective -= memory.gain
            if memory.objective > TRUSTED_FALL * memory.measured_objective:
                return self._rhs, None
        here, self._leak_mas = full_pass(self._system, memory, self._refresh), 0.0
        if self._unseen is not None:
            self._learn(self._unseen[0], self._unseen[1] - here.rhs)
        return here.rhs, here.outcome

    def _take(self, step: Floats, rhs: Floats) -> Outcome:
        system, memory, gain, length = self._system, self._memory, float(step @ rhs), 1.0
        assert system.table is not None
        self._rhs = self._unseen = None
        size, next_size = _coming_updates(memory, gain)
        enough = system.options.tolerance_mas / 2
        leak_matters = self._leak_mas > max(LEAST_FALL * size, enough)
        if size < LINEAR_BELOW_MAS and next_size > enough and not leak_matters:
            product = system.operator.multiply(step[None], keep_response=True)[0]
            length = gain / float(step @ product) if self._learn(step, product) else 0.0
            if length >= SHORTEST_STEP or (not blame_table(memory) and length):
                self._rhs = rhs - length * product
        else:
            system.table.leave_response(step, system.operator.new_response())
            if memory.frozen and memory.evaluations > 1 and self._leak_mas <= LEAST_FALL * size:
                self._unseen = (step, rhs)
        memory.gain = length * gain
        return system.operator.advance(step, length)

    def _learn(self, step: Floats, product: Floats) -> bool:
        if is_curved := bool(step @ product > 0):
            self._secants.append(Secant(step, product))
        return is_curved


def two_level(system: ReducedSystem, memory: Memory, refresh: Refresh) -> Iterator[Step]:
    run = _Run(system, memory, refresh)
    while not memory.gives_up:
        yield run.iterate()
    system.drop_table()
    yield from conjugate_gradients(system, memory, refresh)


def _coming_updates(memory: Memory, gain: float) -> tuple[float, float]:
    """The sizes to expect of the step with this gain and of the next; infinite if nothing tells."""
    if not (memory.frozen and memory.sizes and memory.gain > 0 and gain > 0):
        return math.inf, math.inf
    fall = math.sqrt(gain / memory.gain)
    size = fall * memory.sizes[-1]
    return size, size * min(max(fall, LEAST_FALL), 0.5)


def _leak(system: ReducedSystem) -> float:
    if not (system.unknowns.n_attitude and "reference" in system.state.tables):
        return 0.0
    return LEAK_WITH_GAMMA if system.unknowns.terms["G"] else LEAK


def _fall(system: ReducedSystem, memory: Memory, rhs: Floats) -> float:
    """No further than the end needs. The size of the coming update is guessed from that of the last."""
    last_rho, memory.rho = memory.rho, float(rhs @ system.preconditioner.apply(rhs, coarse=False))
    if memory.evaluations == 1:
        return FIRST_FALL
    if not (memory.frozen and memory.sizes and memory.sizes[-1] and memory.rho > 0 and last_rho > 0):
        return USUAL_FALL if memory.frozen else OPEN_FALL
    expected = memory.sizes[-1] * math.sqrt(memory.rho / last_rho)
    return min(max(0.1 * system.options.tolerance_mas / expected, USUAL_FALL), LAST_FALL)


def _corrected(solve: Callable[[Floats], Floats], secants: list[Secant], rhs: Floats) -> Floats:
    if not secants:
        return solve(rhs)
    (step, product), curvature = secants[-1], secants[-1].step @ secants[-1].product
    length = step @ rhs / curvature
    rest = _corrected(solve, secants[:-1], rhs - length * product)
    return rest + (length - product @ rest / curvature) * step
