import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dense_normals import system_of

from agisdb.analysis.frame import solution as frame
from agisdb.analysis.frame.reference import read_reference
from agisdb.analysis.frame.rotation import FrameRotation
from agisdb.engine.executor import Threads
from agisdb.store.folder import writing
from agisdb.store.state import read_state

AXIS = np.array([0.6, -0.48, 0.64])


def turn(database, orientation_mas, spin_mas_yr):
    with writing(database.path) as writer:
        rotation = FrameRotation(orientation_mas, spin_mas_yr, writer.state.settings.mission.ref_epoch)
        writer.commit(frame.rotated(writer.state, rotation, writer, Threads(1)))


def residuals_mas(database):
    query = "SELECT residual_al, residual_ac FROM residuals"
    return np.column_stack(database.sql(query).to_arrow_table().columns)


def test_a_rotation_changes_the_residuals_only_through_aberration(demo_copy):
    before = residuals_mas(demo_copy)
    turn(demo_copy, AXIS, np.zeros(3))
    largest = np.nanmax(np.abs(residuals_mas(demo_copy) - before))
    assert 0.5e-4 < largest < 1.1e-4  # the observer's speed is 1.03e-4 of light's at most


def test_the_normal_equations_do_not_see_the_frame(solved_demo):
    """Against vectors of the same numbers, with their signs drawn at random."""
    system = system_of(solved_demo)
    null = np.zeros((6, system.unknowns.size))
    null[:, : system.unknowns.n_attitude] = system.estimate.attitude.null_vectors(
        system.state.settings.mission.ref_epoch
    )
    typical = null * np.random.default_rng(1).choice([-1, 1], null.shape)
    sizes = np.linalg.norm(system.operator.multiply(np.vstack([null, typical])), axis=1)
    assert (sizes[:6] < 2e-4 * sizes[6:]).all()


def test_rotate_undoes_a_rotation(cli, demo_copy):
    query = "SELECT delta_ra, delta_dec, delta_pmra, delta_pmdec FROM errors ORDER BY source_id"
    before = np.column_stack(demo_copy.sql(query).to_arrow_table().columns)
    turn(demo_copy, 30 * AXIS, -2 * AXIS)
    fit = demo_copy.rotate()
    assert fit["value"].to_numpy() == pytest.approx([*(-30 * AXIS), *(2 * AXIS)], abs=1e-4)
    assert np.column_stack(demo_copy.sql(query).to_arrow_table().columns) == pytest.approx(before, abs=1e-4)
    assert "acceleration_z" in cli("rotate", demo_copy.path, "--acceleration").out
    assert "acceleration_z" in cli("rotate", demo_copy.path).out
    assert "acceleration_z" not in cli("rotate", demo_copy.path, "--no-acceleration").out


def test_a_reference_of_positions_alone_is_matched_and_stored(demo_copy, tmp_path):
    quasars = demo_copy.sql(
        "SELECT source_id, true_ra + 5 / 3.6e6 AS ra, true_dec AS dec FROM errors WHERE is_quasar LIMIT 60"
    ).to_arrow_table()
    pq.write_table(quasars.drop_columns("source_id"), tmp_path / "radio.parquet")
    fit = demo_copy.rotate(tmp_path / "radio.parquet")
    assert (np.abs(fit["value"].to_numpy() - [0, 0, -5, 0, 0, 0]) < 5 * fit["error"].to_numpy()).all()
    assert read_state(demo_copy.path).tables["reference"]["source_id"].equals(quasars["source_id"])


def test_what_the_reference_cannot_fix_has_no_error(demo_copy, tmp_path, caplog):
    pq.write_table(demo_copy.sql("SELECT source_id FROM reference").to_arrow_table(), tmp_path / "q.parquet")
    fit = demo_copy.rotate(tmp_path / "q.parquet")
    assert fit["error"].is_null().to_pylist() == [True] * 3 + [False] * 3
    assert "does not fix orientation_x" in caplog.text


def test_bad_input_is_named(cli, demo_copy, tmp_path):
    strangers = tmp_path / "strangers.parquet"
    pq.write_table(pa.table({"source_id": [-5]}), strangers)
    with writing(demo_copy.path) as writer:
        writer.commit(writer.state.with_tables(reference=None))
    for arguments, message in [
        ([demo_copy.path], "has no reference sources"),
        ([demo_copy.path, "--reference", strangers], "no source matches"),
        ([demo_copy.path, "--out", tmp_path / "out.csv"], "rotated in place"),
        ([strangers], "give --reference and --out"),
    ]:
        result = cli("rotate", *arguments)
        assert result.status == 2 and message in result.err


@pytest.mark.slow
@pytest.mark.reference
def test_a_database_reads_icrf3_as_distributed(tiny, shared, tmp_path):
    icrf = shared / "catalogues" / "icrf3sx.txt"
    sky = read_reference(icrf).table.select(["ra", "dec"]).take(np.arange(0, 4500, 30))
    pq.write_table(sky, tmp_path / "sky.parquet")
    database = tiny({"simulation": {"sky": str(tmp_path / "sky.parquet")}, "calibration": []}, sources=150)
    database.solve("S", iterations=1)
    database.rotate(icrf)
    assert len(database.sql("FROM reference")) == 150


@pytest.mark.slow
@pytest.mark.reference
def test_a_catalogue_file_is_aligned_to_icrf3(cli, shared, tmp_path):
    folder, out = shared / "catalogues", tmp_path / "aligned.fits"
    for path, expected_uas, within in (
        (folder / "gaiadr2-aux-iers.fits", [-26, 34, 1], 10),
        (out, [0] * 3, 0.1),
    ):
        result = cli("rotate", path, "--reference", folder / "icrf3sx.txt", "--out", out, "--format", "csv")
        values = [1000 * float(line.split(",")[1]) for line in result.out.splitlines()[1:4]]
        assert values == pytest.approx(expected_uas, abs=within)
