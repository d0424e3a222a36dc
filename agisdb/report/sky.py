"""Hammer-Aitoff maps of HEALPix pixels, with longitude 0 in the middle and increasing leftwards.

With d = sqrt(1 + cos b cos(l/2)), a direction lies at x = -2 cos b sin(l/2) / d, y = sin b / d, within an
ellipse of half-axes 2 and 1. Each pixel of the image takes the value of the HEALPix pixel that it falls in.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import erfa
import numpy as np
import pyarrow as pa
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Ellipse

from ..errors import InputError
from ..models.healpix import pixel_of
from . import style
from .reader import Reader, choice, floats
from .style import PARAMETERS

FINEST_LEVEL, SOURCES_PER_PIXEL, HEIGHT = 7, 4, 500


class Frame(NamedTuple):
    name: str
    to_icrs: Callable[..., tuple[np.ndarray, np.ndarray]]


FRAMES = {
    "equatorial": Frame("RA, Dec", lambda lon, lat: (lon, lat)),
    "galactic": Frame("galactic l, b", erfa.g2icrs),
    "ecliptic": Frame("ecliptic λ, β", lambda lon, lat: erfa.eceq06(erfa.DJ00, 0.0, lon, lat)),
}


def projected(lon_deg: np.ndarray | float, lat_deg: np.ndarray | float) -> np.ndarray:
    """[..., (x, y)], for longitudes from -180 to 180."""
    half, lat = np.broadcast_arrays(np.radians(lon_deg) / 2, np.radians(lat_deg))
    d = np.sqrt(1 + np.cos(lat) * np.cos(half))
    return np.stack([-2 * np.cos(lat) * np.sin(half) / d, np.sin(lat) / d], axis=-1)


@cache
def _image_pixels(frame: str) -> np.ndarray:
    """At the finest level. They go on beyond the ellipse, so that its edge can be clipped smoothly."""
    y, x = (np.mgrid[:HEIGHT, : 2 * HEIGHT] + 0.5) * 2 / HEIGHT - np.array([1, 2])[:, None, None]
    z = np.sqrt(2 - x**2 / 4 - y**2)
    lon, lat = 2 * np.arctan2(-x * z / 2, z**2 - 1), np.arcsin(np.clip(y * z, -1, 1))
    ra, dec = FRAMES[frame].to_icrs(lon, lat)
    return pixel_of(np.degrees(ra) % 360, np.degrees(dec), FINEST_LEVEL).astype(np.int32)


def level_for(level: int | None, n_sources: float) -> int:
    if level is None and n_sources < 100:
        return 3  # too few to average: show where each one is
    if level is None:
        return int(np.clip(np.log2(n_sources / SOURCES_PER_PIXEL / 12) // 2, 1, FINEST_LEVEL - 1))
    if level not in range(FINEST_LEVEL + 1):
        raise InputError(f"level must be a whole number from 0 to {FINEST_LEVEL}, not {level!r}")
    return int(level)


def _graticule(ax: Axes) -> None:
    run = np.linspace(-1, 1, 61)
    lines = [projected(lon, 90 * run) for lon in range(-120, 180, 60)]
    lines += [projected(180 * run, lat) for lat in range(-60, 90, 30)]
    ax.add_collection(LineCollection(lines, colors="black", linewidths=0.4, alpha=0.35))
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    for lon in range(-120, 180, 60):
        x, y = projected(lon, 0)
        ax.text(x, y, f"{lon % 360}°", ha="center", va="center", size="small", color="black", bbox=backing)
    for lat in range(-60, 90, 30):
        x, y = projected(180, lat)
        text = f"{lat:+d}°".replace("-", "−") if lat else "0°"
        ax.text(x - 0.04, 1.07 * y, text, ha="right", va="center", size="small")


class Map(NamedTuple):
    title: str
    quantity: str  # with its unit
    pixels: pa.Table
    level: int
    scale: float = 1.0
    signed: bool = False
    trimmed: bool = False  # the colours leave out the most extreme pixels


def _colours(values: np.ndarray, shown: Map) -> Normalize:
    if shown.signed:
        reach = float(np.quantile(np.abs(values), 0.98)) or 1.0
        return Normalize(-reach, reach)
    low, high = np.quantile(values, (0.002, 0.998) if shown.trimmed else (0, 1))
    return LogNorm(low, high) if 0 < 30 * low < high else Normalize(0 if low == high else low, high)


def draw_map(ax: Axes, shown: Map, frame: str) -> None:
    coordinates = choice("frame", frame, FRAMES).name
    if ax.name != "rectilinear":
        raise InputError(f"a map brings its own projection: pass ordinary axes, not {ax.name} axes")
    values, sky = floats(shown.pixels, "value") * shown.scale, np.full(12 * 4**shown.level, np.nan)
    sky[shown.pixels["pixel"].to_numpy()] = values
    norm = _colours(values, shown)
    image = ax.imshow(
        sky[_image_pixels(frame) >> 2 * (FINEST_LEVEL - shown.level)],
        cmap=colormaps["RdBu_r" if shown.signed else "viridis"].with_extremes(bad=style.NO_DATA),
        norm=norm,
        extent=(-2, 2, -1, 1),
        origin="lower",
        interpolation="nearest",
        interpolation_stage="data",
    )
    outline = Ellipse((0, 0), 4, 2, fill=False, edgecolor=style.GREY, linewidth=0.8)
    ax.add_patch(outline)
    image.set_clip_path(outline)
    _graticule(ax)
    ax.set(title=f"{shown.title} ({coordinates})", xlim=(-2.2, 2.2), ylim=(-1.03, 1.03))
    ax.set_axis_off()
    scale = style.colour_bar(
        ax, image, shown.quantity, "both" if shown.signed or shown.trimmed else "neither"
    )
    if isinstance(norm, LogNorm):
        style.log_ticks(scale)


def _medians(reader: Reader, view: str, column: str, level: int | None) -> tuple[pa.Table, int, style.Unit]:
    level = level_for(level, reader.total("n_placed", "ok") / reader.stride)
    pixels = reader.step("sky_median", view=view, column=column, level=level)
    reader.require(pixels.num_rows, "solved source with a position")
    return pixels, level, style.unit_for(np.quantile(np.abs(floats(pixels, "value")), 0.98))


def density_map(reader: Reader, ax: Axes, frame: str = "equatorial", level: int | None = None) -> None:
    level = level_for(level, reader.total("n_placed"))
    reader.require(reader.total("n_placed"), "source with a position")
    draw_map(
        ax,
        Map("Source density", "Sources per square degree", reader.step("density", level=level), level),
        frame,
    )


def update_map(reader: Reader, ax: Axes, frame: str = "equatorial", level: int | None = None) -> None:
    reader.require_iterating()
    pixels, level, unit = _medians(reader, "catalogue", "parallax_update", level)
    quantity = f"Median update in iteration {reader.state.iteration} [{unit.name}]"
    draw_map(ax, Map("Parallax updates", quantity, pixels, level, unit.per_mas, signed=True), frame)
    if reader.updates_are_rounding:
        style.remark(ax, "Rounding noise")


def error_map(
    reader: Reader, ax: Axes, parameter: str = "parallax", frame: str = "equatorial", level: int | None = None
) -> None:
    title, per = choice("parameter", parameter, PARAMETERS)
    reader.require_truth()
    pixels, level, unit = _medians(reader, "errors", f"delta_{parameter}", level)
    quantity = f"Median of estimated − true [{unit.name}{per}]"
    draw_map(ax, Map(f"{title} errors", quantity, pixels, level, unit.per_mas, signed=True), frame)
    if reader.errors_are_rounding:
        style.remark(ax, "Rounding noise")


def uncertainty_map(
    reader: Reader, ax: Axes, parameter: str = "parallax", frame: str = "equatorial", level: int | None = None
) -> None:
    title, per = choice("parameter", parameter, PARAMETERS)
    reader.require_solution()
    pixels, level, unit = _medians(reader, "catalogue", f"{parameter}_error", level)
    quantity = f"Median formal uncertainty [{unit.name}{per}]"
    draw_map(ax, Map(f"{title} uncertainties", quantity, pixels, level, unit.per_mas), frame)
