"""The page of ``agisdb systematics``: maps of the errors, their covariance, spectrum and harmonics."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis.systematics.harmonics import KINDS
from ..analysis.systematics.sample import Sample
from ..analysis.systematics.tables import ALL, Systematics
from ..models.catalogue_columns import floats
from ..models.healpix import pixel_of
from . import sky, style
from .document import MAP, Picture, Section, picture, templates
from .style import BLUE, GREEN, GREY, ORANGE, PARAMETERS, PURPLE
from .tables import Table, number

COLOURS = (BLUE, ORANGE, GREEN, PURPLE, GREY)
UAS = 1e3  # in a mas
NOISIEST = 4.0  # A bin whose error is this many times the largest sure value would hide all the others.


def _classes(table: pa.Table, chosen: str | None = None) -> Iterator[tuple[str, pa.Table, str]]:
    """The label, the rows and the colour of all sources; or of each class of magnitude."""
    labels = [
        label for label in pc.unique(table["magnitude"]).to_pylist() if (label == ALL) == (chosen == ALL)
    ]
    for label, colour in zip(labels, cycle(COLOURS)):
        yield label, table.filter(pc.field("magnitude") == label), colour


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, errors: np.ndarray, label: str, colour: str) -> None:
    text = None if label == ALL else f"G {label}"
    ax.errorbar(x, y, errors, marker="o", ms=3, lw=1, elinewidth=0.6, color=colour, label=text)


def _finish(ax: Axes, title: str, x: str, y: str) -> None:
    ax.axhline(0, color=GREY, lw=0.6)
    style.label(ax, title, x, y)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)


def _covariance(table: pa.Table, chosen: str | None, ax: Axes, *, is_log: bool) -> None:
    for label, own, colour in _classes(table, chosen):
        middles = (floats(own, "separation_min_deg") + floats(own, "separation_max_deg")) / 2
        values, errors = (UAS**2 * floats(own, name) for name in ("covariance_mas2", "covariance_error_mas2"))
        sure = max(np.max(np.abs(values) - 2 * errors), np.median(errors))
        shown = (errors < NOISIEST * sure) & (is_log or middles > 4)
        _points(ax, middles[shown], values[shown], errors[shown], label, colour)
    if is_log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    title = "Angular covariance of the parallaxes" + ("" if is_log else ", beyond 4°")
    _finish(ax, title, "Separation [deg]", "Covariance [µas²]")


def _spectrum(table: pa.Table, chosen: str | None, ax: Axes) -> None:
    for label, own, colour in _classes(table, chosen):
        power, errors = (UAS**2 * floats(own, name) for name in ("power_mas2_sr", "power_error_mas2_sr"))
        _points(ax, floats(own, "degree"), power, errors, label, colour)
    ax.xaxis.set_major_locator(style.RoomyLocator(integer=True))
    _finish(ax, "Angular power of the parallaxes", "Degree ℓ", "$C_ℓ$, less the noise [µas² sr]")


def _harmonics(table: pa.Table, quantity: str, ax: Axes) -> None:
    own = table.filter((pc.field("quantity") == quantity) & (pc.field("magnitude") == ALL))
    for kind, colour in zip(KINDS, COLOURS, strict=False):
        rows = own.filter(pc.field("kind") == kind)
        degrees = rows["degree"].to_numpy()
        found, noise = (
            UAS * np.sqrt(np.bincount(degrees, floats(rows, name) ** 2)[1:] / (4 * np.pi))
            for name in ("value", "error")
        )
        ax.plot(np.unique(degrees), found, marker="o", ms=4, color=colour, label=kind.capitalize())
        ax.plot(np.unique(degrees), noise, marker="_", ls=":", color=colour, label="Its noise alone")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    unit = "µas" if quantity == "position" else "µas/yr"
    _finish(ax, f"Harmonics of the {quantity.replace('_', ' ')}s", "Degree ℓ", f"RMS on the sky [{unit}]")


def _map(sample: Sample, place: int, title: str, per: str) -> Picture:
    own = sample.take(np.isfinite(sample.errors[:, place]))
    level, weights = sky.level_for(None, len(own.ra)), own.sigmas[:, place] ** -2.0
    pixels, which = np.unique(pixel_of(own.ra, own.dec, level), return_inverse=True)
    means = np.bincount(which, weights * own.errors[:, place]) / np.bincount(which, weights)
    unit = style.unit_for(float(np.quantile(np.abs(means), 0.98)))
    values = pa.table({"pixel": pixels, "value": means})
    shown = sky.Map(
        f"{title} errors", f"Mean error [{unit.name}{per}]", values, level, unit.per_mas, signed=True
    )
    return picture(
        lambda ax: sky.draw_map(ax, shown, "ecliptic"), "Weighted means over each pixel's sources.", MAP
    )


def _summary(summary: pa.Table) -> Table:
    rows = [
        [
            row["magnitude"],
            row["name"],
            f"{row['n_sources']:,}",
            number(row["value"], UAS),
            number(row["error"], UAS),
            row["unit"].replace("mas", "µas"),
        ]
        for row in summary.to_pylist()
    ]
    return Table(
        "Mean parallax, rotation and glide",
        ["G [mag]", "Name", "Sources", "Value", "Error", "Unit"],
        rows,
        len(rows) > 30,
    )


def _of_parallaxes(found: Systematics) -> Iterator[Picture]:
    pairs = "Weighted means over pairs, about the mean parallax. Bins that are all noise are not shown."
    power = "Of the means in HEALPix pixels. Degree ℓ is about 180° / ℓ on the sky."
    for chosen in (ALL, None):
        if not any(_classes(found.covariance, chosen)):
            continue
        yield picture(partial(_covariance, found.covariance, chosen, is_log=True), pairs)
        yield picture(partial(_covariance, found.covariance, chosen, is_log=False), pairs)
        yield picture(partial(_spectrum, found.spectrum, chosen), power)


def render(found: Systematics, sample: Sample, name: str, cautions: list[str]) -> bytes:
    has = np.isfinite(sample.errors).sum(axis=0)
    maps = [_map(sample, k, *each) for k, each in enumerate(PARAMETERS.values()) if has[k]]
    fitted = pc.unique(found.harmonics.filter(pc.field("magnitude") == ALL)["quantity"]).to_pylist()
    harmonics = [
        picture(partial(_harmonics, found.harmonics, each), "All sources, by degree.") for each in fitted
    ]
    sections = [
        Section("Parallaxes", list(_of_parallaxes(found)), []),
        Section("Harmonics", harmonics, [_summary(found.summary)]),
        Section("Sky", maps, []),
    ]
    html = (
        templates()
        .get_template("report.html")
        .render(
            name="Systematic errors",
            subtitle=name,
            progress=name,
            headline=[("Sources", f"{np.isfinite(sample.errors).any(axis=1).sum():,}")],
            cautions=cautions,
            notice=(
                "The errors are those of the sources' own noise. Another realisation of the systematic "
                "errors would differ by more."
            ),
            sections=[each for each in sections if each.pictures or each.tables],
            footnote="RA* is RA cos Dec, and PM is proper motion. The maps are Hammer-Aitoff projections.",
            version=None,
        )
    )
    return html.encode(errors="replace")
