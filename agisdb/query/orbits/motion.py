"""What a solution with orbits adds to the sources' uniform motion, along scan.

There each source has a model of its own. The kernels of a pass take the six parameters that all share, and
accelerations and orbits are taken off the centroids beforehand.
"""

import numpy as np
import pyarrow as pa

from ...models.orbits import YEAR_DAYS, offsets_mas
from ...models.sources import column
from ...models.units import DAY_NS
from ...store.state import Partition
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import Batch

ELEMENTS = ("period", "eccentricity", "t_periastron", *(f"{name}_thiele_innes" for name in "abfg"))


def orbital_motion_mas(partition: Partition, owners: Ints, batch: Batch, epoch_ns: int) -> Floats:
    """``owners`` has the row of each observation's source."""
    days = ((batch.time_ns - epoch_ns) + batch.barycentric_ns.astype(float)) / DAY_NS
    east, north = _accelerated_mas(partition.table("astrometry"), owners, days / YEAR_DAYS)
    orbits = partition.table("orbits", columns=ELEMENTS)
    rows = np.flatnonzero(orbits["period"].is_valid().to_numpy()[owners] & np.isfinite(days))
    east[rows], north[rows] = offsets_mas(
        days[rows], *(column(orbits, name)[owners[rows]] for name in ELEMENTS)
    )
    angle = np.radians(batch.scan_angle_deg)
    return east * np.sin(angle) + north * np.cos(angle)


def _accelerated_mas(astrometry: pa.Table, owners: Ints, years: Floats) -> list[Floats]:
    return [
        column(astrometry, f"accel_{axis}")[owners] * years**2 / 2
        + column(astrometry, f"deriv_accel_{axis}")[owners] * years**3 / 6
        for axis in ("ra", "dec")
    ]
