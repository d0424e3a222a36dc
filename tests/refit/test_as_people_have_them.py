"""One star, without noise, in the forms in which people hold epoch astrometry."""

import io
import logging
import zipfile

import astropy.units as u
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.io import fits, votable
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

import agisdb
from agisdb.formats.tables import read_table
from agisdb.refit.archive import merge

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

SOURCE_ID, DAY_NS = 4318465066420528128, 86_400 * 10**9


def star(source_id=SOURCE_ID, parallax=10.0):
    """30 transits of 3 CCDs, one row for each CCD."""
    rng = np.random.default_rng(3)
    days, angle, factor = (
        np.repeat(values, 3)
        for values in (np.arange(1700, 3500, 60), rng.uniform(-180, 180, 30), rng.integers(-40, 40, 30) / 64)
    )
    times, turn = days * DAY_NS + np.arange(90) % 3 * 5 * 10**9, np.radians(angle)
    motion = (times / DAY_NS / 365.25 - 7.5) * (20 * np.sin(turn) - 30 * np.cos(turn))
    columns = {"source_id": np.full(90, source_id), "obs_time_tcb": times, "obs_time_bary_corr": np.zeros(90)}
    columns |= {"centroid_pos_al": parallax * factor + motion, "centroid_pos_error_al": np.full(90, 0.125)}
    columns |= {"scan_pos_angle": angle, "parallax_factor_al": factor, "used_by_agis_al": np.ones(90, bool)}
    return Table(columns)


@pytest.fixture
def fit(caplog):
    """Checks the parallaxes, and returns the warnings."""

    def run(given, parallaxes=None):
        caplog.clear()
        found = agisdb.fit(given, model="5p", progress=False).to_pydict()
        expected = pytest.approx(parallaxes or {SOURCE_ID: 10}, abs=1e-6)
        assert dict(zip(found["source_id"], found["parallax"], strict=True)) == expected
        return " ".join(each.message for each in caplog.records if each.levelno >= logging.WARNING)

    return run


def written(table, path, **options):
    table.write(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.fits", {}),
        ("a.fits", {"serialize_method": "data_mask"}),
        ("a.ecsv", {"serialize_method": "data_mask"}),
        ("a.parquet", {}),
        ("a.csv", {}),
        ("a.xml", {"format": "votable", "tabledata_format": "binary2"}),
    ],
)
def test_what_lies_under_a_mask_is_not_fitted(fit, tmp_path, name, options):
    table, hidden = star(), np.arange(90) % 7 == 0
    table["centroid_pos_al"] = MaskedColumn(table["centroid_pos_al"] + 500 * hidden, mask=hidden)
    table["obs_time_tcb"] = MaskedColumn(table["obs_time_tcb"] + 10**16 * hidden[::-1], mask=hidden[::-1])
    assert not fit(written(table, tmp_path / name, **options)) + fit(table) + fit(table.to_pandas())


@pytest.mark.parametrize(
    "words",
    [("true", "false"), ("T", "F"), (1, 0), (1.0, 0.0), ("Y", "N"), ("yes", "no"), (b"T", b"F"), (1, None)],
)
def test_flags_in_any_coding(fit, words):
    rows, is_bad = star().to_pandas(), np.arange(90) % 5 == 0
    rows["centroid_pos_al"] += 3000 * is_bad
    rows["used_by_agis_al"] = [words[bad] for bad in is_bad.tolist()]
    assert not fit(rows)
    assert "no column used_by_agis_al" in agisdb_warnings(rows.drop(columns="used_by_agis_al"))


def agisdb_warnings(given):
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger("agisdb").addHandler(handler)
    try:
        agisdb.fit(given, progress=False)
    finally:
        logging.getLogger("agisdb").removeHandler(handler)
    return handler.stream.getvalue()


def test_what_is_not_needed_does_not_stop_a_fit_or_an_import(fit, tmp_path):
    table = star()
    table["matrix"], table["wave"], table["fov"] = np.ones((90, 2, 2)), np.full(90, 1j), np.full(90, "left")
    spectrum = fits.table_to_hdu(Table({"source_id": [7], "flux": [[1.0, 2.0]]}))
    units = [fits.PrimaryHDU(np.ones((4, 4))), spectrum, fits.table_to_hdu(table), spectrum.copy()]
    fits.HDUList(units).writeto(tmp_path / "star.fits")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as download:
        download.write(tmp_path / "star.fits", "EPOCH_ASTROMETRY-Gaia DR4 1.fits")
        download.writestr("XP_SAMPLED-Gaia DR4 1.csv", "wavelength,flux\n1,2\n")
        download.writestr("RVS-Gaia DR4 1.xml", "<VOTABLE><RESOURCE>")
        download.writestr("EPOCH_PHOTOMETRY-Gaia DR4 1.csv", "")
    assert "column fov" in fit(tmp_path / "all.zip")
    database = agisdb.import_files(tmp_path / "a.agis", tmp_path / "all.zip", progress=False)
    assert database.sql("SELECT count(matrix) FROM observations").fetchall() == [(90,)]


def test_nothing_leaks_from_one_table_to_the_next(fit, tmp_path):
    first, second = star(1, 10), star(2, 20)
    first["centroid_pos_al"] = (first["centroid_pos_al"] * u.mas).to("arcsec")
    first.meta["SOURCEID"] = first.columns.pop("source_id")[0]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, (first, second))]).writeto(tmp_path / "a.fits")
    assert not fit(tmp_path / "a.fits", {1: 10, 2: 20})
    del second["source_id"]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, (first, second))]).writeto(tmp_path / "b.fits")
    with pytest.raises(agisdb.InputError, match="missing column source_id"):
        fit(tmp_path / "b.fits")


@pytest.mark.slow
def test_further_columns_keep_their_unit_and_description(tmp_path):
    table = star()
    table["flux"] = Table.Column(np.arange(90.0), unit="electron/s", description="in the window")
    database = agisdb.import_files(tmp_path / "a.agis", written(table, tmp_path / "a.ecsv"), progress=False)
    database.export(tmp_path / "rows.ecsv", "observations")
    database.export(tmp_path / "epochs.ecsv", layout="epochs")
    for found in (
        database.table("observations"),
        *(Table.read(tmp_path / f"{n}.ecsv") for n in ("rows", "epochs")),
    ):
        assert (found["flux"].unit, found["flux"].description) == (u.electron / u.s, "in the window")
    table["flux"].unit = "Jy"
    with pytest.raises(agisdb.InputError, match="column flux: its unit is 'Jy', but 'electron / s'"):
        agisdb.import_files(database.path, table, progress=False)


def test_a_row_of_units_is_honoured_or_refused(fit, tmp_path):
    table = star()
    table["centroid_pos_al"] /= 1000
    table["scan_pos_angle"] = np.radians(table["scan_pos_angle"])
    header, rows = table.to_pandas().to_csv(index=False).split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{header}\n,Time[ns],s,Angle[arcsec],mas,[rad],-,\n{rows}")
    assert not fit(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(f"{header}\n,ns,s,pix,mas,rad,-,\n{rows}")
    with pytest.raises(agisdb.InputError, match="centroid_pos_al: its unit 'pix' cannot be converted to mas"):
        fit(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".parquet"])
def test_an_identifier_in_the_content_outranks_the_name(fit, tmp_path, suffix):
    table, name = star(), f"EPOCH_ASTROMETRY-Gaia DR4 {SOURCE_ID + 128}"
    del table["source_id"]
    assert not fit(written(table, tmp_path / (name + suffix)), {SOURCE_ID + 128: 10})
    table.meta["source_id"] = SOURCE_ID
    assert not fit(written(table, tmp_path / (name + suffix), overwrite=True))


def test_each_file_of_a_download_has_its_own_parameters(fit, tmp_path):
    for number in (1, 2, 3):
        file = votable.from_table(star(parallax=number)[star().colnames[1:]])
        given = {"name": "source_id", "datatype": "long", "value": SOURCE_ID + number}
        file.get_first_table().params.append(votable.tree.Param(file, **given))
        file.to_xml(str(tmp_path / f"Gaia DR4 {number}.xml"), tabledata_format="binary2")
    assert not fit(tmp_path, {SOURCE_ID + number: number for number in (1, 2, 3)})


def test_times_outside_the_mission_and_a_cut_result_get_a_word(fit):
    early = star()
    early["obs_time_tcb"] -= 1500 * DAY_NS
    assert "the year 2010.55, when Gaia did not observe" in agisdb_warnings(early)
    result = votable.from_table(star())
    result.resources[0].infos.append(votable.tree.Info(name="QUERY_STATUS", value="OVERFLOW"))
    assert "cut this result short" in fit(result)


HIPPARCOS = {
    "tool": "# HIP    MCE    NRES NC isol_n SCE  F2     F1\n# 27321  27251  111  1  5      0    -1.63  0\n#\n"
    "# IORB   EPOCH    PARF    CPSI    SPSI     RES   SRES\n"
    + "   133 -1.2445  0.6262 -0.9050 -0.4254   -0.23   0.80\n"
    * 3,
    "disc": " 27321  27251 111 1   5 0  -1.63  0\n" + " 133 -1.245  0.626 -0.9050 -0.4254  -0.23  0.80\n" * 3,
    "1997": "IH1   :    27321  Hipparcos Catalogue (HIP) identifier\nIH2   :     3.91  Magnitude\n"
    "ABCISSAE\nA1  | | IA3   | IA4   | IA5   | IA6   | IA7   | IA8    | IA9   |IA10\n"
    + " 133|F|-0.9053|-0.4248| 0.6270| 1.1264| 0.5285|   -2.50|   2.21|0.393\n"
    * 3,
}


@pytest.mark.parametrize("edition", HIPPARCOS)
def test_hipparcos_data_are_called_so(fit, tmp_path, edition):
    (tmp_path / "H027321.d").write_text(HIPPARCOS[edition])
    with pytest.raises(agisdb.InputError, match="Hipparcos intermediate data"):
        fit(tmp_path / "H027321.d")


def test_objects_give_the_catalogue_of_the_file(tmp_path):
    stars = {SOURCE_ID + 128 * n: star(SOURCE_ID + 128 * n, n) for n in range(3)}
    frame = pd.concat([each.to_pandas() for each in stars.values()])
    frame.to_parquet(tmp_path / "a.parquet")
    expected, arrow = agisdb.fit(tmp_path / "a.parquet"), pa.Table.from_pandas(frame, preserve_index=False)
    download = {"EPOCH_PHOTOMETRY-Gaia DR4 1.xml": [Table({"flux": [1.0]})]}
    for source_id, table in stars.items():
        element = votable.from_table(table[table.colnames[1:]]).get_first_table()
        download[f"EPOCH_ASTROMETRY-Gaia DR4 {source_id}.xml"] = [element]
    objects = [frame, frame.set_index("source_id"), frame.convert_dtypes(), Table.from_pandas(frame), arrow]
    objects += [arrow.to_reader(), duckdb.from_arrow(arrow), download, list(stars.values())]
    objects += [
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, stars.values())]),
        frame.to_dict("list"),
    ]
    for given in objects:
        assert agisdb.fit(given) == expected, type(given)
    database = agisdb.import_files(tmp_path / "a.agis", download, progress=False)
    assert database.status().n_observations == 270
    with pytest.raises(agisdb.InputError, match="files: expected a path, a DataFrame"):
        agisdb.fit(5)
    for given, cause in (
        (frame.source_id, "not a table of named"),
        (frame.to_dict("records"), "single value"),
    ):
        with pytest.raises(agisdb.InputError, match=cause):
            agisdb.fit(given)


@pytest.mark.parametrize("name", ["ipac", "mrt"])
def test_other_formats_of_astronomers_are_read_with_their_units(fit, tmp_path, name):
    table = star()
    table["centroid_pos_al"] = (table["centroid_pos_al"] * u.mas).to("arcsec")
    table["used_by_agis_al"] = table["used_by_agis_al"].astype(int)
    assert not fit(written(table, tmp_path / "a.txt", format=f"ascii.{name}"))


def test_quantities_and_times(fit):
    table = QTable(star())
    table["scan_pos_angle"] = (table["scan_pos_angle"] * u.deg).to("rad")
    table["obs_time_tcb"] = Time(2455197.5, table["obs_time_tcb"] / DAY_NS, format="jd", scale="tcb").tdb
    assert not fit(table)


def test_a_source_that_turns_up_again_is_fitted_whole(tmp_path, monkeypatch):
    frames = [star(n, n).to_pandas() for n in (1, 2, 3, 4)]
    expected = agisdb.fit(frames)
    monkeypatch.setattr(merge, "GROUP_OBSERVATIONS", 100)
    assert agisdb.fit([frames[0][:40], *frames[1:], frames[0][40:]]) == agisdb.fit(frames) == expected


@pytest.mark.slow
@pytest.mark.reference
def test_the_prerelease_gives_one_catalogue_from_all_that_holds_it(shared, tmp_path):
    (path,) = (shared / "dr4").glob("GAIA*.xml")
    element = votable.parse_single_table(path)
    table, expected = element.to_table(use_names_over_ids=True), agisdb.fit(path)
    frame = table.to_pandas()
    for given in (table, frame, {"EPOCH_ASTROMETRY_RAW.xml": [element]}, read_table(path, [])):
        assert agisdb.fit(given) == expected, type(given)
    frame.to_csv(tmp_path / "wrapped.csv")
    found = agisdb.fit(tmp_path / "wrapped.csv")  # NumPy prints 8 digits
    np.testing.assert_allclose(found["parallax"], expected["parallax"], atol=1e-5)
