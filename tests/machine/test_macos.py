"""Against stand-ins for the system libraries of macOS."""

import ctypes
import os
import struct
import subprocess
import sys
import threading
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

import agisdb
from agisdb.engine import executor, memory
from agisdb.machine import children, macos


@pytest.fixture
def libraries(monkeypatch):
    """The system libraries of a Mac, by the name of their file."""
    found, usual = {}, ctypes.CDLL

    def load(path, *arguments, **options):
        return found.get(Path(path or "").name) or usual(path, *arguments, **options)

    monkeypatch.setattr(macos, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(macos, "ctypes", SimpleNamespace(**vars(ctypes) | {"CDLL": load}))
    macos._library.cache_clear()
    yield found
    macos._library.cache_clear()


def test_the_limit_is_held_against_the_memory_now_and_not_its_peak(libraries):
    footprints = iter([9 * 10**9, 10**6])

    def proc_pid_rusage(process, version, record):
        """It fills a rusage_info_v0: an identifier, seven counts, the footprint and two times."""
        assert (process, version) == (os.getpid(), 0)
        struct.pack_into("16s10Q", record, 0, b"", *[10**12] * 7, next(footprints), 10**12, 10**12)
        return 0

    libraries["libproc.dylib"] = SimpleNamespace(proc_pid_rusage=proc_pid_rusage)
    with pytest.raises(agisdb.AgisError, match="holds 9,000 MB"):
        memory.refuse_excess(2 * 10**6, "this process")
    memory.refuse_excess(2 * 10**6, "this process")


def test_accelerate_gets_one_thread_in_the_caller_and_in_the_pool(libraries, monkeypatch):
    setting = threading.local()

    def is_single(_=None):
        return getattr(setting, "value", 0)

    libraries["Accelerate"] = SimpleNamespace(
        BLASGetThreading=is_single, BLASSetThreading=lambda value: setattr(setting, "value", value)
    )
    monkeypatch.setattr(executor, "_pool", executor._pool.__wrapped__)
    with executor.one_blas_thread():
        assert is_single() and list(executor.Threads(2).map(is_single, range(4))) == [1] * 4
    assert not is_single()


def test_an_older_accelerate_is_limited_through_the_environment(monkeypatch):
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    script = """import atexit, os, sys, types, agisdb.__main__ as start
start.macos.sys = types.SimpleNamespace(platform="darwin")
atexit.register(lambda: print(os.environ["VECLIB_MAXIMUM_THREADS"], "numpy" in sys.modules))
start.main()"""
    said = subprocess.check_output([sys.executable, "-c", script, "--version"], text=True)
    assert said.endswith("\n1 False\n") and children.environment()["VECLIB_MAXIMUM_THREADS"] == "1"


@pytest.mark.parametrize(
    ("system", "processor", "newest"),
    [("darwin", "x86_64", "0.62.1"), ("darwin", "arm64", "0.63.0"), ("linux", "x86_64", "0.63.0")],
)
def test_an_intel_mac_gets_a_numba_that_has_wheels_for_it(system, processor, newest):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    machine, versions = {"sys_platform": system, "platform_machine": processor}, ["0.62.1", "0.63.0", "1.0"]
    for each in map(Requirement, project["dependencies"]):
        if each.name == "numba" and (each.marker is None or each.marker.evaluate(machine)):
            versions = list(each.specifier.filter(versions))
    assert versions[-1] == newest
