"""Commands that make a solution into a catalogue: select, rotate and covariance."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import agisdb

from ..errors import InputError
from .app import (
    ColumnOptions,
    Db,
    Format,
    Memory,
    Scheduler,
    Threads,
    Workers,
    app,
    check_format,
    print_table,
)

if TYPE_CHECKING:
    import pyarrow as pa


def _magnitude_bin(text: str) -> tuple[float, float, int]:
    try:
        bright, faint, minimum = text.split(":")
        return float(bright), float(faint), int(minimum)
    except ValueError:
        raise InputError(f"magnitude bin {text!r}: give FROM:TO:NUMBER, such as 6:10:500") from None


def _source_ids(text: str) -> list[int]:
    try:
        return [int(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"sources {text!r}: give source_ids, separated by commas") from None


@app.command()
def select(
    db: Db,
    target: Annotated[
        int | None,
        typer.Option(metavar="N", help="The number of primary sources. Default: all suitable ones."),
    ] = None,
    max_relegation: Annotated[
        float, typer.Option(metavar="U", help="The largest relegation factor of a suitable source.")
    ] = 1.4,
    min_density_deg2: Annotated[
        float | None,
        typer.Option(metavar="D", help="Least primary sources per square degree. Default: 2 % of the mean."),
    ] = None,
    level: Annotated[
        int | None,
        typer.Option(metavar="L", help="The HEALPix level of the cells. Default: by the number of sources."),
    ] = None,
    magnitude_bin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM:TO:N", help="At least N primary sources in this range of G. May be repeated."
        ),
    ] = None,
    noise_floor_mas: Annotated[
        float, typer.Option(help="Added in quadrature to the error that the excess noise is compared with.")
    ] = 0.0,
    format: Format = "table",
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Choose the primary sources, which determine attitude and calibration in the next solve."""
    check_format(format)
    summary = agisdb.open(db).select(
        target=target,
        max_relegation=max_relegation,
        min_density_deg2=min_density_deg2,
        level=level,
        magnitude_bins=[_magnitude_bin(text) for text in magnitude_bin or ()],
        noise_floor_mas=noise_floor_mas,
        threads=threads,
        memory=memory,
        workers=workers,
        scheduler=scheduler,
    )
    print_table(summary, format)


def _rotate_file(
    path: Path, reference: Path | None, out: Path | None, acceleration: bool, columns: list[str] | None
) -> "pa.Table":
    from ..analysis.frame.catalogues import align_catalogue
    from ..analysis.frame.solution import fit_table
    from ..formats.writers import check_output, write_table
    from ..query.descriptions import described

    if reference is None or out is None:
        raise InputError(f"{path} is a file, not a database: to rotate it, give --reference and --out")
    check_output(out)
    catalogue, fit = align_catalogue(path, reference, acceleration=acceleration, columns=columns)
    write_table(catalogue.to_reader(), out, units=described("catalogue", catalogue.column_names)[0])
    return fit_table(fit, acceleration)


@app.command()
def rotate(
    path: Annotated[Path, typer.Argument(metavar="DB|FILE", help="A database, or a catalogue file.")],
    reference: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Reference sources, or ICRF3. Default: those of the database."),
    ] = None,
    acceleration: Annotated[
        bool | None,
        typer.Option(
            "--acceleration/--no-acceleration",
            help="Fit the acceleration of the solar system too. A database remembers the choice.",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where to write a rotated file.")] = None,
    column: ColumnOptions = None,
    format: Format = "table",
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Align a database, or a catalogue file, to reference sources."""
    check_format(format)
    if path.is_file():
        print_table(_rotate_file(path, reference, out, bool(acceleration), column), format)
        return
    database = agisdb.open(path)
    if out is not None:
        raise InputError(
            f"{path} is a database, and is rotated in place: leave out --out, and export it then"
        )
    fit = database.rotate(
        reference,
        acceleration=acceleration,
        columns=column,
        threads=threads,
        memory=memory,
        workers=workers,
        scheduler=scheduler,
    )
    print_table(fit, format)


@app.command()
def covariance(
    db: Db,
    sources: Annotated[
        str | None, typer.Option(metavar="ID,...", help="The exact joint covariance of these sources.")
    ] = None,
    mean: Annotated[
        str | None,
        typer.Option(
            metavar="parallax|pmra|pmdec", help="The mean of this column, and its exact uncertainty."
        ),
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="SQL", help="The rows of the catalogue in the mean. Default: all.")
    ] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Weight the mean by the inverse formal variances.")
    ] = False,
    probes: Annotated[
        int | None, typer.Option(metavar="N", help="Random probes for the total uncertainties. Default: 16.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="K", help="Of the probes. Default: 0.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the result here; the suffix picks the format.")
    ] = None,
    format: Format = "table",
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Total uncertainties of all sources, or exact covariances of chosen sources or of a mean."""
    from ..formats.writers import check_output, write_table

    check_format(format)
    if out is not None:
        check_output(out)
    result = agisdb.open(db).covariance(
        None if sources is None else _source_ids(sources),
        mean=mean,
        where=where,
        weighted=weighted,
        probes=probes,
        seed=seed,
        threads=threads,
        memory=memory,
        workers=workers,
        scheduler=scheduler,
    )
    if out is None:
        print_table(result, format)
    else:
        write_table(result.to_reader(), out)
