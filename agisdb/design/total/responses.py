"""Solving a forecast's equations for its probes and its offsets, which share the batches of sixteen.

The global parameters are no unknowns of those equations. Each is an offset o_g, whose solution leaves the
residuals r_g and the sources' errors x_g. With F = r'W r over all offsets, a solution that includes the
globals gives them the covariance F_gg^-1. It finds g = F_gg^-1 F_ge in an effect e, whose bias is then x_e -
x_g g.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...normal.krylov import Goal
from ...normal.probes import EXACT_GOAL, PROBE_GOAL, Solves
from ...simulator.streams import stream
from ...store.files import save_array, storage_errors
from ...udfs.support.jit import Floats, Singles
from ...udfs.support.wide import WIDTH
from ...udfs.transits.layout import Table
from .system import Errors, GlobalSolution, Mission, Part, offsets_path

MOST_NUMBERS = 1 << 26  # The right-hand sides that are solved together hold no more.
SIGNS = 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32) - 1  # by byte
INFORMATION_GOAL = Goal(2e-3, latest=2)  # F errs only by the square of what a solve leaves.


class Responses(NamedTuple):
    """In no particular frame."""

    draws: Singles  # [source, probe, 5]: what attitude and calibration add to the errors
    of_offsets: Singles  # [source, offset, 5]
    information: Floats  # [global, offset]: those rows of F
    terms: Floats  # [global, parameter]: the calibration's part of each global's solution
    has_converged: bool


class Lanes(NamedTuple):
    """A batch holds some probes, and after them some offsets."""

    probes: range
    offsets: range
    folder: Path
    seed: int

    @property
    def of_offsets(self) -> slice:
        return slice(len(self.probes), len(self.probes) + len(self.offsets))

    def with_noise(self, part: Part, table: Table) -> Errors:
        """A probe has noise of one standard deviation and random sign, and the priors' own errors."""
        if not self.probes:
            return self.without_noise(part, table)
        rng = stream(self.seed, "probes", self.probes.start, part.number)
        bits = rng.integers(256, size=(len(table.weight), WIDTH // 8), dtype=np.uint8)
        of_rows = SIGNS.take(bits, axis=0, mode="clip").reshape(-1, WIDTH)
        of_rows *= (1 / np.sqrt(table.weight))[:, None]
        sizes, axes = np.linalg.eigh(part.information)
        draws = rng.standard_normal((len(sizes), WIDTH, 5)) * np.sqrt(np.maximum(sizes, 0.0))[:, None]
        draws[:, len(self.probes) :] = 0.0
        return Errors(self._with_offsets(of_rows, part), draws @ axes.swapaxes(1, 2))

    def without_noise(self, part: Part, table: Table) -> Errors:
        of_rows = np.zeros((len(table.weight) if self.offsets else 0, WIDTH), np.float32)
        return Errors(self._with_offsets(of_rows, part), np.zeros((len(part.sources), WIDTH, 5)))

    def _with_offsets(self, of_rows: Singles, part: Part) -> Singles:
        if self.offsets:
            with storage_errors(self.folder, "read"):
                stored = np.load(offsets_path(self.folder, part), mmap_mode="r")
                of_rows[:, self.of_offsets] = stored[self.offsets.start : self.offsets.stop].T
        return of_rows

    def information(self, n_globals: int, part: Part, table: Table, pulls: Singles, errors: Floats) -> Floats:
        """A part's share of F, between the globals so far and these offsets.

        ``pulls`` are W r, by row and lane, and ``errors`` the sources' x. A prior has residuals too.
        """
        shares = np.zeros((n_globals, len(self.offsets)))
        if not self.offsets:
            return shares
        sizes, axes = np.linalg.eigh(part.information)
        of_priors = errors[:, self.of_offsets] @ (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None])
        of_rows = pulls[:, self.of_offsets].T / np.sqrt(table.weight)
        residuals = np.hstack([of_rows, of_priors.swapaxes(0, 1).reshape(len(self.offsets), -1)])
        for number in range(min(n_globals, self.offsets.stop)):
            path = self.folder / f"residuals-{part.number}-{number}.npy"
            if number in self.offsets:
                of_global = residuals[number - self.offsets.start]
                save_array(path, of_global.astype(np.float32))
            else:
                with storage_errors(path, "read"):
                    of_global = np.load(path)
            shares[number] = residuals @ of_global
        return shares


def responses(
    solution: GlobalSolution, mission: Mission, folder: Path, probes: int, *, exact_globals: bool
) -> Responses:
    """The globals need exact solutions only if their x enters a bias."""
    solves, n_globals = Solves(solution.system, MOST_NUMBERS), len(mission.offsets.global_names)
    goals = [
        *[PROBE_GOAL] * probes,
        *[EXACT_GOAL if exact_globals else INFORMATION_GOAL] * n_globals,
        *[EXACT_GOAL] * len(mission.offsets.effects),
    ]
    errors, terms, information = [], [], np.zeros((n_globals, len(mission.offsets)))
    for batch in solves.batches(len(goals)):
        offsets = range(max(batch.start - probes, 0), max(batch.stop - probes, 0))
        lanes = Lanes(range(probes)[batch], offsets, folder, mission.world.recipe.noise_seed)
        found = solves.each_to(solution.right_hand_sides(lanes.with_noise, batch), goals[batch])
        own, shares = solution.source_errors(
            found, lanes.without_noise, partial(lanes.information, n_globals)
        )
        errors.append(own)
        information[:, offsets.start : offsets.stop] = shares
        terms += list(
            found[lanes.of_offsets, solution.system.n_attitude :][: max(n_globals - offsets.start, 0)]
        )
    upper = np.triu(information[:, :n_globals])
    information[:, :n_globals] = upper + np.triu(upper, 1).T
    every = np.hstack(errors)
    return Responses(every[:, :probes], every[:, probes:], information, np.array(terms), solves.has_converged)


def no_errors(part: Part, table: Table) -> Errors:
    return Errors(np.zeros(0, np.float32), np.zeros((len(part.sources), WIDTH, 5)))
