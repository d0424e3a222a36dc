"""Simulated observations against ERFA's directions and SciPy's splines and rotations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import eval_sh_legendre
from simulated import Simulated

from agisdb.errors import InputError
from agisdb.simulator.plan import plan_mission

UAS = 1e-3


@pytest.mark.parametrize(
    ("simulation", "sections"),
    [
        ({}, {}),
        ({"scale": 0.001, "gamma": 1.3, "magnitudes": [3, 13], "gates": {"enabled": True}}, {}),
        ({"scale": 0.02, "ccd_rows": 4, "af_strips": 3}, {"instrument": {"basic_angle_deg": 58.0}}),
        ({"scale": 0.1, "scan": {"solar_aspect_deg": 35, "spin_arcsec_s": 120}}, {"attitude": {"order": 5}}),
        ({"scale": 1.0, "years": 0.3}, {}),
    ],
)
def test_clean_observations_lie_on_their_lines(simulation, sections):
    mission = Simulated(simulation, sources=24, **sections)
    al, ac = mission.offsets()
    half_a_nanosecond = 0.031 * np.sqrt(simulation.get("scale", 3e-4)) * (2 if "scan" in simulation else 1)
    assert len(al) > 400
    assert np.abs(al).max() < (0.002 + half_a_nanosecond) * UAS
    assert np.abs(ac).max() < 0.002 * UAS
    assert (np.diff(mission.times_ns)[np.diff(mission.owner) == 0] > 0).all()


@pytest.mark.parametrize("scale", [0.0003, 0.01])
def test_no_crossing_is_missed(scale):
    mission = Simulated({"scale": scale}, sources=12)
    instrument, span = mission.plan.settings.instrument, mission.plan.settings.mission
    times_ns = np.linspace(span.start_tcb_ns, span.end_tcb_ns, 200_000).astype(np.int64)
    to_body, focal_mm = (
        Rotation.from_quat(mission.law(times_ns)).inv(),
        1000 * instrument.focal_length_m,
    )
    checked = 0
    for k, source in mission.truth.iterrows():
        ra, dec = np.radians([source.ra, source.dec])
        x, y, z = to_body.apply([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T
        for fov in (1, -1):
            eta = np.arctan2(y, x) - fov * np.radians(53.25)
            at = np.flatnonzero((eta[:-1] > 0) & (eta[1:] <= 0) & (eta[:-1] < 1))
            rows = (np.arcsin(z[at]) * focal_mm + 37.5 * fov) / 60.4927
            sure = at[(np.abs(rows) < 3.5) & (np.abs(rows - np.rint(rows)) < 0.47)]
            seen = mission.times_ns[
                (mission.owner == k) & (mission.fov == fov) & (mission.ccd.strip == "AF5")
            ]
            assert np.isin(sure, np.searchsorted(times_ns, seen)[:, None] - [0, 1, 2]).all()
            checked += len(sure)
    assert checked > 150


def test_noise_follows_the_papers_table():
    mission = Simulated({"noise": True, "magnitudes": [17, 17], "ac_brighter_than": 13}, sources=200)
    al, ac = mission.offsets()
    mapper = mission.ccd.strip.str.startswith("SM").to_numpy()
    assert np.array_equal(mission.ccd.strip[mapper] == "SM1", mission.fov[mapper] == 1)
    assert np.array_equal(mission.observations.sigma_ac.notna(), mapper)
    assert mission.observations.sigma_al.unique() == pytest.approx([0.59])
    assert (al.std(), ac[mapper].std()) == pytest.approx((0.59, 4.0), rel=0.04)


def test_gates_have_fuzzy_thresholds():
    mission = Simulated({"gates": {"enabled": True, "thresholds": [[12, 12.0]]}, "magnitudes": [12.2, 12.2]})
    astrometric = mission.ccd[mission.ccd.strip.str.startswith("AF")]
    assert (astrometric.gate == 12).mean() == pytest.approx(0.159, abs=0.04)
    assert astrometric.groupby(mission.observations.transit_id).gate.nunique().max() == 1


def test_large_scale_effects_are_the_truth_and_obey_the_constraints():
    inject = [{"preset": "large_scale_al", "rms": 1.0}, {"preset": "large_scale_ac", "rms": 2.0}]
    mission = Simulated({"inject": inject, "scale": 0.1})
    truth = mission.plan.truth["true_calibration"].to_pandas()
    x = (mission.observations.mu.to_numpy() - 996.5) / 1966 + 0.5
    for offsets, direction in zip(mission.offsets(), ("al", "ac"), strict=True):
        own = truth[truth.direction == direction]
        values = own.pivot(index=["fov", "ccd_row", "strip", "interval"], columns="degree", values="value")
        interval = (mission.days // 30).astype(int) * (direction == "al")
        cells = values.loc[
            list(zip(mission.fov, mission.ccd.ccd_row, mission.ccd.strip, interval, strict=True))
        ]
        expected = sum(cells[r].to_numpy() * eval_sh_legendre(r, x) for r in range(3))
        assert np.abs(offsets - expected).max() < 0.012 * UAS
        origin = own[(own.degree == 0) & own.strip.str.startswith("AF")]
        assert (
            origin.groupby(["interval", "fov"] if direction == "ac" else "interval").value.sum().abs().max()
            < 1e-12
        )


def test_effects_written_as_sql():
    inject = [
        {"name": "colour", "basis": "nu_eff - 1.43", "cells": "fov", "value": "2 + fov"},
        {"name": "magnitude", "cells": "floor(phot_g_mean_mag)", "rms": 1.0},
    ]
    mission = Simulated({"inject": inject})
    truth = mission.plan.truth["true_calibration"].to_pandas()
    source = mission.sources.iloc[mission.owner]
    by_magnitude = truth[truth.effect == "magnitude"].set_index("cell_value").value
    expected = (2 + mission.fov) * (source.nu_eff.to_numpy() - 1.43) + by_magnitude[
        np.floor(source.phot_g_mean_mag)
    ]
    assert len(by_magnitude) == 5
    assert np.abs(mission.offsets()[0] - expected).max() < 0.01 * UAS


def test_a_basic_angle_that_follows_the_sun():
    mission = Simulated({"inject": [{"name": "sun", "basis": "fov * cos(spin_phase_rad) / 2", "value": 1.0}]})
    table = mission.plan.ephemeris.to_pandas()
    sun = -np.column_stack([np.interp(mission.times_ns, table.obs_time_tcb, table[axis]) for axis in "xyz"])
    x, y, _ = mission.attitude().apply(sun, inverse=True).T
    assert np.abs(mission.offsets()[0] - mission.fov * x / np.hypot(x, y) / 2).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["small_scale_al", "chromaticity", "cti", "speed_mismatch", "gate_e2"])
def test_every_ready_made_effect_can_be_injected(preset):
    size = {"speed_mismatch": 0.01, "gate_e2": 0.1}.get(preset, 1.0)
    settings = {
        "inject": [{"preset": preset, "rms": size}],
        "gates": {"enabled": True},
        "magnitudes": [9, 14],
    }
    mission = Simulated(settings | {"scale": 0.01}, sources=8)
    al, ac = mission.offsets()
    assert al.std() > 0.01 > np.abs(ac).max() / UAS


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        ({"basis": "colour", "value": 1}, "unknown column colour"),
        ({"basis": "(SELECT 1)", "value": 1}, "subquery"),
        ({"value": "fov"}, "null or not finite"),
        ({"basis": "1 / (fov - 1)", "value": 1}, "is null, or over"),
        ({}, "needs rms or value"),
    ],
)
def test_a_bad_effect_is_named(effect, message):
    with pytest.raises(InputError, match=message):
        Simulated({"inject": [{"name": "mine", **effect}]}, sources=4)


def test_outliers_leave_the_other_noise_as_it_was():
    clean, dirty = (Simulated({"noise": True, "outliers": {"fraction": f, "sigmas": 50}}) for f in (0, 0.05))
    assert clean.sources.equals(dirty.sources)
    sigmas = np.abs(dirty.offsets()[0] - clean.offsets()[0]) / clean.observations.sigma_al
    assert set(sigmas.round(2)) == {0, 50}
    assert (sigmas > 1).mean() == pytest.approx(0.05, abs=0.01)


def test_excess_noise_and_binaries_are_as_the_truth_says():
    mission = Simulated(
        {"excess_noise": {"fraction": 0.3, "mas": 1.5}, "binaries": {"fraction": 0.3}}, sources=80
    )
    al, truth = mission.offsets()[0], mission.truth
    rms = np.sqrt(np.bincount(mission.owner, al**2) / mission.sources.n_obs)
    assert np.allclose(rms, truth.excess_noise, rtol=0.25, atol=0.01 * UAS)
    assert set(truth.excess_noise[~truth.is_binary]) == {0, 1.5}
    assert truth.is_binary.sum() > 10 and not (truth.is_binary & truth.is_quasar).any()


def test_a_slow_binary_is_displaced_on_the_sky():
    mission = Simulated(
        {"binaries": {"fraction": 1, "period_days": [1e9, 1e9]}, "quasar_fraction": 0}, sources=6
    )
    al, ac = mission.offsets()
    u, pole = mission.directions(), mission.attitude().apply([0, 0, 1.0])
    along = np.cross(pole, u)
    cos_zeta = np.linalg.norm(along, axis=1, keepdims=True)
    shift = al[:, None] * along + ac[:, None] * np.cross(u, along) / cos_zeta
    for k in range(6):
        own = shift[mission.owner == k]
        assert own.std(axis=0).max() < 1e-3 * np.linalg.norm(own.mean(axis=0))


def test_jitter_and_wobble():
    jitter = [{"day": 100, "length_days": 120, "al_mas": 2.0, "ac_mas": 5.0}]
    mission = Simulated({"jitter": jitter, "wobble": [{"amplitude_mas": 0.7, "period_s": 5000}]})
    al, ac = mission.offsets()
    al -= 0.7 * np.sin(2 * np.pi * mission.days * 86_400 / 5000)
    within = (mission.days > 100) & (mission.days < 220)
    assert (al[within].std(), ac[within].std()) == pytest.approx((2, 5), rel=0.06)
    assert max(np.abs(al[~within]).max(), np.abs(ac[~within]).max()) < 0.01 * UAS


def test_gaps_and_dead_time():
    gap = [{"day": 100, "length_days": 30}, {"day": 120, "length_days": 20}]
    whole, holed, dead = (Simulated(s, sources=200) for s in ({}, {"gap": gap}, {"dead_time": 0.2}))
    assert np.array_equal(
        holed.times_ns // 10, whole.times_ns[(whole.days < 100) | (whole.days >= 140)] // 10
    )
    assert len(dead.days) / len(whole.days) == pytest.approx(0.8, abs=0.02)


def test_transit_identifiers_are_as_gaias():
    mission = Simulated({"scale": 0.1})
    ids = mission.observations.transit_id.to_numpy()
    first = np.diff(ids, prepend=0) != 0
    assert first.sum() == len(set(ids)) and np.bincount(np.cumsum(first)).max() == 10
    assert np.array_equal(1 - 2 * (ids >> 15 & 3), mission.fov)
    assert np.array_equal(ids[first] >> 12 & 7, mission.ccd.ccd_row[first])


def test_a_source_that_is_never_seen():
    plan = plan_mission("demo", {"simulation": {"years": 0.002, "scale": 1.0, "noise": False}}, 5)
    chunks = [make() for make in plan.chunks]
    assert [len(chunk.observations) for chunk in chunks] == [0] * len(chunks)
    assert sum(len(chunk.sources) for chunk in chunks) == 5
