"""The iteration schemes. Each yields after every iteration, and keeps what it needs in a ``Checkpoint``."""

from collections.abc import Iterator

from ..system import ReducedSystem
from .checkpoint import Checkpoint
from .conjugate import conjugate_gradients, hybrid
from .simple import simple_iterations
from .step import Refresh, Step
from .two_level import two_level

_BEYOND_SOURCES = {"two-level": two_level, "cg": conjugate_gradients, "hybrid": hybrid}


def steps(system: ReducedSystem, checkpoint: Checkpoint, refresh: Refresh) -> Iterator[Step]:
    schemes = _BEYOND_SOURCES if system.unknowns.exist else {}
    return schemes.get(system.options.scheme, simple_iterations)(system, checkpoint, refresh)
