"""Faults are injected, and the solution must stand up to them."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from faulty import noisy_copy

import agisdb
from agisdb.errors import AgisError

QUICK = {"tolerance_mas": 1e-3, "progress": False}
FAULTS = {"outliers": {"fraction": 0.01, "sigmas": 50}, "excess_noise": {"fraction": 0.05, "mas": 1.5}}
DAY_NS = 86_400 * 10**9


def one(database, query):
    return database.sql(query).fetchall()[0]


def rse(values):
    return 0.390152 * np.diff(np.quantile(values, [0.1, 0.9]))[0]


def assert_sound(database):
    """Honest errors, and no stretch of the attitude is off or written off."""
    assert one(database, "SELECT stddev(normalised_parallax) FROM errors")[0] < 1.3
    assert one(database, "SELECT count(*) FROM attitude WHERE NOT isfinite(qx + qy + qz + qw)") == (0,)
    assert one(database, "SELECT max(abs(delta_z / error_z)) FROM attitude")[0] < 6
    worst = """SELECT avg((weight_al < 0.2)::INT) FROM residuals GROUP BY obs_time_tcb // 100_000_000_000_000
               HAVING count(*) > 50 ORDER BY 1 DESC"""
    assert one(database, worst)[0] < 0.1


@pytest.mark.slow
@pytest.mark.reference
def test_outliers_and_noisy_sources_in_a_mission_from_elsewhere(shared, tmp_path):
    origin, catalogues = shared / "mission-erfa", {}
    truth = pq.read_table(origin / "truth" / "sources.parquet").sort_by("source_id")
    noisy = noisy_copy(origin, tmp_path / "dirty", 1, outliers=0.01, noisy_share=0.05)
    noisy_copy(origin, tmp_path / "clean", 1)
    for name in ("clean", "dirty"):
        database = agisdb.import_files(tmp_path / f"{name}.agis", tmp_path / name, progress=False)
        assert database.solve(**QUICK).stop_reason == "converged"
        catalogues[name] = database.sql("FROM catalogue ORDER BY source_id").fetchnumpy()
    dirty = catalogues["dirty"]
    is_noisy = np.isin(dirty["source_id"], noisy)
    with_faults, without = (
        rse((catalogues[name]["parallax"] - truth["parallax"].to_numpy())[~is_noisy])
        for name in ("dirty", "clean")
    )
    assert with_faults == pytest.approx(without, rel=0.06)
    bright = is_noisy & (dirty["phot_g_mean_mag"] < 16)
    assert np.median(np.asarray(dirty["astrometric_excess_noise"][bright])) == pytest.approx(1.5, rel=0.06)
    for side in ("al", "ac"):
        assert one(database, f"SELECT avg((weight_{side} < 0.2)::INT) FROM residuals")[0] == pytest.approx(
            0.01, rel=0.1
        )


@pytest.mark.slow
@pytest.mark.reference
def test_sources_that_cannot_be_solved_stop_nothing(shared, tmp_path):
    folder = shutil.copytree(shared / "mission-erfa", tmp_path / "mission", copy_function=shutil.copyfile)
    table = pq.read_table(folder / "observations.parquet")
    source, transit, time_ns = (
        table[name].to_numpy() for name in ("source_id", "transit_id", "obs_time_tcb")
    )
    none, two, five, same_day = chosen = np.unique(source)[:4].tolist()
    keep = ~np.isin(source, chosen)
    for source_id, picked in ((two, slice(2)), (five, slice(0, 50, 10)), (same_day, slice(3, 4))):
        keep |= (source == source_id) & np.isin(transit, np.unique(transit[source == source_id])[picked])
    transit = np.where(source == same_day, time_ns, transit)  # each CCD passes for a transit
    table = table.set_column(table.schema.get_field_index("transit_id"), "transit_id", pa.array(transit))
    pq.write_table(table.filter(keep), folder / "observations.parquet")
    database = agisdb.import_files(tmp_path / "few.agis", folder, progress=False)
    database.solve(iterations=3, progress=False)
    failed = "SELECT source_id, status, parallax FROM catalogue WHERE NOT astrometric_primary_flag"
    assert sorted(database.sql(failed).fetchall()) == [
        (none, "too few transits", None),
        (two, "too few transits", None),
        (same_day, "singular", None),
    ]


@pytest.mark.slow
def test_jitter_shows_in_the_attitude_noise_and_not_in_the_sources(tiny):
    jitter = {"day": 200, "length_days": 60, "al_mas": 1.0, "ac_mas": 4.0}
    database = tiny({"simulation": {"jitter": [jitter], "outliers": FAULTS["outliers"]}})
    database.solve(**QUICK)
    start_ns = one(database, "SELECT min(start_tcb) FROM attitude_noise")[0] + 200 * DAY_NS
    end_ns = start_ns + 60 * DAY_NS
    sizes = "SELECT median(COLUMNS('excess_noise_')) FROM attitude_noise"
    inside = one(database, f"{sizes} WHERE start_tcb >= {start_ns} AND end_tcb <= {end_ns}")
    assert inside == pytest.approx((1.0, 4.0, 4.0), rel=0.2)
    outside = (
        f"SELECT max(excess_noise_al) FROM attitude_noise WHERE end_tcb < {start_ns} OR start_tcb > {end_ns}"
    )
    assert one(database, outside)[0] < 0.15
    assert one(database, "SELECT avg((astrometric_excess_noise_sig > 2)::INT) FROM catalogue")[0] < 0.03
    assert database.find_events().num_rows == 0


@pytest.mark.slow
def test_a_faint_jitter_is_not_blamed_on_the_bright_stars(tmp_path):
    simulation = {"years": 1.5, "jitter": [{"day": 0, "length_days": 547, "al_mas": 0.1}]}
    database = agisdb.simulate(
        tmp_path / "m.agis", preset="galaxy", config={"simulation": simulation}, sources=2000
    )
    database.solve(**QUICK)
    sizes = one(database, "SELECT median(COLUMNS('excess_noise_')) FROM attitude_noise")
    assert sizes == (pytest.approx(0.1, rel=0.2), 0, 0)
    blamed = "SELECT avg((astrometric_excess_noise_sig > 2)::INT) FROM catalogue WHERE phot_g_mean_mag < 15"
    assert one(database, blamed)[0] < 0.05


def test_a_clean_mission_has_no_attitude_noise(solved_demo):
    assert one(solved_demo, "SELECT max(COLUMNS('excess_noise_')) FROM attitude_noise") == (0, 0, 0)


@pytest.mark.slow
def test_huber_stands_up_to_outliers_as_decay_does(tiny):
    scatter = {}
    for weights in ("decay", "huber"):
        database = tiny({"simulation": {"outliers": FAULTS["outliers"]}})
        database.solve(weights=weights, **QUICK)
        scatter[weights] = one(database, "SELECT stddev(delta_parallax) FROM errors")[0]
    assert scatter["huber"] == pytest.approx(scatter["decay"], rel=0.1)
    assert one(database, "SELECT avg((astrometric_excess_noise_sig > 2)::INT) FROM catalogue")[0] < 0.05


@pytest.mark.slow
def test_gaps_and_a_start_that_is_far_worse_than_stated(tiny):
    days = ((0, 5), (100, 8), (200, 2.25), (300.3, 3.4), (541, 10))  # a knot interval is 1.1 days
    gaps = [{"day": day, "length_days": length} for day, length in days]
    database = tiny(
        {
            "simulation": {**FAULTS, "gap": gaps, "source_error_mas": 1000},
            "attitude": {"initial_error_mas": 1000},
        }
    )
    assert database.solve(config={"attitude": {"initial_error_mas": 0}}, **QUICK).stop_reason == "converged"
    assert_sound(database)
    assert one(database, "SELECT count(*) FROM attitude WHERE multiplicity > 1")[0] >= 4
    assert database.find_events().num_rows == 0


@pytest.mark.slow
def test_other_knots_and_segments(tiny, tmp_path):
    whole = tiny()
    whole.configure({"attitude": {"order": 5, "knot_interval_s": 8000, "min_transits_per_interval": 100}})
    assert one(whole, "SELECT count(DISTINCT (end_tcb - obs_time_tcb) // 1000000000) FROM attitude")[0] > 5
    whole.configure({"attitude": {"knot_interval_s": 30_000, "min_transits_per_interval": 0}})
    cut = agisdb.open(shutil.copytree(whole.path, tmp_path / "cut.agis"))
    cut.configure({"attitude": {"segment_knots": 100}})
    found = []
    for database in (whole, cut):
        database.solve(iterations=1, scheme="si", weights="formal")
        found.append(database.sql("FROM attitude ORDER BY knot").fetchnumpy())
    for axis in "xyz":
        difference = (found[0][f"delta_{axis}"] - found[1][f"delta_{axis}"]) / found[0][f"error_{axis}"]
        assert np.abs(difference).max() < 0.01


@pytest.mark.slow
def test_a_mission_too_sparse_names_the_setting_and_a_value_that_solves(tiny):
    database = tiny()
    with pytest.raises(AgisError, match=r"attitude is undetermined.*attitude\.knot_interval_s") as refusal:
        database.solve(config={"attitude": {"knot_interval_s": 600}}, iterations=1)
    advised_s = float(str(refusal.value).split("to about ")[1].split(",")[0])
    assert (
        database.solve(config={"attitude": {"knot_interval_s": advised_s}}, **QUICK).stop_reason
        == "converged"
    )


@pytest.mark.slow
def test_short_knots_are_not_refused_while_transits_overlap(tiny):
    last = tiny().solve(config={"attitude": {"knot_interval_s": 8000}}, iterations=1)
    assert last.stop_reason == "iteration limit"
