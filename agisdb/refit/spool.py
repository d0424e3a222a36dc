"""A catalogue that is kept on disk while it grows, and is then read back in the order of source_id."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..store.files import storage_errors

ROWS_AT_ONCE = 4096
# The few columns that the warnings and the summary need stay in memory.
_KEPT = (
    "source_id",
    "status",
    "solution_type",
    "uwe",
    "astrometric_gof_al",
    "astrometric_excess_noise",
    "prior_chi2",
    "prior_dof",
)


class Piece(NamedTuple):
    catalogue: pa.Table  # Its rows are in the order of source_id.
    samples: pa.Table | None = None


class Spool:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.kept: list[pa.Table] = []  # One for each piece.

    def _path(self, number: int, kind: str) -> Path:
        return self.folder / f"{kind}-{number}.arrow"

    def clear(self) -> None:
        self.kept = []

    def add(self, piece: Piece) -> None:
        for kind, table in piece._asdict().items():
            if table is not None:
                path = self._path(len(self.kept), kind)
                with storage_errors(path, "write"), pa.ipc.new_file(str(path), table.schema) as out:
                    out.write_table(table)
        self.kept.append(
            piece.catalogue.select([name for name in _KEPT if name in piece.catalogue.column_names])
        )

    def samples(self) -> Iterator[pa.Table]:
        """In the order in which the sources were read."""
        return (self._piece(number, "samples") for number in range(len(self.kept)))

    @property
    def summary(self) -> pa.Table:
        return pa.concat_tables(self.kept)

    def reader(self) -> pa.RecordBatchReader:
        return pa.RecordBatchReader.from_batches(self._piece(0).schema, self._batches())

    def _piece(self, number: int, kind: str = "catalogue") -> pa.Table:
        return pa.ipc.open_file(pa.memory_map(str(self._path(number, kind)))).read_all()

    def _batches(self) -> Iterator[pa.RecordBatch]:
        ids = [piece["source_id"].to_numpy() for piece in self.kept]
        firsts, lasts = (np.array([each[at] if len(each) else 0 for each in ids]) for at in (0, -1))
        ordered = np.sort(np.concatenate(ids))
        for start in range(0, len(ordered), ROWS_AT_ONCE):
            lowest, highest = ordered[start : start + ROWS_AT_ONCE][[0, -1]]
            parts = [
                self._piece(number)[
                    np.searchsorted(ids[number], lowest) : np.searchsorted(ids[number], highest, "right")
                ]
                for number in np.flatnonzero((firsts <= highest) & (lasts >= lowest)).tolist()
            ]
            yield from pa.concat_tables(parts).sort_by("source_id").to_batches()
