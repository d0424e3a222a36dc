"""The Typer app, and the options that several commands share. Heavy imports wait until a command runs."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

app = typer.Typer(
    help="Gaia's Astrometric Global Iterative Solution: simulate or import, solve, and query in SQL.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Db = Annotated[Path, typer.Argument(metavar="DB", help="The database folder, by convention NAME.agis.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings in TOML.")]
Preset = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="demo (default), galaxy, paper, gaia, hipparcos or gaianir."),
]
PriorFile = Annotated[
    Path | None,
    typer.Option("--prior", metavar="FILE", help="An earlier catalogue to solve jointly with, by source_id."),
]
ColumnOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME[UNIT]",
        help="Which column of an input table plays a role, as in 'radial_velocity=RVel[m/s]'. Repeatable.",
    ),
]
Format = Annotated[str, typer.Option("--format", metavar="table|csv|json", help="How to print the result.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it too: .png, .pdf or .svg.")]
Threads = Annotated[
    int | None,
    typer.Option(metavar="N", help="Threads, for each worker if there are any. Default: all cores."),
]
Memory = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Memory limit such as 8GB, for each worker if there are any."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start a local Dask cluster of N processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join a running Dask scheduler.")]


def say(message: str) -> None:
    """Messages go to standard error, and results to standard output."""
    typer.echo(message, err=True)


def check_format(format: str) -> None:
    """Before the work, whose result could not be printed."""
    if format not in ("table", "csv", "json"):
        raise InputError(f"unknown format {format!r}: choose from table, csv, json")


def print_table(table: "pa.Table", format: str) -> None:
    from ..formats.writers import write_text

    write_text(table.to_reader(), sys.stdout, format)
