"""``agisdb systematics``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import agisdb

from .app import ColumnOptions, Format, app, check_format, print_table

if TYPE_CHECKING:
    import pyarrow as pa

TABLES = ("summary", "covariance", "spectrum", "harmonics")


@app.command()
def systematics(
    catalogue: Annotated[
        Path, typer.Argument(metavar="DB|FILE", help="A solved simulation, a mock catalogue, or quasars.")
    ],
    table: Annotated[
        str, typer.Option(metavar="|".join(TABLES), help="Which one to print or write.")
    ] = TABLES[0],
    magnitudes: Annotated[
        str | None, typer.Option(metavar="G1,G2,...", help="The edges of the classes. Default: 13,16,18,20.")
    ] = None,
    degree: Annotated[
        int | None, typer.Option(metavar="L", help="The highest of the vector harmonics. Default: 3.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the table; the suffix picks the format.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Maps and plots.")] = None,
    output_format: Format = "table",
    column: ColumnOptions = None,
) -> None:
    """Show how a catalogue's errors are correlated on the sky."""
    from ..formats.writers import check_output, write_table

    check_format(output_format)
    if table not in TABLES:
        raise agisdb.InputError(f"unknown table {table!r}: choose from {', '.join(TABLES)}")
    if out is not None:
        check_output(out)
    study = agisdb.systematics(catalogue, magnitudes=magnitudes, degree=degree, report=report, columns=column)
    found = getattr(study, table)
    if out is not None:
        write_table(found.to_reader(), out)
    else:
        print_table(_rounded(found) if output_format == "table" else found, output_format)


def _rounded(table: "pa.Table") -> "pa.Table":
    """To four digits, for reading."""
    import pyarrow as pa

    rows = [
        {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}
        for row in table.to_pylist()
    ]
    return pa.Table.from_pylist(rows, table.schema)
