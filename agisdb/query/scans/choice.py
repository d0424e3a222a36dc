"""Which scan DuckDB gets: that of ``pushdown`` while its private names are there, or else the plain one."""

import logging
from functools import cache

import duckdb

from ...store.state import State
from ...udfs.support.names import Names, first_missing
from .partitioned import Partitioned, PlainScan

# These are all that pushdown.py uses. A renamed field of a node would raise nothing, and match no pattern.
PRIVATE_NAMES: Names = {
    "duckdb._sources:ArrowScanSource": "schema_is_stable rows accepts stream",
    "duckdb._sources.nodes": "Node Untranslatable",
    "duckdb._sources.nodes:Binary": "op left right",
    "duckdb._sources.nodes:Col": "parts",
    "duckdb._sources.nodes:In": "operand values",
    "duckdb._sources.nodes:Lit": "value",
    "duckdb._sources.nodes:Postfix": "operand",
    "duckdb._sources.nodes:Unary": "operand",
    "duckdb._sources.to_arrow": "to_arrow",
}


@cache
def _has_pushdown() -> bool:
    if missing := first_missing(PRIVATE_NAMES):
        logging.getLogger("agisdb").warning(
            f"Queries run more slowly, because DuckDB {duckdb.__version__} has no {missing}."
        )
    return missing is None


def new_scan(view: Partitioned, state: State, failures: list[Exception]) -> object:
    plain = PlainScan(view, state, failures)
    if not _has_pushdown():
        return plain
    from .pushdown import Scan

    return Scan(plain)
