"""What is to be said of a joint solution."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...engine.source_files import matrices_of
from ...priors.catalogue import disagreement_caution
from ...store.state import Partition
from ..system import ReducedSystem


def prior_cautions(system: ReducedSystem) -> Iterator[str | None]:
    partitions = system.state.partitions
    if system.state.has("prior"):
        yield disagreement_caution(pa.concat_tables(system.executor.map(_disagreements, partitions)))
    if system.normal.gauge.held:
        covariances = matrices_of(partitions[0].table("fits", columns=("covariance",))["covariance"])
        errors = np.sqrt(np.einsum("nii->ni", covariances))
        of_prior = np.array(system.state.notes["prior"]["information"])
        yield system.normal.gauge.caution(errors[np.isfinite(errors).all(axis=1)], of_prior)


def _disagreements(partition: Partition) -> pa.Table:
    return partition.table("fits", columns=("prior_chi2", "prior_dof")).drop_null()
