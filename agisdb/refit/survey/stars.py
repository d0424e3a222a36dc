"""The transits and the noise of a survey's sources, a partition at a time."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.source_files import with_columns
from ...models.sources import column
from ...orbits.search import MIN_TRANSITS
from ...orbits.transits import sums_by_range
from ...query.session import Session
from ...store.state import Partition
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup
from ..companions.injection import Cadence
from ..companions.limits import ROUGH_BELOW_TRANSITS
from ..companions.noise import Residuals
from ..orbits.ccds import Ccds
from .sample import Sample


class Star(NamedTuple):
    number: int  # Its place in the sample.
    cadence: Cadence
    has_excess: bool

    @property
    def is_rough(self) -> bool:
        return len(self.cadence.noise_mas) < ROUGH_BELOW_TRANSITS


class Host(NamedTuple):
    """A star's CCD observations, ready for a companion.

    Their centroids hold its uniform motion, and the real scatter within each transit. The transits' means
    have neither noise nor any real companion.
    """

    star: Star
    epochs: EpochGroup
    transit_of_ccd: Ints  # It counts the transits of the star's cadence.


class PartitionStars:
    """Those of a partition's sources that are in the sample, and have a solution and enough transits."""

    def __init__(self, session: Session, sample: Sample, partition: Partition) -> None:
        self.stars: list[Star] = []
        self._sample = sample
        own_ids = partition.sources["source_id"].to_numpy()
        places = np.flatnonzero(np.isin(own_ids, sample.source_ids[sample.is_solved]))
        if not len(places):
            return
        numbers = np.searchsorted(sample.source_ids, own_ids[places])
        self._indices = {number: index for index, number in enumerate(numbers.tolist())}
        self._residuals = Residuals(session, partition, places)
        solutions = sample.catalogue.take(numbers).to_pylist()
        for index in np.flatnonzero(self._residuals.transits.counts >= MIN_TRANSITS).tolist():
            cadence, excess_mas = self._residuals.cadence(index, solutions[index])
            self.stars.append(Star(int(numbers[index]), cadence, excess_mas > 0))

    def host(self, star: Star) -> Host:
        index, group = self._indices[star.number], self._residuals.group
        ccds, rows = self._residuals.ccds.take(np.array([index]))
        transit = _transit_of_ccd(ccds, self._residuals.downweights[rows])
        (solution,) = self._sample.catalogue.slice(star.number, 1).to_pylist()
        motion = np.array([[0.0], [0.0], *([solution[name]] for name in ("parallax", "pmra", "pmdec"))])
        scatter = ccds.centroid_mas - star.cadence.transits.centroid_mas[transit]
        observations = group.observations.take(rows)
        is_measured = np.isfinite(column(observations, "centroid_pos_al", np.nan))
        centroids = np.where(is_measured, ccds.motion_mas(motion) + scatter, np.nan)
        # A velocity of zero adds no perspective to the uniform motion, and still counts as known.
        velocity = pa.array([None if solution["radial_velocity"] is None else 0.0], pa.float64())
        sources = group.sources.take([index]).append_column("radial_velocity", velocity)
        epochs = EpochGroup(sources, with_columns(observations, {"centroid_pos_al": centroids}))
        return Host(star, epochs, transit)


def _transit_of_ccd(ccds: Ccds, downweights: Floats) -> Ints:
    """For one source. A CCD of a transit that has no weight is given to the transit before."""
    has_weight = sums_by_range(downweights / ccds.variance, ccds.transit_offsets) > 0
    starts = ccds.transit_offsets[:-1][has_weight]
    return np.maximum(np.searchsorted(starts, np.arange(len(ccds.days)), "right") - 1, 0)
