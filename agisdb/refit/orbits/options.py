"""What the user asks of an orbit fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

from ...engine.source_files import SOURCE_MODELS
from ...errors import InputError
from ...orbits.kepler import PERIODS_DAYS
from ...solver.options import choice
from ...udfs.weights import MODES

if TYPE_CHECKING:
    from ...orbits.posterior.prior import OrbitPrior

ORBIT_MODELS = ("orbit", "auto")
PERIOD_LIMITS_DAYS = (0.1, 1e6)
# An earlier catalogue makes the baseline five times as long.
PERIODS_WITH_PRIOR_DAYS = (PERIODS_DAYS[0], 1e5)
SIZES_MAS, SIZE_LIMITS_MAS = (1e-3, 1e3), (1e-6, 1e5)
SEARCHES_PER_TASK, POSTERIORS_PER_TASK = 256, 64


@dataclass(frozen=True)
class OrbitOptions:
    model: str
    weights: str | None
    all_rows: bool
    periods: tuple[float, float]
    jitter: bool
    posterior: bool = False
    sizes: tuple[float, float] = SIZES_MAS
    eccentricities: str = "uniform"
    seed: int = 0
    keeps_samples: bool = False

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

    @cached_property
    def orbit_prior(self) -> "OrbitPrior":
        from ...orbits.posterior.prior import OrbitPrior

        return OrbitPrior(self.periods, self.sizes, self.eccentricities)

    @property
    def sources_per_task(self) -> int | None:
        """None leaves a group whole, as it was read."""
        if self.posterior:
            return POSTERIORS_PER_TASK if self.model == "orbit" else SEARCHES_PER_TASK
        return SEARCHES_PER_TASK if self.model == "orbit" else None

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
    has_prior: bool = False,
) -> OrbitOptions | None:
    """None for a linear model, which takes no periods, jitter, velocities or photometry."""
    if has_photometry and (model or "").lower() != "auto":
        raise InputError("--epoch-photometry tells variable stars from orbits: add --model auto")
    if choice("model", model or "6p", (*SOURCE_MODELS, *ORBIT_MODELS)) in ORBIT_MODELS:
        span = PERIODS_WITH_PRIOR_DAYS if periods is None and has_prior else periods
        return OrbitOptions.of(str(model), weights, all_rows, span, jitter)
    for option, is_given in (
        ("--epoch-rv", has_epoch_rv),
        ("--periods", periods is not None),
        ("--jitter", jitter),
    ):
        if is_given:
            raise InputError(f"{option} is for orbits: add --model orbit or --model auto")
    return None


def with_posterior(
    options: OrbitOptions | None,
    posterior: bool,
    sizes: str | Sequence[float] | None,
    eccentricities: str | None,
    seed: int | None,
    has_samples: bool,
) -> OrbitOptions | None:
    if not posterior:
        given = {
            "sizes": sizes,
            "eccentricities": eccentricities,
            "seed": seed,
            "samples": has_samples or None,
        }
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(f"--{name} is for a posterior: add --posterior")
        return options
    if options is None:
        raise InputError("--posterior is for orbits: add --model orbit or --model auto")
    from ...orbits.posterior.prior import ECCENTRICITIES

    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"the seed must be a whole number, 0 or more, not {seed!r}")
    return replace(
        options,
        posterior=True,
        sizes=SIZES_MAS if sizes is None else size_range(sizes),
        eccentricities=choice(
            "eccentricities", "uniform" if eccentricities is None else eccentricities, tuple(ECCENTRICITIES)
        ),
        seed=int(seed or 0),
        keeps_samples=has_samples,
    )


def _pair(given: str | Sequence[float], unit: str) -> tuple[float, float]:
    """NaN unless it is two numbers."""
    try:
        parts = given.split(",") if isinstance(given, str) else given
        first, second = (float(each.to_value(unit) if hasattr(each, "to_value") else each) for each in parts)
    except (TypeError, ValueError):
        return math.nan, math.nan
    return first, second


def period_range(given: str | Sequence[float]) -> tuple[float, float]:
    (shortest, longest), (low, high) = _pair(given, "d"), PERIOD_LIMITS_DAYS
    if not low <= shortest < longest <= high:
        raise InputError(
            f"periods {given!r}: give the shortest and the longest, in days from {low:g} to {high:,.0f}, "
            "such as 10,10000"
        )
    return shortest, longest


def size_range(given: str | Sequence[float]) -> tuple[float, float]:
    (smallest, largest), (low, high) = _pair(given, "mas"), SIZE_LIMITS_MAS
    if not low <= smallest < largest <= high:
        raise InputError(
            f"sizes {given!r}: give the smallest and the largest semi-major axis, in mas from {low:g} to "
            f"{high:,.0f}, such as 0.001,1000"
        )
    return smallest, largest
