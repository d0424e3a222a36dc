"""What the user is told of a solution."""

import json
import logging
import re
import shutil

import pytest

import agisdb
from agisdb.query.summary import figures
from agisdb.store.folder import writing

SMALL = {"years": 1.5, "af_strips": 3, "sources": 300}
QUICK = {"tolerance_mas": 0.01, "threads": 1}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    config = {"simulation": SMALL, "attitude": {"order": 4}, "calibration": []}
    return agisdb.simulate(tmp_path_factory.mktemp("summary") / "clean.agis", config=config, threads=1)


@pytest.fixture
def copy(clean, tmp_path):
    return agisdb.open(shutil.copytree(clean.path, tmp_path / "copy.agis"))


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_figures_are_those_of_the_views(solved_demo):
    status = solved_demo.status()
    result = status.result
    assert (result.n_solved, result.n_sampled, result.global_parameters) == (1000, None, {})
    assert result.uwe == pytest.approx(solved_demo.sql("SELECT median(uwe) FROM catalogue").fetchall()[0][0])
    for name in figures.PARAMETERS:
        query = f"""SELECT median({name}_error), median(delta_{name}), rse(delta_{name})
                    FROM errors JOIN catalogue USING (source_id)"""
        found = result.uncertainty_mas[name], result.bias_mas[name], result.scatter_mas[name]
        assert found == pytest.approx(solved_demo.sql(query).fetchall()[0], abs=1e-6)
    assert status.cautions == [] and json.dumps(status.as_dict(), allow_nan=False)


def test_a_large_database_is_sampled_and_says_so(solved_demo, monkeypatch):
    monkeypatch.setattr(figures, "MAX_PARTITIONS", 2)
    assert re.search(r"about 1,000 of 1,000\nfigures from +a sample of 500 s", solved_demo.status().summary())


@pytest.mark.slow
def test_a_good_fit_ends_with_its_summary_and_keeps_quiet(tiny, cli):
    database = tiny()
    result = cli("solve", database.path, "--blocks", "SACG", "--tolerance-mas", 0.01)
    assert result.status == 0 and "Warning" not in result.err and "parameters of" not in result.err
    assert result.out == database.status().summary() + "\n"
    assert re.match(r"sources solved +300 of 300\nunit-weight error +(0\.9|1\.0)\d+\n", result.out)
    ((value, error),) = database.sql("SELECT value, error FROM global_parameters").fetchall()
    assert f"gamma_minus_one         {value:.4g} ± {error:.2g}" in result.out


@pytest.mark.slow
def test_a_bias_is_shown_beside_the_scatter(tiny, tmp_path):
    """A basic angle that follows the Sun shifts all parallaxes by up to 0.874 of its amplitude."""
    sun = {"name": "sun", "basis": "fov * cos(spin_phase_rad) / 2", "value": 1.0}
    database = tiny({"simulation": SMALL | {"inject": [sun], "noise": False}, "calibration": []})
    database.solve(weights="formal", **QUICK)
    result = database.status().result
    bias_uas = 1000 * result.bias_mas["parallax"]
    assert 600 < bias_uas < 874 and result.scatter_mas["parallax"] < 0.3 * result.bias_mas["parallax"]
    assert re.search(rf"bias \(median error\)( +\S+){{2}} +{bias_uas:.0f} ", repr(database))
    assert database.recipe("errors_by_magnitude").df()["parallax_bias_mas"].between(0.6, 0.9).all()
    page = database.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"Parallax bias, median</dt><dd>{bias_uas:.0f} µas" in page and "Bias by magnitude" in page
    assert "The mission is scaled by 0.0003" in page and "Caution" not in page


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["formal", "decay"])
def test_a_wrong_basic_angle_is_named(copy, caplog, weights):
    copy.solve(config={"instrument": {"basic_angle_deg": 106.4}}, weights=weights, iterations=10, threads=1)
    status = copy.status()
    (caution,) = status.cautions
    assert caution.startswith("The fit is far worse than its errors") and "basic_angle_deg" in caution
    assert status.result.uwe > 1e5 and caution in warnings(caplog) and caution in repr(status)
    assert "far worse" in status.summary()


@pytest.mark.slow
def test_the_command_line_and_the_report_show_each_caution_once(copy, cli, tmp_path):
    with writing(copy.path) as writer:
        writer.commit(writer.state.with_notes(cautions=["Mind <b>this</b>."]))
    assert copy.status().cautions == ["Mind <b>this</b>."] and "<b>" not in copy._repr_html_()
    result = cli("solve", copy.path, "--blocks", "S", "--weights", "formal")
    assert result.status == 0 and result.err.count("Warning: The fit is far worse") == 1
    assert "add A to the blocks" in result.err and "add A to the blocks" in cli("status", copy.path).out
    with writing(copy.path) as writer:
        writer.commit(writer.state.with_notes(cautions=["Mind <b>this</b>."]))
    page = copy.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("add A to the blocks") == page.count("Mind &lt;b&gt;this") == 1


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["formal", "decay"])
def test_a_misfit_across_scan_alone_is_found(tiny, weights):
    """Robust weights turn it into excess attitude noise, and the unit-weight error does not count it."""
    faults = {"jitter": [{"day": 0, "length_days": 600, "ac_mas": 10}], "magnitudes": [15, 15]}
    database = tiny({"simulation": SMALL | faults, "calibration": []})
    database.solve(weights=weights, **QUICK)
    (caution,) = database.status().cautions
    ratio = float(re.search(r"across scan are (\S+) times", caution)[1])
    assert ratio == pytest.approx((1 + (10 / 1.35) ** 2) ** 0.5, rel=0.15)


@pytest.mark.slow
def test_excess_noise_does_not_hide_a_misfit(tiny):
    database = tiny({"simulation": SMALL | {"excess_noise": {"fraction": 1, "mas": 2}}, "calibration": []})
    database.solve(**QUICK)
    (caution,) = database.status().cautions
    found = re.search(r"(\S+) mas in the attitude, (\S+) mas in the sources", caution)
    assert (float(found[1]) ** 2 + float(found[2]) ** 2) ** 0.5 == pytest.approx(2, rel=0.15)


@pytest.mark.reference
def test_real_data_with_some_binaries_keep_quiet(refitted):
    status = refitted.status()
    assert status.cautions == [] and status.result.bias_mas is None and status.scaling is None
    assert status.result.uwe == pytest.approx(
        refitted.sql("SELECT median(uwe) FROM catalogue").fetchall()[0][0]
    )


@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_threads(clean, tmp_path):
    results = []
    for threads in (1, 3):
        database = agisdb.open(shutil.copytree(clean.path, tmp_path / f"{threads}.agis"))
        database.solve(iterations=1, threads=threads)
        results.append(database.status().result)
    assert results[0] == results[1] and "not converged yet" in results[0].misfit
