"""Small databases, and what their views show.

Only the public interface is used, so that the release which defines a format can run this.
"""

import numpy as np
import posteriors
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from binaries import injected, made_up_cadences, radial_velocity
from epoch_cases import saved

import agisdb

QUIET = {"threads": 1, "progress": False}
TAG = "earlier"
COLOUR = {"name": "colour", "cells": ["fov", "phot_g_mean_mag > 15"], "basis": ["nu_eff - 1.43"]}
MOST_ROWS = 400  # of a longer view, the floating-point columns are kept as sums over runs of rows

# The options with which each database goes on solving. That of the solved one leaves the scheme open.
FURTHER = {
    "stopped": {"blocks": "SACG", "scheme": "hybrid", "weights": "decay"},
    "solved": {"blocks": "SACG", "weights": "formal"},
    "epochs": {"blocks": "SC", "scheme": "hybrid", "model": "5p", "weights": "decay"},
    "open": {"blocks": "SACG", "weights": "decay"},
    "prior": {"blocks": "SAC", "weights": "formal"},
    "orbits": {"model": "5p"},
    "sampled": {"model": "5p"},
    "sky": {"blocks": "SC", "model": "5p", "weights": "formal"},
}
STAGES = {"resumed": {"iterations": 3}, "converged": {}, "formal": {"weights": "formal"}}
SOLUTION = {
    "catalogue": "source_id, status, ra, dec, parallax, pmra, pmdec, parallax_error",
    "calibration": "effect, value",
    "global_parameters": "name, value",
}


def simulated(path, **simulation):
    config = {
        "simulation": {"years": 1.5, "af_strips": 2, "quasar_fraction": 0.2, **simulation},
        "attitude": {"order": 4},
        "calibration": [{"preset": "large_scale_al", "cells": ["fov"], "interval_days": 300}, COLOUR],
    }
    return agisdb.simulate(path, config=config, sources=300, seed=1, **QUIET)


def stopped(folder):
    """A mission with outliers, stopped within a run of conjugate gradients with robust weights."""
    dirt = {"outliers": {"fraction": 0.01}, "excess_noise": {"fraction": 0.1}}
    database = simulated(folder / "stopped.agis", **dirt)
    database.solve(iterations=2, **FURTHER["stopped"], **QUIET)
    database.tag(TAG)
    database.solve(iterations=4, **FURTHER["stopped"], **QUIET)
    return database


def solved(folder):
    """A converged simulation that has every view, total errors included."""
    database = simulated(folder / "solved.agis", clank=[{"day": 200, "angle_mas": 1.0}])
    database.solve(iterations=3, **FURTHER["solved"], **QUIET)
    database.tag(TAG)
    database.select(target=290, **QUIET)
    database.solve(**FURTHER["solved"], **QUIET)
    database.find_events(**QUIET)
    database.covariance(probes=2, seed=1, **QUIET)
    return database


def epochs(folder, mission):
    """Epoch astrometry of some of a mission's sources, refitted with a calibration effect."""
    path = folder / "epochs.parquet"
    mission.export(path, layout="epochs")
    rows = pq.read_table(path)
    pq.write_table(rows.filter(pc.is_in(rows["source_id"], pc.unique(rows["source_id"])[:30])), path)
    database = agisdb.import_files(folder / "epochs.agis", path, **QUIET)
    database.solve(**QUIET)
    database.tag(TAG)
    effect = {"name": "columns", "cells": ["strip"], "basis": ["mu / 1000 - 1"]}
    database.solve("SC", config={"calibration": [effect]}, **QUIET)
    return database


def sky(folder, mission):
    """Epoch astrometry of some of a mission's sources, solved with an effect on the sky."""
    path = folder / "waved.parquet"
    mission.export(path, layout="epochs")
    rows = pq.read_table(path)
    pq.write_table(rows.filter(pc.is_in(rows["source_id"], pc.unique(rows["source_id"])[::10])), path)
    wave = {"preset": "gravitational_wave", "from_ra": 70, "from_dec": -25, "period_days": 100}
    database = agisdb.import_files(folder / "sky.agis", path, config={"calibration": [wave]}, **QUIET)
    database.solve(model="5p", **QUIET)
    database.tag(TAG)
    database.solve(**FURTHER["sky"], **QUIET)
    return database


def open_weights(folder):
    """A mission with outliers and gaps, stopped in a two-level solve before its weights are frozen."""
    gap = [{"day": 200, "length_days": 20}]
    database = simulated(folder / "open.agis", outliers={"fraction": 0.01}, gap=gap)
    database.solve(iterations=1, **FURTHER["open"], **QUIET)
    database.tag(TAG)
    last = database.solve(iterations=2, **FURTHER["open"], **QUIET)
    assert last.step == "two-level" and not last.weights_frozen
    return database


def prior(folder, earlier):
    """A converged solve, jointly with the catalogue of an earlier one, and with total errors."""
    catalogue = folder / "earlier.parquet"
    earlier.export(catalogue)
    database = simulated(folder / "prior.agis")
    database.solve(iterations=2, **FURTHER["prior"], **QUIET)
    database.tag(TAG)
    database.solve(prior=catalogue, **FURTHER["prior"], **QUIET)
    database.covariance(probes=2, seed=1, **QUIET)
    return database


def orbits(folder):
    """Epoch astrometry of four binaries, searched for orbits. One has velocities from two instruments."""
    rows, truth = injected(made_up_cadences(4), 4, 1, periods=(100, 900), sizes=(10, 20))
    rng = np.random.default_rng(5)
    days = rng.uniform(-900, 2000, 30)
    speed = radial_velocity(days, {name: values[0] for name, values in truth.items()})
    velocities = {
        "source_id": np.full(30, truth["source_id"][0]),
        "obs_time_rv": days + 7.5 * 365.25,
        "radial_velocity": speed + np.tile([20.0, -7.0], 15) + rng.normal(0, 0.05, 30),
        "radial_velocity_error": np.full(30, 0.05),
        "instrument": np.tile(["a", "b"], 15),
    }
    database = agisdb.import_files(folder / "orbits.agis", saved(rows, folder / "binaries.parquet"), **QUIET)
    database.solve(model="auto", **QUIET)
    database.tag(TAG)
    database.solve(model="auto", epoch_rv=pa.table(velocities), **QUIET)
    return database


def sampled(folder):
    """Epoch astrometry of two long orbits, with a prior, their posteriors and the samples."""
    rows, truth = posteriors.drawn_from_the_prior(made_up_cadences(2), 2, 1, (2000, 6000), (5, 10))
    database = agisdb.import_files(folder / "sampled.agis", saved(rows, folder / "long.parquet"), **QUIET)
    database.solve(model="auto", posterior=True, **QUIET)
    database.tag(TAG)
    options = {"prior": posteriors.hipparcos(truth), "samples": folder / "samples.parquet"}
    database.solve(model="auto", posterior=True, **options, **QUIET)
    return database


def view_names(database):
    """Without the two that describe the others."""
    return sorted(set(database.table("views")["name"]) - {"views", "columns"})


def shown(database, view, columns=None):
    """Sorted by the columns that are exact, with lists made flat and long views made short."""
    table = database.sql(view).to_arrow_table()
    table = table.select([name for name in columns or table.column_names if name in table.column_names])
    exact = [each.name for each in table.schema if not (is_float(each.type) or pa.types.is_nested(each.type))]
    table = table.sort_by([(name, "ascending") for name in exact]) if exact else table
    return {name: _short(table[name].combine_chunks()) for name in table.column_names}


def is_float(kind):
    return pa.types.is_floating(getattr(kind, "value_type", kind))


def _short(column):
    if not is_float(column.type):
        return column
    values = column.flatten() if pa.types.is_nested(column.type) else column
    numbers = values.to_numpy(zero_copy_only=False).astype(float)
    if len(numbers) <= MOST_ROWS:
        return pa.array(numbers)
    starts = np.arange(0, len(numbers), -(-len(numbers) // MOST_ROWS))
    known = np.isfinite(numbers)
    sums = np.add.reduceat(np.where(known, numbers, 0), starts)
    return pa.array(np.where(np.add.reduceat(known, starts), sums, np.nan))


def solution(database):
    tables = {view: database.sql(f"SELECT {names} FROM {view}") for view, names in SOLUTION.items()}
    tables["catalogue"] = tables["catalogue"].order("source_id")
    tables = {view: rows.to_arrow_table() for view, rows in tables.items()}
    return {
        view: {name: rows[name].combine_chunks() for name in rows.column_names}
        for view, rows in tables.items()
    }


def save(views, path):
    """One row, with a list for each column of each view."""
    lists = {
        f"{view}.{name}": pa.ListArray.from_arrays([0, len(values)], values)
        for view, columns in views.items()
        for name, values in columns.items()
    }
    pq.write_table(pa.table(lists), path, compression="none", use_dictionary=False, write_statistics=False)


def load(path):
    views, table = {}, pq.read_table(path)
    for key in table.column_names:
        view, name = key.split(".", 1)
        views.setdefault(view, {})[name] = table[key].combine_chunks().flatten()
    return views
