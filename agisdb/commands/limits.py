"""The command that says which companions would have been found."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import agisdb

from ..errors import InputError
from .app import ColumnOptions, Db, Format, Plot, Threads, app, check_format, print_table, say

if TYPE_CHECKING:
    import pyarrow as pa


def _periods(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"at {text!r}: give periods in days, separated by commas") from None


def _rounded(limits: "pa.Table") -> "pa.Table":
    """To the digits that they have."""
    import pyarrow as pa

    def short(name: str) -> pa.Array:
        digits = 5 if name == "period" else 2
        return pa.array([each and float(f"{each:.{digits}g}") for each in limits[name].to_pylist()], "f8")

    return pa.table({name: short(name) for name in limits.column_names if name != "source_id"})


def _check_outputs(tables: list[Path | None], plot: Path | None) -> None:
    from ..formats.writers import check_output
    from ..query.export import refuse_database_folder

    for path in filter(None, tables):
        refuse_database_folder(path)
        check_output(path)
    if plot is not None:
        from ..report import pictures

        pictures.check_path(plot)


def _write(table: "pa.Table", path: Path, notes: tuple[dict[str, str], dict[str, str]]) -> None:
    from ..formats.writers import write_table

    units, descriptions = notes
    write_table(table.to_reader(), path, units=units, descriptions=descriptions)
    say(f"Wrote {path}")


def _draw(panels: list[Any], path: Path) -> None:
    from ..report import pictures

    pictures.write(panels, path)
    say(f"Wrote {path}")


@app.command()
def limits(
    db: Db,
    source_id: Annotated[int | None, typer.Argument(metavar="[SOURCE_ID]")] = None,
    star_mass: Annotated[
        str | None,
        typer.Option(
            metavar="M or FILE",
            help="In solar masses, or a table of them by source_id. It gives the companions' masses.",
        ),
    ] = None,
    eccentricity: Annotated[
        float | None, typer.Option(metavar="E", help="Of the companions. Default: any up to 0.8.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="DAYS,...", help="The periods. Default: six a decade, over those searched."),
    ] = None,
    where: Annotated[
        str | None,
        typer.Option(metavar="CONDITION", help="The sample of stars, in SQL on the catalogue. Default: all."),
    ] = None,
    cuts: Annotated[
        str | None,
        typer.Option(
            metavar="CONDITION",
            help="What makes an orbit a candidate, in SQL on the catalogue. The map gets that level too.",
        ),
    ] = None,
    column: ColumnOptions = None,
    plot: Plot = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the limits here; the suffix picks the format.")
    ] = None,
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Write the completeness map here.")
    ] = None,
    format: Format = "table",
    threads: Threads = None,
) -> None:
    """By period, the smallest companions that the model auto would have found.

    Without a source, it finds the limits of all sources and prints their completeness map.
    """
    from ..refit.companions.limits import column_notes
    from ..refit.survey.maps import MAP_NOTES, caption, levels_of, overview

    check_format(format)
    _check_outputs([out, map_file], plot)
    database = agisdb.open(db)
    options: dict[str, Any] = {
        "star_mass": star_mass,
        "eccentricity": eccentricity,
        "at": None if at is None else _periods(at),
        "where": where,
        "columns": column,
        "threads": threads,
    }
    if source_id is None:
        survey = database.completeness(cuts=cuts, **options)
        if format == "table":
            say(caption(survey.map))
        print_table(overview(survey.map) if format == "table" else survey.map, format)
        if out is not None:
            _write(survey.limits, out, column_notes())
        if map_file is not None:
            _write(survey.map, map_file, MAP_NOTES)
        if plot is not None:
            draw = partial(database.plot.completeness, map=survey.map)
            _draw([partial(draw, level=level) for level in levels_of(survey.map)], plot)
        return
    if cuts is not None or map_file is not None:
        raise InputError(
            "--cuts and --map belong to the completeness map of all sources: leave out the source"
        )
    found = database.detection_limits(source_id, **options)
    if out is None:
        print_table(_rounded(found) if format == "table" else found, format)
    else:
        _write(found, out, column_notes())
    if plot is not None:
        curves = partial(database.plot.detection_limits, limits=found)
        _draw([curves, partial(database.plot.periodogram, source_id=source_id)], plot)
