"""A simulated mission as epoch astrometry: refitted, and solved with calibration and attitude."""

import numpy as np
import pyarrow.compute as pc
import pytest
from calibration_missions import mission

import agisdb
from agisdb.refit.archive.reader import epoch_groups, write_epochs

DAY_NS = 86_400 * 10**9
MODEL = {
    "attitude": {"knot_interval_s": 10 * 86_400},
    "calibration": [{"name": "magnitude", "cells": ["ccd"], "basis": "phot_g_mean_mag - 15.5"}],
}


def slope(ccd_row, strip):
    return 0.5 * np.sin(3.0 * ccd_row + np.array([int(name[2]) + 5 * (name[0] == "S") for name in strip]))


def wobble_mas(times_ns):
    return np.sin(2 * np.pi * times_ns / (130 * DAY_NS))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    database = mission(folder / "m.agis", [], [], noise=True, ac_brighter_than=13, start_year=2016)
    database.solve(weights="formal", tolerance_mas=1e-4, progress=False, threads=1)
    return database


@pytest.mark.slow
def test_the_refit_gives_the_missions_catalogue(exported, tmp_path):
    path = tmp_path / "epochs.parquet"
    exported.export(path, layout="epochs")
    own = exported.sql("FROM catalogue ORDER BY source_id").df()
    found = agisdb.fit(path, model="5p", progress=False).to_pandas()
    names = ["parallax", "pmra", "pmdec"]
    assert list(found.source_id) == list(own.source_id)
    assert (found[names] - own[names]).abs().max(axis=None) < 1e-4
    assert (
        np.hypot((found.ra - own.ra) * np.cos(np.radians(own.dec)), found.dec - own.dec).max() * 3.6e6 < 1e-4
    )


@pytest.mark.slow
def test_an_offset_by_magnitude_and_a_wobble_are_recovered(exported, tmp_path):
    def spoiled(group):
        rows = group.observations
        magnitude = np.repeat(group.sources["phot_g_mean_mag"], group.sources["n_obs"])
        offset = slope(rows["ccd_row"].to_numpy(), rows["strip"].to_pylist()) * (magnitude - 15.5)
        centroid = pc.add(rows["centroid_pos_al"], offset + wobble_mas(rows["obs_time_tcb"].to_numpy()))
        place = rows.column_names.index("centroid_pos_al")
        return group._replace(observations=rows.set_column(place, "centroid_pos_al", centroid))

    def parallax_scatter():
        found = database.sql("SELECT parallax, parallax_error FROM catalogue ORDER BY source_id").df()
        return ((found.parallax - truth) / found.parallax_error).std()

    truth = exported.sql("SELECT true_parallax FROM errors ORDER BY source_id").df().true_parallax
    exported.export(tmp_path / "clean.parquet", layout="epochs", across_scan=False)
    groups = epoch_groups([tmp_path / "clean.parquet"], keep_others=False, scratch=tmp_path)
    write_epochs(map(spoiled, groups), tmp_path / "spoiled.parquet")
    database = agisdb.import_files(tmp_path / "e.agis", tmp_path / "spoiled.parquet", config=MODEL)
    database.solve(model="5p", threads=1)
    assert parallax_scatter() > 5
    last = database.solve("SAC", model="5p", threads=1, iterations=200, tolerance_mas=1e-4)
    cells = database.sql("FROM calibration WHERE n_obs > 0").df()
    knots = database.sql("FROM attitude").df()
    normalised = (cells.value + slope(cells.ccd_row, cells.strip)) / cells.error
    left = knots.correction_al + wobble_mas(knots.obs_time_tcb)
    assert last.stop_reason == "converged" and 0.85 < parallax_scatter() < 1.3
    assert len(cells) == 35 and np.sqrt(np.mean(normalised**2)) < 1.5
    assert np.sqrt(np.mean(left**2)) < 0.015
