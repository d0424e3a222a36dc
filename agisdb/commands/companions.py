"""Commands about one source's companion."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import agisdb

from .app import Db, Format, Plot, app, check_format, print_table, say

if TYPE_CHECKING:
    import pyarrow as pa

SourceId = Annotated[int, typer.Argument(metavar="SOURCE_ID")]
StarMass = Annotated[
    float | None, typer.Option(metavar="M", help="In solar masses. It gives the companion's mass.")
]


def _elements_text(elements: "pa.Table") -> str:
    from ..formats.text_writers import with_error

    rows = elements.to_pylist()
    return "\n".join(
        f"{row['name']:<24} {with_error(row['value'], row['error'])} {row['unit']}".rstrip() for row in rows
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
