"""The observation equations of the frame (Lindegren et al. 2012, A&A 538, A78, Sect. 6.1.4).

Each source gives up to four differences, catalogue minus reference, at the catalogue's epoch t. With
the orientation e, the spin w, the acceleration a, and the epoch t_P of the reference position,

    d(ra cos dec) = +q.e + (t - t_P) p.a        d(pmra)  = +q.w + p.a
    d(dec)        = -p.e + (t - t_P) q.a        d(pmdec) = -p.w + q.a

What a row of the reference states decides its kind:

    neither position nor motion    non-rotating: a quasar, whose motion is zero but for a
    a position, no motion          position source: a quasar, with all four equations
    a motion, perhaps a position   proper-motion source: no terms in a, unless `pm_relative` says
                                   that the motion was measured against background quasars
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...models.catalogue_columns import Flags, covariances, floats, stated, with_floats
from ...models.propagation import propagate
from ...models.sphere import dot, source_null_vectors, triad
from ...models.units import MAS
from ...udfs.support.jit import Floats, Ints
from .rotation import FrameRotation, rotate_state

NON_ROTATING, POSITION, PROPER_MOTION = 0, 1, 2
COMPARED = ("ra", "dec", "pmra", "pmdec")
COMPARED_INDEX = [0, 1, 3, 4]


@dataclass(frozen=True)
class FrameEquations:
    """Four equations for each of m sources, in nine unknowns: orientation, spin, acceleration."""

    source_ids: Ints
    kinds: Ints
    ref_epoch: float
    present: Flags  # [m, 4]
    design: Floats  # [m, 4, 9]
    catalogue_covariance: Floats  # [m, 4, 4]
    reference_covariance: Floats
    catalogue_state: Floats  # [m, 9]: r, p, parallax, pmra, pmdec
    reference_state: Floats

    def residuals(self, unknowns: Floats) -> Floats:
        """[m, 4], in mas and mas/yr, after rotating the catalogue rigorously. Zero where not present."""
        rotation = FrameRotation(unknowns[0:3], unknowns[3:6], self.ref_epoch)
        ours, theirs = rotate_state(self.catalogue_state, rotation, self.ref_epoch), self.reference_state
        r, p, their_r, their_p = ours[:, 0:3], ours[:, 3:6], theirs[:, 0:3], theirs[:, 3:6]
        their_p = np.where(self.present[:, :1], their_p, p)
        their_motion = their_p * theirs[:, 7:8] + np.cross(their_r, their_p) * theirs[:, 8:9]
        axes = np.stack([p, np.cross(r, p)], axis=1)
        offset = dot(axes, (r - their_r)[:, None]) / MAS
        differences = np.hstack([offset, ours[:, 7:9] - dot(axes, their_motion[:, None])])
        return np.where(self.present, differences - self.design[:, :, 6:] @ unknowns[6:], 0.0)


def frame_equations(catalogue: pa.Table, reference: pa.Table, ref_epoch: float) -> FrameEquations:
    """The equations of the sources that are in both tables, in the order of the reference."""
    catalogue, reference = _matched(catalogue, reference)
    has_position, has_motion = _has(reference, "ra", "dec"), _has(reference, "pmra", "pmdec")
    motion_compared = _has(catalogue, "pmra", "pmdec")
    epochs = floats(reference, "ref_epoch", floats(reference, "epoch", ref_epoch))
    accelerated = ~has_motion | (floats(reference, "pm_relative", 0.0) != 0)
    reference = _at_epoch(reference, catalogue, epochs, ref_epoch)
    state = _state(catalogue)
    return FrameEquations(
        source_ids=reference["source_id"].to_numpy(),
        kinds=np.where(has_motion, PROPER_MOTION, np.where(has_position, POSITION, NON_ROTATING)),
        ref_epoch=ref_epoch,
        present=np.column_stack([has_position, has_position, motion_compared, motion_compared]),
        design=_design(state, ref_epoch - epochs, accelerated),
        catalogue_covariance=covariances(catalogue, COMPARED),
        reference_covariance=covariances(reference, COMPARED),
        catalogue_state=state,
        reference_state=_state(reference),
    )


def _has(table: pa.Table, first: str, second: str) -> Flags:
    return stated(table, first) & stated(table, second)


def _matched(catalogue: pa.Table, reference: pa.Table) -> tuple[pa.Table, pa.Table]:
    """Both tables row by row, for the sources that give at least one equation."""
    ids, wanted = catalogue["source_id"].cast(pa.int64()), reference["source_id"].cast(pa.int64())
    catalogue = catalogue.take(pc.index_in(wanted, value_set=ids, skip_nulls=True))
    usable = _has(catalogue, "ra", "dec") & (_has(reference, "ra", "dec") | _has(catalogue, "pmra", "pmdec"))
    return catalogue.filter(usable), reference.filter(usable)


def _at_epoch(reference: pa.Table, catalogue: pa.Table, epochs: Floats, ref_epoch: float) -> pa.Table:
    """Propagate the reference. A position it lacks is borrowed, for the triad; an error it lacks is zero."""
    columns = {name: floats(reference, name, floats(catalogue, name)) for name in ("ra", "dec")}
    columns |= {name: floats(reference, name) for name in ("pmra", "pmdec")}
    columns |= {f"{name}_error": floats(reference, f"{name}_error", 0.0) for name in COMPARED}
    columns["ref_epoch"] = np.where(_has(reference, "ra", "dec"), epochs, ref_epoch)
    return propagate(with_floats(reference, columns), ref_epoch)


def _state(table: pa.Table) -> Floats:
    p, _, r = triad(floats(table, "ra"), floats(table, "dec"))
    return np.column_stack([r, p, *(floats(table, name, 0.0) for name in ("parallax", "pmra", "pmdec"))])


def _design(state: Floats, years_since: Floats, accelerated: Flags) -> Floats:
    r, p = state[:, 0:3], state[:, 3:6]
    rotation = -source_null_vectors(r, p)[:, :, COMPARED_INDEX].transpose(1, 2, 0)
    streaming = np.stack([p, np.cross(r, p)], axis=1) * accelerated[:, None, None]
    acceleration = np.concatenate([streaming * years_since[:, None, None], streaming], axis=1)
    return np.concatenate([rotation, acceleration], axis=2)
