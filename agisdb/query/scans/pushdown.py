"""A scan that DuckDB tells which columns and rows the query wants.

This is the one place that uses the scan protocol of DuckDB's Python package. A filter that ``accepts`` takes
is applied here alone; DuckDB applies all others to the rows that it is given.
"""

import operator
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
from duckdb._sources import ArrowScanSource
from duckdb._sources.nodes import Binary, Col, In, Lit, Node, Postfix, Unary, Untranslatable
from duckdb._sources.to_arrow import to_arrow

from .partitioned import Filter, PlainScan, Request


def _columns(node: Node) -> set[str]:
    match node:
        case Col(parts=parts):
            return {".".join(parts)}
        case Binary(left=left, right=right):
            return _columns(left) | _columns(right)
        case Unary(operand=operand) | Postfix(operand=operand) | In(operand=operand):
            return _columns(operand)
    return set()


def _may_hold(node: Node, ranges: Mapping[str, Any]) -> bool:
    """False only if no row within a partition's ranges can pass."""
    match node:
        case Binary(op="AND", left=left, right=right):
            return _may_hold(left, ranges) and _may_hold(right, ranges)
        case Binary(op="OR", left=left, right=right):
            return _may_hold(left, ranges) or _may_hold(right, ranges)
        case In(operand=column, values=values):
            return any(_may_hold(Binary("=", column, value), ranges) for value in values)
        case Binary(op=op, left=Col(parts=(name,)), right=Lit(value=int() | float() as value)):
            low, high = ranges.get(f"{name}_min"), ranges.get(f"{name}_max")
            if low is not None and high is not None and value == value:
                outcomes = {"<": low < value, "<=": low <= value, ">": high > value, ">=": high >= value}
                return low <= value <= high if op == "=" else outcomes.get(op, True)
    return True


class Scan(ArrowScanSource):
    schema_is_stable = True

    def __init__(self, plain: PlainScan) -> None:
        super().__init__(plain)
        self._plain, self._view = plain, plain.view

    def __arrow_c_schema__(self) -> object:
        return self._plain.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._plain.__arrow_c_stream__()

    def rows(self) -> int:
        return self._view.n_rows

    def accepts(self, predicate: Node) -> bool:
        columns, view = _columns(predicate), self._view
        if not (columns <= set(view.source_filters) or columns <= set(view.row_filters)):
            return False
        try:
            self._filter([predicate], columns)
        except Untranslatable:
            return False
        return True

    def stream(self, columns: Sequence[int] | None, filters: Sequence[Node]) -> tuple[object, bool]:
        view = self._view
        names = view.schema.names if columns is None else [view.schema.field(k).name for k in columns]
        request = Request(
            names, self._filter(filters, view.source_filters), self._filter(filters, view.row_filters)
        )
        batches = self._plain.read(request, lambda ranges: all(_may_hold(node, ranges) for node in filters))
        return batches, columns is not None

    def _filter(self, filters: Sequence[Node], columns: Collection[str]) -> Filter:
        own = [node for node in filters if _columns(node) <= set(columns)]
        if not own:
            return Filter()
        names = tuple({name for node in own for name in _columns(node)})
        schema = pa.schema([self._view.schema.field(name) for name in names])
        return Filter(names, reduce(operator.and_, (to_arrow(node, schema) for node in own)))
