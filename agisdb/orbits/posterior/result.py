"""A posterior's weighted draws, as orbital elements under the catalogue's names."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...udfs.support.jit import Floats, Ints
from ..kepler import mass_function
from ..solution import in_plane
from .sampler import Weighted
from .shapes import eccentricity_of, trials_of

SUMMARISED = ("period", "eccentricity", "semi_major_axis", "inclination", "mass_function", "parallax")


@dataclass(frozen=True)
class Posterior:
    """The first values of the draws are the four parts of the amplitudes, and the parallax."""

    weighted: Weighted
    origin_days: float
    node_rad: Floats | None = None  # The ascending one, where velocities tell it.
    rv_jitter_km_s: Floats | None = None  # The largest of any instrument.
    amplitude_ratio: Floats | None = None  # The star's orbit over the photocentre's, where that is free.
    is_misfit: bool = False  # Whether no orbit fits both the astrometry and the velocities.

    @property
    def ess(self) -> float:
        return self.weighted.ess

    @property
    def log_bayes_factor(self) -> float:
        return self.weighted.log_evidence

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        """The prograde and the retrograde one."""
        return (self.weighted.values[:, 0:4:2] + 1j * self.weighted.values[:, 1:4:2]).T

    @cached_property
    def elements(self) -> dict[str, Floats]:
        """Those that are ``SUMMARISED``. Where the parallax is not positive, the mass function is
        infinite.
        """
        points, parallax = self.weighted.points, self.weighted.values[:, 4]
        (ahead, back), period = np.abs(self._amplitudes), np.exp(-points[:, 0])
        return {
            "period": period,
            "eccentricity": eccentricity_of(points),
            "semi_major_axis": ahead + back,
            "inclination": np.degrees(np.arccos((ahead - back) / (ahead + back))),
            "mass_function": np.where(parallax > 0, mass_function(ahead + back, parallax, period), np.inf),
            "parallax": parallax,
        }

    def percentiles(self, name: str, percents: ArrayLike) -> Floats:
        order = np.argsort(self.elements[name])
        running = np.cumsum(self.weighted.weights[order])
        return self.elements[name][order[np.searchsorted(running, np.divide(percents, 100))]]

    def sampling_error(self, name: str) -> float:
        """The larger of those of the 16th and the 84th percentile, over half of their distance."""
        percents = np.array([16, 84])
        # The slope of the percentiles is taken over three errors of the share to each side.
        reach = 3 * np.sqrt(percents * (100 - percents) / self.ess)
        below, at, above = self.percentiles(name, [percents - reach, percents, percents + reach])
        return float(np.max(above - below) / 3 / (at[1] - at[0]))

    def chosen(self, count: int, rng: np.random.Generator) -> Ints:
        """The places of draws of equal weight, by systematic resampling, in random order."""
        order = rng.permutation(len(self.weighted.weights))
        running = np.cumsum(self.weighted.weights[order])
        return order[np.searchsorted(running, (np.arange(count) + rng.random()) / count * running[-1])]

    def samples(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        chosen = self.chosen(count, rng)
        found = {name: values[chosen] for name, values in self.elements.items()}
        points, (ahead, back) = self.weighted.points[chosen], np.angle(self._amplitudes[:, chosen])
        phase, period = np.arctan2(points[:, 2], points[:, 1]), found["period"]
        passage = self.origin_days + period * phase / (2 * np.pi)
        node = (ahead + back) / 2 % np.pi if self.node_rad is None else self.node_rad[chosen]
        return found | {
            "t_periastron": passage - period * np.rint(passage / period),
            "arg_periastron": np.degrees(ahead - node + phase) % 360,
            "pos_ascending_node": np.degrees(node) % 360,
            "rv_jitter": self._of_some(self.rv_jitter_km_s, chosen),
            "rv_amplitude_ratio": self._of_some(self.amplitude_ratio, chosen),
        }

    @staticmethod
    def _of_some(values: Floats | None, chosen: Ints) -> Floats:
        return np.full(len(chosen), np.nan) if values is None else values[chosen]

    def places_mas(self, chosen: Ints, days: Floats) -> np.ndarray:
        """[draw, date]: north + i east of the barycentre."""
        place, _ = in_plane(days - self.origin_days, *trials_of(self.weighted.points[chosen]).T[..., None])
        ahead, back = self._amplitudes[:, chosen, None]
        return ahead * place + back * place.conj()
