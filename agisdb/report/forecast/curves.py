"""A forecast's errors against magnitude, latitude, and the settings that vary."""

from collections.abc import Callable
from itertools import cycle

import erfa
import numpy as np
import pyarrow as pa
from matplotlib import colormaps
from matplotlib.axes import Axes

from ...design.results import Forecast, median_of
from ...design.sweep import spelled
from .. import style
from ..reader import floats
from ..style import BLUE, GREEN, GREY, ORANGE, PARAMETERS, PURPLE

COLOURS = (BLUE, ORANGE, GREEN, PURPLE, GREY)
MARKS = "osD^v"
LATITUDE_BINS = 15  # of equal area, in one hemisphere
LONGEST_LEGEND = 12
KINDS = {
    "error": ("formal error", "Errors of all sources"),
    "error_total": ("total error", "Total errors of all sources"),
    "bias": ("bias", "Biases of all sources"),
}
Curve = tuple[np.ndarray, np.ndarray, str]  # x, y and the label


def plot(ax: Axes, curves: list[Curve], title: str, x: str, y: str, is_log: bool) -> None:
    """Of more curves than a legend can hold, the first and the last are named."""
    colours = (
        COLOURS if len(curves) <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 0.9, len(curves)))
    )
    for k, ((xs, ys, text), colour, mark) in enumerate(zip(curves, colours, cycle(MARKS))):
        is_named = text and (len(curves) <= LONGEST_LEGEND or k in (0, len(curves) - 1))
        ax.plot(
            xs, ys, marker=mark, color=colour, ms=4, lw=1.3, label=style.plain(text) if is_named else None
        )
    style.label(ax, title, x, y)
    if is_log and any((ys > 0).any() for _, ys, _ in curves):
        ax.set_yscale("log")
        style.log_ticks(ax.yaxis)
    else:
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, 0), max(high, 0) + 0.12 * max(high, -low))
    if any(text for _, _, text in curves):
        style.legend(ax, 1 + (len(curves) > (6 if is_log else 4)))


def unit_of(tables: list[pa.Table]) -> style.Unit:
    return style.unit_for(
        np.nan_to_num(
            median_of(pa.concat_tables(each.select(["parallax_error"]) for each in tables), "parallax_error"),
            nan=1.0,
        )
    )


def _binned(table: pa.Table, bins: np.ndarray, x: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean of x, and the median of a column, in each bin."""
    rows, values = [bins == each for each in np.unique(bins)], table.select([name])
    return np.array([x[k].mean() for k in rows]), np.array([median_of(values.filter(k), name) for k in rows])


def by_magnitude(table: pa.Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    magnitude = floats(table, "phot_g_mean_mag")
    return _binned(table, np.floor(magnitude), magnitude, name)


def by_latitude(table: pa.Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    latitude = np.abs(erfa.eqec06(erfa.DJ00, 0.0, *np.radians([table["ra"], table["dec"]]))[1])
    return _binned(table, np.floor(LATITUDE_BINS * np.sin(latitude)), np.degrees(latitude), name)


def profile(
    forecast: Forecast,
    tables: list[pa.Table],
    binned: Callable[[pa.Table, str], tuple[np.ndarray, np.ndarray]],
    title: str,
    x: str,
    ax: Axes,
) -> None:
    """The five parameters of one mission, or the parallax of each of several."""
    unit = unit_of(tables)
    if len(tables) == 1:
        series = [(tables[0], f"{name}_error", each.title) for name, each in PARAMETERS.items()]
        y = f"Median formal error [{unit.name}, {unit.name}/yr]"
    else:
        series = [(t, "parallax_error", v.name) for t, v in zip(tables, forecast.sweep.variants, strict=True)]
        y = f"Median parallax error [{unit.name}]"
    curves = [
        (xs, ys * unit.per_mas, text) for table, name, text in series for xs, ys in [binned(table, name)]
    ]
    plot(ax, curves, title, x, y, binned is by_magnitude)


def sweep(forecast: Forecast, kind: str, ax: Axes) -> None:
    """Along the key with the most values: the five parameters, or the parallax for each of the others.

    ``kind`` ends the columns' names."""
    axes, variants = forecast.sweep.axes, forecast.sweep.variants
    at = max(range(len(axes)), key=lambda k: len(axes[k].values))
    values, others = axes[at].values, [k for k in range(len(axes)) if k != at and len(axes[k].values) > 1]
    is_number = set(map(type, values)) <= {int, float}
    xs = np.array(values, float) if is_number else np.arange(len(values))
    lines: dict[str, list[float]] = {}
    for variant, errors in zip(variants, forecast.errors, strict=True):
        rest = ", ".join(f"{axes[k].key}={spelled(axes[k].values[variant.places[k]])}" for k in others)
        for name, text in [("parallax", rest)] if others else [(n, p.title) for n, p in PARAMETERS.items()]:
            lines.setdefault(text, []).append(median_of(errors, f"{name}_{kind}"))
    order, sizes = np.argsort(xs), np.array(list(lines.values()))
    unit = style.unit_for(np.abs(np.nan_to_num(sizes)).max()) if kind == "bias" else unit_of(forecast.errors)
    curves = [(xs[order], np.array(ys)[order] * unit.per_mas, text) for text, ys in lines.items()]
    what, title = KINDS[kind]
    y = (
        f"Median {what} of parallax [{unit.name}]"
        if others
        else f"Median {what} [{unit.name}, {unit.name}/yr]"
    )
    is_log = kind != "bias" and np.nan_to_num(sizes).max() > 10 * np.nan_to_num(sizes, nan=np.inf).min()
    plot(ax, curves, title, style.plain(axes[at].key), y, is_log)
    if not is_number or len(xs) <= 6:
        ax.set_xticks(xs, [style.plain(spelled(value)[-24:]) for value in values])
