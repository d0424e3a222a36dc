"""Statuses, refusals, and changes to the model of a solved database."""

import shutil

import pytest
from calibration_missions import LARGE_SCALE, mission, solved

import agisdb
from agisdb.errors import InputError

VALUES = "SELECT value FROM calibration WHERE effect = 'large_scale_al'"
COLOUR = {"name": "colour", "basis": "nu_eff - 1.43"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    injected = [effect | {"rms": 0.3} for effect in LARGE_SCALE]
    return solved(mission(tmp_path_factory.mktemp("changes") / "m.agis", LARGE_SCALE, injected))


@pytest.fixture
def database(original, tmp_path):
    return agisdb.open(shutil.copytree(original.path, tmp_path / "copy.agis"))


@pytest.mark.slow
def test_unchanged_effects_keep_their_values_and_frozen_ones_stay(database):
    before = database.sql(VALUES).fetchall()
    database.configure({"calibration": [COLOUR, LARGE_SCALE[0] | {"frozen": True}]})
    assert database.sql(VALUES).fetchall() == before and any(value for (value,) in before)
    database.solve(weights="formal", iterations=2, threads=1)
    assert database.sql(VALUES).fetchall() == before
    statuses = dict(database.sql("SELECT DISTINCT effect, status FROM calibration").fetchall())
    assert statuses == {"colour": "ok", "large_scale_al": "frozen"}
    database.configure({"calibration": [LARGE_SCALE[0] | {"interval_days": 500}]})
    assert set(database.sql(VALUES).fetchall()) == {(0.0,)}


@pytest.mark.slow
def test_empty_cells_and_duplicates_are_named(database, caplog):
    again = {"name": "again", "basis": "2 * (nu_eff - 1.43)"}
    solved(database, config={"calibration": [*LARGE_SCALE, COLOUR, again]})
    assert database.sql("SELECT status FROM calibration WHERE effect = 'again'").fetchall() == [
        ("duplicates colour",)
    ]
    assert "'again'" in caplog.text and "duplicates colour" in caplog.text
    empty = "SELECT DISTINCT strip, fov, value, error FROM calibration WHERE status = 'no observations'"
    assert set(database.sql(empty).fetchall()) == {("SM1", -1, 0, None), ("SM2", 1, 0, None)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "cause"),
    [
        ({"basis": "nu_ef"}, "'bad'.*unknown column nu_ef; did you mean nu_eff"),
        ({"basis": "(SELECT 1)"}, "'bad'.*a subquery"),
        ({"cells": "read_text('notes.txt')"}, "'bad'.*read_text, which reads a file"),
        ({"basis": "1 / (mu - mu)"}, "'bad'.*infinite"),
        ({"basis": "strip"}, "'bad'.*Conversion"),
        ({"basis": "sine(mu)"}, "'bad'.*sine"),
        ({"cells": "[mu, 1]"}, "'bad'.*a number or text"),
        ({"cells": "ccd", "interval_days": 1e-6}, "'bad'; the limit is"),
        ({"cells": "obs_time_tcb", "interval_days": 0.01}, "'bad'; the limit is"),
        ({"constraints": [{"where": "gate = 0"}]}, "'bad' binds no parameter"),
        ({"constraints": [{"per": "colour"}]}, "'bad'.*unknown column colour"),
        ({"name": "<gamma>"}, "the solver's own"),
    ],
)
def test_a_faulty_model_is_refused_and_changes_nothing(original, effect, cause):
    def contents():
        return {path: path.read_bytes() for path in original.path.rglob("*.duckdb")}

    before = contents()
    with pytest.raises(InputError, match=cause):
        original.solve(config={"calibration": [{"name": "bad"} | effect]}, threads=1)
    assert before and contents() == before
