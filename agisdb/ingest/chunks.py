"""What a new mission database is made from, whether simulated or imported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from ..config import Settings
from ..models.attitude.model import Attitude
from ..models.spline import Knots

PARTITION_OBSERVATIONS = 3_000_000
MIN_PARTITIONS = 4
GOOD_PARTITIONS = 16  # A mission has at least these, so that it can use as many cores,
GOOD_OBSERVATIONS = 500_000  # if that leaves each this many. A partition has a fixed cost in each pass.


def partition_size(n_observations: int) -> int:
    """Observations in a partition. It depends on the mission alone, so that results do not on the machine."""
    count = min(max(n_observations // GOOD_OBSERVATIONS, MIN_PARTITIONS), GOOD_PARTITIONS)
    return max(1, min(PARTITION_OBSERVATIONS, -(-n_observations // count)))


@dataclass(frozen=True)
class Chunk:
    """One partition's data."""

    sources: pa.Table  # with n_obs, in HEALPix order
    observations: pa.Table  # flat, by source and then by time
    truth: pa.Table | None = None  # row for row with the sources
    astrometry: pa.Table | None = None  # the same; values to go on from, instead of the sources' own


@dataclass(frozen=True)
class MissionPlan:
    settings: Settings
    ccds: pa.Table
    attitude: Callable[[Knots], Attitude]  # the start values, on the knots that the data call for
    ephemeris: pa.Table
    reference: pa.Table | None
    chunks: Sequence[Callable[[], Chunk]]  # each can be pickled, and runs on a thread or a worker
    truth: Mapping[str, pa.Table] = field(default_factory=dict)
    series: pa.Table | None = None  # a folder's, which is or may become the reference attitude
    planets: pa.Table | None = None
