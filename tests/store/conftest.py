import shutil

import pytest
from mission_folders import TINY

import agisdb


@pytest.fixture(scope="session")
def original(once):
    def make(path):
        database = agisdb.simulate(path, config=TINY, sources=300, threads=1)
        database.solve(iterations=2, threads=1)

    return once("two_iterations", make)


@pytest.fixture
def db(original, tmp_path):
    """A copy of a tiny mission after two iterations."""
    return agisdb.open(shutil.copytree(original.path, tmp_path / "a.agis"))
