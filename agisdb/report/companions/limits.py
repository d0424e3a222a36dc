"""The plot of a source's detection limits."""

import pyarrow as pa
from matplotlib.axes import Axes

from ...errors import InputError
from .. import style
from ..reader import floats
from ..style import BLUE, ORANGE


def detection_limits(ax: Axes, limits: pa.Table) -> None:
    """In masses, if the table has them."""
    if not isinstance(limits, pa.Table) or "a0_orbit_90" not in limits.column_names or not len(limits):
        raise InputError("limits must be the table that detection_limits returns")
    if len(limits["source_id"].unique()) > 1:
        raise InputError("limits must be those of one source: filter them, or plot the completeness of all")
    periods, in_mass = floats(limits, "period"), "mass_orbit_90" in limits.column_names
    for level, text, colour in (("detected", "Not single", ORANGE), ("orbit", "Given an orbit", BLUE)):
        width = 2.5 if level == "detected" else 1.0  # at short periods the other lies on it
        half, most = (floats(limits, f"{'mass' if in_mass else 'a0'}_{level}_{share}") for share in (50, 90))
        ax.fill_between(periods, half, most, color=colour, alpha=0.12, linewidth=0)
        ax.plot(periods, most, ".-", color=colour, linewidth=1.2 * width, markersize=4, label=f"{text}: 90 %")
        ax.plot(periods, half, ".:", color=colour, linewidth=0.7 * width, markersize=2, label=f"{text}: 50 %")
    size = "Companion's mass [M☉]" if in_mass else "Semi-major axis of the photocentre [mas]"
    style.label(ax, f"Detection limits of source {limits['source_id'][0]}", "Period [d]", size)
    ax.set(xscale="log", yscale="log")
    style.headroom(ax, 0.15)
    style.log_ticks(ax.xaxis)
    style.log_ticks(ax.yaxis)
    style.legend(ax, 2, "upper center")
