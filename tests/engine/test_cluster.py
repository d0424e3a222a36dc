"""All schedulers and workers here are started by the tests, on the loopback interface."""

import gc
import os
import shutil
import signal
import socket
import subprocess
import sys
from functools import partial
from importlib import import_module

import distributed
import numpy as np
import pyarrow as pa
import pytest
from binaries import injected, made_up_cadences
from epoch_cases import saved
from mission_folders import TINY, catalogue, write_epoch_file, write_folder

import agisdb
from agisdb.engine import cluster
from agisdb.engine.executor import Threads
from agisdb.engine.launch import open_executor
from agisdb.engine.local_workers import local_workers
from agisdb.engine.resources import Resources
from agisdb.engine.worker import SharedFile
from agisdb.store.state import read_state


def scheduler():
    return distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of two workers in processes of their own."""
    with (
        scheduler() as own,
        local_workers(own.scheduler_address, 2, 1, tmp_path_factory.mktemp("workers")),
        distributed.Client(own.scheduler_address, set_as_default=False) as client,
    ):
        client.wait_for_workers(2)
        yield client


def solved(path, **resources):
    database = agisdb.simulate(path, config=TINY, sources=300, **resources)
    database.solve(iterations=3, **resources)
    database.solve(iterations=3, scheme="cg", weights="formal", **resources)
    return database


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return catalogue(solved(tmp_path_factory.mktemp("one") / "a.agis", threads=1))


@pytest.mark.slow
def test_threads_and_workers_give_the_same_bits(tmp_path, client, expected):
    assert catalogue(solved(tmp_path / "threads.agis", threads=2)).equals(expected)
    assert catalogue(solved(tmp_path / "workers.agis", scheduler=client.scheduler.address)).equals(expected)


@pytest.mark.slow
def test_imports_on_workers(tmp_path, client):
    for name, source in (("mission", write_folder(tmp_path / "m")), ("epochs", write_epoch_file(tmp_path))):
        catalogues = []
        for resources in ({"threads": 1}, {"client": client}):
            database = agisdb.import_files(tmp_path / f"{name}{len(catalogues)}.agis", source, **resources)
            database.solve(iterations=1, **resources)
            catalogues.append(catalogue(database))
        assert catalogues[0].equals(catalogues[1]) and "ok" in catalogues[0]["status"].to_pylist()
    assert client.status == "running"


@pytest.mark.slow
def test_orbits_on_workers(tmp_path, client, monkeypatch):
    monkeypatch.setattr("agisdb.refit.archive.merge.GROUP_OBSERVATIONS", 400)
    path, catalogues = saved(injected(made_up_cadences(), 4, 0, sizes=(5, 20))[0], tmp_path / "a.parquet"), []
    for resources in ({"threads": 1}, {"client": client}):
        database = agisdb.import_files(tmp_path / f"{len(catalogues)}.agis", path)
        database.solve(model="auto", jitter=True, posterior=True, **resources)
        catalogues.append(catalogue(database))
    assert catalogues[0].equals(catalogues[1]) and catalogues[0]["period_p50"].null_count == 0


@pytest.mark.slow
def test_a_worker_killed_in_mid_pass(tmp_path, client, expected, monkeypatch):
    """It dies after writing its partition's files, so that the task runs twice."""
    mark = tmp_path / "killed"

    def dying(shared, targets, partition):
        outcome = import_module("agisdb.engine.passes").evaluate(shared, targets, partition)
        if partition.number == 1 and "fits" in partition.paths and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return outcome

    monkeypatch.setattr("agisdb.engine.passes.evaluate", dying)
    database = solved(tmp_path / "a.agis", client=client)
    assert mark.exists() and catalogue(database).equals(expected)
    assert database.check() == 1 + len(read_state(database.path).files)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 8, 9, 75])
def test_results_are_combined_in_the_tree_of_threads(tmp_path, client, count):
    items, progress = [(str, k) for k in range(count)], []
    with open_executor(Resources(client=client), tmp_path) as executor:
        executor.on_task = lambda *counts: progress.append(counts)
        assert executor.reduce(list, items, tuple) == Threads(1).reduce(list, items, tuple)
        assert progress[-1] == (count, count)
        assert list(executor.map(list, iter(items))) == [list(item) for item in items]


@pytest.mark.slow
def test_large_items_go_by_file_and_leave_none(tmp_path, client):
    with open_executor(Resources(client=client), tmp_path) as executor:
        before = set(tmp_path.iterdir())
        assert list(executor.map(np.sum, (np.full(50_000, k) for k in range(9)))) == list(
            range(0, 450_000, 50_000)
        )
        gc.collect()
        assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_shared_arrays_come_back_as_numba_knew_them(tmp_path):
    arrays = [np.arange(3, dtype=np.uint8), np.ones((3, 5)), np.zeros((0, 0, 4)), np.ones((4, 4))[:, ::2]]
    shared = SharedFile.of((arrays, pa.table({"a": [1, None]})), tmp_path)
    written, (back, table) = shared.path.read_bytes(), shared.get()
    for one, other in zip(arrays, back, strict=True):
        assert np.array_equal(one, other) and other.flags.carray
        other[...] = 7
    assert table["a"].to_pylist() == [1, None] and shared.path.read_bytes() == written


@pytest.mark.slow
def test_a_tasks_error_arrives_as_it_is(tmp_path, client):
    with open_executor(Resources(client=client), tmp_path) as executor:
        with pytest.raises(agisdb.InputError, match="no such folder"):
            executor.reduce(partial(read_state, tables=False), [tmp_path / "absent"] * 3, list)
        assert list(executor.map(abs, [-1])) == [1]


@pytest.mark.slow
def test_a_worker_with_another_version(tmp_path, client, monkeypatch):
    monkeypatch.setattr(cluster, "VERSION", "9.9")
    with pytest.raises(agisdb.AgisError, match=r"has agisdb .*, and this process 9\.9"):
        agisdb.simulate(tmp_path / "a.agis", config=TINY, sources=300, client=client)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_folder(tmp_path, client):
    with open_executor(Resources(client=client), tmp_path) as executor:
        shutil.rmtree(tmp_path)
        tmp_path.mkdir()  # another folder of that name, as on a machine with its own disk
        with pytest.raises(agisdb.AgisError, match="cannot see"):
            list(executor.map(abs, [1]))


@pytest.mark.slow
def test_a_scheduler_that_is_lost(tmp_path):
    with scheduler() as own, open_executor(Resources(scheduler=own.scheduler_address), tmp_path) as executor:
        executor.on_task = lambda *_: own.close()
        with pytest.raises(agisdb.AgisError, match="scheduler was lost"):
            executor.reduce(abs, [1, 2], sum)


@pytest.mark.slow
@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(cli, tmp_path, monkeypatch, listening):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        result = cli(
            "simulate", tmp_path / "a.agis", "--scheduler", f"tcp://127.0.0.1:{port.getsockname()[1]}"
        )
    assert result.status == 1 and result.err.startswith("Error: no Dask scheduler answers at tcp://127.0.0.1")
    assert result.err.count("\n") == 1 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_local_workers_from_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, pathlib\n"
        "from agisdb.engine.launch import open_executor\n"
        "from agisdb.engine.resources import Resources\n"
        "with open_executor(Resources(workers=1), pathlib.Path.cwd()) as executor:\n"
        "    print(os.getpid(), *executor.map(lambda _: os.getpid(), [0]))\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    own, worker = map(int, done.stdout.split())
    assert own != worker and not done.stderr
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


@pytest.mark.parametrize(
    ("resources", "words"),
    [
        ({"workers": 2, "scheduler": "x"}, "exclude each other"),
        ({"workers": 0}, "1 or more"),
        ({"threads": 1.5}, "1 or more"),
        ({"threads": 2, "client": object()}, "their own threads"),
        ({"client": "x"}, "must be a running"),
        ({"scheduler": " "}, "is empty"),
        ({"scheduler": "tcp://127.0.0.1:port"}, "Give an address"),
        ({"memory": "lots"}, "such as 8GB"),
        ({"memory": "100MB"}, "cannot be met"),
        ({"memory": "100MB", "workers": 1}, "cannot be met"),
    ],
)
def test_options_that_cannot_work(tmp_path, resources, words):
    with pytest.raises(agisdb.InputError, match=words):
        agisdb.simulate(tmp_path / "a.agis", **resources)
    assert not list(tmp_path.iterdir())


def test_without_dask(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(agisdb.InputError, match=r"agisdb\[dask\]"):
        agisdb.simulate(tmp_path / "a.agis", workers=2)
