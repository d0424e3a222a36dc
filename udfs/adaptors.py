"""The Arrow side of the pass kernels: list columns in, records and residuals out."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .passes import Context, batch_residuals, run_pass
from .physics.direction import new_sight
from .sums import NOISE_BINS, RECORD, TERM_COUNT, TERM_RHS, Sums, attitude_records, moment_records
from .support.jit import Floats, Ints
from .support.lanes import aligned
from .support.tuples import (
    MAX_DESIGN,
    RECORDS_PER_CELL,
    STATISTICS,
    Batch,
    Model,
    Results,
    Sources,
    Task,
    Terms,
    Timeline,
    new_rows,
    scratch_length,
)
from .transits.layout import NO_PLAN, Draft, Plan, Table, joined, new_draft, written

VALUE_NAMES = [f"v{k}" for k in range(RECORD)]
RECORDS_TYPE = f"STRUCT(key BIGINT, {', '.join(f'{name} DOUBLE' for name in VALUE_NAMES)})[]"
RESIDUAL_NAMES = ("residual_al", "residual_ac", "weight_al", "weight_ac", "noise_al", "noise_ac")
FLUSH_RECORDS = 1 << 18

# A batch's field, and the list column and type that fill it.
_LISTS = {
    "time_ns": ("obs_time_tcb", pa.int64()),
    "line": ("line", pa.uint16()),
    "mu": ("mu", pa.float64()),
    "sigma_al": ("sigma_al", pa.float32()),
    "sigma_ac": ("sigma_ac", pa.float32()),
    "centroid": ("centroid_pos_al", pa.float64()),
    "scan_angle_deg": ("scan_pos_angle", pa.float64()),
    "parallax_factor": ("parallax_factor_al", pa.float32()),
    "colour_factor": ("colour_factor_al", pa.float32()),
    "barycentric_ns": ("obs_time_bary_corr", pa.float32()),
    "used": ("used_by_agis_al", pa.uint8()),
    "features": ("features", pa.float32()),
}


def read_only(values: np.ndarray) -> np.ndarray:
    """As Arrow's own are: numba would compile again for each mix of the two kinds."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def _offsets(lists: pa.Array) -> Ints:
    offsets = lists.offsets.to_numpy().astype(np.int64)
    return offsets - offsets[0]


def to_batch(columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> Batch:
    """Null numbers become NaN."""
    arrays = {name: _whole(column) for name, column in columns.items()}
    fields = {"row": arrays["row"].to_numpy().astype(np.int64), "offsets": _offsets(arrays["obs_time_tcb"])}
    for field, (name, kind) in _LISTS.items():
        flat = arrays[name].flatten().cast(kind, safe=False) if name in arrays else pa.array([], kind)
        fields[field] = flat.to_numpy(zero_copy_only=False)
    has_features = "features" in arrays
    fields["feature_offsets"] = (
        _offsets(arrays["features"]) if has_features else np.zeros_like(fields["offsets"])
    )
    return Batch(**{name: read_only(values) for name, values in fields.items()})


def most_rows(batch: Batch) -> int:
    return 2 * int(np.diff(batch.offsets).max(initial=0))


def new_context(model: Model, timeline: Timeline, terms: Terms, sources: Sources, batch: Batch) -> Context:
    length = scratch_length(most_rows(batch))
    return Context(
        model,
        timeline,
        terms,
        sources,
        new_rows(length, terms, model.local_plane),
        new_sight(length),
        np.zeros(MAX_DESIGN),
    )


class PartitionPass:
    """The UDF of one pass over one partition. It returns the sums, and keeps the sources' own results."""

    def __init__(
        self,
        model: Model,
        timeline: Timeline,
        terms: Terms,
        sources: Sources,
        task: Task,
        plan: Plan | None = None,
    ) -> None:
        """With a plan, it writes the transit table too."""
        self._plan, self._drafts = plan, list[Draft]()
        self.inputs, self.task, count = (model, timeline, terms, sources), task, len(sources.state)
        self.directions = max(1, len(task.term_steps))
        described = 0 if len(task.term_steps) else count
        self.step = np.zeros((count, self.directions, model.n_solved))
        self.normal = np.zeros((described, model.n_solved + 1, model.n_solved + 1))
        self.statistics = np.full((described, len(STATISTICS)), np.nan)
        self.objective = np.zeros((described, 2))
        self._down_count = np.zeros(described, np.int64)
        self._downweights: list[tuple[Ints, Ints, np.ndarray]] = []

    def __call__(self, columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> pa.Array:
        batch = to_batch(columns)
        context, sums = new_context(*self.inputs, batch), self._new_sums(batch)
        room = 2 * len(batch.time_ns) if len(self._down_count) else 0
        results = Results(
            self.step,
            self.normal,
            self.statistics,
            self.objective,
            self._down_count,
            np.empty(room, np.uint32),
            np.empty(room, np.float32),
            np.zeros(1, np.int64),
        )
        draft, parts, source = self._new_draft(batch), [], 0
        while source < len(batch.row):
            sums.table[:], sums.slots[:], sums.used[0] = 0, 0, 0
            source = run_pass(context, self.task, batch, source, FLUSH_RECORDS, results, sums, draft)
            used = sums.used[0]
            parts.append(new_records(sums.keys[:used].copy(), sums.values[: used * RECORD]))
        parts += [_dense_records(TERM_RHS, sums.term_rhs), _dense_records(TERM_COUNT, sums.term_count)]
        if len(self._down_count):
            kept = results.down_used[0]
            self._downweights.append(
                (batch.row, results.down_rows[:kept].copy(), results.down_values[:kept].copy())
            )
        return as_lists(parts, len(batch.row))

    def downweights(self) -> tuple[pa.Array, pa.Array]:
        """For each source, the rows whose downweight is below one, and those downweights."""
        sources, rows, values = (np.concatenate(part) for part in zip(*self._downweights, strict=True))
        offsets = np.concatenate([[0], np.cumsum(self._down_count[sources])]).astype(np.int32)
        order = np.argsort(sources)
        return pa.ListArray.from_arrays(offsets, rows).take(order), pa.ListArray.from_arrays(
            offsets, values
        ).take(order)

    def transit_table(self) -> Table:
        """Its sources are in the order of the scan, which is the partition's."""
        return joined([written(draft, self.inputs[0].attitude.shape[1]) for draft in self._drafts])

    def _new_draft(self, batch: Batch) -> Draft:
        model = self.inputs[0]
        if self._plan is None:
            return new_draft(NO_PLAN, 0, 0, np.ones(1), 0, 0)
        if (
            batch.row[0] != sum(len(each.table.n_rows) for each in self._drafts)
            or (np.diff(batch.row) != 1).any()
        ):
            raise RuntimeError("the scan of a partition is out of order")
        sizes = _weights(batch), 2 * len(batch.time_ns), most_rows(batch)
        self._drafts.append(new_draft(self._plan, model.n_solved, model.attitude.shape[1], *sizes))
        return self._drafts[-1]

    def _new_sums(self, batch: Batch) -> Sums:
        """With room for one more source, however its rows fall, when the flush is due."""
        model, _, terms, _ = self.inputs
        intervals, powers = model.attitude.shape[:2]
        records = (
            attitude_records(powers, self.directions) + moment_records(powers) + 3 * NOISE_BINS // RECORD
        )
        capacity = FLUSH_RECORDS + min(most_rows(batch), intervals) * records
        capacity += most_rows(batch) * int(terms.pairs[:, RECORDS_PER_CELL].sum())
        keys = min(FLUSH_RECORDS, 2 * len(batch.time_ns) * len(terms.pairs)) + most_rows(batch) * len(
            terms.pairs
        )
        padded = -(-len(terms.values) // RECORD) * RECORD
        return Sums(
            np.empty(capacity, np.int64),
            aligned((capacity * RECORD,)),
            np.empty(1 << int(1.3 * keys + 1).bit_length(), np.uint32),
            np.zeros(1, np.int64),
            np.empty((3, intervals), np.uint32),
            np.zeros((self.directions, padded)),
            np.zeros(padded if self.task.matrices else 0),
        )


def _weights(batch: Batch) -> Floats:
    """Of each source, along scan, from the errors of a few observations."""
    if not len(batch.sigma_al):
        return np.zeros(len(batch.row))
    places = np.linspace(batch.offsets[:-1], batch.offsets[1:] - 1, 16).astype(np.int64)
    sigmas = batch.sigma_al.take(places, mode="clip").astype(float)
    is_measured = (sigmas > 0) & (np.diff(batch.offsets) > 0)
    return np.divide(1.0, sigmas**2, np.zeros_like(sigmas), where=is_measured).sum(axis=0)


def as_lists(parts: list[pa.Array], rows: int) -> pa.Array:
    """A UDF must return a value for each row: the first holds all records, and the others none."""
    records = pa.concat_arrays(parts)
    offsets = np.full(rows + 1, len(records), np.int32)
    offsets[0] = 0
    return pa.ListArray.from_arrays(offsets, records)


def new_records(keys: Ints, values: Floats) -> pa.Array:
    columns = values.reshape(-1, RECORD).T.copy()
    return pa.StructArray.from_arrays([keys, *columns], ["key", *VALUE_NAMES])


def _dense_records(block: int, values: Floats) -> pa.Array:
    records = values.reshape(-1, RECORD)
    used = np.flatnonzero(records.any(axis=1))
    return new_records(block + used, records[used])


def residuals(context: Context, batch: Batch) -> dict[str, pa.Array]:
    """Flat columns, one row for each of the batch's observations."""
    out = np.full((len(RESIDUAL_NAMES), len(batch.time_ns)), np.nan)
    batch_residuals(context, batch, out)
    return {name: nan_to_null(values) for name, values in zip(RESIDUAL_NAMES, out, strict=True)}


def nan_to_null(values: Floats) -> pa.Array:
    array = pa.array(values)
    valid = pc.invert(pc.is_nan(array)).buffers()[1]
    return pa.Array.from_buffers(array.type, len(array), [valid, array.buffers()[1]])
