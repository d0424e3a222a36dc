import shutil
from pathlib import Path

import pytest
from astropy import units

import agisdb
from agisdb.query import descriptions, recipes

MANUAL = (Path(__file__).parents[2] / "docs" / "sql.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def complete(solved_demo, once):
    """With the views that other commands add."""

    def make(path):
        database = agisdb.open(shutil.copytree(solved_demo.path, path))
        database.select(threads=1)
        database.solve(iterations=1, threads=1)
        database.covariance(probes=2, threads=1)

    return once("complete", make)


def undescribed(database):
    rows = database.sql("SELECT view_name, column_name, description FROM columns").fetchall()
    return {(view, name) for view, name, text in rows if text in (None, descriptions.IMPORTED)}


@pytest.mark.slow
def test_every_column_of_a_mission_is_described(complete):
    assert not undescribed(complete)
    assert {"selection", "parallax_covariance", "global_totals"} < set(complete.table("views")["name"])
    for (unit,) in complete.sql("SELECT DISTINCT unit FROM columns WHERE unit IS NOT NULL").fetchall():
        assert isinstance(units.Unit(unit), units.UnitBase)


@pytest.mark.reference
def test_every_column_of_epoch_astrometry_is_described_or_imported(refitted):
    missing = undescribed(refitted)
    assert {view for view, _ in missing} == {"observations", "residuals"}
    assert not {name for _, name in missing} & {*refitted._session.observations.inputs, "residual_al"}


@pytest.mark.slow
def test_descriptions_are_comments(complete):
    comments = {
        (view, name): text
        for view, name, text in complete.sql(
            "SELECT table_name, column_name, comment FROM duckdb_columns() WHERE NOT internal"
        ).fetchall()
    }
    assert all(comments.values()) and comments["catalogue", "pmra"].endswith("[mas/yr]")
    assert all(complete.table("SELECT comment FROM duckdb_views() WHERE NOT internal")["comment"])


@pytest.mark.slow
def test_totals_join_the_catalogue_and_the_errors(complete):
    query = """SELECT count(*), max(abs(normalised_parallax_total * parallax_error_total - delta_parallax))
               FROM errors JOIN catalogue USING (source_id)"""
    ((count, largest),) = complete.sql(query).fetchall()
    assert count == complete.status().n_sources and largest < 1e-12


def test_the_manual_lists_every_view_and_recipe():
    for name in descriptions.view_names():
        assert f"| `{name}` | {descriptions.about(name)}" in MANUAL
    for name in recipes.names():
        assert f"| `{name}` | {recipes.summary(name)}" in MANUAL


@pytest.mark.parametrize("name", [name for name in recipes.names() if not name.startswith("by_")])
def test_recipes_run(unfinished, name):
    table = unfinished.recipe(name).to_arrow_table()
    assert table.num_rows
    if name.startswith("residuals_by"):
        ((count,),) = unfinished.sql("SELECT count(*) FROM residuals WHERE weight_al > 0").fetchall()
        assert table["n_obs"].to_numpy().sum() == count
