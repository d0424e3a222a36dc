"""The function that studies a catalogue's systematic errors, whether it is a database's or a file's."""

import logging
from collections.abc import Sequence
from pathlib import Path

from .analysis.systematics.sample import read_sample
from .analysis.systematics.tables import USUAL_EDGES, Systematics, harmonic_degree, magnitude_edges, study
from .arguments import InMemory, PathLike, TableLike, table_inputs
from .database import Database
from .errors import InputError
from .formats.side import Columns, column_choices
from .solver.solve import CONVERGED
from .sql import statement
from .store.state import STATE_FILE, read_state


def systematics(
    catalogue: Database | TableLike,
    *,
    magnitudes: Sequence[float] | str | None = None,
    degree: int | None = None,
    report: PathLike | None = None,
    columns: Columns = None,
) -> Systematics:
    """The parallaxes' angular covariance and spectrum, and the harmonics of positions and proper motions.

    ``catalogue`` is a solved simulation, a mock catalogue, or a table of quasars. ``magnitudes`` are the G
    between the classes, and ``degree`` is the highest of the vector spherical harmonics.
    """
    edges, degree = magnitude_edges(magnitudes), harmonic_degree(degree)
    if report is not None:
        from .report import document
        from .report.systematics import render

        document.check_path(report := Path(report).expanduser())
    inputs = table_inputs(catalogue.path if isinstance(catalogue, Database) else catalogue, "catalogue")
    name, cautions = str(inputs[0]) if inputs else "catalogue", list[str]()
    if len(inputs) == 1 and isinstance(inputs[0], Path) and (inputs[0] / STATE_FILE).is_file():
        inputs[0], cautions = _of_simulation(inputs[0])
    with column_choices(columns):
        sample, of_sample = read_sample(inputs, name, sorted({*USUAL_EDGES, *(edges or ())}))
    cautions += of_sample
    for caution in cautions:
        logging.getLogger("agisdb").warning(caution)
    found = study(sample, edges, degree, name)
    if report is not None:
        document.write(render(found, sample, Path(name).name, cautions), Path(report))
    return found


def _of_simulation(path: Path) -> tuple[InMemory, list[str]]:
    """Its catalogue with the truth, and any caution."""
    state = read_state(path, tables=["iterations"])
    if not state.notes["has_truth"]:
        raise InputError(
            f"{path} is not a simulation, so its errors are unknown. Write its quasars to a file, with "
            "`agisdb sql` and --out, and give that"
        )
    if not state.iteration:
        raise InputError(f"{path} has not been solved; run `agisdb solve` first")
    cautions = []
    if state.tables["iterations"]["stop_reason"][-1].as_py() != CONVERGED:
        cautions.append(
            "The solve has not converged, so its errors still hold some of the start values'. Go on with it."
        )
    return InMemory(
        Database(path).sql(statement("commands/with_truth")).to_arrow_table(), str(path)
    ), cautions
