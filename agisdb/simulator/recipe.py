"""From a preset, a user's file and arguments to settings with nothing left open."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..config import (
    MANY_KNOTS,
    MAX_KNOTS,
    MAX_OBSERVATIONS_PER_SOURCE,
    Legendre,
    Section,
    Settings,
    overlay,
    read_toml,
    suggestion,
    validate,
)
from ..errors import InputError
from ..ingest.chunks import partition_size
from ..models.attitude.knots import GOOD_TRANSITS_PER_INTERVAL, intervals_reached
from ..models.calibration import sql_cells
from ..models.units import DAY_NS, SECOND_NS, YEAR_NS, ns_to_year, year_to_ns
from . import focal_plane
from .own.attitude import TabulatedLaw, read_law
from .own.ccds import read_layout
from .scanning import GAIA_END_NS, GAIA_SPAN, GAIA_START_NS, ScanningLaw, scanning_law
from .settings import (
    MAX_NOISE_KNOTS,
    MAX_YEARS,
    NOISE_KNOTS_PER_CORRELATION,
    Event,
    Gap,
    Injection,
    Simulation,
)
from .sky.catalogue import read_catalogue, sources_of_catalogue
from .streams import stream

PRESETS = Path(__file__).parent / "presets"
DEFAULT_SOURCES = 1000
SMALLEST_SCALE = 3e-4  # the fields are then 40 degrees wide
# In a knot interval: needed, and wanted. The last is as in the paper.
TRANSITS_PER_KNOT = {"uniform": (16, 16), "galaxy": (64, 300)}
TRANSITS_AT_GAPS = 8  # An interval that a gap leaves with fewer is joined to the next.
KNOT_SPIN_DEG = (4.0, 15.0, 36.0)  # between knots: at least; at most, unless more are needed; at most
WIDEST_ZETA_RAD = FURTHEST_ETA_RAD = 0.8
FILE_SETTINGS = ("sky", "orbit_file", "planets_file", "gaps_file", "ccds_file")
LIST_SETTINGS = ("sky", "gaps_file")  # These may name several files.
USUAL_START_NS = year_to_ns(Simulation().start_year)
Law = ScanningLaw | TabulatedLaw


class SettingsFile(Section):
    """The solver's sections are checked later, once the simulation has given them their defaults."""

    simulation: Simulation
    mission: Any = None
    instrument: Any = None
    attitude: Any = None
    calibration: Any = None
    globals: Any = None


class Variation(NamedTuple):
    """Settings that are laid over the user's own, and what messages call them."""

    settings: Mapping[str, Any]
    origin: str


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    simulation: Simulation
    n_sources: int
    law: Law
    layout: focal_plane.CcdLayout
    cuts: tuple[int, ...] = ()  # the sources are drawn in partitions, from each of these to the next
    lineage: str = ""  # That of the database whose sky it observes, if there is one.

    @cached_property
    def noise_seed(self) -> int:
        """It draws all that is the mission's own, where ``simulation.seed`` draws the sky.

        Missions that start at different times have independent noise, and so has one on the sky of a
        database.
        """
        start_ns, seed = self.settings.mission.start_tcb_ns, self.simulation.seed
        if start_ns == USUAL_START_NS and not self.lineage:
            return seed
        return int(stream(seed, "mission", start_ns, self.lineage).integers(2**63))

    @property
    def scale(self) -> float:
        return scale_of(self.simulation, self.n_sources)

    @cached_property
    def ccds(self) -> pa.Table:
        return focal_plane.ccd_table(self.layout, self.settings.instrument, self.law.spin_rad_s, self.scale)

    @property
    def span_ns(self) -> int:
        return self.settings.mission.end_tcb_ns - self.settings.mission.start_tcb_ns

    @property
    def transits_per_second(self) -> float:
        """Of one source, on average."""
        width_rad = self.layout.width_mm / (1000 * self.settings.instrument.focal_length_m)
        return self.law.spin_rad_s * math.sin(min(width_rad, math.pi) / 2) / math.pi

    @property
    def observations_per_source(self) -> float:
        return self.transits_per_second * self.span_ns / SECOND_NS * self.layout.n_strips

    @property
    def transit_s(self) -> float:
        """The time in which an image crosses a field of view."""
        speed_mm_s = 1000 * self.settings.instrument.focal_length_m * self.law.spin_rad_s
        return self.layout.length_mm / speed_mm_s

    @property
    def sparseness(self) -> str | None:
        """Why the attitude cannot be solved, if the knot intervals have too few transits."""
        interval_s, span_s = self.settings.attitude.knot_interval_s, self.span_ns / SECOND_NS
        reach = intervals_reached(self.transit_s, interval_s)
        of_source = self.transits_per_second * interval_s
        if self.n_sources * (reach * of_source - 5 * interval_s / span_s) >= 2:
            return None
        wanted = GOOD_TRANSITS_PER_INTERVAL / of_source
        return (
            f"the attitude is undetermined: {self.n_sources:,} sources give a knot interval of "
            f"{interval_s:g} s only {self.n_sources * of_source:.2g} transits. Take "
            f"{float(f'{wanted:.2g}'):,.0f} sources or more, raise attitude.knot_interval_s"
            + ", or lower the scale"
            * self.simulation.scan.is_scalable
        )

    @property
    def exposure_s(self) -> float:
        """Of a CCD without a gate, in the instrument that a scaled mission stands for."""
        return self.scale * float(self.ccds["exposure_s"].to_numpy().max())

    @property
    def fixes_attitude(self) -> bool:
        """Whether the knot intervals, as stated or at their usual length, have enough transits."""
        attitude = self.settings.attitude
        interval_s = math.radians(KNOT_SPIN_DEG[1]) / self.law.spin_rad_s
        if "knot_interval_s" in attitude.model_fields_set:
            interval_s = attitude.knot_interval_s
        needed = TRANSITS_PER_KNOT.get(self.simulation.sky_model, TRANSITS_PER_KNOT["galaxy"])[0]
        return self.n_sources * self.transits_per_second * interval_s >= needed

    @property
    def has_sql_effects(self) -> bool:
        return any(
            each.basis_sql or sql_cells(each) for each in (*self.settings.calibration, *self.injections)
        )

    @property
    def injections(self) -> tuple[Injection, ...]:
        rms = self.simulation.calibration_rms_mas
        if self.simulation.inject is not None or not rms:
            return self.simulation.inject or ()
        return tuple(
            Injection(**effect.model_dump(), rms=rms)
            for effect in self.settings.calibration
            if isinstance(effect.basis, Legendre) and not (effect.frozen or effect.diagnostic)
        )


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def resolve(
    preset: str | None,
    config: Path | str | Mapping[str, Any] | None,
    n_sources: int | None,
    seed: int | None,
    *,
    variation: Variation | None = None,
    solved: bool = True,
    unscaled_if_possible: bool = False,
) -> tuple[Recipe, pa.Table | None]:
    """The recipe, and the sources if they come from a user's table.

    A mission whose attitude is not to be ``solved`` is scaled only if its settings state a scale. It has the
    same sources either way. The last argument does the same where the sources can fix the attitude unscaled.
    """
    values, origin = layered(preset or "demo", config)
    arguments = {key: value for key, value in (("sources", n_sources), ("seed", seed)) if value is not None}
    validate(Simulation, arguments, "the arguments")
    if variation:
        validate(SettingsFile, values, origin)
        values, origin = _laid_over(values, variation.settings, Path()), variation.origin
    simulation = validate(SettingsFile, overlay(values, {"simulation": arguments}), origin).simulation
    del values["simulation"]
    catalogue, lineage = read_catalogue(simulation) if simulation.sky_file else (None, "")
    count = len(catalogue) if catalogue is not None else simulation.sources or DEFAULT_SOURCES
    recipe = _recipe(simulation, count, values, origin)
    cuts = _cuts(recipe)
    if simulation.scale is None and recipe.scale < 1 and (unscaled_if_possible or not solved):
        unscaled = _recipe(simulation.model_copy(update={"scale": 1.0}), count, values, origin)
        if not solved or unscaled.fixes_attitude:
            recipe = unscaled
    recipe = replace(recipe, settings=_with_knots(recipe), cuts=cuts, lineage=lineage)
    for cause in chain(_faults(recipe), _attitude_faults(recipe) if solved else ()):
        raise InputError(f"{origin}: {cause}")
    if catalogue is not None:
        catalogue = sources_of_catalogue(catalogue, simulation, recipe.settings.mission.ref_epoch)
    return recipe, catalogue


def _recipe(simulation: Simulation, count: int, values: Mapping[str, Any], origin: str) -> Recipe:
    scale = scale_of(simulation, count)
    focal_length_m = focal_plane.FOCAL_LENGTH_MM / 1000 * math.sqrt(scale) / simulation.field_size
    table = read_law(Path(simulation.scan.attitude_file)) if simulation.scan.attitude_file else None
    defaults = {
        "mission": _mission(simulation, values, table),
        "instrument": {"focal_length_m": focal_length_m},
        "attitude": {"reference": "law"},
    }
    settings = validate(Settings, overlay(defaults, values), origin, SettingsFile)
    law = table or scanning_law(simulation.scan, scale, settings.mission.start_tcb_ns)
    if simulation.ccds_file:
        layout = read_layout(Path(simulation.ccds_file), simulation, settings.instrument)
    else:
        layout = focal_plane.gaia_layout(simulation)
    return Recipe(settings, simulation, count, law, layout)


def _cuts(recipe: Recipe) -> tuple[int, ...]:
    n = recipe.n_sources
    expected = max(n, math.ceil(n * recipe.observations_per_source))
    count = min(n, math.ceil(expected / partition_size(expected)))
    return tuple(n * k // count for k in range(count + 1))


def layered(preset: str, config: Path | str | Mapping[str, Any] | None) -> tuple[dict[str, Any], str]:
    if preset not in (names := preset_names()):
        raise InputError(
            f"unknown preset {preset!r}{suggestion(preset, names) or '; there are ' + ', '.join(names)}"
        )
    base = read_toml(PRESETS / f"{preset}.toml")
    if config is None:
        return base, f"preset {preset}"
    given = dict(config) if isinstance(config, Mapping) else read_toml(Path(config))
    folder, origin = (
        (Path(), "the settings") if isinstance(config, Mapping) else (Path(config).parent, str(config))
    )
    if not isinstance(given.get("simulation", {}), Mapping):
        raise InputError(f"{origin}: simulation must be a table, written [simulation]")
    return _laid_over(base, given, folder), origin


def _laid_over(base: dict[str, Any], given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    own = given.get("simulation", {})
    named = {key: own[key] for key in FILE_SETTINGS if isinstance(own.get(key), str | Path)}
    files: dict[str, Any] = {
        key: str(folder / Path(name).expanduser())
        for key, name in named.items()
        if name not in ("uniform", "galaxy")
    }
    for key in (key for key in LIST_SETTINGS if isinstance(own.get(key), list | tuple)):
        files[key] = [
            str(folder / Path(each).expanduser()) if isinstance(each, str | Path) else each
            for each in own[key]
        ]
    if "sky" in files:  # a table brings its own number of sources
        base["simulation"].pop("sources", None)
    if "gaps_file" in files:  # the real gaps, in place of a preset's random ones
        base["simulation"].pop("dead_time", None)
    scan = own.get("scan")
    if isinstance(scan, Mapping) and isinstance(scan.get("attitude_file"), str | Path):
        base["simulation"].pop("scan", None)  # The table takes the place of a preset's law.
        table = {"attitude_file": str(folder / Path(scan["attitude_file"]).expanduser())}
        given = overlay(given, {"simulation": {"scan": table}})
    return overlay(overlay(base, given), {"simulation": files})


def scale_of(simulation: Simulation, count: int) -> float:
    if not simulation.scan.is_scalable:
        return 1.0
    smallest = min(1.0, SMALLEST_SCALE * simulation.field_size**2)
    return simulation.scale or min(1.0, max(smallest, count / simulation.sources_at_full_scale))


def _mission(simulation: Simulation, values: Mapping[str, Any], table: TabulatedLaw | None) -> dict[str, Any]:
    """Defaults that agree with what ``[mission]`` states. An attitude table has its own start and end."""
    stated = values.get("mission")
    given = (
        {key: value for key, value in stated.items() if type(value) is int}
        if isinstance(stated, Mapping)
        else {}
    )
    start_ns = year_to_ns(simulation.start_year)
    if table and "start_year" not in simulation.model_fields_set:
        start_ns = int(table.times_ns[0])
    start_ns = given.get("start_tcb_ns", start_ns)
    end_ns = start_ns + round(simulation.years * YEAR_NS)
    if table and "years" not in simulation.model_fields_set:
        end_ns = max(int(table.times_ns[-1]), start_ns + 1)
    end_ns = given.get("end_tcb_ns", end_ns)
    return {
        "start_tcb_ns": start_ns,
        "end_tcb_ns": end_ns,
        "ref_epoch": round(ns_to_year((start_ns + end_ns) / 2), 3),
    }


def _with_knots(recipe: Recipe) -> Settings:
    attitude, mission, simulation = recipe.settings.attitude, recipe.settings.mission, recipe.simulation
    spin_deg_s, (least, usual, most) = math.degrees(recipe.law.spin_rad_s), KNOT_SPIN_DEG
    changes: dict[str, Any] = {}
    if "knot_interval_s" not in attitude.model_fields_set:
        needed, wanted = TRANSITS_PER_KNOT.get(simulation.sky_model, TRANSITS_PER_KNOT["galaxy"])
        deg_per_transit = spin_deg_s / (recipe.n_sources * recipe.transits_per_second)
        spin_deg = max(needed * deg_per_transit, min(wanted * deg_per_transit, usual))
        spin_deg = np.clip(spin_deg, least, most)
        if attitude.reference == "none" and spin_deg > least and "order" not in attitude.model_fields_set:
            changes["order"] = 6  # the spline must follow the spin
        changes["knot_interval_s"] = float(f"{spin_deg / spin_deg_s:.3g}")
        has_pauses = np.diff(recipe.law.pauses_ns).any()
        has_gaps = simulation.dead_time or simulation.gap or simulation.gaps_file or has_pauses
        is_free = (
            attitude.reference != "none" and "min_transits_per_interval" not in attitude.model_fields_set
        )
        if has_gaps and is_free:
            changes["min_transits_per_interval"] = TRANSITS_AT_GAPS
    breaks = [int(t) for t in recipe.law.breaks_ns if mission.start_tcb_ns < t < mission.end_tcb_ns]
    order = changes.get("order", attitude.order)
    changes["extra_knots_tcb_ns"] = tuple(sorted([*attitude.extra_knots_tcb_ns, *breaks * order]))
    return recipe.settings.model_copy(update={"attitude": attitude.model_copy(update=changes)})


def _faults(recipe: Recipe) -> Iterator[str]:
    settings, simulation, law = recipe.settings, recipe.simulation, recipe.law
    instrument, mission = settings.instrument, settings.mission
    if recipe.span_ns > MAX_YEARS * YEAR_NS:
        yield f"the mission lasts more than {MAX_YEARS} years"
    dated: tuple[Gap | Event, ...] = (*simulation.gap, *simulation.jitter, *simulation.hit, *simulation.clank)
    for part in dated:
        if part.day is not None and part.day * DAY_NS >= recipe.span_ns:
            yield f"day {part.day:g} is after the mission's end; days count from its start"
    known = mission.start_tcb_ns > GAIA_START_NS - DAY_NS and mission.end_tcb_ns <= GAIA_END_NS + DAY_NS
    if simulation.scan.law == "gaia" and not known:
        yield f'the real scanning law runs {GAIA_SPAN} only; for other years set scan.law = "revolving"'
    if isinstance(law, TabulatedLaw):
        has, needs = law.times_ns[[0, -1]], (mission.start_tcb_ns, mission.end_tcb_ns)
        step_ns = np.median(np.diff(law.times_ns))
        if has[0] - step_ns > needs[0] or has[1] + step_ns < needs[1]:
            has_years, needs_years = (
                " to ".join(f"{ns_to_year(t):.6f}" for t in span) for span in (has, needs)
            )
            yield (
                f"the attitude in {simulation.scan.attitude_file} runs from {has_years}, and the "
                f"mission from {needs_years}"
            )
    length_deg = math.degrees(recipe.layout.length_mm / (1000 * instrument.focal_length_m))
    along_mm = np.abs(recipe.ccds["y_fpa_mm"].to_numpy()).max()
    if along_mm / (1000 * instrument.focal_length_m) > FURTHEST_ETA_RAD and simulation.ccds_file:
        yield (
            f"a CCD of {simulation.ccds_file} is {along_mm:g} mm from the field's "
            "centre; raise the focal length"
        )
    if length_deg > 0.9 * instrument.basic_angle_deg:
        yield f"the fields, {length_deg:.3g} degrees long, overlap; raise the scale or the basic angle"
    if recipe.layout.furthest_zeta_rad(instrument) > WIDEST_ZETA_RAD:
        yield "the fields are too wide; raise the scale or the focal length, or lower field_size"
    if law.spin_rad_s < 2.5 * law.precession_rad_s:
        yield "the spin is too slow beside the precession; raise the scale or the spin"
    if instrument.n_columns * instrument.pixel_ac_mm > focal_plane.ROW_PITCH_MM and not simulation.ccds_file:
        yield "the CCDs overlap; lower instrument.n_columns or pixel_ac_mm"
    if 4 * recipe.observations_per_source > MAX_OBSERVATIONS_PER_SOURCE:
        yield "the sources have too many observations; lower field_size, years or the spin"


def _attitude_faults(recipe: Recipe) -> Iterator[str]:
    settings, simulation, law = recipe.settings, recipe.simulation, recipe.law
    interval_s = settings.attitude.knot_interval_s
    if settings.attitude.reference == "series":
        yield 'attitude.reference = "series" is for a mission folder; a simulation takes "law"'
    shortest_s = NOISE_KNOTS_PER_CORRELATION * recipe.span_ns / SECOND_NS / MAX_NOISE_KNOTS
    if simulation.attitude_noise and simulation.attitude_noise.correlation_time_s < shortest_s:
        yield (
            f"simulation.attitude_noise.correlation_time_s must be {shortest_s:.3g} or more for a mission "
            f"this "
            "long; simulation.jitter gives white noise"
        )
    if settings.attitude.reference == "none" and interval_s * law.spin_rad_s > math.pi / 2:
        yield "the knots are more than 90 degrees of spin apart; lower attitude.knot_interval_s"
    if recipe.span_ns > MAX_KNOTS * interval_s * SECOND_NS:
        yield f"there are more than {MAX_KNOTS} knots; raise attitude.knot_interval_s"
    # A few knots too many are left to the solve, which may not ask for the attitude. Gaps have no knots.
    observed_share = min(recipe.n_sources * recipe.transits_per_second * recipe.transit_s, 1.0)
    intervals = observed_share * recipe.span_ns / SECOND_NS / interval_s
    if intervals > max(recipe.n_sources * recipe.observations_per_source, MANY_KNOTS) and recipe.sparseness:
        yield recipe.sparseness
