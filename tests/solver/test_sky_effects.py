"""Effects on the sky, against displacements that are made with ERFA, SciPy and NumPy alone."""

import logging
import shutil
import tomllib

import duckdb
import erfa
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from outside import errors_uas, vectors
from scipy.integrate import quad_vec
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

import agisdb
from agisdb.config import Effect, Mission
from agisdb.models import expressions
from agisdb.models.ephemeris import tabulate
from agisdb.models.geometry import Sightlines
from agisdb.simulator.orbit import observer_table
from agisdb.store.state import read_state

MAS, DAY_NS, YEAR_NS = np.radians(1 / 3.6e6), 86_400 * 10**9, 31_557_600 * 10**9
WAVE = {"preset": "gravitational_wave", "from_ra": 70.0, "from_dec": -25.0, "period_days": 170.0}
STRAINS_MAS = [0.5, -0.2, 0.1, 0.3]
SPIN = {"name": "spin", "east": "cos(radians(dec)) * (obs_time_year - 2017.5)", "north": "0"}


def wave_mas(u, times_ns):
    """Book & Flanagan 2011, Phys. Rev. D 83, 024024: the shift of the directions u by a plane wave."""
    origin, east, north, _ = vectors(pd.DataFrame({"ra": [70.0], "dec": -25.0, "pmra": 0.0, "pmdec": 0.0}))
    travel, (a,), (b,) = -origin[0], east, north
    phase = 2 * np.pi * (times_ns - 7.5 * YEAR_NS) / (170 * DAY_NS)
    plus, cross = np.reshape(STRAINS_MAS, (2, 2)) @ [np.cos(phase), np.sin(phase)]
    strain = plus[:, None, None] * (np.outer(a, a) - np.outer(b, b))
    strain += cross[:, None, None] * (np.outer(a, b) + np.outer(b, a))
    on_u = np.einsum("nij,nj->ni", strain, u)
    return (u + travel) * (np.sum(on_u * u, axis=1) / (2 * (1 + u @ travel)))[:, None] - on_u / 2


def with_wave(folder, copy):
    """The observations of a mission folder, at the times and pixels at which the shifted images arrive."""
    shutil.copytree(folder, copy, copy_function=shutil.copyfile)
    observed, series = (pd.read_parquet(folder / f"{name}.parquet") for name in ("observations", "attitude"))
    truth = pd.read_parquet(folder / "truth/sources.parquet").set_index("source_id").loc[observed.source_id]
    q = series[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)
    q[1:] *= np.cumprod(np.sign(np.sum(q[1:] * q[:-1], axis=1)))[:, None]
    attitude, times_ns = make_interp_spline(series.obs_time_tcb / 1e9, q, 5), observed.obs_time_tcb.to_numpy()
    u = erfa.s2c(*np.radians([truth.ra, truth.dec]))

    def angles(direction, later_s):
        turn = Rotation.from_quat(attitude(times_ns / 1e9 + later_s))
        return np.array(erfa.c2s(turn.apply(direction, inverse=True)))

    shift = (angles(u + 1e3 * MAS * wave_mas(u, times_ns), 0) - angles(u, 0)) / 1e3
    rate = (angles(u, 5) - angles(u, -5)) / 10
    later_s, instrument = (
        -shift[0] / rate[0],
        tomllib.loads((folder / "mission.toml").read_text())["instrument"],
    )
    observed["obs_time_tcb"] += np.rint(1e9 * later_s).astype(np.int64)
    observed["mu"] += (
        (shift[1] + rate[1] * later_s) * 1000 * instrument["focal_length_m"] / instrument["pixel_ac_mm"]
    )
    observed.to_parquet(copy / "observations.parquet")
    return copy


def values(database, effect):
    return database.sql(f"FROM calibration WHERE effect = '{effect}' ORDER BY degree").df()


@pytest.mark.slow
@pytest.mark.reference
def test_a_wave_in_an_outside_mission_is_recovered_and_leaves_the_sources_right(shared, tmp_path):
    folder = with_wave(shared / "mission-erfa", tmp_path / "mission")
    declared = tomllib.loads((folder / "mission.toml").read_text())["calibration"]
    database = agisdb.import_files(tmp_path / "m.agis", folder, config={"calibration": [*declared, WAVE]})
    assert database.solve(weights="formal").stop_reason == "converged"
    found = values(database, "gravitational_wave")
    assert found.value.to_numpy() == pytest.approx(STRAINS_MAS, rel=1e-4)
    assert set(found.status) == {"ok"} and set(found.direction) == {"sky"}
    assert np.abs(errors_uas(database, folder)).max() < 0.2


def quadrupole_mas(observer_au, jupiter_au, u):
    """The integral along the ray of the force of the potential -G M J2 R^2 P2(cos theta) / r^3."""
    pole, radius_au = erfa.s2c(*np.radians([268.056595, 64.495303])), 71_492e3 / erfa.DAU
    nearest = (observer_au - jupiter_au + u * np.dot(jupiter_au - observer_au, u)) / radius_au

    def force(length):
        x = nearest + length * u
        r, z = np.linalg.norm(x), x @ pole
        return -1.5 * ((1 - 5 * z**2 / r**2) * x + 2 * z * pole) / r**5

    pull = quad_vec(force, -np.inf, np.inf)[0]
    return -2 * erfa.SRS / 2 / 1047.3486 * 0.0146965 / radius_au * (pull - u * (pull @ u)) / MAS


def jupiter_au(times_ns):
    heliocentric, barycentric = erfa.epv00(2455197.5, times_ns / DAY_NS)
    return erfa.plan94(2455197.5, times_ns / DAY_NS, 5)["p"] + barycentric["p"] - heliocentric["p"]


def beside_jupiter(count, years, most_arcsec):
    """Times, the observer's place and Jupiter's when the light passed it, and sources near that."""
    rng, orbit = np.random.default_rng(1), observer_table(5 * YEAR_NS, (5 + years) * YEAR_NS)
    rows = orbit.to_pandas()[6:-7].sample(count, replace=True, random_state=1)
    times_ns, observer = rows.obs_time_tcb.to_numpy(), rows[["x", "y", "z"]].to_numpy()
    delay_ns = np.linalg.norm(jupiter_au(times_ns) - observer, axis=1) * erfa.AULT * 1e9
    jupiter = jupiter_au(times_ns - delay_ns)
    u = erfa.pn(jupiter - observer)[1] + np.radians(most_arcsec / 3600) * rng.uniform(-1, 1, (count, 3))
    ra, dec = np.degrees(erfa.c2s(u))
    sources = pd.DataFrame({"ra": ra % 360, "dec": dec, "parallax": 0.0, "pmra": 0.0, "pmdec": 0.0})
    return orbit, times_ns, observer, jupiter, sources


def test_jupiters_quadrupole_is_the_integral_of_its_force():
    orbit, times_ns, observer, jupiter, sources = beside_jupiter(40, 5, 60)
    mission = Mission(start_tcb_ns=5 * YEAR_NS, end_tcb_ns=10 * YEAR_NS, ref_epoch=2017.5)
    ephemeris = tabulate(orbit, mission.deflectors, mission.start_tcb_ns, mission.end_tcb_ns)
    given = {name: sources[name].to_numpy() for name in sources}
    rows = pa.table(given | Sightlines(times_ns, given, mission, ephemeris).of_jupiter())
    texts = Effect.model_validate({"preset": "jupiter_quadrupole"}).basis_sql
    ours = np.array(
        expressions.evaluate([expressions.check(t, rows.column_names, "") for t in texts], rows, "DOUBLE")
    )
    u, east, north, _ = vectors(sources)
    theirs = np.array(list(map(quadrupole_mas, observer, jupiter, u)))
    theirs = np.array([np.sum(theirs * axis, axis=1) for axis in (east, north)])
    is_seen = rows["jupiter_impact_radii"].to_numpy() >= 1
    assert 25 < is_seen.sum() < 40 and not ours[:, ~is_seen].any() and np.abs(ours).max() > 0.05
    misses = np.hypot(*(ours - theirs)[:, is_seen]) / np.hypot(*theirs[:, is_seen])
    assert misses.max() < 1e-3


@pytest.mark.slow
def test_a_quadrupole_that_is_injected_is_solved(tiny):
    near = beside_jupiter(400, 2, 60)[-1]
    rng = np.random.default_rng(2)
    others = pd.DataFrame(
        {"ra": rng.uniform(0, 360, 400), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, 400)))}
    )
    effect = {"preset": "jupiter_quadrupole"}
    simulation = {"sky": pd.concat([near, others]).fillna(0), "years": 2, "noise": False}
    config = {"simulation": simulation | {"inject": [effect | {"value": 1.5}]}, "calibration": [effect]}
    database = tiny(config, sources=None)
    database.solve(weights="formal")
    assert values(database, "jupiter_quadrupole").value[0] == pytest.approx(1.5, rel=2e-3)


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    config = {
        "simulation": {"years": 2, "inject": [WAVE | {"value": STRAINS_MAS}], "window_edges": [15]},
        "calibration": [{"preset": "large_scale_al", "interval_days": 400}, WAVE],
    }
    database = agisdb.simulate(tmp_path_factory.mktemp("wave") / "m.agis", config=config, sources=400)
    database.solve(weights="formal")
    database.covariance(probes=200)
    return database, config


@pytest.mark.slow
def test_an_injected_wave_is_solved_within_the_errors_that_a_forecast_gives(waved):
    database, config = waved
    found = values(database, "gravitational_wave")
    assert np.abs((found.value - STRAINS_MAS) / found.error_total).max() < 3.5
    forecast = agisdb.forecast(config=config, sources=400, total=True).to_pandas()
    errors = [forecast[f"gravitational_wave_{k}_error_total"][0] for k in range(4)]
    assert errors == pytest.approx(found.error_total.to_numpy(), rel=0.1)
    assert not forecast.parallax_bias.any()


@pytest.mark.slow
def test_the_bias_of_an_unsolved_wave_is_forecast(tiny):
    inject = [
        WAVE | {"value": STRAINS_MAS},
        {"preset": "frame_spin", "brighter_than": 13.3, "value": [0.1, 0, 0.2]},
    ]
    config = {"simulation": {"years": 1.5, "inject": inject, "noise": False}, "calibration": []}
    database = tiny(config, sources=500)
    database.solve(weights="formal")
    solved = database.sql("FROM errors ORDER BY source_id").df()
    forecast = (
        agisdb.forecast(config=config, sources=500, total=True, probes=2).to_pandas().sort_values("source_id")
    )
    for name in ("ra", "parallax", "pmdec"):
        ours, theirs = forecast[f"{name}_bias"].to_numpy(), solved[f"delta_{name}"].to_numpy()
        assert np.std(ours - theirs) < 0.02 * np.std(theirs)


@pytest.mark.slow
def test_a_spin_of_the_bright_stars_ends_in_their_proper_motions(tiny):
    spin = np.array([0.1, -0.3, 0.2])
    inject = [{"preset": "frame_spin", "brighter_than": 15, "value": spin.tolist()}]
    database = tiny({"simulation": {"inject": inject, "noise": False}, "attitude": {"initial_error_mas": 0}})
    database.solve("S", weights="formal")
    found = database.sql("SELECT *, true_pmra AS pmra, true_pmdec AS pmdec FROM errors").df()
    u, east, north, _ = vectors(found)
    expected = np.cross(spin, u) * (found.phot_g_mean_mag.to_numpy() < 15)[:, None]
    for name, axis in (("delta_pmra", east), ("delta_pmdec", north)):
        assert found[name].to_numpy() == pytest.approx(np.sum(expected * axis, axis=1), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "effect",
    [
        SPIN | {"cells": ["phot_g_mean_mag < 15"]},
        {"name": "spin", "east": "cos(radians(dec)) * sin(obs_time_year)", "north": "0"},
        {"name": "spin", "east": "0", "north": "1"},
    ],
    ids=["proper motions", "a turn of the frame", "positions"],
)
def test_an_effect_that_the_sources_or_the_frame_take_up_is_called_undetermined(tiny, effect, caplog):
    config = {"simulation": {"years": 1.5}, "calibration": [effect]}
    database = tiny(config)
    database.solve(weights="formal")
    assert set(values(database, "spin").status) == {"undetermined"}
    assert "The data do not determine" in " ".join(database.status().cautions)
    caplog.clear()
    with caplog.at_level(logging.WARNING, "agisdb"):
        forecast = agisdb.forecast(config=config, sources=300, total=True, probes=2)
    assert "The data do not determine" in caplog.text and forecast["spin_0_error_total"].null_count == 300


@pytest.mark.slow
def test_a_wave_is_solved_in_epoch_astrometry(tiny, tmp_path):
    simulation = {"inject": [WAVE | {"value": STRAINS_MAS}], "noise": False, "scale": 1}
    mission = tiny(
        {
            "simulation": simulation,
            "attitude": {"initial_error_mas": 0, "knot_interval_s": 1e5},
            "calibration": [],
        },
        sources=60,
    )
    mission.solve("S", weights="formal")
    mission.export(tmp_path / "epochs.parquet", layout="epochs")
    near_sun = {"name": "sun", "basis": "sun_distance_au * cos(radians(scan_pos_angle + sun_angle_deg))"}
    database = agisdb.import_files(
        tmp_path / "e.agis", tmp_path / "epochs.parquet", config={"calibration": [WAVE, near_sun]}
    )
    database.solve("SC", weights="formal", model="5p")
    assert values(database, "gravitational_wave").value.to_numpy() == pytest.approx(STRAINS_MAS, abs=5e-4)
    query = "SELECT avg(sun_angle_deg), stddev(sun_angle_deg), avg(sun_distance_au) FROM residuals"
    assert database.sql(query).fetchall()[0] == pytest.approx(mission.sql(query).fetchall()[0], rel=1e-4)


@pytest.mark.slow
def test_the_geometry_of_the_residuals_is_that_of_the_equations_and_of_erfa(waved):
    database, _ = waved
    one = database.sql("SELECT max(source_id) FROM sources").fetchall()[0][0]
    rows = database.sql(f"FROM residuals WHERE source_id = {one} ORDER BY obs_time_tcb").df()
    query = (
        f"SELECT source_derivatives FROM equations WHERE source_id = {one} AND direction = "
        f"'{{}}' ORDER BY obs_time_tcb"
    )
    along, across = (
        np.array([row for (row,) in database.sql(query.format(d)).fetchall()]) for d in ("al", "ac")
    )
    along /= np.hypot(along[:, :1], along[:, 1:2])
    assert np.degrees(np.arctan2(along[:, 0], along[:, 1])) == pytest.approx(rows.scan_pos_angle, abs=1e-6)
    assert along[:, 2] == pytest.approx(rows.parallax_factor_al, abs=3e-4)
    assert across[:, 2] == pytest.approx(rows.parallax_factor_ac, abs=3e-4)
    to_sun = -1.01008 * erfa.epv00(2455197.5, rows.obs_time_tcb.to_numpy() / DAY_NS)[0]["p"]
    assert rows.sun_distance_au.to_numpy() == pytest.approx(np.linalg.norm(to_sun, axis=1), rel=1e-4)
    angles = np.degrees(erfa.sepp(to_sun, erfa.s2c(*np.radians([rows.ra, rows.dec]))))
    assert rows.sun_angle_deg.to_numpy() == pytest.approx(angles, abs=0.01)


@pytest.mark.slow
def test_the_window_class_is_a_column_of_residuals_and_of_expressions(tiny):
    effect = {"name": "window", "basis": "fov * window_class"}
    simulation = {"window_edges": [15], "inject": [effect | {"value": 0.3}], "noise": False}
    database = tiny({"simulation": simulation, "calibration": [effect]})
    database.solve(weights="formal")
    assert values(database, "window").value[0] == pytest.approx(0.3, abs=1e-5)
    query = "SELECT avg((window_class = (phot_g_mean_mag > 15)::INT)::INT) FROM residuals"
    assert 0.9 < database.sql(query).fetchall()[0][0] < 1


@pytest.mark.slow
def test_only_a_database_with_an_effect_on_the_sky_has_the_new_format(waved, tmp_path):
    def stated_format():
        with duckdb.connect(database.path / "state.duckdb", read_only=True) as state:
            return state.sql("SELECT format_version FROM meta").fetchall()[0][0]

    database = agisdb.open(shutil.copytree(waved[0].path, tmp_path / "copy.agis"))
    assert stated_format() == 4
    database.export(tmp_path / "folder", layout="mission")
    again = agisdb.import_files(tmp_path / "again.agis", tmp_path / "folder")
    assert (
        read_state(again.path).settings.calibration[1].east
        == read_state(database.path).settings.calibration[1].east
    )
    database.configure({"calibration": [{"preset": "large_scale_ac"}]})
    assert (
        stated_format() == 2 and "east" not in read_state(database.path).notes["settings"]["calibration"][0]
    )


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        ({"name": "x", "east": ["1", "2"], "north": "1"}, "east has 2 expressions and north 1"),
        ({"name": "x", "east": "1"}, "east has 1 expressions and north 0"),
        ({"name": "x", "direction": "sky"}, "east has 0 expressions"),
        (SPIN | {"basis": "1"}, "take the place of basis and direction"),
        (SPIN | {"direction": "ac"}, "take the place of basis and direction"),
        (SPIN | {"north": "declination"}, "unknown column declination"),
        (SPIN | {"north": "sin("}, "is not a SQL expression"),
        (SPIN | {"north": "'up'"}, "'up'"),
        ({"preset": "gravitational_wave", "from_ra": 1, "from_dec": 2}, "needs period_days"),
        (WAVE | {"from_dec": 100}, "from_dec is a number from -90 to 90"),
        (WAVE | {"period": 3}, "period: unknown setting"),
    ],
)
@pytest.mark.parametrize("where", ["calibration", "inject"])
def test_a_bad_effect_gets_one_message_before_any_long_work(tiny, effect, message, where, monkeypatch):
    monkeypatch.setattr("agisdb.ingest.mission.write_partitions", lambda *_: pytest.fail("the work began"))
    monkeypatch.setattr("agisdb.design.results.formal_errors", lambda *_: pytest.fail("the work began"))
    config = (
        {"calibration": [effect]}
        if where == "calibration"
        else {"simulation": {"inject": [effect | {"value": 1}]}}
    )
    with pytest.raises(agisdb.InputError, match=message):
        tiny(config)
    with pytest.raises(agisdb.InputError, match=message):
        agisdb.forecast(config=config, total=True)


@pytest.mark.slow
def test_a_frozen_wave_removes_the_injected_one(tiny):
    wave = WAVE | {"value": STRAINS_MAS}
    config = {
        "simulation": {"years": 1.5, "inject": [wave], "noise": False},
        "calibration": [wave | {"frozen": True}],
    }
    database = tiny(config)
    database.solve(weights="formal")
    assert database.sql("SELECT max(abs(delta_parallax)) FROM errors").fetchall()[0][0] < 1e-4
    assert (
        not agisdb.forecast(config=config, sources=300, total=True, probes=2).to_pandas().parallax_bias.any()
    )


@pytest.mark.slow
def test_an_injection_that_moves_nothing_or_too_fast_for_a_forecast_gets_a_warning(tiny, caplog):
    inject = [{"preset": "frame_spin", "value": 0.1}, WAVE | {"period_days": 0.03, "value": 1.0}]
    inject.append(WAVE | {"name": "slow", "period_days": 2, "value": 1.0})
    config = {"simulation": {"years": 1.5, "inject": inject}, "calibration": []}
    with caplog.at_level(logging.WARNING, "agisdb"):
        tiny(config, sources=30)
        agisdb.forecast(config=config, sources=300, total=True, probes=2)
    assert caplog.text.count("'frame_spin' is zero for these sources") == 2
    assert "'gravitational_wave' varies within" in caplog.text and "slow" not in caplog.text
