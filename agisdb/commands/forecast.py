"""``agisdb forecast``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import agisdb

from .app import ColumnOptions, ConfigFile, Format, Preset, PriorFile, Scheduler, Threads, Workers, app, say


@app.command()
def forecast(
    preset: Preset = None,
    config: ConfigFile = None,
    sources: Annotated[int | None, typer.Option(metavar="N", help="How many to draw.")] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="K", help="The same seed gives the same sources.")
    ] = None,
    total: Annotated[
        bool, typer.Option("--total", help="Add the global solution's errors, and injected effects' biases.")
    ] = False,
    probes: Annotated[
        int | None, typer.Option(metavar="N", help="Random probes for --total; by default 12 to 16.")
    ] = None,
    blocks: Annotated[
        str | None,
        typer.Option(
            metavar="SAC|SACG", help="What --total solves for. Default: SACG if the settings declare globals."
        ),
    ] = None,
    draw: Annotated[
        bool, typer.Option("--draw", help="Make --out a mock catalogue, with one draw of the errors.")
    ] = False,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="Compare values of a setting. Repeat it for a grid."),
    ] = None,
    prior: PriorFile = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="One row a source; the suffix picks the format.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Maps and plots.")] = None,
    output_format: Format = "table",
    column: ColumnOptions = None,
    threads: Threads = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Print a mission's errors by magnitude, straight from its scanning law."""
    from ..design.results import summary
    from ..formats.writers import check_format, write_text

    check_format(output_format)
    if draw and out is None:
        raise agisdb.InputError("--draw makes a mock catalogue: name its file with --out")
    table = agisdb.forecast(
        preset,
        config=config,
        sources=sources,
        seed=seed,
        total=total,
        probes=probes,
        blocks=blocks,
        draw=draw,
        vary=vary,
        prior=prior,
        columns=column,
        out=out,
        report=report,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
    )
    say("Medians, in mas and mas/yr:")
    write_text(summary(table).to_reader(), sys.stdout, output_format)
