"""A user's table of quaternions, as the scanning law of a simulation or a forecast."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.spatial.transform import Rotation

from ...config import MAX_KNOTS
from ...errors import InputError
from ...ingest.mission_tables import read_attitude
from ...models.attitude.model import REFERENCE_ORDER
from ...models.attitude.series import GAP_IN_STEPS, interpolated, series_gaps
from ...models.spline import Spline
from ...models.units import SECOND_NS
from ...solver.stored_attitude import coefficients_of
from ...udfs.support.jit import Floats, Ints

LONGEST_STEP_DEG = 30.0  # The spin from one sample to the next may be this much.
# In a steady scan the spin stays within the first share of its median, and the spin axis moves by less than
# the second. Any other step is a slew.
SPIN_TOLERANCE, FASTEST_AXIS = 0.2, 0.3
MOST_SLEWING = 0.02  # This share of the steps may be slews.
AXIS_MARGIN = 1.2  # Between two samples, the axis may move this much faster than they show.


@dataclass(frozen=True, eq=False)
class TabulatedLaw:
    """It serves in place of a ``ScanningLaw``."""

    times_ns: Ints
    quaternions: Floats
    spin_rad_s: float
    precession_rad_s: float  # The spin axis moves no faster.

    @property
    def breaks_ns(self) -> Ints:
        return np.zeros(0, np.int64)

    @property
    def pauses_ns(self) -> Ints:
        """[pause, 2]: where the table has no samples."""
        before = series_gaps(self.times_ns)
        return np.column_stack([self.times_ns[before], self.times_ns[before + 1]])

    @cached_property
    def spline(self) -> Spline:
        """It spins on for a quarter of a turn, since the last step of a survey may reach beyond the table."""
        beyond_ns = int(math.pi / 2 / self.spin_rad_s * SECOND_NS)
        return interpolated(self.times_ns, self.quaternions, self.times_ns[0], self.times_ns[-1] + beyond_ns)

    def __call__(self, times_ns: Ints) -> Floats:
        return self.spline(times_ns)


def read_law(path: Path) -> TabulatedLaw:
    if not path.is_file():
        raise InputError(f"{path}: no such file; simulation.scan.attitude_file is a table of quaternions")
    return _read_law(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=1)
def _read_law(path: Path, modified_ns: int) -> TabulatedLaw:
    """The last one is kept, because a sweep asks for it again and again."""
    series = read_attitude(path, REFERENCE_ORDER)
    if len(series) > MAX_KNOTS:
        raise InputError(f"{path}: an attitude may have {MAX_KNOTS:,} samples at most")
    times_ns, quaternions = series["obs_time_tcb"].to_numpy(), coefficients_of(series)
    turns = Rotation.from_quat(np.array(quaternions))
    steps_rad = (turns[:-1].inv() * turns[1:]).as_rotvec()
    rates_rad_s = steps_rad / (np.diff(times_ns) / SECOND_NS)[:, None]
    is_step = np.ones(len(steps_rad), bool)
    is_step[series_gaps(times_ns)] = False
    _refuse_other_spins(path, steps_rad[is_step])

    spin_rad_s = float(np.median(rates_rad_s[is_step, 2]))
    axis_rad_s = np.hypot(rates_rad_s[:, 0], rates_rad_s[:, 1])
    is_steady = (np.abs(rates_rad_s[:, 2] / spin_rad_s - 1) < SPIN_TOLERANCE) & (
        axis_rad_s < FASTEST_AXIS * spin_rad_s
    )
    kept = _without_slews(path, times_ns, is_step & ~is_steady)
    fastest_rad_s = AXIS_MARGIN * float(axis_rad_s[is_step & is_steady].max())
    return TabulatedLaw(times_ns[kept], quaternions[kept], spin_rad_s, fastest_rad_s)


def _refuse_other_spins(path: Path, steps_rad: Floats) -> None:
    """From the turns between samples, about the satellite's axes."""
    size_rad = float(np.median(np.linalg.norm(steps_rad, axis=1)))
    if math.degrees(size_rad) > LONGEST_STEP_DEG:
        raise InputError(
            f"{path}: the satellite turns by {math.degrees(size_rad):.3g} degrees from "
            "one sample to the next. "
            f"Give one every {LONGEST_STEP_DEG:g} degrees of spin or less"
        )
    if not np.median(steps_rad[:, 2]) > 0.9 * size_rad:
        raise InputError(
            f"{path}: the satellite does not spin about its +z axis. The quaternions must turn its own axes "
            "into the ICRS, with the scalar part in qw; those of the opposite turn need qx, qy and qz negated"
        )


def _without_slews(path: Path, times_ns: Ints, is_slew: np.ndarray) -> np.ndarray:
    """Which samples to keep, so that each slew falls into a pause of the table."""
    if not is_slew.any():
        return np.ones(len(times_ns), bool)
    where = (
        f"{is_slew.sum():,} of its {len(is_slew):,} steps, first after obs_time_tcb = "
        f"{times_ns[is_slew.argmax()]}"
    )
    if is_slew.mean() > MOST_SLEWING:
        raise InputError(
            f"{path}: the scan is not steady in {where}. The spin may vary by {SPIN_TOLERANCE:.0%}, and its "
            f"axis may move at {FASTEST_AXIS:g} of its rate"
        )
    logging.getLogger("agisdb").warning(f"{path}: the satellite slews in {where}. Nothing is observed there.")
    return ~binary_dilation(np.append(is_slew, False), iterations=GAP_IN_STEPS)
