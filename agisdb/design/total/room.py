"""A trial of a forecast's transit table on a few sources: whether its SQL works, and the disk has room."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from ...engine.executor import Threads
from ...errors import InputError
from ..transits import Design, Scanner
from .system import Mission, Part

MOST_BYTES_PER_OBSERVATION = 500  # No table comes near this, so a disk with that much room needs no trial.
SAMPLE_PARTITIONS, SAMPLE_SOURCES = 16, 20  # The second are taken from each of the first.
MARGIN = 1.1


def table_bytes(design: Design, scratch: Path) -> float:
    """The size of the table, from that of a few sources spread over the sky."""
    partitions = design.partitions()
    drawn = (draw() for draw in partitions[:: -(-len(partitions) // SAMPLE_PARTITIONS)])
    sample = pa.concat_tables(
        each.take(np.arange(0, len(each), -(-len(each) // SAMPLE_SOURCES))) for each in drawn
    )
    part = Part(0, sample, np.ones((len(sample), 5, 5)), np.zeros((len(sample), 5, 5)))
    with TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as name:
        (Path(name) / "table").mkdir()
        Mission(Scanner(design), design, [part], Threads(1)).write(Path(name), part)
        written = sum(path.stat().st_size for path in Path(name).rglob("*") if path.is_file())
    return written * design.recipe.n_sources / len(sample)


def refuse_if_trial_fails(design: Design, scratch: Path) -> None:
    recipe, free = design.recipe, shutil.disk_usage(scratch).free
    has_plenty = MOST_BYTES_PER_OBSERVATION * recipe.n_sources * recipe.observations_per_source < free
    if has_plenty and not recipe.has_sql_effects:
        return
    if (needed := MARGIN * table_bytes(design, scratch)) > free:
        raise InputError(
            f"total errors of {recipe.n_sources:,} sources need about {needed / 1e9:.3g} GB in "
            f"{scratch.parent}, which has {free / 1e9:.3g} GB free. Set TMPDIR to a folder with more room, "
            "or take fewer sources"
        )
