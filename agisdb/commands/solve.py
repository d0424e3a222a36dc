"""Commands that solve."""

from pathlib import Path
from typing import Annotated

import typer

import agisdb

from ..errors import AgisError
from .app import ColumnOptions, ConfigFile, Db, Memory, Scheduler, Threads, Workers, app, say
from .create import (
    AllRows,
    Eccentricities,
    EpochPhotometry,
    EpochRv,
    Jitter,
    Periods,
    Posterior,
    Samples,
    Seed,
    Sizes,
)


def say_iteration(done: "agisdb.Iteration") -> None:
    from ..solver.solve import updates_text

    say(
        f"{done.iteration:4d}  {done.step:<11} {done.seconds:7.2f} s   objective {done.objective:<12.7g}"
        f"  {updates_text(done)}".rstrip()
        + f"   {done.inner_steps} inner steps" * bool(done.inner_steps)
    )


def say_summary(database: "agisdb.Database") -> None:
    status = database.status()
    typer.echo(status.summary())
    for caution in status.cautions:
        say(f"Warning: {caution}")


@app.command()
def solve(
    db: Db,
    blocks: Annotated[
        str | None,
        typer.Option(
            help="S and any of A, C, G: sources, attitude, calibration, globals. "
            "Default: SAC, or S for epoch astrometry."
        ),
    ] = None,
    scheme: Annotated[
        str, typer.Option(metavar="auto|two-level|hybrid|si|asi|cg", help="The iteration scheme.")
    ] = "auto",
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="W",
            help="decay, huber, formal or archive. Default: decay, or archive for epoch astrometry.",
        ),
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after N more, converged or not.")
    ] = None,
    order: Annotated[
        str, typer.Option(help="Of the blocks in simple iterations: S[ACG], SACG, S[AC]G or jacobi.")
    ] = "S[ACG]",
    tolerance_mas: Annotated[
        float, typer.Option(help="The size of parallax updates at which it has converged.")
    ] = 1e-6,
    model: Annotated[
        str | None, typer.Option(metavar="5p|6p|7p|9p|orbit|auto", help="For epoch astrometry. Default: 6p.")
    ] = None,
    all_rows: AllRows = False,
    periods: Periods = None,
    jitter: Jitter = False,
    posterior: Posterior = False,
    sizes: Sizes = None,
    eccentricities: Eccentricities = None,
    samples: Samples = None,
    seed: Seed = None,
    epoch_rv: EpochRv = None,
    epoch_photometry: EpochPhotometry = None,
    config: ConfigFile = None,
    prior: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE|none", help="An earlier catalogue to solve jointly with. It stays for later solves."
        ),
    ] = None,
    column: ColumnOptions = None,
    threads: Threads = None,
    memory: Memory = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Iterate from the last committed iteration until converged, and sum up the result."""
    database = agisdb.open(db)
    last = database.solve(
        blocks,
        scheme=scheme,
        weights=weights,
        iterations=iterations,
        order=order,
        tolerance_mas=tolerance_mas,
        model=model,
        all_rows=all_rows,
        periods=periods,
        jitter=jitter,
        posterior=posterior,
        sizes=sizes,
        eccentricities=eccentricities,
        samples=samples,
        seed=seed,
        epoch_rv=epoch_rv or None,
        epoch_photometry=epoch_photometry,
        config=config,
        prior=prior,
        columns=column,
        callback=say_iteration,
        threads=threads,
        memory=memory,
        workers=workers,
        scheduler=scheduler,
    )
    say(f"Stopped at iteration {last.iteration}: {last.stop_reason}")
    say_summary(database)
    if last.stop_reason == "not converged":
        raise AgisError(f"not converged at iteration {last.iteration}; all iterations are kept")
