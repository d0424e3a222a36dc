"""The geometry of observations: the scan's direction, the parallax factors, the Sun and Jupiter."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ..config import Mission
from ..udfs.physics.direction import LIGHT_DAYS_PER_AU, OBSERVER, SUN
from ..udfs.support.jit import Floats, Ints
from ..udfs.support.tuples import Ephemeris
from .ephemeris import body_motion, motion_at, track_number
from .sphere import dot, triad
from .units import MAS, YEAR_NS, year_to_ns

OF_SCAN = ("scan_pos_angle", "parallax_factor_al", "parallax_factor_ac")
OF_SUN = ("sun_distance_au", "sun_angle_deg")
OF_JUPITER = ("jupiter_impact_radii", "jupiter_pos_angle")
JUPITER_RADIUS_AU = 71_492 / 149_597_870.7
L2_DISTANCE = 1.01008  # That from the Sun, over the Earth's.


class Sightlines:
    """From the observer to the source of each observation.

    ``sources`` has ra and dec, and for Jupiter the other three parameters, by observation. Without an
    ephemeris, as in epoch astrometry, only the Sun is known, and is seen from the L2 point.
    """

    def __init__(
        self, times_ns: Ints, sources: Mapping[str, Floats], mission: Mission, ephemeris: Ephemeris | None
    ) -> None:
        self._times_ns = times_ns
        self._sources = sources
        self._mission = mission
        self._ephemeris = ephemeris
        self._east, self._north, self._outwards = triad(sources["ra"], sources["dec"])

    def _motion(self, track: int) -> Floats:
        assert self._ephemeris is not None
        return motion_at(self._ephemeris, track, self._times_ns)

    @cached_property
    def _observer_au(self) -> Floats:
        return self._motion(OBSERVER)[:, :3]

    def of_scan(self, quaternions: Floats, phi_rad: Floats, zeta_rad: Floats) -> dict[str, Floats]:
        """For observations at these angles from the axes of a satellite with this attitude."""
        turn, cos, sin = Rotation.from_quat(quaternions), np.cos(phi_rad), np.sin(phi_rad)
        along = turn.apply(np.column_stack([-sin, cos, 0 * cos]))
        across = turn.apply(
            np.column_stack([-np.sin(zeta_rad) * cos, -np.sin(zeta_rad) * sin, np.cos(zeta_rad)])
        )
        shift = self._outwards * dot(self._outwards, self._observer_au)[:, None] - self._observer_au
        return {
            "scan_pos_angle": np.degrees(np.arctan2(dot(along, self._east), dot(along, self._north))),
            "parallax_factor_al": dot(along, shift),
            "parallax_factor_ac": dot(across, shift),
        }

    @cached_property
    def _to_sun_au(self) -> Floats:
        if self._ephemeris is None:
            sun, earth = (body_motion(name, self._times_ns)[:, :3] for name in ("sun", "earth"))
            return L2_DISTANCE * (sun - earth)
        return self._motion(SUN)[:, :3] - self._observer_au

    def of_sun(self) -> dict[str, Floats]:
        distance_au = np.linalg.norm(self._to_sun_au, axis=1)
        cosine = np.clip(dot(self._to_sun_au, self._outwards) / distance_au, -1, 1)
        return {"sun_distance_au": distance_au, "sun_angle_deg": np.degrees(np.arccos(cosine))}

    def of_jupiter(self) -> dict[str, Floats]:
        """The ray's least distance from the planet, and the position angle of the source from it."""
        sources, jupiter = self._sources, self._motion(track_number("jupiter", self._mission.deflectors))
        years = (self._times_ns - year_to_ns(self._mission.ref_epoch)) / YEAR_NS
        motion = self._east * sources["pmra"][:, None] + self._north * sources["pmdec"][:, None]
        ray = self._outwards + MAS * (
            years[:, None] * motion - sources["parallax"][:, None] * self._observer_au
        )
        ray /= np.linalg.norm(ray, axis=1, keepdims=True)
        to_planet = jupiter[:, :3] - self._observer_au
        days_before = LIGHT_DAYS_PER_AU * np.maximum(dot(ray, to_planet), 0.0)
        to_planet -= days_before[:, None] * jupiter[:, 3:]  # There it was when the light passed it.
        to_ray = ray * np.maximum(dot(ray, to_planet), 0.0)[:, None] - to_planet
        return {
            "jupiter_impact_radii": np.linalg.norm(to_ray, axis=1) / JUPITER_RADIUS_AU,
            "jupiter_pos_angle": np.degrees(np.arctan2(dot(to_ray, self._east), dot(to_ray, self._north))),
        }
