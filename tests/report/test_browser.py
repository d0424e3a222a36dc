"""The report and the monitor in headless Chromium."""

import os
import shutil

import pytest
from binaries import injected, made_up_cadences
from playwright.sync_api import expect, sync_playwright

import agisdb

NAME = "<script>alert(1) <img src=x> o'brien; -- $x$ {{7}} \"&amp;"
EFFECT = "</td><script>alert(2)</script> o'brien; -- $x$"
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 300_000


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("there is no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=FLAGS, chromium_sandbox=os.geteuid() != 0
        )
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """It notes its requests, and its complaints: console messages, exceptions and dialogs."""
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.set_default_timeout(PATIENCE_MS)
    page.asked, page.complaints = [], []
    page.on("request", lambda request: page.asked.append(request.url))
    page.on("console", lambda message: page.complaints.append(message.text))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))
    page.on("dialog", lambda dialog: (page.complaints.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()


@pytest.mark.slow
def test_the_report_is_whole_by_itself_and_names_stay_text(page, tmp_path):
    effect = {"preset": "large_scale_al", "name": EFFECT, "interval_days": 200}
    settings = {"simulation": {"years": 1.5}, "attitude": {"order": 4}, "calibration": [effect]}
    database = agisdb.simulate(tmp_path / NAME, sources=300, config=settings)
    database.solve("SACG", iterations=1)
    address = database.report(tmp_path / "report.html").as_uri()
    page.goto(address)

    assert page.locator("h1").text_content() == NAME and page.title().startswith(NAME)
    assert page.get_by_role("cell", name=EFFECT, exact=True).count() == 1
    assert page.locator("script").count() == 0
    pictures = page.evaluate("[...document.images].map(image => [image.alt, image.naturalWidth])")
    for width in (900, 1280):  # one column, and two: either is sharp on a screen of twice the density
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("[...document.images].every(image => image.naturalWidth >= 2 * image.width)")
    for title in (
        *("Convergence", "Parallax updates in", "Source density", "Parallax updates (", "Parallax errors ("),
        *("Attitude errors", "Excess attitude noise", "Basic angle", "PPN γ", "Along-scan residuals"),
    ):
        assert any(alt.startswith(title) for alt, _ in pictures), title
    assert page.locator("section", has_text="One source").locator("img").count() == 2
    assert page.get_by_text("Scatter by magnitude").is_visible()

    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert page.complaints == []
    assert [url for url in page.asked if not url.startswith("data:")] == [address]


@pytest.mark.slow
def test_the_monitor_follows_commits_without_a_reload(page, epochs):
    database = epochs(NAME, ra0=10.0, dec0=20.0)
    with database.monitor(port=0) as monitor:
        page.goto(monitor.url)
        assert page.locator("#progress").text_content().endswith("not solved")
        page.evaluate("window.kept = true")

        last = database.solve(model="5p")
        expect(page.locator("#progress")).to_contain_text(f"iteration {last.iteration}", timeout=PATIENCE_MS)
        assert page.locator("section", has_text="One source").locator("img").count() == 2
        assert page.evaluate("window.kept") and page.locator("h1").text_content() == NAME
        assert page.complaints == []
        assert all(url.startswith((monitor.url, "data:")) for url in page.asked)
    expect(page.locator("#live")).to_have_text("The monitor has stopped", timeout=PATIENCE_MS)


@pytest.mark.slow
def test_the_candidates_sort_and_lead_to_their_figures(page, tmp_path):
    rows, truth = injected(made_up_cadences(), 3, 1, periods=(50, 1500), sizes=(10, 20))
    database = agisdb.import_files(tmp_path / "a.agis", rows)
    database.solve(model="auto")
    page.goto(database.report(tmp_path / "report.html").as_uri())
    by_period = [str(each) for each in truth["source_id"][truth["period"].argsort()]]
    for expected in (by_period[::-1], by_period):
        page.get_by_role("button", name="Period [d]", exact=False).first.click()
        assert page.locator("table.sortable td:first-child").all_inner_texts() == expected
    for source_id in by_period:
        page.get_by_role("link", name=source_id).click()
        expect(page.locator(f"#source-{source_id}")).to_be_visible()
    assert not page.complaints
