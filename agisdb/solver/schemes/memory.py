"""What all schemes share: their memory, and the pass that renews the weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ...engine.passes import Outcome
from ...udfs.support.jit import Floats
from ..system import Evaluation, ReducedSystem

# In standard errors of the parallax. A simple iteration moves only part of the way, so it must move less.
SETTLED_UPDATE = {"si": 2e-4, "asi": 2e-4, "cg": 2e-3, "hybrid": 2e-3, "two-level": 2e-3}
SETTLED_NOISE = 0.01
MAX_RENEWALS = {"si": 200, "asi": 200, "cg": 12, "hybrid": 14, "two-level": 14}


@dataclass
class Memory:
    """Stored with each iteration, so that a solve that was stopped goes on as if it never was."""

    frozen: bool
    renewals: int = 0
    unsettled: float = 0.0  # what the last renewal did to the parallaxes, in their errors
    evaluations: int = 0
    objective: float = 0.0
    measured_objective: float = 0.0  # the last that a pass gave; conjugate steps predict the others
    missed: float = 0.0  # the largest error of such a prediction in this run
    n_primary: int = 0
    settled: bool = False  # the last steps were below the tolerance
    first_update: float = 0.0
    # Conjugate gradients, within a run:
    in_run: bool = False
    rho: float = 0.0
    largest: float = 0.0
    quiet: int = 0
    # Two levels:
    last_move: float = 0.0  # like ``unsettled``, while the weights are open too
    drift: float = 0.0  # the sum of those since the table was written
    noise_drift: float = 0.0  # the most that the attitude noise has changed a weight since, as a logarithm
    gain: float = 0.0  # what the last step took from the objective
    gains: list[float] = field(default_factory=list)  # the latest, since the weights were last open
    gives_up: bool = False  # the table misleads, and conjugate gradients have taken over
    # Simple iterations and two levels, latest last:
    factors: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    vectors: dict[str, Floats] = field(default_factory=dict)


class Step(NamedTuple):
    kind: str
    outcome: Outcome
    converged: bool = False
    inner_steps: int = 0


# Called before an evaluating pass that should see a frame, and features, that are up to date.
Refresh = Callable[[], None]


def evaluate(system: ReducedSystem, memory: Memory, **options: float | bool) -> Evaluation:
    here = system.evaluate(reweigh=not memory.frozen, **options)  # type: ignore[arg-type]
    if not memory.frozen:
        memory.renewals += 1
        scheme, moved = system.options.scheme, here.outcome.significance.size
        settled = moved < SETTLED_UPDATE[scheme] and here.noise_change < SETTLED_NOISE
        memory.frozen = (settled and memory.renewals > 1) or memory.renewals >= MAX_RENEWALS[scheme]
        memory.unsettled = moved if memory.frozen else 0.0
    memory.evaluations += 1
    memory.objective, memory.n_primary = here.outcome.objective, here.outcome.n_sources
    memory.measured_objective, memory.missed = memory.objective, 0.0
    return here
