"""The examples of the README and the docs, page by page."""

import re

import pytest
import typer
from comparison import differences
from examples import BLOCK, DATA, PAGES, ROOT, has_examples, outputs, refresh

import agisdb
from agisdb.commands import app


def with_marks(page):
    marks = [pytest.mark.reference] * bool(DATA.search(page.read_text(encoding="utf-8")))
    return pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks)


def check_examples(page):
    for _, shown, real in outputs(page):
        assert differences(shown, real) == [], f"`make docs` would write this into {page.name}:\n{real}"


@pytest.mark.slow
@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if has_examples(page)])
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    check_examples(page)


def test_a_wrong_figure_fails_a_page_until_it_is_refreshed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(f'{2 / 3:.3f} mas')\n```\n\n```output\n0.687 mas\n```\n")
    with pytest.raises(AssertionError, match=r"0\.667 mas"):
        check_examples(page)
    refresh(page)
    check_examples(page)


SHOWN = """\
Stopped at iteration 9: converged
sources solved          5,000 of 5,000
unit-weight error       4.10e-06
gamma_minus_one         -0.00142 ± 0.00052 (formal)
basic_angle_sin_1       3.572e-09 mas ± 0.00043 (formal)
in µas and µas/yr          ra  parallax
median uncertainty       26.7      34.7
bias (median error)  3.04e-07     -2.59
11.4 MB in 2.5 s, at http://127.0.0.1:8000
          source_id    mas  fov   value   error
-------------------  -----  ---  ------  ------
4210543013648138422  10.43   -1  4.1e-7  0.0018
6387943307888034064   10.4    1   0.052    0.03
obs_time_tcb,strip,false_alarm_probability
191645879415130837,AF1,1.95e-42
"""
FIRST_ROW, SECOND_ROW = SHOWN.splitlines(keepends=True)[11:13]


@pytest.mark.parametrize(
    ("shown", "real"),
    [
        ("iteration 9", "iteration 10"),
        ("4.10e-06", "3.87e-06"),
        ("3.572e-09", "-2e-10"),
        ("3.04e-07", "0.00"),
        ("4.1e-7", "-1.3e-7"),
        ("-2.59", "-2.57"),
        ("0.052", "0.051"),
        ("    0.03", " 0.029"),
        ("11.4 MB in 2.5 s", "980 kB in 31.0 s"),
        (":8000", ":41234"),
        ("130837", "130805"),
        ("-------------------", "----"),
        (FIRST_ROW + SECOND_ROW, SECOND_ROW.replace("10.4", "10.42") + FIRST_ROW.replace("10.43", "10.41")),
    ],
)
def test_what_another_processor_may_print_passes(shown, real):
    assert shown in SHOWN
    assert differences(SHOWN, SHOWN.replace(shown, real)) == []


@pytest.mark.parametrize(
    ("shown", "real"),
    [
        ("iteration 9", "iteration 15"),
        ("5,000 of", "4,900 of"),
        ("4.10e-06", "0.14"),
        ("-0.00142", "0.00142"),
        ("-0.00142", "-0.00146"),
        ("0.00052", "0.00054"),
        ("3.572e-09", "3.572e-05"),
        ("26.7", "27.3"),
        ("-2.59", "-2.69"),
        ("10.43", "10.63"),
        ("   -1 ", "    1 "),
        ("    0.03", " 0.032"),
        ("138422", "138423"),
        ("191645879", "191645878"),
        ("1.95e-42", "1.95e-41"),
        ("AF1", "AF2"),
        ("converged", "stalled"),
        ("10.43", "nan"),
        ("0.0018", "0.0018  3"),
        (SECOND_ROW, ""),
        (SECOND_ROW, FIRST_ROW),
        (SECOND_ROW, SECOND_ROW * 2),
    ],
)
def test_a_wrong_figure_word_or_row_is_found(shown, real):
    assert shown in SHOWN
    assert differences(SHOWN, SHOWN.replace(shown, real)) != []


@pytest.mark.parametrize(
    ("shown", "near", "wrong"),
    [
        (
            "period  578.4 (474.9 to 681.8) d",
            "period  590.1 (460.0 to 699.0) d",
            "period  690 (474.9 to 681.8) d",
        ),
        ("mass  0.006 (0.0010 to 0.04)", "mass  0.006 (0.0012 to 0.04)", "mass  0.006 (0.0020 to 0.04)"),
        ("posterior_ess  10770", "posterior_ess  11200", "posterior_ess  3000"),
        ("30.0  0/0  89/89", "30.0  1/0  90/90", "30.0  0/0  89/80"),
        ("completeness: 49%", "completeness: 51%", "completeness: 55%"),
        ("rate: 11.5 ± 1.7 %", "rate: 11.1 ± 1.6 %", "rate: 12.5 ± 1.7 %"),
    ],
)
def test_figures_from_random_draws_may_scatter_and_no_more(shown, near, wrong):
    assert differences(shown, near) == [] != differences(shown, wrong)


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
