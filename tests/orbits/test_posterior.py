"""Posteriors of orbits, against draws from their prior and against samplers in plain NumPy."""

import numpy as np
import posteriors
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from binaries import injected, made_up_cadences, thinned
from epoch_cases import design
from scipy import stats

import agisdb
from agisdb.orbits.posterior import draws

PERIODS, SIZES = (200, 5000), (0.01, 10)
NARROW = {"periods": (400, 1500), "sizes": (0.03, 1)}  # Plain draws from the prior can cover this.


def sampled(rows, tmp_path=None, **options):
    options = {"model": "orbit", "periods": PERIODS, "sizes": SIZES, "progress": False} | options
    if tmp_path is None:
        return agisdb.fit(rows, posterior=True, **options)
    found = agisdb.fit(rows, posterior=True, samples=tmp_path / "samples.parquet", **options)
    return found, pq.read_table(tmp_path / "samples.parquet")


def one_source(size, seed=0, **fixed):
    return injected(made_up_cadences(1, 30), 1, seed, periods=(700, 701), sizes=(size, size), **fixed)


def assert_agrees(ours, theirs, within, evidence_within):
    gaps = posteriors.differences(ours, theirs)
    assert {name: gap for name, gap in gaps.items() if abs(gap) > within and "mass" not in name} == {}
    assert abs(ours["log_bayes_factor"] - theirs["log_bayes_factor"]) < evidence_within


@pytest.mark.parametrize("eccentricities", ["uniform", "planets", "thermal"])
def test_data_that_say_nothing_give_back_the_prior(eccentricities, tmp_path):
    found, samples = sampled(one_source(1e-9)[0], tmp_path, sizes=(1e-6, 1e-4), eccentricities=eccentricities)
    expected = posteriors.orbits_at(
        np.random.default_rng(0).random((20_000, 7)), PERIODS, (1e-6, 1e-4), eccentricities
    )
    assert abs(found["log_bayes_factor"][0].as_py()) < 0.05
    for name in posteriors.NAMES[:4]:
        assert stats.ks_2samp(samples[name], expected[name][:, 0]).statistic < 0.08
        shares = [np.mean(expected[name] < found[f"{name}_p{each}"][0].as_py()) for each in (16, 50, 84)]
        assert shares == pytest.approx([0.16, 0.5, 0.84], abs=0.03)


def test_a_weak_signal_agrees_with_draws_from_the_prior():
    rows, _ = one_source(0.7)
    theirs = posteriors.by_draws_from_the_prior(posteriors.Likelihood(rows, *NARROW.values()), 400_000)
    assert_agrees(sampled(rows, **NARROW).to_pylist()[0], theirs, 0.15, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("with_velocities", [False, True])
def test_a_plain_signal_agrees_with_nested_sampling(with_velocities):
    rows, truth = one_source(2.0, seed=1)
    velocities = (
        posteriors.velocities_from_the_prior(truth, 10, 0.05, jitter=2.0) if with_velocities else None
    )
    likelihood = posteriors.Likelihood(rows, PERIODS, SIZES, velocities=velocities)
    with pytest.MonkeyPatch.context() as patch:  # The other likelihood has no astrometric jitter.
        patch.setattr("agisdb.refit.orbits.posterior.Scatter", lambda *_: None)
        patch.setattr("agisdb.refit.orbits.weighing.JITTER_ROUNDS", 1)
        (ours,) = sampled(rows, epoch_rv=velocities, jitter=with_velocities).to_pylist()
    assert ours["log_bayes_factor"] > 10
    assert_agrees(ours, posteriors.by_nested_sampling(likelihood, 3000, 30), 0.25, 0.5)


def test_the_jitter_is_integrated_out_of_the_evidence():
    """The noise is twice the stated one. The reference sums over the factor of all variances."""
    cadence = made_up_cadences(1, 30)[0].drop_columns("centroid_pos_error_al")
    cadence = cadence.append_column("centroid_pos_error_al", [np.full(len(cadence), 0.15)])
    rows, _ = injected([cadence], 1, 0, periods=(700, 701), sizes=(1.5, 1.5), noise=2.0)
    likelihood = posteriors.Likelihood(rows, *NARROW.values())
    gains = 2 * posteriors.in_blocks(likelihood, np.random.default_rng(0).random((300_000, 7)))
    sigma, centroid = (rows[name].to_numpy() for name in ("centroid_pos_error_al", "centroid_pos_al"))
    chi2 = np.linalg.lstsq(posteriors.design(rows)[:, :5] / sigma[:, None], centroid / sigma)[1][0]
    expected = np.log(np.mean((1 - gains / chi2) ** (-(len(rows) - 5) / 2)))
    assert sampled(rows, jitter=True, **NARROW)["log_bayes_factor"][0].as_py() == pytest.approx(
        expected, abs=0.15
    )
    assert sampled(rows, **NARROW)["log_bayes_factor"][0].as_py() > expected + 5


def uneven_cadences(rng):
    """With few transits, a long gap, and errors that differ from transit to transit."""
    cadences = []
    for rows in made_up_cadences(6, 50):
        years = rows["obs_time_tcb"].to_numpy() / posteriors.YEAR_NS
        rows = rows.filter(np.abs(years - rng.uniform(5, 10)) > 0.5)
        rows = thinned(rows, rng.integers(15, 30), rng)
        errors = (
            rows["centroid_pos_error_al"].to_numpy()
            * rng.lognormal(0, 0.7, 51)[rows["transit_id"].to_numpy()]
        )
        cadences.append(
            rows.drop_columns("centroid_pos_error_al").append_column("centroid_pos_error_al", [errors])
        )
    return cadences


@pytest.mark.parametrize(
    ("case", "count", "periods"),
    [
        ("alone", 150, (50, 1e5)),
        pytest.param("hipparcos", 120, (2000, 5e4), marks=pytest.mark.slow),
        pytest.param("velocities", 25, (200, 5000), marks=pytest.mark.slow),
    ],
)
def test_the_truths_rank_among_the_samples_is_uniform(case, count, periods, tmp_path):
    sizes = (0.3, 100) if case != "alone" else (0.01, 100)
    rows, truth = posteriors.drawn_from_the_prior(
        uneven_cadences(np.random.default_rng(1)), count, 2, periods, sizes
    )
    more = {"prior": posteriors.hipparcos(truth)} if case == "hipparcos" else {}
    if case == "velocities":
        more = {"epoch_rv": posteriors.velocities_from_the_prior(truth, 12, 0.1, instruments=2)}
    found, samples = sampled(rows, tmp_path, periods=periods, sizes=sizes, **more)
    assert pc.min(found["posterior_ess"]).as_py() > 200
    for name in posteriors.NAMES:
        assert stats.kstest(posteriors.ranks(samples, truth, name), "uniform").pvalue > 0.002, name


@pytest.mark.parametrize("with_velocities", [False, True])
def test_each_sample_is_an_orbit_that_fits(with_velocities, tmp_path):
    rows, truth = one_source(20.0, seed=3, pos_ascending_node=250.0)
    velocities = posteriors.velocities_from_the_prior(truth, 12, 0.1) if with_velocities else None
    _, samples = sampled(rows, tmp_path, epoch_rv=velocities)
    orbits = {name: samples[name].to_numpy()[:, None] for name in samples.column_names}
    likelihood = posteriors.Likelihood(rows, PERIODS, SIZES)
    chi2 = likelihood.chi2(likelihood.left(orbits))
    assert np.mean(chi2) - chi2.min() < 9 < likelihood.single / 100 and chi2.min() < 40
    assert np.median(samples["pos_ascending_node"]) == pytest.approx(250 if with_velocities else 70, abs=10)


def test_a_luminous_companion_gets_a_free_amplitude(tmp_path):
    rows, truth = one_source(20.0, seed=3)
    larger = truth | {"semi_major_axis": 2 * truth["semi_major_axis"]}
    found, samples = sampled(rows, tmp_path, epoch_rv=posteriors.velocities_from_the_prior(larger, 15, 0.1))
    assert np.median(samples["rv_amplitude_ratio"]) == pytest.approx(
        2, abs=3 * np.std(samples["rv_amplitude_ratio"])
    )
    assert found["semi_major_axis_p50"][0].as_py() == pytest.approx(truth["semi_major_axis"][0], rel=0.05)


@pytest.mark.slow
def test_a_second_orbit_is_integrated_out():
    cadences = made_up_cadences(1, 80)
    rows, truth = injected(cadences, 1, 1, periods=(700, 701), sizes=(10, 10), eccentricities=(0.2, 0.3))
    inner, _ = injected(
        cadences, 1, 2, periods=(230, 231), sizes=(5, 5), eccentricities=(0.1, 0.2), noise=0.0
    )
    both = pc.add(rows["centroid_pos_al"], inner["centroid_pos_al"])
    (row,) = sampled(
        rows.drop_columns("centroid_pos_al").append_column("centroid_pos_al", both), model="auto"
    ).to_pylist()
    assert row["n_orbits"] == 2 and row["period_p50"] == pytest.approx(
        truth["period"][0], abs=3 * row["period_error"]
    )
    assert (row["period_p84"] - row["period_p16"]) / 2 == pytest.approx(row["period_error"], rel=0.15)


def accelerating(jitter):
    """The observations and the velocities."""
    fixed = {"inclination": 50.0, "period": 15_000.0, "t_periastron": -3000.0}
    rows, truth = injected(made_up_cadences(1, 50), 1, 4, eccentricities=(0.1, 0.2), sizes=(99, 99), **fixed)
    return rows, posteriors.velocities_from_the_prior(truth, 20, 0.002, jitter=jitter)


@pytest.mark.slow
def test_velocities_that_no_orbit_fits_are_flagged(caplog):
    for jitter, option, is_flagged in ((0.0, False, False), (10.0, False, True), (10.0, True, False)):
        rows, velocities = accelerating(jitter)
        (row,) = sampled(
            rows, model="auto", periods=(200, 3e4), epoch_rv=velocities, jitter=option
        ).to_pylist()
        assert (row["solution_type"], row["flag_posterior_misfit"]) == ("7p", is_flagged)
    assert caplog.text.count("no orbit fits both") == 1


@pytest.mark.slow
def test_velocities_that_rule_out_a_dark_companion_get_a_free_amplitude(tmp_path):
    rows, truth = one_source(0.05, seed=3)
    larger = truth | {"semi_major_axis": 300 * truth["semi_major_axis"]}
    found, samples = sampled(rows, tmp_path, epoch_rv=posteriors.velocities_from_the_prior(larger, 15, 0.02))
    assert found["posterior_rv_tied"].to_pylist() == found["flag_posterior_misfit"].to_pylist() == [False]
    assert np.percentile(samples["rv_amplitude_ratio"], 1) > 10


def near_and_fast(count, share, prior):
    """Stars at 3.3 pc that move 5 arcsec a year, with ``share`` of their 1.9 m/s a year in the velocities."""
    rows, truth = posteriors.drawn_from_the_prior(made_up_cadences(4, 40), count, 6, **prior)
    centroids = rows["centroid_pos_al"].to_numpy() + design(rows)[:, 2:4] @ [290.0, 5000.0]
    rows = rows.drop_columns("centroid_pos_al").append_column("centroid_pos_al", [centroids])
    truth["parallax"] += 290
    velocities = posteriors.velocities_from_the_prior(truth, 20, 0.001).to_pandas()
    per_year = 0.02298 * np.hypot(5000 + truth["pmra"], truth["pmdec"]) ** 2 / truth["parallax"] / 1e6
    velocities["radial_velocity"] += (
        share * np.repeat(per_year, 20) * (velocities.obs_time_rv / 365.25 - 7.5) - 20
    )
    return rows, truth, velocities


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 1])
def test_the_secular_acceleration_may_be_in_the_velocities_or_not(share, tmp_path):
    prior = {"periods": (3000, 3e4), "sizes": (1, 10)}
    rows, truth, velocities = near_and_fast(16, share, prior)
    found, samples = sampled(rows, tmp_path, epoch_rv=velocities, **prior)
    assert not any(found["flag_posterior_misfit"].to_pylist())
    for name in ("period", "semi_major_axis", "inclination"):
        assert np.mean(np.abs(posteriors.ranks(samples, truth, name) - 0.5) < 0.475) > 0.8


def test_a_long_tail_gets_more_draws_and_a_round_peak_does_not():
    narrow, strong = {"periods": (400, 1500)}, one_source(10.0)[0]
    assert sampled(strong, **narrow)["posterior_ess"][0].as_py() < 5000
    found = pa.concat_tables(sampled(one_source(0.6)[0], seed=seed, **narrow) for seed in range(12))
    low, high = (found[f"mass_function_p{percent}"].to_numpy() for percent in (16, 84))
    assert min(found["posterior_ess"].to_pylist()) > 5000
    assert np.std(high) < 0.08 * np.mean(high - low) / 2


def test_the_seed_alone_decides_the_draws(monkeypatch):
    rows, truth = injected(made_up_cadences(2, 30), 5, 0, sizes=(0.5, 5))
    first = sampled(rows, threads=1)
    monkeypatch.setattr("agisdb.refit.orbits.options.POSTERIORS_PER_TASK", 2)
    assert sampled(rows, threads=2).equals(first)
    alone = sampled(rows.filter(pc.equal(rows["source_id"], truth["source_id"][3])))
    assert alone["period_p84"][0] == first["period_p84"][3] != sampled(rows, seed=1)["period_p84"][3]


def test_a_source_that_cannot_be_sampled_keeps_its_row(tmp_path, caplog):
    cadence = made_up_cadences(1, 30)[0]
    rows, truth = injected([cadence, thinned(cadence, 8, np.random.default_rng(0))], 2, 0, sizes=(3, 3))
    found, samples = sampled(rows, tmp_path)
    assert found["posterior_ess"][1].as_py() == 0 and found["flag_posterior_poor"].to_pylist() == [
        False,
        True,
    ]
    assert found["period_p50"].null_count == 1 and "there is no posterior" in caplog.text
    assert samples["source_id"].equals(pa.chunked_array([np.full(500, truth["source_id"][0])]))


def test_a_prior_that_cuts_off_the_orbit_is_flagged(caplog):
    rows, _ = one_source(10.0)
    assert not sampled(rows)["flag_posterior_at_limit"][0].as_py() and "posterior" not in caplog.text
    for options in (
        {"periods": (200, 690)},
        {"sizes": (0.01, 1.4)},
        {"sizes": (0.01, 0.1)},
        {"sizes": (50, 100)},
    ):
        (row,) = sampled(rows, **options).to_pylist()
        assert row["flag_posterior_at_limit"] or row["flag_posterior_poor"], options
    assert "reaches a limit of --periods or --sizes" in caplog.text


def test_few_effective_samples_are_flagged(monkeypatch, caplog):
    monkeypatch.setattr(draws, "ASTROMETRIC_EFFORT", draws.Effort(100, 200, 200, 8, 1))
    assert sampled(one_source(10.0)[0])["flag_posterior_poor"][0].as_py()
    assert "under 200 effective samples" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            (f"--posterior --sizes {each}", "give the smallest and the largest")
            for each in ("5,1", "1,1", "0,1", "1,1e9", "nan,1", "3")
        ),
        ("--posterior --periods 100,10", "give the shortest and the longest"),
        ("--posterior --eccentricities flat", "uniform, planets"),
        ("--posterior --seed -1", "0 or more"),
        ("--posterior --samples s.doc", "the suffix picks the format"),
        ("--posterior --samples out.csv", "a file each"),
        ("--posterior --model 7p", "--posterior is for orbits"),
        *(
            (f"--{each}", "add --posterior")
            for each in ("sizes 1,2", "eccentricities thermal", "seed 0", "samples s.csv")
        ),
    ],
)
def test_bad_options_are_refused_before_any_file_is_read(cli, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    status, _, said = cli("fit", "absent.csv", "--out", "out.csv", "--model", "orbit", *options.split())
    assert status and message in said and said.count("\n") == 1
