"""The options of a solve, checked against the database."""

import re
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..engine.source_files import SOURCE_MODELS
from ..errors import InputError
from ..store.state import State
from ..udfs.weights import MODES

SCHEMES = ("auto", "two-level", "hybrid", "si", "asi", "cg")
TOLERANCE_MAS = 1e-6


def choice(what: str, given: str, allowed: Any) -> str:
    if given.lower() not in allowed:
        raise InputError(f"unknown {what} {given!r}: choose from {', '.join(allowed)}")
    return given.lower()


def refuse_orbits(state: State, what: str) -> None:
    if state.has("orbits"):
        raise InputError(
            f"{state.root} is solved with orbits, and {what} need one model for all sources: "
            "tag it, and solve it with the model 5p or 6p"
        )


@dataclass(frozen=True)
class SolveOptions:
    blocks: str
    scheme: str
    weights: str
    order: str
    tolerance_mas: float
    model: str | None  # of the sources, for epoch astrometry
    all_rows: bool

    @classmethod
    def of(
        cls,
        state: State,
        blocks: str | None = None,
        scheme: str = "auto",
        weights: str | None = None,
        order: str = "S[ACG]",
        tolerance_mas: float = TOLERANCE_MAS,
        model: str | None = None,
        all_rows: bool = False,
    ) -> "SolveOptions":
        mission = state.is_mission
        blocks = ("SAC" if mission else "S") if blocks is None else blocks.upper()
        if "S" not in blocks or not set(blocks) <= set("SACG"):
            raise InputError(f"blocks {blocks!r}: give S and any of A, C and G, such as SAC")
        if not tolerance_mas > 0:
            raise InputError(f"the tolerance must be above zero, not {tolerance_mas}")
        options = cls(
            "".join(block for block in "SACG" if block in blocks),
            choice("scheme", scheme, SCHEMES),
            choice("weights", weights or ("decay" if mission else "archive"), MODES),
            "[SACG]" if order.lower() == "jacobi" else order.upper(),
            tolerance_mas,
            None if mission and model in (None, "5p") else choice("model", model or "6p", SOURCE_MODELS),
            all_rows,
        )
        options._check(state)
        return replace(options, scheme=options._fastest(state)) if options.scheme == "auto" else options

    def _fastest(self, state: State) -> str:
        """A hybrid solve that was stopped goes on as it was."""
        if self.blocks == "S" or not self._is_one_group:
            return "hybrid"
        was_hybrid = state.notes.get("solution") == replace(self, scheme="hybrid").as_notes()
        reasons = state.tables["iterations"]["stop_reason"] if was_hybrid else []
        return "hybrid" if len(reasons) and reasons[-1].as_py() != "converged" else "two-level"

    @property
    def _is_one_group(self) -> bool:
        return not self.is_jacobi and len(self.groups) == 1

    def _check(self, state: State) -> None:
        letters = self.order.replace("[", "").replace("]", "")
        well_formed = re.fullmatch(r"S(\[[ACG]+\]|[ACG])*|\[S[ACG]*\]", self.order)
        if not well_formed or len(set(letters)) < len(letters) or not set(self.blocks) <= set(letters):
            raise InputError(f"order {self.order!r}: give one such as S[ACG], SACG, S[AC]G or jacobi")
        if self.scheme in ("cg", "two-level") and not self._is_one_group:
            raise InputError(
                "conjugate gradients need the order S[ACG]; the schemes si, asi and hybrid take any"
            )
        if state.is_mission and (self.weights == "archive" or self.model or self.all_rows):
            raise InputError(
                f"{state.root} is a mission: archive weights, a source model and all rows "
                "are for epoch astrometry"
            )
        if not state.is_mission and "G" in self.blocks:
            raise InputError(
                f"{state.root} holds epoch astrometry, which has no global parameters: "
                "leave G out of the blocks"
            )
        if not state.is_mission and "C" in self.blocks and not state.settings.calibration:
            raise InputError(
                f"{state.root} has no calibration effects: declare them in a settings file, with --config"
            )

    @property
    def is_jacobi(self) -> bool:
        return self.order.startswith("[") and self.blocks != "S"

    @property
    def groups(self) -> list[str]:
        """The blocks after S, in the groups that are updated together."""
        groups = re.findall(r"\[[SACG]+\]|[ACG]", self.order)
        kept = ["".join(block for block in group if block in self.blocks[1:]) for group in groups]
        return [group for group in kept if group] or [""]

    @property
    def is_robust(self) -> bool:
        return self.weights in ("decay", "huber")

    def as_notes(self) -> dict[str, Any]:
        return asdict(self)
