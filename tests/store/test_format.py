"""Stored databases show what their release showed. A failure calls for a migration, never a new archive."""

import hashlib
import json
import re
import shutil
import tarfile
from pathlib import Path

import duckdb
import numpy as np
import pytest
from stored_databases import FURTHER, QUIET, STAGES, TAG, is_float, load, shown, solution, view_names

import agisdb
from agisdb.store.state import FORMAT_VERSION

ARCHIVES = sorted(Path(__file__).parent.glob("format-*.tar.xz"))  # no two hold a database of the same name
SOLVED_WITHIN_MAS, REWEIGHTED_WITHIN_MAS = 1e-5, 0.05  # the second is half of a median error


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    path = tmp_path_factory.mktemp("format")
    for archive in ARCHIVES:
        with tarfile.open(archive) as tar:
            tar.extractall(path, filter="data")
    return path


@pytest.fixture
def folder(unpacked, tmp_path):
    return shutil.copytree(unpacked, tmp_path / "stored")


def edit(path, statement, *values):
    with duckdb.connect(path / "state.duckdb") as con:
        con.execute(statement, values)


def notes_of(path):
    with duckdb.connect(path / "state.duckdb", read_only=True) as con:
        return json.loads(con.sql("SELECT notes FROM meta").fetchall()[0][0])


def rounding(name, values):
    """What another processor or another order of operations may change in a column of a view."""
    if re.match(r"(restraint_)?residual|delta_|normalised_", name):
        return 1e-4  # mas: differences of large angles, and sums of up to 200 of them
    is_large_angle = re.fullmatch(r"(true_)?(ra|dec)|q[xyzw]", name)
    return (1e-14 if is_large_angle else 1e-9) * np.abs(values[np.isfinite(values)]).max(initial=1e-3)


def convergence(name, values):
    return SOLVED_WITHIN_MAS / (3.6e6 if name in ("ra", "dec") else 1)


def on_the_sky(tolerance, released):
    """A difference in right ascension counts with the cosine of the declination."""
    cos_dec = np.cos(np.radians(released["catalogue"]["dec"].to_numpy(zero_copy_only=False)))
    return lambda name, values: (
        tolerance(name, values) / (np.nan_to_num(cos_dec, nan=1) if name == "ra" else 1)
    )


def reweighting(name, values):
    return convergence(name, values) * REWEIGHTED_WITHIN_MAS / SOLVED_WITHIN_MAS


def differences(released, today, tolerance):
    """The columns that are gone or changed, as `view.column`."""

    def agrees(name, then, now):
        if now is None or now.type != then.type or len(now) != len(then):
            return False
        if not is_float(then.type):
            return now.equals(then)
        then, now = (each.to_numpy(zero_copy_only=False) for each in (then, now))
        return np.allclose(now, then, rtol=0, atol=tolerance(name, then), equal_nan=True)

    return {
        f"{view}.{name}"
        for view, columns in released.items()
        for name, values in columns.items()
        if not agrees(name, values, today.get(view, {}).get(name))
    }


def changed_columns(folder, name, stage, only=None):
    database, released = agisdb.open(folder / f"{name}.agis"), load(folder / f"{name}-{stage}.parquet")
    released = {view: released[view] for view in only or released}
    views = released.keys() & view_names(database)
    return differences(released, {view: shown(database, view, released[view]) for view in views}, rounding)


@pytest.mark.slow
@pytest.mark.parametrize("name", FURTHER)
def test_a_database_opens_whole_goes_on_and_rolls_back(folder, name, monkeypatch):
    if name == "stopped":  # The prior on its one weak coefficient, which the release lacked, moves 0.5 µas.
        monkeypatch.setattr("agisdb.solver.weak_attitude.WEAK", np.inf)
    database = agisdb.open(folder / f"{name}.agis")
    database.check(**QUIET)
    assert not changed_columns(folder, name, "stored")
    for stage, options in STAGES.items():
        last = database.solve(**FURTHER[name] | options, **QUIET)
        released = load(folder / f"{name}-{stage}.parquet")
        if (name, stage) == ("open", "resumed"):  # The steps of the default scheme are no part of the format.
            continue
        # A mission's robust weights end elsewhere, since the releases renewed them in other ways.
        within = reweighting if stage == "converged" and name in ("stopped", "open") else convergence
        assert not differences(released, solution(database), on_the_sky(within, released)), stage
    assert last.stop_reason == "converged"
    database.rollback(TAG)
    database.check(**QUIET)
    assert not changed_columns(folder, name, "rolled-back")


def corrupt(path, table, change):
    """In the first partition's file, if the table has one. Its checksum is renewed, so only values tell."""
    with duckdb.connect(path / "state.duckdb") as con:
        listed = con.execute("SELECT path FROM files WHERE kind = ? AND partition = 0", [table]).fetchall()
    file = listed[0][0] if listed else "state.duckdb"
    with duckdb.connect(path / file) as con:
        assert con.execute(f"UPDATE {table} SET {change}").fetchall() == [(1,)]
    content = (path / file).read_bytes()
    renewed = (len(content), hashlib.sha256(content).hexdigest(), file)
    edit(path, "UPDATE files SET bytes = ?, sha256 = ? WHERE path = ?", *renewed)


ONE_WEIGHT = """down_values = [down_values[1] + 0.001] || down_values[2:]
    WHERE rowid = (SELECT min(rowid) FROM fits WHERE len(down_values) > 0)"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "change", "column"),
    [  # each angle by about 0.01 µas
        ("astrometry", "parallax = parallax + 1e-5 WHERE rowid = 7", "catalogue.parallax"),
        ("astrometry", "dec = dec + 3e-12 WHERE rowid = 7", "catalogue.dec"),
        ("attitude", "qx = qx + 1e-13 WHERE rowid = 20", "attitude.qx"),
        ("calibration", "value = value + 1e-5 WHERE rowid = 1", "calibration.value"),
        ("global_parameters", "value = value + 1e-8 WHERE rowid = 0", "global_parameters.value"),
        ("fits", ONE_WEIGHT, "residuals.weight_al"),
    ],
    ids=["parallax", "position", "attitude", "calibration", "global", "weight"],
)
def test_one_corrupted_value_is_noticed(folder, table, change, column):
    corrupt(folder / "stopped.agis", table, change)
    assert column in changed_columns(folder, "stopped", "stored", only=column.split(".")[:1])


def test_notes_settings_and_columns_may_be_newer_than_the_database(folder):
    path = folder / "stopped.agis"
    notes = notes_of(path)
    del notes["memory"], notes["settings"]["globals"], notes["settings"]["attitude"]["segment_knots"]
    edit(path, "UPDATE meta SET notes = ?", json.dumps(notes))
    edit(path, "ALTER TABLE iterations DROP COLUMN n_primary")
    database = agisdb.open(path)
    database.solve(weights="formal", iterations=1, threads=1)
    assert database.sql("SELECT count(*), count(n_primary) FROM iterations").fetchall() == [(7, 1)]


def test_a_newer_format_is_refused_and_left_alone(folder, cli):
    path = folder / "epochs.agis"
    edit(path, "UPDATE meta SET format_version = ?", FORMAT_VERSION + 1)
    before = (path / "state.duckdb").read_bytes()
    for command in (["solve"], ["check"], ["rollback", TAG], ["sql", "FROM catalogue"]):
        result = cli(command[0], path, *command[1:])
        assert result.status == 2 and "upgrade agisdb" in result.err
    assert (path / "state.duckdb").read_bytes() == before


def test_an_unknown_stored_setting_is_named(folder):
    path = folder / "stopped.agis"
    notes = notes_of(path)
    notes["settings"]["attitude"]["invented_later"] = 1
    edit(path, "UPDATE meta SET notes = ?", json.dumps(notes))
    with pytest.raises(agisdb.InputError, match=r"invented_later.*newer agisdb"):
        agisdb.open(path).solve()


@pytest.mark.parametrize("outside", ["../x.duckdb", "files/../../x.duckdb", "/x.duckdb", "files/*/0.duckdb"])
def test_a_listed_path_must_be_inside_the_folder(folder, outside):
    edit(folder / "epochs.agis", "UPDATE files SET path = ? WHERE kind = 'fits'", outside)
    with pytest.raises(agisdb.AgisError, match="not one of the folder's own files"):
        agisdb.open(folder / "epochs.agis")
