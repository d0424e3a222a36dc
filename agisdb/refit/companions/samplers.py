"""One row for each transit of a source, under the names and in the units that Octofitter reads."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...formats.writers import check_output, write_table
from ...models.orbits import YEAR_DAYS
from ...query.descriptions import described
from .source import Source

MJD_2000 = 51544.5


def transit_table(source: Source) -> pa.Table:
    transits, ref_epoch = source.transits, source.session.state.settings.mission.ref_epoch
    (east, north, parallax_factor, _, _), count = transits.design, len(transits.days)
    if not count:
        raise InputError(f"{source.session.state.root}: source {source.source_id} has no usable observation")
    own = source.group.sources.select(["ra0", "dec0"])
    return pa.table(
        {
            "epoch": MJD_2000 + (ref_epoch - 2000) * YEAR_DAYS + transits.days,
            "scan_pos_angle": np.degrees(np.arctan2(east, north)),
            "parallax_factor_al": parallax_factor,
            "centroid_pos_al": transits.centroid_mas,
            "centroid_pos_error_al": transits.weight**-0.5,
            "outlier_flag": np.zeros(count, np.int32),
            "source_id": np.full(count, source.source_id),
            **{
                name: pa.repeat(value, count) for name in own.column_names if (value := own[name][0]).is_valid
            },
        }
    )


def export_transits(source: Source, path: Path) -> None:
    check_output(path)
    table = transit_table(source)
    units, descriptions = described("observations", table.column_names)
    units |= {"epoch": "d", "ra0": "deg", "dec0": "deg"}
    descriptions |= {
        "epoch": "Barycentric modified Julian date (TCB)",
        "outlier_flag": "Always 0: rejected observations are left out",
    }
    write_table(table.to_reader(), path, units=units, descriptions=descriptions)
