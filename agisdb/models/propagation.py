"""Epoch propagation for uniform motion in space (ESA 1997, SP-1200, Vol. 1, Sect. 1.5.5).

With the direction r, the proper motion vector m, the radial proper motion z = v_r parallax / A
(A is 1 au/yr in km/s), w = 1 + z t and f = (w^2 + m^2 t^2)^(-1/2), after a time t

    r' = (r w + m t) f,    parallax' = parallax f,
    m' = (m w - r m^2 t) f^3,    z' = (z w + m^2 t) f^2.

Light time is left out, as in the Gaia catalogues. Nothing divides by the parallax. The Jacobian is
taken by complex steps, which is exact to rounding; errors refer to fixed triads at both epochs.

The measured radial velocity is independent of the astrometry, so z starts with the covariances
(v_r / A) C(x, parallax), and the variance of a product of two independent numbers. Afterwards it is
correlated in its own way, so z, its error and its correlations are written out and read back.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..udfs.support.jit import Floats
from .catalogue_columns import PARAMETERS, covariances, floats, stated, uncertainty_columns, with_floats
from .sphere import dot, ra_dec, triad
from .units import DAY_NS, MAS, YEAR_NS

AU_YR_KM_S = 149_597_870.7 / (365.25 * 86_400)
RADIAL = "radial_proper_motion"
CARRIED = (*PARAMETERS, "pseudocolour", RADIAL)
_BATCH_ROWS = 50_000
_STEP = 1e-30


class Motion(NamedTuple):
    """Vectors are [n, 3] and scalars [n, 1], in mas and mas/yr. They are complex during a complex step."""

    r: np.ndarray
    parallax: np.ndarray
    m: np.ndarray
    z: np.ndarray

    def after(self, years: Floats) -> "Motion":
        t = MAS * years[:, None]
        w, speed2 = 1 + self.z * t, dot(self.m, self.m)[:, None]
        f = 1 / np.sqrt(w * w + speed2 * t * t)
        return Motion(
            (self.r * w + self.m * t) * f,
            self.parallax * f,
            (self.m * w - self.r * (speed2 * t)) * (f * f * f),
            (self.z * w + speed2 * t) * (f * f),
        )


def propagate(table: pa.Table, epoch: float) -> pa.Table:
    """The catalogue at another epoch, in Julian years.

    A row with no proper motion stays as it is, `ref_epoch` included. The `_error_total` columns are
    dropped, because their correlations are unknown, and so are an orbit's lists of correlations. Its
    `t_periastron` is the same moment, counted from the new epoch. Other columns are kept.
    """
    if not np.isfinite(epoch):
        raise InputError(f"the epoch must be a Julian year such as 2016.0, not {epoch}")
    missing = [name for name in ("ref_epoch", "ra", "dec", "pmra", "pmdec") if name not in table.column_names]
    if missing:
        raise InputError(f"cannot change the epoch of a table that has no column {', '.join(missing)}")
    outdated = [name for name in table.column_names if name.endswith(("_error_total", "corr_vec"))]
    table = table.drop_columns(outdated)
    starts = range(0, max(table.num_rows, 1), _BATCH_ROWS)
    return pa.concat_tables(_propagate_batch(table.slice(start, _BATCH_ROWS), epoch) for start in starts)


def _propagate_batch(table: pa.Table, epoch: float) -> pa.Table:
    moves = np.all([stated(table, name) for name in ("ref_epoch", "ra", "dec", "pmra", "pmdec")], axis=0)
    years = np.where(moves, epoch - floats(table, "ref_epoch"), 0.0)
    p, q, r = triad(floats(table, "ra", 0.0), floats(table, "dec", 0.0))
    parallax = floats(table, "parallax", 0.0)
    z = floats(table, RADIAL, floats(table, "radial_velocity", 0.0) * parallax / AU_YR_KM_S)
    m = p * floats(table, "pmra", 0.0)[:, None] + q * floats(table, "pmdec", 0.0)[:, None]
    start = Motion(r, parallax[:, None], m, z[:, None])
    end = start.after(years)
    ra, dec = ra_dec(end.r)
    new_p, new_q, _ = triad(ra, dec)
    columns = {"ra": ra, "dec": dec, "pmra": dot(end.m, new_p), "pmdec": dot(end.m, new_q)}
    columns |= {"ref_epoch": np.full(len(ra), float(epoch)), RADIAL: end.z[:, 0]}
    if "parallax" in table.column_names:
        columns["parallax"] = np.where(stated(table, "parallax"), end.parallax[:, 0], np.nan)
    if "t_periastron" in table.column_names:
        columns["t_periastron"] = floats(table, "t_periastron") - years * (YEAR_NS / DAY_NS)
    jacobian = motion_jacobian(start, years, (p, q), (new_p, new_q))
    covariance = jacobian @ _start_covariance(table) @ jacobian.swapaxes(1, 2)
    columns |= _uncertainties(table, covariance) | _radial_velocity(table, end, covariance)
    return with_floats(
        table, {name: np.where(moves, new, floats(table, name)) for name, new in columns.items()}
    )


def motion_jacobian(
    start: Motion, years: Floats, old: tuple[Floats, Floats], new: tuple[Floats, Floats]
) -> Floats:
    """[n, 7, 7], in the order of CARRIED."""
    h = 1j * _STEP
    shifted = [
        start._replace(
            r=start.r + h * MAS * axis, m=start.m - h * MAS * start.r * dot(start.m, axis)[:, None]
        )
        for axis in old
    ]
    faster = [start._replace(m=start.m + h * axis) for axis in old]
    steps = [*shifted, start._replace(parallax=start.parallax + h), *faster, start._replace(z=start.z + h)]
    jacobian = np.zeros((len(years), 7, 7))
    jacobian[:, 5, 5] = 1.0
    for column, step in zip((0, 1, 2, 3, 4, 6), steps, strict=True):
        r, parallax, m, z = (np.imag(part) / _STEP for part in step.after(years))
        for i, axis in enumerate(new):
            jacobian[:, i, column], jacobian[:, 3 + i, column] = dot(r, axis) / MAS, dot(m, axis)
        jacobian[:, 2, column], jacobian[:, 6, column] = parallax[:, 0], z[:, 0]
    return jacobian


def _start_covariance(table: pa.Table) -> Floats:
    given = covariances(table, CARRIED)
    speed = floats(table, "radial_velocity", 0.0) / AU_YR_KM_S
    speed_error = floats(table, "radial_velocity_error", 0.0) / AU_YR_KM_S
    derived = given.copy()
    derived[:, 6, :] = derived[:, :, 6] = speed[:, None] * given[:, 2, :]
    mean_square_parallax = floats(table, "parallax", 0.0) ** 2 + given[:, 2, 2]
    derived[:, 6, 6] = speed**2 * given[:, 2, 2] + speed_error**2 * mean_square_parallax
    return np.where(stated(table, f"{RADIAL}_error")[:, None, None], given, derived)


def _uncertainties(table: pa.Table, covariance: Floats) -> dict[str, Floats]:
    """A new error needs the old errors of both position and proper motion; without them it is null."""
    complete = np.all([stated(table, f"{name}_error") for name in ("ra", "dec", "pmra", "pmdec")], axis=0)
    known = {name: stated(table, f"{name}_error") for name in CARRIED}
    known |= {"ra": complete, "dec": complete, RADIAL: complete}
    present = [name for name in CARRIED[:-1] if f"{name}_error" in table.column_names]
    if not present:
        return {}
    present.append(RADIAL)
    index = [CARRIED.index(name) for name in present]
    return uncertainty_columns(covariance[:, index][:, :, index], {name: known[name] for name in present})


def _radial_velocity(table: pa.Table, end: Motion, covariance: Floats) -> dict[str, Floats]:
    """Updated where it was measured and the parallax is positive, and kept elsewhere."""
    parallax = np.where(end.parallax[:, 0] > 0, end.parallax[:, 0], np.nan)
    speed = end.z[:, 0] / parallax
    variance = covariance[:, 6, 6] - 2 * speed * covariance[:, 2, 6] + speed**2 * covariance[:, 2, 2]
    error = np.sqrt(np.maximum(variance, 0.0) / (parallax**2 + covariance[:, 2, 2]))
    return {
        name: np.where(stated(table, name) & np.isfinite(new), AU_YR_KM_S * new, floats(table, name))
        for name, new in (("radial_velocity", speed), ("radial_velocity_error", error))
        if name in table.column_names
    }
