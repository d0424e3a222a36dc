"""A view that is read partition by partition, and its plain scan through Arrow's public interface."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.executor import Threads
from ...models.units import YEAR_NS
from ...store.state import Partition, State
from ...udfs.support.jit import Ints

BATCH_ROWS = 122_880
_PLACE = "<place>"


class Filter(NamedTuple):
    columns: tuple[str, ...] = ()
    expression: pc.Expression | None = None

    def places(self, column: Callable[[str], Any]) -> Ints | None:
        """The rows that pass, or None if there is no condition."""
        if self.expression is None:
            return None
        table = pa.table({name: column(name) for name in self.columns})
        table = table.append_column(_PLACE, pa.array(np.arange(table.num_rows)))
        return np.sort(table.filter(self.expression)[_PLACE].to_numpy())


class Request(NamedTuple):
    columns: Sequence[str]
    sources: Filter = Filter()
    rows: Filter = Filter()


@dataclass(frozen=True)
class Partitioned:
    schema: pa.Schema
    read: Callable[[Request, Partition], pa.Table | None]  # None: no rows
    kinds: Collection[str]  # of the files that it reads
    n_rows: int
    source_filters: Collection[str] = ("source_id",)
    row_filters: Collection[str] = ()
    source_ids: Ints | None = None  # ascending; if given, no other source is read

    def of_sources(self, source_ids: Ints) -> "Partitioned":
        return replace(self, source_ids=np.sort(source_ids))

    def with_columns(self, names: Collection[str]) -> "Partitioned":
        return replace(self, schema=pa.schema(field for field in self.schema if field.name in names))


def julian_years(times_ns: Any) -> Any:
    return 2010.0 + times_ns / float(YEAR_NS)


def _ranges(state: State) -> Iterator[tuple[Partition, dict[str, Any]]]:
    summaries = {row["partition"]: row for row in state.tables["partitions"].to_pylist()}
    for partition in state.partitions:
        ranges = summaries[partition.number]
        for end in ("min", "max"):
            time_ns = ranges[f"obs_time_tcb_{end}"]
            ranges[f"obs_time_year_{end}"] = None if time_ns is None else julian_years(time_ns)
        yield partition, ranges


class PlainScan:
    """DuckDB gets every column and row from it, and drops those that the query does not want.

    ``failures`` takes the errors of reading, of which DuckDB would keep only the text.
    """

    def __init__(self, view: Partitioned, state: State, failures: list[Exception]) -> None:
        self.view, self._state, self._failures = view, state, failures

    def __arrow_c_schema__(self) -> object:
        return self.view.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.read(Request(self.view.schema.names), lambda ranges: True)

    def read(self, request: Request, is_wanted: Callable[[dict[str, Any]], bool]) -> object:
        """An Arrow stream from those partitions whose ranges of values are wanted."""
        chosen = [pair for pair in _ranges(self._state) if is_wanted(pair[1])]
        if (ids := self.view.source_ids) is not None:
            sources, listed = request.sources, pc.field("source_id").isin(pa.array(ids, pa.int64()))
            both = listed if sources.expression is None else listed & sources.expression
            request = request._replace(sources=Filter(tuple({"source_id", *sources.columns}), both))
            chosen = [
                (partition, ranges)
                for partition, ranges in chosen
                if ids.searchsorted(ranges["source_id_min"])
                < ids.searchsorted(ranges["source_id_max"], "right")
            ]
        schema = pa.schema([self.view.schema.field(name) for name in request.columns])
        batches = self._batches(request, schema, [partition for partition, _ in chosen])
        return pa.RecordBatchReader.from_batches(schema, batches).__arrow_c_stream__()

    def _batches(
        self, request: Request, schema: pa.Schema, partitions: list[Partition]
    ) -> Iterator[pa.RecordBatch]:
        def read(partition: Partition) -> list[pa.RecordBatch]:
            table = self.view.read(request, partition)
            return [] if table is None else table.select(schema.names).cast(schema).to_batches(BATCH_ROWS)

        try:
            for batches in Threads().map(read, iter(partitions)):
                yield from batches
        except Exception as error:
            self._failures.append(error)
            raise
