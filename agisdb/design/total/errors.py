"""Total errors and biases of all sources, in the frame that a solve would give them."""

from collections.abc import Callable
from contextlib import ExitStack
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
from ...normal.probes import PROBES
from ...priors.catalogue import Prior
from ...simulator.streams import stream
from ...udfs.support.jit import Floats, Singles
from ..mock import own_errors
from ..priors import prior_design
from ..request import Request
from ..transits import Design, Scanner
from .frame import CatalogueFrame, held_by_priors
from .parameters import Globals, Parameter, doubts_of, on_the_sky, with_globals
from .responses import responses
from .system import GlobalSolution, Mission, Part

FEWEST_PROBES = 12  # By default the probes fill the first batch beside the offsets, if that leaves so many.
GAMMA_BIAS = "simulation.gamma"  # The bias that comes of a wrong gamma has this name.


class Totals(NamedTuple):
    errors: Floats  # [source, 5]; NaN for one without a solution, like the biases and the draw
    bias: Floats
    biases: dict[str, Floats]  # of each effect alone
    draws: Singles | None  # [source, probe, 5]: of what attitude, calibration and globals add to the errors
    drawn: Floats | None  # One draw of the whole errors with the biases, if it was asked for.
    parameters: list[Parameter]
    has_converged: bool
    cautions: list[str]

    def columns(self) -> dict[str, Floats]:
        columns = {
            f"{name}_{kind}": values[:, k].copy()
            for kind, values in (("error_total", self.errors), ("bias", self.bias))
            for k, name in enumerate(PARAMETERS)
        }
        for each in self.parameters:
            columns[f"{each.name}_error_total"] = np.full(len(self.errors), each.error)
            if each.bias is not None:
                columns[f"{each.name}_bias"] = np.full(len(self.errors), each.bias)
        return columns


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


class _Solved(NamedTuple):
    """In no particular frame."""

    draws: Singles
    modes: Floats  # [source, mode, 5]: the response to each mode of the solved globals' errors
    biases: dict[str, Floats]
    parameters: list[Parameter]
    has_converged: bool
    cautions: list[str]


def _solve(solution: GlobalSolution, mission: Mission, folder: Path, request: Request) -> _Solved:
    recipe, offsets = mission.world.recipe, mission.offsets
    solves_globals = request.solves_globals(recipe.settings)
    wrong_gamma = 0.0 if solves_globals else recipe.simulation.gamma - recipe.settings.globals.gamma
    probes = request.probes or (PROBES - len(offsets) if PROBES - len(offsets) >= FEWEST_PROBES else PROBES)
    doubts = doubts_of(solution, mission)
    found = responses(solution, mission, folder, probes, exact_globals=solves_globals or bool(wrong_gamma))

    count, names = len(offsets.global_names), np.array(offsets.global_names)
    solved, cautions = Globals.of(found.information, solution.offset_squares[:count]), doubts.cautions
    of_effects, modes = found.of_offsets[:, count:].astype(float), np.zeros((len(found.draws), 0, 5))
    in_terms = np.zeros((0, mission.calibration.size))
    if solves_globals:
        of_effects, modes = with_globals(found, solved)
        in_terms = solved.root.T @ found.terms
    if solves_globals and len(lost := names[~solved.is_determined]):
        cautions.append(
            f"The data do not determine {', '.join(lost)}: the sources, the attitude or "
            "an effect can take that "
            "up. The total errors and biases are those of a solution that holds it fixed."
        )
    biases = dict(zip(offsets.effects, of_effects.swapaxes(0, 1), strict=True))
    if wrong_gamma:
        biases[GAMMA_BIAS] = wrong_gamma * found.of_offsets[:, count - 1].astype(float)
    parameters = [
        *solved.parameters(offsets.global_names, solves_globals),
        *on_the_sky(solution, mission, doubts, in_terms),
    ]
    return _Solved(found.draws, modes, biases, parameters, found.has_converged, cautions)


def total_errors(
    design: Design,
    scanner: Scanner,
    formal: pa.Table,
    prior: Prior | None,
    request: Request,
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
        draws, modes, biases, parameters, has_converged, cautions = _solve(
            solution, mission, scratch, request
        )
    unknown = np.where(is_solved, 0.0, np.nan)[:, None] * np.ones(5)
    variance, bias = np.einsum("nii->ni", covariance), sum(biases.values(), np.zeros(unknown.shape))
    cautions += filter(None, [solution.system.gauge.caution(np.sqrt(variance[is_solved]), of_frame)])
    cautions += [*mission.cautions(parts[0]), *mission.offsets.idle(solution.offset_squares)]
    rng = stream(design.recipe.noise_seed, "draw of the solution")
    own = own_errors(design.recipe, covariance) if request.draw else None
    if (free := np.eye(6) - held).any():
        frame = CatalogueFrame(design.recipe, [part.sources for part in parts], formal, free)
        variance, draws, modes = frame.variances(covariance), frame.of_draws(draws), frame.of_draws(modes)
        own = None if own is None else frame.of_own_errors(own, rng)
        bias = frame.of_bias(bias) if biases else bias
        biases = {name: frame.of_bias(each) for name, each in biases.items()}
    variance = variance + np.einsum("npi,npi->ni", draws, draws) / draws.shape[1] + (modes**2).sum(axis=1)
    if modes.size:
        draws += rng.standard_normal((draws.shape[1], modes.shape[1])) @ modes
    by_effect = dict.fromkeys(mission.offsets.injected_names, unknown)
    by_effect |= {name: each + unknown for name, each in biases.items()}
    drawn = None if own is None else own + draws[:, 0] + bias + unknown
    errors = np.sqrt(np.maximum(variance, 0.0))
    return Totals(
        errors + unknown, bias + unknown, by_effect, draws, drawn, parameters, has_converged, cautions
    )
