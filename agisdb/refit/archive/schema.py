"""Epoch astrometry in memory, and the archive's columns that it comes from."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...formats.tables import Column

STRIPS = pa.array(["SM1", "SM2", *(f"AF{number}" for number in range(1, 10))])
SLOTS = 10  # entries of an archive array: the sky mapper, then AF1 to AF9

# By their names in `sources`; the first alias, if any, is the archive's name.
SOURCE_COLUMNS = (
    Column("ra0", pa.float64(), "deg", required=False),
    Column("dec0", pa.float64(), "deg", required=False),
    Column("agis_source_excess_noise", pa.float64(), "mas", required=False),
    Column("nu_eff", pa.float64(), "1/um", required=False, aliases=("nu_eff_used_in_astrometry",)),
    Column("phot_g_mean_mag", pa.float64(), "mag", required=False, aliases=("g_mag",)),
)
OBSERVATION_COLUMNS = (
    Column("transit_id", pa.int64(), required=False),
    Column("obs_time_tcb", pa.int64(), "ns"),
    Column("obs_time_bary_corr", pa.float32(), "ns"),
    Column("centroid_pos_al", pa.float64(), "mas"),
    Column("centroid_pos_error_al", pa.float32(), "mas"),
    Column("scan_pos_angle", pa.float64(), "deg"),
    Column("parallax_factor_al", pa.float32()),
    Column("colour_factor_al", pa.float32(), required=False),
    Column("used_by_agis_al", pa.bool_(), required=False),
    Column("fov", pa.int8(), required=False),
    Column("ccd_row", pa.int8(), required=False),
    Column("strip", pa.dictionary(pa.int8(), pa.string()), required=False),
    Column("gate", pa.int8(), required=False, aliases=("gates",)),
    Column("mu", pa.float32(), "pix", required=False),
)
SOURCES = pa.schema(
    [("source_id", pa.int64()), ("n_obs", pa.int64()), *((c.name, c.type) for c in SOURCE_COLUMNS)]
)
OBSERVATIONS = pa.schema((column.name, column.type) for column in OBSERVATION_COLUMNS)


class EpochGroup(NamedTuple):
    """Whole sources (`SOURCES`) and their CCD observations (`OBSERVATIONS`, then any other columns).

    The first `n_obs` observations belong to the first source, in order of time, and so on.
    """

    sources: pa.Table
    observations: pa.Table

    def parts(self, most_sources: int | None) -> Iterator["EpochGroup"]:
        """Of equal size. None leaves the group whole."""
        count, offsets = self.sources.num_rows, np.cumsum(np.append(0, self.sources["n_obs"]))
        cuts = np.linspace(0, count, 1 + (-(-count // most_sources) if most_sources else 1)).astype(int)
        for first, end in pairwise(cuts):
            yield EpochGroup(self.sources[first:end], self.observations[offsets[first] : offsets[end]])
