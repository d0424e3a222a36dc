"""Linear fits under the weights that an orbit fit asks for, and the transit means with those weights."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...engine.source_files import SOURCE_MODELS, SourceTables, kernel_sources, with_columns
from ...models.sources import column
from ...models.units import AU_PER_YEAR_KM_S, MAS
from ...orbits.kepler import YEAR_DAYS
from ...orbits.transits import sums_by_range
from ...udfs.physics.direction import LIGHT_YEARS_PER_AU, RADIAL_VELOCITY
from ...udfs.support.jit import Floats, Ints
from ..archive.schema import EpochGroup
from ..linear import fit_linear, source_job
from .ccds import Ccds
from .options import OrbitOptions

JITTER_ROUNDS = 5


@dataclass(frozen=True)
class Weigher:
    options: OrbitOptions
    ref_epoch: float

    def plain_fit(
        self, group: EpochGroup, model: str, weights: str = "formal", prior: pa.Table | None = None
    ) -> SourceTables:
        """Without a jitter."""
        return fit_linear(source_job(weights, model, self.options.all_rows, self.ref_epoch), group, prior)

    def fit(
        self,
        group: EpochGroup,
        ccds: Ccds,
        model: str,
        weights: str,
        n_others: Ints | int = 0,
        prior: pa.Table | None = None,
    ) -> SourceTables:
        """``n_others`` parameters have been fitted already. ``prior`` has a row for each source.

        The jitter's variance y makes the weighted chi-square Q equal its degrees of freedom. Its steps are
        those of ``udfs.source_fit``, with -Q'/Q at its expected value, sum(w²) / sum(w).
        """
        if not self.options.jitter or self.options.is_robust:
            return self.plain_fit(group, model, weights, prior)
        job = source_job("archive", model, self.options.all_rows, self.ref_epoch)
        variance, tables = np.zeros(group.sources.num_rows), None
        for rounds_left in reversed(range(JITTER_ROUNDS)):
            if tables is not None:
                assert tables.fits is not None
                freedom = column(tables.fits, "n_good_obs_al") - len(SOURCE_MODELS[model]) - n_others
                weight = 1 / (ccds.variance + ccds.by_ccd(variance))
                typical = sums_by_range(weight, ccds.offsets) / sums_by_range(weight**2, ccds.offsets)
                variance = np.fmax(
                    variance + (column(tables.fits, "objective") / np.maximum(freedom, 1) - 1) * typical, 0
                )
            sources = with_columns(group.sources, {"agis_source_excess_noise": np.sqrt(variance)})
            tables = fit_linear(job, group._replace(sources=sources), None if rounds_left else prior)
        assert tables is not None
        return tables._replace(
            sources=with_columns(
                tables.sources, {"agis_source_excess_noise": group.sources["agis_source_excess_noise"]}
            )
        )


def downweights_of(tables: SourceTables, ccds: Ccds) -> Floats:
    stored, downweights = kernel_sources(tables._replace(prior=None), "5p"), np.ones(len(ccds.days))
    downweights[np.repeat(ccds.offsets[:-1], np.diff(stored.down_offsets)) + stored.down_rows] = (
        stored.down_values
    )
    return downweights


def without_perspective(tables: SourceTables, ccds: Ccds) -> Ccds:
    """Less what a radial velocity adds to the fitted motion: see ``udfs.physics.local_plane``."""
    state = kernel_sources(tables._replace(prior=None), "5p").state
    known = np.isfinite(state[:, RADIAL_VELOCITY])
    if not known.any():
        return ccds
    parallax_rad = np.where(known, state[:, 2] * MAS, 0.0)
    away = parallax_rad * np.nan_to_num(state[:, RADIAL_VELOCITY]) / AU_PER_YEAR_KM_S
    distance = (
        1
        + (ccds.days * ccds.by_ccd(away) - ccds.delay_days * ccds.by_ccd(parallax_rad) / LIGHT_YEARS_PER_AU)
        / YEAR_DAYS
    )
    return ccds._replace(
        centroid_mas=ccds.centroid_mas - ccds.motion_mas(state[:, :5].T) * (1 / distance - 1)
    )
