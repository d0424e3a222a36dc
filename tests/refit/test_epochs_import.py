import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from epoch_cases import FIRST_ID, made_up, saved

import agisdb
from agisdb.formats.writers import write_table

CATALOGUE = "SELECT parallax, pmra, parallax_error, astrometric_n_obs_al FROM catalogue ORDER BY source_id"


def catalogue(database):
    database.solve(threads=1)
    return np.array(database.sql(CATALOGUE).fetchall())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.duckdb")}


def test_further_columns_of_any_type_can_be_queried_and_extended(tmp_path):
    rows = made_up()
    rows = rows.append_column("wait", pa.repeat(pa.scalar(1500, pa.duration("ms")), len(rows)))
    rows = rows.append_column("half", pa.array(np.full(len(rows), 0.5, np.float16)))
    rows = rows.append_column("rowid", pa.repeat(7, len(rows)))
    for name, part in (("a", rows[:250]), ("b", rows[250:])):
        database = agisdb.import_files(tmp_path / "a.agis", saved(part, tmp_path / f"{name}.parquet"))
    query = f"SELECT DISTINCT wait, half, rowid FROM observations WHERE source_id = {FIRST_ID}"
    assert database.sql(query).fetchall() == [(1.5, 0.5, 7)]


@pytest.mark.slow
def test_pieces_repeats_and_extensions_give_the_whole(tmp_path):
    rows = made_up()
    whole = catalogue(agisdb.import_files(tmp_path / "whole.agis", saved(rows, tmp_path / "all.parquet")))
    shuffled = rows.take(np.random.default_rng(1).permutation(len(rows)))
    first, second = saved(shuffled[:250], tmp_path / "a.parquet"), tmp_path / "b.csv"
    write_table(shuffled[200:].to_reader(), second)
    together = agisdb.import_files(tmp_path / "together.agis", [first, second])
    assert catalogue(together) == pytest.approx(whole)
    catalogue(agisdb.import_files(tmp_path / "steps.agis", first))
    for path in (second, first):
        assert catalogue(agisdb.import_files(tmp_path / "steps.agis", path)) == pytest.approx(whole)


def test_an_extension_keeps_extra_columns_velocities_and_the_model(tmp_path):
    rows, path, velocities = made_up(), tmp_path / "e.agis", tmp_path / "rv.csv"
    velocities.write_text(f"source_id,radial_velocity\n{FIRST_ID},20\n{FIRST_ID + 256},-5\n")
    early = rows[:240].append_column("seeing", [np.arange(240.0)]).append_column("line", [["it's"] * 240])
    model = {"calibration": [{"name": "blur", "basis": "seeing"}]}
    agisdb.import_files(
        path, saved(early, tmp_path / "a.parquet"), config=model, radial_velocities=velocities
    )
    late = rows[240:].append_column("shift", [["night"] * 120])
    database = agisdb.import_files(path, saved(late, tmp_path / "b.parquet"))
    query = "SELECT count(*), sum(seeing), count(shift), max(line_given) FROM observations"
    assert database.sql(query).fetchall() == [(360, 239 * 120, 120, "it's")]
    database.solve("SC")
    assert database.sql("SELECT effect, status FROM calibration").fetchall() == [("blur", "ok")]
    speeds = database.sql("SELECT radial_velocity FROM catalogue ORDER BY source_id").fetchall()
    assert speeds == [(20,), (None,), (-5,)]


def test_effects_of_imported_columns_equal_a_dense_solve(tmp_path):
    from epoch_cases import design

    rows, rng = made_up(sources=6), np.random.default_rng(2)
    heat, mode = rng.normal(size=len(rows)), rng.choice(np.array(["day", "night", None]), len(rows))
    missing = rng.random(len(rows)) < 0.2
    rows = rows.append_column("heat", [pa.array(heat, mask=missing)]).append_column("mode", [list(mode)])
    model = {"calibration": [{"name": "thermal", "cells": ["mode"], "basis": ["heat"]}]}
    database = agisdb.import_files(tmp_path / "e.agis", saved(rows, tmp_path / "e.parquet"), config=model)
    database.solve("SC", model="5p", all_rows=True, tolerance_mas=1e-9)
    owner = np.arange(len(rows)) // 120
    columns = [design(rows)[:, :5] * (owner == k)[:, None] for k in range(6)]
    columns += [-np.where(missing, 0, heat) * (mode == name) for name in ("day", "night", None)]
    sigma = rows["centroid_pos_error_al"].to_numpy()
    dense = np.linalg.lstsq(np.column_stack(columns) / sigma[:, None], rows["centroid_pos_al"] / sigma)[0]
    found = dict(database.sql("SELECT cell, value FROM calibration").fetchall())
    assert found == pytest.approx(dict(zip(["day", "night", "NULL"], dense[-3:], strict=True)), abs=1e-7)


def _truncated(suffix):
    def write(path):
        write_table(made_up().to_reader(), path.with_suffix(suffix))
        content = path.with_suffix(suffix).read_bytes()
        path.write_bytes(content[: len(content) // 2])

    return write


def _unequal(path):
    row = {
        name: [column[:3].to_pylist()] for name, column in zip(ROWS.column_names, ROWS.columns, strict=True)
    }
    saved(pa.table(row | {"source_id": [1], "centroid_pos_al": [[1.0, 2.0]]}), path)


ROWS = made_up().drop_columns("strip")
FAULTS = {
    "parquet": (_truncated(".parquet"), "truncated"),
    "votable": (_truncated(".vot"), "truncated"),
    "fits": (_truncated(".fits"), "truncated"),
    "page": (lambda path: path.write_text("<html><title>Error 500</title></html>"), "error page"),
    "empty": (lambda path: path.write_text(""), "empty"),
    "unequal": (_unequal, "unequal length"),
    "catalogue": (lambda path: path.write_text("source_id,ra,dec,parallax\n1,2,3,4\n"), "gaia_source"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_is_named_and_changes_nothing(cli, tmp_path, fault):
    good, bad, (write, cause) = saved(ROWS, tmp_path / "good.parquet"), tmp_path / "bad.xml", FAULTS[fault]
    write(bad)
    before = contents(agisdb.import_files(tmp_path / "old.agis", good).path)
    for command in (
        ["import", tmp_path / "old.agis", bad],
        ["import", tmp_path / "new.agis", good, bad],
        ["fit", good, bad, "--out", tmp_path / "new.csv"],
    ):
        result = cli(*command)
        message = " ".join(result.err.split())
        assert result.status == 2 and "bad.xml" in message and cause in message
    assert before and contents(tmp_path / "old.agis") == before and not list(tmp_path.glob("*new*"))


@pytest.mark.reference
def test_residuals_of_the_bh3_table_show_the_focal_plane(shared, tmp_path):
    database = agisdb.import_files(tmp_path / "bh3.agis", shared / "dr4/gaia_bh3_epochast.dat")
    database.solve()
    rows = database.sql("SELECT fov, ccd_row, strip, residual_al FROM residuals").to_arrow_table()
    assert [len(pc.unique(rows[name])) for name in ("fov", "ccd_row", "strip")] == [2, 7, 9]
    assert len(rows) == 622 and not rows["residual_al"].null_count
