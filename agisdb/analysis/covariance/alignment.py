"""The frame in which the errors of positions and proper motions are stated.

The normal equations leave the six directions V (orientation and spin) free. Errors x in any frame become

    x' = x + V (G x + f)

in the catalogue's. G_ref is the gain of the frame rotator, and f the error that the reference's own errors
give it. What the reference does not fix is fixed by least norm, G_0 = -(V'V)^-1 V' over the primary sources:

    G = G_ref + (1 + G_ref V) G_0.

Turns that priors hold are solved, and so are left out of G and f.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.executor import Executor
from ...engine.source_files import SourceTables
from ...models.sources import state_of
from ...models.sphere import source_null_vectors
from ...solver.parameters import held_by_prior
from ...store.state import Partition, State
from ...udfs.support.jit import Floats, Ints, Singles
from ...udfs.support.tuples import SOLVED
from ..frame.fit import fit_frame, frame_gain
from ..frame.solution import frame_sources


class Frame(NamedTuple):
    """V and G for some sources, each [6, source, 5]."""

    null: Floats
    gain: Floats

    def covariance(self, formal: Floats) -> Floats:
        """The sum of G C G' over these sources, whose formal covariances are C."""
        return np.tensordot(np.einsum("kni,nij->knj", self.gain, formal), self.gain, ((1, 2), (1, 2)))

    def variances(self, formal: Floats, of_frame: Floats) -> Floats:
        """The diagonal of C + V G C + C G' V' + V F V', where F is the frame's covariance."""
        with_frame = np.tensordot(of_frame, self.null, 1) + 2 * np.einsum("kni,nij->knj", self.gain, formal)
        return np.einsum("nii->ni", formal) + (self.null * with_frame).sum(axis=0)

    def aligned(self, errors: Singles) -> Singles:
        """x + V G x for errors [source, draw, 5], in place, where these sources are all."""
        for own in errors.swapaxes(0, 1):
            own += np.tensordot(np.tensordot(self.gain, own, 2), self.null, 1)
        return errors


@dataclass(frozen=True)
class Alignment:
    is_mission: bool
    source_ids: Ints  # of the reference
    reference_gain: Floats  # [6, source, 5]
    reference_covariance: Floats  # of f
    least_norm: Floats  # -(1 + G_ref V) (V'V)^-1

    @classmethod
    def of(cls, state: State, executor: Executor, attitude_is_solved: bool) -> "Alignment":
        if not state.is_mission:
            return replace(cls.fixed_by(None, None, 0.0, None), is_mission=False)
        free = np.eye(6) - held_by_prior(state)
        catalogue, reference, epoch = None, state.tables.get("reference"), state.settings.mission.ref_epoch
        if reference is not None:
            catalogue = frame_sources(state, executor)
            outliers = fit_frame(catalogue, reference, epoch).outlier_ids
            catalogue = catalogue.filter(~np.isin(catalogue["source_id"], outliers))
        gram = partial(executor.reduce, _gram, state.partitions, sum_arrays)
        return cls.fixed_by(catalogue, reference, epoch, gram if attitude_is_solved else None).within(free)

    @classmethod
    def fixed_by(
        cls,
        catalogue: pa.Table | None,
        reference: pa.Table | None,
        epoch: float,
        gram: Callable[[], Floats] | None,
    ) -> "Alignment":
        """``gram`` gives V'V. It is None where the attitude is known, and holds the frame."""
        source_ids, gain, covariance = np.zeros(0, np.int64), np.zeros((6, 0, 5)), np.zeros((6, 6))
        free, least_norm = np.eye(6), np.zeros((6, 6))
        if catalogue is not None and reference is not None:
            source_ids, gain, covariance = frame_gain(catalogue, reference, epoch)
            used = catalogue.take(pc.index_in(source_ids, value_set=catalogue["source_id"]))
            free += np.einsum("kni,lni->kl", gain, null_vectors(used))
        if gram is not None and np.abs(free).max() > 1e-6:
            least_norm = -free @ np.linalg.pinv(gram(), hermitian=True)
        return cls(True, source_ids, gain, covariance, least_norm)

    def within(self, free: Floats) -> "Alignment":
        """Where priors hold some turns, and leave this projection free."""
        return replace(
            self,
            reference_gain=np.tensordot(free, self.reference_gain, 1),
            reference_covariance=free @ self.reference_covariance @ free.T,
            least_norm=free @ self.least_norm,
        )

    def frame(self, tables: SourceTables) -> Frame:
        if not self.is_mission:
            return Frame(*np.zeros((2, 6, tables.sources.num_rows, 5)))
        return self.frame_of(
            tables.sources["source_id"], null_vectors(tables.astrometry), _is_counted(tables)
        )

    def frame_of(self, source_ids: pa.ChunkedArray, null: Floats, is_counted: np.ndarray) -> Frame:
        gain = np.tensordot(self.least_norm, null * is_counted[:, None], 1)
        rows, places = matching(source_ids, self.source_ids)
        gain[:, rows] += self.reference_gain[:, places]
        return Frame(null, gain)


def matching(among: pa.ChunkedArray, source_ids: Ints) -> tuple[Ints, Ints]:
    """The rows that hold any of these sources, and their places in the list."""
    rows = pc.index_in(source_ids, value_set=among).fill_null(-1).to_numpy()
    return rows[rows >= 0], np.flatnonzero(rows >= 0)


def is_solved(tables: SourceTables) -> np.ndarray:
    assert tables.fits is not None
    return tables.fits["status"].to_numpy() == SOLVED


def sum_arrays(parts: list[Floats]) -> Floats:
    return np.sum(parts, axis=0)


def _is_counted(tables: SourceTables) -> np.ndarray:
    return is_solved(tables) & (
        True if tables.selection is None else np.array(tables.selection["is_primary"])
    )


def null_vectors(astrometry: pa.Table) -> Floats:
    state = state_of(astrometry)
    return source_null_vectors(state[:, :3], state[:, 3:6])


def _gram(partition: Partition) -> Floats:
    tables = SourceTables.of(partition)
    null = null_vectors(tables.astrometry)[:, _is_counted(tables)]
    return np.einsum("kni,lni->kl", null, null)
