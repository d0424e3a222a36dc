"""The block diagonal of N_yy, factorised: attitude, calibration and globals, each on its own."""

import numpy as np
import pyarrow as pa
from scipy import sparse

from ..udfs.support.jit import Floats, Ints
from .blocks.attitude import AttitudeBlock, attitude_normals
from .blocks.frame import HeldFrame
from .blocks.terms import TermBlock, normal_matrix, observation_counts
from .estimate import Estimate
from .unknowns import Unknowns


class Preconditioner:
    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.attitude_block: AttitudeBlock | None = None
        self.frame: HeldFrame | None = None
        self.term_blocks: dict[str, TermBlock] = {}
        self.term_normals = sparse.csr_array((0, 0))
        self.counts: Ints | None = None  # of observations, by term parameter

    @property
    def is_built(self) -> bool:
        return self.counts is not None

    def build(self, sums: pa.Table | None, estimate: Estimate) -> None:
        """From a pass that summed the matrices."""
        assert sums is not None
        unknowns, settings = self._unknowns, estimate.state.settings
        self.attitude_block, self.frame, self.term_blocks = None, None, {}  # their memory is needed
        if unknowns.n_attitude:
            attitude, null = estimate.attitude, None
            if attitude.reference is not None:
                null = unknowns.setup.null_vectors
            elif estimate.state.is_mission:
                null = attitude.null_vectors(settings.mission.ref_epoch)
            normals = attitude_normals(sums, attitude.knots, unknowns.components)
            self.attitude_block = AttitudeBlock(normals, attitude, null, settings.attitude.segment_knots)
        normal = self.term_normals = normal_matrix(sums, unknowns.model, unknowns.solved_terms)
        self.term_blocks = {
            name: TermBlock(normal, unknowns.model, terms) for name, terms in unknowns.terms.items() if terms
        }
        self.counts = observation_counts(sums, unknowns.model)

    def apply(self, rhs: Floats, blocks: str = "ACG", *, coarse: bool = True) -> Floats:
        """``coarse`` adds what moves the sources along: the patches, and the turns that priors hold."""
        update, n_attitude = np.zeros(len(rhs)), self._unknowns.n_attitude
        if self.attitude_block and "A" in blocks:
            update[:n_attitude] = self.attitude_block.solve(rhs[:n_attitude], coarse=coarse)
            if coarse and self.frame:
                update += self.frame.step(rhs)
        for name, block in self.term_blocks.items():
            if name in blocks:
                update[n_attitude:] += block.solve(rhs[n_attitude:])
        update[-1] = 0.0  # the pseudo-parameter
        return update

    def violation(self, values: Floats) -> Floats:
        """What to subtract from y to make these values of the terms obey the constraints."""
        excess = sum((block.violation(values) for block in self.term_blocks.values()), np.zeros(len(values)))
        return np.concatenate([np.zeros(self._unknowns.n_attitude), excess])

    def allowed_step(self, step: Floats) -> Floats:
        """Without what rounding has added: a free turn of the frame, or a breach of the constraints."""
        count = self._unknowns.n_attitude
        step = step - self.violation(step[count:])
        if self.attitude_block:
            step[:count] -= self.attitude_block.free_turn_in(step[:count])
        return step

    def unbalanced(self, rhs: Floats) -> Floats:
        """Without the part that the constraints and the frame bear, which stays large to the end."""
        count = self._unknowns.n_attitude
        rhs = rhs - self.violation(rhs[count:])
        if self.attitude_block:
            rhs[:count] = self.attitude_block.unbalanced(rhs[:count])
        return rhs
