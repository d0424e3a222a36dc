"""In a folder whose numpy.py must not be run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from agisdb.compiling import _helper
from agisdb.machine import children

WORKER = """import sys, pathlib, distributed
from agisdb.engine.launch import open_executor
from agisdb.engine.resources import Resources
sys.path[:0] = ["", ".", str(pathlib.Path.cwd())]
with open_executor(Resources(workers=1), pathlib.Path.cwd()) as executor:
    print(list(executor.map(abs, [-1])))"""


@pytest.fixture
def trace(tmp_path, monkeypatch):
    """The file that numpy.py leaves if it is run."""
    (tmp_path / "numpy.py").write_text("open('was_run', 'w').close()\nraise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "was_run"


def test_the_compiling_process_of_a_notebook_does_not_run_it(trace, monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(sys, "path", ["", ".", str(trace.parent), *sys.path])
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[0])
    with _helper([]):
        assert started[0].wait() == 0
    assert not trace.exists()


def test_a_local_worker_of_a_notebook_does_not_run_it(trace):
    done = subprocess.run([sys.executable, "-P", "-c", WORKER], text=True, capture_output=True)
    assert done.stdout == "[1]\n" and not trace.exists(), done.stderr


def test_the_command_as_a_module_does_not_run_it(trace):
    done = subprocess.run([sys.executable, "-m", "agisdb", "status", "none"], text=True, capture_output=True)
    assert done.stderr.startswith("Error: ") and not trace.exists()


def test_a_child_finds_the_same_agisdb_as_its_parent(tmp_path, monkeypatch):
    (tmp_path / "agisdb").mkdir()
    (tmp_path / "agisdb" / "__init__.py").touch()
    monkeypatch.chdir(children.HOME)
    monkeypatch.setattr(sys, "path", ["", str(tmp_path)])
    assert children.environment()["PYTHONPATH"].split(os.pathsep) == [str(children.HOME), str(tmp_path)]


def test_no_other_file_starts_python():
    paths = Path(children.__file__).parents[1].rglob("*.py")
    starts = re.compile(r"sys\.executable|(import|from) multiprocessing|ProcessPoolExecutor")
    assert [path.name for path in paths if starts.search(path.read_text("utf-8"))] == ["children.py"]
