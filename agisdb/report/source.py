"""Plots of one source: its track on the sky, and its residuals.

The track is the fitted model in the plane that touches the sky at the source's reference position: with p
and q towards east and north, and the observer at b (au), the offsets are pm t - parallax (p.b, q.b). A
transit measures one direction only, so it is drawn on the track, moved by its residual along the scan
direction z x r.
"""

from typing import Any

import erfa
import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.spatial.transform import Rotation

from ..models.units import DAY_NS, JD_2010, YEAR_NS
from ..orbits import kepler
from ..query.orbits.motion import ELEMENTS
from ..refit.companions.source import checked_id
from ..solver.stored_attitude import attitude_of
from . import style
from .reader import LEAST_WEIGHT, Reader, floats
from .style import BLUE, GREY, ORANGE

L2_OVER_EARTH = 1.01  # distances from the Sun


def _source(reader: Reader, source_id: int | None) -> dict[str, Any]:
    reader.require_solution()
    if source_id is None:
        chosen = reader.step("showpiece")["source_id"].to_pylist()
        reader.require(chosen, "solved source among those sampled")
        (source_id,) = chosen
    found = reader.step("source", source_id=checked_id(source_id)).to_pylist()
    reader.require(found, f"source {source_id}")
    reader.require(found[0]["status"] == "ok", f"solution for source {source_id}: {found[0]['status']}")
    return found[0]


def _transits(reader: Reader, source: dict[str, Any]) -> pa.Table:
    angle = "NULL" if reader.state.is_mission else "arg_min(scan_pos_angle, obs_time_tcb)"
    table = reader.step("transits", source_id=source["source_id"], scan_angle=angle)
    reader.require(np.isfinite(floats(table, "residual")).any(), f"residuals of source {source['source_id']}")
    return table


def _years(times_ns: np.ndarray) -> np.ndarray:
    return 2010 + times_ns / YEAR_NS


def _east_north(source: dict[str, Any]) -> np.ndarray:
    ra, dec = np.radians([source["ra"], source["dec"]])
    return np.array(
        [[-np.sin(ra), np.cos(ra), 0], [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]]
    )


def _observer_au(reader: Reader, times_ns: np.ndarray) -> np.ndarray:
    """Epoch astrometry has no orbit, so there Gaia is put at the L2 point."""
    if not reader.state.is_mission:
        return L2_OVER_EARTH * erfa.epv00(JD_2010, 365.25 * times_ns / YEAR_NS)[1]["p"]
    orbit = reader.state.tables["ephemeris"]
    known_ns = orbit["obs_time_tcb"].to_numpy()
    return np.column_stack([np.interp(times_ns, known_ns, floats(orbit, name)) for name in "xyz"])


def _offsets_mas(reader: Reader, source: dict[str, Any], times_ns: np.ndarray) -> np.ndarray:
    t = (_years(times_ns) - source["ref_epoch"])[:, None]
    offsets = -source["parallax"] * _observer_au(reader, times_ns) @ _east_north(source).T
    for name, factor in (("pm", t), ("accel_", t**2 / 2), ("deriv_accel_", t**3 / 6)):
        offsets += factor * [source.get(f"{name}{axis}") or 0.0 for axis in ("ra", "dec")]
    if source.get("period"):
        days = t[:, 0] * kepler.YEAR_DAYS
        offsets += np.column_stack(kepler.offsets_mas(days, *(source[name] for name in ELEMENTS)))
    return offsets


def _scan_directions(reader: Reader, source: dict[str, Any], transits: pa.Table) -> np.ndarray:
    """[transit, (east, north)]"""
    if not reader.state.is_mission:
        angle = np.radians(floats(transits, "scan_pos_angle"))
        return np.column_stack([np.sin(angle), np.cos(angle)])
    spin_axis = Rotation.from_quat(attitude_of(reader.state)(transits["obs_time_tcb"].to_numpy())).apply(
        [0, 0, 1]
    )
    east, north = _east_north(source)
    along = np.column_stack([spin_axis @ north, -spin_axis @ east])
    return along / np.linalg.norm(along, axis=1, keepdims=True)


def track(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = _source(reader, source_id)
    reader.require(source["ra"] is not None, f"position for source {source['source_id']}")
    transits = _transits(reader, source)
    transits = transits.filter(transits["residual"].is_valid())
    times_ns, along = transits["obs_time_tcb"].to_numpy(), _scan_directions(reader, source, transits)
    revolutions = (times_ns[-1] - times_ns[0]) / DAY_NS / (source.get("period") or np.inf)
    curve = _offsets_mas(
        reader, source, np.linspace(times_ns[0], times_ns[-1], 500 + min(int(40 * revolutions), 8000))
    )
    text = f"Fit: parallax {source['parallax']:.3f} ± {source['parallax_error']:.3f} mas"
    ax.plot(*curve.T, color=GREY, linewidth=1, label=text)
    residuals, errors = floats(transits, "residual"), floats(transits, "error")
    draw_transits(ax, _offsets_mas(reader, source, times_ns), along, residuals, errors, _years(times_ns))
    ax.set_title(f"Source {source['source_id']}")
    style.legend(ax)


def draw_transits(
    ax: Axes,
    fitted_mas: np.ndarray,
    along: np.ndarray,
    residuals: np.ndarray,
    errors: np.ndarray,
    years: np.ndarray,
) -> None:
    """On the sky, east to the left. The first two are [transit, (east, north)]."""
    seen, bars = fitted_mas + residuals[:, None] * along, errors[:, None] * along
    ax.add_collection(LineCollection(list(np.stack([seen - bars, seen + bars], 1)), colors=GREY, lw=0.8))
    points = ax.scatter(seen[:, 0], seen[:, 1], c=years, cmap="viridis", s=16, zorder=3, label="Transits")
    ax.figure.colorbar(points, ax=ax, label=style.YEAR, pad=0.02, fraction=0.05, format="{x:.9g}")
    style.label(ax, "", "ΔRA cos Dec [mas]", "ΔDec [mas]")
    ax.set_aspect("equal", adjustable="datalim")
    ax.xaxis.set_inverted(True)


def source_residuals(reader: Reader, ax: Axes, source_id: int | None = None) -> None:
    source = _source(reader, source_id)
    transits = _transits(reader, source)
    years = _years(transits["obs_time_tcb"].to_numpy())
    residuals, weights = (transits[name].combine_chunks() for name in ("ccd_residuals", "ccd_weights"))
    when = np.repeat(years, residuals.value_lengths().to_numpy())
    values, kept = residuals.flatten().to_numpy(), weights.flatten().to_numpy() >= LEAST_WEIGHT
    ax.plot(when[kept], values[kept], ".", color=GREY, alpha=0.35, markersize=3, label="CCDs")
    ax.errorbar(
        years,
        floats(transits, "residual"),
        floats(transits, "error"),
        fmt="o",
        ms=3.5,
        color=BLUE,
        label="Transits",
    )
    if not kept.all():
        low, high = ax.get_ylim()
        shown = ~kept & (low <= values) & (values <= high)
        beyond = np.sum(~kept & ~shown)
        text = f"Rejected ({beyond} off scale)" if beyond else "Rejected"
        ax.plot(when[shown], values[shown], "x", color=ORANGE, markersize=4, label=text)
    ax.axhline(0, color=GREY, linewidth=0.6)
    title = f"Source {source['source_id']}" + (
        f": UWE {source['uwe']:.2f}" if source["uwe"] is not None else ""
    )
    style.label_by_time(ax, title, "Along-scan residual [mas]")
    style.headroom(ax, 0.12)
    style.legend(ax, 3, "upper center")
