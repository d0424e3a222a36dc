import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy_healpix import lonlat_to_healpix
from scipy.spatial.transform import Rotation
from simulated import MAS, Simulated

from agisdb.errors import InputError
from agisdb.simulator import world
from agisdb.simulator.plan import plan_mission
from agisdb.simulator.recipe import resolve
from agisdb.simulator.sky.counts import relative_density
from agisdb.simulator.sky.draw import draw_sources
from agisdb.solver.configure import regular_knots


def healpix(table, level):
    return lonlat_to_healpix(
        np.array(table["ra"]) * units.deg, np.array(table["dec"]) * units.deg, 2**level, order="nested"
    )


def test_the_same_data_anywhere_and_in_any_order():
    plan = plan_mission(None, {"simulation": {"years": 1}}, 60, 5)
    here = [make() for make in plan.chunks]
    sent = [pickle.dumps(make) for make in plan.chunks]
    world._world.cache_clear()
    with ThreadPoolExecutor(3) as pool:
        there = list(pool.map(lambda data: pickle.loads(data)(), sent[::-1]))[::-1]
    assert len(here) == 4 and max(map(len, sent)) < 100_000
    for a, b in zip(here, there, strict=True):
        assert a.sources.equals(b.sources) and a.observations.to_pandas().equals(b.observations.to_pandas())
    other = plan_mission(None, {"simulation": {"years": 1}}, 60, 6).chunks[0]()
    assert not other.sources["ra"].equals(here[0].sources["ra"])


def test_sources_and_start_values():
    mission = Simulated(
        {"noise": True, "years": 0.2, "reference_error_mas": 0.5, "quasar_fraction": 0.5}, sources=1000
    )
    ids, truth = mission.sources.source_id.to_numpy(), mission.truth
    assert np.array_equal(ids >> 35, healpix(truth, 12)) and (np.diff(ids) > 0).all()
    assert (mission.sources.parallax - truth.parallax).std() == pytest.approx(20, rel=0.1)
    quasars, reference = truth[truth.is_quasar], mission.plan.reference.to_pandas()
    assert np.array_equal(reference.source_id, ids[truth.is_quasar])
    assert not quasars[["parallax", "pmra", "pmdec"]].to_numpy().any()
    assert np.std(reference.dec - quasars.dec.to_numpy()) * 3.6e6 == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("reference", ["law", "none"])
def test_the_start_attitude_is_off_by_the_stated_error(reference):
    attitude = {"reference": reference, "order": 4, "knot_interval_s": 10_000}
    mission = Simulated({"years": 0.2}, sources=4, attitude=attitude)
    knots = regular_knots(mission.plan.settings)
    times_ns = knots.edges_ns[3:-3]
    true, start = (Rotation.from_quat(q(times_ns)) for q in (mission.law, mission.plan.attitude(knots)))
    errors = (true.inv() * start).as_rotvec() / MAS
    assert errors.std() == pytest.approx(50 * np.linalg.norm([1 / 6, 4 / 6, 1 / 6]), rel=0.1)


def test_the_papers_sky():
    recipe, _ = resolve("paper", None, None, None)
    assert (recipe.n_sources, recipe.settings.attitude.knot_interval_s) == (2_256_222, 240)
    assert recipe.settings.instrument.focal_length_m == 35
    per_square_degree = relative_density("galaxy") * 2_256_222 / 41_253
    assert 1 < per_square_degree.min() < 3 and 4000 < per_square_degree.max() < 6000
    sources = draw_sources(recipe.simulation, 0, 100_000, 100_000)
    counts = np.histogram(sources["phot_g_mean_mag"], [0, 13, 15, 16, 17, 18, 19, 30])[0] * 22.56222
    assert counts == pytest.approx([18_253, 70_355, 88_116, 151_639, 272_424, 489_253, 1_166_182], rel=0.1)
    low = np.abs(SkyCoord(np.array(sources["ra"]), np.array(sources["dec"]), unit="deg").galactic.b.deg) < 15
    assert low.mean() > 0.75 and low[np.array(sources["is_quasar"])].mean() == pytest.approx(0.26, abs=0.03)


def test_the_papers_observations_and_basic_angle():
    plan = plan_mission("paper", None, 400)
    observations = pa.concat_tables(make().observations for make in plan.chunks).to_pandas()
    assert (observations.sigma_al.isna() == observations.sigma_ac.notna()).all()
    assert observations.sigma_al.count() / observations.sigma_ac.count() == pytest.approx(9, rel=0.1)
    truth = plan.truth["true_calibration"].to_pandas()
    basic_angle = 2 * (truth.value * truth.fov).groupby(truth.interval).mean()
    assert np.allclose(basic_angle, 0.5 * np.sin(2 * np.pi * (np.arange(61) + 0.5) * 30 / (2.5 * 365.25)))
    assert (plan.settings.globals.gamma, plan.truth["true_globals"]["value"][0].as_py()) == (1.1, 0)


@pytest.mark.parametrize(("sources", "scale", "interval_s"), [(1000, 0.001, 28_800), (10_000, 0.01, 2880)])
def test_scale_and_knots_follow_the_sources(sources, scale, interval_s):
    settings = resolve(None, None, sources, None)[0].settings
    assert settings.instrument.focal_length_m == pytest.approx(35 * scale**0.5)
    assert (settings.attitude.order, settings.attitude.knot_interval_s) == (
        4,
        pytest.approx(interval_s, rel=0.02),
    )


def test_arguments_override_the_file_and_that_the_preset(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("[simulation]\nsources = 7\nseed = 3\nyears = 2\n[attitude]\nknot_interval_s = 999\n")
    recipe, _ = resolve("paper", path, 5000, None)
    assert (recipe.n_sources, recipe.simulation.seed, recipe.simulation.sky) == (5000, 3, "galaxy")
    assert (recipe.settings.attitude.knot_interval_s, recipe.settings.mission.ref_epoch) == (999, 2016.0)


def test_a_users_sources(tmp_path):
    (tmp_path / "stars.csv").write_text(
        "source_id,ra,dec,ref_epoch,parallax,pmra,pmdec,phot_g_mean_mag\n"
        "4472832130942575873,269.4,4.7,2016.0,547.0,-801.6,10362.4,8.2\n"
        "9007199254740993,10,90,2016.0,,,,\n"
    )
    (tmp_path / "mine.toml").write_text('[simulation]\nsky = "stars.csv"\n')
    assert resolve(None, tmp_path / "mine.toml", None, None)[0].n_sources == 2
    mission = Simulated(
        {"sky": str(tmp_path / "stars.csv"), "scale": 0.01, "quasar_fraction": 1}, sources=None
    )
    assert mission.sources.source_id.tolist() == [9007199254740993, 4472832130942575873]
    assert mission.truth.dec[1] == pytest.approx(4.7 - 0.5 * 10362.4 / 3.6e6, abs=1e-7)
    assert np.abs(mission.offsets()[0][mission.owner == 1]).max() < 1e-5
    assert mission.sources.n_obs.min() > 50
    assert mission.plan.reference["pmdec"].to_pylist() == pytest.approx(mission.truth.pmdec.tolist())
    with pytest.raises(InputError, match="has 2 sources"):
        Simulated({"sky": str(tmp_path / "stars.csv")}, sources=3)


@pytest.mark.slow
@pytest.mark.reference
def test_real_sources_orbit_and_gaps(shared):
    files = {
        "sky": "catalogues/gdr3_sm.fits",
        "orbit_file": "scanning/gaia_orbit_horizons.txt",
        "gaps_file": "scanning/edr3_gaps.csv",
    }
    mission = Simulated(
        {key: str(shared / name) for key, name in files.items()} | {"years": 0.4}, "gaia", 100
    )
    assert set(mission.sources.source_id) <= set(fits.getdata(shared / files["sky"])["source_id"])
    assert np.abs(mission.offsets()[0]).max() < 4e-5
    revolution = (mission.times_ns / 31_557_600e9 - 5) * 1461 + 1717.6256
    gaps = pd.read_csv(shared / files["gaps_file"])
    assert (
        not pd.IntervalIndex.from_arrays(gaps.start, gaps.end).get_indexer_non_unique(revolution)[0].max()
        >= 0
    )
    orbit, table = np.loadtxt(shared / files["orbit_file"]), mission.plan.ephemeris.to_pandas()
    assert np.allclose(
        table.x, np.interp(2455197.5 + table.obs_time_tcb / 86_400e9, *orbit[:, :2].T), atol=1e-4
    )


def test_an_orbit_as_text_or_as_a_table(tmp_path):
    table = Simulated(sources=1).plan.ephemeris.to_pandas()
    table.to_csv(tmp_path / "orbit.csv", index=False)
    tdb = 2455197.5 + table.obs_time_tcb / 86_400e9
    tdb -= 1.550519768e-8 * (tdb - 2443144.5003725)
    np.savetxt(tmp_path / "orbit.txt", np.column_stack([tdb, table[["x", "y", "z"]]]), header="JD x y z")
    np.savetxt(tmp_path / "km.txt", np.column_stack([tdb, table[["x", "y", "z"]] * 1.5e8]))
    for name in ("orbit.csv", "orbit.txt"):
        again = Simulated({"orbit_file": str(tmp_path / name)}, sources=1).plan.ephemeris.to_pandas()
        again = again[again.obs_time_tcb.isin(table.obs_time_tcb)]
        assert np.allclose(again.iloc[:, 1:4], table.iloc[:, 1:4], rtol=0, atol=1e-9)
        assert np.allclose(again.iloc[:, 4:], table.iloc[:, 4:], rtol=0, atol=1e-5)
    with pytest.raises(InputError, match="position in au"):
        Simulated({"orbit_file": str(tmp_path / "km.txt")})
    with pytest.raises(InputError, match="is needed from"):
        Simulated({"orbit_file": str(tmp_path / "orbit.txt"), "years": 2})


@pytest.mark.parametrize(
    ("preset", "config", "message"),
    [
        ("papre", None, "did you mean paper"),
        ("demo", {"simulation": {"sourcs": 3}}, r"simulation\.sourcs: unknown setting; did you mean sources"),
        ("demo", {"simulation": 3}, "must be a table"),
        ("demo", {"simulaton": {}}, "did you mean simulation"),
        ("demo", {"simulation": {"sources": 0}}, r"simulation\.sources"),
        ("demo", {"simulation": {"sky": "galactic"}}, "galactic: no such file"),
        ("demo", {"simulation": {"scale": 2e-5}}, "fields"),
        ("demo", {"simulation": {"gap": [{"day": 2016, "length_days": 1}]}}, "after the mission's end"),
        ("demo", {"simulation": {"hit": [{"rate_mas_s": 1}]}}, "either day or count"),
        ("demo", {"attitude": {"knot_interval_s": 1e6, "reference": "none"}}, "90 degrees of spin"),
        (
            "demo",
            {"simulation": {"attitude_noise": {"rms_mas": 1, "correlation_time_s": 1}}},
            "or more for a",
        ),
        ("demo", {"attitude": {"knot_interval_s": 0.01}}, "knots; raise"),
        ("gaia", {"simulation": {"scale": 0.1}}, "cannot be scaled"),
        ("gaia", {"simulation": {"years": 11}}, "runs from 2014"),
    ],
)
def test_bad_settings(preset, config, message):
    with pytest.raises(InputError, match=message):
        plan_mission(preset, config)
