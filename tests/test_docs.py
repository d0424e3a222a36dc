"""The examples of the README and the docs, page by page."""

import re

import pytest
import typer
from examples import BLOCK, DATA, PAGES, ROOT, has_examples, outputs, shape

import agisdb
from agisdb.commands import app


def with_marks(page):
    marks = [pytest.mark.reference] * bool(DATA.search(page.read_text(encoding="utf-8")))
    return pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if has_examples(page)])
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for _, shown, real in outputs(page):
        assert shape(real) == shape(shown), f"`make docs PAGES={page.relative_to(ROOT)}` would show:\n{real}"


def test_a_shape_has_words_and_columns_but_no_digits():
    shown = "n   mas\n--  ---\n1   0.5\n2   0.7\n"
    assert shape(shown) == shape("    n      mas\n-----  -------\n1,000  -2e-05\n")
    for other in (shown.replace("mas", "deg"), shown.replace("0.7", "0.7  3"), shown + "Warning\n"):
        assert shape(other) != shape(shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:\s]+)(?:#[^)]*)?\)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_front_page_lists_every_page():
    front = ROOT / "docs" / "README.md"
    assert [page.name for page in PAGES if f"{page.name})" not in front.read_text()] == []


def test_the_whole_public_surface_is_listed():
    text = (ROOT / "docs" / "interface.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        options = [option for parameter in command.params for option in parameter.opts if option[0] == "-"]
        assert [word for word in (f"agisdb {name}", *options) if word not in text] == []
    methods = [name for name in dir(agisdb.Database) if name[0] != "_"]
    assert [name for name in (*agisdb.__all__, *methods) if not re.search(rf"`(\w+\.)?{name}\b", text)] == []
