import logging

import numpy as np
import posteriors
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from astropy.table import Table
from binaries import injected, thinned
from cadences import random_cadences, single_stars, thinned_real_cadences
from epoch_cases import FIRST_ID
from injections import fitted_binaries, found_at_limits, percent_found
from matplotlib.figure import Figure
from scipy.stats import qmc

import agisdb
from agisdb.refit.archive import merge
from agisdb.refit.companions.injection import Thresholds, orbit_offsets_mas
from agisdb.refit.companions.source import Source
from agisdb.refit.survey import check, curves, thresholds, vetting

PERIODS = [60.0, 400.0, 2500.0]
CUTS = "significance > 10 AND NOT flag_period_unbounded -- a comment"
CADENCES = random_cadences(40, 1, transits=(30, 110))
IDS = FIRST_ID + 128 * np.arange(40)
MASSES = {"source_id": IDS, "mass": np.linspace(0.3, 1.5, 40)}


def fewer_trials(patch, stars_per_round, checks):
    patch.setattr(curves, "STARS_PER_ROUND", stars_per_round)
    patch.setattr(curves, "ROUGH_STARS_PER_ROUND", 2)
    patch.setattr(check, "TRIALS_PER_LIMIT", checks)
    patch.setattr(vetting, "TRIALS", 0)


@pytest.fixture
def hasty(monkeypatch):
    fewer_trials(monkeypatch, 4, 2)


@pytest.fixture(scope="module")
def stars(tmp_path_factory):
    """In several partitions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merge, "GROUP_OBSERVATIONS", 3000)
        return single_stars(CADENCES, tmp_path_factory.mktemp("stars") / "a.agis", model="auto")


@pytest.fixture(scope="module")
def survey(stars):
    with pytest.MonkeyPatch.context() as patch:
        fewer_trials(patch, 30, 2)
        patch.setattr(vetting, "FEWEST_PER_PERIOD", 400)
        return stars.completeness(star_mass=MASSES, at=PERIODS, cuts=CUTS, threads=1)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "percent", "slack"), [("detected", 90, 6), ("orbit", 50, 9)])
def test_so_many_binaries_are_found_on_random_cadences(survey, level, percent, slack):
    _, found = found_at_limits(CADENCES, survey.limits, level, percent, 250)
    assert abs(100 * found.mean() - percent) < slack


@pytest.mark.slow
@pytest.mark.reference
def test_so_many_binaries_are_found_on_real_cadences_and_the_check_is_quiet(tmp_path, monkeypatch, caplog):
    fewer_trials(monkeypatch, 30, 30)
    cadences = thinned_real_cadences(24, 0)
    limits = single_stars(cadences, tmp_path / "a.agis").detection_limits(at=[30, 365.25, 1500], threads=1)
    assert "are off" not in caplog.text
    for level, percent, slack in (("detected", 50, 10), ("orbit", 90, 6)):
        _, found = found_at_limits(cadences, limits, level, percent, 200)
        assert abs(100 * found.mean() - percent) < slack


@pytest.mark.slow
def test_the_map_is_the_share_of_injected_companions_at_each_level(stars, survey):
    rows = survey.map.filter(pc.field("period") == 400).to_pandas()
    row = rows.iloc[(rows.candidate - 0.4).abs().argmin()]
    own, mass = np.arange(480) % 40, row.companion_mass
    relative_au = np.cbrt((MASSES["mass"] + mass) * (400 / 365.25) ** 2)
    sizes = np.array(stars.table()["parallax"]) * relative_au * mass / (MASSES["mass"] + mass)
    fits = fitted_binaries([CADENCES[each] for each in own], np.full(480, 400), sizes[own], 0).to_pandas()
    is_orbit = fits.solution_type == "orbit"
    is_candidate = is_orbit & (fits.significance > 10) & fits.flag_period_unbounded.eq(False)
    found = [np.mean(fits.solution_type != "5p"), is_orbit.mean(), is_candidate.mean()]
    assert found == pytest.approx([row.detected, row.orbit, row.candidate], abs=0.07)
    assert row.orbit - row.candidate > 0.14 and row.n_sources == 40


@pytest.mark.slow
def test_a_source_has_nearly_the_limits_that_it_has_alone(stars, survey):
    alone = stars.detection_limits(int(IDS[5]), star_mass=MASSES, at=[400], threads=1)
    among = survey.limits.filter((pc.field("source_id") == IDS[5]) & (pc.field("period") == 400))
    assert among.schema == alone.schema
    assert among.to_pylist()[0] == pytest.approx(alone.to_pylist()[0], rel=0.12)


@pytest.mark.slow
def test_the_map_is_drawn(stars, survey):
    ax = stars.plot.completeness(Figure().subplots(), map=survey.map)
    assert ax.get_title().startswith("Candidates") and "mass" in ax.get_ylabel()
    with pytest.raises(agisdb.InputError, match="unknown level"):
        stars.plot.completeness(ax, map=survey.map, level="all")
    with pytest.raises(agisdb.InputError, match="completeness returns"):
        stars.plot.completeness(ax, map=survey.limits)
    with pytest.raises(agisdb.InputError, match="one source"):
        stars.plot.detection_limits(ax, limits=survey.limits)


@pytest.mark.slow
def test_threads_change_nothing(stars, hasty):
    assert stars.completeness(at=[100, 900], threads=1) == stars.completeness(at=[100, 900], threads=3)


@pytest.mark.slow
def test_wrong_limits_fail_the_check(stars, monkeypatch, caplog):
    fewer_trials(monkeypatch, 6, 30)
    right = Thresholds.limits_mas
    monkeypatch.setattr(Thresholds, "limits_mas", lambda self: 0.6 * right(self))
    stars.detection_limits(at=[100], threads=1)
    assert "The limits and the map are off" in caplog.text and "% at a0_orbit_90" in caplog.text


@pytest.mark.slow
def test_sources_without_limits_keep_their_rows_and_share_one_warning(tmp_path, hasty, cli):
    """Sources 0 to 2 lack a solution, transits and a mass, 3 is far, 4 is noisy and 5 has few transits."""
    rng, full = np.random.default_rng(0), CADENCES[0]
    cadences = [thinned(full, 2, rng), thinned(full, 10, rng), full, full, full, thinned(full, 17, rng), full]
    kinds = [{}, {}, {}, {"parallax": 0.0}, {"noise": 4.0}, {}, {}]
    tables = [injected([c], 1, 0, semi_major_axis=0.0, **k)[0] for c, k in zip(cadences, kinds, strict=True)]
    tables = [
        rows.drop_columns("source_id").append_column("source_id", [np.full(len(rows), number)])
        for number, rows in enumerate(tables)
    ]
    agisdb.import_files(tmp_path / "a.agis", pa.concat_tables(tables)).solve(model="5p", threads=1)
    (tmp_path / "m.csv").write_text("id,m\n" + "".join(f"{number},1\n" for number in (0, 1, 3, 4, 5, 6)))
    result = cli(
        *("limits", tmp_path / "a.agis", "--at", 200, "--threads", 1, "--star-mass", tmp_path / "m.csv"),
        *("--column", "source_id=id", "--column", "star_mass=m", "--out", tmp_path / "limits.ecsv"),
        *("--map", tmp_path / "map.ecsv", "--plot", tmp_path / "map.png"),
    )
    limits, grid = Table.read(tmp_path / "limits.ecsv"), Table.read(tmp_path / "map.ecsv")
    assert limits["a0_orbit_50"].mask.tolist() == [True] * 2 + [False] * 5
    assert limits["mass_orbit_50"].mask.tolist() == [True] * 4 + [False] * 3
    alone = agisdb.open(tmp_path / "a.agis").detection_limits(4, at=[200], threads=1)
    assert limits["a0_orbit_50"][4] == pytest.approx(alone["a0_orbit_50"][0].as_py(), rel=0.15)
    assert 3.3 < limits["a0_orbit_50"][4] / limits["a0_orbit_50"][6] < 4.8
    assert set(grid["n_sources"]) == {3} and grid["companion_mass"].unit == "solMass"
    assert result.err.count("Warning") == 3 and "leaves out 4 of 7 sources" in result.err
    assert "rough for source 5" in result.err and "their errors for source 4" in result.err
    assert result.out.split()[0] == "period" and (tmp_path / "map.png").exists()


@pytest.mark.slow
def test_a_sample_is_chosen_and_one_chosen_by_its_outcome_gets_a_warning(stars, hasty, caplog):
    with caplog.at_level(logging.WARNING):
        found = stars.completeness(at=[100], where=f"source_id <= {IDS[2]} AND uwe < 9", threads=1)
    assert found.limits["source_id"].to_pylist() == IDS[:3].tolist()
    assert found.map.column_names == ["period", "semi_major_axis", "detected", "orbit", "n_sources"]
    assert "chosen by uwe" in caplog.text
    stars.completeness(at=[100], where="parallax / parallax_error > 50", threads=1)
    assert "chosen by parallax_error" in caplog.text


@pytest.mark.slow
def test_a_cut_that_favours_the_stars_which_can_show_a_companion(tmp_path, monkeypatch):
    """The far stars all fail the cut, and only the near ones can show the lighter companion."""
    fewer_trials(monkeypatch, 10, 2)
    rows = pa.concat_tables(
        injected(CADENCES[:1], 1, number, semi_major_axis=0.0, parallax=(1.0, 100.0)[number % 2])[0]
        .drop_columns("source_id")
        .append_column("source_id", [np.full(len(CADENCES[0]), number)])
        for number in range(10)
    )
    database = agisdb.import_files(tmp_path / "a.agis", rows)
    database.solve(model="auto", threads=1)
    found = database.completeness(star_mass=1, at=[100], cuts="parallax > 10", threads=1).map.to_pandas()
    light, heavy = found[found.orbit.between(0.4, 0.52)].iloc[1], found.iloc[-1]
    assert light.candidate == pytest.approx(light.orbit, abs=0.05)
    assert heavy.orbit > 0.99 and heavy.candidate == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_errors_that_are_too_large_do_not_flatter_the_limits(tmp_path, monkeypatch, caplog):
    fewer_trials(monkeypatch, 20, 2)
    cadences = random_cadences(8, 2, transits=(50, 70), ccds=6)
    limits = single_stars(cadences, tmp_path / "a.agis", noise=0.5).detection_limits(at=[300], threads=1)
    found = [
        percent_found(cadence, 300, size, "detected", 25, seed, noise=0.5)
        for seed, (cadence, size) in enumerate(
            zip(cadences, limits["a0_detected_50"].to_pylist(), strict=True)
        )
    ]
    assert np.mean(found) == pytest.approx(50, abs=10) and "beyond their errors" not in caplog.text


@pytest.mark.slow
def test_a_prior_or_velocities_that_the_trials_lack_get_a_warning(tmp_path, hasty, monkeypatch, caplog):
    monkeypatch.setattr(vetting, "FEWEST_PER_PERIOD", 10)
    rows, truth = posteriors.drawn_from_the_prior(CADENCES[:1], 2, 0, (300, 400), (5, 6))
    database = agisdb.import_files(tmp_path / "a.agis", rows)
    velocities = posteriors.velocities_from_the_prior(truth, 10, 0.1)
    database.solve(model="auto", prior=posteriors.hipparcos(truth), epoch_rv=velocities, threads=1)
    database.completeness(at=[100], cuts="significance > 5", threads=1)
    assert "solve with --prior none" in caplog.text and "without --epoch-rv" in caplog.text


@pytest.mark.slow
def test_cuts_that_no_injected_orbit_passes_get_a_warning(stars, hasty, monkeypatch, caplog):
    monkeypatch.setattr(vetting, "FEWEST_PER_PERIOD", 10)
    found = stars.completeness(at=[100], cuts="significance < 0", threads=1)
    assert pc.max(found.map["candidate"]).as_py() < 1e-9 and "None of the injected" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--where", "parallax > 1e9"], "no source meets"),
        (["--where", "paralax > 1"], "where 'paralax > 1': there is no column paralax"),
        (["--where", "true); SELECT (1"], "where 'true); SELECT (1'"),
        (["--cuts", "signifcance > 1"], "cuts 'signifcance > 1': there is no column"),
        (["--cuts", "significance > 30 OR RV_N_OBS > 9"], "a cut on rv_n_obs cannot be measured"),
        (["--cuts", "log_bayes_factor > 5"], "a cut on log_bayes_factor cannot be measured"),
        (["--star-mass", "-1"], "star_mass must be"),
        (["--star-mass", "nowhere.csv"], "nowhere.csv"),
        (["--eccentricity", "1"], "from 0 to 0.95"),
        (["--at", "5"], "within those searched"),
        ([FIRST_ID, "--cuts", "true"], "leave out the source"),
        ([FIRST_ID, "--where", "true"], "not both"),
    ],
)
def test_a_bad_request_gets_one_message(searched, cli, arguments, message):
    result = cli("limits", searched.path, *arguments)
    assert result.status == 2 and message in result.err


def test_a_survey_needs_a_solution_transits_and_matching_masses(imported, searched, sample):
    with pytest.raises(agisdb.InputError, match="no solution yet"):
        imported.completeness()
    with pytest.raises(agisdb.InputError, match="13 usable transits"):
        searched.completeness(where=f"source_id = {sample.ids[7]}")
    with pytest.raises(agisdb.InputError, match="a mass for none of the sources"):
        searched.completeness(star_mass={"source_id": [1], "mass": [1.0]})


@pytest.mark.parametrize("period", [10.0, 365.25, 9000.0])
def test_tabulated_orbits_are_keplers(searched, sample, period):
    transits = Source.of(searched._session, sample.ids[5]).transits
    table = thresholds.OrbitTable(period, None, transits.days.min(), transits.days.max())
    uniform = qmc.Sobol(5, rng=round(1000 * period)).random(thresholds.ORBITS).T[..., None]
    east, north = orbit_offsets_mas(transits.days, period, None, uniform)
    exact = east * transits.design[0] + north * transits.design[1]
    np.testing.assert_allclose(table.signals(transits), exact, atol=2e-4)
