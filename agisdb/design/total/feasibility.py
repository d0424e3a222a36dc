"""Whether a global solution can be had, judged from the settings alone."""

import os

from ...errors import InputError
from ...models.units import SECOND_NS
from ...simulator.focal_plane import field_length_mm
from ...simulator.recipe import Recipe
from ...solver.blocks.attitude import powers_for
from ...solver.findings.diagnosis import CCDS_PER_TRANSIT, GOOD_TRANSITS_PER_INTERVAL

BYTES_PER_POWER = 2000  # for each knot interval; most of it holds sixteen directions and their sums
BYTES_PER_SOURCE = 2500


def machine_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def refuse_if_infeasible(recipe: Recipe, origin: str) -> None:
    _refuse_if_too_sparse(recipe, origin)
    attitude = recipe.settings.attitude
    intervals = recipe.span_ns / SECOND_NS / attitude.knot_interval_s
    needed = intervals * powers_for(attitude.order) * BYTES_PER_POWER + recipe.n_sources * BYTES_PER_SOURCE
    if needed > machine_bytes():
        raise InputError(
            f"{origin}: {intervals:,.0f} knot intervals and {recipe.n_sources:,} sources need about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {machine_bytes() / 1e9:,.0f}. "
            "Raise attitude.knot_interval_s, or take fewer sources or years"
        )


def _refuse_if_too_sparse(recipe: Recipe, origin: str) -> None:
    """Each knot interval has three angles to fix, and a transit gives two in each that its CCDs meet."""
    interval_s, span_s = recipe.settings.attitude.knot_interval_s, recipe.span_ns / SECOND_NS
    speed_mm_s = 1000 * recipe.settings.instrument.focal_length_m * recipe.law.spin_rad_s
    reach = min(1 + field_length_mm(recipe.simulation) / speed_mm_s / interval_s, CCDS_PER_TRANSIT)
    of_source = recipe.transits_per_second * interval_s
    if recipe.n_sources * (reach * of_source - 5 * interval_s / span_s) < 2:
        wanted = GOOD_TRANSITS_PER_INTERVAL / of_source
        raise InputError(
            f"{origin}: the attitude is undetermined: {recipe.n_sources:,} sources give a knot interval of "
            f"{interval_s:g} s only {recipe.n_sources * of_source:.2g} transits. Take "
            f"{float(f'{wanted:.2g}'):,.0f} sources or more, raise attitude.knot_interval_s"
            + ", or lower the scale"
            * (recipe.simulation.scan.law != "gaia")
        )
