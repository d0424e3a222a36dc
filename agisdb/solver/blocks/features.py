"""Features: the values of the calibration effects' SQL expressions, computed once and stored.

An expression of a source's columns alone is stored once a source, any other once an observation. A basis
function that is NULL counts as zero. The SQL cells of an effect are stored as the number of their key.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...config import MAX_CALIBRATION_PARAMETERS, Effect, Legendre, Settings
from ...engine import flat
from ...engine.executor import Executor, Shared
from ...errors import InputError
from ...models import derived, expressions
from ...models.attitude.model import Attitude
from ...models.calibration import group_rows, sql_cells
from ...models.catalogue_columns import floats
from ...models.expressions import Checked
from ...store.files import FileEntry, FileSet
from ...store.state import Partition, State
from ...udfs.support.jit import Floats
from ...udfs.support.tuples import LEGENDRE, OF_OBSERVATION, OF_SOURCE, ON_SKY, Ephemeris

MAX_KEYS = 1_000_000


class Feature(NamedTuple):
    parts: tuple[Checked, ...]
    key_of: str | None  # the effect whose SQL cells these are; None for a basis function


class Place(NamedTuple):
    kind: int
    number: int  # of the feature among its kind, or the Legendre degree


@dataclass(frozen=True)
class FeaturePlan:
    features: Mapping[int, Sequence[Feature]]  # OF_SOURCE and OF_OBSERVATION
    basis: Mapping[str, Sequence[Place]]  # by effect
    keys: Mapping[str, Place]

    @classmethod
    def of(cls, effects: Sequence[Effect], state: State) -> "FeaturePlan":
        stored = set(state.tables["observation_columns"].column_names) - {"line"}
        of_source = {"ra", "dec", *state.tables["source_columns"].column_names}
        # A source's imported column keeps its meaning, though one of the geometry has the same name.
        hidden = of_source.intersection(derived.OF_GEOMETRY)
        of_observation = stored | set(derived.names_for(state.settings, state.is_mission)) - hidden
        of_source -= of_observation
        features: dict[int, list[Feature]] = {OF_SOURCE: [], OF_OBSERVATION: []}

        def place(effect: Effect, texts: Sequence[str], is_key: bool) -> Place:
            origin = f"the calibration effect {effect.name!r}"
            parts = tuple(expressions.check(text, of_observation | of_source, origin) for text in texts)
            is_of_source = all(part.columns <= of_source for part in parts)
            kind = OF_SOURCE if is_of_source and (is_key or not effect.is_on_sky) else OF_OBSERVATION
            features[kind].append(Feature(parts, effect.name if is_key else None))
            return Place(kind, len(features[kind]) - 1)

        basis, keys = {}, {}
        for effect in effects:
            if effect.is_on_sky:
                in_turn = [place(effect, [text], False) for text in effect.basis_sql]
                basis[effect.name] = [Place(ON_SKY, east.number) for east in in_turn[::2]]
            elif isinstance(effect.basis, Legendre):
                basis[effect.name] = [Place(LEGENDRE, degree) for degree in range(effect.n_basis)]
            else:
                basis[effect.name] = [
                    Place(LEGENDRE, 0) if text.strip() == "1" else place(effect, [text], False)
                    for text in effect.basis
                ]
            if cells := sql_cells(effect):
                keys[effect.name] = place(effect, cells, True)
        return cls(features, basis, keys)

    def columns(self, kind: int) -> set[str]:
        return {name for feature in self.features[kind] for part in feature.parts for name in part.columns}

    @property
    def is_empty(self) -> bool:
        return not any(self.features.values())

    @property
    def uses_rates(self) -> bool:
        """Rates depend on the attitude enough to be computed again when it has improved."""
        return bool(self.columns(OF_OBSERVATION) & set(derived.OF_RATES))


class Inputs(NamedTuple):
    plan: FeaturePlan
    settings: Settings
    lines: pa.Table
    stored: list[str]  # the observations' own columns
    attitude: Attitude
    ephemeris: Ephemeris | None  # Epoch astrometry has none.
    keys: Mapping[str, pa.Table] = {}


def _sources(partition: Partition, wanted: set[str]) -> pa.Table:
    """In epoch astrometry, ra and dec are those of the reference point."""
    sources = partition.sources
    for name in ("ra", "dec"):
        if name not in sources.column_names:
            values = floats(sources, f"{name}0")
            if not wanted.isdisjoint({name, "sun_angle_deg"}) and np.isnan(values).any():
                raise InputError(
                    f"an effect needs the sources' positions, and source "
                    f"{sources['source_id'][int(np.isnan(values).argmax())]} has no "
                    f"{name}0. Import it with one"
                )
            sources = sources.append_column(name, pa.array(values))
    return sources


def _rows(inputs: Inputs, kind: int, wanted: set[str], partition: Partition) -> pa.Table:
    sources = _sources(partition, wanted)
    if kind == OF_SOURCE:
        return sources
    own, owners = ["obs_time_tcb", "line", "mu"], flat.owners(sources)
    rows = flat.read_flat(partition, own + [name for name in inputs.stored if name in wanted - set(own)])
    missing = wanted - set(rows.column_names) - set(derived.OF_GEOMETRY).intersection(sources.column_names)
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    columns |= derived.derived_columns(
        missing,
        rows,
        inputs.settings,
        inputs.lines,
        inputs.attitude,
        inputs.ephemeris,
        lambda name: floats(sources, name, 0.0)[owners],
    )
    columns |= {name: sources[name].take(owners) for name in wanted - set(columns)}
    for name in {"sigma_al", "sigma_ac"} & set(columns):
        columns[name] = pc.if_else(pc.is_nan(columns[name]), None, columns[name])
    return pa.table(columns)


def _key_values(feature: Feature, rows: pa.Table) -> pa.Table:
    values = expressions.evaluate(feature.parts, rows)
    plain = list(map(expressions.plain, feature.parts, values))
    return pa.table(plain, [f"k{index}" for index in range(len(plain))])


def _distinct(values: pa.Table, effect: str) -> pa.Table:
    distinct = values.group_by(values.column_names, use_threads=False).aggregate([])
    if distinct.num_rows > min(MAX_KEYS, MAX_CALIBRATION_PARAMETERS):
        raise InputError(
            f"the calibration effect {effect!r} has more than {MAX_KEYS:,} distinct cells; "
            "round its expressions"
        )
    return distinct


def _find_keys(shared: Shared[Inputs], partition: Partition) -> dict[str, pa.Table]:
    inputs, found = shared.get(), {}
    for kind, features in inputs.plan.features.items():
        for feature in features:
            if feature.key_of is not None:
                rows = _rows(
                    inputs, kind, {name for part in feature.parts for name in part.columns}, partition
                )
                found[feature.key_of] = _distinct(_key_values(feature, rows), feature.key_of)
    return found


def _merge_keys(parts: list[dict[str, pa.Table]]) -> dict[str, pa.Table]:
    return {name: _distinct(pa.concat_tables(part[name] for part in parts), name) for name in parts[0]}


def _values(feature: Feature, rows: pa.Table, keys: Mapping[str, pa.Table]) -> Floats:
    if feature.key_of is not None:
        known = keys[feature.key_of]
        both = pa.concat_tables([known, _key_values(feature, rows)])
        numbers = np.zeros(both.num_rows, np.int64)
        for column in both.columns:  # numbered by first appearance, so the known keys keep their order
            codes = pc.dictionary_encode(column, null_encoding="encode").combine_chunks().indices.to_numpy()
            numbers = (
                pc.dictionary_encode(pa.array(numbers * (MAX_KEYS + 1) + codes))
                .indices.to_numpy()
                .astype("i8")
            )
        return numbers[known.num_rows :].astype(float)
    values = expressions.evaluate(feature.parts, rows, "DOUBLE")[0].fill_null(0.0).to_numpy()
    if not (np.abs(values) < 1e30).all():
        raise InputError(f"{feature.parts[0].origin} is infinite or not a number for some observations")
    return values


def _write(shared: Shared[Inputs], target: FileSet, partition: Partition) -> FileEntry:
    inputs, counts = shared.get(), partition.sources["n_obs"].to_numpy()
    per_source, per_observation = (inputs.plan.features[kind] for kind in (OF_SOURCE, OF_OBSERVATION))
    offsets = np.concatenate([[0], np.cumsum(len(per_source) + len(per_observation) * counts)])
    packed = np.zeros(offsets[-1], np.float32)
    for index, feature in enumerate(per_source):
        sources = _sources(partition, inputs.plan.columns(OF_SOURCE))
        packed[offsets[:-1] + index] = _values(feature, sources, inputs.keys)
    if per_observation:
        rows = _rows(inputs, OF_OBSERVATION, inputs.plan.columns(OF_OBSERVATION), partition)
        owner = flat.owners(partition.sources)
        first = np.arange(len(owner)) + (offsets[:-1] + len(per_source) - np.cumsum(counts) + counts)[owner]
        for index, feature in enumerate(per_observation):
            packed[first + index * counts[owner]] = _values(feature, rows, inputs.keys)
    return target.write_column(partition.number, pa.LargeListArray.from_arrays(offsets, packed))


def build(
    inputs: Inputs, partitions: Sequence[Partition], target: FileSet, executor: Executor
) -> tuple[list[FileEntry], dict[str, pa.Table]]:
    """Write the features; return their files, and the description of each effect's keys."""
    keys: dict[str, pa.Table] = {}
    if inputs.plan.keys:
        found = executor.reduce(partial(_find_keys, executor.share(inputs)), partitions, _merge_keys)
        keys = {
            name: table.take(group_rows(table.columns, table.num_rows)[1]) for name, table in found.items()
        }
    files = list(
        executor.map(partial(_write, executor.share(inputs._replace(keys=keys)), target), partitions)
    )
    return files, {name: _described(table) for name, table in keys.items()}


def _described(keys: pa.Table) -> pa.Table:
    texts = [column.cast(pa.string()).fill_null("NULL") for column in keys.columns]
    first = keys.column(0)
    numeric = any(
        test(first.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    )
    value = first.cast(pa.float64(), safe=False) if numeric else pa.nulls(keys.num_rows, pa.float64())
    return pa.table({"cell": pc.binary_join_element_wise(*texts, ", "), "cell_value": value})
