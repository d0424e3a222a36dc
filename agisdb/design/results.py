"""A forecast's missions worked out, and the tables that the user gets of them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..engine.executor import Executor
from ..engine.source_files import MIN_TRANSITS
from ..models.catalogue_columns import PARAMETERS, covariances, floats, stated, with_floats
from ..normal.krylov import MAX_STEPS
from ..priors.catalogue import Prior
from ..progress import Bar
from ..query.descriptions import described
from ..simulator.account.doubts import beyond_formal_errors
from ..udfs.support.jit import Floats
from .formal import formal_errors, sky_of_errors
from .mock import mock_catalogue, own_errors
from .request import Request
from .sweep import Sweep
from .total.errors import Totals, total_errors
from .total.room import refuse_if_trial_fails
from .transits import Scanner

MAP_LEVEL, PROFILE_LEVEL = 6, 4
NEARLY_UNSCALED = 0.1
ALIKE_CHARACTERS = 24  # Of the cautions that begin alike, a sweep gives the first.
ERRORS = [f"{name}_error" for name in PARAMETERS]
WITH_TOTALS = ["parallax_error", *(f"{name}_total" for name in ERRORS), "parallax_bias"]


class Skies(NamedTuple):
    """The errors of one and the same star, put in each HEALPix pixel."""

    magnitude: float
    level: int  # of the next
    fine: pa.Table  # in the first mission
    coarse: list[pa.Table]  # in each, at PROFILE_LEVEL


@dataclass(frozen=True)
class Forecast:
    sweep: Sweep
    errors: list[pa.Table]  # of each variant
    skies: Skies | None
    totals: list[Totals]  # of each variant, if they were asked for
    request: Request
    prior: Prior | None = None

    @property
    def table(self) -> pa.Table:
        parts = []
        for number, (variant, errors) in enumerate(zip(self.sweep.variants, self.errors, strict=True)):
            if self.request.draw:
                errors = mock_catalogue(variant.design, errors, self._drawn(number))
            for at, (axis, place) in enumerate(zip(self.sweep.axes, variant.places, strict=True)):
                errors = errors.add_column(at, axis.key, pa.repeat(axis.column[place], len(errors)))
            parts.append(errors)
        return pa.concat_tables(parts, promote_options="default")

    def _drawn(self, number: int) -> Floats:
        """One draw of a mission's errors, [source, 5]."""
        if self.totals and (drawn := self.totals[number].drawn) is not None:
            return drawn
        formal, recipe = self.errors[number], self.sweep.variants[number].design.recipe
        is_solved = stated(formal, "parallax_error")
        return np.where(is_solved[:, None], own_errors(recipe, covariances(formal)), np.nan)

    def notes(self) -> tuple[dict[str, str], dict[str, str]]:
        """The units and the descriptions of the table's columns."""
        names = [*PARAMETERS, *self.errors[0].column_names]
        units, descriptions = described("catalogue", names)
        descriptions |= {axis.key: f"The setting {axis.setting}" for axis in self.sweep.axes}
        descriptions["n_transits"] = "Transits in which a CCD saw the source"
        for name in PARAMETERS:
            units |= {f"{name}_bias": units[f"{name}_error"], f"true_{name}": units[name]}
            descriptions[f"{name}_bias"] = f"What the injected effects leave in {name}"
            descriptions[f"true_{name}"] = f"The true {name}"
        for each in (each for totals in self.totals for each in totals.parameters):
            descriptions[f"{each.name}_error_total"] = f"The total error of {each.name}, where it is solved"
            descriptions[f"{each.name}_bias"] = (
                f"What the injected effects leave in {each.name}, where it is solved"
            )
        return units, descriptions

    def announce(self) -> None:
        log = logging.getLogger("agisdb")
        log.info(self.notice)
        for line in (*self.biases(), *self.parameters()):
            log.info(line)
        for caution in self.cautions():
            log.warning(caution)

    def biases(self) -> Iterator[str]:
        """The table has only their sum."""
        for variant, totals in zip(self.sweep.variants, self.totals, strict=False):
            for name, bias in totals.biases.items():
                if (parallax := bias[np.isfinite(bias[:, 2]), 2]).any():
                    yield (
                        f"{variant.name + ': ' if variant.name else ''}{name!r} biases the parallaxes by "
                        f"{parallax.mean():.4g} mas on average, with a scatter of {parallax.std():.3g}."
                    )

    def parameters(self) -> Iterator[str]:
        """A line for each of those that all sources share."""
        for variant, totals in zip(self.sweep.variants, self.totals, strict=False):
            for each in totals.parameters:
                start = f"{variant.name}: " * bool(variant.name) + "If it were solved, " * (
                    not each.is_solved
                )
                verb, unit = (
                    "has" if each.is_solved else "would have",
                    " mas" * each.name.startswith("basic_angle"),
                )
                bias = f", and a bias of {each.bias:.4g}{unit}" if each.bias else ""
                if np.isfinite(each.error):
                    yield f"{start}{each.name} {verb} a total error of {each.error:.3g}{unit}{bias}."
        if self.totals and any(each.design.recipe.scale < NEARLY_UNSCALED for each in self.sweep.variants):
            yield (
                "The wide fields of a scaled instrument lower such errors, by a tenth at "
                "scale 0.01 and up to half "
                "at 0.0003. More sources need less scaling."
            )

    def cautions(self) -> Iterator[str]:
        variants, table = self.sweep.variants, pa.concat_tables(self.errors, promote_options="default")
        if unsolved := table["parallax_error"].null_count:
            yield (
                f"{unsolved:,} of {len(table):,} sources have fewer than {MIN_TRANSITS} transits, or too "
                "few to tell the five parameters apart. Their errors are null, and the medians count them as "
                "the largest. A longer mission, wider fields or less dead time would help"
            )
        if not all(each.has_converged for each in self.totals):
            yield (
                f"The global solution had not settled after {MAX_STEPS} steps, so the total errors are lower "
                "limits, and the biases may be wrong. Some combination of the parameters is barely "
                "determined: add sources, or simplify the calibration"
            )
        said = (caution.removesuffix(".") for each in self.totals for caution in each.cautions)
        yield from {caution[:ALIKE_CHARACTERS]: caution for caution in reversed(list(said))}.values()
        for at, axis in enumerate(self.sweep.axes):
            first_of: dict[tuple[int, ...], pa.Table] = {}
            if len(axis.values) > 1 and all(
                errors.equals(first_of.setdefault(each.places[:at] + each.places[at + 1 :], errors))
                for each, errors in zip(variants, self.errors, strict=True)
            ):
                instead = (
                    "`agisdb simulate` and `agisdb solve`"
                    if self.totals
                    else "--total, or simulate and solve"
                )
                yield (
                    f"{axis.key} changes none of these {'' if self.totals else 'formal '}errors. "
                    f"For what it does to a solution, use {instead}"
                )

    @property
    def notice(self) -> str:
        recipes = [variant.design.recipe for variant in self.sweep.variants]
        scales = sorted({recipe.scale for recipe in recipes})
        scaled = "instrument at scale " + " and ".join(f"{scale:g}" for scale in scales)
        left_out = dict.fromkeys(name for recipe in recipes for name in beyond_formal_errors(recipe))
        instrument = "unscaled instrument" if scales == [1] else scaled
        what = f"Formal errors of the {instrument}, with attitude and calibration taken as known."
        if self.totals:
            left_out.pop("inject", None)
            left_out.pop("gamma", None)
            has_globals = any(self.request.solves_globals(recipe.settings) for recipe in recipes)
            blocks = "attitude, calibration and globals" if has_globals else "attitude and calibration"
            what = f"Errors and biases of the {instrument}, in a solution for {blocks}."
        if any(recipe.simulation.expects_losses for recipe in recipes):
            what += " Each source loses its expected share of the transits."
        if self.prior:
            what += f" They are joint with {self.prior.name}"
            what += "; the maps and the latitudes are of the mission alone." if self.skies else "."
        return what + (f" They leave out the settings {', '.join(left_out)}." if left_out else "")


def work_out(
    sweep: Sweep,
    request: Request,
    executor: Executor,
    bar: Bar,
    scratch: Path,
    prior: Prior | None = None,
) -> Forecast:
    """Total errors need room for a transit table in the folder ``scratch``."""
    with_skies = request.skies
    for variant in sweep.variants if request.total else ():
        refuse_if_trial_fails(variant.design, scratch)
    errors, totals, coarse, fine, magnitude = [], list[Totals](), [], None, 0.0
    count = len(sweep.variants) * (1 + request.total) + with_skies
    steps = (partial(_advance, bar.update, number, count) for number in range(count))
    for variant in sweep.variants:
        scanner, executor.on_task = Scanner(variant.design), next(steps)
        errors.append(formal_errors(scanner, variant.design.partitions(), executor, prior))
        if request.total:
            executor.on_task = next(steps)
            with TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
                found = total_errors(
                    variant.design,
                    scanner,
                    errors[-1],
                    prior,
                    request,
                    executor,
                    Path(folder),
                    bar.inner_step,
                )
            totals.append(found._replace(draws=None) if totals else found)
            errors[-1] = with_floats(errors[-1], found.columns())
            bar.describe("Forecasting")
        if with_skies and fine is None:
            magnitude, executor.on_task = (
                float(np.round(np.median(errors[0]["phot_g_mean_mag"]))),
                next(steps),
            )
            fine = sky_of_errors(scanner, MAP_LEVEL, magnitude, executor)
        if with_skies:
            executor.on_task = None
            coarse.append(sky_of_errors(scanner, PROFILE_LEVEL, magnitude, executor))
    skies = Skies(magnitude, MAP_LEVEL, fine, coarse) if with_skies else None
    return Forecast(sweep, errors, skies, totals, request, prior)


def _advance(show: Callable[[int, int], None], number: int, count: int, done: int, total: int) -> None:
    show(number * total + done, count * total)


def median_of(table: pa.Table, name: str) -> float:
    """Among errors, a source without a solution counts as the worst. NaN if half of them have none."""
    values = table[name].drop_null() if name.endswith("_bias") else floats(table, name, np.inf)
    median = float(np.median(values)) if len(values) else np.nan
    return median if np.isfinite(median) else np.nan


def summary(table: pa.Table, names: list[str] | None = None) -> pa.Table:
    """Of what ``forecast`` returns: medians by magnitude, and of all, with the combinations side by side."""
    keys = table.column_names[: table.column_names.index("source_id")]
    rows, shown = [], names or (WITH_TOTALS if "parallax_bias" in table.column_names else ERRORS)
    for combination, part in _combinations(table, keys):
        floors = np.floor(part["phot_g_mean_mag"].to_numpy())
        classes = np.unique(floors if np.ptp(table["phot_g_mean_mag"].to_numpy()) else floors[:0])
        for floor, some in [*((g, part.filter(floors == g)) for g in classes), (np.inf, part)]:
            row = {"magnitude": "all" if floor == np.inf else f"{floor:g} to {floor + 1:g}", **combination}
            row |= {"n_sources": len(some), "n_transits": round(np.median(some["n_transits"]))}
            for name in shown:
                median = float(f"{median_of(some, name):.4g}")
                row[name] = None if np.isnan(median) else median
            rows.append((floor, row))
    return pa.Table.from_pylist([row for _, row in sorted(rows, key=lambda each: each[0])])


def _combinations(table: pa.Table, keys: list[str]) -> Iterator[tuple[dict[str, object], pa.Table]]:
    changes = np.zeros(len(table) - 1, bool)
    for key in keys:
        values = table[key].to_numpy()
        changes |= values[1:] != values[:-1]
    starts = np.append(0, 1 + np.flatnonzero(changes))
    for start, length in zip(starts, np.diff(starts, append=len(table)), strict=True):
        yield {key: table[key][start].as_py() for key in keys}, table.slice(start, length)
