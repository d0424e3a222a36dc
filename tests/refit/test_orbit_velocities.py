"""`--epoch-rv`: the joint fit, and velocities as people have them."""

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import QTable
from astropy.time import Time
from binaries import (
    PRERELEASE,
    injected,
    made_up_cadences,
    normalised_errors,
    radial_velocity,
    velocities_for,
)

import agisdb
from agisdb.arguments import table_input
from agisdb.errors import InputError
from agisdb.refit.orbits.velocities import read_epoch_rv

BH3, GAIA_4 = 4318465066420528000, 1457486023639239296
CLEAR = {"periods": (200, 900), "eccentricities": (0.2, 0.6), "sizes": (10, 20)}
HEADER = "source_id,obs_time_rv,radial_velocity,radial_velocity_error\n"


def fit(rows, epoch_rv, model="orbit", **options):
    return agisdb.fit(rows, model=model, epoch_rv=epoch_rv, progress=False, **options).to_pandas()


@pytest.fixture(scope="module")
def binary():
    rows, truth = injected(made_up_cadences(1), 1, 0, inclination=60.0, **CLEAR)
    return rows, velocities_for(truth, zero_points=(0.0,)).to_pandas()


@pytest.mark.reference
def test_joint_fits_equal_those_of_kepmodel(shared, tmp_path):
    """Both files are read as they were published."""
    named = tmp_path / f"{GAIA_4}.dat"
    named.symlink_to(shared / "orbits" / "gaia4_rv.dat")
    both = pa.concat_tables(map(read_epoch_rv, (shared / "orbits" / "bh3_epochrv.dat", named)))
    found = fit(PRERELEASE, both, "auto").set_index("source_id")
    names = ["period", "eccentricity", "inclination", "parallax"]
    for source_id, values, errors in (
        (BH3, [4139, 0.7256, 110.593, 1.6660], [61, 0.0031, 0.065, 0.0059]),
        (GAIA_4, [575.67, 0.323, 120.2, 13.6249], [0.82, 0.011, 1.5, 0.0062]),
    ):
        row = found.loc[source_id]
        assert np.abs((row[names].to_numpy(float) - values) / errors).max() < 0.05
        assert [row[f"{name}_error"] for name in names] == pytest.approx(errors, rel=0.05)


def test_velocities_decide_the_node_and_give_zero_points(caplog):
    rows, truth = injected(made_up_cadences(), 4, 1, pos_ascending_node=250.0, **CLEAR)
    found = fit(rows, velocities_for(truth, zero_points=(20.0, -5.0)))
    assert not caplog.text and np.abs(found.pos_ascending_node - 250).max() < 5
    assert np.abs(list(normalised_errors(found, truth).values())).max() < 3.5
    assert (found.rv_instruments == "spectrograph 0; spectrograph 1").all()
    for place, row in found.iterrows():
        assert np.abs((row.rv_zero_points - [20, -5]) / row.rv_zero_points_error).max() < 3.5
        orbit = {name: values[place] for name, values in truth.items()}
        amplitude = np.ptp(radial_velocity(np.linspace(0, orbit["period"], 2000), orbit)) / 2
        assert abs(row.semi_amplitude_primary - amplitude) < 3.5 * row.semi_amplitude_primary_error


def test_velocities_find_orbits_that_the_transits_hardly_show():
    rows, truth = injected(made_up_cadences(), 12, 3, sizes=(0.05, 0.3), parallax=100.0)
    velocities = velocities_for(truth, count=30)
    found, noise = fit(rows, velocities), velocities["noise"].to_numpy().reshape(12, 30)
    assert (found.astrometric_chi2_al + found.rv_chi2 < truth["chi2"] + np.sum(noise**2, axis=1)).all()


def test_jitter_excuses_small_errors_but_not_wrong_times(binary, caplog):
    rows, velocities = binary
    error = velocities.radial_velocity_error[0]
    found = fit(rows, velocities.assign(radial_velocity_error=error / 20), jitter=True)
    assert found.rv_jitter[0] == pytest.approx(error, rel=0.4) and not caplog.text
    assert fit(rows, velocities.eval("obs_time_rv = obs_time_rv / 2"), jitter=True).flag_rv_misfit[0]


@pytest.mark.parametrize(
    "factors, shift, message",
    [
        ((1, 1), -1802.5, "time scale may be wrong"),
        ((0.001, 0.001), 0, "declared as m/s"),
        ((0.5, 0.5), 0, "companion may be luminous"),
        ((1, 200), 0, "errors are in m/s"),
    ],
)
def test_velocities_that_contradict_the_astrometry_get_a_warning(binary, caplog, factors, shift, message):
    rows, velocities = binary[0], binary[1].copy()
    velocities[["radial_velocity", "radial_velocity_error"]] *= np.array(factors)
    velocities["obs_time_rv"] += shift
    fit(rows, velocities)
    assert len(caplog.records) == 1 and message in caplog.text


def test_undeclared_metres_get_a_warning_and_leave_the_orbit_right(caplog):
    rows, truth = injected(made_up_cadences(1), 1, 0, parallax=200.0, inclination=60.0, **CLEAR)
    velocities = velocities_for(truth, zero_points=(0.0,)).to_pandas()
    velocities[["radial_velocity", "radial_velocity_error"]] *= 1000
    found = fit(rows, velocities)
    assert "probably in m/s" in caplog.text and found.rv_amplitude_ratio[0] == pytest.approx(1000, rel=0.1)
    assert np.abs(list(normalised_errors(found, truth).values())).max() < 3.5


def test_velocities_that_are_not_used_get_a_warning(binary, caplog):
    rows, velocities = binary
    assert fit(rows, velocities.assign(source_id=5)).rv_n_obs.isna().all() and "none is used" in caplog.text
    single, _ = injected(made_up_cadences(1), 1, 0, semi_major_axis=0.0)
    assert fit(single, velocities, "auto").solution_type[0] == "5p" and "shows no orbit" in caplog.text


FORMS = {
    "archive.csv": f"{HEADER}{BH3},2802.5,1.5,0.25\n{BH3},2900,,\n{BH3},2812.5,-2,0.5\n{BH3},2812.5,-2,0.5\n",
    "arrays.csv": f'{HEADER}{BH3},"(2802.5, 2900, 2812.5)","(1.5, NaN, -2)","(0.25, NaN, 0.5)"\n',
    "paper.csv": f"SOURCE_ID;BJD;RV [M/S];e_RV [M/S]\n{BH3};2458000;1500;250\n{BH3};2458010;-2000;500\n",
    f"{BH3}.rdb": "rjd\tvrad\tsvrad\n---\t----\t-----\n58000\t1.5\t0.25\n58010\t-2\t0.5\n",
    f"radvel_{BH3}.txt": "time mnvel errvel\n2458000 1500 250\n2458010 -2000 500\n",
    f"{GAIA_4}.csv": f"source_id,mjd,rv,rv_err\n{BH3},57999.5,1.5,0.25\n{BH3},58009.5,-2,0.5\n",
}
EXPECTED = {
    "source_id": [BH3, BH3],
    "obs_time_rv": [2802.5, 2812.5],
    "radial_velocity": [1.5, -2],
    "radial_velocity_error": [0.25, 0.5],
    "instrument": ["", ""],
}


@pytest.mark.parametrize("name", FORMS)
def test_files_of_velocities_are_read(tmp_path, name):
    (tmp_path / name).write_text(FORMS[name])
    assert read_epoch_rv(tmp_path / name).to_pydict() == EXPECTED


def test_spaces_make_no_new_instrument(tmp_path):
    rows = [
        f"{BH3},{2800 + k},1.5,0.25,{name}" for k, name in enumerate(["HARPS N", "HARPS\xa0N", "HARPS  N "])
    ]
    (tmp_path / "rv.csv").write_text("\n".join([f"{HEADER.strip()},instrument", *rows]), encoding="utf-8")
    assert read_epoch_rv(tmp_path / "rv.csv")["instrument"].to_pylist() == ["HARPS N"] * 3


def test_tables_in_memory_are_read():
    quantities = {
        "obs_time_rv": Time([2458000, 2458010], format="jd", scale="tcb"),
        "rv": [1500, -2000] * u.m / u.s,
        "rv_err": [0.25, 0.5] * u.km / u.s,
    }
    for table in (pd.DataFrame(EXPECTED), pa.table(EXPECTED), QTable(quantities, meta={"source_id": BH3})):
        assert read_epoch_rv(table_input(table, "epoch_rv")).to_pydict() == EXPECTED


@pytest.mark.parametrize(
    "text, message",
    [
        (f"{HEADER}1,2458000,1,1", "row 1: obs_time_rv = 2458000.0 is a Julian date"),
        (f"{HEADER}1,58000,1,1", "modified Julian date"),
        (f"{HEADER}1,2.4e17,1,1", "nanoseconds"),
        (f"{HEADER}1,2016.1,1,1\n1,2018.4,1,1", "look like years"),
        (f"{HEADER}1,2000,1,1\n1,2000,-338620,1", "row 2: radial_velocity = -338620.0 .* m/s"),
        (f'{HEADER}1,"(1, 2)","(1, 2)","(1, 1)"\n2,"(1, 2)","(1, 2)","(1, 0)"', "row 2: .* not above zero"),
        (f'{HEADER}1,"(1, 2)","(1, 2, 3)","(1, 1)"', "row 1: the arrays .* differ in length"),
        ("source_id,bjd,rv,rv_err\n1,8000,1,1", "another time scale: give whole BJDs"),
        ("bjd,rv,rv_err\n2458000,1,1", "put its source_id in the file's name"),
        ("source_id,rv,rv_err\n1,1,1", "missing column obs_time_rv"),
    ],
    ids=lambda text: text[-20:],
)
def test_slips_are_refused_with_their_cause(tmp_path, text, message):
    (tmp_path / "rv.csv").write_text(f"{text}\n")
    with pytest.raises(InputError, match=message):
        read_epoch_rv(tmp_path / "rv.csv")
