import gc
import shutil

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units

import agisdb
from agisdb import AgisError, InputError
from agisdb.query.session import _Run

SUMS = (
    "SELECT count(*), round(sum(abs(residual_al)), 3), (SELECT max(iteration) FROM iterations) FROM residuals"
)
WRITING = [
    "COPY catalogue TO '{out}'",
    "EXPLAIN ANALYZE COPY (SELECT 1) TO '{out}'",
    "/* c */ explain copy (SELECT 1) TO '{out}'",
    "EXPLAIN (ANALYZE) COPY (SELECT 1) TO '{out}'",
    "SELECT 1; COPY (SELECT 1) TO '{out}'",
    "EXPLAIN SELECT 1; COPY (SELECT 1) TO '{out}'",
    "WITH done AS (COPY (SELECT 1) TO '{out}') FROM done",
    "WITH done AS (DELETE FROM catalogue RETURNING *) FROM done",
    "SELECT (WITH done AS (COPY (SELECT 1) TO '{out}') FROM done)",
    "SELECT json_serialize_plan($$EXPORT DATABASE '{out}'$$)",
    "ATTACH '{out}'",
    "ATTACH '{state}' AS s",
    "EXPORT DATABASE '{out}'",
    "SET temp_directory = '{out}'",
    "PRAGMA enable_profiling",
    "CALL checkpoint()",
    "CHECKPOINT",
    "CREATE TABLE t AS SELECT 1",
    "DROP VIEW catalogue",
    "DELETE FROM catalogue",
    "UPDATE catalogue SET ra = 0",
    "LOAD json",
    "FROM query('SELECT 1')",
    "FROM enable_logging(storage = 'file', storage_path = '{out}')",
    "DESCRIBE FROM system.main.Enable_Profiling(save_location = '{out}')",
    "SELECT (FROM read_duckdb('{state}', table_name = 'meta'))",
    "",
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def copy(unfinished, tmp_path):
    return agisdb.open(shutil.copytree(unfinished.path, tmp_path / "o'brien <b>.agis"))


def test_no_statement_writes(copy, tmp_path):
    before = contents(tmp_path)
    for statement in WRITING:
        with pytest.raises(InputError):
            copy.sql(statement.format(out=tmp_path / "out", state=tmp_path / "none.duckdb")).fetchall()
    assert contents(tmp_path) == before


def test_the_configuration_is_a_second_line(unfinished, tmp_path):
    run = _Run(unfinished._session)
    run.relation("SELECT 1", {}, sealed=True)
    for statement in (f"COPY (SELECT 1) TO '{tmp_path}/out'", f"ATTACH '{tmp_path}/a.db'", "SET threads = 1"):
        with pytest.raises(duckdb.Error):
            run.con.execute(statement).fetchall()
    assert not list(tmp_path.iterdir())


def test_a_relation_does_not_see_later_edits_of_a_users_table(unfinished):
    numbers = np.array([1, 2])
    relation = unfinished.sql("SELECT sum(x) FROM mine", mine={"x": numbers})
    numbers[:] = 0
    assert relation.fetchall() == [(3,)]


@pytest.mark.slow
def test_a_relation_outlives_its_database_object_and_later_solves(copy):
    relation, expected = copy.sql(SUMS), copy.sql(SUMS).fetchall()
    reader = copy.sql("FROM residuals").to_arrow_reader(1000)
    first = reader.read_next_batch()
    other = agisdb.open(copy.path)
    copy._last = None
    gc.collect()
    other.solve(iterations=2, threads=1)
    assert other.sql(SUMS).fetchall() != expected
    assert relation.fetchall() == expected
    assert first.num_rows + reader.read_all().num_rows == expected[0][0]
    held = len(list((copy.path / "files").iterdir()))
    del relation, reader
    gc.collect()
    other.solve(iterations=1, threads=1)
    assert len(list((copy.path / "files").iterdir())) < held


def test_own_tables_are_joined_and_belong_to_one_query(unfinished):
    ids = unfinished.table("SELECT source_id FROM catalogue LIMIT 3")
    frame = pd.DataFrame({"source_id": ids["source_id"]})
    query = "SELECT source_id FROM catalogue JOIN mine USING (source_id) ORDER BY 1"
    expected = [(each,) for each in sorted(ids["source_id"])]
    relation = unfinished.sql(query, mine=frame)
    assert len(unfinished.sql(query, mine=frame[:1]).fetchall()) == 1
    assert relation.fetchall() == expected
    for mine in (
        ids,
        pa.table(frame),
        pa.table(frame).to_reader(),
        {"source_id": frame["source_id"]},
        relation,
    ):
        assert unfinished.sql(query, mine=mine).fetchall() == expected
    assert unfinished.sql("SELECT count(*) FROM sources", sources=frame).fetchall() == [(3,)]
    with pytest.raises(InputError, match="no view mine"):
        unfinished.sql(query)
    with pytest.raises(InputError, match="mine is a int"):
        unfinished.sql(query, mine=3)
    with pytest.raises(InputError, match="rename it"):
        unfinished.sql("FROM errors, catalogue", catalogue=frame)


def test_own_files_are_read(unfinished, tmp_path):
    unfinished.sql("SELECT source_id FROM catalogue LIMIT 4").write_parquet(str(tmp_path / "a.parquet"))
    (tmp_path / "b.csv").write_text("x,y\n1,2\n")
    for origin, count in (
        ("'{}/a.parquet'", 4),
        ("read_parquet(['{}/a.parquet'])", 4),
        ("read_csv('{}/b.csv')", 1),
        ("'{}/*.parquet'", 4),
    ):
        assert unfinished._session.arrow(f"FROM {origin.format(tmp_path)}").num_rows == count


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT paralax FROM catalogue", "no column paralax; did you mean parallax?"),
        ("SELECT r.residual_la FROM residuals r", "did you mean residual_a"),
        ("FROM residual", "did you mean residuals?"),
        ("residual_by_ccd", "did you mean residuals_by_ccd?"),
        ("FROM selection", "after `agisdb select`"),
        ("SELECT FROM WHERE", "syntax error"),
        ("SELECT strip::INTEGER FROM residuals", "Could not convert"),
        ("SELECT healpix(ra, dec, 40) FROM catalogue", "from 0 to 29"),
    ],
)
def test_mistakes_get_one_message(unfinished, query, message):
    with pytest.raises(InputError) as raised:
        unfinished.table(query)
    assert message in str(raised.value) and "Traceback" not in str(raised.value)


def test_damage_is_not_the_users_mistake(copy):
    path = copy._session.state.partitions[-1].paths["observations"]
    path.write_bytes(bytes(path.stat().st_size))
    with pytest.raises(AgisError, match=path.name) as raised:
        copy.table("residuals")
    assert not isinstance(raised.value, InputError)
    path.unlink()
    with pytest.raises(AgisError, match="is missing"):
        copy.sql("FROM residuals")
    assert len(copy.table("iterations")) == 3


def test_questions_about_the_database(unfinished):
    assert "residuals" in {name for (name,) in unfinished.sql("SHOW TABLES").fetchall()}
    assert unfinished.sql("DESCRIBE residuals").fetchall()[0][:2] == ("source_id", "BIGINT")
    assert unfinished.sql("SUMMARIZE iterations").fetchall()[0][:4] == ("iteration", "INTEGER", "1", "3")
    assert "source_id" in unfinished.sql("EXPLAIN FROM residuals WHERE source_id = 5").fetchall()[0][1]
    counting = "WITH RECURSIVE t(n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM t WHERE n < 3) FROM t"
    assert unfinished.sql(f"{counting} UNION ALL SELECT 9 ORDER BY 1").fetchall() == [(1,), (2,), (3,), (9,)]
    assert unfinished.sql("SELECT ';' AS \"a;\"; -- the end").fetchall() == [(";",)]


def test_astropy_tables_have_units_and_exact_identifiers(unfinished):
    table = unfinished.table(
        "SELECT if(ra < 180, source_id, NULL) AS id, c.parallax, 1000 * pmra AS pmra, status, status "
        "FROM catalogue c"
    )
    assert table["parallax"].unit == units.mas and table["pmra"].unit is None
    assert table["id"].dtype == np.int64 and table["id"].mask.any()
    assert set(table["id"].compressed()) < set(unfinished.table()["source_id"])
    assert table.colnames[-2:] == ["status", "status_1"]


def test_the_database_shows_itself(copy):
    assert (copy.status().n_sources, copy.status().iteration) == (300, 3)
    assert "o'brien <b>" in repr(copy)
    assert "&lt;b&gt;" in copy._repr_html_() and "<b>" not in copy._repr_html_()
