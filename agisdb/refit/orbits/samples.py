"""The file of the posteriors' samples."""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa

from ...formats.writers import write_table
from ...orbits.posterior.columns import SAMPLE_LISTS, one_row_each
from ...query.descriptions import described

SOURCES_AT_ONCE = 128


def write_samples(lists: Iterable[pa.Table], path: Path) -> None:
    """The tables have a row for each source, with its samples in lists."""
    schema = one_row_each(SAMPLE_LISTS.empty_table()).schema
    batches = (
        batch
        for table in lists
        for start in range(0, len(table), SOURCES_AT_ONCE)
        for batch in one_row_each(table[start : start + SOURCES_AT_ONCE]).to_batches()
    )
    units, descriptions = described("catalogue", schema.names)
    write_table(
        pa.RecordBatchReader.from_batches(schema, batches), path, units=units, descriptions=descriptions
    )
