import pytest

import agisdb

EFFECTS = [
    {"preset": "large_scale_al", "interval_days": 300},
    {"preset": "large_scale_ac"},
    {"name": "o'brien; --", "cells": ["fov"], "basis": ["nu_eff - 1.43", "sin(mu / 300)"]},
]


@pytest.fixture(scope="session")
def unfinished(once):
    """A small mission after three iterations: with downweights, features, and sums far from zero."""

    def make(path):
        config = {"simulation": {"years": 1.5}, "attitude": {"order": 4}}
        database = agisdb.simulate(path, config=config, sources=300, threads=1)
        database.solve("SACG", iterations=3, config={"calibration": EFFECTS}, threads=1)

    return once("unfinished", make)


@pytest.fixture(scope="session")
def refitted(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("query") / "epochs.agis"
    database = agisdb.import_files(path, shared / "dr4" / "GAIA_DR4_PRERELEASE_EPOCH_ASTROMETRY_RAW.xml")
    database.solve(threads=1)
    return database
