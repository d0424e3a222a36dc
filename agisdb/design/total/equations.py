"""From runs of CCDs to rows of a transit table."""

import math
from typing import NamedTuple

import numpy as np

from ...config import Effect, Settings
from ...models import expressions
from ...models.calibration import sql_cells
from ...models.instrument import angles_per_turn
from ...models.spline import Knots
from ...normal.blocks.attitude import powers_of
from ...normal.table.pack import packed
from ...simulator.injection import known_columns
from ...simulator.world import World
from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.transits.layout import Equations, Table
from ..transits import Transits

LONGEST_RUN, LONGEST_RUN_RAD = 0.08, math.radians(3)  # of a knot interval, and of spin
WITHIN_TRANSIT = {"strip", "mu", "injection_phase"}


def solved_effects(world: World) -> list[Effect]:
    return [each for each in world.recipe.settings.calibration if not (each.frozen or each.diagnostic)]


def checked(
    effect: Effect, settings: Settings
) -> tuple[list[expressions.Checked], list[expressions.Checked]]:
    """Its SQL cells, and its SQL basis functions."""
    origin, known = f"the calibration effect {effect.name!r}", known_columns(settings)
    cells, functions = (
        [expressions.check(text, known, origin) for text in own]
        for own in (sql_cells(effect), effect.basis_sql)
    )
    return cells, functions


def strip_names(world: World) -> list[str]:
    """For each of the focal plane's strips after the sky mappers, the name that its CCDs have."""
    plane = world.survey.plane
    return world.lines["strip"].take(plane.line[0, plane.n_mappers :].max(axis=(1, 2))).to_pylist()


def piece_of_strip(world: World) -> Ints:
    """Which strips make one run. The sky mapper is always alone, since it measures in other directions."""
    recipe, plane, names = world.recipe, world.survey.plane, strip_names(world)
    distinct = list(dict.fromkeys(names))
    knot_rad = recipe.settings.attitude.knot_interval_s * recipe.law.spin_rad_s
    eta = plane.eta[0, plane.n_mappers :, 0]
    longest_rad = min(LONGEST_RUN * knot_rad, LONGEST_RUN_RAD)
    count = math.ceil(1.1 * np.ptp(eta) / longest_rad)
    for effect in solved_effects(world):
        used = {name for part in checked(effect, recipe.settings) for each in part for name in each.columns}
        if "column" in effect.cells or used & WITHIN_TRANSIT:
            count = len(distinct)
    ranks = np.array([distinct.index(name) for name in names])
    pieces = 1 + ranks * np.clip(count, 1, len(distinct)) // len(distinct)
    if max(np.ptp(eta[pieces == piece]) for piece in np.unique(pieces)) > 2 * longest_rad:
        pieces = 1 + ranks  # The strips are spaced so unevenly that a piece would be too long.
    return np.append(np.zeros(plane.n_mappers, np.int64), pieces)


class Rows(NamedTuple):
    """One for each run and direction that is measured. A source has those along scan first."""

    run: Ints
    is_across: np.ndarray
    counts: Ints  # [source, along or across]

    @classmethod
    def of(cls, runs: Transits, is_solved: np.ndarray) -> "Rows":
        along, across = (
            np.flatnonzero((w > 0) & is_solved[runs.owner]) for w in (runs.weight_al, runs.weight_ac)
        )
        keys = np.concatenate([2 * runs.owner[along], 2 * runs.owner[across] + 1])
        order = np.argsort(keys, kind="stable")
        counts = np.bincount(keys, minlength=2 * len(is_solved)).reshape(-1, 2)
        return cls(np.concatenate([along, across])[order], order >= len(along), counts)

    def pick(self, along: np.ndarray, across: np.ndarray) -> np.ndarray:
        """From arrays whose last axis is the run."""
        return np.concatenate([along, across], axis=-1).take(self.run + self.is_across * along.shape[-1], -1)


def table_of(
    runs: Transits, rows: Rows, knots: Knots, information: Floats, terms: tuple[Ints, Singles]
) -> Table:
    """``information`` is [source, 5, 5], of priors. ``terms`` are the table's cells and basis functions."""
    along, across = runs.derivatives()
    cos_zeta = np.sqrt(1 - runs.sin_zeta**2)
    interval, x = knots.locate(runs.time_ns)
    phi = runs.azimuth_rad.astype(np.float32)
    turns = angles_per_turn(np.cos(phi), np.sin(phi), runs.sin_zeta / cos_zeta)
    equations = Equations(
        weight=rows.pick(runs.weight_al * cos_zeta**2, runs.weight_ac),
        interval=interval[rows.run],
        x=x[rows.run],
        gradient=rows.pick(*(each.T for each in turns)),
        summand=np.zeros((0, 0)),
        design=rows.pick(along / cos_zeta, across),
        information=np.zeros((0, 0)),
    )
    return packed(equations, rows.counts, information, powers_of(knots), terms)
