"""The ``catalogue`` view over tables in memory, for a fit that keeps no database."""

import pyarrow as pa

from ..engine.source_files import SourceTables
from ..sql import statement
from ..store.files import connection


def catalogue_of(
    tables: SourceTables, ref_epoch: float, model: str | None, orbits: pa.Table | None = None
) -> pa.Table:
    parts = {
        f"stored_{name}": statement(f"views/absent_{name}")
        for name, table in tables._asdict().items()
        if table is None and name != "prior"
    }
    parts["solution"] = statement("views/solution", ref_epoch=ref_epoch)
    parts["fit_quality"] = statement("views/fit_quality")
    parts["catalogue"] = statement("views/mission_catalogue" if model is None else "views/epoch_catalogue")
    if orbits is not None:
        parts["catalogue"] = statement("views/catalogue_with_orbits", catalogue=parts["catalogue"])
    if tables.prior is not None:
        parts["catalogue"] = statement("views/catalogue_with_prior", catalogue=parts["catalogue"])
    with connection().cursor() as con:
        for name, table in (tables._asdict() | {"orbits": orbits}).items():
            if table is not None:
                con.register(f"stored_{name}", table)
        named = ", ".join(f"{name} AS (\n{text})" for name, text in parts.items())
        return con.sql(statement("views/catalogue_in_memory", views=named)).to_arrow_table()
