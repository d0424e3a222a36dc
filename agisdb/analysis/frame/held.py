"""Which turns of the frame a prior holds, and which stay with the frame rotator.

Observations leave six turns V free. Priors with the equations A have the information F = (A V)'(A V) on them:
on all six if they are whole catalogues, on three if they are positions at one epoch or proper motions, and on
none if they are parallaxes. The reference sources have the information W. The eigenvectors of F against W are
independent under both, so each can go to one of them. Those that the prior *holds* are unknowns of the solve.
The rotator keeps those that it knows so much better that the priors cannot pull against it.
"""

import numpy as np
import pyarrow as pa
from scipy import linalg

from ...config import Mission
from ...models.catalogue_columns import PARAMETERS, with_floats
from ...models.sphere import source_null_vectors
from ...models.units import YEAR_NS
from ...udfs.support.jit import Floats
from .equations import frame_equations

MUCH_BETTER = 10.0  # in information
LARGEST_ERROR_MAS = 1000.0  # of a held turn
ROUNDING = 1e-11  # of the largest information


def prior_information(design: Floats, state: Floats) -> Floats:
    """F, of sources whose priors' equations are [source, equation, 5]."""
    turned = np.einsum("nij,knj->kni", design, source_null_vectors(state[:, :3], state[:, 3:6]))
    return np.tensordot(turned, turned, ((1, 2), (1, 2)))


def reference_information(
    sources: pa.Table, weights: Floats, reference: pa.Table | None, mission: Mission
) -> Floats:
    """W, roughly and before any solution: from each source's summed weight, as if spread evenly."""
    if reference is None:
        return np.zeros((6, 6))
    position = np.sqrt(2 / weights[weights > 0])
    motion = position * np.sqrt(12) * YEAR_NS / (mission.end_tcb_ns - mission.start_tcb_ns)
    errors = {f"{name}_error": motion if "pm" in name else position for name in PARAMETERS}
    found = frame_equations(with_floats(sources.filter(weights > 0), errors), reference, mission.ref_epoch)
    both = found.present[:, :, None] & found.present[:, None]
    covariance = np.where(both, found.catalogue_covariance + found.reference_covariance, np.eye(4))
    design = found.design[:, :, :6] * found.present[:, :, None]
    return np.tensordot(design, np.linalg.solve(covariance, design), ((0, 1), (0, 1)))


def held_part(of_prior: Floats, of_reference: Floats) -> Floats:
    """The projection on the held turns, along the others. A turn is in mas and then in mas/yr."""
    least = max(LARGEST_ERROR_MAS**-2, ROUNDING * np.trace(of_prior))
    both = of_prior + of_reference / MUCH_BETTER + least * np.eye(6)
    shares, turns = linalg.eigh(of_prior, both)
    held = turns[:, shares > 0.5]
    return np.eye(6) if (shares > 0.5).all() else held @ held.T @ both
