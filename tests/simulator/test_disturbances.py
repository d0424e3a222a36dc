"""Hits, clanks and attitude noise, against ERFA's directions and SciPy's rotations and integrals."""

import numpy as np
import pytest
from scipy.integrate import quad
from simulated import Simulated

DECAY_S = 2e5
EVENTS = {
    "hit": [{"day": 50, "rate_mas_s": 1e-4, "decay_s": DECAY_S, "axis": "y"}],
    "clank": [{"count": 8, "angle_mas": 20, "decay_s": DECAY_S}],
}


def mean_turn_mas(event, since_s, exposure_s):
    def turn(seconds):
        return event["size"] * np.exp(-seconds / DECAY_S) * (seconds if event["kind"] == "hit" else 1)

    return quad(turn, *np.maximum([since_s - exposure_s / 2, since_s + exposure_s / 2], 0))[0] / exposure_s


def test_hits_and_clanks_are_averaged_over_each_gates_exposure():
    mission = Simulated({**EVENTS, "years": 0.2, "gates": {"enabled": True}, "magnitudes": [10, 14]})
    turn, exposures_s = np.zeros((len(mission.times_ns), 3)), mission.ccd.exposure_s.to_numpy()
    during = np.zeros(len(turn), bool)
    for event in mission.plan.truth["true_events"].to_pylist():
        since_s = (mission.times_ns - event["obs_time_tcb"]) / 1e9
        during |= np.abs(since_s) < exposures_s / 2
        turn[:, "xyz".index(event["axis"])] += [
            mean_turn_mas(event, *each) for each in zip(since_s, exposures_s, strict=True)
        ]
    assert during.sum() > 10 and len(set(exposures_s[during])) > 1
    assert np.abs(mission.offsets()).max(axis=1).min() > 3
    # An image's rate lacks the drift of the aberration, which is 4e-6 of this slow spin.
    assert np.abs(mission.offsets(turn)).max() < 4e-6 * np.abs(turn).max()


def test_an_event_decays_in_thirty_degrees_of_spin():
    mission = Simulated({"clank": [{"day": 5, "angle_mas": 1}], "scale": 1.0, "years": 0.05}, sources=1)
    assert mission.plan.truth["true_events"]["decay_s"].to_pylist() == pytest.approx([1800], rel=1e-3)


@pytest.mark.slow
def test_attitude_noise_has_its_rms_and_its_correlation_time():
    """Along scan, near the middle row, an observation shows the turn about z alone."""
    tau_s, rms_mas = 2000, 0.7
    noise = {"rms_mas": rms_mas, "correlation_time_s": tau_s}
    mission = Simulated({"attitude_noise": noise, "scale": 0.01, "years": 3}, sources=100)
    al, ac = mission.offsets()
    assert (al.std(), ac.std()) == pytest.approx((rms_mas, rms_mas), rel=0.03)
    transit = mission.observations.transit_id.to_numpy()
    for lag in (2, 4, 7):
        own = (transit[lag:] == transit[:-lag]) & mission.ccd.strip.str.startswith("AF").to_numpy()[:-lag]
        apart_s = np.median((mission.times_ns[lag:] - mission.times_ns[:-lag])[own]) / 1e9
        correlation = np.corrcoef(al[lag:][own], al[:-lag][own])[0, 1]
        assert correlation == pytest.approx(np.exp(-0.5 * (apart_s / tau_s) ** 2), abs=0.03)
