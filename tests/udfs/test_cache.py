"""On a copy of udfs/support with two small kernels, one of which calls the other."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from agisdb.udfs.support import jit

CALLEE = "from .jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = "from .jit import kernel\nfrom .callee import inner\n@kernel\ndef outer():\n    return inner()\n"
SCRIPT = "from kernels.caller import outer; print(outer(), len(outer.stats.cache_hits))"
# Bounds checks select the path that uses only numba's public interface.
BOTH_PATHS = pytest.mark.parametrize("checked", ["0", "1"], ids=["tuned", "public"])


@pytest.fixture
def run(tmp_path):
    folder = tmp_path / "kernels"
    shutil.copytree(Path(jit.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "caller.py").write_text(CALLER)

    def run(value, **environment):
        if not (folder / "callee.py").exists() or value not in (folder / "callee.py").read_text():
            (folder / "callee.py").write_text(CALLEE.format(value))
        environment = {**os.environ, "NUMBA_CACHE_DIR": "", **environment}
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, text=True, capture_output=True, check=True
        )

    return run


@pytest.mark.slow
@BOTH_PATHS
def test_a_changed_callee_reaches_its_caller_wherever_the_cache_is(run, tmp_path, checked):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": checked}
    results = [run(value, **environment).stdout for value in "112"]
    assert results == ["1 0\n", "1 1\n", "2 0\n"]


@pytest.mark.slow
@BOTH_PATHS
def test_kernels_run_where_no_cache_can_be_written(run, tmp_path, checked):
    (tmp_path / "kernels" / "__pycache__").touch()
    done = run("1", HOME=os.devnull, XDG_CACHE_HOME=os.devnull, NUMBA_BOUNDSCHECK=checked)
    assert done.stdout == "1 0\n" and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:50], lambda data: bytes(len(data))])
def test_a_damaged_cache_is_made_again(run, tmp_path, suffix, damage):
    run("1")
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    assert [(done.stdout, done.stderr) for done in (run("1"), run("1"))] == [("1 0\n", ""), ("1 1\n", "")]


@pytest.mark.slow
def test_a_damaged_cache_of_the_public_path_is_made_again(run, tmp_path):
    run("1", NUMBA_BOUNDSCHECK="1")
    (index,), (data,) = tmp_path.rglob("caller*.nbi"), tmp_path.rglob("callee*.nbc")
    index.write_bytes(index.read_bytes()[:50])
    data.write_bytes(bytes(data.stat().st_size))
    assert run("1", NUMBA_BOUNDSCHECK="1").stdout == "1 0\n"
