"""Commands that read a database."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import agisdb

from ..errors import InputError
from .app import Db, app, say

_FORMATS = ("table", "csv", "json")


@app.command()
def sql(
    db: Annotated[Path | None, typer.Argument(metavar="DB", help="The database folder.")] = None,
    query: Annotated[
        str | None,
        typer.Argument(
            metavar="QUERY", help="SQL, or the name of a view or recipe. Without it, a prompt opens."
        ),
    ] = None,
    format: Annotated[
        str | None, typer.Option(metavar="table|csv|json", help="How to print the result. Default: table.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write to a file. Its suffix picks the format, unless --format does."
        ),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the views, recipes and functions.")] = False,
) -> None:
    """Run a read-only query, or open a prompt."""
    from . import prompt

    if format is not None and format not in _FORMATS:
        raise InputError(f"unknown format {format!r}: choose {', '.join(_FORMATS)}")
    if listing:
        typer.echo(prompt.overview(agisdb.open(db)._session if db else None))
        return
    if db is None:
        raise InputError("name a database: agisdb sql DB QUERY")
    database = agisdb.open(db)
    if query is None and out is not None and sys.stdin.isatty():
        raise InputError("--out needs a query")
    if out is not None:
        from ..query.export import write_result

        write_result(database._session, prompt.piped_text() if query is None else query, out, format)
    elif query is None:
        prompt.Prompt(database, format or "table").run()
    else:
        prompt.show(database._session, query, format or "table")


@app.command()
def export(
    db: Db,
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="Ends in .parquet, .csv, .ecsv, .fits, .xml, .vot or .json."),
    ],
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The view. Default: catalogue.")] = None,
    epoch: Annotated[
        float | None, typer.Option(metavar="YEAR", help="Propagate the catalogue to this Julian year.")
    ] = None,
    layout: Annotated[
        str,
        typer.Option(
            "--as",
            metavar="table|mission|epochs|transits",
            help="A view, a mission folder, DR4 epoch astrometry, or one source's transits for a sampler.",
        ),
    ] = "table",
    along_scan_only: Annotated[
        bool,
        typer.Option("--along-scan-only", help="With --as epochs: leave out the measurements across scan."),
    ] = False,
    source_id: Annotated[int | None, typer.Option(metavar="ID", help="With --as transits.")] = None,
) -> None:
    """Write a view to a file, or the database as a mission folder or as epoch astrometry."""
    agisdb.open(db).export(
        file, table, epoch=epoch, layout=layout, across_scan=not along_scan_only, source_id=source_id
    )
    say(f"Wrote {file}")


@app.command()
def status(
    db: Db, format: Annotated[str, typer.Option(metavar="table|json", help="How to print it.")] = "table"
) -> None:
    """Print the sizes, the last iteration, the result and any cautions."""
    if format not in ("table", "json"):
        raise InputError(f"unknown format {format!r}: choose table or json")
    facts = agisdb.open(db).status()
    typer.echo(json.dumps(facts.as_dict(), indent=2) if format == "json" else repr(facts))
