"""Binaries put into real or made-up cadences, in plain NumPy."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from epoch_cases import FIRST_ID, FIVE, YEAR_NS, design, made_up

from agisdb.refit.archive.reader import groups_as_they_come

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PRERELEASE = DATA / "dr4" / "GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml"
CADENCE = [
    "transit_id",
    "obs_time_tcb",
    "obs_time_bary_corr",
    "scan_pos_angle",
    "parallax_factor_al",
    "centroid_pos_error_al",
]
ELEMENTS = [
    "period",
    "eccentricity",
    "t_periastron",
    "semi_major_axis",
    "inclination",
    "arg_periastron",
    "pos_ascending_node",
]
KM_S = 149597870.7 / 86400  # an au a day


def real_cadences():
    (group,) = groups_as_they_come([PRERELEASE], None, map)
    ends = np.cumsum(group.sources["n_obs"].to_numpy())
    sources = (group.observations[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return [rows.filter(rows["used_by_agis_al"]).select(CADENCE) for rows in sources]


def made_up_cadences(count=4, transits=60):
    return [made_up(1, transits, seed=seed).select(CADENCE) for seed in range(count)]


def thinned(cadence, transits, rng):
    ids = cadence["transit_id"].to_numpy()
    return cadence.filter(np.isin(ids, rng.choice(np.unique(ids), transits, replace=False)))


def true_anomaly_and_radius(days, orbit):
    e, mean = orbit["eccentricity"], 2 * np.pi * ((days - orbit["t_periastron"]) / orbit["period"] % 1)
    anomaly = np.full_like(mean, np.pi)
    while np.abs(step := (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))).max() > 1e-12:
        anomaly -= step
    return 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2)), 1 - e * np.cos(anomaly)


def along_scan(rows, orbit):
    days = (
        (rows["obs_time_tcb"].to_numpy() + rows["obs_time_bary_corr"].to_numpy().astype(float)) / YEAR_NS
        - 7.5
    ) * 365.25
    anomaly, radius = true_anomaly_and_radius(days, orbit)
    latitude = anomaly + np.radians(orbit["arg_periastron"])
    from_node = np.radians(rows["scan_pos_angle"].to_numpy() - orbit["pos_ascending_node"])
    tilt = np.cos(np.radians(orbit["inclination"]))
    shape = np.cos(latitude) * np.cos(from_node) + tilt * np.sin(latitude) * np.sin(from_node)
    return orbit["semi_major_axis"] * radius * shape + design(rows)[:, :5] @ [orbit[name] for name in FIVE]


def radial_velocity(days, orbit):
    e, argument = orbit["eccentricity"], np.radians(orbit["arg_periastron"])
    size_au = orbit["semi_major_axis"] / orbit["parallax"] * np.sin(np.radians(orbit["inclination"]))
    amplitude = 2 * np.pi * size_au / orbit["period"] / np.sqrt(1 - e**2) * KM_S
    return amplitude * (np.cos(true_anomaly_and_radius(days, orbit)[0] + argument) + e * np.cos(argument))


def injected(
    cadences, count, seed, periods=(10, 3000), eccentricities=(0, 0.9), sizes=(1, 20), noise=1.0, **fixed
):
    """The observations, and the truth by column. `sizes` are in units of a CCD's error."""
    rng, tables, truths = np.random.default_rng(seed), [], []
    for number in range(count):
        rows = cadences[number % len(cadences)]
        sigma = rows["centroid_pos_error_al"].to_numpy().astype(float)
        period = np.exp(rng.uniform(*np.log(periods)))
        orbit = dict(zip(FIVE, rng.normal([0, 0, 10, 0, 0], [1, 1, 2, 30, 30]), strict=True)) | {
            "period": period,
            "eccentricity": rng.uniform(*eccentricities),
            "t_periastron": rng.uniform(-0.5, 0.5) * period,
            "semi_major_axis": np.exp(rng.uniform(*np.log(sizes))) * np.median(sigma),
            "inclination": np.degrees(np.arccos(rng.uniform(-1, 1))),
            "arg_periastron": rng.uniform(0, 360),
            "pos_ascending_node": rng.uniform(0, 180),
            **fixed,
        }
        errors = noise * rng.normal(size=len(sigma))
        truths.append(orbit | {"chi2": errors @ errors, "source_id": FIRST_ID + 128 * number})
        rows = rows.append_column("centroid_pos_al", [along_scan(rows, orbit) + sigma * errors])
        tables.append(rows.append_column("source_id", [np.full(len(sigma), truths[-1]["source_id"])]))
    return pa.concat_tables(tables).combine_chunks(), {
        name: np.array([each[name] for each in truths]) for name in truths[0]
    }


def with_bad_transits(rows, count, size, seed=0):
    """In each source, `count` transits are off by `size` times a CCD's error."""
    rng, centroid = np.random.default_rng(seed), rows["centroid_pos_al"].to_numpy().copy()
    ids, sigma = rows["transit_id"].to_numpy(), rows["centroid_pos_error_al"].to_numpy()
    starts = np.flatnonzero(np.diff(rows["source_id"].to_numpy())) + 1
    for own in np.split(np.arange(len(ids)), starts):
        for bad in rng.choice(np.unique(ids[own]), count, replace=False):
            centroid[own[ids[own] == bad]] += rng.choice([-size, size]) * np.median(sigma[own])
    return rows.drop_columns("centroid_pos_al").append_column("centroid_pos_al", [centroid])


def normalised_errors(found, truth):
    """By column of the catalogue. The node is known to half a turn, and the argument turns with it."""
    node, argument = np.radians(truth["pos_ascending_node"]), np.radians(truth["arg_periastron"])
    size, tilt = truth["semi_major_axis"], np.cos(np.radians(truth["inclination"]))
    expected = {name: truth[name] for name in (*FIVE[2:], *ELEMENTS)} | {
        "a_thiele_innes": size * (np.cos(argument) * np.cos(node) - np.sin(argument) * np.sin(node) * tilt),
        "b_thiele_innes": size * (np.cos(argument) * np.sin(node) + np.sin(argument) * np.cos(node) * tilt),
        "f_thiele_innes": -size * (np.sin(argument) * np.cos(node) + np.cos(argument) * np.sin(node) * tilt),
        "g_thiele_innes": -size * (np.sin(argument) * np.sin(node) - np.cos(argument) * np.cos(node) * tilt),
        "mass_function": (size / truth["parallax"]) ** 3 / (truth["period"] / 365.25) ** 2,
    }
    errors = {name: np.asarray(found[name]) - values for name, values in expected.items()}
    errors["arg_periastron"] -= 180 * np.rint(errors["pos_ascending_node"] / 180)
    turns = {"t_periastron": truth["period"], "pos_ascending_node": 180, "arg_periastron": 360}
    for name, turn in turns.items():
        errors[name] -= turn * np.rint(errors[name] / turn)
    return {name: values / np.asarray(found[f"{name}_error"]) for name, values in errors.items()}


def velocities_for(truth, count=12, error_share=0.05, zero_points=(20.0,), days=(-1000, 3000), seed=0):
    """A table for `epoch_rv`, whose instruments take turns. The error is a share of the semi-amplitude."""
    rng, tables, instrument = np.random.default_rng(seed), [], np.arange(count) % len(zero_points)
    for place, source_id in enumerate(truth["source_id"]):
        orbit, when = {name: values[place] for name, values in truth.items()}, rng.uniform(*days, count)
        error = error_share * np.ptp(radial_velocity(orbit["period"] * np.linspace(0, 1, 500), orbit)) / 2
        noise = rng.normal(size=count)
        columns = {
            "source_id": np.full(count, source_id),
            "obs_time_rv": when + 7.5 * 365.25,
            "radial_velocity": radial_velocity(when, orbit)
            + np.take(zero_points, instrument)
            + error * noise,
            "radial_velocity_error": np.full(count, error),
            "instrument": [f"spectrograph {each}" for each in instrument],
            "noise": noise,
        }
        tables.append(pa.table(columns))
    return pa.concat_tables(tables)
