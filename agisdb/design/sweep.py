"""``--vary``: from keys and values to the missions to compare, all checked before any is worked out."""

import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import product, takewhile
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pyarrow as pa

from .. import advice
from ..arguments import Config, settings_changes
from ..config import Section, Settings, overlay, suggestion
from ..errors import InputError
from ..simulator.account.doubts import SAME_EXPOSURE, doubts
from ..simulator.recipe import Recipe, Variation, layered, resolve
from ..simulator.settings import Simulation
from .total.feasibility import refuse_if_infeasible
from .transits import Design

Vary = Mapping[str, Iterable[Any]] | Iterable[str] | str
MAX_COMBINATIONS = 1000
SCALING = "simulation.sources_at_full_scale"
SETTING_THE_SCALE = ("simulation.scale", SCALING)
EXAMPLE = "such as solar_aspect_deg=45,55"


class Axis(NamedTuple):
    key: str  # as the user gave it
    setting: str  # its full, dotted name
    values: list[Any]

    @property
    def column(self) -> pa.Array:
        """The values: as text, unless all are numbers or all are truth values."""
        kinds = set(map(type, self.values))
        return pa.array(
            self.values if kinds <= {int, float} or kinds == {bool} else map(spelled, self.values)
        )


class Variant(NamedTuple):
    places: tuple[int, ...]  # among the values of each axis
    name: str
    design: Design


class Sweep(NamedTuple):
    axes: list[Axis]
    variants: list[Variant]  # one, if there are no axes


def spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _settings_of(section: type[Section], prefix: str) -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            is_list = Ellipsis in get_args(field.annotation)
            if not is_list and type(kind) is type(Section) and issubclass(kind, Section):  # type: ignore[arg-type]
                yield from _settings_of(kind, f"{prefix}{name}.")  # type: ignore[arg-type]


@cache
def _settings() -> list[str]:
    return [*_settings_of(Simulation, "simulation."), *_settings_of(Settings, "")]


def _setting(key: str) -> str:
    """A key may leave out the tables that it is in, where that leaves no doubt.

    What follows an entry of a list, as in inject[1].value, is checked with the settings.
    """
    if "[" in key:
        the_list, within = key[: key.index("[")], key[key.index("[") :]
        if not re.fullmatch(r"(\[[1-9]\d{0,5}\]|\.\w+)+", within):
            raise InputError(f"vary: {key!r} is no setting; entries count from 1, as in inject[1].value")
        return _setting(the_list) + within
    found = [name for name in _settings() if f".{name}".endswith(f".{key}")]
    exact = [name for name in found if name in (key, f"simulation.{key}")]
    if len(exact or found) > 1:
        raise InputError(f"vary: {key} may mean {' or '.join(found)}; give its full name")
    if not found:
        last = key.rpartition(".")[2]
        names = [name.rpartition(".")[2] for name in _settings()]
        there = [name for name in _settings() if name.endswith(f".{last}")]
        hint = f"; did you mean {there[0]}?" if there else suggestion(last, names)
        raise InputError(f"vary: {key!r} is no setting{hint}")
    return (exact or found)[0]


def _literals(text: str) -> list[Any] | None:
    try:
        parsed = tomllib.loads(f"values = [{text}]")
    except (ValueError, RecursionError):
        return None
    return parsed["values"] if len(parsed) == 1 else None


def _parsed(text: str) -> tuple[str, list[Any]]:
    """Values are as in TOML, but text needs no quotes."""
    key, equals, listed = (part.strip() for part in str(text).partition("="))
    if not (key and equals):
        raise InputError(f"vary: {text!r} is not KEY=V1,V2,..., {EXAMPLE}")
    if (values := _literals(listed)) is not None:
        return key, values
    if set(listed) & set("[]{}\"'") or not all(words := [word.strip() for word in listed.split(",")]):
        raise InputError(f"vary: {key}: cannot read {listed!r} as values with commas between them, {EXAMPLE}")
    return key, [(_literals(word) or [_number_or_text(word)])[0] for word in words]


def _number_or_text(word: str) -> float | str:
    """TOML has no .5 and no 5."""
    try:
        return float(word)
    except ValueError:
        return word


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def axes_of(vary: Vary | None) -> list[Axis]:
    pairs = (
        vary.items()
        if isinstance(vary, Mapping)
        else map(_parsed, [vary] if isinstance(vary, str) else vary or ())
    )
    axes: list[Axis] = []
    for key, given in pairs:
        setting = _setting(str(key))
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable) or hasattr(given, "unit"):
            raise InputError(f"vary: {key}: give a list of plain values, not {given!r:.60}")
        values = [_plain(value) for value in given]
        if not values:
            raise InputError(f"vary: {key} has no values; give them as KEY=V1,V2,..., {EXAMPLE}")
        if len(values) * math.prod(len(axis.values) for axis in axes) > MAX_COMBINATIONS:
            raise InputError(f"vary: there are more than {MAX_COMBINATIONS} combinations")
        for value in values:
            if values.count(value) > 1:
                raise InputError(f"vary: {key} has the value {spelled(value)} twice")
        for axis in axes:
            if all(mine == other for mine, other in zip(_path(setting), _path(axis.setting), strict=False)):
                raise InputError(f"vary: {axis.key} and {key} are the same setting; list its values once")
        axes.append(Axis(str(key), setting, values))
    return axes


def _path(setting: str) -> list[str | int]:
    """The keys of tables, and the places in lists counted from 0."""
    return [int(part) - 1 if part.isdigit() else part for part in re.findall(r"\w+", setting)]


def _replaced(within: Any, path: list[str | int], value: Any, key: str) -> Any:
    """A copy of some settings, with a value at the end of a path."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(step, str):
        if not isinstance(within, Mapping | None):
            raise InputError(f"vary: {key}: what comes before {step} is no table of settings")
        return {**(within or {}), step: _replaced((within or {}).get(step), rest, value, key)}
    entries = list(within) if isinstance(within, list | tuple) else []
    if step >= len(entries):
        raise InputError(
            f"vary: {key}: there is no entry {step + 1}; the preset and your settings list {len(entries)}"
        )
    entries[step] = _replaced(entries[step], rest, value, key)
    return entries


def _variation(axes: list[Axis], places: tuple[int, ...], base: Mapping[str, Any]) -> tuple[Variation, str]:
    """``base`` has the unvaried settings, from which a list is taken if one of its entries varies."""
    settings: dict[str, Any] = {}
    for axis, place in zip(axes, places, strict=True):
        path = _path(axis.setting)
        tables = list(takewhile(lambda step: isinstance(step, str), path))
        if tables != path:
            the_list: Any = overlay(base, settings)
            for table in tables:
                the_list = the_list.get(table) if isinstance(the_list, Mapping) else None
            settings = _replaced(settings, tables, the_list, axis.key)
        settings = _replaced(settings, path, axis.values[place], axis.key)
    name = ", ".join(f"{axis.key}={spelled(axis.values[k])}" for axis, k in zip(axes, places, strict=True))
    return Variation(settings, f"vary {name}"), name


def _with_one_scale(variations: list[Variation], recipes: list[Recipe]) -> list[Variation]:
    """Missions with more sources would get a less scaled instrument. All take that of the fewest."""
    varied = {name for variation in variations for name in advice.flattened(variation.settings)}
    if len({recipe.scale for recipe in recipes}) == 1 or not varied.isdisjoint(SETTING_THE_SCALE):
        return variations
    scaled = [recipe.simulation.scan.is_scalable for recipe in recipes]
    fewest = min(recipe.n_sources for recipe in recipes if recipe.scale < 1)
    scale = max(recipe.scale for recipe in recipes if recipe.scale < 1 and recipe.n_sources == fewest)
    one = {"simulation": {"scale": scale}}
    return [
        each._replace(settings=overlay(each.settings, one)) if is_scalable else each
        for each, is_scalable in zip(variations, scaled, strict=True)
    ]


def plan_sweep(
    preset: str | None,
    config: Config | None,
    n_sources: int | None,
    seed: int | None,
    vary: Vary | None,
    total: bool = False,
) -> Sweep:
    """Missions with as many sources are cut into the same partitions, and so have the same sources."""
    axes, (changes, origin) = axes_of(vary), settings_changes(config)
    config = Path(config).expanduser() if isinstance(config, str | os.PathLike) else config
    for axis, (name, given) in product(axes, (("sources", n_sources), ("seed", seed))):
        if given is not None and axis.setting == f"simulation.{name}":
            raise InputError(f"vary: {axis.key} is also given as an option of its own; leave one out")
    base, unscaled = layered(preset or "demo", config)[0], total and SCALING not in advice.flattened(changes)
    unscaled &= all(axis.setting != SCALING for axis in axes)

    def resolved(variation: Variation) -> tuple[Recipe, pa.Table | None]:
        own = variation if axes else None
        return resolve(
            preset, config, n_sources, seed, variation=own, solved=total, unscaled_if_possible=unscaled
        )

    every_places = list(product(*(range(len(axis.values)) for axis in axes)))
    variations, names = map(
        list, zip(*(_variation(axes, places, base) for places in every_places), strict=True)
    )
    missions = list(map(resolved, variations))
    if total and (alike := _with_one_scale(variations, [recipe for recipe, _ in missions])) is not variations:
        missions = list(map(resolved, alike))
    variants, cuts, said = [], dict[int, tuple[int, ...]](), list[str]()
    for places, variation, name, (recipe, catalogue) in zip(
        every_places, variations, names, missions, strict=True
    ):
        if total:
            refuse_if_infeasible(recipe, variation.origin if axes else "total")
        recipe = replace(recipe, cuts=cuts.setdefault(recipe.n_sources, recipe.cuts))
        variants.append(Variant(places, name, Design.of(recipe, catalogue)))
        said += doubts(recipe, overlay(changes, variation.settings))
    advice.warn(origin, dict.fromkeys([*said, *_one_curve_for_two_exposures(variants, said)]))
    return Sweep(axes, variants)


def _one_curve_for_two_exposures(variants: list[Variant], said: list[str]) -> Iterator[str]:
    first, *others = (variant.design.recipe for variant in variants)
    if first.simulation.noise_exposure_s or any("noise_exposure_s" in doubt for doubt in said):
        return
    for other in others:
        alike = other.simulation.noise_curve == first.simulation.noise_curve
        if alike and not math.isclose(other.exposure_s, first.exposure_s, rel_tol=SAME_EXPOSURE):
            yield (
                f"one noise curve is used for exposures of {first.exposure_s:.3g} and "
                f"{other.exposure_s:.3g} s, which favours the shorter. "
                "Set simulation.noise_exposure_s to the one that it holds for"
            )
            return
