import shutil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest
from binaries import injected, made_up_cadences, radial_velocity, thinned
from epoch_cases import FIRST_ID, design, saved

import agisdb
from agisdb.refit.archive import merge


class Sample(NamedTuple):
    """Sources 0 to 2 orbit, 3 and 4 accelerate, 5 and 6 are single, and 7 has only ten transits."""

    path: object
    rows: pa.Table
    truth: dict
    epoch_rv: pa.Table  # of source 0, from two instruments, and of source 5
    ids: list

    def rows_of(self, number):
        return self.rows.filter(self.rows["source_id"].to_numpy() == self.ids[number])


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    cadences, rng = made_up_cadences(7), np.random.default_rng(5)
    cadences.append(thinned(cadences[0], 10, rng))
    rows, truth = injected(cadences, 8, 1, periods=(100, 900), eccentricities=(0.2, 0.6), sizes=(10, 20))
    single, _ = injected(cadences, 8, 1, semi_major_axis=0.0)
    number = (rows["source_id"].to_numpy() - FIRST_ID) // 128
    curved = single["centroid_pos_al"].to_numpy() + np.select(
        [number == 3, number == 4], [design(rows)[:, 5:] @ each for each in ([1, -1, 0, 0], [1, 0, 1, 2])]
    )
    centroids = np.where(number < 3, rows["centroid_pos_al"], curved)
    rows = rows.drop_columns("centroid_pos_al").append_column("centroid_pos_al", [centroids])
    rows = rows.append_column("used_by_agis_al", [np.arange(len(rows)) % 17 > 0])
    rows = rows.append_column("ra0", [10.0 * number]).append_column("dec0", [5.0 * number])
    days, names = rng.uniform(-900, 2000, 32), np.tile(["b", "a"], 16)
    speed = radial_velocity(days, {name: values[0] for name, values in truth.items()})
    epoch_rv = {
        "source_id": truth["source_id"][np.repeat([0, 5], [30, 2])],
        "obs_time_rv": days + 7.5 * 365.25,
        "radial_velocity": speed + np.where(names == "a", 20.0, -7.0) + rng.normal(0, 0.05, 32),
        "radial_velocity_error": np.full(32, 0.05),
        "instrument": names,
    }
    path = saved(rows, tmp_path_factory.mktemp("sample") / "epochs.parquet")
    return Sample(path, rows, truth, pa.table(epoch_rv), truth["source_id"].tolist())


@pytest.fixture(scope="session")
def imported(sample):
    """In three partitions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merge, "GROUP_OBSERVATIONS", 560)
        return agisdb.import_files(sample.path.with_name("imported.agis"), sample.path)


@pytest.fixture(scope="session")
def searched(sample, imported):
    """It is shared, so tests that write use `copy_of`."""
    database = agisdb.open(shutil.copytree(imported.path, sample.path.with_name("searched.agis")))
    database.solve(model="auto", epoch_rv=sample.epoch_rv, threads=1)
    return database


@pytest.fixture
def copy_of(tmp_path):
    return lambda database, name="copy.agis": agisdb.open(shutil.copytree(database.path, tmp_path / name))
