"""Radial velocities as people have them."""

import logging
import zipfile

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import QTable, Table
from astropy.time import Time

from agisdb.errors import InputError
from agisdb.formats.side import column_choices
from agisdb.refit.orbits.velocity_table import read_epoch_rv

BH3, GAIA_4 = 4318465066420528000, 1457486023639239296
HEADER = "source_id,obs_time_rv,radial_velocity,radial_velocity_error\n"
IN_METRES = "2458000 1500 250\n2458010 -2000 500\n"
FORMS = {
    "archive.csv": f"{HEADER}{BH3},2802.5,1.5,0.25\n{BH3},2900,,\n{BH3},2812.5,-2,0.5\n{BH3},2812.5,-2,0.5\n",
    "arrays.csv": f'{HEADER}{BH3},"(2802.5, 2900, 2812.5)","(1.5, NaN, -2)","(0.25, NaN, 0.5)"\n',
    "whole.csv": f"{HEADER}{BH3},2458000,1.5,0.25\n{BH3},2458010,-2,0.5\n",
    "paper.csv": f"SOURCE_ID;BJD;RV [M/S];e_RV [M/S]\n{BH3};2458000;1500;250\n{BH3};2458010;-2000;500\n",
    f"{BH3}.rdb": "rjd\tvrad\tsvrad\n---\t----\t-----\n58000\t1.5\t0.25\n58010\t-2\t0.5\n",
    f"typed_{BH3}.rdb": "bjd\tvrad\tsvrad\nN\tN\tN\n58000\t1.5\t0.25\n58010\t-2\t0.5\n",
    f"radvel_{BH3}.txt": f"time mnvel errvel\n{IN_METRES}",
    f"suffix_{BH3}.txt": f"BJD_TDB rv_ms rv_err_ms\n{IN_METRES}",
    f"one_unit_{BH3}.txt": f"BJD RV(m/s) sigma\n{IN_METRES}",
    f"offset_{BH3}.csv": "BJD-2450000,RVel [m s^-1],e_RVel\n8000,1500,250\n8010,-2000,500\n",
    f"bracket_{BH3}.csv": "BJD (-2457000),Vr,e_Vr\n1000,1.5,0.25\n1010,-2,0.5\n",
    f"units_{BH3}.csv": "BJD,RV,σRV\n(-2450000),(m/s),(m/s)\n8000,1500,250\n8010,-2000,500\n",
    f"modified_{BH3}.csv": "Name,JD (modified),RV,RVC,e_RVC\nX 1,57999.5,9,1.5,0.25\nx1,58009.5,9,-2,0.5\n",
    "named.csv": f"Source,jd,rv,e_rv\nGaia DR3 {BH3},2458000,1.5,0.25\nGaia DR3 {BH3},2458010,-2,0.5\n",
    f"two_{BH3}.csv": "HJD,RV2,e_RV2,RV1,e_RV1\n2458000,,,1.5,0.25\n2458010,,,-2,0.5\n",
    f"flags_{BH3}.csv": "bjd,rv,rv_err,rv_validity_flag\n2458000,1.5,0.25,T\n2458001,9,1,F\n2458002,9,1,\n"
    "2458010,-2,0.5,T\n",
    f"vizier_{BH3}.tsv": "#Column\tDate\t(F9.4)\tJulian date minus 2450000\t[ucd=time.epoch]\n"
    "#Column\tW\t(F9.4)\tVelocity\t[ucd=spect.dopplerVeloc.opt]\n\nDate\tW\te_W\nd\tm/s\tm/s\n--\t--\t--\n"
    "8000\t1500\t250\n8010\t-2000\t500\n",
    f"{GAIA_4}.csv": f"source_id,mjd,rv,rv_err\n{BH3},57999.5,1.5,0.25\n{BH3},58009.5,-2,0.5\n",
    "esa_bh3.dat": "20114916805338633 2458000.0 1.5 0.25\n20114916805338634 2458010.0 -2 0.5\n",
}
EXPECTED = {
    "source_id": [BH3, BH3],
    "obs_time_rv": [2802.5, 2812.5],
    "radial_velocity": [1.5, -2],
    "radial_velocity_error": [0.25, 0.5],
    "component": [1, 1],
    "instrument": ["", ""],
}


def read(given, *columns):
    with column_choices(columns):
        return read_epoch_rv(given).table.to_pydict()


def saved(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("name", FORMS)
def test_files_are_read_and_get_no_warning(tmp_path, name, caplog):
    assert read(saved(tmp_path / name, FORMS[name])) == EXPECTED
    assert not caplog.text


def test_all_forms_in_one_folder_or_zip_count_once(tmp_path, caplog):
    (folder := tmp_path / "all").mkdir()
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, text in (FORMS | {"ReadMe.txt": "These are velocities."}).items():
            archive.write(saved(folder / name, text), name)
    for given in (folder, tmp_path / "all.zip", str(folder / "*.csv"), [folder / "paper.csv", EXPECTED]):
        assert read(given) == EXPECTED
    assert not caplog.text


def test_tables_in_memory_are_read():
    quantities = {
        "bjd": Time([2458000, 2458010], format="jd", scale="tcb"),
        "rv": [1500, -2000] * u.m / u.s,
        "rv_err": [0.25, 0.5] * u.km / u.s,
    }
    for table in (pd.DataFrame(EXPECTED), pa.table(EXPECTED), QTable(quantities, meta={"source_id": BH3})):
        assert read(table) == EXPECTED


@pytest.mark.parametrize("suffix", ["vot", "ecsv", None])
def test_columns_are_found_by_their_ucds(tmp_path, suffix):
    table = Table(
        {"a": [2458000.0, 2458010], "b": [1500.0, -2000] * u.m / u.s, "c": [0.25, 0.5] * u.km / u.s}
    )
    for name, ucd in zip("abc", ("time.epoch", "phys.veloc", "stat.error;phys.veloc"), strict=True):
        table[name].meta["ucd"] = ucd
    if suffix:
        table.write(tmp_path / f"rv.{suffix}", format="votable" if suffix == "vot" else None)
    assert read(tmp_path / f"rv.{suffix}" if suffix else table, f"source_id={BH3}") == EXPECTED


def test_both_lines_of_a_binary_are_read_from_columns_or_from_rows(tmp_path):
    wide = read(
        saved(tmp_path / f"a{BH3}.csv", "bjd,RVa [m/s],e_RVa,RVb,e_RVb\n2458000,1500,250,-2000,500\n")
    )
    long = read(saved(tmp_path / f"b{BH3}.csv", "bjd,rv,e_rv,comp\n2458000,1.5,0.25,A\n2458000,-2,0.5,B\n"))
    assert wide == long and (wide["radial_velocity"], wide["component"]) == ([-2, 1.5], [2, 1])


def test_calendar_dates_are_utc(tmp_path):
    path = saved(tmp_path / f"{BH3}.csv", "date,rv,rv_err\n2017-09-03T12:00:00,1,1\n")
    assert read(path)["obs_time_rv"] == pytest.approx([Time("2017-09-03T12:00").tcb.jd - 2455197.5], abs=1e-8)


def test_a_citation_is_no_source_id_and_dates_alone_are_doubted(tmp_path, caplog):
    rows = "".join(f"Lee 2020,2017-09-0{day},1,1\n" for day in (1, 2, 3))
    assert read(saved(tmp_path / f"{BH3}.csv", f"Source,Date,rv,e_rv\n{rows}"))["source_id"] == [BH3] * 3
    assert "--column instrument=Source" in caplog.text and "no time of day" in caplog.text


def test_one_line_says_what_was_taken_and_assumed(tmp_path, caplog):
    caplog.set_level(logging.INFO, "agisdb")
    read(saved(tmp_path / f"{BH3}.csv", "bjd,vrad,svrad\n58000,1.5,0.25\n"))
    (said,) = caplog.messages
    assert "radial_velocity from vrad in km/s (assumed)" in said and "start at JD 2458000.000" in said


def test_each_file_of_a_source_has_its_own_zero_point(tmp_path):
    paths = [saved(tmp_path / f"{name}.csv", f"{HEADER}1,{day},1,1\n") for day, name in enumerate(["a", "b"])]
    assert read([*paths, saved(tmp_path / "c.csv", f"{HEADER}2,5,1,1\n")])["instrument"] == ["a", "b", ""]


@pytest.mark.slow
def test_spaces_make_no_new_instrument(tmp_path):
    rows = [f"1,{2800 + k},1.5,0.25,{name}" for k, name in enumerate(["HARPS N", "HARPS\xa0N", "HARPS  N "])]
    path = saved(tmp_path / "rv.csv", "\n".join([f"{HEADER.strip()},ins_name", *rows]))
    assert read(path)["instrument"] == ["HARPS N"] * 3


def test_a_spectrum_under_two_names_counts_once_with_the_smaller_error(caplog):
    days = np.array([10.0, 20, 30])
    rows = {"source_id": [1] * 7, "obs_time_rv": [*days, *(days + 69 / 86400), 40], "rv": [1.0] * 7}
    found = read(rows | {"rv_err": [1.0] * 3 + [2.0] * 4, "tel": ["z"] * 3 + ["a"] * 4})
    assert found["instrument"] == ["z", "z", "z", "a"] and "3 velocities" in caplog.text


@pytest.mark.parametrize(
    "name, role", [("facility", "instrument"), ("Spec", "instrument"), ("bad_flag", "rv_validity_flag")]
)
def test_a_column_that_may_play_a_role_is_not_dropped_in_silence(tmp_path, caplog, name, role):
    path = saved(tmp_path / "rv.csv", f"{HEADER.strip()},{name}\n1,2800,1,1,1\n")
    read(path)
    assert f"--column {role}={name}; if not, --column {role}=none" in caplog.text
    caplog.clear()
    for choice in (name, "none"):
        read(path, f"{role}={choice}")
    assert not caplog.text


@pytest.mark.parametrize(
    "text, message, cure",
    [
        (
            "t,rv,e_rv\n57999.5,1.5,0.25\n58009.5,-2,0.5",
            "row 1, column t: .* half a day",
            "obs_time_rv=t[mjd]",
        ),
        ("bjd,rv,e_rv\n8000,1.5,0.25\n8010,-2,0.5", "what was subtracted", "obs_time_rv=bjd[jd-2450000]"),
        ("bjd,S,e_S\n2458000,1.5,0.25\n2458010,-2,0.5", "missing columns radial_v", "radial_velocity=NAME"),
        (IN_METRES, "no header row", "radial_velocity=col2[m/s]"),
        (
            "bjd rv rv_err\n" + IN_METRES,
            "row 2, column rv_err: 500.0 is too large",
            "radial_velocity_error=rv_err[m/s]",
        ),
    ],
    ids=["mjd", "offset", "name", "no header", "metres"],
)
def test_a_refusal_shows_the_option_that_cures_it(tmp_path, text, message, cure):
    path = saved(tmp_path / f"{BH3}.csv", f"{text}\n")
    with pytest.raises(InputError, match=message) as refusal:
        read(path)
    assert cure in str(refusal.value)
    assert read(path, cure.replace("NAME", "S")) == EXPECTED


@pytest.mark.parametrize(
    "text, columns, message",
    [
        (f"{HEADER}1,58000,1,1", [], "modified Julian date"),
        (f"{HEADER}1,2.4e17,1,1", [], "nanoseconds"),
        (f"{HEADER}1,2016.1,1,1\n1,2018.4,1,1", [], "look like years"),
        (f"{HEADER}1,2000,1,1\n1,2000,-338620,1", [], "row 2, column radial_velocity: -338620.0 .* m/s"),
        (
            f'{HEADER}1,"(1, 2)","(1, 2)","(1, 1)"\n2,"(1, 2)","(1, 2)","(1, 0)"',
            [],
            "row 2, .* not above zero",
        ),
        (f'{HEADER}1,"(1, 2)","(1, 2, 3)","(1, 1)"', [], "row 1: the arrays .* differ in length"),
        ("bjd,rv,rv_err\n2458000,1,1", [], "put its source_id in the file's name"),
        (
            "Name,bjd,rv,e_rv\nA,2458000,1,1\nB,2458001,1,1",
            ["source_id=5"],
            "row 2, column Name: 'B' differs",
        ),
        ("source_id,rv,rv_err\n1,1,1", [], "missing column obs_time_rv"),
        (f"{HEADER}1,1,1,1", ["radial_velocity=RVel"], "has no column RVel; it has source_id"),
        (f"{HEADER}1,1,1,1", ["radial_velocty=x"], "no role radial_velocty; did you mean radial_velocity"),
        (f"{HEADER}1,1,1,1", ["prior.ra=x"], "reads no table prior"),
        (f"{HEADER}1,1,1,1", ["radial_velocity"], "write ROLE=NAME"),
        (f"{HEADER}1,1,1,1", ["radial_velocity=[mas]"], "cannot be converted to km/s"),
    ],
    ids=lambda text: str(text)[-20:],
)
def test_slips_are_refused_with_their_cause(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path / "rv.csv", f"{text}\n"), *columns)


def test_a_fault_among_many_files_names_its_file_and_row(tmp_path):
    for number in range(300):
        saved(tmp_path / f"{number}.csv", f"{HEADER}{number},1,1,1\n{number},2,1,{int(number != 277)}\n")
    with pytest.raises(InputError, match=r"277\.csv, row 2, column radial_velocity_error"):
        read(tmp_path)
