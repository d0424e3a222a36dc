"""What a forecast says of the parameters that all sources share: the globals, and effects on the sky."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...normal import degeneracy
from ...normal.probes import Solves
from ...udfs.support.jit import Floats
from .responses import MOST_NUMBERS, Responses, no_errors
from .system import GlobalSolution, Mission

MOST_ON_THE_SKY = 32  # So many parameters of effects on the sky get their errors, at one solve each.
TAKEN_UP = 0.01  # What moves by this share of a weak combination's weighted square has a part in it.


class Parameter(NamedTuple):
    name: str
    error: float  # The total one. It is NaN if the mission does not determine the parameter.
    bias: float | None = None  # What the injected effects leave in a global parameter, if it is solved.
    is_solved: bool = True


class Globals(NamedTuple):
    """As a solution that includes them would find them."""

    root: Floats  # [global, mode]: L, where L L' is their covariance. Undetermined modes are left out.
    found: Floats  # [global, effect]: what each effect puts into them
    is_determined: np.ndarray

    @classmethod
    def of(cls, information: Floats, formal: Floats) -> "Globals":
        """``formal`` is each one's information with all else known, o'W o."""
        count, scale = (
            len(information),
            np.divide(1.0, np.sqrt(formal), np.zeros(len(formal)), where=formal > 0),
        )
        sizes, axes = np.linalg.eigh(information[:, :count] * np.outer(scale, scale))
        kept = sizes > degeneracy.UNDETERMINED**-2
        root = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        return cls(root, root @ root.T @ information[:, count:], (axes[:, ~kept] ** 2).sum(axis=1) < TAKEN_UP)

    def parameters(self, names: list[str], are_solved: bool) -> Iterator[Parameter]:
        errors = np.where(self.is_determined, np.linalg.norm(self.root, axis=1), np.nan)
        biases = np.where(self.is_determined, self.found.sum(axis=1), np.nan)
        for name, error, bias in zip(names, errors, biases, strict=True):
            yield Parameter(name.removesuffix("_minus_one"), float(error), float(bias), are_solved)


class Doubts(NamedTuple):
    is_undetermined: np.ndarray  # by calibration parameter
    cautions: list[str]


def doubts_of(solution: GlobalSolution, mission: Mission) -> Doubts:
    """The test of a solve, for the declared effects that the sources or the attitude might take up."""
    calibration, system = mission.calibration, solution.system
    doubted = [k for k, each in enumerate(calibration.effects) if degeneracy.is_in_doubt(each.real.effect)]
    if not doubted:
        return Doubts(np.zeros(calibration.size, bool), [])
    solver, spans = system.terms["C"].solver, [calibration.span(k) for k in doubted]
    loaded = degeneracy.under_load(
        system, np.concatenate([np.arange(calibration.size)[each] for each in spans])
    )
    formal, is_observed = np.sqrt(np.maximum(solver.variances(), 0.0)), system.terms["C"].diagonal > 0
    is_lost = (loaded.least_errors > degeneracy.UNDETERMINED * formal) & (formal > 0)
    is_repeated, cautions = solver.undetermined & is_observed, []
    for number, span in zip(doubted, spans, strict=True):
        name, size = calibration.effects[number].real.effect.name, span.stop - span.start
        if count := int(is_lost[span].sum()):
            taker, harm = _taker(solution, loaded.weakest)
            what = degeneracy.some_parameters_of(name, count, size)
            cautions.append(degeneracy.undetermined_caution(what, taker, harm))
        elif is_repeated[span].all():
            what = degeneracy.some_parameters_of(name, size, size)
            cautions.append(degeneracy.undetermined_caution(what, "another effect", "it keeps its value"))
    return Doubts(is_lost | is_repeated | ~is_observed, cautions)


def _taker(solution: GlobalSolution, weakest: Floats) -> tuple[str, str]:
    """Who has a part in the weakest combination of the parameters, and what harm that does."""
    terms = weakest[solution.system.n_attitude :]
    size = float(terms**2 @ solution.system.terms["C"].diagonal)
    errors = solution.source_errors(weakest[None], no_errors)[0][:, 0]
    if np.einsum("ni,nij,nj->", errors, solution.source_normals, errors) < TAKEN_UP * size:
        return "the attitude", "both are arbitrary in part"
    return "the sources", "both are arbitrary in part, and these total errors and biases mean nothing"


def on_the_sky(
    solution: GlobalSolution, mission: Mission, doubts: Doubts, of_globals: Floats
) -> Iterator[Parameter]:
    """Each is named after its effect, and numbered as in the view ``calibration``.

    ``of_globals`` is [mode, parameter]: what the errors of solved globals add.
    """
    calibration, system, places = mission.calibration, solution.system, dict[str, int]()
    for number, each in enumerate(calibration.effects):
        if each.real.effect.is_on_sky and len(places) + each.layout.size <= MOST_ON_THE_SKY:
            name, first = each.real.effect.name, calibration.span(number).start
            places |= {f"{name}_{k}": first + k for k in range(each.layout.size)}
    wanted = np.array([place for place in places.values() if not doubts.is_undetermined[place]], np.int64)
    solves, variances = Solves(system, MOST_NUMBERS), np.full(calibration.size, np.nan)
    for batch in solves.batches(len(wanted)):
        lanes, own = np.arange(batch.stop - batch.start), wanted[batch]
        loads = np.zeros((len(own), system.size))
        loads[lanes, system.n_attitude + own] = 1.0
        variances[own] = np.maximum(solves.exact(loads)[lanes, system.n_attitude + own], 0.0)
    errors = np.sqrt(variances + (of_globals**2).sum(axis=0))
    return (Parameter(name, float(errors[place])) for name, place in places.items())


def with_globals(found: Responses, solved: Globals) -> tuple[Floats, Floats]:
    """Where the globals are solved: the effects' biases, and the sources' response to each mode."""
    count = len(solved.root)
    of_globals, of_effects = found.of_offsets[:, :count], found.of_offsets[:, count:]
    biases = of_effects - np.einsum("ngi,ge->nei", of_globals, solved.found)
    return biases, np.einsum("ngi,gm->nmi", of_globals, solved.root)
