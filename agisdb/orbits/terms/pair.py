"""Two fixed stars that the window does not resolve.

The image shifts by an odd function of their separation along scan (Holl et al. 2023, A&A 674, A25), and so by
odd harmonics of the scan angle. The first harmonic is a position. The wider the pair, the more are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...udfs.support.jit import Floats
from .term import Evidence, Scans, Term

HIGHEST_HARMONICS = (7, 13)
SPARE_TRANSITS = 8


@dataclass(frozen=True)
class Pair(Term):
    NAME = "pair"
    DESCRIPTION = "an unresolved pair of fixed stars"
    COLUMNS = ("pair_amplitude",)

    highest: int = HIGHEST_HARMONICS[0]

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        turns = np.exp(1j * np.arctan2(scans.east, scans.north) * np.arange(3, self.highest + 1, 2)[:, None])
        return np.concatenate([turns.imag, turns.real])[:, None]

    @classmethod
    def starts(cls, evidence: Evidence, chi2_to_beat: float) -> Iterator[Self]:
        count = len(evidence.residual)
        return (
            cls(highest=highest) for highest in HIGHEST_HARMONICS if count >= highest + 4 + SPARE_TRANSITS
        )

    def described(self, amplitudes: Floats) -> tuple[Floats, Floats]:
        """The root mean square of the shift, over all scan angles."""
        size = np.sqrt(amplitudes @ amplitudes / 2)
        return np.array([size]), amplitudes[None] / (2 * size)
