"""Total errors and biases of all sources, in the frame that a solve would give them."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...analysis.frame.held import prior_information
from ...engine import transits
from ...engine.executor import Executor, one_blas_thread
from ...models.catalogue_columns import PARAMETERS, covariances, stated
from ...models.sources import state_of
from ...normal.probes import Solves
from ...priors.catalogue import Prior
from ...simulator.streams import stream
from ...store.files import storage_errors
from ...udfs.support.jit import Floats, Singles
from ...udfs.support.wide import WIDTH
from ...udfs.transits.layout import Table
from ..priors import prior_design
from ..transits import Design, Scanner
from .frame import CatalogueFrame, held_by_priors
from .system import Errors, GlobalSolution, Mission, Part, offsets_path

MOST_NUMBERS = 1 << 26  # in the right-hand sides that are solved together
SIGNS = 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32) - 1  # by byte


class Totals(NamedTuple):
    errors: Floats  # [source, 5]; NaN for one without a solution, like the biases
    bias: Floats
    biases: dict[str, Floats]  # of each effect alone
    draws: Singles | None  # [source, probe, 5]: of what attitude and calibration add to the errors
    has_converged: bool
    frame_caution: str | None

    def columns(self) -> dict[str, Floats]:
        return {
            f"{name}_{kind}": values[:, k].copy()
            for kind, values in (("error_total", self.errors), ("bias", self.bias))
            for k, name in enumerate(PARAMETERS)
        }


def _none(part: Part, table: Table) -> Errors:
    return Errors(np.zeros(0, np.float32), np.zeros((len(part.sources), WIDTH, 5)))


def _noise(seed: int, batch: slice, part: Part, table: Table) -> Errors:
    """Of one standard deviation and random sign; and the priors' own errors."""
    rng = stream(seed, "probes", batch.start, part.number)
    bits = rng.integers(256, size=(len(table.weight), WIDTH // 8), dtype=np.uint8)
    of_rows = SIGNS.take(bits, axis=0, mode="clip").reshape(-1, WIDTH)
    of_rows *= (1 / np.sqrt(table.weight))[:, None]
    sizes, axes = np.linalg.eigh(part.information)
    draws = rng.standard_normal((len(sizes), WIDTH, 5)) * np.sqrt(np.maximum(sizes, 0.0))[:, None]
    return Errors(of_rows, draws @ axes.swapaxes(1, 2))


def _offsets(folder: Path, batch: slice, part: Part, table: Table) -> Errors:
    of_rows = np.zeros((len(table.weight), WIDTH), np.float32)
    with storage_errors(folder, "read"):
        of_rows[:, : batch.stop - batch.start] = np.load(offsets_path(folder, part))[batch].T
    return _none(part, table)._replace(of_rows=of_rows)


class _Solved(NamedTuple):
    """In no particular frame."""

    draws: Singles
    biases: dict[str, Singles]
    has_converged: bool


def _solve(solution: GlobalSolution, mission: Mission, folder: Path, probes: int) -> _Solved:
    solves = Solves(solution.system, MOST_NUMBERS)
    seed = mission.world.recipe.simulation.seed

    def noise_sums(batch: slice) -> Floats:
        return solution.right_hand_sides(partial(_noise, seed, batch), batch)

    draws = [solution.source_errors(found, _none) for _, _, found in solves.probes(probes, noise_sums)]
    biases = []
    for batch in solves.batches(len(mission.offsets.effects)):
        offsets = partial(_offsets, folder, batch)
        found = solves.exact(solution.right_hand_sides(offsets, batch))
        biases += list(solution.source_errors(found, offsets).swapaxes(0, 1))
    by_effect = dict(zip(mission.offsets.effects, biases, strict=True))
    return _Solved(np.hstack(draws), by_effect, solves.has_converged)


def _parts(
    design: Design, covariance: Floats, is_solved: np.ndarray, prior: Prior | None
) -> tuple[list[Part], Floats]:
    """The parts, and the prior's information on the turns of the frame."""
    normals, parts, of_frame = np.zeros_like(covariance), [], np.zeros((6, 6))
    normals[is_solved] = np.linalg.inv(covariance[is_solved])
    spans = zip(design.partitions(), pairwise(design.recipe.cuts), strict=True)
    for number, (draw, (first, stop)) in enumerate(spans):
        sources = draw()
        equations = prior_design(prior, sources, design.recipe.settings.mission.ref_epoch)
        equations *= is_solved[first:stop, None, None]
        of_frame += prior_information(equations, state_of(sources))
        parts.append(Part(number, sources, normals[first:stop], equations.swapaxes(1, 2) @ equations))
    return parts, of_frame


def total_errors(
    design: Design,
    scanner: Scanner,
    formal: pa.Table,
    prior: Prior | None,
    probes: int,
    executor: Executor,
    scratch: Path,
    on_step: Callable[[], None],
) -> Totals:
    """``formal`` has the formal errors of the design's sources, joint with the prior."""
    covariance, is_solved = covariances(formal), stated(formal, "parallax_error")
    parts, of_frame = _parts(design, covariance, is_solved, prior)
    held = held_by_priors(design.recipe, parts, of_frame)
    with one_blas_thread(), ExitStack() as tidying:
        tidying.callback(transits.forget)
        mission = Mission(scanner, design, parts, executor)
        solution = GlobalSolution(mission, parts, scratch, executor, held)
        solution.table.on_product = on_step
        draws, biases, has_converged = _solve(solution, mission, scratch, probes)
    unknown = np.where(is_solved, 0.0, np.nan)[:, None] * np.ones(5)
    variance, bias = np.einsum("nii->ni", covariance), sum(biases.values(), np.zeros(unknown.shape))
    caution = solution.system.gauge.caution(np.sqrt(variance[is_solved]), of_frame)
    if (free := np.eye(6) - held).any():
        frame = CatalogueFrame(design.recipe, [part.sources for part in parts], formal, free)
        variance, draws = frame.variances(covariance), frame.of_draws(draws)
        bias = frame.of_bias(bias) if biases else bias
        biases = {name: frame.of_bias(own) for name, own in biases.items()}
    errors = np.sqrt(np.maximum(variance + np.einsum("npi,npi->ni", draws, draws) / probes, 0.0))
    by_effect = dict.fromkeys(mission.offsets.names, unknown) | {
        name: own + unknown for name, own in biases.items()
    }
    return Totals(errors + unknown, bias + unknown, by_effect, draws, has_converged, caution)
