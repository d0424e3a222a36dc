"""Plots that show whether a source's residuals follow the scan angle, its flux or the scanning law."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from ...orbits import search
from ...orbits.kepler import YEAR_DAYS
from ...refit.companions.source import Source
from .. import source as of_source
from .. import style
from ..reader import Reader
from ..style import BLUE, GREEN, GREY, ORANGE, PURPLE
from . import orbit

RESIDUAL = "Along-scan residual [mas]"
PRECESSION_DAYS = 63.0
# The scan angle of a star recurs at sums of multiples of the yearly and the precession frequency.
SCANNING_PERIODS_DAYS = [
    1 / (yearly / YEAR_DAYS + turns / PRECESSION_DAYS)
    for yearly, turns in ((1, 0), (2, 0), (4, 0), (0, 1), (2, 1), (0, 2), (0, 3))
]


def _draw_residuals(ax: Axes, source: Source, places: np.ndarray, label: str) -> None:
    """About the source's own model, and in grey about a single star if it has another."""
    transits = source.weighted_residuals
    if source.solution.get("solution_type") not in (None, "5p", "6p"):
        ax.plot(
            places,
            source.single_star_residuals_mas,
            "x",
            ms=4,
            color=GREY,
            alpha=0.6,
            label="About a single star",
        )
    errors, own = transits.weight**-0.5, source.solution.get("solution_type") or "fit"
    ax.errorbar(
        places,
        transits.centroid_mas,
        errors,
        fmt="o",
        ms=3.5,
        elinewidth=0.8,
        color=BLUE,
        label=f"About its model: {own}",
    )
    ax.axhline(0, color=GREY, linewidth=0.6)
    style.label(ax, f"Source {source.source_id}", label, RESIDUAL)
    style.headroom(ax, 0.14)
    style.legend(ax, 2, "upper center")


def residuals_by_scan_angle(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = orbit.chosen(reader, source_id)
    east, north = source.weighted_residuals.design[:2]
    _draw_residuals(ax, source, np.degrees(np.arctan2(east, north)), "Scan angle [deg]")
    ax.set(xlim=(-180, 180), xticks=range(-180, 181, 60))


def residuals_by_flux(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = orbit.chosen(reader, source_id)
    flux = source.flux
    reader.require(
        np.isfinite(flux).any(), f"photometry of source {source.source_id}: solve with --epoch-photometry"
    )
    _draw_residuals(ax, source, flux / np.nanmedian(flux), "G flux over its median")


def residual_periodogram(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = orbit.chosen(reader, source_id)
    transits = source.weighted_residuals
    reader.require(
        len(transits.days) >= search.MIN_TRANSITS,
        f"periodogram of source {source.source_id}: too few transits",
    )
    periods, gains = search.circular_periodogram(transits, source.periods)
    ax.plot(periods, gains, color=BLUE, linewidth=0.7, label="Best circular orbit")
    ax.vlines(
        SCANNING_PERIODS_DAYS,
        0,
        0.86,
        transform=ax.get_xaxis_transform(),
        color=GREEN,
        linestyle=":",
        linewidth=1,
        label="Scanning law",
    )
    if source.has_orbit:
        ax.axvline(
            source.solution["period"],
            ymax=0.86,
            color=ORANGE,
            linewidth=3,
            alpha=0.35,
            zorder=1,
            label="Fitted orbit",
        )
    style.label(ax, f"Source {source.source_id}: residuals", "Period [d]", "Gain in χ²")
    ax.set(xscale="log", xlim=source.periods, ylim=(0, 1.2 * max(gains.max(), 30)))
    style.log_ticks(ax.xaxis)
    style.legend(ax, 3, "upper center")


def velocity_residuals(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = orbit.chosen(reader, source_id)
    reader.require(
        source.solution.get("rv_n_obs"),
        f"radial velocities of source {source.source_id}: solve with --epoch-rv",
    )
    sets = reader.step("orbits/velocities", source_id=source.source_id).to_pylist()
    for own, colour, marker in zip(sets, cycle((BLUE, ORANGE, GREEN, PURPLE)), cycle("os^Dv")):
        years = 2010 + np.array(own["days"]) / YEAR_DAYS
        ax.errorbar(
            years,
            own["residual"],
            own["error"],
            fmt=marker,
            ms=3.5,
            elinewidth=0.8,
            color=colour,
            label=orbit.name_of(own),
        )
    ax.axhline(0, color=GREY, linewidth=0.6)
    style.label_by_time(ax, f"Source {source.source_id}", "Velocity residual [km/s]")
    style.headroom(ax, 0.06 + 0.07 * (1 + len(sets) // 3))
    style.legend(ax, 3, "upper center")


def panels_of(source: Source) -> list[Callable[..., None]]:
    """All the plots that apply to a source."""
    has_velocities = bool(source.solution.get("rv_n_obs"))
    has_search = len(source.transits.days) >= search.MIN_TRANSITS
    wanted = (
        (orbit.periodogram, has_search),
        (orbit.orbit, source.has_orbit),
        (orbit.orbit_residuals, source.has_orbit),
        (of_source.source_residuals, True),
        (residuals_by_scan_angle, True),
        (residual_periodogram, has_search),
        (orbit.velocities, has_velocities),
        (velocity_residuals, has_velocities),
        (residuals_by_flux, np.isfinite(source.flux).any()),
    )
    return [draw for draw, applies in wanted if applies]
