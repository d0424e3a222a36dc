"""Priors in a global solution, whose frame they set."""

import shutil
from itertools import combinations

import numpy as np
import pytest
from dense_normals import dense_covariance
from scipy.spatial.transform import Rotation

import agisdb
from agisdb.models.propagation import propagate
from agisdb.models.sphere import ra_dec, triad
from agisdb.store.files import read_table

NAMES = ["ra", "dec", "parallax", "pmra", "pmdec"]
DELTAS, TOTALS = [f"delta_{name}" for name in NAMES], [f"{name}_error_total" for name in NAMES]
SETTINGS = {
    "simulation": {"years": 1.5, "quasar_fraction": 0.1, "inject": []},
    "attitude": {"order": 4},
    "calibration": [],
}
QUICK = {"weights": "formal", "tolerance_mas": 1e-5}
TURN_MAS = np.array([3.0, -2.0, 1.0])


def earlier(database, years, error_mas, turn_mas=(0, 0, 0)):
    """The truth of every third source, so many years before and in a turned frame."""
    query = "SELECT source_id, ref_epoch, radial_velocity, COLUMNS('^true_(ra|dec|pa.*|pm.*)$') AS '\\1' "
    table = database.sql(query + "FROM errors JOIN catalogue USING (source_id) ORDER BY 1").to_arrow_table()
    rows = propagate(table, table["ref_epoch"][0].as_py() - years).to_pandas()[::3].copy()
    turn = Rotation.from_rotvec(np.divide(turn_mas, 3.6e6), degrees=True)
    rows["ra"], rows["dec"] = ra_dec(turn.apply(triad(rows.ra, rows.dec)[2]))
    zeros = {f"{a}_{b}_corr": 0.0 for a, b in combinations(NAMES, 2)}
    return rows.assign(**{f"{name}_error": error_mas for name in NAMES}, **zeros)


def rows_of(database):
    return database.sql("FROM catalogue JOIN errors USING (source_id) ORDER BY source_id").df()


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return agisdb.simulate(tmp_path_factory.mktemp("priors") / "start.agis", config=SETTINGS, sources=200)


@pytest.fixture(scope="module")
def prior(start):
    return earlier(start, 1, 0.05, TURN_MAS)


@pytest.fixture(scope="module")
def joint(start, prior):
    database = agisdb.open(shutil.copytree(start.path, start.path.with_name("joint.agis")))
    last = database.solve(prior=prior, threads=1, **QUICK)
    assert (last.stop_reason, last.step) == ("converged", "two-level") and last.iteration < 9
    return database


@pytest.fixture
def copy(tmp_path):
    return lambda database: agisdb.open(shutil.copytree(database.path, tmp_path / "copy.agis"))


@pytest.mark.slow
def test_the_solution_takes_the_frame_of_its_prior(joint, prior):
    rows = rows_of(joint)
    p, q, r = triad(rows.ra, rows.dec)
    shifts = np.array([(axis * np.cross(TURN_MAS, r)).sum(axis=1) for axis in (p, q)])
    assert np.std(rows[DELTAS[:2]] - shifts.T, axis=0).max() < 0.1
    assert list(rows.source_id[rows.prior_dof == 5]) == list(prior.source_id) and rows.prior_chi2.max() < 30
    assert joint.status().prior.endswith("for 67 sources") and not joint.status().cautions
    with pytest.raises(agisdb.InputError, match="in the frame of its prior"):
        joint.rotate()


@pytest.mark.slow
def test_a_stopped_solve_goes_on_with_its_prior_to_the_same_answer(start, prior, joint, copy):
    database = copy(start)
    database.solve(prior=prior, scheme="hybrid", iterations=4, **QUICK)
    assert database.solve(scheme="hybrid", **QUICK).stop_reason == "converged"
    assert (rows_of(database)[DELTAS] - rows_of(joint)[DELTAS]).abs().max(axis=None) < 2e-4


@pytest.mark.slow
def test_total_errors_are_those_of_the_dense_inverse(joint, prior, copy):
    (source_ids, dense, _), database = dense_covariance(joint), copy(joint)
    exact = database.covariance(source_ids[:3])["covariance"].to_numpy().reshape(15, 15)
    errors = np.sqrt(dense.diagonal())
    assert np.abs((exact - dense[:15, :15]) / np.outer(errors[:15], errors[:15])).max() < 1e-3
    database.covariance(probes=64)
    forecast = agisdb.forecast(config=SETTINGS, sources=200, prior=prior, total=True, probes=64).to_pandas()
    for table in (rows_of(database), forecast):
        ratios = table.set_index("source_id").loc[source_ids, TOTALS] / errors.reshape(-1, 5)
        assert np.abs(ratios.median() - 1).max() < 0.03
        assert np.abs(ratios - 1).max(axis=None) < 3 / np.sqrt(2 * 64)  # three standard errors of 64 probes


@pytest.mark.slow
def test_quasars_keep_the_turns_that_they_know_better(start, copy):
    """Positions of 1 mas, 25 years before, fix the orientation now to 3 mas. Their turn becomes a spin."""
    database = copy(start)
    assert (
        database.solve(prior=earlier(start, 25, 1.0, 10 * TURN_MAS / 3), **QUICK).stop_reason == "converged"
    )
    rows = rows_of(database)
    assert rows[DELTAS[:2]].std().max() < 0.1 and rows[DELTAS[3:]].std().min() > 0.15


@pytest.mark.slow
def test_a_prior_raises_the_format_version_until_it_is_dropped(joint, copy, cli):
    database = copy(joint)
    versions = [read_table(joint.path / "state.duckdb", "meta")["format_version"][0].as_py()]
    assert cli("solve", database.path, "--blocks", "S", "--weights", "formal", "--prior", "none").status == 0
    versions.append(read_table(database.path / "state.duckdb", "meta")["format_version"][0].as_py())
    assert versions == [3, 2] and "prior_chi2" not in database.sql("FROM catalogue").columns
    assert (rows_of(database).pmra_error >= rows_of(joint).pmra_error * (1 - 1e-9)).all()


def test_what_cannot_be_done_is_refused_before_any_pass(start, prior, monkeypatch):
    monkeypatch.setattr("agisdb.database.solve", None)
    with pytest.raises(agisdb.InputError, match="matches none of the 200 sources"):
        start.solve(prior=prior.assign(source_id=np.arange(len(prior))))
    with pytest.raises(agisdb.InputError, match="degrees from the source"):
        start.solve(prior=prior.assign(ra=prior.ra / 15))
    with pytest.raises(agisdb.InputError, match="jacobi"):
        start.solve(prior=prior, order="jacobi", scheme="si")
    assert start.status().prior is None
