"""The curvature that a distant companion gives the path: t²/2 times an acceleration, and t³/6 its rate."""

import math
from dataclasses import dataclass

import numpy as np

from ...udfs.support.jit import Floats
from ..kepler import YEAR_DAYS
from .term import Scans, Term


@dataclass(frozen=True)
class Acceleration(Term):
    NAME = "acceleration"

    degree: int = 2

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        years = scans.days / YEAR_DAYS
        powers = (years**power / math.factorial(power) for power in range(2, self.degree + 1))
        return np.array([[power * way] for power in powers for way in (scans.east, scans.north)])
