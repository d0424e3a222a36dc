"""A correction to a reference attitude, and the warning where a quaternion spline cannot follow the spin."""

import re

import numpy as np
import pytest
from outside import errors_uas, rse
from scipy.interpolate import make_lsq_spline
from scipy.spatial.transform import Rotation

import agisdb
from agisdb.models.attitude.knots import spin_errors_mas
from agisdb.models.attitude.series import interpolated
from agisdb.solver.stored_attitude import attitude_of, true_attitude

MAS = np.radians(1 / 3.6e6)
SERIES = {"attitude": {"reference": "series"}}
QUIET = {"simulation": {"noise": False}, "calibration": []}
FIVE = "SELECT 1000 * sqrt(avg(COLUMNS('^delta_') ^ 2)) FROM errors"


def one(database, query):
    return database.sql(query).fetchall()[0]


@pytest.mark.slow
@pytest.mark.reference
def test_a_mission_whose_truth_is_the_law(shared, tmp_path, caplog):
    folder = shared / "mission-law"
    plain = agisdb.import_files(tmp_path / "plain.agis", folder)
    assert "cannot follow the spin" in caplog.text and 'attitude.reference = "series"' in caplog.text
    caplog.clear()
    plain.solve("SACG", weights="formal", iterations=12)
    assert "cannot follow the spin" in caplog.text
    assert rse(errors_uas(plain, folder)[4]) > 100
    caplog.clear()
    at_import = agisdb.import_files(tmp_path / "series.agis", folder, config=SERIES)
    for database in (at_import, plain):  # the second takes the cure that it was told of
        last = database.solve("SACG", weights="formal", config=SERIES)
        assert max(map(rse, errors_uas(database, folder))) < 0.005
        assert abs(last.gamma_minus_one) < 1.5e-5
    assert caplog.text == ""


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [4, 15, 60])
def test_a_noise_free_simulation_is_solved_on_any_knots(tmp_path, caplog, degrees):
    sources, scale = (1200 if degrees == 4 else 400), 0.0003
    simulation = {"noise": False, "years": 1.2, "scale": scale}
    attitude = {"knot_interval_s": degrees * 3600 / (59.9605 * scale**0.5)}
    config = {"simulation": simulation, "attitude": attitude, "calibration": []}
    database = agisdb.simulate(tmp_path / "a.agis", config=config, sources=sources)
    assert database.solve(weights="formal").stop_reason == "converged"
    assert max(one(database, FIVE)) < 0.001
    assert caplog.text == ""


@pytest.mark.parametrize(("order", "degrees"), [(4, 2), (4, 15), (5, 10), (6, 30)])
def test_the_predicted_error_is_that_of_scipys_fit_to_a_steady_spin(order, degrees):
    x = np.linspace(0, 100, 5001)
    wave = np.exp(0.5j * np.radians(degrees) * x)
    fitted = make_lsq_spline(x, wave, np.pad(np.arange(101.0), order - 1, "edge"), order - 1)(x)
    expected_mas = np.abs(2 * np.angle(fitted / wave)[2000:3000]).max() / MAS
    assert np.abs(spin_errors_mas(order, np.radians(degrees))).max() == pytest.approx(expected_mas, rel=0.03)


def test_the_warning_gives_the_size_of_the_error_and_knots_that_end_it(tiny, caplog):
    true = tiny(
        {
            "simulation": {"noise": False, "source_error_mas": 0},
            "calibration": [],
            "attitude": {"reference": "none", "initial_error_mas": 0, "knot_interval_s": 50_000},
        }
    )
    (message,) = (text for text in caplog.messages if "cannot follow the spin" in text)
    state = true._session.state
    times_ns = np.linspace(*attitude_of(state).knots.edges_ns[[20, -20]], 50_000).astype(np.int64)
    solved, law = (
        Rotation.from_quat(q) for q in (attitude_of(state)(times_ns), true_attitude(state, times_ns))
    )
    errors_mas = np.quantile(np.abs((law.inv() * solved).as_rotvec()), 0.999, axis=0) / MAS
    said_mas = re.search(r"up to (\S+) mas along scan and (\S+) across", message).groups()
    assert np.array(said_mas, float) == pytest.approx(errors_mas[[2, 0]], rel=0.3)
    assert 'attitude.reference = "law"' in message
    caplog.clear()
    tiny(
        {
            **QUIET,
            "attitude": {"reference": "none", "knot_interval_s": 0.95 * float(message.split()[-1][:-1])},
        }
    )
    assert "cannot follow" not in caplog.text


def test_an_interpolated_series_is_exact_up_to_its_gaps():
    rng = np.random.default_rng(0)

    def truth(times_ns):
        seconds = times_ns[:, None] / 1e9
        return Rotation.from_rotvec(seconds * [2e-5, 1e-5, 0]) * Rotation.from_rotvec(seconds * [0, 0, 3e-4])

    times_ns = (np.arange(3000) * 200 + rng.uniform(-30, 30, 3000)).astype(np.int64) * 10**9
    kept = np.r_[:1000, 1200:1203, 1500:3000]  # two gaps, and a scrap between them
    q = truth(times_ns[kept]).as_quat() * rng.choice([-1, 1], (len(kept), 1))
    reference = interpolated(times_ns[kept], q, -(10**15), 10**15)
    for first, last in ((0, 999), (1500, 2999)):
        at_ns = rng.integers(times_ns[first], times_ns[last], 5000)
        errors_uas = (truth(at_ns).inv() * Rotation.from_quat(reference(at_ns))).magnitude() / MAS * 1000
        assert np.quantile(errors_uas, 0.99) < 0.015 and errors_uas.max() < 0.3  # the largest are at the ends
    lengths = np.linalg.norm(reference(np.linspace(-(10**15), 10**15, 5000).astype(np.int64)), axis=1)
    assert np.abs(lengths - 1).max() < 0.5


@pytest.mark.slow
def test_the_length_is_held_so_that_a_quaternion_errs_no_more_than_three_angles(tmp_path):
    errors = []
    for reference in ("law", "none"):
        attitude = {"reference": reference, "knot_interval_s": 4 * 3600 / (59.9605 * 0.001**0.5)}
        config = {
            "simulation": {"years": 0.5, "scale": 0.001, "ac_brighter_than": -2},
            "attitude": attitude,
            "calibration": [],
        }
        database = agisdb.simulate(tmp_path / f"{reference}.agis", config=config, sources=4000)
        database.solve(weights="formal", scheme="si", iterations=1)
        errors.append(one(database, "SELECT median(COLUMNS('^error_')) FROM attitude"))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


@pytest.mark.slow
def test_solving_the_sources_alone_keeps_the_attitude(tiny):
    database = tiny()
    before = database.sql("SELECT qx, qy, qz, qw FROM attitude").fetchall()
    database.solve("S")
    assert database.sql("SELECT qx, qy, qz, qw FROM attitude").fetchall() == before


@pytest.mark.slow
def test_the_reference_can_be_dropped_and_taken_up_again(demo_copy):
    query = "SELECT delta_x, delta_y, delta_z FROM attitude"
    before = demo_copy.sql(query).df()
    interval_s = demo_copy._session.state.settings.attitude.knot_interval_s
    demo_copy.configure({"attitude": {"reference": "none", "order": 6, "knot_interval_s": interval_s / 4}})
    demo_copy.configure({"attitude": {"reference": "law", "order": 4, "knot_interval_s": interval_s}})
    assert (demo_copy.sql(query).df() - before).abs().quantile(0.99).max() < 1e-3


@pytest.mark.parametrize(
    ("reference", "cure"), [("series", 'takes "law"'), ("spline", "'none', 'series' or 'law'")]
)
def test_a_reference_that_a_simulation_cannot_have(tiny, demo_copy, reference, cure):
    for attempt in (tiny, demo_copy.configure):
        with pytest.raises(agisdb.InputError, match=cure):
            attempt({"attitude": {"reference": reference}})
