"""A forecast's total errors and biases, against whole solves and against the formula of the zero point."""

import logging

import numpy as np
import pytest
from scipy.special import sph_harm_y

import agisdb
from agisdb.analysis.systematics.spectrum import Spectrum
from agisdb.normal.krylov import Goal

NAMES = ("ra", "dec", "parallax", "pmra", "pmdec")
WAVE = {"name": "wave", "basis": ["fov * cos(spin_phase_rad) / 2"], "value": 0.1}
COLOUR = {"name": "colour", "cells": ["fov", "phot_g_mean_mag > 17"], "basis": ["nu_eff - 1.43"]}
INJECTED = [
    WAVE,
    {"preset": "chromaticity", "rms": 0.5},
    {"name": "drift", "direction": "ac", "cells": ["ccd"], "interval_days": 100, "rms": 0.3},
    {"name": "known", "basis": ["fov * sin(3 * spin_phase_rad)"], "value": 0.2},
]
DECLARED = [
    {"preset": "large_scale_al", "interval_days": 400},
    COLOUR,
    {"name": "known", "basis": ["fov * sin(3 * spin_phase_rad)"], "value": 0.15, "frozen": True},
]


def forecast(sources=500, calibration=(), probes=2, more=None, **simulation):
    config = {"simulation": {"years": 2} | simulation, "calibration": list(calibration)} | (more or {})
    return agisdb.forecast(config=config, sources=sources, total=True, probes=probes).to_pandas(), config


def size(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    ours, config = forecast(calibration=DECLARED, probes=48, inject=INJECTED, noise=False)
    database = agisdb.simulate(tmp_path_factory.mktemp("total") / "m.agis", config=config, sources=500)
    database.solve("SAC", weights="formal")
    database.covariance(probes=48)
    solved = database.sql("FROM errors JOIN catalogue USING (source_id)").df().set_index("source_id")
    return ours, solved.loc[ours.source_id].reset_index()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_biases_are_those_of_a_solve_without_noise(both, name):
    ours, solved = both
    assert size(ours[f"{name}_bias"] - solved[f"delta_{name}"]) < 0.02 * size(solved[f"delta_{name}"])


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_total_errors_of_bright_stars_are_those_of_covariance(both, name):
    ours, solved = (each[each.phot_g_mean_mag < each.phot_g_mean_mag.quantile(0.15)] for each in both)
    assert (ours[f"{name}_error_total"] / ours[f"{name}_error"]).median() > 1.1
    assert (ours[f"{name}_error_total"] / solved[f"{name}_error_total"]).median() == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(("aspect_deg", "basic_deg"), [(45, 106.5), (55, 58)])
def test_a_basic_angle_that_follows_the_sun_shifts_all_parallaxes(aspect_deg, basic_deg, caplog):
    """Butkevich et al. 2017, A&A 603, A45. The rest is of the size of the field's square."""
    with caplog.at_level(logging.INFO, "agisdb"):
        more = {"instrument": {"basic_angle_deg": basic_deg}, "attitude": {"knot_interval_s": 7000}}
        ours = forecast(1500, more=more, inject=[WAVE], scan={"solar_aspect_deg": aspect_deg}, scale=0.02)[0]
    zero_point = 0.1 / (2 * 1.01 * np.sin(np.radians(aspect_deg)) * np.sin(np.radians(basic_deg / 2)))
    assert ours.parallax_bias.mean() == pytest.approx(zero_point, 0.01)
    assert f"'wave' biases the parallaxes by {ours.parallax_bias.mean():.4g} mas" in caplog.text


def test_an_effect_that_is_solved_for_leaves_no_bias():
    """The one is known to be a solution; the other, with its SQL cells, must be found."""
    declared = [DECLARED[0], COLOUR]
    ours = forecast(300, declared, inject=[each | {"rms": 0.5} for each in declared])[0]
    left = forecast(300, declared[:1], inject=[each | {"rms": 0.5} for each in declared])[0]
    assert 0 < size(ours.parallax_bias) < 0.01 * size(left.parallax_bias)


@pytest.mark.slow
def test_threads_do_not_change_a_bit():
    config = {"simulation": {"years": 1, "inject": [WAVE]}}
    one, two = (agisdb.forecast(config=config, sources=300, total=True, threads=count) for count in (1, 2))
    assert one.equals(two)


def test_a_solution_that_has_not_settled_says_so(monkeypatch, caplog):
    monkeypatch.setattr("agisdb.design.total.responses.EXACT_GOAL", Goal(most_steps=3))
    forecast(300, inject=[WAVE])
    assert "lower limits" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"preset": "gaia", "total": True},
            "attitude is undetermined: 1,000 sources .* Take [\\d,]+ sources",
        ),
        (
            {"total": True, "vary": {"knot_interval_s": [30_000, 30]}, "sources": 100},
            "knot_interval_s=30: the",
        ),
        ({"total": True, "sources": 10**6, "vary": {"knot_interval_s": [6]}}, "need about 2.. GB of memory"),
        ({"probes": 8}, "with --total"),
        ({"total": True, "probes": 1}, "probes must be from 2"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(arguments, message, monkeypatch):
    monkeypatch.setattr("agisdb.design.total.feasibility.machine_bytes", lambda: 16e9)
    with pytest.raises(agisdb.InputError, match=message):
        agisdb.forecast(**arguments)


@pytest.mark.slow
def test_the_spectrum_of_harmonics_and_of_noise():
    rng, count = np.random.default_rng(0), 60_000
    ra, colatitude = rng.uniform(0, 2 * np.pi, count), np.arccos(rng.uniform(-1, 1, count))
    spectrum = Spectrum(np.degrees(ra), 90 - np.degrees(colatitude))
    waves = 3 * sph_harm_y(2, 0, colatitude, ra).real + np.sqrt(2) * sph_harm_y(7, 4, colatitude, ra).imag
    expected = np.zeros(65)
    expected[[0, 2, 7]] = 4 * np.pi * 100**2, 9 / 5, 1 / 15
    assert spectrum.of(100 + waves[:, None]) == pytest.approx(expected, rel=0.01, abs=1e-4)
    sigma = rng.uniform(1, 3, count)
    noise = spectrum.of(sigma[:, None] * rng.standard_normal((count, 8)))
    assert noise[10:].mean() == pytest.approx(spectrum.of_independent(sigma), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("vary", "pictures"), [(None, 17), ({"solar_aspect_deg": [45, 55]}, 20)])
def test_the_report_has_totals_and_each_effects_bias(vary, pictures, tmp_path, monkeypatch):
    for name in ("MAP_LEVEL", "PROFILE_LEVEL"):
        monkeypatch.setattr(f"agisdb.design.results.{name}", 1)
    monkeypatch.setattr("agisdb.report.document.DPI", 30)
    config = {
        "simulation": {"years": 1.5, "inject": [WAVE | {"name": "$<b>$"}, INJECTED[1]]},
        "calibration": [],
    }
    table = agisdb.forecast(config=config, sources=300, total=True, vary=vary, report=tmp_path / "a.html")
    html = (tmp_path / "a.html").read_text()
    assert html.count("<img ") == pictures and "$&lt;b&gt;$" in html and "<b>" not in html
    assert f"<td>{1000 * np.median(table['pmdec_error_total'][:300]):.3g}" in html
