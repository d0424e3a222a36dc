"""`--epoch-rv`: the joint fit."""

import numpy as np
import pytest
from binaries import (
    PRERELEASE,
    injected,
    made_up_cadences,
    normalised_errors,
    radial_velocity,
    velocities_for,
)

import agisdb

BH3, GAIA_4 = 4318465066420528000, 1457486023639239296
CLEAR = {"periods": (200, 900), "eccentricities": (0.2, 0.6), "sizes": (10, 20)}


def fit(rows, epoch_rv, model="orbit", **options):
    return agisdb.fit(rows, model=model, epoch_rv=epoch_rv, progress=False, **options).to_pandas()


@pytest.fixture(scope="module")
def binary():
    rows, truth = injected(made_up_cadences(1), 1, 0, inclination=60.0, **CLEAR)
    return rows, velocities_for(truth, zero_points=(0.0,)).to_pandas()


@pytest.mark.slow
@pytest.mark.reference
def test_joint_fits_equal_those_of_kepmodel(shared, tmp_path):
    """Both files are read as they were published."""
    named = tmp_path / f"{GAIA_4}.dat"
    named.symlink_to(shared / "orbits" / "gaia4_rv.dat")
    both = [shared / "orbits" / "bh3_epochrv.dat", named]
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


@pytest.mark.slow
def test_velocities_find_orbits_that_the_transits_hardly_show():
    rows, truth = injected(made_up_cadences(), 12, 3, sizes=(0.05, 0.3), parallax=100.0)
    velocities = velocities_for(truth, count=30)
    found, noise = fit(rows, velocities), velocities["noise"].to_numpy().reshape(12, 30)
    assert (found.astrometric_chi2_al + found.rv_chi2 < truth["chi2"] + np.sum(noise**2, axis=1)).all()


@pytest.mark.slow
def test_jitter_excuses_small_errors_but_not_wrong_times(binary, caplog):
    rows, velocities = binary
    error = velocities.radial_velocity_error[0]
    found = fit(rows, velocities.assign(radial_velocity_error=error / 20), jitter=True)
    assert found.rv_jitter[0] == pytest.approx(error, rel=0.4) and not caplog.text
    assert fit(rows, velocities.eval("obs_time_rv = obs_time_rv / 2"), jitter=True).flag_rv_misfit[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "factors, shift, message",
    [
        ((1, 1), -1802.5, "time scale may be wrong"),
        ((0.001, 0.001), 0, "declared as m/s"),
        ((2, 2), 0, "companion may be luminous"),
        ((0.5, 0.5), 0, "lines may be blended"),
        ((1, 200), 0, "errors are in m/s"),
    ],
)
def test_velocities_that_contradict_the_astrometry_get_a_warning(binary, caplog, factors, shift, message):
    rows, velocities = binary[0], binary[1].copy()
    velocities[["radial_velocity", "radial_velocity_error"]] *= np.array(factors)
    velocities["obs_time_rv"] += shift
    fit(rows, velocities)
    assert len(caplog.records) == 1 and message in caplog.text


@pytest.mark.slow
def test_undeclared_metres_get_a_warning_and_leave_the_orbit_right(caplog):
    rows, truth = injected(made_up_cadences(1), 1, 0, parallax=200.0, inclination=60.0, **CLEAR)
    velocities = velocities_for(truth, zero_points=(0.0,)).to_pandas()
    velocities[["radial_velocity", "radial_velocity_error"]] *= 1000
    found = fit(rows, velocities)
    assert "probably in m/s" in caplog.text and found.rv_amplitude_ratio[0] == pytest.approx(1000, rel=0.1)
    assert np.abs(list(normalised_errors(found, truth).values())).max() < 3.5


@pytest.mark.slow
def test_velocities_that_are_not_used_get_a_warning(binary, caplog):
    rows, velocities = binary
    assert fit(rows, velocities.assign(source_id=5)).rv_n_obs.isna().all() and "none is used" in caplog.text
    single, _ = injected(made_up_cadences(1), 1, 0, semi_major_axis=0.0)
    assert fit(single, velocities, "auto").solution_type[0] == "5p" and "shows no orbit" in caplog.text
