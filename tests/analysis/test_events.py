"""Hits and clanks are injected, found and modelled."""

import math
import shutil

import numpy as np
import pytest
from scipy.integrate import quad

import agisdb
from agisdb.analysis.events import search
from agisdb.analysis.events import search as events
from agisdb.analysis.events.shapes import smeared
from agisdb.models.attitude import disturbances

QUICK = {"tolerance_mas": 1e-3, "progress": False}
INTERVAL_S, EXPOSURE_S = 50_000, 4.4167 / 5.5e-4  # at the scale of 550 sources
FAULTS = {"outliers": {"fraction": 0.01, "sigmas": 50}, "binaries": {"fraction": 0.05}}
SLOW_S = 8 * INTERVAL_S  # a decay that the knots can follow even for a large event
KICKS = {
    "clank": [
        {"count": 2, "angle_mas": 1.5},
        {"count": 1, "angle_mas": 500, "decay_s": SLOW_S},
        {"count": 1, "angle_mas": 20, "axis": "x"},
    ],
    "hit": [
        {"count": 2, "rate_mas_s": 12 / INTERVAL_S},
        {"count": 1, "rate_mas_s": 5000 / INTERVAL_S, "decay_s": SLOW_S},
        {"count": 1, "rate_mas_s": 200 / INTERVAL_S, "axis": "y"},
    ],
}
NEAR_EVENTS = f"""
    SELECT avg((abs(residual_al) > 4 * sigma_al)::INT), 1.4826 * median(abs(residual_al / sigma_al))
    FROM residuals r JOIN errors USING (source_id)
    JOIN true_events e ON abs(r.obs_time_tcb - e.obs_time_tcb) < {INTERVAL_S}e9
    WHERE NOT is_binary GROUP BY e.obs_time_tcb"""


@pytest.fixture(scope="module")
def kicked(once):
    def make(path):
        settings = {
            "simulation": {"years": 1.5, **FAULTS, **KICKS},
            "attitude": {"knot_interval_s": INTERVAL_S},
        }
        database = agisdb.simulate(path, config=settings, sources=550)
        database.solve(**QUICK)

    return once("kicked", make)


@pytest.mark.slow
def test_events_are_found_and_their_knots_bring_the_residuals_back(kicked, tmp_path, cli):
    database = agisdb.open(shutil.copytree(kicked.path, tmp_path / "copy.agis"))
    assert max(share for share, _ in database.sql(NEAR_EVENTS).fetchall()) > 0.3
    result = cli("events", database.path, "--insert")
    found = database.sql("FROM attitude_events").to_arrow_table().to_pylist()
    truth = database.sql("FROM true_events").to_arrow_table().to_pylist()
    assert (result.status, len(result.out.splitlines())) == (0, 1 + len(truth))
    for event, true in zip(found, truth, strict=True):
        assert (event["kind"], event["axis"], event["modelled"]) == (true["kind"], true["axis"], True)
        assert abs(event["obs_time_tcb"] - true["obs_time_tcb"]) < 0.1 * INTERVAL_S * 1e9
        assert event["size"] == pytest.approx(true["size"], rel=0.3)
    folds = dict(database.sql("SELECT obs_time_tcb, multiplicity FROM attitude").fetchall())
    for event in found:
        assert event["smear_s"] == pytest.approx(EXPOSURE_S, rel=0.01) or (
            event["smear_s"] == 0 and event["significance"] < 15
        )
        ends_ns = [event["obs_time_tcb"] + side * round(event["smear_s"] * 5e8) for side in (-1, 1)]
        within = "SELECT count(sigma_al) FROM observations WHERE obs_time_tcb BETWEEN {} AND {}"
        fold = {"clank": 4, "hit": 3}[event["kind"]]
        if database.sql(within.format(*ends_ns)).fetchall()[0][0] >= 16:
            assert [folds[time_ns] for time_ns in ends_ns] == [fold - 1, fold - 1]
        else:
            assert folds[event["obs_time_tcb"]] == fold
    assert "agisdb solve" in cli("events", database.path).err

    assert database.solve(**QUICK).stop_reason == "converged"
    for outliers, scatter in database.sql(NEAR_EVENTS).fetchall():
        assert outliers < 0.04
        assert scatter < 1.2
    assert database.find_events().to_pylist() == found


@pytest.mark.slow
def test_sudden_events_get_one_multiple_knot(tiny, monkeypatch):
    def at_once(kind, since_s, exposure_s, decay_s):
        return (since_s > 0) * np.exp(-np.abs(since_s) / decay_s) * (since_s if kind == "hit" else 1)

    monkeypatch.setattr(disturbances, "_mean_shape", at_once)
    kicks = {"clank": [{"day": 150, "angle_mas": 50}], "hit": [{"day": 400, "rate_mas_s": 200 / INTERVAL_S}]}
    database = tiny({"simulation": kicks, "attitude": {"knot_interval_s": INTERVAL_S}})
    database.solve(**QUICK)
    assert database.find_events(insert=True)["size"].to_pylist() == pytest.approx([50, 0.004], rel=0.1)
    query = "SELECT kind, smear_s, multiplicity FROM attitude_events JOIN attitude USING (obs_time_tcb)"
    assert sorted(database.sql(query).fetchall()) == [("clank", 0, 4), ("hit", 0, 3)]


@pytest.mark.slow
def test_an_exposure_with_few_observations_gets_one_multiple_knot(kicked, tmp_path, monkeypatch):
    database = agisdb.open(shutil.copytree(kicked.path, tmp_path / "copy.agis"))
    monkeypatch.setattr(events, "FEWEST_SMEARED", 10**6)
    count = database.find_events(100, insert=True).num_rows
    query = (
        "SELECT multiplicity + (kind = 'hit')::INT FROM attitude_events JOIN attitude USING (obs_time_tcb)"
    )
    assert count and database.sql(query).fetchall() == [(4,)] * count


def test_a_smeared_shape_is_the_mean_over_the_exposure():
    since, exposure = np.linspace(-1, 2, 13), np.linspace(0.1, 1.5, 13)
    for power, column in enumerate(smeared(since, exposure).T):
        for t, width, value in zip(since, exposure, column, strict=True):
            total = quad(lambda u, p: u**p, max(t - width / 2, 0), max(t + width / 2, 0), (power,))[0]
            assert value == pytest.approx(total / width)


@pytest.mark.slow
def test_a_search_alone_changes_no_knot_and_may_take_many_passes(kicked, monkeypatch):
    knots = kicked.sql("FROM attitude").fetchall()
    found = kicked.find_events(100)
    assert 0 < found.num_rows < 8
    assert min(found["significance"].to_pylist()) >= 100
    assert not any(found["modelled"].to_pylist())
    assert kicked.sql("FROM attitude").fetchall() == knots
    monkeypatch.setattr(events, "RESIDUALS_PER_PASS", 5000)
    assert kicked.find_events(100) == found


@pytest.mark.slow
def test_a_clean_mission_has_none(demo_copy, cli):
    result = cli("events", demo_copy.path, "--insert")
    assert (result.status, result.out) == (0, "")
    assert demo_copy.sql("FROM attitude_events").fetchall() == []


@pytest.mark.slow
@pytest.mark.parametrize("threshold", ["0", "nan", "inf"])
def test_a_senseless_threshold_is_refused(kicked, cli, threshold):
    result = cli("events", kicked.path, "--threshold", threshold)
    assert result.status == 2
    assert "threshold must be" in result.err


@pytest.mark.parametrize("intervals", [5000, 10**6, 10**7])
def test_the_default_threshold_allows_for_the_number_of_trials(intervals):
    threshold = search.default_threshold(intervals)
    expected_by_chance = search.TRIALS_PER_INTERVAL * intervals * math.erfc(threshold / math.sqrt(2))
    assert threshold == 6 if intervals == 5000 else expected_by_chance == pytest.approx(0.01)


ATTITUDE_NOISE = {"years": 0.8, "attitude_noise": {"rms_mas": 0.1, "correlation_time_s": 3000}}


@pytest.mark.slow
def test_attitude_noise_is_no_event(tmp_path):
    database = agisdb.simulate(tmp_path / "m.agis", config={"simulation": ATTITUDE_NOISE})
    database.solve()
    assert database.find_events().to_pylist() == []


@pytest.mark.slow
def test_true_events_are_found_beside_attitude_noise(tmp_path):
    events = {"clank": [{"count": 4, "angle_mas": 3}], "hit": [{"count": 4, "rate_mas_s": 0.002}]}
    database = agisdb.simulate(tmp_path / "m.agis", config={"simulation": ATTITUDE_NOISE | events})
    database.solve()
    found, true = (
        database.find_events().to_pandas(),
        database.sql("FROM true_events ORDER BY obs_time_tcb").df(),
    )
    assert found.kind.tolist() == true.kind.tolist()
    assert (found.obs_time_tcb - true.obs_time_tcb).abs().max() < 3000e9


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rms_mas", "time_s"), [(5, 11, 7000), (1, 4.7, 41_000), (2, 0.5, 2500)])
def test_attitude_noise_is_no_event_after_formal_weights(tmp_path, seed, rms_mas, time_s):
    simulation = {"years": 1, "attitude_noise": {"rms_mas": rms_mas, "correlation_time_s": time_s}}
    config = {"simulation": simulation, "calibration": []}
    database = agisdb.simulate(tmp_path / "m.agis", config=config, sources=300, seed=seed)
    database.solve(weights="formal", tolerance_mas=0.01)
    assert database.find_events().to_pylist() == []
