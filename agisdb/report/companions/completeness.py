"""The plot of a completeness map."""

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from ...errors import InputError
from ...refit.survey.maps import changing_part, grid_of, levels_of
from ...refit.survey.sample import MASSES
from ...solver.options import choice
from .. import style

TITLES = {"detected": "Not single", "orbit": "Given an orbit", "candidate": "Candidates"}
LINES = (10, 50, 90)


def completeness(ax: Axes, table: pa.Table, level: str | None) -> None:
    """By default at the strictest level that the table has."""
    is_map = isinstance(table, pa.Table) and {"orbit", "n_sources"} <= set(table.column_names)
    if not is_map or not len(table) or len(table) != len(MASSES) * len(table["period"].unique()):
        raise InputError("map must be the table of that name which completeness returns")
    levels = levels_of(table)
    level = choice("level", level or levels[-1], levels)
    periods, grid, chances = grid_of(table)
    shown = changing_part(chances)
    percent = 100 * chances[levels.index(level), :, shown].T
    # The map is interpolated between the periods that were computed, which get a mark at the top.
    ax.plot(
        periods,
        np.ones(len(periods)),
        "v",
        color=style.ORANGE,
        transform=ax.get_xaxis_transform(),
        clip_on=False,
        markersize=4,
    )
    if len(periods) == 1:  # One period is drawn as a band.
        periods = periods * np.array([0.9, 1.1])
        percent = np.tile(percent, 2)
    filled = ax.contourf(periods, grid[shown], np.minimum(percent, 100), np.arange(0, 101, 10), cmap="Blues")
    reached = [line for line in LINES if percent.min() < line < percent.max()]
    is_in_mass = "companion_mass" in table.column_names
    size = "Companion's mass [M☉]" if is_in_mass else "Semi-major axis of the photocentre [mas]"
    style.label(
        ax, f"{TITLES[level]}: completeness of {table['n_sources'][0].as_py():,} sources", "Period [d]", size
    )
    ax.set(xscale="log", yscale="log")
    if reached:
        lines = ax.contour(periods, grid[shown], percent, reached, colors=style.ORANGE, linewidths=1.0)
        ax.clabel(lines, fmt="%d %%", fontsize="small")
    style.log_ticks(ax.xaxis)
    style.log_ticks(ax.yaxis)
    ax.figure.colorbar(filled, cax=ax.inset_axes((1.02, 0, 0.03, 1)), format="%d %%")
