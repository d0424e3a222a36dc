"""The revolving scanning law, and the phases of the real Gaia's.

With the nominal Sun at longitude lambda, the solar aspect angle xi and the precession speed S,

    d nu / d lambda = (+-sqrt(S^2 - cos^2 nu) + cos xi sin nu) / sin xi
    d Omega         = omega_z dt - cos xi d nu - sin xi sin nu d lambda
    q               = Rx(obliquity) Rz(lambda) Rx(nu - 90 deg) Ry(90 deg - xi) Rz(Omega)

Neither right-hand side holds time, so lambda and the last term are quadratures over nu.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from ..models.attitude.quaternions import product
from ..models.units import DAY_NS, JD_2010, SECOND_NS
from ..udfs.support.jit import Floats, Ints
from .settings import Scan

OBLIQUITY_RAD = math.radians(23.4392794)
TDB_PER_TCB = 1 - 1.550519768e-8
GAIA_SPIN_RAD_S = 2.906967072617e-4 * TDB_PER_TCB
SUN_RAD_S = 2.06e-7  # at its fastest


def jd_to_ns(julian_date: float) -> int:
    return round((julian_date - JD_2010) * DAY_NS)


def sun_longitude_rad(times_ns: Ints) -> Floats:
    days, e = times_ns / DAY_NS + (JD_2010 - 2451545.0), 0.01671
    anomaly = np.radians(357.529 + 0.98560020 * days)
    mean = np.radians(280.4665 - 20.49122 / 3600 + 0.98560903 * days)
    return mean + np.sin(anomaly) * (2 * e + 2.5 * e * e * np.cos(anomaly))


def _turn(axis: int, angle_rad: Floats | float) -> Floats:
    q = np.zeros((*np.shape(angle_rad), 4))
    q[..., axis], q[..., 3] = np.sin(angle_rad / 2), np.cos(angle_rad / 2)
    return q


@dataclass(frozen=True)
class Phase:
    """An unbroken stretch of a scanning law, from its start to the next one's."""

    start_ns: int
    anchor_ns: int  # when the two angles hold
    nu_deg: float
    omega_deg: float
    sense: int = 1  # of the precession; 0 keeps nu fixed
    precession: float | None = None  # where it is not the law's


@dataclass(frozen=True)
class ScanningLaw:
    phases: tuple[Phase, ...]
    spin_rad_s: float = GAIA_SPIN_RAD_S
    solar_aspect_rad: float = math.radians(45.0)
    precession: float = 4.220745

    @property
    def breaks_ns(self) -> Ints:
        return np.array([phase.start_ns for phase in self.phases[1:]], np.int64)

    @property
    def pauses_ns(self) -> Ints:
        """[pause, 2]: where the scan is not steady. A change of phase takes no time."""
        return np.column_stack([self.breaks_ns, self.breaks_ns])

    @property
    def precession_rad_s(self) -> float:
        return self.precession * SUN_RAD_S

    def __call__(self, times_ns: Ints) -> Floats:
        """Quaternions, continuous in sign within each phase."""
        result = np.empty((len(times_ns), 4))
        number = np.searchsorted(self.breaks_ns, times_ns, side="right")
        for k, phase in enumerate(self.phases):
            if (within := number == k).any():
                result[within] = self._attitude(phase, times_ns[within])
        return result

    def _attitude(self, phase: Phase, times_ns: Ints) -> Floats:
        xi, nu0, sun = self.solar_aspect_rad, math.radians(phase.nu_deg), sun_longitude_rad(times_ns)
        travelled = sun - sun_longitude_rad(np.array(phase.anchor_ns))
        if phase.sense:
            loop = _precession(xi, phase.precession or self.precession, phase.sense)
            nu, integral = loop.advance(nu0, travelled)
        else:
            nu, integral = np.full(len(sun), nu0), math.sin(nu0) * travelled
        spun = self.spin_rad_s * ((times_ns - phase.anchor_ns) / SECOND_NS)
        omega = math.radians(phase.omega_deg) + spun - math.cos(xi) * (nu - nu0) - math.sin(xi) * integral
        q = _turn(0, OBLIQUITY_RAD)
        for axis, angle in ((2, sun), (0, nu - math.pi / 2), (1, math.pi / 2 - xi), (2, omega)):
            q = product(q, _turn(axis, angle))
        return q


class _Precession:
    """One loop of the spin axis about the Sun; all others are like it."""

    def __init__(self, xi: float, speed: float, sense: int) -> None:
        nu = sense * np.linspace(0, 2 * np.pi, 2049)
        sun_per_nu = math.sin(xi) / (sense * np.sqrt(speed**2 - np.cos(nu) ** 2) + math.cos(xi) * np.sin(nu))
        rates = sense * np.column_stack([sun_per_nu, sun_per_nu * np.sin(nu)])
        self.sums = CubicSpline(sense * nu, rates).antiderivative()
        sun, integral = self.sums(sense * nu).T
        self.sense, self.sun_per_loop, self.per_loop = sense, sun[-1], np.array([nu[-1], integral[-1]])
        self.by_sun = CubicSpline(sun, np.column_stack([nu, integral]))

    def advance(self, nu0: float, travelled_rad: Floats) -> tuple[Floats, Floats]:
        """nu, and the integral of sin nu over lambda, after the Sun has travelled so far."""
        in_loop = (self.sense * nu0) % (2 * np.pi)
        sun0, integral0 = self.sums(in_loop)
        loops, rest = np.divmod(sun0 + travelled_rad, self.sun_per_loop)
        nu, integral = (self.by_sun(rest) + loops[:, None] * self.per_loop).T
        return nu - self.sense * in_loop + nu0, integral - integral0


_precession = lru_cache(maxsize=16)(_Precession)

GAIA_START_NS = jd_to_ns(2456863.5) + 37_886 * SECOND_NS
GAIA_DR4_END_NS = jd_to_ns(2458868.5) + 79_290 * SECOND_NS
GAIA_END_NS = jd_to_ns(2460690.5) + 22_593 * SECOND_NS
GAIA_SPAN = "from 2014-07-25 to 2025-01-15"

# The angles were fitted to ESA's forecast and, before 2020, to real transits. The forecast brackets each
# change of phase to an hour or two.
GAIA = ScanningLaw(
    (
        Phase(GAIA_START_NS, jd_to_ns(2456536.5), 180.0, 307.6952, sense=0),  # through the ecliptic poles
        Phase(jd_to_ns(2456892.5), jd_to_ns(2456892.5), 179.9992, 330.2000, precession=4.22124),
        Phase(jd_to_ns(2456926.0), jd_to_ns(2456536.5), 52.66, 339.1948),
        Phase(jd_to_ns(2457793.3), jd_to_ns(2456536.5), 52.66, 256.6948),
        Phase(jd_to_ns(2458681.48), jd_to_ns(2458700.5), 130.00386, 278.72542, sense=-1),
        Phase(jd_to_ns(2459060.08), jd_to_ns(2459060.5), 234.60253, 40.23640),
    )
)


def scanning_law(scan: Scan, scale: float, start_ns: int) -> ScanningLaw:
    if scan.law == "gaia":
        return GAIA
    spin_rad_s = math.radians(scan.spin_arcsec_s / 3600) * math.sqrt(scale)
    sense = 1 if scan.precession > 0 else -1
    phase = Phase(start_ns, start_ns, scan.precession_phase_deg, scan.spin_phase_deg, sense)
    return ScanningLaw((phase,), spin_rad_s, math.radians(scan.solar_aspect_deg), abs(scan.precession))
