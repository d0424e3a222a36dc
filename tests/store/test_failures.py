import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pytest
from crashes import leftovers, start, stopped, whole_iterations
from mission_folders import catalogue, largest_difference_mas, write_folder

import agisdb
from agisdb.solver.estimate import Estimate
from agisdb.store.files import FileSet
from agisdb.store.folder import writing


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def alter(path):
    content = bytearray(path.read_bytes())
    content[12_400::4001] = bytes(byte ^ 1 for byte in content[12_400::4001])
    path.write_bytes(content)


def swap(path):
    shutil.copyfile(path.with_name("00000.duckdb"), path)


def assert_one_message(result, status, *words):
    assert result.status == status and result.err.count("\n") == 1, result.err
    assert all(word in result.err for word in words), result.err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["observations", "astrometry", "fits"])
@pytest.mark.parametrize("harm", [truncate, alter, swap, os.unlink])
def test_a_damaged_partition(db, cli, kind, harm):
    (path,) = db.path.glob(f"files/{kind}-*/00002.duckdb")
    content = path.read_bytes()
    harm(path)
    assert_one_message(cli("solve", db.path, "--iterations", 1), 1, str(path))
    if harm is not swap:
        assert_one_message(cli("sql", db.path, "SELECT max(COLUMNS(*)) FROM residuals"), 1, path.name)
        assert_one_message(cli("sql", db.path, "FROM catalogue"), 1, path.name)
    path.write_bytes(content)
    assert whole_iterations(db.path) == 2


def test_check_lists_every_damaged_file(db, cli):
    assert cli("check", db.path) == (0, f"{db.path}: all 13 files are intact\n", "")
    paths = sorted(db.path.glob("files/*/00001.duckdb"))
    for path, harm in zip(paths, (truncate, alter, os.unlink), strict=True):
        harm(path)
    result = cli("check", db.path)
    assert result.status == 1 and "3 of 13 files" in result.err
    for path, cause in zip(paths, ("has", "was altered", "is missing"), strict=True):
        assert f"\n{path} {cause}" in result.err


@pytest.mark.parametrize("harm", [truncate, alter, os.unlink, lambda path: path.write_bytes(b"")])
def test_a_damaged_state_file(db, cli, harm):
    files = set(db.path.glob("files/*/*"))
    harm(db.path / "state.duckdb")
    assert_one_message(cli("solve", db.path), 1, "state.duckdb")
    result = cli("check", db.path)
    assert result.status == 1 and "\n" + str(db.path / "state.duckdb") in result.err
    assert set(db.path.glob("files/*/*")) == files


@contextmanager
def largest_file(size):
    """Writes past it fail, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.001, 0.05, 0.5, 1.0])
def test_a_full_disk(db, original, share):
    """The largest shares fail in the commit, and the smallest in a partition."""
    size = int(share * (db.path / "state.duckdb").stat().st_size)
    with (
        pytest.raises(agisdb.AgisError, match=r"cannot write .*; committed data are unchanged"),
        largest_file(size),
    ):
        db.solve(iterations=1, threads=1)
    assert catalogue(db).equals(catalogue(original)) and not leftovers(db.path)
    assert db.solve(iterations=1, threads=1).iteration == whole_iterations(db.path) == 3


@pytest.mark.slow
def test_a_full_disk_leaves_no_half_import(tmp_path):
    folder = write_folder(tmp_path / "m")
    with pytest.raises(agisdb.AgisError, match="cannot write"), largest_file(100_000):
        agisdb.import_files(tmp_path / "a.agis", folder, threads=1)
    assert list(tmp_path.iterdir()) == [folder]


_AS_NOBODY = """
import os, sys, tempfile, shutil, agisdb
with tempfile.TemporaryDirectory() as folder:
    db = agisdb.open(shutil.copytree(sys.argv[1], folder + "/a.agis"))
    db.sql("FROM catalogue").fetchall(), db.check()  # loads all code, which another user may not read
    for path in (db.path.parent, db.path, *db.path.rglob("*")):
        path.chmod(0o555)
    user = os.geteuid()
    os.seteuid(user or 65534)
    db = agisdb.open(db.path)
    print(len(db.sql("FROM catalogue").fetchall()), db.check())
    for write in (db.solve, lambda: db.tag("x")):
        try:
            write()
        except agisdb.AgisError as error:
            print(error)
    os.seteuid(user)
"""


@pytest.mark.slow
def test_a_read_only_folder_can_be_read(original):
    done = subprocess.run([sys.executable, "-c", _AS_NOBODY, original.path], capture_output=True, text=True)
    counts, *refusals = done.stdout.splitlines() or [done.stderr]
    assert counts == "300 13" and len(refusals) == 2, done.stderr
    assert all(line.startswith("cannot write") and "Permission denied" in line for line in refusals)


@pytest.mark.slow
@pytest.mark.parametrize("name", ['it\'s "a" b;--', "x[1]* {a,b} é%20"])
def test_a_moved_folder(db, original, name):
    (db.path.parent / name).mkdir()
    shutil.copytree(db.path, db.path.parent / name.replace("[1]*", "1") / "decoy.agis")
    moved = agisdb.open(db.path.rename(db.path.parent / name / f"{name}.agis"))
    assert catalogue(moved).equals(catalogue(original))
    assert moved.solve(iterations=1, threads=1).iteration == whole_iterations(moved.path) == 3


@pytest.mark.parametrize("name", ["why?", "back\\slash"])
def test_paths_that_duckdb_cannot_use(db, cli, name):
    assert_one_message(cli("simulate", db.path.with_name(name)), 2, "rename or move")
    assert_one_message(cli("solve", db.path.rename(db.path.with_name(name))), 2, "rename or move")


def test_a_second_writer_is_refused_by_name_and_readers_are_not(db, cli):
    with writing(db.path):
        for command in (["solve"], ["tag", "x"]):
            result = cli(command[0], db.path, *command[1:])
            assert_one_message(result, 1, f"being written by process {os.getpid()} on ")
        assert whole_iterations(db.path) == 2


FORKING = """
import multiprocessing, sys, agisdb
from agisdb.store.folder import writing
db = agisdb.open(sys.argv[1])
db.configure({"calibration": [{"name": "fringes", "basis": "sin(mu)"}]})  # threads open both kinds of DuckDB
context = multiprocessing.get_context("fork")
done = context.Event()
with writing(db.path):
    child = context.Process(target=done.wait, args=(60,))
    child.start()
try:
    db.tag("after")
finally:
    done.set()
    child.join()
print(db.tags().num_rows, child.exitcode)
"""


@pytest.mark.slow
def test_a_process_forked_during_a_write_lives_and_does_not_keep_the_lock(db):
    done = subprocess.run([sys.executable, "-c", FORKING, db.path], capture_output=True, text=True)
    assert done.stdout == "1 0\n", done.stderr


@pytest.mark.slow
def test_a_reader_keeps_its_iteration(db, original):
    held = agisdb.open(db.path).sql("FROM catalogue ORDER BY source_id")
    db.solve(iterations=2, threads=1)
    assert held.to_arrow_table().equals(catalogue(original))


def test_of_a_task_that_runs_twice_the_first_file_stays(tmp_path):
    (tmp_path / "set").mkdir()
    first, second = (FileSet(tmp_path, "k", "set").write(0, {"k": pa.table({"a": [k]})}) for k in (1, 2))
    assert first == second and first.damage(tmp_path, content=True) is None
    assert len(list((tmp_path / "set").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("factor", [np.nan, 1e12, -30.0])
def test_a_diverging_solve_says_so_and_commits_no_nan(db, monkeypatch, factor):
    move = Estimate.move
    monkeypatch.setattr(Estimate, "move", lambda self, step: move(self, factor * step))
    with pytest.raises(agisdb.AgisError, match="diverges"), np.errstate(all="ignore"):
        db.solve(scheme="si", iterations=40, threads=1)
    assert whole_iterations(db.path) >= 2
    for query in ("parallax FROM catalogue", "qx FROM attitude", "value FROM calibration"):
        assert all(value is None or np.isfinite(value) for (value,) in db.sql(f"SELECT {query}").fetchall())


def running_solve(db, *options):
    """Once it has committed an iteration."""
    process = start("solve", db.path, "--iterations", 500, "--tolerance-mas", 1e-30, *options)
    assert "objective" in process.stderr.readline()
    return process


@pytest.mark.slow
def test_a_killed_solve_resumes_to_the_same_result(db, original, tmp_path):
    rng = np.random.default_rng(4)
    undisturbed = agisdb.open(shutil.copytree(original.path, tmp_path / "b.agis"))
    for _ in range(2):
        with running_solve(db, "--threads", 1) as process:
            time.sleep(rng.uniform(0, 0.4))
            process.kill()
        done = whole_iterations(db.path)
    db.solve(iterations=2, tolerance_mas=1e-30, threads=1)
    undisturbed.solve(iterations=done, tolerance_mas=1e-30, threads=1)
    assert largest_difference_mas(catalogue(db), catalogue(undisturbed)) < 1e-5
    assert not leftovers(db.path)


@pytest.mark.slow
def test_a_killed_import_leaves_no_database(tmp_path):
    path, folder = tmp_path / "a.agis", write_folder(tmp_path / "m")
    with start("import", path, folder, "--threads", 1) as process:
        while process.poll() is None and not list(tmp_path.glob(".a.agis.partial/files/*/*")):
            time.sleep(0.002)
        process.kill()
    if not path.exists():
        agisdb.import_files(path, folder, threads=1)
    assert whole_iterations(path) == 0 and not leftovers(path)


@pytest.mark.slow
@pytest.mark.parametrize("options", [("--threads", 2), ("--workers", 1)])
def test_ctrl_c_in_a_solve(db, options):
    with running_solve(db, *options) as process:
        time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        messages = process.stderr.read()
    *lines, last = messages.splitlines()
    assert process.returncode == 130 and all("objective" in line for line in lines), messages
    kept = whole_iterations(db.path)
    assert kept >= 3 and last.startswith(f"Interrupted. {db.path.name} ")
    assert f"iteration {kept}" in last or "agisdb status" in last


@pytest.mark.slow
def test_ctrl_c_inside_duckdb(db):
    endless = "SELECT sum(hash(range)) FROM range(1000000000000)"
    assert stopped(("sql", db.path, endless), 1.5, signal.SIGINT)[:2] == (
        130,
        "Interrupted. Nothing was written.\n",
    )
