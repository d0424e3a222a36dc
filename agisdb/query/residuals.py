"""Observations as flat rows, with their residuals at the committed parameters and weights."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..engine.passes import Job, sources_for
from ..engine.scan import features_of
from ..engine.source_files import WEIGHT_COLUMNS, SourceTables
from ..models.attitude.model import Attitude
from ..models.geometry import OF_SCAN, OF_SUN
from ..solver.parameters import Setup
from ..solver.stored_attitude import attitude_of
from ..sql import identifier, statement
from ..store.files import attached, storage_errors
from ..store.state import Partition, State
from ..udfs import adaptors
from ..udfs.passes import Context
from ..udfs.support.jit import Floats, Ints
from ..udfs.support.tuples import Batch, Sources
from .orbits.motion import orbital_motion_mas
from .scans import Partitioned, Request, julian_years

OF_LINE = ("fov", "ccd_row", "strip", "gate")
OF_SOURCE = ("healpix", "phot_g_mean_mag", "nu_eff", "ra", "dec")
FETCHED_SOURCES = 32
OBSERVATION_FILES = ("observations", "astrometry", "fits", "selection", "features", "orbits")
_COMPUTED = {"source_id", *OF_SOURCE, *adaptors.RESIDUAL_NAMES, "obs_time_year", "spin_phase_rad"}
_GEOMETRY_INPUTS = ("obs_time_tcb", "line", "mu")
_FIELD_ANGLE_INPUTS = ("obs_time_tcb", "line", "mu", "sigma_al", "sigma_ac")
_LOCAL_PLANE_INPUTS = (
    *("obs_time_tcb", "line", "mu", "centroid_pos_error_al", "centroid_pos_al", "scan_pos_angle"),
    *("parallax_factor_al", "colour_factor_al", "obs_time_bary_corr", "used_by_agis_al"),
)


class Observations:
    """What all partitions of one state share."""

    def __init__(self, state: State) -> None:
        self.state, self.inputs = state, _FIELD_ANGLE_INPUTS if state.is_mission else _LOCAL_PLANE_INPUTS
        # An imported column that has the name of a computed one is shown as NAME_given.
        self.stored = {
            f"{field.name}_given" if field.name.lower() in _COMPUTED else field.name: field
            for field in state.tables["observation_columns"].schema
            if field.name != "line"
        }
        imported = {name.lower() for name in self.stored}
        geometry = (*OF_SCAN, *OF_SUN) if state.is_mission else OF_SUN
        self.geometry = [name for name in geometry if name not in imported]
        lines = state.tables["lines"]
        numbers = lines["line"].to_numpy()
        place = np.full(int(numbers.max()) + 1, -1)
        place[numbers] = np.arange(len(numbers))
        lines = lines.take(pa.array(place, mask=place < 0))
        self.by_line = {name: lines[name].combine_chunks() for name in OF_LINE}
        self.by_line["strip"] = self.by_line["strip"].dictionary_encode()

    @cached_property
    def job(self) -> Job:
        return Setup(self.state).residual_job(self.state)

    @cached_property
    def attitude(self) -> Attitude:
        return attitude_of(self.state)

    @property
    def source_schema(self) -> pa.Schema:
        known = {field.name: field.type for field in self.state.tables["source_columns"].schema}
        return pa.schema((name, known.get(name, pa.float64())) for name in ("source_id", *OF_SOURCE))

    def view(self, *, residuals: bool) -> Partitioned:
        types = {"source_id": pa.int64(), **{name: field.type for name, field in self.stored.items()}}
        types |= {name: values.type for name, values in self.by_line.items()}
        if residuals:
            types |= dict.fromkeys(adaptors.RESIDUAL_NAMES, pa.float64())
        by_source = self.source_schema.names if residuals else ["source_id", "healpix"]
        types |= {name: self.source_schema.field(name).type for name in by_source} | {
            "obs_time_year": pa.float64()
        }
        if residuals and self.state.is_mission:
            types["spin_phase_rad"] = pa.float64()
        if residuals:
            types |= dict.fromkeys(self.geometry, pa.float64())
        count = int(self.state.tables["partitions"]["n_observations"].to_numpy().sum())
        by_row = ("obs_time_tcb", "obs_time_year", "transit_id")
        return Partitioned(pa.schema(types), self._read, OBSERVATION_FILES, count, by_source, by_row)

    def source_view(self) -> Partitioned:
        """The columns of a source that its observations repeat."""

        def read(request: Request, partition: Partition) -> pa.Table:
            table = pa.table({name: self.source_column(partition, name) for name in request.columns})
            places = request.sources.places(lambda name: self.source_column(partition, name))
            return table if places is None else table.take(places)

        count = int(self.state.tables["partitions"]["n_sources"].to_numpy().sum())
        return Partitioned(self.source_schema, read, OBSERVATION_FILES, count, self.source_schema.names)

    def source_column(self, partition: Partition, name: str) -> pa.ChunkedArray:
        if name not in ("ra", "dec"):
            return partition.sources[name]
        return partition.table("astrometry")[name] if self.state.is_mission else partition.sources[f"{name}0"]

    def _read(self, request: Request, partition: Partition) -> pa.Table | None:
        places = request.sources.places(lambda name: self.source_column(partition, name))
        if places is not None and not len(places):
            return None
        piece = Piece(self, partition, places)
        piece.load([*request.columns, *request.rows.columns])
        if (kept := request.rows.places(piece.column)) is not None:
            piece.keep(kept)
        return (
            pa.table({name: piece.column(name) for name in request.columns}) if piece.counts.any() else None
        )


class Piece:
    """The observations of some sources of a partition; all of them, unless ``keep`` was called."""

    def __init__(self, shared: Observations, partition: Partition, places: Ints | None = None) -> None:
        self.shared, self.partition, self._is_whole = shared, partition, places is None
        self.places = np.arange(partition.sources.num_rows) if places is None else places
        self.counts = self._all_counts = partition.sources["n_obs"].to_numpy()[self.places]
        self._lists: dict[str, pa.Array] = {}
        self._kept: Ints | None = None
        self._derived: dict[str, pa.Array | pa.ChunkedArray] = {}

    def load(self, columns: Sequence[str]) -> None:
        """Read, in one scan, what these columns are made from."""
        wanted = {name for column in columns for name in self._needs(column)}
        if wanted:
            self._lists |= self._read_lists(sorted(wanted))

    def keep(self, rows: Ints) -> None:
        self._kept = rows
        self._derived.clear()
        self.counts = np.diff(np.searchsorted(rows, np.cumsum(self._all_counts)), prepend=0)

    def column(self, name: str) -> pa.Array | pa.ChunkedArray:
        shared = self.shared
        if name in shared.stored:
            values = self._flat(shared.stored[name].name)
            is_sigma = name in ("sigma_al", "sigma_ac") and shared.state.is_mission
            return adaptors.nan_to_null(values.to_numpy(zero_copy_only=False)) if is_sigma else values
        if name in OF_LINE:
            return shared.by_line[name].take(self._flat("line"))
        if name in adaptors.RESIDUAL_NAMES:
            return self._residuals[name]
        if name == "obs_time_year":
            return pa.array(julian_years(self._flat("obs_time_tcb").to_numpy()))
        if name == "spin_phase_rad":
            from ..models.derived import spin_phase_rad

            ephemeris = shared.job.parameters.model.ephemeris
            return pa.array(spin_phase_rad(self._flat("obs_time_tcb").to_numpy(), shared.attitude, ephemeris))
        if name in shared.geometry:
            return self._geometry(name)
        return shared.source_column(self.partition, name).take(self._owners)

    def _geometry(self, name: str) -> pa.Array | pa.ChunkedArray:
        """A column of the scan's geometry, or of the Sun's. Its neighbours are made with it, and kept."""
        from ..models.derived import derived_columns

        def of_source(name: str) -> Floats:
            return self.shared.source_column(self.partition, name).to_numpy()[self._owners]

        if name not in self._derived:
            shared, state = self.shared, self.shared.state
            rows = pa.table({each: self._flat(each) for each in _GEOMETRY_INPUTS})
            ephemeris = shared.job.parameters.model.ephemeris if state.is_mission else None
            wanted, lines = OF_SCAN if name in OF_SCAN else OF_SUN, state.tables["lines"]
            self._derived |= derived_columns(
                wanted, rows, state.settings, lines, shared.attitude, ephemeris, of_source
            )
        return self._derived[name]

    def kernel_inputs(self, job: Job) -> tuple[Context, Batch]:
        """Needs ``load`` of a residual column, like the next."""
        context, batch = self._as_observed(job)
        if self.shared.state.has("orbits"):
            motion = orbital_motion_mas(self.partition, self._owners, batch, context.model.epoch_ns)
            batch = batch._replace(centroid=adaptors.read_only(batch.centroid - motion))
        return context, batch

    def corrected_centroids(self) -> Floats:
        """With calibration and attitude added: the residuals of sources at rest on their reference points."""
        context, batch = self._as_observed(self.shared.job)
        context.sources.state[:] = 0.0
        found = adaptors.residuals(context, batch)["residual_al"].to_numpy(zero_copy_only=False)
        return np.where(np.isnan(found), batch.centroid, found)

    def _as_observed(self, job: Job) -> tuple[Context, Batch]:
        offsets = np.concatenate([[0], np.cumsum(self.counts)]).astype(np.int32)
        lists = {
            "sigma_al" if name == "centroid_pos_error_al" else name: pa.ListArray.from_arrays(
                offsets, self._flat(name)
            )
            for name in self.shared.inputs
        }
        if job.parameters.needs_features:
            lists["features"] = self._features(job.parameters.terms.n_source_features)
        batch = adaptors.to_batch({"row": pa.array(self.places), **lists})
        sources = sources_for(job, SourceTables.of(self.partition, WEIGHT_COLUMNS)._replace(prior=None))
        if self._kept is not None:
            sources = self._with_kept_downweights(sources)
        return adaptors.new_context(*job.parameters[:3], sources, batch), batch

    @cached_property
    def _residuals(self) -> dict[str, pa.Array]:
        return adaptors.residuals(*self.kernel_inputs(self.shared.job))

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(self.places, self.counts)

    def _needs(self, name: str) -> Sequence[str]:
        if name in self.shared.stored:
            return [self.shared.stored[name].name]
        if name in adaptors.RESIDUAL_NAMES:
            return self.shared.inputs
        if name in self.shared.geometry:
            return _GEOMETRY_INPUTS
        if name in ("obs_time_year", "spin_phase_rad"):
            return ["obs_time_tcb"]
        return ["line"] if name in OF_LINE else []

    def _read_lists(self, names: Sequence[str]) -> dict[str, pa.Array]:
        """A few sources are fetched by index. Of more, all are read from the first to the last."""
        path, first, last = self.partition.paths["observations"], int(self.places[0]), int(self.places[-1])
        rows = "" if self._is_whole else f"LIMIT {last + 1 - first} OFFSET {first}"
        if len(self.places) <= FETCHED_SOURCES:
            rows = f"WHERE row IN ({', '.join(map(str, self.places))}) ORDER BY row"
        with storage_errors(path, "read"), attached(path, "partition_file") as con:
            columns = ", ".join(map(identifier, names))
            lists = con.sql(statement("store/read_observations", columns=columns, rows=rows)).to_arrow_table()
        if lists.num_rows != len(self.places):
            lists = lists.take(self.places - first)
        return {
            name: lists[name].chunk(0) if lists[name].num_chunks == 1 else lists[name].combine_chunks()
            for name in names
        }

    def _flat(self, name: str) -> pa.Array:
        values = self._lists[name].flatten()
        return values if self._kept is None else values.take(self._kept)

    def _is_kept(self) -> np.ndarray:
        mask = np.zeros(int(self._all_counts.sum()), bool)
        mask[self._kept] = True
        return mask

    def _features(self, n_own: int) -> pa.Array:
        """A source's list holds its own values, then one run for each feature of its observations."""
        lists = features_of(self.partition, self.places)
        if self._kept is None:
            return lists
        lengths = lists.value_lengths().to_numpy()
        owner = np.repeat(np.arange(len(lengths)), lengths)
        within = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner] - n_own
        counts, wanted = self._all_counts, within < 0
        owner, within = owner[~wanted], within[~wanted]
        wanted[~wanted] = self._is_kept()[(np.cumsum(counts) - counts)[owner] + within % counts[owner]]
        offsets = np.concatenate([[0], np.cumsum(wanted)])[np.concatenate([[0], np.cumsum(lengths)])]
        return pa.ListArray.from_arrays(offsets.astype(np.int32), lists.flatten().filter(wanted))

    def _with_kept_downweights(self, sources: Sources) -> Sources:
        """Downweights are stored by a source's rows, along scan and then across: number those anew."""
        kept, starts = self._is_kept(), np.concatenate([[0], np.cumsum(self._all_counts)])
        across = np.zeros(0, np.int64)
        if self.shared.state.is_mission:
            across = np.flatnonzero(self._lists["sigma_ac"].flatten().to_numpy(zero_copy_only=False) > 0)
        across_starts = np.searchsorted(across, starts)
        owner = np.repeat(np.arange(len(sources.state)), np.diff(sources.down_offsets))
        entries = np.flatnonzero(np.isin(owner, self.places))
        source, row = (
            np.searchsorted(self.places, owner[entries]),
            sources.down_rows[entries].astype(np.int64),
        )
        # All rows in one sequence: the sources' rows along scan, then their rows across scan.
        before = np.concatenate([[0], np.cumsum(np.concatenate([kept, kept[across]]))])
        is_across = row >= self._all_counts[source]
        first = np.where(is_across, len(kept) + across_starts[source], starts[source])
        at = first + row - is_across * self._all_counts[source]
        stays = before[at + 1] > before[at]
        rows = before[at] - before[first] + is_across * self.counts[source]
        return sources._replace(
            down_offsets=np.searchsorted(owner[entries[stays]], np.arange(len(sources.state) + 1)),
            down_rows=rows[stays].astype(np.uint32),
            down_values=sources.down_values[entries[stays]],
        )
