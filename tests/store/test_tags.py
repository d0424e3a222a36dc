import json

import pytest
from crashes import leftovers, whole_iterations
from mission_folders import catalogue

import agisdb


@pytest.mark.slow
def test_try_a_model_and_return(db, original):
    db.tag("before")
    db.solve(iterations=2, config={"calibration": [{"preset": "chromaticity"}]}, threads=1)
    db.tag("after")
    tried = catalogue(db)
    db.rollback("before")
    assert catalogue(db).equals(catalogue(original)) and whole_iterations(db.path) == 2
    assert db.sql("FROM calibration").fetchall() == original.sql("FROM calibration").fetchall()
    db.solve(iterations=1, threads=1)
    db.rollback("after")
    assert catalogue(db).equals(tried)
    assert db.tags().select(["name", "iteration"]).to_pydict() == {
        "name": ["before", "after"],
        "iteration": [2, 4],
    }
    db.tag("before", delete=True)
    db.tag("after", delete=True)
    assert not leftovers(db.path)


def test_names_are_text(db, cli):
    names = ["../../x", "a/b", 'it\'s "so"; DROP TABLE files', "α *", "A/B"]
    for name in names:
        assert cli("tag", db.path, name).status == 0
    assert [row["name"] for row in json.loads(cli("tag", db.path, "--format", "json").out)] == names
    assert list(db.path.parent.iterdir()) == [db.path]
    assert cli("rollback", db.path, names[2]) == (0, "", "Back at iteration 2\n")


def test_refusals(db, cli):
    db.tag("kept")
    for arguments, words in (
        (["tag", "kept"], "already has a tag"),
        (["tag", ""], "printable"),
        (["tag", "a\nb"], "printable"),
        (["tag", "x" * 201], "1 to 200"),
        (["tag", "--delete"], "needs the name"),
        (["tag", "--delete", "lost"], "no tag 'lost'; it has 'kept'"),
        (["rollback", "lost"], "no tag 'lost'"),
    ):
        result = cli(arguments[0], db.path, *arguments[1:])
        assert result.status == 2 and words in result.err


@pytest.mark.slow
@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"junk")])
def test_a_tag_mends_a_lost_state_file(db, original, cli, harm):
    db.tag("safe")
    db.solve(iterations=1, threads=1)
    harm(db.path / "state.duckdb")
    assert cli("rollback", db.path, "safe").status == 0
    assert catalogue(db).equals(catalogue(original))


@pytest.mark.slow
def test_no_rollback_to_damaged_files(db):
    db.tag("old")
    (victim,) = db.path.glob("files/fits-*/00001.duckdb")
    db.solve(iterations=1, threads=1)
    victim.unlink()
    with pytest.raises(agisdb.AgisError, match="is missing; the database is unchanged"):
        db.rollback("old")
    db.tag("old", delete=True)
    assert whole_iterations(db.path) == 3


@pytest.mark.slow
def test_a_damaged_tag_stops_no_solve_and_loses_no_file(db, cli):
    db.tag("old")
    (tag,), files = db.path.glob("tags/*"), set(db.path.glob("files/*/*"))
    tag.write_bytes(b"junk")
    assert tag.name in cli("check", db.path).err
    db.solve(iterations=1, threads=1)
    assert files < set(db.path.glob("files/*/*"))
    db.tag("old", delete=True)
    assert not leftovers(db.path)
