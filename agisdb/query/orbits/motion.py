"""What a solution with orbits adds to the sources' uniform motion, along scan.

There each source has a model of its own. The kernels of a pass take the six parameters that all share, and
accelerations, orbits and other terms are taken off the centroids beforehand.
"""

import numpy as np
import pyarrow as pa

from ...models.sources import column
from ...models.units import DAY_NS
from ...orbits.kepler import YEAR_DAYS, offsets_mas
from ...store.state import Partition
from ...udfs.support.jit import Floats, Ints
from ...udfs.support.tuples import Batch
from .stored import orbits_of

ELEMENTS = ("period", "eccentricity", "t_periastron", *(f"{name}_thiele_innes" for name in "abfg"))


def orbital_motion_mas(partition: Partition, owners: Ints, batch: Batch, epoch_ns: int) -> Floats:
    """``owners`` has the row of each observation's source."""
    days = ((batch.time_ns - epoch_ns) + batch.barycentric_ns.astype(float)) / DAY_NS
    east, north = _accelerated_mas(partition.table("astrometry"), owners, days / YEAR_DAYS)
    orbits = orbits_of(partition)
    has_terms = orbits["stored_terms"].is_valid().to_numpy()
    rows = np.flatnonzero((orbits["period"].is_valid().to_numpy() & ~has_terms)[owners] & np.isfinite(days))
    east[rows], north[rows] = offsets_mas(
        days[rows], *(column(orbits, name)[owners[rows]] for name in ELEMENTS)
    )
    angle = np.radians(batch.scan_angle_deg)
    motion = east * np.sin(angle) + north * np.cos(angle)
    for owner in np.unique(owners[has_terms[owners]]):
        from ...orbits import terms

        own = np.flatnonzero((owners == owner) & np.isfinite(days))
        scans = terms.Scans(
            days[own], np.sin(angle[own]), np.cos(angle[own]), batch.parallax_factor[own].astype(float)
        )
        motion[own] += terms.offsets_mas(terms.from_text(orbits["stored_terms"][owner].as_py()), scans)
    return motion


def _accelerated_mas(astrometry: pa.Table, owners: Ints, years: Floats) -> list[Floats]:
    return [
        column(astrometry, f"accel_{axis}")[owners] * years**2 / 2
        + column(astrometry, f"deriv_accel_{axis}")[owners] * years**3 / 6
        for axis in ("ra", "dec")
    ]
