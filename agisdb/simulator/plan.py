"""A simulated mission, as a plan whose partitions can be made in any order, anywhere."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .. import advice
from ..arguments import settings_changes
from ..config import Effect
from ..ingest.chunks import Chunk, MissionPlan
from ..ingest.planets import planets_for
from ..models import expressions
from ..models.calibration import Layout, sql_cells
from ..models.sources import columns_of, moved, state_of
from ..solver.stored_attitude import TRUE, spline_tables
from .account.doubts import doubts
from .account.table import settings_table
from .attitude import first_guess
from .gaps import mission_gaps
from .injection import known_columns, true_parameters
from .observe import Batch
from .orbit import observer_table
from .recipe import Recipe, resolve
from .sky.draw import draw_sources
from .streams import stream
from .world import Inputs, World

BATCH_OBSERVATIONS = 150_000  # few enough to stay in the processor's cache
SAMPLE_SOURCES, TRIAL_SOURCES = 2000, 3
ADDED_AT_IMPORT = {"healpix", "n_obs", "n_transits"}  # A database has these columns of a source too.


@dataclass(frozen=True, eq=False)
class Partition:
    inputs: Inputs
    first: int
    stop: int
    given: pa.Table | None  # its part of a user's sources

    def true_sources(self) -> pa.Table:
        if self.given is not None:
            return self.given
        recipe = self.inputs.recipe
        return draw_sources(recipe.simulation, self.first, self.stop, recipe.n_sources)

    def __call__(self) -> Chunk:
        world, sources = self.inputs.world, self.true_sources()
        size = max(1, int(BATCH_OBSERVATIONS / max(1.0, world.recipe.observations_per_source)))
        parts = [
            Batch(world, sources.slice(at, size), self.first + at).chunk()
            for at in range(0, len(sources), size)
        ]
        tables = zip(*((part.sources, part.observations, part.truth) for part in parts), strict=True)
        return Chunk(*(pa.concat_tables(alike).combine_chunks() for alike in tables))


def plan_mission(
    preset: str | None = None,
    config: Path | str | Mapping[str, Any] | None = None,
    n_sources: int | None = None,
    seed: int | None = None,
) -> MissionPlan:
    """The arguments override the configuration, and that the preset."""
    recipe, catalogue = resolve(preset, config, n_sources, seed)
    changes, origin = settings_changes(config)
    advice.warn(origin, doubts(recipe, changes))
    simulation, mission = recipe.simulation, recipe.settings.mission
    orbit = Path(simulation.orbit_file) if simulation.orbit_file else None
    observer = observer_table(mission.start_tcb_ns, mission.end_tcb_ns, orbit)
    planets = planets_for(Path(simulation.planets_file), mission) if simulation.planets_file else None
    inputs = Inputs(recipe, observer, mission_gaps(simulation, mission), planets)
    world = inputs.world
    partitions = [
        Partition(inputs, first, stop, None if catalogue is None else catalogue.take(np.arange(first, stop)))
        for first, stop in pairwise(recipe.cuts)
    ]
    _try_effects(world, partitions[0])
    advice.warn(origin, _idle_effects(world, partitions))
    start_attitude = partial(first_guess, world.law, recipe)
    truth = _truth(world, partitions)
    return MissionPlan(
        recipe.settings,
        world.ccds,
        start_attitude,
        observer,
        reference_of(recipe, (each.true_sources() for each in partitions)),
        partitions,
        truth,
        planets=planets,
    )


def _try_effects(world: World, partition: Partition) -> None:
    """Evaluate the effects' SQL for a few sources, so that a fault in it is found before the long work."""
    if not world.recipe.has_sql_effects:
        return
    settings, batch = world.recipe.settings, Batch(world, partition.true_sources().slice(0, TRIAL_SOURCES), 0)
    rows, known = batch.observations, set(known_columns(settings))
    if not world.recipe.simulation.window_edges:
        known.remove("window_class")  # Injected effects may use it, but no database has it.
    for effect in settings.calibration:
        origin = f"the calibration effect {effect.name!r}"
        for texts, kind in ((sql_cells(effect), None), (effect.basis_sql, "DOUBLE")):
            checked = [expressions.check(text, known | ADDED_AT_IMPORT, origin) for text in texts]
            for each in (each for each in checked if each.columns <= known):
                expressions.evaluate([each], batch.described(rows, each.columns), kind)


def _idle_effects(world: World, partitions: Sequence[Partition]) -> Iterator[str]:
    """An effect on the sky often picks its sources, and may pick none."""
    if on_sky := [each for each in world.effects if each.effect.is_on_sky]:
        sample = _sample(world, partitions, {name for each in on_sky for name in each.columns})
        yield from (each.idleness for each in on_sky if each.has_size and not each.offsets_mas(sample).any())


def reference_of(recipe: Recipe, partitions: Iterable[pa.Table], *, exact: bool = False) -> pa.Table | None:
    """The quasars, with positions as known from outside; or some of a user's stars, with motions too."""
    simulation, rng, quasars, stars = recipe.simulation, stream(recipe.noise_seed, "reference"), [], []
    for sources in partitions if simulation.quasar_fraction else ():
        is_drawn = rng.random(len(sources)) < simulation.quasar_fraction
        quasars.append(sources.filter(sources["is_quasar"]))
        stars.append(sources.filter(is_drawn & bool(simulation.sky_file)))
    has_quasars = any(map(len, quasars))
    parts = quasars if has_quasars else stars
    if not (n := sum(map(len, parts))):
        return None
    chosen, error = pa.concat_tables(parts), np.full(n, simulation.reference_error_mas)
    steps = (simulation.noise and not exact) * error[:, None] * rng.standard_normal((n, 5))
    known = columns_of(moved(state_of(chosen), steps))
    names = ("ra", "dec") if has_quasars else ("ra", "dec", "pmra", "pmdec")
    columns = {name: known[name] for name in names} | {f"{name}_error": error for name in names}
    return pa.table({"source_id": chosen["source_id"], **columns})


def _truth(world: World, partitions: Sequence[Partition]) -> dict[str, pa.Table]:
    return {
        **spline_tables(world.law, TRUE),
        "true_attitude_noise": world.noise,
        "true_calibration": _true_calibration(world, partitions),
        "simulation": settings_table(world.recipe),
        "true_globals": pa.table({"name": ["gamma_minus_one"], "value": [world.recipe.simulation.gamma - 1]}),
        "true_events": world.disturbances.events,
    }


def _true_calibration(world: World, partitions: Sequence[Partition]) -> pa.Table:
    none = Layout(Effect.model_validate({"name": "none"}), world.recipe.settings, world.lines)
    tables = [true_parameters(none, np.zeros(1)).slice(0, 0)]
    wanted = {name for effect in world.effects for cell in effect.cells for name in cell.columns}
    sample = _sample(world, partitions, wanted) if any(effect.cells for effect in world.effects) else None
    return pa.concat_tables([*tables, *(effect.parameters(sample) for effect in world.effects)])


def _sample(world: World, partitions: Sequence[Partition], wanted: set[str]) -> pa.Table:
    """Observations of sources from all over the sky, the brightest and the faintest among them."""
    share = SAMPLE_SOURCES / world.recipe.n_sources
    chosen = []
    for partition in partitions:
        sources = partition.true_sources().sort_by("phot_g_mean_mag")
        ranks = np.linspace(0, len(sources) - 1, min(len(sources), 2 + int(share * len(sources))))
        chosen.append(sources.take(np.rint(ranks).astype(np.int64)))
    batch = Batch(world, pa.concat_tables(chosen).combine_chunks(), 0)
    return batch.described(batch.observations, wanted)
