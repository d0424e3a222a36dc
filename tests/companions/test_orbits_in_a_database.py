"""`solve --model orbit` and `auto`."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from binaries import along_scan, radial_velocity
from epoch_cases import FIVE, NINE, design, saved

import agisdb
from agisdb.query import descriptions
from agisdb.refit.companions import solve
from agisdb.store.state import read_state


def catalogue(database):
    return database.sql("FROM catalogue ORDER BY source_id").to_arrow_table()


def version(database):
    with duckdb.connect(database.path / "state.duckdb", read_only=True) as con:
        return con.sql("SELECT format_version FROM meta").fetchall()[0][0]


def differing(found, expected):
    assert found.column_names == expected.column_names
    return [name for name in found.column_names if found[name].to_pylist() != expected[name].to_pylist()]


def residuals(database, source_id):
    query = f"FROM residuals WHERE source_id = {source_id} ORDER BY obs_time_tcb"
    return database.sql(query).to_arrow_table()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "auto"},
        {"model": "orbit", "periods": (50, 2000), "jitter": True, "all_rows": True},
        {"model": "auto", "weights": "decay"},
    ],
    ids=["auto", "jitter", "robust"],
)
def test_a_solve_gives_the_catalogue_and_the_warnings_of_fit(
    sample, imported, copy_of, options, caplog, monkeypatch
):
    monkeypatch.setattr("agisdb.refit.orbits.options.SEARCHES_PER_TASK", 2)
    epoch_rv = sample.epoch_rv if options["model"] == "auto" else None
    expected = agisdb.fit(sample.path, epoch_rv=epoch_rv, **options)
    warnings, database = list(caplog.messages), copy_of(imported)
    database.solve(epoch_rv=epoch_rv, threads=2, **options)
    assert database.status().n_partitions == 3
    assert differing(catalogue(database), expected) == []
    assert warnings and database.status().cautions == warnings
    query = """SELECT max(abs(chi2 / astrometric_chi2_al - 1)) FROM catalogue JOIN (
                   SELECT source_id, sum((residual_al / centroid_pos_error_al) ^ 2) AS chi2
                   FROM residuals WHERE weight_al >= 0.2 GROUP BY ALL) USING (source_id)"""
    assert database.sql(query).fetchall()[0][0] < 1e-6


@pytest.mark.slow
def test_residuals_are_about_each_sources_own_model(sample, searched):
    found = catalogue(searched).to_pylist()
    assert [row["solution_type"] for row in found] == [*["orbit"] * 3, "7p", "9p", *["5p"] * 3]
    for row in found:
        rows = residuals(searched, row["source_id"])
        linear = design(rows) @ [row[name] or 0.0 for name in NINE]
        expected = rows["centroid_pos_al"].to_numpy() - (along_scan(rows, row) if row["period"] else linear)
        assert np.abs(rows["residual_al"].to_numpy() - expected).max() < 1e-8
    whole = residuals(searched, sample.ids[1]).to_pandas()
    late = searched.sql("FROM residuals WHERE obs_time_year > 2018 ORDER BY obs_time_tcb").df()
    assert list(late[late.source_id == sample.ids[1]].residual_al) == list(
        whole[whole.obs_time_year > 2018].residual_al
    )
    query = f"SELECT residual FROM equations WHERE source_id = {sample.ids[1]} ORDER BY obs_time_tcb"
    assert list(searched.sql(query).df().residual) == list(whole.residual_al)


@pytest.mark.slow
def test_velocities_have_their_zero_points_and_residuals(sample, searched):
    rows, orbit = searched.sql("FROM epoch_rv").df(), catalogue(searched).to_pylist()[0]
    own = rows[rows.source_id == sample.ids[0]]
    assert np.abs(own.zero_point - np.where(own.instrument == "a", 20, -7)).max() < 0.04
    model = own.zero_point + radial_velocity(own.obs_time_rv.to_numpy() - 7.5 * 365.25, orbit)
    assert np.abs(own.radial_velocity - model - own.residual).max() < 1e-8
    assert list(rows.residual.isna()) == [False] * 30 + [True] * 2


@pytest.mark.slow
def test_the_summary_counts_an_orbits_parameters(searched, cli):
    result, uwe = searched.status().result, catalogue(searched)["uwe"].to_numpy()
    assert result.solution_types == {"5p": 3, "7p": 1, "9p": 1, "orbit": 3}
    assert result.uwe == pytest.approx(np.median(uwe), rel=1e-9)
    assert "5p: 3, 7p: 1, 9p: 1, orbit: 3" in cli("status", searched.path).out
    rows = searched.sql("SELECT view_name, description FROM columns").fetchall()
    assert not {view for view, text in rows if text in (None, descriptions.IMPORTED)}


@pytest.mark.slow
def test_a_solved_calibration_is_applied(sample, tmp_path):
    rows, ccd = sample.rows, np.arange(len(sample.rows)) % 3
    spoiled = rows.drop_columns("centroid_pos_al").append_column("tilt", [ccd - 1.0])
    spoiled = spoiled.append_column("centroid_pos_al", [rows["centroid_pos_al"].to_numpy() + 2 * (ccd - 1)])
    config = {"calibration": [{"name": "tilt", "basis": "tilt"}]}
    database = agisdb.import_files(tmp_path / "a.agis", saved(spoiled, tmp_path / "a.parquet"), config=config)
    database.solve("SC", model="5p", weights="formal", threads=1)
    database.solve(model="auto", threads=1)
    found = catalogue(database)
    assert found["uwe"].to_numpy().max() < 1.25
    assert found["period"].to_numpy()[:3] == pytest.approx(sample.truth["period"][:3], rel=0.01)
    database.export(tmp_path / "corrected.parquet", layout="epochs")
    again = agisdb.fit(tmp_path / "corrected.parquet", model="auto")
    assert again["uwe"].to_numpy() == pytest.approx(found["uwe"].to_numpy(), rel=1e-9)
    query = "SELECT stddev(residual_al / centroid_pos_error_al) FROM residuals"
    assert database.sql(query).fetchall()[0][0] < 1.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column 'flag_.* contains NULL")
@pytest.mark.parametrize("suffix", ["fits", "ecsv", "parquet"])
def test_the_catalogue_is_exported(searched, tmp_path, suffix):
    searched.export(path := tmp_path / f"a.{suffix}")
    expected = catalogue(searched)
    if suffix == "parquet":
        assert differing(pq.read_table(path), expected) == []
    else:
        found = Table.read(path)
        assert list(found["period"][:3]) == expected["period"].to_pylist()[:3] and found["period"].unit == "d"


@pytest.mark.slow
def test_at_another_epoch_periastron_is_the_same_moment(searched, tmp_path):
    searched.export(tmp_path / "a.parquet", epoch=2020.0)
    moved, before = pq.read_table(tmp_path / "a.parquet"), catalogue(searched)
    assert moved["t_periastron"].to_numpy()[:3] == pytest.approx(
        before["t_periastron"].to_numpy()[:3] - 2.5 * 365.25
    )
    assert moved["t_periastron"].null_count == 5 and "corr_vec" not in moved.column_names


@pytest.mark.slow
def test_only_a_database_with_orbits_has_the_newer_format(imported, searched, copy_of):
    database, plain = copy_of(searched), copy_of(imported, "plain.agis")
    assert (version(plain), version(database)) == (2, 4)
    database.tag("orbits")
    for each in (database, plain):
        each.solve(model="5p", threads=1)
    found, expected = catalogue(database), catalogue(plain)
    assert found.column_names == expected.column_names and found["accel_ra"].null_count == 8
    for name in (*FIVE, "uwe"):
        assert found[name].to_numpy() == pytest.approx(expected[name].to_numpy(), abs=1e-9)
    assert version(database) == 2 and "epoch_rv" not in database.table("views")["name"]
    assert database.status().result.solution_types is None
    database.rollback("orbits")
    assert version(database) == 4 and differing(catalogue(database), catalogue(searched)) == []
    assert database.check()


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "n_fitted"), [(None, 1), ((20, 5000), 3)], ids=["same", "other"])
def test_an_interrupted_search_goes_on_if_its_options_are_the_same(
    sample, imported, searched, copy_of, monkeypatch, periods, n_fitted
):
    database, fit, fitted = copy_of(imported), solve._fit, []

    def interrupted(shared, targets, partition):
        if partition.number == 2:
            raise KeyboardInterrupt
        return fit(shared, targets, partition)

    database.solve(threads=1)
    before = catalogue(database)
    monkeypatch.setattr(solve, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(solve, "_fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        database.solve(model="auto", epoch_rv=sample.epoch_rv, threads=1)
    assert differing(catalogue(database), before) == [] and database.check()
    monkeypatch.setattr(solve, "_fit", lambda *given: fitted.append(given) or fit(*given))
    database.solve(model="auto", epoch_rv=sample.epoch_rv, periods=periods, threads=1)
    assert len(fitted) == n_fitted
    assert bool(differing(catalogue(database), catalogue(searched))) == bool(periods)
    assert {each.kind for each in read_state(database.path).files} == {
        *("observations", "astrometry", "fits", "orbits")
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --jitter", "--jitter is for orbits"),
        ("solve --model auto --blocks SA", "holds attitude and calibration fixed"),
        ("solve --model orbit --scheme cg", "no scheme, order or tolerance"),
        ("solve --model orbit --periods 5", "give the shortest and the longest"),
        ("solve --model orbit --epoch-rv absent.csv", "absent.csv"),
        ("covariance", "is solved with orbits"),
        ("select", "is solved with orbits"),
    ],
)
def test_what_cannot_be_done_is_refused_and_changes_nothing(searched, cli, command, message):
    name, *options = command.split()
    before = (searched.path / "state.duckdb").read_bytes()
    result = cli(name, searched.path, *options)
    assert result.status == 2 and message in result.err
    assert (searched.path / "state.duckdb").read_bytes() == before


def test_a_mission_is_told_the_way(tiny, cli):
    path = tiny().path
    for command in (["solve", "--model", "auto"], ["orbit", 1], ["limits", 1]):
        result = cli(command[0], path, *command[1:])
        assert result.status == 2 and "--as epochs" in result.err


@pytest.mark.slow
def test_velocities_of_other_sources_are_reported(sample, imported, copy_of, caplog):
    others = sample.epoch_rv.set_column(0, "source_id", pa.array([7] * 32))
    copy_of(imported).solve(model="auto", epoch_rv=others, threads=1)
    assert "none of its 32 radial velocities" in caplog.text
