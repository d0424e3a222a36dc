import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dense_normals import dense_covariance, system_of
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

import agisdb
from agisdb.analysis.covariance import exact as covariance
from agisdb.models.sphere import triad
from agisdb.store.folder import writing
from agisdb.store.state import read_state

NAMES = ("ra", "dec", "parallax", "pmra", "pmdec")
TOTALS = ", ".join(f"{name}_error_total" for name in NAMES)
PROBES = 64
SETTINGS = {
    "simulation": {"years": 1.5, "reference_error_mas": 0.1},
    "attitude": {"order": 4},
    "calibration": [
        {"preset": "large_scale_al", "basis": {"legendre": "mu", "degree": 0}, "interval_days": 600}
    ],
}


@pytest.fixture(scope="module")
def mission(once):
    """Solved for gamma too, with a tenth of its sources secondary."""

    def make(path):
        database = agisdb.simulate(path, config=SETTINGS, sources=200)
        database.select(target=180)
        assert database.solve("SACG", tolerance_mas=1e-4).stop_reason == "converged"

    return once("covariance", make)


@pytest.fixture(scope="module")
def dense(mission):
    return dense_covariance(mission)


@pytest.fixture
def copy(mission, tmp_path):
    return agisdb.open(shutil.copytree(mission.path, tmp_path / "copy.agis"))


def rows_of(database, columns, source_ids):
    order = pa.table({"source_id": source_ids, "place": np.arange(len(source_ids))})
    query = f"SELECT {columns} FROM catalogue JOIN wanted USING (source_id) ORDER BY place"
    return np.column_stack(database.sql(query, wanted=order).to_arrow_table().columns)


def alignment(database, source_ids):
    """Written out: the sources' change by a turn, the turn by their errors, and the reference's variances."""
    ra, dec, primary = rows_of(database, "ra, dec, astrometric_primary_flag", source_ids).T
    p, q, _ = triad(ra, dec)
    null = np.zeros((len(ra), 5, 6))
    null[:, 0, :3], null[:, 1, :3], null[:, 3, 3:], null[:, 4, 3:] = -q, p, -q, p
    null, reference = null.reshape(-1, 6), read_state(database.path).tables.get("reference")
    noise, weight = np.zeros(len(null)), np.diag(np.repeat(primary, 5))
    least_norm = np.linalg.pinv(weight @ null)
    if reference is not None:
        is_reference = np.isin(source_ids, reference["source_id"])
        if "ra" in reference.column_names:
            noise = np.outer(is_reference, [0.1**2, 0.1**2, 0, 0, 0]).ravel()
        compared = [0, 1, 3, 4] if noise.any() else [3, 4]
        blocks = np.zeros((len(ra), 5, 5))
        for k in np.flatnonzero(is_reference):
            own = formal_covariance(database, source_ids[k]) + np.diag(noise[5 * k : 5 * k + 5])
            blocks[k][np.ix_(compared, compared)] = np.linalg.inv(own[np.ix_(compared, compared)])
        weight = block_diag(*blocks)
    fit = np.linalg.pinv(null.T @ weight @ null) @ null.T @ weight
    return null, fit + least_norm - fit @ null @ least_norm, noise


def in_frame(database, dense):
    """The dense covariance after a least-squares alignment."""
    null, fit, noise = alignment(database, dense[0])
    fitted = null @ fit
    left = np.eye(len(null)) - fitted
    return left @ dense[1] @ left.T + (fitted * noise) @ fitted.T


def formal_covariance(database, source_id):
    (row,) = database.sql(f"FROM catalogue WHERE source_id = {source_id}").to_arrow_table().to_pylist()
    correlation = np.array([[row.get(f"{a}_{b}_corr", 0.0) for b in NAMES] for a in NAMES])
    errors = np.array([row[f"{name}_error"] for name in NAMES])
    return (correlation + correlation.T + np.eye(5)) * np.outer(errors, errors)


def chosen_places(database, source_ids):
    """The best source, a secondary one, and a reference source."""
    error, primary = rows_of(database, "parallax_error, astrometric_primary_flag", source_ids).T
    quasars = database.sql("SELECT source_id FROM errors WHERE is_quasar").fetchnumpy()["source_id"]
    places = [error.argmin(), primary.argmin(), np.isin(source_ids, quasars).argmax()]
    return np.array(list(dict.fromkeys(places)))


@pytest.mark.slow
@pytest.mark.parametrize("frame", ["positions", "non-rotating", "none"])
def test_joint_covariance_matches_the_dense_pseudo_inverse(copy, dense, frame):
    with writing(copy.path) as writer:
        full = writer.state.tables["reference"]
        reference = {"positions": full, "non-rotating": full.select(["source_id"]), "none": None}[frame]
        writer.commit(writer.state.with_tables(reference=reference))
    places = chosen_places(copy, dense[0])
    index = (5 * places[:, None] + np.arange(5)).ravel()
    expected = in_frame(copy, dense)[np.ix_(index, index)]
    table = copy.covariance(dense[0][places])
    assert table["source_id"].to_pylist()[:: 5 * len(index)] == list(dense[0][places])
    found, errors = table["covariance"].to_numpy().reshape(expected.shape), np.sqrt(expected.diagonal())
    assert np.abs((found - expected) / np.outer(errors, errors)).max() < 1e-3


@pytest.mark.parametrize(("name", "weighted"), [("parallax", False), ("pmra", True)])
def test_variance_of_a_mean_matches_the_dense_pseudo_inverse(mission, dense, name, weighted):
    dec, values, errors = rows_of(mission, f"dec, {name}, {name}_error", dense[0]).T
    weights = (dec > 10) * errors ** (-2 * weighted)
    weights /= weights.sum()
    own = slice(NAMES.index(name), None, 5)
    (row,) = mission.covariance(mean=name, where="dec > 10 -- north", weighted=weighted).to_pylist()
    assert (row["n_sources"], row["mean"]) == ((dec > 10).sum(), pytest.approx(weights @ values))
    assert row["error"] == pytest.approx(np.linalg.norm(weights * errors))
    expected = weights @ in_frame(mission, dense)[own, own] @ weights
    assert row["error_total"] ** 2 == pytest.approx(expected, rel=1e-3)


@pytest.fixture(scope="module")
def probed(mission, once):
    def make(path):
        database = agisdb.open(shutil.copytree(mission.path, path))
        database.covariance(probes=PROBES)

    return once("probed", make)


@pytest.mark.slow
def test_totals_of_calibration_and_basic_angle_approach_the_dense_inverse(probed, dense):
    table = probed.sql("FROM calibration ORDER BY parameter").df()
    own = slice(-2 - len(table), -2)
    matrix, solved = dense[2][own, own], (table.status == "ok").to_numpy()
    ratios = table.error_total[solved] / np.sqrt(matrix.diagonal()[solved])
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * PROBES)
    added = np.mean(table.error_total[solved] ** 2 - table.error[solved] ** 2)
    assert added == pytest.approx(np.mean(matrix.diagonal()[solved] - table.error[solved] ** 2), rel=0.15)
    assert table.error_total[~solved].isna().all()
    weights = (2 * table.fov * table.strip.str.startswith("AF")).to_numpy(float)
    weights /= np.count_nonzero(weights)
    ((formal, total),) = probed.sql("SELECT error, error_total FROM basic_angle").fetchall()
    assert total == pytest.approx(np.sqrt(weights @ matrix @ weights), rel=2 / np.sqrt(2 * PROBES))
    assert total > 1.1 * formal


@pytest.mark.slow
def test_totals_of_the_attitude_approach_the_dense_inverse(probed, dense):
    system, (_, fit, noise) = system_of(probed), alignment(probed, dense[0])
    knots, count = system.unknowns.knots, len(noise) + system.unknowns.n_attitude
    splines = BSpline.design_matrix(knots.middles_ns * 1e-9, knots.times_ns * 1e-9, knots.order - 1)
    angles = np.kron(splines.toarray(), np.eye(3))
    by_sources = -angles @ system.unknowns.setup.null_vectors.T @ fit
    functions = np.hstack([by_sources, angles])
    variances = np.sum(functions @ dense[2][:count, :count] * functions, axis=1) + by_sources**2 @ noise
    table = probed.sql("FROM attitude ORDER BY knot LIMIT " + str(splines.shape[0])).df()
    for axis, expected in zip("xyz", np.sqrt(variances).reshape(-1, 3).T, strict=True):
        ratios = table[f"error_{axis}_total"] / expected
        assert ratios.mean() == pytest.approx(1, abs=0.02)
        assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * PROBES)
    assert (table.error_z_total / table.error_z).mean() > 1.1


@pytest.mark.slow
def test_probes_approach_the_dense_pseudo_inverse(probed, dense):
    copy, probes, expected = probed, PROBES, in_frame(probed, dense)
    ratios = rows_of(copy, TOTALS, dense[0]) / np.sqrt(expected.diagonal()).reshape(-1, 5)
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.03)
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * probes)
    state = read_state(copy.path)
    assert state.tables["global_totals"].to_pylist() == [
        {"name": "gamma_minus_one", "error_total": pytest.approx(np.sqrt(dense[2][-2, -2]), rel=1e-3)}
    ]
    r = triad(*rows_of(copy, "ra, dec", dense[0]).T)[2]
    first, second = np.triu_indices(len(r), 1)
    apart = np.degrees(np.arccos((r[first] * r[second]).sum(axis=1)))
    deviations = []
    for row in copy.sql("FROM parallax_covariance").to_arrow_table().to_pylist():
        inside = (apart >= row["separation_min_deg"]) & (apart < row["separation_max_deg"])
        assert row["n_pairs"] == inside.sum()
        mean = expected[2::5, 2::5][first[inside], second[inside]].mean()
        deviations.append((row["covariance_mas2"] - mean) / row["covariance_error_mas2"])
    assert len(deviations) > 85 and np.abs(deviations).max() < 4


@pytest.mark.slow
def test_totals_depend_on_the_seed_but_not_on_threads_or_batches(copy, dense, monkeypatch):
    def totals(**options):
        copy.covariance(probes=3, **options)
        return rows_of(copy, TOTALS, dense[0])

    first = totals(threads=2)
    monkeypatch.setattr(covariance, "MOST_NUMBERS", 20_000)
    assert totals(threads=1) == pytest.approx(first, rel=1e-6)
    assert totals(seed=1) != pytest.approx(first, rel=1e-2)
    copy.select()
    assert not read_state(copy.path).has("totals")
    for view in ("attitude", "calibration", "basic_angle"):
        assert not [name for name in copy.sql(f"FROM {view}").columns if name.endswith("_total")]


@pytest.mark.slow
@pytest.mark.reference
def test_totals_of_epoch_astrometry_are_the_formal_errors(shared, tmp_path):
    database = agisdb.import_files(tmp_path / "epochs.agis", shared / "dr4/agis/ten_sources_epochs.parquet")
    database.solve()
    database.covariance()
    source_ids = database.sql("SELECT source_id FROM catalogue WHERE status = 'ok'").fetchnumpy()["source_id"]
    formal = rows_of(database, TOTALS.replace("_total", ""), source_ids)
    assert rows_of(database, TOTALS, source_ids) == pytest.approx(formal, rel=1e-12)
    found = database.covariance(source_ids[:2])["covariance"].to_numpy().reshape(10, 10)
    assert found == pytest.approx(block_diag(*(formal_covariance(database, k) for k in source_ids[:2])), 1e-5)
    assert sum(database.select()["n_sources"].to_pylist()) == len(database.sql("FROM catalogue"))


@pytest.mark.slow
def test_command_prints_and_writes(cli, copy, dense, tmp_path):
    assert "parallax_error_total" in cli("covariance", copy.path, "--probes", 2).out
    out = tmp_path / "joint.parquet"
    assert cli("covariance", copy.path, "--sources", dense[0][3], "--out", out).status == 0
    assert pq.read_table(out)["correlation"].to_numpy().reshape(5, 5).diagonal() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sources", "7"], "has no source 7"),
        (["--sources", "1.5e9"], "give source_ids"),
        (["--sources", str(2**70)], "64-bit"),
        (["--sources", ""], "give 1 to"),
        (["--sources", "1", "--mean", "pmra"], "not both"),
        (["--mean", "ra"], "choose from parallax"),
        (["--mean", "parallax", "--where", "dec > 91"], "no source with a solution meets"),
        (["--mean", "parallax", "--where", "colour > 1"], "colour"),
        (["--mean", "parallax", "--where", "true) OR (true"], "where 'true) OR (true'"),
        (["--mean", "parallax", "--seed", "1"], "exact"),
        (["--where", "true"], "belong to a mean"),
        (["--probes", "1"], "probes must be from 2"),
        (["--out", "result.doc"], "suffix"),
        (["--format", "xml"], "unknown format"),
    ],
)
def test_bad_input_is_named(cli, mission, arguments, message):
    result = cli("covariance", mission.path, *arguments)
    assert result.status == 2 and message in result.err


@pytest.mark.slow
def test_a_solution_is_needed(cli, tiny):
    database = tiny(sources=150)
    for command in ("covariance", "rotate"):
        result = cli(command, database.path)
        assert result.status == 2 and "run `agisdb solve` first" in result.err
