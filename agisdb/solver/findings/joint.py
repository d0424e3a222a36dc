"""What is to be said of a joint solution."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...engine.source_files import matrices_of, with_columns
from ...models.sources import state_of
from ...priors.catalogue import disagreement_caution
from ...priors.equations import prior_equations
from ...store.state import Partition
from ..system import ReducedSystem

FEWEST_EQUATIONS, SMALLEST_MISS = 15, 0.3  # By chance, so many miss by so little once in a million times.
NOISE_OFF = {"name": "simulation.noise", "value": "false"}


def prior_cautions(system: ReducedSystem) -> Iterator[str | None]:
    partitions = system.state.partitions
    if system.state.has("prior"):
        yield disagreement_caution(pa.concat_tables(system.executor.map(_disagreements, partitions)))
        yield _truth_caution(system)
    if system.normal.gauge.held:
        covariances = matrices_of(partitions[0].table("fits", columns=("covariance",))["covariance"])
        errors = np.sqrt(np.einsum("nii->ni", covariances))
        of_prior = np.array(system.state.notes["prior"]["information"])
        yield system.normal.gauge.caution(errors[np.isfinite(errors).all(axis=1)], of_prior)


def _truth_caution(system: ReducedSystem) -> str | None:
    """In a simulation with noise, a prior should miss the truth by its own errors."""
    state = system.state
    if not state.notes["has_truth"] or NOISE_OFF in state.tables.get("simulation", pa.table({})).to_pylist():
        return None
    squares, count = np.sum(list(system.executor.map(_misses_of_truth, state.partitions)), axis=0)
    if count < FEWEST_EQUATIONS or squares > SMALLEST_MISS**2 * count:
        return None
    return (
        "The prior misses the simulation's truth by only "
        f"{np.sqrt(squares / count):.2g} of its stated errors, "
        "so the joint solution comes closer to the truth than it could in reality. "
        "Take a prior with errors of "
        "its own: a mock catalogue from `forecast --draw`, or the solution of "
        "another mission on the same sky."
    )


def _misses_of_truth(partition: Partition) -> tuple[float, int]:
    """The sum of the squares of the prior's normalised errors, and their number."""
    speeds = {"radial_velocity": partition.sources["radial_velocity"]}
    truth = with_columns(partition.table("observations", "truth"), speeds)
    equations = prior_equations(partition.table("prior"), state_of(truth))
    return float(np.sum(equations[:, :, -1] ** 2)), int(equations[:, :, :5].any(axis=2).sum())


def _disagreements(partition: Partition) -> pa.Table:
    return partition.table("fits", columns=("source_id", "prior_chi2", "prior_dof")).drop_null()
