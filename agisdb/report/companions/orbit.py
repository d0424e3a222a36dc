"""Plots of one source's orbit: how it was found, and how it fits."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from ...formats.text_writers import with_error
from ...orbits import search
from ...orbits.kepler import YEAR_DAYS, offsets_mas, velocity_km_s
from ...query.orbits.motion import ELEMENTS
from ...query.orbits.velocities import OF_VELOCITY
from ...refit.companions.elements import require_orbit
from ...refit.companions.source import Source, checked_id
from .. import style
from ..reader import Reader
from ..source import draw_transits
from ..style import BLUE, GREEN, GREY, ORANGE, PURPLE

PHASE = "Phase from periastron"


def chosen(reader: Reader, source_id: int | None) -> Source:
    """By default the one with the most significant orbit."""
    if source_id is None:
        reader.require(reader.state.has("orbits"), "orbits: solve it with the model orbit or auto")
        best = reader.step("orbits/best", count=1)["source_id"].to_pylist()
        reader.require(best, "source with an orbit")
        (source_id,) = best
    wanted = checked_id(source_id)
    if reader.last_source is None or reader.last_source.source_id != wanted:
        reader.last_source = Source.of(reader.session, wanted)
    return reader.last_source


def _orbiting(reader: Reader, source_id: int | None) -> Source:
    require_orbit(source := chosen(reader, source_id))
    return source


def _phase(source: Source, days: np.ndarray) -> np.ndarray:
    """From -0.5 to 0.5, which keeps a passage of periastron in one piece."""
    return ((days - source.solution["t_periastron"]) / source.solution["period"] + 0.5) % 1 - 0.5


def _one_revolution(source: Source) -> np.ndarray:
    """Days, closer together where the motion is fast."""
    found, anomaly = source.solution, np.linspace(-np.pi, np.pi, 721)
    return found["t_periastron"] + found["period"] * (anomaly - found["eccentricity"] * np.sin(anomaly)) / (
        2 * np.pi
    )


def _period_text(source: Source) -> str:
    return f"{with_error(source.solution['period'], source.solution['period_error'])} d"


def periodogram(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = chosen(reader, source_id)
    count = len(source.transits.days)
    reader.require(
        count >= search.MIN_TRANSITS, f"periodogram of source {source.source_id}: too few transits"
    )
    found = search.periodogram(source.transits, source.periods)
    ax.plot(found.period_days, found.chi2_orbit, color=BLUE, linewidth=0.8, label="Eccentric")
    ax.plot(found.period_days, found.chi2_circular, color=GREY, linewidth=0.5, alpha=0.6, label="Circular")
    ax.axhline(found.chi2_single, color=GREY, linestyle="--", linewidth=0.8, label="Single star")
    if source.has_orbit:
        ax.axvline(source.solution["period"], color=ORANGE, linewidth=3, alpha=0.35, zorder=1, label="Fit")
    (chance,) = search.search(source.transits, source.periods).false_alarm_probability
    title = f"Source {source.source_id}: false alarm {f'{chance:.1g}' if chance > 1e-99 else '< 1e-99'}"
    style.label(ax, title, "Period [d]", f"χ² of {count} transits")
    ax.set(xscale="log", yscale="log", xlim=source.periods)
    ax.invert_yaxis()
    style.headroom(ax, 0.14)
    style.log_ticks(ax.xaxis)
    style.log_ticks(ax.yaxis)
    style.legend(ax, 4, "upper center")


def orbit(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = _orbiting(reader, source_id)
    found, transits = source.solution, source.weighted_residuals

    def places_mas(days: np.ndarray) -> np.ndarray:
        return np.column_stack(offsets_mas(days, *(found[name] for name in ELEMENTS)))

    ax.plot(
        *places_mas(_one_revolution(source)).T, color=GREY, linewidth=1, label=f"Fit: {_period_text(source)}"
    )
    ax.plot(0, 0, "+", color=GREY, markersize=9, label="Barycentre")
    periastron = places_mas(np.array([found["t_periastron"]]))[0]
    ax.plot([0, periastron[0]], [0, periastron[1]], ":", color=GREY, linewidth=1, label="To periastron")
    years = found["ref_epoch"] + transits.days / YEAR_DAYS
    along = transits.design[:2].T
    draw_transits(ax, places_mas(transits.days), along, transits.centroid_mas, transits.weight**-0.5, years)
    ax.set_title(f"Source {source.source_id}")
    ax.update_datalim([(0, ax.dataLim.y1 + 0.2 * max(ax.dataLim.size))])  # room for the legend
    ax.autoscale_view()
    style.legend(ax, 2, "upper center")


def orbit_residuals(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = _orbiting(reader, source_id)
    transits = source.weighted_residuals
    phase, errors = _phase(source, transits.days), transits.weight**-0.5
    ax.errorbar(phase, transits.centroid_mas, errors, fmt="o", ms=3.5, elinewidth=0.8, color=BLUE)
    ax.axhline(0, color=GREY, linewidth=0.6)
    title = f"Source {source.source_id}: UWE {source.solution['uwe']:.2f}"
    style.label(ax, title, f"{PHASE}, of {_period_text(source)}", "Along-scan residual [mas]")
    ax.set_xlim(-0.5, 0.5)


def name_of(velocities: dict) -> str:
    """Of one row of the step ``orbits/velocities``."""
    return style.plain(velocities["instrument"] or "Velocities") + ", companion" * (
        velocities["component"] == 2
    )


def velocities(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = _orbiting(reader, source_id)
    found = source.solution
    reader.require(
        found["rv_n_obs"], f"radial velocities of source {source.source_id}: solve with --epoch-rv"
    )
    amplitude = found["semi_amplitude_primary"]

    def curve(days: np.ndarray, size: float) -> np.ndarray:
        return velocity_km_s(
            days, *(size if name == OF_VELOCITY[-1] else found[name] for name in OF_VELOCITY)
        )

    amplitudes = {1: amplitude, 2: -(found["semi_amplitude_secondary"] or 0.0)}
    days = _one_revolution(source)
    phases = (days - found["t_periastron"]) / found["period"]
    label = f"Fit: K = {with_error(amplitude, found['semi_amplitude_primary_error'])} km/s"
    ax.plot(phases, curve(days, amplitude), color=GREY, linewidth=1, label=label)
    if amplitudes[2]:
        ax.plot(phases, curve(days, amplitudes[2]), "--", color=GREY, linewidth=1)
    instruments = reader.step("orbits/velocities", source_id=source.source_id).to_pylist()
    for own, colour, marker in zip(instruments, cycle((BLUE, ORANGE, GREEN, PURPLE)), cycle("os^Dv")):
        days = np.array(own["days"]) - (found["ref_epoch"] - 2010) * YEAR_DAYS
        # Zero points, a trend and a second orbit are off these velocities.
        speeds = own["residual"] + curve(days, amplitudes[own["component"]])
        ax.errorbar(
            _phase(source, days),
            speeds,
            own["error"],
            fmt=marker,
            ms=3.5,
            elinewidth=0.8,
            color=colour,
            label=name_of(own),
        )
    style.label(
        ax,
        f"Source {source.source_id}",
        f"{PHASE}, of {_period_text(source)}",
        "Radial velocity less zero point [km/s]",
    )
    ax.set_xlim(-0.5, 0.5)
    style.headroom(ax, 0.06 + 0.07 * (1 + len(instruments) // 3))
    style.legend(ax, 3, "upper center")
