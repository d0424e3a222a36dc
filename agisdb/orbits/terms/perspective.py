"""A single star that approaches or recedes: its motion on the sky grows or shrinks with time.

The offset is -t v ϖ / (4.74 km/s) times the motion since the reference epoch, with ϖ in radians. The one
parameter is the radial velocity v.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...udfs.support.jit import Floats
from ..kepler import YEAR_DAYS
from .term import Evidence, Scans, Term

USUAL_KM_S, FASTEST_KM_S = 200.0, 1000.0


@dataclass(frozen=True)
class Perspective(Term):
    NAME = "perspective"
    DESCRIPTION = "the perspective acceleration of a single star"
    COLUMNS = ("perspective_velocity",)

    five: Sequence[float] = ()

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        ra, dec, parallax, pmra, pmdec = self.five
        years = scans.days / YEAR_DAYS
        motion = (ra + years * pmra) * scans.east + (dec + years * pmdec) * scans.north
        motion = motion + parallax * scans.parallax_factor
        return (-years * parallax * MAS / AU_PER_YEAR_KM_S * motion)[None, None]

    @classmethod
    def starts(cls, evidence: Evidence, chi2_to_beat: float) -> Iterator[Self]:
        term = cls(five=evidence.five.tolist())
        strongest = FASTEST_KM_S * term.own_columns(evidence.scans)[0] * evidence.root_weight
        if not evidence.has_velocity and strongest @ strongest > 1:
            yield term

    def penalty(self, amplitudes: Floats) -> float:
        """Few stars are faster than some hundred km/s, and none that matters here exceeds a thousand."""
        speed = abs(float(amplitudes[0]))
        return super().penalty(amplitudes) + (speed / USUAL_KM_S) ** 2 if speed < FASTEST_KM_S else np.inf
