"""Plots of one source's posterior."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from ...orbits.posterior.columns import PERCENTS
from ...refit.companions.elements import star_of
from ...refit.companions.posterior import draws_of
from .. import style
from ..reader import Reader
from ..style import BLUE, GREY, ORANGE
from .orbit import chosen

LABELS = {
    "period": "Period [d]",
    "eccentricity": "Eccentricity",
    "semi_major_axis": "Semi-major axis [mas]",
    "inclination": "Inclination [deg]",
    "parallax": "Parallax [mas]",
    "mass_function": "Mass function [M☉]",
    "companion_mass": "Companion's mass [M☉]",
}
ALWAYS_LINEAR = ("eccentricity", "inclination", "parallax")
BINS, LOGARITHMIC_FROM = 36, 8.0  # The second is the ratio of an axis's ends.
DOTS, BANDS, FEWEST_IN_A_BAND = 3000, 16, 100
SHADES = LinearSegmentedColormap.from_list("posterior", ["white", BLUE, "#002238"])


def _mass_name(draws: dict[str, np.ndarray]) -> str:
    return "companion_mass" if "companion_mass" in draws else "mass_function"


def _edges(name: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Of the bins, and the scale of their axis."""
    low, high = np.percentile(values[np.isfinite(values)], [0.1, 99.9])
    if name not in ALWAYS_LINEAR and high > LOGARITHMIC_FROM * low > 0:
        return np.geomspace(low, high, BINS + 1), "log"
    return np.linspace(low, high, BINS + 1), "linear"


def _draws(reader: Reader, source_id: int | None, *star: Any) -> tuple[str, dict[str, np.ndarray]]:
    """With a title. ``star`` is its mass, the error of that, and the flux ratio."""
    source = chosen(reader, source_id)
    draws = draws_of(source, star_of(source.source_id, *star))
    reader.require(
        np.isfinite(draws["mass_function"]).any(), f"positive parallax of source {source.source_id}"
    )
    return f"Source {source.source_id}: ln(Bayes factor) {source.solution['log_bayes_factor']:,.1f}", draws


def corner(reader: Reader, ax: Axes, source_id: int | None, *star: Any) -> None:
    """The panels are insets of ``ax``."""
    title, draws = _draws(reader, source_id, *star)
    names = [*list(LABELS)[:5], _mass_name(draws)]
    bins, side = [_edges(name, draws[name]) for name in names], 1 / len(names)
    ax.set_axis_off()
    ax.set_title(title)
    for column, row in combinations_with_replacement(range(len(names)), 2):
        panel = ax.inset_axes((column * side, 1 - (row + 1) * side, 0.93 * side, 0.93 * side))
        across, (edges, scale) = draws[names[column]], bins[column]
        panel.set(xscale=scale, xlim=edges[[0, -1]])
        if row == column:
            panel.stairs(np.histogram(across, edges)[0], edges, color=BLUE, fill=True, alpha=0.6)
            for value in np.percentile(across, PERCENTS, method="inverted_cdf"):
                panel.axvline(value, color=GREY, linestyle=":", linewidth=0.8)
            panel.set_yticks([])
        else:
            counts = np.histogram2d(draws[names[row]], across, (bins[row][0], edges))[0]
            panel.pcolormesh(edges, bins[row][0], np.sqrt(counts), cmap=SHADES, rasterized=True)
            panel.set_yscale(bins[row][1])
        for axis, number, is_outer in (
            (panel.xaxis, column, row == len(names) - 1),
            (panel.yaxis, row, column == 0),
        )[: 1 + (row != column)]:
            if bins[number][1] == "log":
                style.log_ticks(axis)
            else:
                axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
                axis.set_major_formatter("{x:.8g}")
            axis.set_label_text(LABELS[names[number]].replace(" [", "\n[") * is_outer, size="small")
            axis.set_tick_params(labelsize="x-small", label1On=is_outer)
        panel.tick_params(axis="x", labelrotation=30)


def allowed_companions(reader: Reader, ax: Axes, source_id: int | None, *star: Any) -> None:
    title, draws = _draws(reader, source_id, *star)
    periods, masses = draws["period"], draws[_mass_name(draws)]
    (edges, across), (limits, up) = _edges("period", periods), _edges("mass_function", masses)
    ax.plot(periods[:DOTS], masses[:DOTS], ".", ms=2, color=BLUE, alpha=0.3, label="Draws", rasterized=True)
    edges = (np.geomspace if across == "log" else np.linspace)(edges[0], edges[-1], BANDS + 1)
    bands, places = np.full((BANDS, len(PERCENTS)), np.nan), np.digitize(periods, edges) - 1
    for number in range(BANDS):
        if len(own := masses[places == number]) >= FEWEST_IN_A_BAND:
            bands[number] = np.percentile(own, PERCENTS, method="inverted_cdf")
    middles = np.sqrt(edges[1:] * edges[:-1])
    ax.fill_between(
        middles, *bands.T[[0, -1]], color=ORANGE, alpha=0.2, linewidth=0, label="68 % at each period"
    )
    ax.plot(middles, bands[:, 1], color=ORANGE, label="Median")
    style.label(ax, title, LABELS["period"], LABELS[_mass_name(draws)])
    ax.set(xscale=across, yscale=up, xlim=edges[[0, -1]], ylim=limits[[0, -1]])
    style.headroom(ax, 0.14)
    for axis in (axis for axis, scale in ((ax.xaxis, across), (ax.yaxis, up)) if scale == "log"):
        style.log_ticks(axis)
    style.legend(ax, 3, "upper center")
