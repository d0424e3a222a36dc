"""The figures of a solution, from the per-source files of a bounded number of partitions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.source_files import matrices_of
from ...models.sources import column
from ...models.sphere import dot, triad
from ...models.units import MAS, RSE_FACTOR
from ...store.state import Partition, State
from ...udfs.support.jit import Floats
from ...udfs.support.tuples import SOLVED

PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
MAX_PARTITIONS = 24
_OF_FITS = ("status", "n_obs_al", "n_good_obs_al", "n_obs_ac", "chi2_al", "objective", "excess_variance")


def sampled_partitions(state: State) -> list[Partition]:
    """All of them, or some that are spread evenly over the sky."""
    total = len(state.partitions)
    count = min(total, MAX_PARTITIONS)
    return [state.partitions[(2 * k + 1) * total // (2 * count)] for k in range(count)]


@dataclass(frozen=True)
class Sample:
    """The solved sources of the sampled partitions."""

    n_read: int  # solved or not
    fits: pa.Table
    magnitude: Floats
    uwe: Floats
    uncertainty_mas: Floats  # [source, parameter]

    @classmethod
    def of(cls, state: State) -> Self:
        read = _joined(state, "fits", "fits", (*_OF_FITS, "covariance"))
        solved = read["status"].to_numpy() == SOLVED
        fits, magnitude = read.filter(solved), _joined(state, "observations", "sources", ("phot_g_mean_mag",))
        if not fits.num_rows:
            return cls(read.num_rows, fits, np.zeros(0), np.zeros(0), np.zeros((0, 5)))
        covariance = matrices_of(pc.list_slice(fits["covariance"], 0, 15))
        freedom = np.maximum(column(fits, "n_good_obs_al") - _n_fitted(state, read)[solved], 1)
        return cls(
            read.num_rows,
            fits,
            column(magnitude, "phot_g_mean_mag", np.nan)[solved],
            np.sqrt(column(fits, "chi2_al") / freedom),
            np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)),
        )


def _n_fitted(state: State, fits: pa.Table) -> Floats:
    """As in sql/views/fit_quality.sql: a colour that no observation depends on does not count."""
    lists = fits["covariance"].combine_chunks()
    size, values = np.floor(np.sqrt(2 * lists.value_lengths().to_numpy())), lists.values.to_numpy(False)
    size[size == 6] -= ~values[lists.offsets.to_numpy()[:-1][size == 6, None] + np.arange(15, 20)].any(axis=1)
    if state.has("orbits"):
        name = "n_parameters" if state.notes["with_terms"] else "period"
        stored = _joined(state, "orbits", "orbits", (name,))[name]
        size[stored.is_valid().to_numpy()] = stored.drop_null().to_numpy() if name == "n_parameters" else 12
    return size


def _joined(state: State, kind: str, name: str, columns: tuple[str, ...]) -> pa.Table:
    return pa.concat_tables(each.table(kind, name, columns) for each in sampled_partitions(state))


def errors_mas(state: State) -> Floats:
    """Estimated minus true, [source, parameter], along the estimate's east and north."""
    solved = _joined(state, "fits", "fits", ("status",))["status"].to_numpy() == SOLVED
    found = _joined(state, "astrometry", "astrometry", PARAMETERS).filter(solved)
    true = _joined(state, "observations", "truth", PARAMETERS).filter(solved)
    east, north, place = triad(column(found, "ra"), column(found, "dec"))
    true_east, true_north, true_place = triad(column(true, "ra"), column(true, "dec"))
    shift = (place - true_place) / MAS
    true_motion = true_east * column(true, "pmra")[:, None] + true_north * column(true, "pmdec")[:, None]
    return np.column_stack(
        [
            dot(east, shift),
            dot(north, shift),
            column(found, "parallax") - column(true, "parallax"),
            column(found, "pmra") - dot(east, true_motion),
            column(found, "pmdec") - dot(north, true_motion),
        ]
    )


def medians(values: Floats) -> dict[str, float]:
    return dict(zip(PARAMETERS, np.median(values, axis=0).tolist(), strict=True))


def robust_scatters(values: Floats) -> dict[str, float]:
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    return dict(zip(PARAMETERS, (RSE_FACTOR * (high - low)).tolist(), strict=True))
