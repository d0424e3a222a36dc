"""What a joint fit allows for in the velocities, against plain NumPy."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from binaries import KM_S, injected, made_up_cadences, radial_velocity, true_anomaly_and_radius

import agisdb
from agisdb.refit import spool

STAR = {"period": 186.0, "eccentricity": 0.45, "inclination": 125.0, "parallax": 2.1, "semi_major_axis": 2.7}
DAYS = np.sort(np.random.default_rng(0).uniform(-900, 2000, 60))


def star(**changes):
    rows, truth = injected(made_up_cadences(1), 1, 0, **STAR | {"t_periastron": 30.0} | changes)
    return rows, {name: values[0] for name, values in truth.items()}


def fit(rows, orbit, km_s, error, jitter=False, **more):
    noise = np.random.default_rng(1).normal(size=len(DAYS))
    table = {"source_id": orbit["source_id"], "obs_time_rv": DAYS + 7.5 * 365.25, "rv": km_s + error * noise}
    table = pd.DataFrame(table | {"rv_err": error} | more)
    return agisdb.fit(rows, model="auto", epoch_rv=table, jitter=jitter, progress=False).to_pandas().iloc[0]


def test_light_time_matters_for_an_orbit_like_gaia_bh1s(caplog):
    rows, orbit = star()
    emitted = DAYS
    for _ in range(3):
        anomaly, radius = true_anomaly_and_radius(emitted, orbit)
        beyond_au = (
            2.7
            / 2.1
            * radius
            * np.sin(anomaly + np.radians(orbit["arg_periastron"]))
            * np.sin(np.radians(125))
        )
        emitted = DAYS - beyond_au * KM_S / 299792.458
    row = fit(rows, orbit, radial_velocity(emitted, orbit), 0.003)
    assert row.rv_light_time and abs(row.eccentricity - 0.45) < 3 * row.eccentricity_error
    assert row.rv_chi2 < 80 and not caplog.text


@pytest.mark.parametrize("share, is_fitted", [(0, False), (1, False), (-3, True)])
def test_the_secular_acceleration_is_in_or_out_and_any_other_trend_is_fitted(share, is_fitted, caplog):
    rows, orbit = star(parallax=300.0, pmra=4000.0, pmdec=0.0, semi_major_axis=1.0)
    secular = 0.0229e-3 * 4.0**2 / 0.3  # This is 0.0229 m/s a year, for arcsec a year and arcsec.
    row = fit(rows, orbit, radial_velocity(DAYS, orbit) + share * secular * DAYS / 365.25, 0.001)
    assert row.rv_secular_acceleration == pytest.approx(secular, rel=0.005)
    assert (
        row.rv_trend == pytest.approx(share * secular, rel=0.05) and pd.notna(row.rv_trend_error) == is_fitted
    )
    assert "scatter" not in caplog.text


def test_velocities_that_scatter_more_than_their_errors_get_a_warning(caplog):
    rows, orbit = star(parallax=20.0)
    fit(rows, orbit, radial_velocity(DAYS, orbit) + 0.03 * np.sin(DAYS), 0.01)
    assert "scatter about the orbit" in caplog.text


def test_each_instrument_has_its_own_jitter():
    rows, orbit = star(parallax=20.0)
    is_noisy = np.arange(len(DAYS)) % 2 == 1
    more = 0.5 * is_noisy * np.random.default_rng(2).normal(size=len(DAYS))
    row = fit(
        rows, orbit, radial_velocity(DAYS, orbit) + more, 0.01, True, instrument=np.where(is_noisy, "b", "a")
    )
    assert row.rv_jitters[0] < 0.008 and row.rv_jitters[1] == pytest.approx(0.5, rel=0.3)


def test_both_lines_give_the_mass_ratio_and_the_light(caplog):
    rows, orbit = star(parallax=20.0)
    mass_ratio, flux_ratio = 0.7, 0.2
    mass_share, light_share = mass_ratio / (1 + mass_ratio), flux_ratio / (1 + flux_ratio)
    own = radial_velocity(DAYS, orbit) * mass_share / (mass_share - light_share)
    second = 5 - own / mass_ratio + 0.3 * np.random.default_rng(3).normal(size=len(DAYS))
    row = fit(rows, orbit, 5 + own, 0.1, rv2=second, e_rv2=0.3)
    assert abs(row.mass_ratio - mass_ratio) < 3 * row.mass_ratio_error < 0.02
    assert abs(row.flux_ratio - flux_ratio) < 3 * row.flux_ratio_error < 0.02
    assert row.rv_n_obs == 120 and not caplog.text


def test_a_catalogue_in_any_order_is_written_sorted(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "ROWS_AT_ONCE", 7)
    kept, ids = spool.Spool(tmp_path), np.random.default_rng(0).permutation(50)
    for piece in np.split(ids, [3, 20, 21]):
        kept.add(spool.Piece(pa.table({"source_id": np.sort(piece), "parallax": np.sort(piece) / 2})))
    assert kept.reader().read_all().to_pydict() == {
        "source_id": list(range(50)),
        "parallax": list(np.arange(50) / 2),
    }
