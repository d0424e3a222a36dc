import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from agisdb.analysis.frame.catalogues import align_catalogue, match_reference, rotate_catalogue
from agisdb.analysis.frame.fit import fit_frame
from agisdb.analysis.frame.reference import read_catalogue, read_reference
from agisdb.analysis.frame.rotation import FrameRotation
from agisdb.errors import InputError

CATALOGUE = pa.table(
    {
        "source_id": [2**62 + 1, 2**62 + 2, 2**62 + 3, 2**62 + 4],
        "iers_name": ["0001+001", None, "0003+003 ", None],
        "ref_epoch": [2016.0] * 4,
        "ra": [0.0, 100.0, 200.0, None],
        "dec": [0.0, 40.0, -50.0, None],
        "pmra": [0.0, 0.0, None, None],
        "pmdec": [0.0, 0.0, None, None],
        "ra_error": [0.1, 0.2, 0.3, None],
        "dec_error": [0.4, 0.5, 0.6, None],
        "ra_dec_corr": [0.5, 0.1, None, None],
        "note": ["a", "b", "c", "d"],
    }
)


def matched(**columns):
    return [
        source - 2**62 for source in match_reference(CATALOGUE, pa.table(columns))["source_id"].to_pylist()
    ]


def test_matching_goes_by_identifier_then_name_then_position():
    assert matched(source_id=[2**62 + 2, 7], ra=[0.0, 0.0], dec=[0.0, 0.0]) == [2]
    assert matched(source_id=[7], iers_name=["IERS B0003+003"], ra=[0.0], dec=[0.0]) == [3]
    assert matched(source_id=[2**62 + 2, None], ra=[0.0, 359.9999], dec=[0.0, 0.0]) == [2, 1]
    assert matched(ra=[100.0, 200.0], dec=[40.001, -50.0002]) == [3]
    assert matched(ra=[0.0], dec=[-0.01], pmra=[0.0], pmdec=[360.0], ref_epoch=[1916.0]) == [1]
    assert matched(source_id=[7]) == []


def test_a_source_keeps_only_its_closest_counterpart():
    reference = pa.table({"ra": [0.0, 0.0], "dec": [2e-4, 1e-4]})
    assert match_reference(CATALOGUE, reference)["dec"].to_pylist() == [1e-4]


def test_a_quarter_turn_about_a_source_swaps_its_errors():
    turned = rotate_catalogue(CATALOGUE, FrameRotation([90 * 3.6e6, 0, 0], [0, 0, 0], 2016), 2016)
    assert [turned[name][0].as_py() for name in ("ra_error", "dec_error", "ra_dec_corr")] == pytest.approx(
        [0.4, 0.1, -0.5]
    )
    assert turned.schema == CATALOGUE.schema
    assert [column.null_count for column in turned.columns] == [
        column.null_count for column in CATALOGUE.columns
    ]


@pytest.mark.parametrize("dropped", [[], ["source_id"], ["source_id", "iers_name"]])
def test_a_rotated_file_is_brought_back(tmp_path, dropped):
    rotated = rotate_catalogue(CATALOGUE, FrameRotation([10, -20, 30], [1, 2, -3], 2016), 2016).drop_columns(
        dropped
    )
    pq.write_table(rotated, tmp_path / "catalogue.parquet")
    pq.write_table(CATALOGUE.slice(0, 3), tmp_path / "reference.parquet")
    aligned, fit = align_catalogue(tmp_path / "catalogue.parquet", tmp_path / "reference.parquet")
    assert fit.rotation.orientation_mas == pytest.approx([-10, 20, -30], abs=1e-5)
    assert fit.rotation.spin_mas_yr == pytest.approx([-1, -2, 3], abs=1e-5)
    assert aligned.column_names == rotated.column_names
    assert aligned["dec"].to_pylist() == pytest.approx(CATALOGUE["dec"].to_pylist(), abs=1e-12)


def test_no_match_and_mixed_epochs_are_refused(tmp_path):
    (tmp_path / "reference.csv").write_text("ra,dec\n50,50\n")
    (tmp_path / "mixed.csv").write_text("ra,dec,ref_epoch\n50,50,2016\n60,60,2015.5\n")
    pq.write_table(CATALOGUE, tmp_path / "catalogue.parquet")
    with pytest.raises(InputError, match="no source can be compared"):
        align_catalogue(tmp_path / "catalogue.parquet", tmp_path / "reference.csv")
    with pytest.raises(InputError, match=r"the file has 2015\.5, 2016"):
        align_catalogue(tmp_path / "mixed.csv", tmp_path / "reference.csv")


@pytest.mark.slow
@pytest.mark.reference
def test_gaia_dr2_against_icrf3(shared):
    paths = shared / "catalogues" / "gaiadr2-aux-iers.fits", shared / "catalogues" / "icrf3sx.txt"
    aligned, fit = align_catalogue(*paths)
    assert (fit.n_position, len(aligned)) == (2818, 2820)
    assert 1000 * fit.rotation.orientation_mas == pytest.approx([-26, 34, 1], abs=10)
    again = fit_frame(aligned, match_reference(aligned, read_reference(paths[1]).table), 2015.5)
    assert np.abs([again.rotation.orientation_mas, again.rotation.spin_mas_yr]).max() < 1e-5


@pytest.mark.reference
def test_positions_find_the_counterparts_that_names_do(shared):
    catalogue = read_catalogue(shared / "catalogues" / "gaiadr2-aux-iers.fits")
    icrf = read_reference(shared / "catalogues" / "icrf3sx.txt").table
    by_name, by_position = (
        match_reference(catalogue, table) for table in (icrf, icrf.drop_columns("iers_name"))
    )
    assert set(by_name["source_id"].to_pylist()) <= set(by_position["source_id"].to_pylist())
