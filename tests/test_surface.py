"""What a program could use in a release, it can use today. A failure never calls for a new snapshot."""

import inspect
import json
from pathlib import Path

import pytest
import surface

import agisdb
from agisdb.commands.app import app

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((Path(__file__).parent / "surfaces").glob("*.json"))
}
FIRST = RELEASES["0.1.0"]


@pytest.mark.slow
def test_todays_surface_contains_that_of_every_release(tmp_path):
    today = surface.surface(tmp_path)
    assert [
        f"{name}: {fault}" for name, then in RELEASES.items() for fault in surface.breaks(then, today)
    ] == []


def without(function, name, monkeypatch):
    signature = inspect.signature(function)
    kept = [each for each in signature.parameters.values() if each.name != name]
    monkeypatch.setattr(function, "__signature__", signature.replace(parameters=kept), raising=False)


def test_a_removed_option_is_noticed(monkeypatch):
    (solve,) = (each.callback for each in app.registered_commands if each.callback.__name__ == "solve")
    without(solve, "order", monkeypatch)
    without(agisdb.Database.solve, "order", monkeypatch)
    assert list(surface.breaks(FIRST, FIRST | surface.commands() | surface.python())) == [
        "agisdb solve: --order is gone",
        "Database.solve(): order is gone",
    ]


@pytest.mark.parametrize(
    ("owner", "change", "fault"),
    [
        ("agisdb solve", {"--scheme": "value, required"}, "--scheme was value, and is value, required"),
        ("agisdb solve", {"--new": "value, required"}, "--new is new, and required"),
        ("Database.export()", {"table": "keyword-only"}, "table was positional or keyword 2, and is"),
        ("view catalogue of a mission", {"parallax": "FLOAT"}, "parallax was DOUBLE, and is FLOAT"),
    ],
)
def test_a_changed_kind_is_noticed(owner, change, fault):
    (found,) = surface.breaks(FIRST, FIRST | {owner: FIRST[owner] | change})
    assert fault in found


def test_columns_may_be_added_but_keep_their_order():
    owner = "view catalogue of a mission"
    assert not list(surface.breaks(FIRST, FIRST | {owner: FIRST[owner] | {"new": "DOUBLE"}}))
    turned = dict(reversed(FIRST[owner].items()))
    assert list(surface.breaks(FIRST, FIRST | {owner: turned})) == [f"{owner} has another order"]
