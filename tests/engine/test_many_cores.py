"""What keeps the coordinator from being the bottleneck, and other cores from idling."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import agisdb
from agisdb.design.sweep import plan_sweep
from agisdb.design.total import room
from agisdb.design.total.system import offsets_path
from agisdb.engine import transits
from agisdb.engine.executor import Threads, fold
from agisdb.engine.launch import open_executor
from agisdb.engine.resources import Resources
from agisdb.ingest.chunks import partition_size
from agisdb.normal.blocks import attitude, coarse


@pytest.mark.parametrize("partitions", [3, 16, 100])
def test_the_sum_of_an_inner_step_has_each_interval_once_however_many_partitions(partitions):
    rng = np.random.default_rng(partitions)
    expected, parts = np.zeros((50, 16)), []
    for _ in range(partitions):
        intervals = np.sort(rng.choice(50, rng.integers(30), replace=False))
        values = rng.normal(size=(len(intervals), 16)).astype(np.float32)
        expected[intervals] += values
        parts.append(transits.Sums(intervals, values, np.ones((4, 1), np.float32)))
    total = fold(parts, transits.added)
    assert total.intervals.tolist() == np.flatnonzero(expected.any(axis=1)).tolist()
    assert total.attitude == pytest.approx(expected[total.intervals], abs=1e-5)
    assert (total.values == partitions).all()


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_sums_made_by_the_threads_keep_the_order_of_the_tree(threads):
    assert Threads(threads).reduce(abs, range(150), tuple) == fold(range(150), tuple)


@pytest.mark.slow
def test_runs_of_tasks_on_dask_keep_the_order_of_the_tree(tmp_path):
    with open_executor(Resources(workers=2), tmp_path) as executor:
        executor.client.wait_for_workers(2)
        for count in (1, 5, 16, 19, 24, 150):
            found = executor.reduce(abs, range(count), tuple, same_workers=True)
            assert found == fold(range(count), tuple)


def test_the_coarse_correction_takes_a_larger_ridge_where_rounding_has_spoilt_its_matrix():
    normals, scale = 4 * np.eye(5)[None], np.full((1, 5), 0.5)
    factor = coarse._factor_with_ridge(4.02 * np.eye(5, dtype=np.float32), normals, scale)
    assert factor @ factor.T == pytest.approx(0.005 * np.eye(5), abs=1e-6)


def test_a_task_that_shares_out_work_does_not_wait_for_its_own_pool():
    executor = Threads(2)
    assert executor.here(partial(executor.here, abs), [[-1, -2]] * 4) == [[1, 2]] * 4


@pytest.mark.parametrize(
    ("observations", "count"), [(1e5, 4), (4e6, 8), (1.8e7, 16), (4.8e7, 16), (3e8, 100)]
)
def test_the_number_of_partitions(observations, count):
    assert -(-int(observations) // partition_size(int(observations))) == count


@pytest.mark.slow
def test_segments_and_shares_of_the_coarse_correction_change_no_result(tmp_path, monkeypatch):
    start = agisdb.simulate(
        tmp_path / "start.agis", "galaxy", config={"simulation": {"years": 2}}, sources=600
    )

    def parallaxes(name, threads):
        database = agisdb.open(shutil.copytree(start.path, tmp_path / name))
        assert database.solve(weights="formal", threads=threads).iteration < 8
        return database.sql("SELECT parallax FROM catalogue ORDER BY source_id").fetchnumpy()["parallax"]

    whole = parallaxes("whole.agis", 2)
    monkeypatch.setattr(attitude, "SEGMENT_KNOTS", 150)
    monkeypatch.setattr(coarse, "BLOCKS_PER_TASK", 500)
    shared = parallaxes("shared.agis", 2)
    assert np.abs(shared - whole).max() < 2e-5
    assert (shared == parallaxes("alone.agis", 1)).all()


@pytest.mark.slow
def test_a_forecast_that_the_disk_cannot_hold_is_refused_before_any_work(monkeypatch, tmp_path):
    sizes, save = [], transits.save

    def measuring(folder, partition, table):
        saved = save(folder, partition, table)
        files = folder / f"{partition.number:05d}.arrow", offsets_path(folder.parent, partition)
        sizes.extend(file.stat().st_size for file in files)
        return saved

    with monkeypatch.context() as patch:
        patch.setattr(transits, "save", measuring)
        agisdb.forecast(sources=600, total=True, probes=2)
    design = plan_sweep(None, None, 600, None, None, True).variants[0].design
    assert room.table_bytes(design, tmp_path) == pytest.approx(sum(sizes), rel=0.1)
    usage = shutil.disk_usage(tmp_path)._replace(free=sum(sizes) // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr("agisdb.design.results.formal_errors", lambda *_: pytest.fail("the work began"))
    with pytest.raises(agisdb.InputError, match=r"600 sources need about .* GB in .* Set TMPDIR"):
        agisdb.forecast(sources=600, total=True)


@pytest.mark.slow
def test_a_forecast_on_workers_has_the_bits_of_one_on_threads():
    forecast = partial(
        agisdb.forecast, config={"simulation": {"years": 2}}, sources=300, total=True, probes=2
    )
    assert forecast(workers=2).equals(forecast(threads=1))


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="there is no other core")
def test_another_process_compiles_what_this_one_will_need(tmp_path):
    """It runs in a folder whose numpy.py must not be imported."""
    (tmp_path / "numpy.py").write_text("raise SystemExit(3)")
    script = """from agisdb import compiling
with compiling.compiled_meanwhile("linear algebra"):
    (group := compiling.GROUPS["linear algebra"]).call()
print(sum(len(kernel.stats.cache_misses) for kernel in group.kernels), len(group.kernels))"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-P", "-c", script]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) == "0 5\n"
