"""The page of a forecast: the missions side by side, and the sky of the first."""

from functools import partial

import numpy as np
import pyarrow as pa

from ...design.results import Forecast, Skies, median_of, summary
from ...design.sweep import spelled
from ...models.units import YEAR_NS
from .. import sky
from ..document import MAP, Picture, Section, picture, templates
from ..style import PARAMETERS
from ..tables import Table, number
from . import curves, totals
from .curves import unit_of

ALIKE, MOST_NAMED = 0.01, 3  # Missions whose errors differ by less than the first are equally good.


def _maps(skies: Skies, which: str) -> list[Picture]:
    def drawn(name: str, title: str, quantity: str, scale: float, caption: str) -> Picture:
        pixels = pa.table({"pixel": skies.fine["source_id"], "value": skies.fine[name]}).drop_null()
        shown = sky.Map(title, quantity, pixels, skies.level, scale, trimmed=True)
        return picture(lambda ax: sky.draw_map(ax, shown, "ecliptic"), caption, MAP)

    star, unit = f"A star of G = {skies.magnitude:g}{which}.", unit_of([skies.fine])
    unsolved = skies.fine["parallax_error"].null_count
    maps = [drawn("n_transits", "Transits", "Transits in the mission", 1.0, star)]
    for name, (title, per) in PARAMETERS.items() if unsolved < len(skies.fine) else ():
        caption = star + (" Grey pixels have no solution." if unsolved else "")
        maps.append(
            drawn(
                f"{name}_error", f"{title} errors", f"Formal error [{unit.name}{per}]", unit.per_mas, caption
            )
        )
    return maps


def _summary(forecast: Forecast, kind: str) -> Table:
    keys, unit = [axis.key for axis in forecast.sweep.axes], unit_of(forecast.errors)
    header = [f"{title} [{unit.name}{per}]" for title, per in PARAMETERS.values()]
    names = [f"{name}_{kind}" for name in PARAMETERS]
    rows = [
        [
            *(spelled(row[name]) for name in ("magnitude", *keys)),
            *(f"{row[name]:,}" for name in ("n_sources", "n_transits")),
            *(number(row[name], unit.per_mas) for name in names),
        ]
        for row in summary(forecast.table, names).to_pylist()
    ]
    title = f"Median {curves.KINDS[kind][0]}s"
    return Table(title, ["G [mag]", *keys, "Sources", "Transits", *header], rows, folded=len(rows) > 30)


def _headline(forecast: Forecast) -> list[tuple[str, str]]:
    (errors, *others), unit = forecast.errors, unit_of(forecast.errors)
    if others:
        kind = "error_total" if forecast.totals else "error"
        medians = np.nan_to_num([median_of(each, f"parallax_{kind}") for each in forecast.errors], nan=np.inf)
        best = [
            forecast.sweep.variants[k].name for k in np.flatnonzero(medians <= (1 + ALIKE) * medians.min())
        ]
        if len(best) == len(medians):
            best = [f"None: all are within {ALIKE:.0%}"]
        named = "; ".join(best[:MOST_NAMED]) + f"; and {len(best) - MOST_NAMED} more" * (
            len(best) > MOST_NAMED
        )
        return [
            ("Missions", f"{len(medians):,}"),
            ("Best parallaxes", named),
            (f"Their median {curves.KINDS[kind][0]}", f"{number(medians.min(), unit.per_mas)} {unit.name}"),
        ]
    return [
        ("Sources", f"{len(errors):,}"),
        ("Years", f"{forecast.sweep.variants[0].design.recipe.span_ns / YEAR_NS:.3g}"),
        ("G, median", f"{np.median(errors['phot_g_mean_mag']):.1f}"),
        ("Transits, median", f"{np.median(errors['n_transits']):.0f}"),
        (
            "Parallax error, median",
            f"{number(median_of(errors, 'parallax_error'), unit.per_mas)} {unit.name}",
        ),
    ]


def _swept(forecast: Forecast, kind: str) -> list[Picture]:
    if len(forecast.errors) == 1:
        return []
    return [picture(partial(curves.sweep, forecast, kind), "Medians over the sources.")]


def render(forecast: Forecast, preset: str) -> bytes:
    skies, is_sweep = forecast.skies, len(forecast.errors) > 1
    assert skies is not None
    by_magnitude = partial(
        curves.profile, forecast, forecast.errors, curves.by_magnitude, "Errors by magnitude", "G [mag]"
    )
    by_latitude = partial(
        curves.profile, forecast, skies.coarse, curves.by_latitude, "Errors by ecliptic latitude", "|β| [deg]"
    )
    pictures = [
        *_swept(forecast, "error"),
        picture(by_magnitude, "Medians over the sources, in bins of one magnitude."),
        picture(by_latitude, f"A star of G = {skies.magnitude:g}; medians over the longitudes."),
    ]
    keys = [axis.key for axis in forecast.sweep.axes]
    which = f", with {forecast.sweep.variants[0].name}" if is_sweep else ""
    sections = [
        Section("Precision", pictures, [_summary(forecast, "error")]),
        Section("Sky", _maps(skies, which), []),
    ]
    if forecast.totals:
        pictures = [*_swept(forecast, "error_total"), *totals.error_pictures(forecast, which)]
        sections.append(
            Section(
                "Total errors", pictures, [_summary(forecast, "error_total")], list(forecast.parameters())
            )
        )
    if any(np.nan_to_num(each.bias).any() for each in forecast.totals):
        pictures = [*_swept(forecast, "bias"), *totals.bias_maps(forecast, which)]
        sections.append(Section("Biases", pictures, [totals.bias_table(forecast)]))
    html = (
        templates()
        .get_template("report.html")
        .render(
            name="Forecast",
            subtitle=f"Preset {preset}" + (f", varying {' and '.join(keys)}" if keys else ""),
            progress=preset,
            headline=_headline(forecast),
            cautions=[f"{caution}." for caution in forecast.cautions()],
            notice=forecast.notice,
            sections=sections,
            footnote="RA* is RA cos Dec, and PM is proper motion. The maps are Hammer-Aitoff projections.",
            version=None,
        )
    )
    return html.encode(errors="replace")
