"""What a scheme needs to go on. It is stored with each iteration, so a stopped solve loses nothing."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from ...store.state import State
from ...udfs.support.jit import Floats
from ..system import Evaluation
from ..table_plan import Detail
from ..weights.renewal import Weights

VECTORS = ("rhs", "direction", "sample")
Part = TypeVar("Part")


@dataclass
class SimpleCheckpoint:
    """The latest iterations, with the last one last. The vector ``sample`` holds some of its updates."""

    factors: list[float] = field(default_factory=list)  # By these the updates were multiplied.
    sizes: list[float] = field(default_factory=list)  # Those of the updates, in mas.


@dataclass
class ConjugateCheckpoint:
    """A *run* is the steps between two evaluating passes. The vectors ``rhs`` and ``direction`` are its."""

    in_run: bool = False
    largest: float = 0.0  # The size of the run's largest updates, in mas.
    quiet: int = 0  # The number of steps in a row whose updates were small enough to end the run.
    settled: bool = False  # The last run ended with updates below the tolerance.
    measured_objective: float = 0.0  # The last that a pass gave; the steps predict the others.
    missed: float = 0.0  # The largest error of such a prediction in this run.


class Phase(StrEnum):
    """Those of the two-level scheme, in their order."""

    RENEWING = "renewing"  # Each pass renews the robust weights.
    CONVERGING = "converging"  # The weights are frozen.
    CONVERGED = "converged"
    WITHOUT_TABLE = "without table"  # Even a full table has misled, so the inner solves make passes.


@dataclass
class TwoLevelCheckpoint:
    phase: Phase = Phase.RENEWING
    detail: Detail = Detail.COMPACT
    # The weights move on after a table is written. These two say how far they have moved from its own.
    drift: float = 0.0  # The sum of the parallax updates, in their errors.
    noise_drift: float = 0.0  # The most that the attitude noise has changed a weight, as a logarithm.
    tolerates_drift: bool = True  # No step has yet shown this mission to need a table for each renewal.

    def __post_init__(self) -> None:
        self.phase = Phase(self.phase)
        self.detail = Detail(self.detail)


@dataclass
class Checkpoint:
    weights: Weights
    evaluations: int = 0
    objective: float = 0.0
    n_primary: int = 0
    simple: SimpleCheckpoint = field(default_factory=SimpleCheckpoint)
    conjugate: ConjugateCheckpoint = field(default_factory=ConjugateCheckpoint)
    two_level: TwoLevelCheckpoint = field(default_factory=TwoLevelCheckpoint)
    vectors: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def stored_in(cls, state: State) -> "Checkpoint | None":
        if not (note := state.notes["memory"]):
            return None
        if "weights" not in note:
            note = _migrated(note)
        tables = {name: state.tables.get(f"memory_{name}") for name in VECTORS}
        parts = {
            "weights": _known_fields(Weights, note["weights"]),
            "simple": _known_fields(SimpleCheckpoint, note["simple"]),
            "conjugate": _known_fields(ConjugateCheckpoint, note["conjugate"]),
            "two_level": _known_fields(TwoLevelCheckpoint, note["two_level"]),
            "vectors": {name: np.array(table[name]) for name, table in tables.items() if table is not None},
        }
        return _known_fields(cls, {**note, **parts})

    def stored(self, state: State) -> State:
        """The state with this checkpoint in the note ``memory`` and the tables ``memory_*``."""
        note = {name: getattr(self, name) for name in ("evaluations", "objective", "n_primary")}
        note |= {
            name: asdict(getattr(self, name)) for name in ("weights", "simple", "conjugate", "two_level")
        }
        tables = {
            f"memory_{name}": pa.table({name: self.vectors[name]}) if name in self.vectors else None
            for name in VECTORS
        }
        return state.with_notes(memory=note).with_tables(**tables)

    def count(self, here: Evaluation, scheme: str, step_share: float = 1.0) -> None:
        """Note an evaluating pass, which may freeze the weights.

        After only a share of a step the sources move little, though the weights have not settled.
        """
        outcome = here.outcome
        self.weights.note_pass(outcome.significance.size / step_share, here.noise_change, scheme)
        self.evaluations += 1
        self.objective = outcome.objective
        self.n_primary = outcome.n_sources


def _known_fields(kind: type[Part], values: Mapping[str, Any]) -> Part:
    return kind(**{each.name: values[each.name] for each in fields(kind) if each.name in values})  # type: ignore[arg-type]


def _migrated(flat: Mapping[str, Any]) -> dict[str, Any]:
    """From the note of version 0.1.0, which has the fields of all schemes side by side.

    Its objective has no part of the attitude's restraint, and is not compared with a later one.
    """
    weights = {**flat, "last_move": flat.get("last_move") or flat.get("unsettled", 0.0)}
    return {**flat, "weights": weights, "simple": flat, "conjugate": flat, "two_level": {}}
