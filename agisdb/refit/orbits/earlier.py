"""A prior's rows as the equations that an orbit is fitted to."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.source_files import SourceTables, kernel_sources, state_array
from ...models.catalogue_columns import covariances, floats, stated
from ...orbits.earlier import Earlier
from ...orbits.model import N_ASTROMETRIC
from ...priors.equations import equations_in_plane
from ...udfs.physics.direction import RADIAL_VELOCITY


def rows_for(prior: pa.Table, sources: pa.Table) -> pa.Table:
    """``prior`` is a result of ``Prior.of`` for these sources and perhaps others, with their source_id."""
    return prior.take(pc.index_in(sources["source_id"], prior["source_id"]))


def earlier_of(prior: pa.Table | None, tables: SourceTables) -> dict[int, Earlier]:
    """By place, for the sources that have a prior. Their uniform motion is linearised about ``tables``."""
    if prior is None:
        return {}
    rows, five = rows_for(prior, tables.sources), state_array(tables.astrometry, "5p")[:, :N_ASTROMETRIC]
    speeds = kernel_sources(tables._replace(prior=None), "5p").state[:, RADIAL_VELOCITY]
    equations = equations_in_plane(rows, tables.sources, np.nan_to_num(five), speeds)
    own, years, found = covariances(rows), floats(rows, "years"), {}
    for place in np.flatnonzero(stated(rows, "years") & np.isfinite(five).all(axis=1)).tolist():
        used = equations[place][equations[place, :, :N_ASTROMETRIC].any(axis=1)]
        if len(used):
            design = used[:, :N_ASTROMETRIC]
            found[place] = Earlier.of(design, used[:, -1] + design @ five[place], own[place], years[place])
    return found
