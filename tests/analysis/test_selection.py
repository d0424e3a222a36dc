import shutil

import numpy as np
import pytest

import agisdb
from agisdb.analysis.selection import SKY_DEG2
from agisdb.models.healpix import pixel_of

BINARIES = {"fraction": 0.1, "semi_major_axis_mas": [2, 40]}
SETTINGS = {"simulation": {"years": 2.0, "binaries": BINARIES}, "calibration": []}
ROWS = """
    SELECT s.*, c.ra, c.dec, c.phot_g_mean_mag AS g, c.astrometric_excess_noise AS excess, c.status,
           c.astrometric_primary_flag, e.is_binary, e.normalised_parallax
    FROM selection s JOIN catalogue c USING (source_id) JOIN errors e USING (source_id) ORDER BY source_id
"""


@pytest.fixture(scope="module")
def galaxy(once):
    def make(path):
        database = agisdb.simulate(path, "galaxy", config=SETTINGS, sources=1200)
        database.solve(tolerance_mas=1e-3)

    return once("galaxy", make)


@pytest.fixture
def copy(galaxy, tmp_path):
    return agisdb.open(shutil.copytree(galaxy.path, tmp_path / "copy.agis"))


def per_source(database, expression):
    query = f"SELECT {expression} AS value FROM residuals JOIN catalogue USING (source_id)"
    return database.sql(f"{query} GROUP BY source_id ORDER BY source_id").fetchnumpy()["value"]


@pytest.mark.slow
def test_binaries_are_relegated_and_every_secondary_is_solved(copy, caplog):
    copy.select(min_density_deg2=2.5 * 48 / SKY_DEG2, level=1)
    last = copy.solve(tolerance_mas=1e-3)
    assert last.stop_reason == "converged"
    rows = copy.sql(ROWS).fetchnumpy()
    cells, primary = pixel_of(rows["ra"], rows["dec"], 1), rows["is_primary"]
    available = np.bincount(cells, minlength=48)
    assert (np.bincount(cells[primary], minlength=48) >= np.minimum(available, 3)).all()
    assert ("to choose from" in caplog.text) == (available.min() < 3)
    noisy = rows["is_binary"] & (rows["excess"] > 3 * per_source(copy, "median(sigma_al)"))
    assert noisy.sum() > 20 and np.mean(~primary[noisy]) >= 0.95
    assert primary[~rows["is_binary"]].mean() > 0.99
    assert set(rows["status"]) == {"ok"} and (rows["astrometric_primary_flag"] == primary).all()
    assert last.n_primary == primary.sum()


@pytest.mark.slow
def test_factor_and_weight_follow_their_definitions(copy):
    copy.select(noise_floor_mas=0.2)
    rows = copy.sql(ROWS).fetchnumpy()
    normal = np.hypot(per_source(copy, "median(sigma_al)"), 0.2)
    assert rows["relegation_factor"] == pytest.approx(np.hypot(1, rows["excess"] / normal), rel=1e-5)
    weight = per_source(copy, "avg(weight_al / (sigma_al ^ 2 + astrometric_excess_noise ^ 2))")
    assert rows["source_weight"] == pytest.approx(weight, rel=1e-5)


@pytest.mark.slow
def test_steps_agree_with_a_plain_loop(copy):
    bins = [(19.5, 21.0, 150), (15.0, 16.0, 1000)]
    copy.select(target=700, max_relegation=1.01, min_density_deg2=0.0115, level=1, magnitude_bins=bins)
    rows = copy.sql(ROWS).fetchnumpy()
    suitable, cells = rows["relegation_factor"] <= 1.01, pixel_of(rows["ra"], rows["dec"], 1)
    order = np.lexsort((-rows["source_weight"], np.where(suitable, 0, rows["relegation_factor"])))
    reasons = np.where(suitable, "not needed", "relegated").astype(object)
    taken = np.zeros(len(order), bool)
    quotas = [("density", cells == cell, 10) for cell in range(48)]
    quotas += [("magnitude", (rows["g"] >= low) & (rows["g"] < high), count) for low, high, count in bins]
    for reason, inside, count in [*quotas, ("weight", suitable, None)]:
        for row in order[inside[order] & ~taken[order]]:
            if (taken.sum() < 700) if count is None else (taken[inside].sum() < count):
                taken[row], reasons[row] = True, reason + ("" if suitable[row] else ", relaxed")
    assert len(set(reasons)) == 7 and taken.sum() == 700
    assert list(rows["reason"]) == list(reasons) and (rows["is_primary"] == taken).all()


def test_secondaries_get_their_first_solution_and_are_promoted(tiny):
    database = tiny({"calibration": []})
    database.select(target=240)
    database.solve(tolerance_mas=1e-3)
    rows = database.sql(ROWS).fetchnumpy()
    assert set(rows["relegation_factor"]) == {1.0} and rows["is_primary"].sum() == 240
    assert 0.7 < rows["normalised_parallax"][~rows["is_primary"]].std() < 1.4
    database.select()
    assert database.solve(iterations=1).n_primary == 300


@pytest.mark.slow
def test_command_counts_the_reasons(cli, copy):
    result = cli("select", copy.path, "--magnitude-bin", "0:1:5", "--target", 5000, "--format", "csv")
    assert result.status == 0 and "relegated" in result.out
    assert sum(int(line.rpartition(",")[2]) for line in result.out.splitlines()[1:]) == 1200
    assert "G = 0 to 1 has 0 sources" in result.err and "instead of 5,000" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--target", "0"], "1 or more"),
        (["--max-relegation", "nan"], "1 or more"),
        (["--level", "13"], "from 0 to 12"),
        (["--min-density-deg2", "-1"], "least density"),
        (["--magnitude-bin", "6-10"], "FROM:TO:NUMBER"),
        (["--magnitude-bin", "10:6:5"], "bright end"),
        (["--magnitude-bin", "6:10:5", "--magnitude-bin", "9:12:5"], "overlap"),
    ],
)
def test_bad_input_is_named(cli, galaxy, arguments, message):
    result = cli("select", galaxy.path, *arguments)
    assert result.status == 2 and message in result.err
