"""Commands about one source's companion."""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import agisdb

from .app import ColumnOptions, Db, Format, Plot, app, check_format, print_table, say

if TYPE_CHECKING:
    import pyarrow as pa

SourceId = Annotated[int, typer.Argument(metavar="SOURCE_ID")]
StarMass = Annotated[
    str | None,
    typer.Option(
        metavar="M|FILE", help="In solar masses, or a table by source. It gives the companion's mass."
    ),
]


def _interval(low: float | None, middle: float | None, high: float | None) -> str:
    """With two digits of the interval's half-width."""
    if low is None or middle is None or high is None or high > 3 * low > 0:
        low_text, middle_text, high_text = (
            "infinite" if each is None else f"{float(f'{each:.3g}'):.12g}" for each in (low, middle, high)
        )
    else:
        decimals = max(0, 1 - math.floor(math.log10((high - low) / 2 or 1)))
        low_text, middle_text, high_text = (f"{each:.{decimals}f}" for each in (low, middle, high))
    return f"{middle_text} ({low_text} to {high_text})"


def _elements_text(elements: "pa.Table") -> str:
    from ..formats.text_writers import with_error

    rows = elements.to_pylist()
    fits = [
        "" if row["value"] is None else f"{with_error(row['value'], row['error'])} {row['unit']}"
        for row in rows
    ]
    if "p50" not in elements.column_names:
        return "\n".join(f"{row['name']:<24} {fit}".rstrip() for row, fit in zip(rows, fits, strict=True))
    lines = [("", "best fit", "posterior: median (16th to 84th percentile)")]
    for row, fit in zip(rows, fits, strict=True):
        interval = (
            "" if row["p16"] is None else f"{_interval(row['p16'], row['p50'], row['p84'])} {row['unit']}"
        )
        if row["name"] in ("log_bayes_factor", "posterior_ess"):
            fit, interval = "", f"{row['value']:.{int(row['name'] == 'log_bayes_factor')}f}"
        lines.append((row["name"], fit, interval))
    first, second = (max(len(line[at]) for line in lines) for at in (0, 1))
    return "\n".join(
        f"{name:<{first}}  {fit:<{second}}  {interval}".rstrip() for name, fit, interval in lines
    )


@app.command()
def orbit(
    db: Db,
    source_id: SourceId,
    star_mass: StarMass = None,
    star_mass_error: Annotated[float, typer.Option(metavar="M", help="Its uncertainty.")] = 0.0,
    flux_ratio: Annotated[
        float, typer.Option(metavar="F", help="The companion's flux over the star's, in G.")
    ] = 0.0,
    column: ColumnOptions = None,
    plot: Plot = None,
    format: Format = "table",
) -> None:
    """Print one source's orbit and its companion's mass, after a solve with the model orbit or auto."""
    check_format(format)
    if plot is not None:
        from ..report import pictures

        pictures.check_path(plot)
    from ..formats.side import column_choices
    from ..refit.companions.elements import elements, star_of
    from ..refit.companions.posterior import has_posterior
    from ..refit.companions.source import Source

    database = agisdb.open(db)
    source = Source.of(database._session, source_id)
    with column_choices(column):
        star = star_of(source_id, star_mass, star_mass_error, flux_ratio)
    if format == "table":
        typer.echo(_elements_text(elements(source, star)))
    else:
        print_table(elements(source, star), format)
    if plot is not None:
        from ..report.companions.vetting import panels_of

        panels = [
            partial(getattr(database.plot, draw.__name__), source_id=source_id) for draw in panels_of(source)
        ]
        corner = None
        if has_posterior(source) and source.solution["mass_function_p16"] is not None:
            given: dict[str, Any] = dict(
                zip(
                    ("source_id", "star_mass", "star_mass_error", "flux_ratio"),
                    (source_id, *star),
                    strict=True,
                )
            )
            panels.append(partial(database.plot.allowed_companions, **given))
            corner = partial(database.plot.corner, **given)
        pictures.write(panels, plot, corner)
        say(f"Wrote {plot}")
