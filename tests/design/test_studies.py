"""Global parameters and mock catalogues in a forecast, and forecasts that were once wrong in silence."""

import logging
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import agisdb
from agisdb.design.sweep import plan_sweep
from agisdb.models.catalogue_columns import covariances

SHORT = {"years": 2, "calibration_rms_mas": 0}


def wave(function="cos", value=1.0):
    return {"name": "wave", "basis": f"fov * {function}(spin_phase_rad) / 2", "value": value}


def total(preset=None, sources=500, probes=2, sections=None, options=None, **simulation):
    config = {"simulation": simulation} | (sections or {})
    return agisdb.forecast(
        preset, config=config, sources=sources, total=True, probes=probes, **options or {}
    ).to_pandas()


@pytest.fixture(scope="module")
def with_globals(tmp_path_factory):
    simulation = SHORT | {
        "noise": False,
        "gamma": 1.002,
        "inject": [wave("sin", 0.2) | {"basis": "fov * sin(spin_phase_rad) / 2 + 0.3 * (nu_eff - 1.43)"}],
    }
    config = {"simulation": simulation, "globals": {"basic_angle_harmonics": 1}}
    database = agisdb.simulate(tmp_path_factory.mktemp("globals") / "m.agis", config=config, sources=500)
    database.solve("SACG", weights="formal")
    database.covariance(probes=48)
    return database, agisdb.forecast(config=config, sources=500, total=True, probes=48).to_pandas()


@pytest.mark.slow
def test_the_globals_errors_and_biases_are_those_of_a_solve(with_globals):
    database, ours = with_globals
    theirs = database.sql("FROM global_parameters JOIN global_totals USING (name)").df().set_index("name")
    for name, row in theirs.iterrows():
        own, truth = name.removesuffix("_minus_one"), 0.002 * (name == "gamma_minus_one")
        assert ours[f"{own}_error_total"][0] == pytest.approx(row.error_total, rel=0.002)
        assert ours[f"{own}_bias"][0] == pytest.approx(row.value - truth, rel=0.02, abs=0.1 * row.error_total)


@pytest.mark.slow
def test_solved_globals_enter_the_sources_total_errors_and_biases(with_globals):
    database, ours = with_globals
    theirs = (
        database.sql("FROM errors JOIN catalogue USING (source_id)")
        .df()
        .set_index("source_id")
        .loc[ours.source_id]
    )
    assert np.abs(ours.parallax_bias - theirs.delta_parallax.to_numpy()).median() < 0.001
    assert (ours.parallax_error_total / ours.parallax_error).quantile(0.9) > 1.2
    assert (ours.parallax_error_total / theirs.parallax_error_total.to_numpy()).median() == pytest.approx(
        1, abs=0.06
    )


@pytest.mark.slow
def test_gammas_error_is_given_though_it_is_not_solved(tiny, cli, caplog):
    database = tiny({"simulation": SHORT}, 500)
    database.solve("SACG", weights="formal")
    database.covariance(probes=2)
    ((error,),) = database.sql("SELECT error_total FROM global_totals").fetchall()
    with caplog.at_level(logging.INFO, "agisdb"):
        ours = total(**SHORT).gamma_error_total[0]
    assert ours == pytest.approx(error, rel=0.002)
    assert f"If it were solved, gamma would have a total error of {ours:.3g}" in caplog.text
    assert total(**SHORT, options={"blocks": "SACG"}).gamma_error_total[0] == pytest.approx(ours, rel=1e-3)


@pytest.mark.slow
def test_a_wrong_gamma_biases_the_parallaxes(tiny):
    simulation = SHORT | {"gamma": 1.005, "noise": False}
    database = tiny({"simulation": simulation}, 500)
    database.solve(weights="formal")
    ((solved,),) = database.sql("SELECT avg(delta_parallax) FROM errors").fetchall()
    assert solved < -0.01 and total(**simulation).parallax_bias.mean() == pytest.approx(solved, rel=0.01)
    assert not total(**simulation, options={"blocks": "SACG"}).parallax_bias.any()


@pytest.mark.slow
@pytest.mark.parametrize(("function", "bias_mas"), [("sin", 0.0), ("cos", 1.497)])
def test_hipparcos_has_its_detector_on_the_axis(function, bias_mas):
    found = total("hipparcos", None, inject=[wave(function)]).parallax_bias.median()
    assert found == pytest.approx(bias_mas, abs=0.015)


@pytest.mark.slow
def test_missions_that_differ_by_a_trifle_have_no_winner(tmp_path):
    def best(**options):
        config = {"simulation": SHORT | {"magnitudes": [15, 15]}, "calibration": []}
        agisdb.forecast(config=config, sources=300, report=tmp_path / "r.html", **options)
        return re.sub("<[^>]*>", " ", (tmp_path / "r.html").read_text()).partition("Best parallaxes")[2][:200]

    assert "None: all are within 1%" in best(vary="noise_exposure_s=4.4167,4.43")
    by_totals = best(vary="basic_angle_harmonics=0,1", total=True)
    assert "harmonics=0" in by_totals and "harmonics=1" not in by_totals and "total error" in by_totals


def test_more_sources_do_not_change_the_instrument():
    recipes = [
        each.design.recipe for each in plan_sweep(None, None, None, None, "sources=400,4000", True).variants
    ]
    assert (
        recipes[0].settings.instrument == recipes[1].settings.instrument and recipes[0].law == recipes[1].law
    )
    varied = plan_sweep(None, None, None, None, ["sources=400,4000", "scale=0.0004,0.001"], True).variants
    assert [each.design.recipe.scale for each in varied] == [0.0004, 0.001] * 2


@pytest.mark.parametrize(
    ("sources", "config", "scale"),
    [
        (10_000, {}, 0.01),
        (40_000, {}, 1),
        (40_000, {"attitude": {"knot_interval_s": 300}}, 0.04),
        (40_000, {"simulation": {"sources_at_full_scale": 400_000}}, 0.1),
    ],
)
def test_the_true_scale_is_kept_where_the_sources_suffice(sources, config, scale):
    assert plan_sweep(None, config, sources, None, None, True).variants[0].design.recipe.scale == scale


@pytest.mark.slow
def test_an_effect_with_a_cell_for_each_observation_gets_the_caution_of_a_solve(caplog):
    with caplog.at_level(logging.WARNING, "agisdb"):
        total(
            sources=300,
            years=1,
            af_strips=2,
            sections={"calibration": [{"name": "each", "cells": "obs_time_tcb"}]},
        )
    assert re.search(
        "The data do not determine .* of the effect 'each': the sources can take it up", caplog.text
    )


@pytest.mark.slow
def test_an_entry_of_a_list_can_be_varied():
    found = total(**SHORT, inject=[wave()], options={"vary": "inject[1].value=1,2"})
    one, two = found.groupby("inject[1].value").parallax_bias.mean()
    assert two == pytest.approx(2 * one, rel=1e-3) and one > 0.7
    sweep = plan_sweep(None, None, None, None, "calibration[1].interval_days=99", True)
    assert [each.interval_days for each in sweep.variants[0].design.recipe.settings.calibration] == [99, None]
    for key, message in (
        ("inject[2].value", "no entry 2"),
        ("inject[0].value", "count from 1"),
        ("inject[1].valu", "did you mean value"),
    ):
        with pytest.raises(agisdb.InputError, match=message):
            total(inject=[wave()], options={"vary": f"{key}=1,2"})


@pytest.mark.slow
def test_the_table_of_a_forecast_that_was_killed_is_removed_by_the_next(tmp_path, monkeypatch):
    command = [sys.executable, "-m", "agisdb", "forecast", "--total", "--sources", "20000", "--threads", "1"]
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        while not any(tmp_path.glob("*/lease")):
            assert process.poll() is None
            time.sleep(0.05)
        agisdb.forecast(sources=5)
        was_spared = any(tmp_path.glob("*/lease"))
        process.send_signal(signal.SIGTERM)
    assert was_spared
    agisdb.forecast(sources=5)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "config",
    [
        {"simulation": {"noise_curve": [[10, 1e-200, 1e-200]]}},
        {"attitude": {"initial_error_mas": 1e300}},
        {"simulation": {"sources_at_full_scale": 10**20}},
        {"simulation": {"noise_exposure_s": 1e-300}},
    ],
)
def test_absurd_numbers_get_a_message(config, tmp_path):
    with pytest.raises(agisdb.InputError, match=r"should be (greater|less) than or equal to"):
        agisdb.simulate(tmp_path / "m.agis", config=config)


@pytest.mark.slow
def test_a_formal_draw_has_the_stated_covariances(cli, tmp_path):
    assert cli("forecast", "--draw").status == 2
    assert cli("forecast", "--sources", 4000, "--draw", "--out", tmp_path / "mock.fits").status == 0
    mock = agisdb.forecast(sources=4000, draw=True)
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariances(mock)), errors_of(mock.to_pandas())[:, :, None]
    )[:, :, 0]
    assert np.cov(whitened.T) == pytest.approx(np.eye(5), abs=0.07)


def errors_of(mock):
    errors = pd.DataFrame(
        {name: mock[name] - mock[f"true_{name}"] for name in ("ra", "dec", "parallax", "pmra", "pmdec")}
    )
    errors["ra"] = ((errors.ra + 180) % 360 - 180) * 3.6e6 * np.cos(np.radians(mock.dec))
    errors["dec"] *= 3.6e6
    return errors.to_numpy()


@pytest.mark.slow
def test_forty_draws_have_the_total_errors_and_the_covariance_by_separation_of_a_solve(tiny):
    database = tiny({"simulation": SHORT | {"magnitudes": [15, 15]}, "calibration": []}, 400)
    database.solve(weights="formal")
    database.covariance(probes=64)
    theirs = database.sql("FROM parallax_covariance").df()
    config = {"simulation": SHORT | {"sky": database}, "calibration": []}
    mocks = [
        agisdb.forecast(config=config, seed=seed, total=True, draw=True).to_pandas() for seed in range(40)
    ]
    errors = np.array([errors_of(each) for each in mocks])
    totals = np.array([each.filter(regex="^(ra|dec|parallax|pmra|pmdec)_error_total") for each in mocks])
    assert np.sqrt(np.mean((errors / totals) ** 2, axis=(0, 1))) == pytest.approx(np.ones(5), abs=0.05)

    ra, dec = np.radians([mocks[0].true_ra, mocks[0].true_dec])
    u = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    first, second = np.triu_indices(len(u), 1)
    separations = np.degrees(np.arccos(np.sum(u[first] * u[second], axis=1)))
    for low, high in ((0, 10), (10, 20), (20, 40), (40, 90), (90, 120), (120, 180)):
        within = (separations >= low) & (separations < high)
        draws = np.mean(errors[:, first[within], 2] * errors[:, second[within], 2], axis=1)
        rows = theirs[theirs.separation_deg.between(low, high)]
        expected, unsure = (
            np.average(rows[name], weights=rows.n_pairs)
            for name in ("covariance_mas2", "covariance_error_mas2")
        )
        assert abs(draws.mean() - expected) < 3 * np.hypot(draws.std(ddof=1) / 40**0.5, unsure)
        assert low or draws.mean() > 5 * draws.std() / 40**0.5


@pytest.mark.slow
def test_a_mock_catalogue_as_the_sky_gives_the_same_truth_with_other_errors():
    first = agisdb.forecast(sources=500, draw=True).to_pandas()
    second = agisdb.forecast(config={"simulation": {"sky": first}}, draw=True).to_pandas()
    assert second.true_parallax.to_numpy() == pytest.approx(first.true_parallax, abs=1e-12)
    assert abs(np.corrcoef(errors_of(first)[:, 2], errors_of(second)[:, 2])[0, 1]) < 0.2
