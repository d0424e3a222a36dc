import io

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from outside import rse
from pygaia.errors.astrometric import parallax_uncertainty

import agisdb
from agisdb.design import results
from agisdb.design.sweep import plan_sweep
from agisdb.design.transits import Scanner

ERRORS = results.ERRORS
DR3 = {"start_year": 2014.6403, "years": 2.7637}
SHORT = {"simulation": {"years": 1.5}}


def forecast(preset=None, sources=None, vary=None, **simulation):
    return agisdb.forecast(preset, config={"simulation": simulation}, sources=sources, vary=vary).to_pandas()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "simulation"),
    [
        ("demo", {"scale": 0.0005, "years": 2, "dead_time": 0.2}),
        ("gaia", {"start_year": 2016.5, "years": 1.5, "magnitudes": [11, 21], "magnitude_law": "uniform"}),
    ],
)
def test_the_errors_are_those_of_a_simulation_and_its_solution(preset, simulation, tmp_path):
    settings = {"config": {"simulation": simulation, "attitude": {"initial_error_mas": 0}}, "sources": 60}
    database = agisdb.simulate(tmp_path / "a.agis", preset, **settings)
    database.solve("S", weights="formal", iterations=1)
    ours = agisdb.forecast(preset, **settings).to_pandas().set_index("source_id")
    solved = database.sql("FROM catalogue").df().set_index("source_id").loc[ours.index]
    assert ((ours[ERRORS] / solved[ERRORS] - 1).abs().max(axis=1) < 0.01).mean() >= 0.95
    correlations = [name for name in ours if name.endswith("_corr")]
    assert (
        len(correlations) == 10 and (ours[correlations] - solved[correlations]).abs().median().max() < 0.002
    )
    assert (ours.n_transits == solved.astrometric_matched_transits).mean() > 0.95


def test_a_forecast_is_unscaled_and_has_the_sources_of_the_scaled_simulation(tmp_path):
    truth = agisdb.simulate(tmp_path / "a.agis", sources=150, config=SHORT).sql("FROM catalogue").df()
    unscaled = forecast(sources=150, years=1.5)
    assert sorted(unscaled.source_id) == sorted(truth.source_id)
    assert unscaled.equals(forecast(sources=150, years=1.5, scale=1))


def test_the_stream_has_the_transits_that_predict_gives():
    config = {"simulation": {"years": 0.9, "start_year": 2017.2, "dead_time": 0, "lost_transits": 0}}
    design = plan_sweep("gaia", config, 1, None, None).variants[0].design
    ((sources, transits),) = Scanner(design).batches(design.partitions()[0]())
    known = agisdb.predict(sources["ra"][0].as_py(), sources["dec"][0].as_py(), start=2017.2, end=2018.1)
    known = known.to_pandas()
    ours = np.abs(transits.time_ns[:, None] - known.obs_time_tcb.to_numpy()).argmin(axis=0)
    assert len(known) > 5 and np.abs(transits.time_ns[ours] - known.obs_time_tcb).max() < 40e9
    angle = np.radians(known.scan_pos_angle)
    assert np.array_equal(np.sign(transits.azimuth_rad[ours]), known.fov)
    names = ("parallax_factor_al", "parallax_factor_ac")
    expected = {"sin_scan": np.sin(angle), "cos_scan": np.cos(angle), **{name: known[name] for name in names}}
    for name, values in expected.items():
        assert np.allclose(getattr(transits, name)[ours], values, atol=5e-4), name


def test_errors_by_ecliptic_latitude_are_those_of_the_gaia_mission_paper():
    """Gaia Collaboration 2016, A&A 595, A1, Table 1: five years, with 6 % of dead time."""
    ours = forecast(sources=3000, magnitudes=[15, 15], dead_time=0.06)
    latitude = np.abs(SkyCoord(ours.ra, ours.dec, unit="deg").barycentricmeanecliptic.lat.deg)
    assert ours.n_transits.mean() == pytest.approx(81, rel=0.02)
    for low, high, transits, parallax in ((0, 5.7, 61, 1.18), (30, 33.4, 80, 1.043), (71.8, 90, 75, 0.713)):
        band = ours[(latitude > low) & (latitude < high)]
        assert band.n_transits.mean() == pytest.approx(transits, rel=0.04)
        assert band.parallax_error.mean() / ours.parallax_error.mean() == pytest.approx(parallax, rel=0.04)


@pytest.mark.slow
@pytest.mark.reference
def test_the_preset_gaia_has_the_transits_errors_and_correlations_of_dr3(shared):
    files = {"sky": "catalogues/gdr3_sm.fits", "gaps_file": "scanning/edr3_gaps_all.csv"}
    simulation = DR3 | {key: str(shared / name) for key, name in files.items()}
    ours = agisdb.forecast(
        "gaia", config={"mission": {"ref_epoch": 2016.0}, "simulation": simulation}
    ).to_pandas()
    rows, correlations = (
        fits.getdata(shared / files["sky"]),
        [name for name in ours if name.endswith("_corr")],
    )
    names = ["astrometric_matched_transits", "parallax_error", *correlations]
    real = pd.DataFrame(
        {name: rows[name].astype(float) for name in names}, rows["source_id"].astype(np.int64)
    )
    classes = np.digitize(ours.phot_g_mean_mag, [18, 19, 20])
    for number, scatter in enumerate([0.081, 0.104, 0.153, 0.23]):
        own = ours[classes == number].set_index("source_id")
        theirs = real.loc[own.index]
        assert (own.n_transits / theirs.astrometric_matched_transits).median() == pytest.approx(1, abs=0.03)
        assert (own.parallax_error / theirs.parallax_error).median() == pytest.approx(1, abs=0.05)
        assert rse((own[correlations] - theirs[correlations]).stack().dropna()) < scatter


def test_expected_losses_are_the_mean_of_drawn_ones():
    drawn, expected = (
        forecast(None, 1000, lost_transits=0.3, forecast_losses=each) for each in ("drawn", "expected")
    )
    assert expected.n_transits.mean() == pytest.approx(drawn.n_transits.mean(), rel=0.01)
    assert (drawn.parallax_error / expected.parallax_error).median() == pytest.approx(1.01, abs=0.015)


@pytest.mark.slow
def test_the_presets_give_their_published_errors():
    """PyGaia's formula lacks the steep loss of transits beyond G = 20.5, which DR3 and the preset have.

    So the last magnitude is compared with the losses kept as they are at G = 20.
    """
    for changes in ({"magnitudes": [14, 20.5]}, {"magnitudes": [20, 21], "lost_transits": 0.21}):
        gaia = forecast("gaia", 600, **DR3, sky="uniform", magnitude_law="uniform", **changes)
        ratios = 1000 * gaia.parallax_error / parallax_uncertainty(gaia.phot_g_mean_mag, "dr3")
        assert ratios.groupby(np.floor(gaia.phot_g_mean_mag)).median().between(0.85, 1.15).all()
    hipparcos = forecast("hipparcos", 300)
    assert hipparcos.n_transits.mean() == pytest.approx(110, rel=0.05)
    assert hipparcos[hipparcos.phot_g_mean_mag < 9][ERRORS].median().min() > 0.6
    assert 0.85 < hipparcos[hipparcos.phot_g_mean_mag < 9].parallax_error.median() < 1.0
    gaianir = forecast("gaianir", 200, {"magnitudes": [[9, 9], [20, 20]]}, sky="uniform")
    assert gaianir.groupby("magnitudes").parallax_error.mean().to_dict() == pytest.approx(
        {"[9, 9]": 0.00247, "[20, 20]": 0.1195}, rel=0.04
    )


def test_a_sweep_repeats_the_same_sources_for_each_combination(cli, tmp_path):
    arguments = ("--sources", 30, "--vary", "years=1.5,3", "--vary", "scan.solar_aspect_deg=45,55.5")
    result = cli("forecast", *arguments, "--out", tmp_path / "a.ecsv", "--format", "csv")
    assert result.status == 0 and "Warning" not in result.err and "unscaled instrument" in result.err
    table = Table.read(tmp_path / "a.ecsv")
    assert table.colnames[:8] == [
        *("years", "scan.solar_aspect_deg", "source_id", "ref_epoch", "ra", "dec", "phot_g_mean_mag"),
        "n_transits",
    ]
    assert (len(table.colnames), table["pmra_error"].unit) == (23, "mas/yr")
    assert (table["source_id"].reshape(4, 30) == table["source_id"][:30]).all()
    alone = forecast(sources=30, years=1.5, scan={"solar_aspect_deg": 55.5})
    assert np.array_equal(table["parallax_error"][30:60], alone.parallax_error)
    printed = pd.read_csv(io.StringIO(result.out)).query("magnitude == 'all'")
    assert printed.iloc[:, 1:3].to_numpy().tolist() == [[1.5, 45], [1.5, 55.5], [3, 45], [3, 55.5]]
    assert printed.parallax_error.iloc[1] == pytest.approx(alone.parallax_error.median(), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "solar_aspect=45,55"], "'solar_aspect' is no setting; did you mean solar_aspect_deg?"),
        (["--vary", "instrument.years=1,2"], "did you mean simulation.years?"),
        (["--vary", "fraction=0,1"], "may mean simulation.outliers.fraction or"),
        (
            ["--vary", "solar_aspect_deg=45,95"],
            "solar_aspect_deg=95: simulation.scan.solar_aspect_deg: Input",
        ),
        (["--vary", "years=5,ten"], "vary years=ten: simulation.years: Input should be a valid number"),
        (["--vary", "basic_angle_deg=90,0.1"], "vary basic_angle_deg=0.1: the fields"),
        (["--vary", "gaps_file=absent.csv"], "absent.csv"),
        (["--vary", "years"], "is not KEY=V1,V2"),
        (["--vary", "years="], "has no values"),
        (["--vary", "years=1,,2"], "cannot read"),
        (["--vary", "magnitudes=[13,15],[14"], "cannot read"),
        (["--vary", "years=2,2.0"], "has the value 2 twice"),
        (["--vary", "years=1,2", "--vary", "simulation.years=3"], "are the same setting"),
        (["--vary", "seed=1,2", "--seed", 3], "also given as an option"),
        (["--vary", "seed=" + ",".join(map(str, range(1001)))], "more than 1000 combinations"),
        (["--preset", "gaia", "--vary", "solar_aspect_deg=55"], 'set law = "revolving"'),
        (["--out", "a.txt"], "the suffix picks the format"),
        (["--report", "absent/a.html"], "does not exist"),
        (["--format", "xml"], "Unknown format"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(arguments, message, cli, monkeypatch):
    monkeypatch.setattr(results, "work_out", lambda *_: pytest.fail("the work began"))
    result = cli("forecast", *arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1) and message in result.err


@pytest.mark.parametrize(
    ("vary", "simulation", "message"),
    [
        ("outliers.fraction=0,.1", {}, "outliers.fraction changes none of these formal errors"),
        ("spin_arcsec_s=60,120", {"noise_curve": [[15, 1, 1]]}, "used for exposures of 4.41 and 2.21 s"),
        ("spin_arcsec_s=60,120", {}, "the noise curve is Gaia's"),
        (None, {"years": 0.1}, "sources have fewer than 5 transits"),
    ],
)
def test_what_may_mislead_is_said_once(vary, simulation, message, caplog):
    forecast(sources=10, vary=vary, **{"years": 1.5, **simulation})
    assert [message in record.message for record in caplog.records if record.levelname == "WARNING"] == [True]


def test_sources_without_a_solution_count_as_the_worst():
    table = agisdb.forecast(sources=200, config={"simulation": {"years": 0.4}})
    errors, last = table.to_pandas().parallax_error, results.summary(table).to_pylist()[-1]
    assert 0.1 < errors.isna().mean() < 0.5 and errors[table["n_transits"].to_numpy() < 5].isna().all()
    assert last["parallax_error"] == pytest.approx(errors.fillna(np.inf).median(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "pictures"), [(None, 8), ({"sky": ["uniform", "galaxy"], "seed": [1, 2]}, 9)]
)
def test_the_report(vary, pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "MAP_LEVEL", 2)
    monkeypatch.setattr(results, "PROFILE_LEVEL", 2)
    monkeypatch.setattr("agisdb.report.document.DPI", 40)
    table = agisdb.forecast(sources=20, config=SHORT, vary=vary, report=tmp_path / "a.html")
    html = (tmp_path / "a.html").read_text()
    assert html.count("<img ") == pictures and 'alt="Transits (ecliptic' in html
    assert f"<td>{1000 * np.median(table['parallax_error'][:20]):.3g}" in html
