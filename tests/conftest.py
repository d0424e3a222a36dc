import gc
import itertools
import os
import shutil
from collections import namedtuple
from pathlib import Path

import pytest
from workers import made_once, slow_first

import agisdb
from agisdb.commands import main
from agisdb.config import overlay

Result = namedtuple("Result", "status out err")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure():
    # The workers occupy every core, and a second thread of BLAS would spend its time spinning for one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        items[:] = slow_first(items, config.workerinput["workercount"])


def pytest_collection_finish():
    gc.freeze()  # what the imports made need not be searched for cycles again and again


def pytest_runtest_setup(item):
    if item.get_closest_marker("reference") and not SHARED.is_dir():
        reason = "the reference data are not in ../shared/data"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data. Tests that use it carry the marker `reference`."""
    return SHARED


@pytest.fixture(scope="session")
def once(request, tmp_path_factory):
    """Gives a copy of the database that `make(path)` creates. That runs once for a name, in any worker."""
    base = tmp_path_factory.getbasetemp()
    common = base.parent if hasattr(request.config, "workerinput") else base

    def copy(name, make):
        original = made_once(common / f"{name}.agis", make)
        return agisdb.open(shutil.copytree(original, tmp_path_factory.mktemp(name) / original.name))

    return copy


@pytest.fixture(scope="session")
def solved_demo(once):
    """The demo mission, solved with the defaults. It is shared, so tests that write use `demo_copy`."""
    return once("demo", lambda path: agisdb.simulate(path).solve())


@pytest.fixture
def demo_copy(solved_demo, tmp_path):
    return agisdb.open(shutil.copytree(solved_demo.path, tmp_path / "copy.agis"))


@pytest.fixture
def tiny(tmp_path):
    """Simulates about the smallest mission that can be solved; settings are laid over its own."""
    numbers = itertools.count()

    def simulate(config=None, sources=300, **options):
        settings = overlay({"simulation": {"years": 1.5}, "attitude": {"order": 4}}, config or {})
        path = tmp_path / f"tiny{next(numbers)}.agis"
        return agisdb.simulate(path, config=settings, sources=sources, **options)

    return simulate


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit status, output and messages."""

    def run(*arguments):
        capsys.readouterr()
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
        return Result(status, *capsys.readouterr())

    return run
