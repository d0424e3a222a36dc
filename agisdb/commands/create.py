"""Commands that take data in."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import agisdb

from ..sql import statement
from .app import (
    ColumnOptions,
    ConfigFile,
    Db,
    Format,
    Memory,
    Preset,
    PriorFile,
    Scheduler,
    Threads,
    Workers,
    app,
    say,
)

Inputs = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, folders, zips or glob patterns.")
]
Velocities = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A table of source_id and radial_velocity (km/s), for the perspective term."
    ),
]
AllRows = Annotated[bool, typer.Option("--all-rows", help="Also use the epoch astrometry that AGIS did not.")]
EpochRv = Annotated[
    list[Path] | None,
    typer.Option(metavar="PATH", help="Radial velocities by epoch, to fit with the orbits. Repeatable."),
]
EpochPhotometry = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH", help="G fluxes by transit, with which auto tells variable stars from orbits."
    ),
]
Periods = Annotated[
    str | None,
    typer.Option(
        metavar="MIN,MAX", help="Of the orbits, in days. Default: 10,10000; with a prior, 10,100000."
    ),
]
Jitter = Annotated[bool, typer.Option("--jitter", help="Fit an excess noise with the orbits.")]
Posterior = Annotated[
    bool, typer.Option("--posterior", help="Add percentiles and the evidence for an orbit.")
]
Sizes = Annotated[
    str | None,
    typer.Option(
        metavar="MIN,MAX", help="The posterior's range of semi-major axes, in mas. Default: 0.001,1000."
    ),
]
Eccentricities = Annotated[
    str | None, typer.Option(metavar="uniform|planets|thermal", help="Their prior. Default: uniform.")
]
Samples = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write 500 samples of each posterior here.")
]
Seed = Annotated[
    int | None, typer.Option(metavar="K", help="The same seed gives the same posteriors. Default: 0.")
]


def _say_size(database: "agisdb.Database") -> None:
    ((sources, observations),) = database.sql(statement("commands/size")).fetchall()
    say(f"{database.path.name}: {sources:,} sources, {observations:,} observations")


@app.command()
def simulate(
    db: Db,
    preset: Preset = None,
    config: ConfigFile = None,
    sources: Annotated[int | None, typer.Option(metavar="N", help="The mission is scaled to suit.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="K", help="The same seed gives the same data.")] = None,
    column: ColumnOptions = None,
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Create a database of simulated observations and their truth."""
    resources = {"threads": threads, "memory": memory, "workers": workers, "scheduler": scheduler}
    _say_size(
        agisdb.simulate(
            db, preset, config=config, sources=sources, seed=seed, columns=column, progress=True, **resources
        )
    )


@app.command("import")
def import_files(
    db: Db,
    paths: Inputs,
    config: ConfigFile = None,
    radial_velocities: Velocities = None,
    column: ColumnOptions = None,
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Create or extend a database from a mission folder or epoch astrometry."""
    resources = {"threads": threads, "memory": memory, "workers": workers, "scheduler": scheduler}
    _say_size(
        agisdb.import_files(
            db,
            paths,
            config=config,
            radial_velocities=radial_velocities,
            columns=column,
            progress=True,
            **resources,
        )
    )


@app.command()
def fit(
    paths: Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The catalogue; the suffix picks the format.")],
    model: Annotated[
        str,
        typer.Option(
            metavar="5p|6p|7p|9p|orbit|auto",
            help="6p adds the colour, 7p and 9p acceleration; auto chooses for each source.",
        ),
    ] = "6p",
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="W", help="archive, formal, decay or huber. Default: archive, but formal for orbits."
        ),
    ] = None,
    radial_velocities: Velocities = None,
    all_rows: AllRows = False,
    epoch_rv: EpochRv = None,
    epoch_photometry: EpochPhotometry = None,
    periods: Periods = None,
    jitter: Jitter = False,
    posterior: Posterior = False,
    sizes: Sizes = None,
    eccentricities: Eccentricities = None,
    samples: Samples = None,
    seed: Seed = None,
    prior: PriorFile = None,
    column: ColumnOptions = None,
    threads: Threads = None,
) -> None:
    """Fit each source of some Gaia epoch astrometry, with no database."""
    catalogue = agisdb.fit(
        paths,
        out,
        model=model,
        weights=weights,
        radial_velocities=radial_velocities,
        all_rows=all_rows,
        epoch_rv=epoch_rv or None,
        epoch_photometry=epoch_photometry,
        periods=periods,
        jitter=jitter,
        posterior=posterior,
        sizes=sizes,
        eccentricities=eccentricities,
        samples=samples,
        seed=seed,
        prior=prior,
        columns=column,
        whole=False,
        threads=threads,
    )
    notes = [f"{catalogue.num_rows:,} sources"]
    if model.lower() == "auto":
        kinds = Counter(catalogue["solution_type"].to_pylist())
        notes += [f"{kinds['orbit']:,} with an orbit", f"{kinds['7p'] + kinds['9p']:,} accelerating"]
        others = sorted(set(kinds) - {None, "5p", "6p", "7p", "9p", "orbit"})
        notes += [f"{kinds[kind]:,} of the type {kind}" for kind in others]
    if failed := sum(status != "ok" for status in catalogue["status"].to_pylist()):
        notes.append(f"{failed:,} of them with no solution (see status)")
    say(f"{out}: {', '.join(notes)}")


@app.command(context_settings={"ignore_unknown_options": True})  # so that a negative declination is no option
def predict(
    ra: Annotated[str, typer.Argument(metavar="RA|FILE", help="Degrees, ICRS; or a table with ra and dec.")],
    dec: Annotated[float | None, typer.Argument(help="Degrees, ICRS.")] = None,
    output_format: Format = "table",
    start: Annotated[str | None, typer.Option(metavar="DATE", help="A year or an ISO date.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="A year or an ISO date.")] = None,
    orbit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gaia's orbit. Default: the L2 point.")
    ] = None,
    gaps: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Data gaps: start and end, as dates, on-board revolutions or a declared unit.",
        ),
    ] = None,
    column: ColumnOptions = None,
) -> None:
    """List the real Gaia's transits of a position, or of each in a table."""
    from ..formats.writers import write_text

    try:
        first: float | str = float(ra)
    except ValueError:
        first = ra
    transits = agisdb.predict(first, dec, start=start, end=end, orbit=orbit, gaps=gaps, columns=column)
    write_text(transits.to_reader(), sys.stdout, output_format)
