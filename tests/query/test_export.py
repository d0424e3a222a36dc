import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import Table

import agisdb
from agisdb import InputError
from agisdb.models.attitude.quaternions import turn_between
from agisdb.models.propagation import propagate
from agisdb.models.spline import Spline
from agisdb.solver.stored_attitude import attitude_of, coefficients_of

FIVE = ("ra", "dec", "parallax", "pmra", "pmdec")


def catalogue(database):
    return database.sql("FROM catalogue ORDER BY source_id").to_arrow_table()


def largest_difference_uas(first, second):
    assert first["source_id"].equals(second["source_id"])
    scales = (3.6e9 * np.cos(np.radians(first["dec"].to_numpy())), 3.6e9, 1e3, 1e3, 1e3)
    return max(
        np.abs((first[name].to_numpy() - second[name].to_numpy()) * scale).max()
        for name, scale in zip(FIVE, scales, strict=True)
    )


@pytest.fixture(scope="module")
def converged(tmp_path_factory):
    config = {"simulation": {"years": 1.5}, "attitude": {"order": 4}}
    database = agisdb.simulate(
        tmp_path_factory.mktemp("export") / "a.agis", config=config, sources=300, threads=1
    )
    database.solve(threads=1)
    return database


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "xml"])
def test_astropy_reads_the_catalogue_with_its_units(unfinished, tmp_path, suffix):
    unfinished.export(tmp_path / f"c.{suffix}")
    table, expected = Table.read(tmp_path / f"c.{suffix}"), catalogue(unfinished)
    assert list(table["source_id"]) == expected["source_id"].to_pylist()
    assert list(table["parallax"]) == expected["parallax"].to_pylist()
    assert table["pmra"].unit == units.mas / units.yr


@pytest.mark.slow
def test_every_view_can_be_exported(unfinished, tmp_path):
    for name in set(unfinished.table("views")["name"]) - {"equations"}:
        unfinished.export(tmp_path / "view.parquet", name)
        assert [(pq.read_metadata(tmp_path / "view.parquet").num_rows,)] == unfinished.sql(
            f"SELECT count(*) FROM {name}"
        ).fetchall()


def test_another_epoch(unfinished, tmp_path):
    unfinished.export(tmp_path / "c.parquet", epoch=2025.75)
    before, after = catalogue(unfinished), pq.read_table(tmp_path / "c.parquet")
    moved_mas = 3.6e6 * (after["dec"].to_numpy() - before["dec"].to_numpy())
    years = 2025.75 - before["ref_epoch"][0].as_py()
    np.testing.assert_allclose(moved_mas, years * before["pmdec"].to_numpy(), atol=0.1)
    assert all(field.metadata[b"description"] for field in after.schema)


def test_refusals_leave_nothing(unfinished, tmp_path):
    (tmp_path / "link").symlink_to(unfinished.path)
    for path, options, message in [
        (unfinished.path / "c.csv", {}, "inside the database"),
        (tmp_path / "link" / "files" / "m", {"layout": "mission"}, "inside the database"),
        (tmp_path, {"layout": "mission"}, "already exists"),
        (tmp_path / "c.txt", {}, "suffix"),
        (tmp_path / "c.csv", {"table": "catalog"}, "did you mean catalogue"),
        (tmp_path / "c.csv", {"table": "iterations", "epoch": 2000}, "cannot change the epoch"),
        (tmp_path / "c.csv", {"layout": "epochs", "epoch": 2000}, "no table or epoch"),
        (tmp_path / "c.csv", {"across_scan": False}, "only an export as epochs"),
    ]:
        with pytest.raises(InputError, match=message):
            unfinished.export(path, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["link"]


@pytest.mark.slow
def test_epoch_astrometry_refits_to_the_missions_catalogue(converged, tmp_path):
    converged.export(tmp_path / "e.parquet", layout="epochs")
    expected = propagate(catalogue(converged), 2017.5)
    for weights in ("archive", "formal"):
        refit = agisdb.fit(tmp_path / "e.parquet", model="5p", weights=weights, threads=1)
        assert largest_difference_uas(refit, expected) < 0.01
        np.testing.assert_allclose(refit["parallax_error"], expected["parallax_error"], rtol=1e-4)
    converged.export(tmp_path / "al.parquet", layout="epochs", across_scan=False)
    refit = agisdb.fit(tmp_path / "al.parquet", model="5p", threads=1)
    assert refit["astrometric_n_obs_al"].equals(expected["astrometric_n_obs_al"])


@pytest.mark.slow
def test_a_mission_folder_solves_to_the_same_catalogue(converged, tmp_path):
    converged.export(tmp_path / "mission", layout="mission")
    again = agisdb.import_files(tmp_path / "b.agis", tmp_path / "mission", threads=1)
    states = [database._session.state for database in (converged, again)]
    law, series = (state.settings.model_dump() for state in states)
    assert (law["attitude"].pop("reference"), series["attitude"].pop("reference")) == ("law", "series")
    assert law == series
    first, second = map(attitude_of, states)
    times_ns = first.knots.sample_times()
    assert np.abs(turn_between(first(times_ns), second(times_ns))).max() < 1e-4
    query = "FROM observations ORDER BY source_id, obs_time_tcb"
    assert (
        again.sql(query)
        .df()
        .drop(columns="healpix")
        .equals(converged.sql(query).df().drop(columns="healpix"))
    )
    truth = pq.read_table(tmp_path / "mission" / "truth" / "sources.parquet").sort_by("source_id")
    assert truth["parallax"].to_pylist() == list(
        converged.table("FROM errors ORDER BY source_id")["true_parallax"]
    )
    for database in (again, converged):
        database.solve(weights="formal", threads=1)
    assert largest_difference_uas(catalogue(again), catalogue(converged)) < 0.1


def test_a_mission_folder_fixes_a_quaternion_spline(tiny, tmp_path):
    database = tiny({"attitude": {"reference": "none"}}, sources=40)
    database.export(tmp_path / "mission", layout="mission")
    again = agisdb.import_files(tmp_path / "b.agis", tmp_path / "mission", threads=1)
    assert again._session.state.settings == database._session.state.settings
    series = pq.read_table(tmp_path / "mission" / "attitude.parquet")
    attitude, times_ns = attitude_of(database._session.state).spline, series["obs_time_tcb"].to_numpy()
    # With the lengths of its quaternions, which the format does not keep, the series fixes the spline.
    values = coefficients_of(series) * np.linalg.norm(attitude(times_ns), axis=1, keepdims=True)
    fitted = Spline.fit(attitude.knots, times_ns, values)
    np.testing.assert_allclose(fitted.coefficients, attitude.coefficients, rtol=0, atol=1e-12)


def test_effects_of_any_name_survive_a_mission_folder(unfinished, tmp_path):
    unfinished.export(tmp_path / "mission", layout="mission")
    again = agisdb.import_files(tmp_path / "b.agis", tmp_path / "mission", threads=1)
    assert again._session.state.settings.calibration == unfinished._session.state.settings.calibration


@pytest.mark.slow
@pytest.mark.reference
def test_real_epoch_astrometry_is_exported_with_its_calibration(shared, tmp_path):
    given = shared / "dr4" / "GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml"
    database = agisdb.import_files(
        tmp_path / "a.agis", given, config={"calibration": [{"name": "strips", "cells": ["strip"]}]}
    )
    database.solve("SC", threads=1)
    database.export(tmp_path / "e.xml", layout="epochs")
    assert largest_difference_uas(agisdb.fit(tmp_path / "e.xml"), catalogue(database)) < 0.01
    assert largest_difference_uas(agisdb.fit(given), catalogue(database)) > 0.1
