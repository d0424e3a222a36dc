"""The transits and the noise of a survey's sources, a partition at a time."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...engine.source_files import with_columns
from ...models.sources import column
from ...orbits.kepler import PERIODS_DAYS
from ...orbits.search import MIN_TRANSITS
from ...orbits.transits import sums_by_range
from ...query.residuals import Piece
from ...query.session import Session
from ...store.state import Partition, State
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup
from ..companions.injection import Cadence
from ..companions.limits import ROUGH_BELOW_TRANSITS, excess_variance, fitted_model
from ..export import stored_epochs
from ..orbits.ccds import Ccds, ccds_of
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


def searched_periods(state: State) -> tuple[float, float]:
    options = state.notes["orbits"]
    return tuple(options["periods"]) if options else PERIODS_DAYS


class PartitionStars:
    """Those of a partition's sources that are in the sample, and have a solution and enough transits."""

    def __init__(self, session: Session, sample: Sample, partition: Partition) -> None:
        self.stars: list[Star] = []
        self._sample = sample
        own_ids = partition.sources["source_id"].to_numpy()
        places = np.flatnonzero(np.isin(own_ids, sample.source_ids[sample.is_solved]))
        if not len(places):
            return
        state = session.state
        numbers = np.searchsorted(sample.source_ids, own_ids[places])
        self._places = dict(zip(numbers.tolist(), range(len(places)), strict=True))
        self._group = stored_epochs(session.observations, partition, places, keep_others=False)
        self._ccds = ccds_of(
            self._group, state.notes["solution"]["all_rows"], state.settings.mission.ref_epoch
        )
        piece = Piece(session.observations, partition, places)
        piece.load(("residual_al", "weight_al"))
        fitted = pa.table({name: piece.column(name) for name in ("residual_al", "weight_al")})
        self._residuals_mas = column(fitted, "residual_al")
        # Downweights count only after a search, since others would cut into an orbit.
        self._downweights = column(fitted, "weight_al") if state.has("orbits") else np.ones(len(fitted))
        residuals = self._ccds._replace(centroid_mas=self._residuals_mas)
        means = residuals.means(np.zeros(len(places)), self._downweights)
        for place, solution in enumerate(sample.catalogue.take(numbers).to_pylist()):
            own = means.take([place])
            if len(own.days) >= MIN_TRANSITS:
                excess = excess_variance(1 / own.weight, own.centroid_mas, fitted_model(state, solution)[1])
                cadence = Cadence(own, np.sqrt(1 / own.weight + excess), searched_periods(state))
                self.stars.append(Star(int(numbers[place]), cadence, excess > 0))

    def host(self, star: Star) -> Host:
        place = self._places[star.number]
        ccds, rows = self._ccds.take(np.array([place]))
        transit = _transit_of_ccd(ccds, self._downweights[rows])
        (solution,) = self._sample.catalogue.slice(star.number, 1).to_pylist()
        motion = np.array([[0.0], [0.0], *([solution[name]] for name in ("parallax", "pmra", "pmdec"))])
        scatter = self._residuals_mas[rows] - star.cadence.transits.centroid_mas[transit]
        observations = self._group.observations.take(rows)
        is_measured = np.isfinite(column(observations, "centroid_pos_al", np.nan))
        centroids = np.where(is_measured, ccds.motion_mas(motion) + scatter, np.nan)
        # A velocity of zero adds no perspective to the uniform motion, and still counts as known.
        velocity = pa.array([None if solution["radial_velocity"] is None else 0.0], pa.float64())
        sources = self._group.sources.take([place]).append_column("radial_velocity", velocity)
        epochs = EpochGroup(sources, with_columns(observations, {"centroid_pos_al": centroids}))
        return Host(star, epochs, transit)


def _transit_of_ccd(ccds: Ccds, downweights: Floats) -> Ints:
    """For one source. A CCD of a transit that has no weight is given to the transit before."""
    has_weight = sums_by_range(downweights / ccds.variance, ccds.transit_offsets) > 0
    starts = ccds.transit_offsets[:-1][has_weight]
    return np.maximum(np.searchsorted(starts, np.arange(len(ccds.days)), "right") - 1, 0)
