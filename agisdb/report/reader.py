"""The aggregates that plots and tables show, all from one committed iteration."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..query.session import Session
from ..refit.companions.source import Source
from ..sql import statement

MAX_SOURCES = 1_000_000  # that medians and scatters are taken over
MAX_OBSERVATIONS = 4_000_000  # whose residuals are computed
REGIONS = 4
# Updates below the first are the rounding of doubles, and errors below the second that of times to 1 ns.
ROUNDING_OF_UPDATES_MAS, ROUNDING_OF_ERRORS_MAS = 2e-7, 1e-5
LEAST_WEIGHT = 0.2  # below it, an observation counts as rejected


class Absent(InputError):
    """The database lacks what a plot shows. The report leaves such a plot out."""


def floats(table: pa.Table, name: str) -> np.ndarray:
    """With NaN for null."""
    return table[name].cast(pa.float64()).to_numpy()


def choice(name: str, value: str, options: Mapping[str, Any]) -> Any:
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return options[value]


class Reader:
    last_source: Source | None = None  # It is kept, since several plots of one source follow each other.

    def __init__(self, session: Session) -> None:
        self.state, self.session = session.state, session
        self._answers: dict[str, pa.Table] = {}

    def query(self, text: str) -> pa.Table:
        if text not in self._answers:
            self._answers[text] = self.session.sql(text).to_arrow_table()
        return self._answers[text]

    def step(self, name: str, **parts: object) -> pa.Table:
        """A statement of sql/report. The parts are numbers and names of ours, never a user's text."""
        sample = f"hash(source_id) % {self.stride} = 0" if self.stride > 1 else "true"
        return self.query(statement(f"report/{name}", sample=sample, **parts))

    def require(self, condition: object, what: str) -> None:
        if not condition:
            raise Absent(f"{self.state.root} has no {what}")

    def require_solution(self) -> None:
        self.require(self.total("n_sources", "ok"), "solved source; run `agisdb solve`")

    def require_truth(self) -> None:
        self.require(self.has_truth, "truth to compare with")
        self.require_solution()

    def require_iterating(self) -> None:
        """A refit of the sources alone is done in one step, and its later updates are rounding errors."""
        self.require_solution()
        iterates = self.state.is_mission or self.has_solved("A") or self.has_solved("C")
        self.require(iterates, "updates to show: each of its sources was fitted by itself")

    @property
    def has_truth(self) -> bool:
        return bool(self.state.notes.get("has_truth"))

    def _are_below(self, view: str, column: str, size_mas: float) -> bool:
        (spread,) = self.step("spread", view=view, column=column).to_pylist()
        return bool(spread["n"]) and max(abs(spread["low"]), abs(spread["high"])) < size_mas

    @property
    def updates_are_rounding(self) -> bool:
        return self._are_below("catalogue", "parallax_update", ROUNDING_OF_UPDATES_MAS)

    @property
    def errors_are_rounding(self) -> bool:
        return self.has_truth and self._are_below("errors", "delta_parallax", ROUNDING_OF_ERRORS_MAS)

    def total(self, column: str, status: str | None = None) -> int:
        return sum(row[column] for row in self.step("census").to_pylist() if status in (None, row["status"]))

    def has_solved(self, block: str) -> bool:
        return any(block in blocks for blocks in self.iterations["blocks"].to_pylist())

    @property
    def iterations(self) -> pa.Table:
        return self.step("iterations")

    @cached_property
    def _partitions(self) -> list[dict[str, Any]]:
        return self.query(statement("report/partitions")).to_pylist()

    @property
    def n_sources(self) -> int:
        return sum(row["n_sources"] for row in self._partitions)

    @property
    def n_observations(self) -> int:
        return sum(row["n_observations"] for row in self._partitions)

    @property
    def stride(self) -> int:
        """Statistics of sources take one in so many."""
        return max(1, -(-self.n_sources // MAX_SOURCES))

    @cached_property
    def regions(self) -> list[str]:
        """Disjoint conditions that pick the residuals to compute: all, or those of a few partitions."""
        if self.n_observations <= MAX_OBSERVATIONS:
            return ["true"]
        key = "healpix" if self.state.is_mission else "source_id"
        rows = sorted(self._partitions, key=lambda row: row[f"{key}_min"])
        places = np.unique(((np.arange(REGIONS) + 0.5) * len(rows) / REGIONS).astype(int))
        conditions, start = [], rows[0][f"{key}_min"]
        for place in places:
            low, high = max(start, rows[place][f"{key}_min"]), rows[place][f"{key}_max"]
            if low <= high:
                conditions.append(f"{key} BETWEEN {low} AND {high}")
                start = high + 1
        return conditions
