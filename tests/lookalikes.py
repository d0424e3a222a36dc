"""What can look like one dark companion, put into real cadences in plain NumPy."""

import tempfile
from functools import cache

import numpy as np
import pyarrow as pa
from binaries import CADENCE, PRERELEASE, along_scan, injected
from epoch_cases import FIVE, YEAR_NS

from agisdb.refit.archive.reader import epoch_groups

RESOLUTION_MAS = 90.0
FLAGS = [
    "flag_rival",
    "flag_poor_fit",
    "flag_period_ambiguous",
    "flag_period_unbounded",
    "flag_eccentricity_unbounded",
]


@cache
def cadences():
    """With the archive's own parallax factors across scan, which agisdb does not read."""
    with tempfile.TemporaryDirectory() as scratch:
        (group,) = epoch_groups([PRERELEASE], keep_others=True, scratch=scratch)
    ends = np.cumsum(group.sources["n_obs"].to_numpy())
    sources = (group.observations[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return [rows.filter(rows["used_by_agis_al"]).select([*CADENCE, "parallax_factor_ac"]) for rows in sources]


def days_of(rows):
    return (
        (rows["obs_time_tcb"].to_numpy() + rows["obs_time_bary_corr"].to_numpy().astype(float)) / YEAR_NS
        - 7.5
    ) * 365.25


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def with_signal(signal, count, seed, **orbit):
    """Stars with `signal(rows, rng)` added. That returns the offsets, and a dictionary of the truth.

    The result is the observations, and the truth by column. Without `orbit` the stars are single.
    """
    rows, truth = injected(cadences(), count, seed, **(orbit or {"semi_major_axis": 0.0}))
    rng, centroids, own = np.random.default_rng([seed, 1]), rows["centroid_pos_al"].to_numpy().copy(), []
    starts = np.searchsorted(rows["source_id"].to_numpy(), truth["source_id"])
    for first, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        offsets, values = signal(rows[first:end], rng)
        centroids[first:end] += offsets
        own.append(values)
    rows = rows.drop_columns(["centroid_pos_al", "parallax_factor_ac"]).append_column(
        "centroid_pos_al", [centroids]
    )
    return rows, truth | {name: [each[name] for each in own] for name in own[0]}


def pair(rows, rng):
    """The peak of two Gaussian images, until they are far enough apart to be resolved."""
    separation, flux = log_uniform(rng, 30, 500), 10 ** (-0.4 * rng.uniform(1.5, 7))
    apart = (
        separation
        / RESOLUTION_MAS
        * np.cos(np.radians(rows["scan_pos_angle"].to_numpy()) - rng.uniform(0, 7))
    )
    peak = np.zeros(len(rows))
    for _ in range(40):
        peak = flux * apart / (flux + np.exp(apart**2 / 2 - apart * peak))
    return RESOLUTION_MAS * peak, {}


def variable(rows, rng):
    """Its photometry has an error of 0.1 %. Half of these stars are irregular."""
    ids, first, transit = np.unique(rows["transit_id"].to_numpy(), return_index=True, return_inverse=True)
    days, periods = days_of(rows)[first], [log_uniform(rng, 20, 900) for _ in range(rng.choice([1, 3]))]
    magnitude = log_uniform(rng, 0.03, 0.6) * sum(
        np.sin(2 * np.pi * days / each + rng.uniform(0, 7)) for each in periods
    )
    neighbour = log_uniform(rng, 0.02, 0.5)
    flux = 10 ** (-0.4 * magnitude) + neighbour
    along = log_uniform(rng, 10, 100) * np.cos(
        np.radians(rows["scan_pos_angle"].to_numpy()) - rng.uniform(0, 7)
    )
    measured = {
        "transit_id": ids,
        "g_transit_flux": flux * rng.normal(1, 0.001, len(ids)),
        "g_transit_flux_error": flux / 1000,
    }
    photometry = pa.table(measured | {"source_id": np.full(len(ids), rows["source_id"][0].as_py())})
    return along * neighbour / flux[transit], {"photometry": photometry}


def lens(rows, rng):
    days, angle = days_of(rows), np.radians(rows["scan_pos_angle"].to_numpy())
    truth = {
        "einstein_radius": log_uniform(rng, 1, 15),
        "einstein_time": log_uniform(rng, 30, 300),
        "impact_parameter": rng.uniform(-2, 2),
        "t_closest": rng.uniform(days.min(), days.max()),
        "lens_parallax": log_uniform(rng, 0.02, 0.2),
    }
    turn, path = angle - rng.uniform(0, 7), (days - truth["t_closest"]) / truth["einstein_time"]
    along = path * np.cos(turn) + truth["impact_parameter"] * np.sin(turn)
    across = path * np.sin(turn) - truth["impact_parameter"] * np.cos(turn)
    along -= truth["lens_parallax"] * rows["parallax_factor_al"].to_numpy()
    across -= truth["lens_parallax"] * rows["parallax_factor_ac"].to_numpy()
    return truth["einstein_radius"] * along / (along**2 + across**2 + 2), truth


def second_orbit(periods, sizes, eccentricities=(0, 0.5)):
    """A signal. `sizes` are in units of a CCD's error."""

    def signal(rows, rng):
        period = log_uniform(rng, *periods)
        orbit = {
            "period": period,
            "eccentricity": rng.uniform(*eccentricities),
            "t_periastron": rng.uniform(-0.5, 0.5) * period,
            "semi_major_axis": log_uniform(rng, *sizes) * np.median(rows["centroid_pos_error_al"]),
            "inclination": np.degrees(np.arccos(rng.uniform(-1, 1))),
            "arg_periastron": rng.uniform(0, 360),
            "pos_ascending_node": rng.uniform(0, 180),
        }
        return along_scan(rows, orbit | dict.fromkeys(FIVE, 0.0)), {f"{k}_2": v for k, v in orbit.items()}

    return signal


def is_unflagged_orbit(found):
    return (found.solution_type == "orbit").to_numpy() & ~found[FLAGS].eq(True).any(axis=1).to_numpy()


def errors_off(found, periods, suffix=""):
    """How many errors the period lies from the nearest of the true ones."""
    apart = np.abs(found[f"period{suffix}"].to_numpy() - np.array(periods)).min(axis=0)
    return apart / found[f"period_error{suffix}"].to_numpy()
