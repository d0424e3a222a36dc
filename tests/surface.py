"""Everything that a program can use, as `{owner: {name: kind}}`. Defaults are no part of it.

A release adds its own to tests/surfaces, with

    PYTHONPATH=FOLDER_OF_THAT_RELEASE python tests/surface.py > tests/surfaces/VERSION.json
"""

import dataclasses
import inspect
import json
import re
import tempfile
from pathlib import Path

import stored_databases
import typer

import agisdb
from agisdb.commands.app import app
from agisdb.config import Settings
from agisdb.engine.resources import Resources
from agisdb.query import recipes
from agisdb.query.functions import FUNCTIONS
from agisdb.query.status import Status
from agisdb.ready_made import OF_THE_INSTRUMENT, ON_THE_SKY
from agisdb.report.monitor import Monitor
from agisdb.report.plots import Plots
from agisdb.simulator.settings import Simulation

REQUIRED = ", required"
ORDERED = ("view ", "recipe ", "result ", "fields ")


def names(items):
    return dict.fromkeys(map(str, items), "")


def commands():
    group = typer.main.get_command(app)
    found = {"commands": names(group.commands)}
    for name, command in {"": group, **group.commands}.items():
        owner = f"agisdb {name}".strip()
        found[owner] = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            if each in arguments:
                spellings, kind = (
                    [f"argument {arguments.index(each) + 1}"],
                    "values" if each.nargs < 0 else "value",
                )
            else:
                spellings = each.opts + each.secondary_opts
                kind = "flag" if each.is_flag else "values" if each.multiple else "value"
            found[owner] |= dict.fromkeys(spellings, kind + REQUIRED * each.required)
            if each not in arguments and "|" in (each.metavar or ""):
                found[f"{owner} {spellings[0]}"] = names(each.metavar.split("|"))
    return found


def parameters(function):
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        kind = each.kind.description + f" {place}" * (each.kind <= each.POSITIONAL_OR_KEYWORD)
        is_required = each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        found["**" if each.kind == each.VAR_KEYWORD else each.name] = kind + REQUIRED * is_required
    return found


def python():
    found = {"module": names(agisdb.__all__), "resources": names(inspect.signature(Resources).parameters)}
    for name in ("open", "Database", "simulate", "import_files", "fit", "predict"):
        found[f"agisdb.{name}()"] = parameters(getattr(agisdb, name))
    for kind in (agisdb.Database, Plots, Monitor, agisdb.Iteration, Status):
        members = {
            name: getattr(kind, name) for name in dir(kind) if not re.match("_(?!_enter|_exit|repr_)", name)
        }
        methods = {name: each for name, each in members.items() if inspect.isfunction(each)}
        properties = [name for name, each in members.items() if isinstance(each, property)]
        found[kind.__name__] = dict.fromkeys(methods, "method") | names(properties)
        found |= {
            f"{kind.__name__}.{name}()": parameters(methods[name]) for name in methods if name[0] != "_"
        }
        if dataclasses.is_dataclass(kind):
            found[f"fields of {kind.__name__}"] = names(each.name for each in dataclasses.fields(kind))
    return found | {"bases of InputError": names(each.__name__ for each in agisdb.InputError.__mro__)}


def _accepted(schema, definitions, path):
    """Each key and each type or word that a setting takes, by its path."""
    schema = definitions[schema["$ref"].split("/")[-1]] if "$ref" in schema else schema
    for each in schema.get("anyOf", []) + schema.get("allOf", []):
        yield from _accepted(each, definitions, path)
    for word in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield path, f"= {word}", ""
    if "type" in schema:
        yield path, f"<{schema['type']}>", ""
    for each in schema.get("prefixItems", [schema["items"]] if "items" in schema else []):
        yield from _accepted(each, definitions, f"{path}[]")
    for key, each in schema.get("properties", {}).items():
        yield path, key, "key" + REQUIRED * (key in schema.get("required", ()))
        yield from _accepted(each, definitions, f"{path}.{key}")


def settings():
    presets = sorted(
        path.stem for path in Path(inspect.getfile(Simulation)).with_name("presets").glob("*.toml")
    )
    found = {
        "calibration presets": names(OF_THE_INSTRUMENT | ON_THE_SKY),
        "simulation presets": names(presets),
    }
    for model, top in ((Settings, "settings"), (Simulation, "settings.simulation")):
        schema = model.model_json_schema()
        for path, name, kind in _accepted(schema, schema["$defs"], top):
            found.setdefault(path, {})[name] = kind
    return found


def _columns(relation):
    return dict(zip(relation.columns, map(str, relation.types), strict=True))


def functions(database):
    found = {}
    for call, _ in FUNCTIONS:
        name = call.partition("(")[0]
        query = f"SELECT parameters FROM duckdb_functions() WHERE function_name = '{name}'"
        ((listed,),) = database.sql(query).fetchall()
        found[f"function {name}"] = {
            each: f"positional or keyword {place}" + REQUIRED * (f"{each} :=" not in call)
            for place, each in enumerate(listed)
        }
    return found


def tables(folder):
    """Of new databases: their views and recipes, and the tables that calls return."""
    mission = stored_databases.solved(folder)
    epochs, quiet = stored_databases.epochs(folder, mission), stored_databases.QUIET
    found = functions(mission)
    orbits = stored_databases.orbits(folder)
    databases = {
        "a mission": mission,
        "epoch astrometry": epochs,
        "a joint solution": stored_databases.prior(folder, mission),
        "orbits": orbits,
    }
    for kind, database in databases.items():
        for view in database.table("views")["name"]:
            found[f"view {view} of {kind}"] = _columns(database.sql(str(view)))
    found |= {f"recipe {name}": _columns(mission.recipe(name)) for name in recipes.names()}
    ((source_id,),) = mission.sql(
        "SELECT min(source_id) FROM catalogue WHERE astrometric_primary_flag"
    ).fetchall()
    ((binary,),) = orbits.sql("SELECT min(source_id) FROM catalogue").fetchall()
    short = {"simulation": {"years": 1.5}}
    results = {
        "fit(auto)": agisdb.fit(folder / "binaries.parquet", model="auto", **quiet),
        "orbit": orbits.orbit(binary, star_mass=1.0),
        "detection_limits": orbits.detection_limits(binary, star_mass=1.0, at=[300.0], **quiet),
        "forecast(total)": agisdb.forecast(config=short, sources=300, total=True, probes=2, **quiet),
        "fit": agisdb.fit(folder / "epochs.parquet", **quiet),
        "predict": agisdb.predict(42, -31, start=2016, end=2016.5),
        "tags": mission.tags(),
        "covariance(sources)": mission.covariance([source_id], **quiet),
        "covariance(mean)": mission.covariance(mean="parallax", **quiet),
        "rotate": mission.rotate(**quiet),
        "select": mission.select(**quiet),
    }
    return found | {
        f"result of {name}": {each.name: str(each.type) for each in table.schema}
        for name, table in results.items()
    }


def surface(folder):
    return commands() | python() | settings() | tables(folder)


def _is_kept(then, now):
    """What was required may become optional, and a keyword may get a place too."""
    if (then, now) == ("value", "values"):  # An option that may be repeated can still be given once.
        return True
    if then.startswith("keyword-only"):
        now = re.sub(r"positional or keyword \d+", "keyword-only", now)
    return now in (then, then.removesuffix(REQUIRED))


def breaks(released, today):
    """Each way in which a program for the release could fail today."""
    for owner, then in released.items():
        if (now := today.get(owner)) is None:
            yield f"{owner} is gone"
            continue
        for name, kind in then.items():
            if name not in now:
                yield f"{owner}: {name} is gone"
            elif not _is_kept(kind, now[name]):
                yield f"{owner}: {name} was {kind}, and is {now[name]}"
        for name in now.keys() - then.keys():
            if now[name].endswith(REQUIRED):
                yield f"{owner}: {name} is new, and required"
        if owner.startswith(ORDERED) and [n for n in now if n in then] != [n for n in then if n in now]:
            yield f"{owner} has another order"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = (f"{json.dumps(owner)}: {json.dumps(each)}" for owner, each in surface(Path(scratch)).items())
        print("{\n" + ",\n".join(lines) + "\n}")
