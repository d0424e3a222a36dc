"""The radial velocities of one source, as the joint fit takes them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...models.sources import column
from ...udfs.support.jit import Floats, Ints
from ..kepler import YEAR_DAYS
from ..transits import Transits

SCATTERED_BELOW, SCATTERED_ABOVE = 1e-4, 2.0  # The chance of the velocities' chi-square, and the reduced one.


class Velocities(NamedTuple):
    """Of one source."""

    days: Floats  # barycentric, from the reference epoch
    km_s: Floats
    error_km_s: Floats
    instrument: Ints
    names: list[str]
    is_secondary: np.ndarray  # Whether a velocity is of the companion's lines.

    @property
    def systemic_km_s(self) -> float:
        """Roughly. Relative velocities lie about zero, so the instrument that is farthest from zero
        counts.
        """
        own = (self.km_s[self.instrument == number] for number in range(len(self.names)))
        return float(max((np.mean(each) for each in own), key=abs))

    def of_the_star(self) -> "Velocities":
        """Without the companion's lines."""
        own = ~self.is_secondary
        numbers, instrument = np.unique(self.instrument[own], return_inverse=True)
        names = [self.names[number] for number in numbers]
        return Velocities(self.days[own], self.km_s[own], self.error_km_s[own], instrument, names, ~own[own])

    def indicators(self) -> Floats:
        return (self.instrument == np.c_[: len(self.names)]).astype(float)

    def as_transits(self) -> Transits:
        """For the grid: all are scans to the east, and zero points stand for the astrometric parameters.

        The companion's lines have next to no weight.
        """
        weight = np.where(self.is_secondary, 1e-12, 1.0) / self.error_km_s**2
        indicators, design = self.indicators(), np.zeros((5, len(self.days)))
        means = indicators @ (weight * self.km_s) / (indicators @ weight)
        design[0], design[2 : 1 + len(indicators[:4])] = 1.0, indicators[1:4]
        return Transits(
            np.array([0, len(weight)]), self.days, design, self.km_s - means[self.instrument], weight
        )


def velocities_of(epoch_rv: pa.Table, source_ids: Ints, ref_epoch: float) -> dict[int, Velocities]:
    """By place among the identifiers, for those that have any."""
    listed, found = epoch_rv["source_id"].to_numpy(), {}
    first, end = (np.searchsorted(listed, source_ids, side) for side in ("left", "right"))
    for place in np.flatnonzero(end > first):
        rows = epoch_rv[first[place] : end[place]]
        names, instrument = np.unique(rows["instrument"].to_pylist(), return_inverse=True)
        days = column(rows, "obs_time_rv") - (ref_epoch - 2010) * YEAR_DAYS
        speed, error = column(rows, "radial_velocity"), column(rows, "radial_velocity_error")
        found[int(place)] = Velocities(
            days, speed, error, instrument, names.tolist(), column(rows, "component") == 2
        )
    return found
