"""`fit --model orbit` and `auto`, against plain NumPy and SciPy, and against published solutions."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from binaries import (
    ELEMENTS,
    PRERELEASE,
    along_scan,
    injected,
    made_up_cadences,
    normalised_errors,
    real_cadences,
    thinned,
    with_bad_transits,
)
from epoch_cases import FIRST_ID, FIVE, made_up, saved
from outside import rse
from scipy import optimize

import agisdb
from agisdb.engine.executor import Threads
from agisdb.refit import fit as refitting
from agisdb.refit.orbits.options import OrbitOptions
from agisdb.refit.spool import Spool

CADENCES = made_up_cadences()
CLEAR = {"periods": (100, 900), "eccentricities": (0.2, 0.6), "sizes": (20, 30)}
BH3, GAIA_4, HD_114762 = 4318465066420528000, 1457486023639239296, 3937211745905473024


def fit(rows, model="orbit", **options):
    return agisdb.fit(rows, model=model, progress=False, **options).to_pandas()


@pytest.mark.slow
@pytest.mark.reference
def test_the_pre_release_gives_the_orbits_of_kepmodel():
    found = fit(PRERELEASE, "auto").set_index("source_id")
    assert set(found.index[found.solution_type == "orbit"]) == {BH3, GAIA_4, HD_114762}
    assert (found.solution_type == "6p").sum() == 9
    names = ["period", "eccentricity", "semi_major_axis", "inclination", "parallax"]
    for source_id, chi2, values, errors in (
        (BH3, 1663.511, [4183.7, 0.7278, 27.110, 110.546, 1.6598], [72.1, 0.0035, 0.368, 0.072, 0.0065]),
        (GAIA_4, 1133.296, [578.96, 0.415, 0.2551, 120.93, 13.6235], [2.99, 0.062, 0.0088, 2.24, 0.0065]),
    ):
        row = found.loc[source_id]
        assert row.astrometric_chi2_al == pytest.approx(chi2, abs=0.005)
        assert np.abs((row[names].to_numpy(float) - values) / errors).max() < 0.01
        assert [row[f"{name}_error"] for name in names] == pytest.approx(errors, rel=0.02)


@pytest.mark.slow
def test_elements_errors_and_correlations_equal_scipy():
    rows, truth = injected(CADENCES, 1, 0, inclination=120.0, pos_ascending_node=70.0, **CLEAR)
    (row,), sigma = fit(rows).to_dict("records"), rows["centroid_pos_error_al"].to_numpy()
    names = [*FIVE, *ELEMENTS[3:], "eccentricity", "period", "t_periastron"]
    expected = optimize.least_squares(
        lambda x: (along_scan(rows, dict(zip(names, x, strict=True))) - rows["centroid_pos_al"]) / sigma,
        [truth[name][0] for name in names],
        "3-point",
        x_scale="jac",
    )
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)
    errors = np.sqrt(np.diag(covariance))
    assert row["astrometric_chi2_al"] == pytest.approx(2 * expected.cost, abs=1e-3)
    assert np.abs(([row[name] for name in names] - expected.x) / errors).max() < 0.01
    assert [row[f"{name.removesuffix('_offset')}_error"] for name in names] == pytest.approx(errors, rel=0.02)
    correlations = (covariance / np.outer(errors, errors))[np.tril_indices(12, -1)]
    assert row["campbell_corr_vec"] == pytest.approx(correlations, abs=0.02)
    assert row["uwe"] == pytest.approx(np.sqrt(2 * expected.cost / (len(rows) - 12)))


@pytest.mark.slow
@pytest.mark.reference
def test_binaries_in_real_cadences_are_found_with_the_right_errors():
    rows, truth = injected(real_cadences(), 400, 0)
    found = fit(rows)
    assert (found.astrometric_chi2_al < truth["chi2"] + 0.5).all()
    scatter = [rse(each[found.significance > 20]) for each in normalised_errors(found, truth).values()]
    assert scatter == pytest.approx(np.ones(15), abs=0.2) and np.mean(scatter) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        {"eccentricities": (0.9, 0.98)},
        {"periods": (345, 385)},
        {"periods": (2000, 10_000)},
        {"sizes": (300, 3000)},
    ],
    ids=["eccentric", "a year", "long", "large"],
)
def test_hard_orbits_are_found(kind):
    rows, truth = injected(CADENCES, 40, 1, **kind)
    assert (fit(rows).astrometric_chi2_al < truth["chi2"] + 0.5).all()


def test_circular_face_on_orbits_have_a_size_and_no_angles():
    rows, truth = injected(CADENCES, 30, 2, **CLEAR | {"eccentricities": (0, 0), "inclination": 0.0})
    found = fit(rows)
    errors = normalised_errors(found, truth)
    assert all(np.abs(errors[name]).max() < 4 for name in ("period", "semi_major_axis", "mass_function"))
    assert found.significance.min() > 50 and found.inclination.max() < 15 and found.eccentricity.max() < 0.05
    assert found.pos_ascending_node_error.between(5, 104).all()
    assert (found.t_periastron_error / found.period).between(0.03, 0.3).all()


@pytest.mark.slow
def test_a_period_beyond_the_data_or_the_search_is_flagged(caplog):
    assert not fit(injected(CADENCES, 8, 3, **CLEAR)[0]).filter(regex="flag_[pe]").any(axis=None)
    assert not caplog.text
    assert fit(injected(CADENCES, 4, 3, periods=(9000, 9001), sizes=(30, 31))[0]).flag_period_unbounded.all()
    found = fit(injected(CADENCES, 4, 3, period=500.0, sizes=(20, 21))[0], periods=(100, 490))
    assert found.flag_period_unbounded.all() and found.period.to_numpy() == pytest.approx(490)
    assert "do not bound the period" in caplog.text


def test_an_alias_is_flagged(caplog):
    """With transits on every 20th day, 1/50 and 1/20 - 1/50 a day cannot be told apart."""
    step, rows = 20 * 86_400 * 10**9, CADENCES[0].to_pandas()
    rows["obs_time_tcb"] -= rows.groupby("transit_id").obs_time_tcb.transform("min") % step
    cadence = pa.table(rows.assign(obs_time_bary_corr=0.0))
    (row,) = fit(injected([cadence], 1, 0, period=50.0, sizes=(9, 10))[0], periods="25,100").itertuples()
    assert row.flag_period_ambiguous and "another period" in caplog.text
    assert sorted([row.period, row.second_period]) == pytest.approx([100 / 3, 50], rel=0.01)


@pytest.mark.slow
@pytest.mark.reference
def test_single_stars_have_uniform_false_alarm_probabilities_and_no_orbit():
    rows, _ = injected(real_cadences(), 1000, 4, semi_major_axis=0.0, noise=1.5)
    chance = fit(rows).false_alarm_probability
    assert 50 < (chance < 0.1).sum() < 120 and 15 < (chance < 0.03).sum() < 45
    assert (fit(rows, "auto").solution_type == "5p").all()


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_bad_transits_make_no_orbit(count):
    rows = with_bad_transits(injected(CADENCES, 60, 5, semi_major_axis=0.0)[0], count, 20)
    assert (fit(rows, "auto").solution_type == "5p").all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 7, 9])
def test_auto_gives_the_linear_fit_where_that_is_right(size):
    rows = made_up(parameters=size, seed=size)
    found, linear = fit(rows, "auto"), fit(rows, f"{size}p")
    assert (found.solution_type == f"{size}p").all() and found.period.isna().all()
    pd.testing.assert_frame_equal(found[linear.columns], linear, rtol=1e-6)


@pytest.mark.slow
def test_jitter_is_the_noise_beyond_the_errors(caplog):
    rows, truth = injected(CADENCES, 60, 6, noise=3.0, **CLEAR)
    found = fit(rows, jitter=True)
    assert found.astrometric_excess_noise.mean() == pytest.approx(0.15 * np.sqrt(8), rel=0.05)
    assert np.std(list(normalised_errors(found, truth).values())) == pytest.approx(1, abs=0.15)
    assert not caplog.text
    assert np.std(list(normalised_errors(fit(rows), truth).values())) > 2.5 and "--jitter" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("weights, most", [("decay", 1.3), ("huber", 2.2)])
def test_robust_weights_set_outliers_aside(weights, most):
    """Under Huber's an outlier keeps a bounded pull."""
    rows, truth = injected(CADENCES, 20, 7, **CLEAR)
    rows = with_bad_transits(rows, 2, 30)
    robust, formal = (normalised_errors(fit(rows, weights=each), truth) for each in (weights, "formal"))
    assert np.std(list(robust.values())) < most and np.std(list(formal.values())) > 5


@pytest.mark.slow
def test_archive_weights_add_its_excess_noise(caplog):
    rows, _ = injected(CADENCES, 2, 8, **CLEAR)
    noisy = rows.append_column("agis_source_excess_noise", [np.full(len(rows), 0.5)])
    wider = rows.to_pandas().eval("centroid_pos_error_al = (centroid_pos_error_al**2 + 0.25) ** 0.5")
    names = ["period", "period_error", "parallax", "parallax_error"]
    pd.testing.assert_frame_equal(fit(noisy, weights="archive")[names], fit(wider)[names], rtol=1e-5)
    assert "excess noise contains the orbit" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("model", ["orbit", "auto"])
def test_the_result_depends_on_neither_threads_nor_neighbours(model, monkeypatch):
    rows, _ = injected(CADENCES, 12, 9, sizes=(0.3, 5))
    whole = fit(rows, model, threads=1, jitter=True)
    monkeypatch.setattr("agisdb.refit.orbits.options.SEARCHES_PER_TASK", 5)
    pd.testing.assert_frame_equal(fit(rows, model, threads=3, jitter=True), whole, check_exact=True)
    last = fit(rows.filter(pc.field("source_id") == FIRST_ID + 128 * 11), model, jitter=True)
    pd.testing.assert_frame_equal(last.set_axis([11]), whole[11:], check_exact=True, check_dtype=False)


@pytest.mark.parametrize(
    "model, statuses",
    [
        ("orbit", ["too few transits", "too few transits", "singular"]),
        ("auto", ["too few transits", "ok", "singular"]),
    ],
)
def test_hopeless_sources_keep_their_rows(cli, tmp_path, model, statuses):
    rng, first = np.random.default_rng(0), CADENCES[0]
    one_way = pa.table(first.to_pandas().assign(scan_pos_angle=0.0))
    rows, _ = injected([thinned(first, 3, rng), thinned(first, 12, rng), one_way, first], 4, 0, **CLEAR)
    result = cli("fit", saved(rows, tmp_path / "e.parquet"), "--model", model, "--out", tmp_path / "c.csv")
    found = pd.read_csv(tmp_path / "c.csv")
    assert result.status == 0 and "with no solution (see status)" in result.out + result.err
    assert list(found.status) == [*statuses, "ok"] and list(found.period.notna()) == [
        False,
        False,
        False,
        True,
    ]


@pytest.mark.slow
def test_progress_follows_the_search_and_not_the_reading(tmp_path, monkeypatch):
    monkeypatch.setattr("agisdb.refit.orbits.options.SEARCHES_PER_TASK", 2)
    path, executor, shares = saved(injected(CADENCES, 8, 0)[0], tmp_path / "e.parquet"), Threads(1), []
    executor.on_task = lambda done, total: shares.append(done / total)
    refitting.refit_with_orbits(Spool(tmp_path), [path], OrbitOptions.of("orbit"), executor)
    assert shares == [0.25, 0.5, 0.75, 1]


@pytest.mark.slow
def test_a_search_that_fails_stops_nothing():
    rows = injected(CADENCES, 2, 0, **CLEAR)[0].to_pandas()
    rows.loc[rows.source_id == FIRST_ID, "centroid_pos_al"] = 0.0
    found = fit(rows)
    assert list(found.status) == ["search failed", "ok"] and list(found.parallax.isna()) == [True, False]


@pytest.mark.parametrize(
    "options, message",
    [
        (["--model", "orbit", "--periods", "100,10"], "give the shortest and the longest"),
        (["--model", "auto", "--periods", "long"], "give the shortest and the longest"),
        (["--jitter"], "--jitter is for orbits"),
        (["--model", "5p", "--epoch-rv", "rv.csv"], "--epoch-rv is for orbits"),
    ],
)
def test_bad_options_are_refused(cli, tmp_path, options, message):
    result = cli("fit", saved(made_up(), tmp_path / "e.parquet"), "--out", tmp_path / "c.csv", *options)
    assert result.status == 2 and message in result.err
