"""A user's scanning law and focal plane, and two missions on one sky."""

import logging
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import agisdb
from agisdb.simulator.recipe import resolve

QUATERNION = ["qx", "qy", "qz", "qw"]
SCALE = 4e-4
LENS = {"focal_length_m": 35 * SCALE**0.5}


def law_table(years=1.5, step_deg=8, **scan):
    recipe = resolve(None, {"simulation": {"years": years, "scale": SCALE, "scan": scan}}, None, None)[0]
    mission, step_ns = recipe.settings.mission, np.radians(step_deg) / recipe.law.spin_rad_s * 1e9
    steps = round(recipe.span_ns / step_ns)
    times_ns = mission.start_tcb_ns + np.arange(steps + 1) * (recipe.span_ns // steps)
    times_ns[-1] = mission.end_tcb_ns
    return pd.DataFrame(recipe.law(times_ns), columns=QUATERNION).assign(obs_time_tcb=times_ns)


def own(table, **simulation):
    return {"simulation": {"scan": {"attitude_file": table}, **simulation}, "instrument": LENS}


def plane(rows, strips, seed=0, mappers=True):
    """The strips are staggered, unevenly spaced, and each CCD is a little out of place."""
    rng = np.random.default_rng(seed)
    names = ["SM1", "SM2"][: 2 * mappers] + [f"D{k}" for k in range(strips)]
    along = np.cumsum(rng.uniform(0.5, 1.5, len(names))) * 400 / len(names) - 200
    pitch = rng.uniform(61, 66)
    ccds = [
        (
            row,
            name,
            0,
            pitch * (row - rows / 2 + k % 2 / 3) + rng.uniform(-1, 1),
            y + rng.uniform(-1, 1) * (seed % 2),
        )
        for row in range(rows)
        for k, (name, y) in enumerate(zip(names, along, strict=True))
    ]
    return pd.DataFrame(ccds, columns=["ccd_row", "strip", "gate", "x_fpa_mm", "y_fpa_mm"])


@pytest.mark.reference
def test_a_forecast_has_the_transits_of_an_outside_mission(shared):
    folder = shared / "mission-law"
    stated = tomllib.loads((folder / "mission.toml").read_text())
    simulation = {
        "scan": {"attitude_file": str(folder / "attitude.parquet")},
        "ccds_file": str(folder / "ccds.csv"),
        "orbit_file": str(folder / "ephemeris.parquet"),
        "sky": str(folder / "sources.parquet"),
    }
    config = {"simulation": simulation, "mission": stated["mission"], "instrument": stated["instrument"]}
    ours = agisdb.forecast(config=config).to_pandas().set_index("source_id").n_transits
    theirs = pd.read_parquet(folder / "observations.parquet").groupby("source_id").transit_id.nunique()
    simulation["grazing_transits"] = True
    with_grazing = agisdb.forecast(config=config)["n_transits"].to_numpy().sum() / ours.sum()
    assert (ours == theirs[ours.index]).mean() > 0.7 and with_grazing == pytest.approx(1.067, abs=0.01)
    assert len(theirs) == 1000 and np.abs(ours / theirs - 1).max() < 0.05


def test_a_law_as_a_table_gives_what_the_law_itself_gives():
    scan = {"precession": -5.0, "precession_phase_deg": 70.0, "spin_phase_deg": 200.0, "solar_aspect_deg": 50}
    built_in = agisdb.forecast(
        config={"simulation": {"years": 1.5, "scale": SCALE, "scan": scan}}, sources=400
    )
    table = law_table(**scan).sample(frac=1, random_state=1)
    table.loc[table.index[::3], QUATERNION] *= -1
    tabulated = agisdb.forecast(config=own(table), sources=400)
    assert built_in["n_transits"] == tabulated["n_transits"]
    assert tabulated["parallax_error"].to_numpy() == pytest.approx(
        built_in["parallax_error"].to_numpy(), rel=3e-3
    )


@pytest.mark.parametrize("sense", [1, -1])
def test_the_phases_and_the_sense_of_the_precession(sense):
    """The phase nu is that of the spin axis about the Sun, from the ecliptic towards its north pole."""
    table = law_table(0.05, 1, precession=sense * 4.2, precession_phase_deg=30.0, spin_phase_deg=40.0)
    axes = Rotation.from_euler("x", -23.4392794, degrees=True) * Rotation.from_quat(
        table[QUATERNION].to_numpy(copy=True)
    )
    heights = axes.apply([0, 0, 1])[:, 2]
    assert heights[0] == pytest.approx(np.sin(np.radians(45)) * np.sin(np.radians(30)))
    assert np.sign(heights[20] - heights[0]) == sense
    unturned = law_table(0.05, 1, precession=sense * 4.2, precession_phase_deg=30.0)
    first, second = (
        Rotation.from_quat(each[QUATERNION].to_numpy(copy=True)[0]) for each in (unturned, table)
    )
    assert (first.inv() * second).as_rotvec(degrees=True) == pytest.approx([0, 0, 40], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "strips", "seed", "mappers"), [(9, 14, 0, True), (3, 4, 1, True), (5, 2, 2, False)]
)
def test_any_focal_plane_and_law_are_simulated_solved_and_forecast_alike(
    tmp_path, rows, strips, seed, mappers
):
    table = law_table().drop(range(700, 760))
    inject = [{"name": "wave", "basis": "fov * cos(spin_phase_rad)", "value": 0.1}]
    config = own(table, ccds_file=plane(rows, strips, seed, mappers), noise=False, inject=inject)
    config |= {"calibration": [], "instrument": {"focal_length_m": 0.9}}
    database = agisdb.simulate(tmp_path / "m.agis", config=config, sources=900)
    assert database.status().scaling is None
    in_pause = f"obs_time_tcb BETWEEN {table.obs_time_tcb[699]} AND {table.obs_time_tcb[760]}"
    query = f"SELECT count(DISTINCT (ccd_row, strip)), count(*) FILTER ({in_pause}) FROM observations"
    assert database.sql(query).fetchall() == [(rows * (strips + 2 * mappers), 0)]
    database.solve(weights="formal")
    solved = database.sql("FROM catalogue JOIN errors USING (source_id) ORDER BY source_id").df()
    ours = (
        agisdb.forecast(config=config, sources=900, total=True, probes=2).to_pandas().sort_values("source_id")
    )
    assert np.nanquantile(np.abs(ours.parallax_error.to_numpy() / solved.parallax_error - 1), 0.9) < 0.01
    assert np.nanmedian(np.abs(ours.parallax_bias.to_numpy() - solved.delta_parallax)) < 0.001
    config["simulation"]["inject"] = []
    exact = agisdb.simulate(
        tmp_path / "exact.agis", config=config | {"attitude": {"initial_error_mas": 0}}, sources=50
    )
    exact.solve("S", weights="formal")
    query = """SELECT max(greatest(abs(residual_al), abs(residual_ac)))
        FROM residuals JOIN catalogue USING (source_id) WHERE status = 'ok'"""
    assert exact.sql(query).fetchall()[0][0] < 1e-4


@pytest.mark.slow
def test_nothing_is_observed_during_a_slew(tmp_path, caplog):
    table = pd.concat([law_table()[:900], law_table(precession_phase_deg=120.0)[900:]])
    with caplog.at_level(logging.WARNING, "agisdb"):
        database = agisdb.simulate(tmp_path / "m.agis", config=own(table, noise=False), sources=400)
    assert (
        f"slews in 1 of its {len(table) - 1:,} steps, first after obs_time_tcb = {table.obs_time_tcb[899]}"
        in caplog.text
    )
    database.solve(weights="formal")
    assert database.sql("SELECT max(abs(delta_parallax)) FROM errors").fetchall()[0][0] < 1e-4


def inverse(table):
    return table.assign(qx=-table.qx, qy=-table.qy, qz=-table.qz)


def unsteady(table):
    return table.assign(obs_time_tcb=table.obs_time_tcb + np.arange(len(table)) % 2 * 10**13)


@pytest.mark.parametrize(
    ("change", "simulation", "message"),
    [
        (inverse, {}, r"does not spin about its \+z axis|not steady"),
        (
            lambda table: table.rename(columns={"qx": "qw", "qy": "qx", "qz": "qy", "qw": "qz"}),
            {},
            r"\+z axis",
        ),
        (lambda table: table[::6], {}, "turns by 4.* degrees from one sample"),
        (unsteady, {}, "the scan is not steady"),
        (lambda table: table[:5], {}, "needs 8 or more"),
        (lambda table: table.assign(qw=2.0), {}, "row 1: qw = 2.0 is part of a quaternion"),
        (lambda table: table.drop(columns="qw"), {}, "missing column qw"),
        (
            lambda table: table,
            {"years": 3},
            "runs from 2015.0+ to 2016.50+, and the mission from 2015.0+ to 2018",
        ),
        (lambda table: table, {"scale": 0.5}, "an attitude_file cannot be scaled"),
        (lambda table: "nowhere.csv", {}, "nowhere.csv: no such file"),
        (
            lambda table: table,
            {"ccds_file": plane(3, 3).assign(x_fpa_mm=0.0)},
            "overlap: they are 0 mm apart",
        ),
        (lambda table: table, {"ccds_file": plane(3, 0)}, "only sky mappers"),
        (lambda table: table, {"ccds_file": plane(3, 3).assign(ccd_row=1)}, "is listed twice"),
        (lambda table: table, {"ccds_file": plane(3, 3), "gates": {"enabled": True}}, "has no gate 12"),
        (
            lambda table: table,
            {"ccds_file": plane(3, 3).eval("y_fpa_mm = 1000 * y_fpa_mm")},
            "mm from the field's centre",
        ),
    ],
)
def test_a_bad_law_or_focal_plane_gets_one_message(change, simulation, message):
    with pytest.raises(agisdb.InputError, match=message):
        agisdb.forecast(config=own(change(law_table()), **simulation))


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ({"precession": -1.0}, "-1.5 or less"),
        ({"attitude_file": "a.csv", "precession": 3}, "leave out precession"),
    ],
)
def test_settings_of_the_scan_that_make_no_sense_are_refused(scan, message):
    with pytest.raises(agisdb.InputError, match=message):
        agisdb.forecast(config={"simulation": {"scan": scan}})


def normalised_errors(database):
    database.solve("S", weights="formal")
    return database.sql("FROM errors ORDER BY source_id").df()


KNOWN_ATTITUDE = {"attitude": {"initial_error_mas": 0}, "calibration": []}


@pytest.mark.slow
def test_two_missions_on_one_sky_have_one_truth_and_independent_noise(tiny):
    first = tiny(KNOWN_ATTITUDE)
    twin, later = (
        tiny(KNOWN_ATTITUDE | {"simulation": {"sky": first, "start_year": year}}, None)
        for year in (2015.0, 2045.0)
    )
    one, same_time, then = map(normalised_errors, (first, twin, later))
    assert same_time.true_parallax.to_numpy() == pytest.approx(one.true_parallax, abs=1e-12)
    assert (then.is_quasar == one.is_quasar).all() and len(
        later.sql("FROM reference").df()
    ) == one.is_quasar.sum()
    assert 3.6e6 * (then.true_dec - one.true_dec).to_numpy() == pytest.approx(
        30 * one.true_pmdec, rel=1e-3, abs=0.05
    )
    for other in (same_time, then):
        assert abs(one.normalised_parallax.corr(other.normalised_parallax)) < 0.17
        assert other.normalised_parallax.std() == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_the_same_stars_in_2015_and_2045_do_not_share_their_noise(tiny):
    one, other = (
        normalised_errors(tiny(KNOWN_ATTITUDE | {"simulation": {"start_year": year}}))
        for year in (2015.0, 2045.0)
    )
    assert (one.source_id == other.source_id).all()
    assert abs(one.normalised_parallax.corr(other.normalised_parallax)) < 0.17
    seeds = {
        resolve(None, {"simulation": {"start_year": year}}, None, None)[0].noise_seed
        for year in (2015.0, 2030.0, 2045.0)
    }
    assert len(seeds) == 3


@pytest.mark.slow
def test_a_prior_that_is_the_truth_gets_a_caution_and_a_mock_catalogue_gets_none(tiny, tmp_path):
    mock = agisdb.forecast(sources=300, draw=True, out=tmp_path / "mock.parquet").to_pandas()
    without_truth = mock.drop(columns=[name for name in mock if name.startswith("true_")])
    for sky, is_warned in ((without_truth, True), (mock, False)):
        database = tiny({"simulation": {"sky": sky, "start_year": 2025.0}}, None)
        database.solve(weights="formal", prior=mock)
        assert ("misses the simulation's truth by only" in " ".join(database.status().cautions)) == is_warned
    scatter = database.sql("SELECT stddev(normalised_parallax) FROM errors").fetchall()[0][0]
    assert scatter == pytest.approx(1.05, abs=0.15)
