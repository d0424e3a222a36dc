import html
import re

import pytest

from agisdb.report import reader

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def pictures(path):
    """Their titles, without numbers and what follows them."""
    titles = re.findall(r'<img alt="([^"]*)"', path.read_text(encoding="utf-8"))
    return {re.split(r" [\d(γ]", html.unescape(title))[0] for title in titles}


def test_an_unsolved_mission_shows_only_its_sky(tiny, cli, tmp_path):
    result = cli("report", tiny().path, tmp_path / "report.html")
    assert (result.status, result.out) == (0, "") and "report.html" in result.err
    assert pictures(tmp_path / "report.html") == {"Source density"}
    assert "not solved" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_epoch_astrometry_without_positions_has_no_map_and_no_instrument(epochs, tmp_path):
    database = epochs()
    assert pictures(database.report(tmp_path / "before.html")) == set()
    database.solve(model="5p")
    assert pictures(database.report(tmp_path / "after.html")) == {"Source"}


@pytest.mark.slow
def test_a_large_database_is_sampled_and_says_so(solved_demo, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_SOURCES", 500)
    monkeypatch.setattr(reader, "MAX_OBSERVATIONS", 1)
    monkeypatch.setattr(reader, "REGIONS", 1)
    path = solved_demo.report(tmp_path / "report.html")
    text = path.read_text(encoding="utf-8")
    assert "From a sample of one source in 2." in text and "From a sample: the sources of 1 of" in text
    counts = re.findall(r"<td>\d+ to \d+</td><td>(\d+)</td>", text)
    assert 400 < sum(map(int, counts)) / 3 < 600  # three tables
    assert "Parallax errors" in pictures(path) and "PPN" not in pictures(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("report.pdf", "ends in .html"), ("none/report.html", "does not exist"), ("folder.html", "is a folder")],
)
def test_a_bad_path_is_refused(solved_demo, cli, tmp_path, name, message):
    (tmp_path / "folder.html").mkdir()
    result = cli("report", solved_demo.path, tmp_path / name)
    assert result.status == 2 and message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["folder.html"]
