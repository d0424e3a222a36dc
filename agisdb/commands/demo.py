"""The command that shows the whole job."""

import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import agisdb

from .app import Threads, app, say
from .solve import say_iteration, say_summary


@app.command()
def demo(
    db: Annotated[
        Path | None, typer.Argument(metavar="[DB]", help="Keep the database in this folder.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Simulate a small mission, solve it, print its errors and write the report."""
    from ..compiling import compiled_meanwhile
    from ..formats.writers import write_text
    from ..sql import statement
    from ..store.temporary import temporary_folder

    report = Path("demo.html") if db is None else db.with_name(f"{db.name.removesuffix('.agis')}.html")
    with temporary_folder() as scratch, ExitStack() as compiling:
        say("Simulating 1000 sources over five years.")
        # The second group shares most of its code with the first, so the same process compiles it sooner.
        compiling.enter_context(compiled_meanwhile("pass", "residuals"))
        database = agisdb.simulate(db or scratch / "demo.agis", "demo", threads=threads)
        compiling.enter_context(compiled_meanwhile("linear algebra", "inner steps"))
        import_module("agisdb.report.page")  # This is done while the pass is still being compiled.
        last = database.solve(callback=say_iteration, threads=threads)
        say(f"Stopped at iteration {last.iteration}: {last.stop_reason}")
        say_summary(database)
        typer.echo("\nParallax errors by magnitude, in µas:")
        write_text(database.sql(statement("commands/demo_errors")).to_arrow_reader(), sys.stdout, "table")
        database.report(report)
    say(
        f"Report: {report}"
        + ("" if db else ". Name a folder, as in `agisdb demo demo.agis`, to keep the database.")
    )
