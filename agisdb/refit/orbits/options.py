"""What the user asks of an orbit fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...engine.source_files import SOURCE_MODELS
from ...errors import InputError
from ...orbits.kepler import PERIODS_DAYS
from ...solver.options import choice
from ...udfs.weights import MODES

ORBIT_MODELS = ("orbit", "auto")
PERIOD_LIMITS_DAYS = (0.1, 1e6)


@dataclass(frozen=True)
class OrbitOptions:
    model: str
    weights: str | None
    all_rows: bool
    periods: tuple[float, float]
    jitter: bool

    @classmethod
    def of(
        cls,
        model: str,
        weights: str | None = None,
        all_rows: bool = False,
        periods: str | Sequence[float] | None = None,
        jitter: bool = False,
    ) -> "OrbitOptions":
        weights = None if weights is None else choice("weights", weights, MODES)
        span = PERIODS_DAYS if periods is None else period_range(periods)
        return cls(choice("model", model, ORBIT_MODELS), weights, all_rows, span, jitter)

    @property
    def companion_weights(self) -> str:
        """The archive's excess noise is that of a single star, so it contains the companion's signal."""
        return self.weights or "formal"

    @property
    def single_weights(self) -> str:
        return self.weights or "archive"

    @property
    def is_robust(self) -> bool:
        return self.weights in ("decay", "huber")


def orbit_options(
    model: str | None,
    weights: str | None,
    all_rows: bool,
    periods: str | Sequence[float] | None,
    jitter: bool,
    has_epoch_rv: bool,
    has_photometry: bool = False,
) -> OrbitOptions | None:
    """None for a linear model, which takes none of the last four."""
    if has_photometry and (model or "").lower() != "auto":
        raise InputError("--epoch-photometry tells variable stars from orbits: add --model auto")
    if choice("model", model or "6p", (*SOURCE_MODELS, *ORBIT_MODELS)) in ORBIT_MODELS:
        return OrbitOptions.of(str(model), weights, all_rows, periods, jitter)
    for option, is_given in (
        ("--epoch-rv", has_epoch_rv),
        ("--periods", periods is not None),
        ("--jitter", jitter),
    ):
        if is_given:
            raise InputError(f"{option} is for orbits: add --model orbit or --model auto")
    return None


def period_range(given: str | Sequence[float]) -> tuple[float, float]:
    try:
        parts = given.split(",") if isinstance(given, str) else given
        shortest, longest = (
            float(each.to_value("d") if hasattr(each, "to_value") else each) for each in parts
        )
    except (TypeError, ValueError):
        shortest = longest = math.nan
    low, high = PERIOD_LIMITS_DAYS
    if not low <= shortest < longest <= high:
        raise InputError(
            f"periods {given!r}: give the shortest and the longest, in days from {low:g} to {high:,.0f}, "
            "such as 10,10000"
        )
    return shortest, longest
