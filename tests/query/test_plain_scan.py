"""Queries on a DuckDB whose private names have changed."""

import sys
from importlib import import_module
from importlib.machinery import SourceFileLoader

import pytest
from renaming import private_names, rename

from agisdb.query import scans, session

QUERIES = [
    "SELECT source_id, parallax FROM catalogue WHERE parallax > 1 AND source_id > 1e18 ORDER BY ALL",
    "SELECT fov, count(*), max(residual_al) FROM residuals WHERE obs_time_year < 2016 GROUP BY 1 ORDER BY 1",
    "SELECT max(residual_al) FROM residuals JOIN (FROM catalogue ORDER BY ra LIMIT 3) USING (source_id)",
    "SELECT count(*) FROM catalogue a JOIN catalogue b USING (source_id)",
]


@pytest.fixture
def renamed(monkeypatch):
    def renamed(names):
        monkeypatch.setattr(SourceFileLoader, "get_code", SourceFileLoader.get_code)
        rename("duckdb", names, in_library=False)
        for module in ("choice", "pushdown"):
            monkeypatch.setattr(scans, module, import_module(f"{scans.__name__}.{module}"))
        for module in ("choice", "pushdown"):
            monkeypatch.delitem(sys.modules, f"{scans.__name__}.{module}")
        monkeypatch.setattr(session, "new_scan", import_module(f"{scans.__name__}.choice").new_scan)

    import_module(f"{scans.__name__}.pushdown")
    return renamed


@pytest.fixture(scope="module")
def expected(solved_demo):
    return [solved_demo.sql(query).fetchall() for query in QUERIES]


def test_the_installed_duckdb_is_told_what_a_query_wants():
    assert scans.choice._has_pushdown()


@pytest.mark.parametrize("name", private_names("duckdb"))
def test_each_renaming_selects_the_plain_scan(solved_demo, expected, renamed, caplog, name):
    renamed([name])
    assert solved_demo.sql(QUERIES[0]).fetchall() == expected[0]
    (message,) = caplog.messages
    assert message.startswith("Queries run more slowly") and f".{name}_renamed" in message


def test_the_plain_scan_gives_the_same_rows(solved_demo, expected, renamed, caplog):
    renamed(private_names("duckdb"))
    assert all(expected) and [solved_demo.sql(query).fetchall() for query in QUERIES] == expected
    assert len(caplog.messages) == 1
