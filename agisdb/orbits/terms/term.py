"""What every term of a source's model provides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...udfs.support.jit import Floats


class Scans(NamedTuple):
    """When and how a source was scanned."""

    days: Floats  # They are barycentric, and count from the reference epoch.
    east: Floats  # These two are the parts of the scan direction.
    north: Floats
    parallax_factor: Floats


class Light(NamedTuple):
    """A source's flux in those of its transits that have one."""

    days: Floats
    flux: Floats
    error: Floats  # It is zero where it is unknown.


class Evidence(NamedTuple):
    """What a rival has to go on."""

    scans: Scans
    root_weight: Floats
    basis: Floats  # [5, transit]: orthonormal rows that span a single star's weighted equations.
    residual: Floats  # About the single star, times the root of the weight.
    five: Floats  # The single star's parameters.
    light: Light | None
    has_velocity: bool  # If so, the perspective acceleration has been taken off already.


@dataclass(frozen=True)
class Term:
    """An offset along scan: a sum of columns, each times an amplitude.

    The amplitudes are linear parameters. The columns may depend on further, nonlinear ones, the ``shape``.
    """

    NAME: ClassVar[str]
    DESCRIPTION: ClassVar[str] = ""  # What a warning calls a rival.
    STEPS: ClassVar[tuple[float, ...]] = ()  # For differences in each parameter of the shape.
    COLUMNS: ClassVar[tuple[str, ...]] = ()  # Those of the catalogue, each of which has an error too.
    # A rival that explains more than this share of the signal casts doubt on a companion, however poorly it
    # fits.
    TELLING_SHARE: ClassVar[float] = 1.0
    TRIALS: ClassVar[float] = 1.0  # How many independent shapes a search tries on noise.

    shape: Sequence[float] = ()

    def columns(self, scans: Scans, shape: Floats) -> Floats:
        """[amplitude, trial, scan], for shapes given as [parameter, trial, 1]."""
        raise NotImplementedError

    def own_columns(self, scans: Scans) -> Floats:
        """[amplitude, scan]"""
        return self.columns(scans, np.reshape(self.shape, (-1, 1, 1)))[:, 0]

    def bounded(self, shape: Floats) -> Floats:
        return shape

    def added_variance(self, scans: Scans, amplitudes: Floats) -> Floats | None:
        """Of each scan, in mas², if the columns are themselves measurements."""
        return None

    @classmethod
    def starts(cls, evidence: Evidence, chi2_to_beat: float) -> Iterator[Self]:
        """Of a rival: the terms from which fits should start. There are none if it does not apply."""
        raise NotImplementedError

    def penalty(self, amplitudes: Floats) -> float:
        """The gain in chi-square that the term needs to be as credible as a model without it."""
        return PER_PARAMETER * (len(amplitudes) + len(self.shape))

    def described(self, amplitudes: Floats) -> tuple[Floats, Floats]:
        """The values of the ``COLUMNS``, and their derivatives by the amplitudes and the shape."""
        count = len(self.COLUMNS)
        return amplitudes[:count], np.eye(count, len(amplitudes) + len(self.shape))


PER_PARAMETER = 3.0
FOR_A_SEARCH = 12.0  # This is added for the many periods or dates among which a term is the best.
