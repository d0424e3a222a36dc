"""Whether a global solution can be had, judged from the settings alone."""

import os

from ...errors import InputError
from ...models.units import SECOND_NS
from ...normal.blocks.attitude import powers_for
from ...simulator.recipe import Recipe

BYTES_PER_POWER = 2000  # for each knot interval; most of it holds sixteen directions and their sums
BYTES_PER_SOURCE = 2500


def machine_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def refuse_if_infeasible(recipe: Recipe, origin: str) -> None:
    if cause := recipe.sparseness:
        raise InputError(f"{origin}: {cause}")
    attitude = recipe.settings.attitude
    intervals = recipe.span_ns / SECOND_NS / attitude.knot_interval_s
    needed = intervals * powers_for(attitude.order) * BYTES_PER_POWER + recipe.n_sources * BYTES_PER_SOURCE
    if needed > machine_bytes():
        raise InputError(
            f"{origin}: {intervals:,.0f} knot intervals and {recipe.n_sources:,} sources need about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {machine_bytes() / 1e9:,.0f}. "
            "Raise attitude.knot_interval_s, or take fewer sources or years"
        )
