"""Total errors and biases of all sources, in the frame that a solve would give them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...analysis.covariance.gauge import Frame, Gauge, null_vectors
from ...analysis.covariance.probes import UNSOLVED_MODES
from ...engine import transits
from ...engine.executor import Executor, one_blas_thread
from ...models.catalogue_columns import PARAMETERS, covariances, stated, with_floats
from ...simulator.plan import reference_of
from ...simulator.streams import stream
from ...store.files import storage_errors
from ...udfs.support.jit import Floats, Singles
from ...udfs.support.wide import WIDTH
from ...udfs.transits.layout import Table
from ..transits import Design, Scanner
from .system import Errors, ErrorsOf, Mission, Part, System, offsets_path

BIAS_TOLERANCE = 1e-4
MOST_NUMBERS = 1 << 26  # in the right-hand sides that are solved together


class Totals(NamedTuple):
    errors: Floats  # [source, 5]; NaN for one without a solution, like the biases
    biases: dict[str, Floats]  # of each effect
    draws: Singles | None  # [source, probe, 5]: of what attitude and calibration add to the errors
    has_converged: bool

    def columns(self) -> dict[str, Floats]:
        bias = sum(self.biases.values(), 0 * self.errors)
        return {
            f"{name}_{kind}": values[:, k].copy()
            for kind, values in (("error_total", self.errors), ("bias", bias))
            for k, name in enumerate(PARAMETERS)
        }


def _batches(system: System, count: int) -> Iterator[range]:
    most = int(np.clip(MOST_NUMBERS // system.size, 1, WIDTH))
    return (range(first, min(first + most, count)) for first in range(0, count, most))


def _none(part: Part, table: Table) -> Errors:
    return Errors(np.zeros(0, np.float32), np.zeros((len(part.sources), WIDTH, 5)))


def _noise(seed: int, batch: range, part: Part, table: Table) -> Errors:
    """Of one standard deviation and random sign; and the priors' own errors."""
    rng = stream(seed, "probes", batch.start, part.number)
    signs = np.unpackbits(rng.integers(256, size=(len(table.weight), WIDTH // 8), dtype=np.uint8), axis=1)
    sizes, axes = np.linalg.eigh(part.information)
    draws = rng.standard_normal((len(sizes), WIDTH, 5)) * np.sqrt(np.maximum(sizes, 0.0))[:, None]
    return Errors(
        (signs - np.float32(0.5)) * (2 / np.sqrt(table.weight))[:, None], draws @ axes.swapaxes(1, 2)
    )


def _offsets(folder: Path, batch: range, part: Part, table: Table) -> Errors:
    of_rows = np.zeros((len(table.weight), WIDTH), np.float32)
    with storage_errors(folder, "read"):
        of_rows[:, : len(batch)] = np.load(offsets_path(folder, part))[batch].T
    return _none(part, table)._replace(of_rows=of_rows)


def _frame(design: Design, parts: Sequence[Part], formal: pa.Table, is_free: bool) -> tuple[Frame, Floats]:
    """V and G, and the covariance that the reference's own errors give the frame."""
    sources, is_solved = pa.concat_tables(part.sources for part in parts), stated(formal, "parallax_error")
    null, reference = (
        null_vectors(sources),
        reference_of(design.recipe.simulation, (p.sources for p in parts)),
    )
    if not is_free:
        return Frame(null, 0 * null), np.zeros((6, 6))
    catalogue = with_floats(formal, {name: sources[name].to_numpy() for name in PARAMETERS}).filter(is_solved)
    gram = np.tensordot(null * is_solved[:, None], null, ((1, 2), (1, 2)))
    gauge = Gauge.fixed_by(catalogue, reference, design.recipe.settings.mission.ref_epoch, lambda: gram)
    return gauge.frame_of(sources["source_id"], null, is_solved), gauge.reference_covariance


def total_errors(
    design: Design,
    scanner: Scanner,
    formal: pa.Table,
    information: Floats,
    probes: int,
    executor: Executor,
    on_step: Callable[[], None],
) -> Totals:
    """``formal`` has the formal errors of the design's sources, and ``information`` that of their priors."""
    covariance, is_solved, parts = covariances(formal), stated(formal, "parallax_error"), []
    normals = np.zeros_like(covariance)
    normals[is_solved] = np.linalg.inv(covariance[is_solved])
    for number, (sources, first) in enumerate(zip(design.partitions(), design.recipe.cuts, strict=False)):
        own = slice(first, design.recipe.cuts[number + 1])
        parts.append(Part(number, sources(), normals[own], information[own]))
    is_free, seed = not information.any(), design.recipe.simulation.seed
    with TemporaryDirectory(prefix="agisdb-") as scratch, one_blas_thread():
        try:
            mission = Mission(scanner, design, parts, executor)
            system = System(mission, parts, Path(scratch), executor, is_free)
            system.table.on_product, converged = on_step, []

            def solved(errors_of: ErrorsOf, count: int, tolerance: float, kept: ErrorsOf) -> Singles:
                solution, has_converged = system.solve(errors_of, count, tolerance)
                converged.append(has_converged)
                return system.source_errors(solution, kept)[:, :count]

            tolerance, biases = np.sqrt(UNSOLVED_MODES / system.size), [np.zeros((len(formal), 0, 5), "f4")]
            draws = [
                solved(partial(_noise, seed, each), len(each), tolerance, _none)
                for each in _batches(system, probes)
            ]
            for batch in _batches(system, len(mission.offsets.effects)):
                offsets = partial(_offsets, Path(scratch), batch)
                biases.append(solved(offsets, len(batch), BIAS_TOLERANCE, offsets))
        finally:
            transits.forget()
    frame, of_reference = _frame(design, parts, formal, is_free)
    drawn, biased = (frame.aligned(np.hstack(each)) for each in (draws, biases))
    variance = frame.variances(covariance, frame.covariance(covariance) + of_reference)
    variance += np.einsum("npi,npi->ni", drawn, drawn) / probes
    unknown = np.where(is_solved, 0.0, np.nan)[:, None] * np.ones(5)
    by_effect = dict.fromkeys(mission.offsets.names, unknown)
    by_effect |= {name: biased[:, k] + unknown for k, name in enumerate(mission.offsets.effects)}
    return Totals(np.sqrt(np.maximum(variance, 0.0)) + unknown, by_effect, drawn, all(converged))
