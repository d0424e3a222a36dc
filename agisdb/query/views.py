"""Which views a state has, and what each is made from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from ..sql import statement
from ..store.state import Partition, State
from . import state_views
from .equations import EquationView
from .orbits.stored import orbits_of
from .orbits.velocities import epoch_rv
from .residuals import Observations
from .scans import Partitioned, Request

ROW_VIEWS = ("observations", "residuals", "equations")
_CATALOGUE_PARTS = ("solution", "stored_sources", "stored_astrometry", "stored_selection", "fit_quality")


class Derived(NamedTuple):
    text: str
    needs: tuple[str, ...] = ()


Definition = Derived | Callable[[], pa.Table | Partitioned]


def is_internal(name: str) -> bool:
    return name.startswith(("stored_", "formal_")) or name in (
        "solution",
        "fit_quality",
    )


def _per_source(state: State, kind: str, name: str) -> Partitioned:
    def whole(partition: Partition) -> pa.Table:
        return orbits_of(partition) if kind == "orbits" else partition.table(kind, name)

    def read(request: Request, partition: Partition) -> pa.Table:
        table = whole(partition)
        places, wanted = request.sources.places(table.column), table.select(request.columns)
        return wanted if places is None else wanted.take(places)

    known = state.tables["source_columns"] if name == "sources" else None
    schema = (whole(state.partitions[0]) if known is None else known).schema
    return Partitioned(schema, read, [kind], int(state.tables["partitions"]["n_sources"].to_numpy().sum()))


def _stored(state: State) -> dict[str, Definition]:
    kinds = {
        kind: kind for kind in ("astrometry", "fits", "selection", "totals", "orbits") if state.has(kind)
    }
    kinds |= dict.fromkeys(("sources", "truth")[: 1 + state.notes["has_truth"]], "observations")
    absent = {f"stored_{kind}": Derived(statement(f"views/absent_{kind}")) for kind in ("fits", "selection")}
    return absent | {
        f"stored_{name}": partial(_per_source, state, kind, name) for name, kind in kinds.items()
    }


def _of_sources(state: State) -> dict[str, Definition]:
    formal = "views/mission_catalogue" if state.is_mission else "views/epoch_catalogue"
    views = {
        "solution": Derived(statement("views/solution", ref_epoch=state.settings.mission.ref_epoch)),
        "fit_quality": Derived(statement("views/fit_quality"), ("stored_fits",)),
        "catalogue": Derived(statement(formal), _CATALOGUE_PARTS),
        "sources": Derived("FROM stored_sources", ("stored_sources",)),
        "source_normals": Derived(statement("views/source_normals"), ("stored_fits",)),
    }
    catalogue, parts = statement(formal), list(_CATALOGUE_PARTS)
    for kind, part in (("orbits", "stored_orbits"), ("prior", "stored_fits")):
        if state.has(kind):
            catalogue = statement(f"views/catalogue_with_{kind}", catalogue=catalogue)
            parts.append(part)
            views["catalogue"] = Derived(catalogue, tuple(parts))
    if state.has("selection"):
        views["selection"] = Derived("FROM stored_selection", ("stored_selection",))
    if state.notes["has_truth"]:
        views["errors"] = Derived(statement("views/errors"), ("catalogue", "stored_truth"))
    if state.has("totals"):
        for name in views.keys() & {"catalogue", "errors"}:
            views[f"formal_{name}"] = views[name]
            views[name] = Derived(statement(f"views/{name}_with_totals"), (f"formal_{name}", "stored_totals"))
    return dict(views)


def _of_basic_angle(state: State) -> dict[str, Definition]:
    formal = Derived(statement("views/basic_angle"), ("calibration",))
    if "basic_angle_totals" not in state.tables:
        return {"basic_angle": formal}
    return {
        "formal_basic_angle": formal,
        "stored_basic_angle_totals": partial(state.tables.get, "basic_angle_totals"),
        "basic_angle": Derived(
            statement("views/basic_angle_with_totals"), ("formal_basic_angle", "stored_basic_angle_totals")
        ),
    }


def definitions(observations: Observations) -> dict[str, Definition]:
    state = observations.state
    return {
        **_stored(state),
        **_of_sources(state),
        "observations": partial(observations.view, residuals=False),
        "residuals": partial(observations.view, residuals=True),
        "equations": EquationView(observations).view,
        **{name: partial(build, state) for name, build in state_views.COMPUTED.items()},
        **_of_basic_angle(state),
        **({"epoch_rv": partial(epoch_rv, state)} if "epoch_rv" in state.tables else {}),
        **{name: partial(state.tables.get, name) for name in state_views.STORED if name in state.tables},
    }
