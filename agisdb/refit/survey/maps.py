"""A completeness map: its sums, its table, and the few columns of it that are printed."""

import numpy as np
import pyarrow as pa

from ...udfs.support.jit import Floats
from ..companions.injection import LEVELS, Thresholds
from .sample import MASSES, PER_DECADE, SIZES_MAS
from .vetting import PassRate

MAP_LEVELS = (*LEVELS, "candidate")
MOST_PRINTED = 8
MAP_NOTES = (
    {"period": "d", "companion_mass": "solMass", "semi_major_axis": "mas"},
    {
        "period": "Period of the companions",
        "companion_mass": "Mass of a dark companion",
        "semi_major_axis": "Semi-major axis of the photocentre",
        "detected": "Mean chance that the star is not taken for a single one",
        "orbit": "Mean chance that the star is given an orbit",
        "candidate": "Mean chance that the star is given an orbit which passes the cuts",
        "n_sources": "Number of stars in the mean",
    },
)


def summed_chances(thresholds: Thresholds, sizes_mas: Floats, pass_rate: PassRate | None) -> Floats:
    """[point of the grid, level], summed over the stars. A level that is out of reach has no chance."""
    sums = []
    for point, log_size in enumerate(np.log(sizes_mas)):
        chances = np.nan_to_num(thresholds.chances(log_size[:, None]))
        detected = chances[:, 0].mean(axis=-1)
        orbit = np.minimum(chances[:, 1].mean(axis=-1), detected)
        by_level = [detected, orbit]
        if pass_rate is not None:
            margins = np.nan_to_num(log_size[:, None] - thresholds.log_size_mas[:, 1])
            by_level.append(np.minimum((chances[:, 1] * pass_rate.at(margins, point)).mean(axis=-1), orbit))
        sums.append(np.sum(by_level, axis=1))
    return np.array(sums)


def map_table(periods: Floats, is_in_mass: bool, sums: Floats, n_sources: int) -> pa.Table:
    """The sums are [period, point of the grid, level]."""
    name, grid = ("companion_mass", MASSES) if is_in_mass else ("semi_major_axis", SIZES_MAS)
    means = sums.reshape(-1, sums.shape[-1]).T / n_sources
    return pa.table(
        {
            "period": np.repeat(periods, len(grid)),
            name: np.tile(grid, len(periods)),
            **dict(zip(MAP_LEVELS, means, strict=False)),
            "n_sources": np.full(means.shape[1], n_sources),
        }
    )


def levels_of(table: pa.Table) -> list[str]:
    return [level for level in MAP_LEVELS if level in table.column_names]


def grid_of(table: pa.Table) -> tuple[Floats, Floats, Floats]:
    """The periods, the masses or sizes, and the chances [level, period, mass or size] of a whole map."""
    periods, grid = (np.unique(values.to_numpy()) for values in table.columns[:2])
    chances = np.array([table[level].to_numpy() for level in levels_of(table)])
    return periods, grid, chances.reshape(-1, len(periods), len(grid))


def changing_part(chances: Floats) -> slice:
    """The decades of the grid from where a companion is first found, to where most are at most periods."""
    first = np.argmax(chances.max(axis=(0, 1)) > 0.05)
    last = np.quantile(np.argmax(chances >= 0.95 * chances[..., -1:], axis=-1), 0.85, method="higher")
    start = first // PER_DECADE * PER_DECADE
    return slice(start, max(-(-last // PER_DECADE) * PER_DECADE, start + PER_DECADE) + 1)


def caption(table: pa.Table) -> str:
    is_in_mass = "companion_mass" in table.column_names
    across = (
        "the companion's mass in solar masses" if is_in_mass else "the photocentre's semi-major axis in mas"
    )
    count = table["n_sources"][0].as_py()
    levels = "/".join(levels_of(table))
    return f"Completeness of {count:,} source{'s' * (count > 1)} in % ({levels}), by {across}:"


def overview(table: pa.Table) -> pa.Table:
    """A row for each period, and a column for one or two masses or sizes a decade."""
    periods, grid, chances = grid_of(table)
    points = np.arange(len(grid))[changing_part(chances)][:: PER_DECADE // 2]
    if len(points) > MOST_PRINTED:
        points = points[::2]
    percent = np.rint(100 * chances).astype(int).astype(str)
    cells = {f"{grid[point]:.3g}": list(map("/".join, percent[:, :, point].T)) for point in points}
    return pa.table({"period": [float(f"{period:.5g}") for period in periods], **cells})
