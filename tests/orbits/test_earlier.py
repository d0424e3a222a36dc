"""Orbits with a Hipparcos prior, whose catalogue is fitted to abscissae in plain NumPy."""

import numpy as np
import posteriors
import pyarrow as pa
import pytest
from binaries import made_up_cadences
from epoch_cases import FIVE, design

import agisdb

LONG = (100, 1e5)


def drawn(count, years, size_mas, seed=0):
    periods, sizes = (365.25 * years, 365.26 * years), (size_mas, 1.001 * size_mas)
    return posteriors.drawn_from_the_prior(made_up_cadences(4, 70), count, seed, periods, sizes, "planets")


def fit(rows, prior, model="orbit", **options):
    periods = LONG if prior is None else None  # A prior widens the default.
    return agisdb.fit(rows, model=model, periods=periods, prior=prior, progress=False, **options).to_pandas()


@pytest.mark.parametrize("with_velocities", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_orbit_is_closed_with_honest_errors(with_velocities):
    rows, truth = drawn(8 if with_velocities else 30, 25, 40)
    more = {"epoch_rv": posteriors.velocities_from_the_prior(truth, 8, 0.3)} if with_velocities else {}
    found, alone = fit(rows, posteriors.hipparcos(truth), **more), fit(rows, None, **more)
    assert found.period_error.median() < min(0.02 * 9131, alone.period_error.median() / 3)
    # An eccentric orbit of half the period often fits as well, and the true one is then the second.
    is_alias = found.period < 6000
    assert is_alias.mean() < 0.3 and np.allclose(found.second_period[is_alias], 9131, rtol=0.1)
    for name in ("period", "semi_major_axis", "pmra"):
        errors = ((found[name] - truth[name]) / found[f"{name}_error"])[~is_alias]
        assert 0.4 < np.median(np.abs(errors)) < 1.1, name
    assert (found.prior_dof == 5).all() and 2.5 < found.prior_chi2.mean() < 7


def test_position_and_motion_are_means_over_the_mission():
    """At 1991.25 the star is several errors from those means, and moves at another speed."""
    rows, truth = drawn(20, 5, 15)
    prior = posteriors.hipparcos(truth, visits=300, error_mas=6.0)
    orbits, days = {name: values[:, None] for name, values in truth.items()}, np.array([-9588.3, -9587.3])
    speed = np.diff(posteriors.offsets(days, orbits)[0])[:, 0] * 365.25 + truth["pmra"]
    assert np.median(np.abs(speed - prior["pmra"]) / prior["pmra_error"]) > 5
    found = fit(rows, prior)
    assert (
        found.prior_chi2.mean() < 5
        and np.max(np.abs(found.period - truth["period"]) / found.period_error) < 3.5
    )
    assert found.period_error.median() < 0.9 * fit(rows, None).period_error.median()


def test_auto_finds_a_companion_that_shows_only_against_the_prior(caplog):
    rows, truth = drawn(3, 25, 1e-9)
    prior = posteriors.hipparcos(truth).to_pydict()
    # The first star accelerates too little for the epoch astrometry to see, and the last has no prior.
    prior["dec"][0] += 0.03 * 26.25**2 / 2 / 3.6e6
    prior["pmdec"][0] -= 0.03 * 26.25
    curved = rows["centroid_pos_al"].to_numpy() + 0.03 * design(rows)[:, 6] * (np.arange(len(rows)) < 210)
    rows = rows.drop_columns("centroid_pos_al").append_column("centroid_pos_al", [curved])
    found = fit(rows, pa.table(prior)[:2], "auto", posterior=True)
    assert list(fit(rows, None, "auto").solution_type) == ["5p"] * 3
    assert list(found.solution_type) == ["7p", "5p", "5p"] and list(found.flag_prior_only) == [
        True,
        False,
        None,
    ]
    assert found.accel_dec[0] == pytest.approx(0.03, abs=0.008) and found.period_p16[0] > 1500
    assert "shows only against the prior" in caplog.text
    joint = agisdb.fit(rows, prior=pa.table(prior)[:2], progress=False).to_pandas()
    assert list(found.loc[1, [*FIVE, "prior_chi2"]]) == pytest.approx(
        list(joint.loc[1, [*FIVE, "prior_chi2"]])
    )


def test_a_prior_that_no_companion_explains_is_warned_of(caplog):
    rows, truth = drawn(1, 25, 1e-9)
    prior = posteriors.hipparcos(truth).to_pydict()
    prior["parallax"][0] += 30
    assert list(fit(rows, pa.table(prior), "auto").solution_type) == ["5p"]
    assert "disagree" in caplog.text


def test_a_near_star_needs_a_velocity_and_takes_the_priors(caplog):
    rows, truth = drawn(1, 25, 1e-9)
    years, fast = design(rows)[:, 3:5], np.array([500.0, 0.0, 5000.0])
    path = design(rows)[:, 2:5] @ fast
    dates = np.sum(years * design(rows)[:, :2], axis=1)
    shrink = 1 + dates * 0.5 * 100 / 977_792  # 100 km/s at 2 pc
    rows = rows.drop_columns("centroid_pos_al").append_column(
        "centroid_pos_al", [rows["centroid_pos_al"].to_numpy() + path / shrink]
    )
    assert fit(rows, None).false_alarm_probability[0] < 1e-6 and "near and fast" in caplog.text
    caplog.clear()
    given = {
        "ref_epoch": [1991.25],
        "parallax": [510.0],
        "parallax_error": [10.0],
        "radial_velocity": [100.0],
    }
    found = fit(rows, pa.table({"source_id": truth["source_id"], **given}))
    assert found.false_alarm_probability[0] > 0.01 and "near and fast" not in caplog.text


def test_without_a_reference_point_the_motion_still_counts():
    rows, truth = drawn(6, 25, 40)
    found = fit(rows.drop_columns(["ra0", "dec0"]), posteriors.hipparcos(truth))
    assert (found.prior_dof == 3).all() and found.prior_chi2.max() < 15
    assert found.period_error.median() < fit(rows, None).period_error.median()
