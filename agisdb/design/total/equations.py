"""From runs of CCDs to rows of a transit table."""

import math
from typing import NamedTuple

import numpy as np

from ...config import Effect, Legendre
from ...models import expressions
from ...models.calibration import sql_cells
from ...models.instrument import angles_per_turn
from ...models.spline import Knots
from ...normal.blocks.attitude import powers_of
from ...normal.table.pack import packed
from ...simulator.injection import KNOWN
from ...simulator.world import World
from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.transits.layout import Equations, Table
from ..transits import Transits

LONGEST_RUN, LONGEST_RUN_RAD = 0.08, math.radians(3)  # of a knot interval, and of spin
WITHIN_TRANSIT = {"strip", "mu", "injection_phase"}


def solved_effects(world: World) -> list[Effect]:
    return [each for each in world.recipe.settings.calibration if not (each.frozen or each.diagnostic)]


def checked(effect: Effect) -> tuple[list[expressions.Checked], list[expressions.Checked]]:
    """Its SQL cells, and its SQL basis functions."""
    origin, basis = f"the calibration effect {effect.name!r}", effect.basis
    texts = () if isinstance(basis, Legendre) or basis == ("1",) else basis
    cells, functions = (
        [expressions.check(text, KNOWN, origin) for text in own] for own in (sql_cells(effect), texts)
    )
    return cells, functions


def piece_of_strip(world: World) -> Ints:
    """Which strips make one run. The sky mapper is always alone, since it measures in other directions."""
    recipe, eta = world.recipe, world.survey.plane.eta[0, 1:, 0]
    knot_rad = recipe.settings.attitude.knot_interval_s * recipe.law.spin_rad_s
    count = math.ceil(1.1 * np.ptp(eta) / min(LONGEST_RUN * knot_rad, LONGEST_RUN_RAD))
    for effect in solved_effects(world):
        used = {name for part in checked(effect) for each in part for name in each.columns}
        if "column" in effect.cells or used & WITHIN_TRANSIT:
            count = len(eta)
    return np.append(0, 1 + np.arange(len(eta)) * np.clip(count, 1, len(eta)) // len(eta))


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
