"""Commands about one source's companion."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import agisdb

from ..errors import InputError
from .app import Db, Format, Threads, app, check_format, print_table, say

if TYPE_CHECKING:
    import pyarrow as pa

SourceId = Annotated[int, typer.Argument(metavar="SOURCE_ID")]
StarMass = Annotated[
    float | None, typer.Option(metavar="M", help="In solar masses. It gives the companion's mass.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it too: .png, .pdf or .svg.")]


def _elements_text(elements: "pa.Table") -> str:
    from ..formats.text_writers import with_error

    rows = elements.to_pylist()
    return "\n".join(
        f"{row['name']:<24} {with_error(row['value'], row['error'])} {row['unit']}".rstrip() for row in rows
    )


def _rounded(limits: "pa.Table") -> "pa.Table":
    """To the digits that they have."""
    import pyarrow as pa

    def short(name: str) -> pa.Array:
        digits = 5 if name == "period" else 2
        return pa.array([each and float(f"{each:.{digits}g}") for each in limits[name].to_pylist()], "f8")

    return pa.table({name: short(name) for name in limits.column_names if name != "source_id"})


@app.command()
def orbit(
    db: Db,
    source_id: SourceId,
    star_mass: StarMass = None,
    star_mass_error: Annotated[float, typer.Option(metavar="M", help="Its uncertainty.")] = 0.0,
    flux_ratio: Annotated[
        float, typer.Option(metavar="F", help="The companion's flux over the star's, in G.")
    ] = 0.0,
    plot: Plot = None,
    format: Format = "table",
) -> None:
    """Print one source's orbit and its companion's mass, after a solve with the model orbit or auto."""
    check_format(format)
    if plot is not None:
        from ..report import pictures

        pictures.check_path(plot)
    database = agisdb.open(db)
    found = database.orbit(
        source_id, star_mass=star_mass, star_mass_error=star_mass_error, flux_ratio=flux_ratio
    )
    if format == "table":
        typer.echo(_elements_text(found))
    else:
        print_table(found, format)
    if plot is not None:
        from ..refit.companions.source import Source
        from ..report.companions.vetting import panels_of

        names = [draw.__name__ for draw in panels_of(Source.of(database._session, source_id))]
        pictures.write([partial(getattr(database.plot, name), source_id=source_id) for name in names], plot)
        say(f"Wrote {plot}")


def _periods(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"at {text!r}: give periods in days, separated by commas") from None


@app.command()
def limits(
    db: Db,
    source_id: SourceId,
    star_mass: StarMass = None,
    eccentricity: Annotated[
        float | None, typer.Option(metavar="E", help="Of the companions. Default: any up to 0.8.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="DAYS,...", help="The periods. Default: six a decade, over those searched."),
    ] = None,
    plot: Plot = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the result here; the suffix picks the format.")
    ] = None,
    format: Format = "table",
    threads: Threads = None,
) -> None:
    """By period, the smallest companions that the model auto would have found around one source."""
    from ..formats.writers import check_output, write_table
    from ..query.export import refuse_database_folder
    from ..refit.companions.limits import column_notes

    check_format(format)
    if out is not None:
        refuse_database_folder(out)
        check_output(out)
    if plot is not None:
        from ..report import pictures

        pictures.check_path(plot)
    database, periods = agisdb.open(db), None if at is None else _periods(at)
    found = database.detection_limits(
        source_id, star_mass=star_mass, eccentricity=eccentricity, at=periods, threads=threads
    )
    if out is None:
        print_table(_rounded(found) if format == "table" else found, format)
    else:
        units, descriptions = column_notes()
        write_table(found.to_reader(), out, units=units, descriptions=descriptions)
        say(f"Wrote {out}")
    if plot is not None:
        panels = (
            partial(database.plot.detection_limits, limits=found),
            partial(database.plot.periodogram, source_id=source_id),
        )
        pictures.write(panels, plot)
        say(f"Wrote {plot}")
