"""What a user asks for: the covariance of some sources, the error of a mean, or all total errors."""

import logging
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ...arguments import within
from ...engine.executor import Executor, one_blas_thread
from ...errors import InputError
from ...normal.krylov import MAX_STEPS
from ...normal.probes import Solves, probe_count
from ...solver.options import choice, refuse_orbits
from ...solver.system import ReducedSystem
from ...sql import statement
from ...store.folder import Writer
from ...udfs.support.jit import Floats, Ints
from .alignment import Alignment
from .exact import MOST_NUMBERS, PARAMETERS, Functions, covariance_of, solved_system
from .totals import with_totals

log = logging.getLogger("agisdb")

MAX_JOINT_SOURCES = 200
Sql = Callable[[str], duckdb.DuckDBPyRelation]  # on the last committed state


@dataclass(frozen=True)
class Request:
    sources: Iterable[int] | None
    mean: str | None
    where: str | None
    weighted: bool
    probes: int | None
    seed: int | None

    def __post_init__(self) -> None:
        if self.sources is not None and self.mean is not None:
            raise InputError("give either sources or a mean, not both")
        if self.mean is None and (self.where is not None or self.weighted):
            raise InputError("where and weighted belong to a mean: name its column, such as --mean parallax")
        is_exact = self.sources is not None or self.mean is not None
        if is_exact and (self.probes is not None or self.seed is not None):
            raise InputError("probes and seed are for all sources; chosen sources and means are exact")

    def answer(self, writer: Writer, executor: Executor, sql: Sql) -> pa.Table:
        state = writer.state
        if not state.has("fits"):
            raise InputError(f"{state.root} has no solution yet: run `agisdb solve` first")
        refuse_orbits(state, "total uncertainties")

        @contextmanager
        def equations() -> Iterator[tuple[ReducedSystem, Solves, Alignment]]:
            with one_blas_thread():
                system, alignment = solved_system(state, writer, executor)
                solves = Solves(system.normal, MOST_NUMBERS)
                try:
                    yield system, solves, alignment
                finally:
                    system.drop_table()
            if not solves.has_converged:
                log.warning(
                    f"The uncertainties were still growing after {MAX_STEPS} steps, and are lower limits: "
                    "some combination of the parameters is barely determined."
                )

        def exact(functions: Functions) -> Floats:
            with equations() as (system, solves, alignment):
                return covariance_of(system, solves, alignment, functions)

        if self.sources is not None:
            source_ids = _solved_ids(state.root, sql, self.sources)
            return _elements(source_ids, exact(Functions.each_parameter(source_ids)))
        if self.mean is not None:
            name = choice("column for a mean", self.mean, PARAMETERS[2:])
            functions, row = _mean(state.root, sql, name, self.where, self.weighted)
            return pa.Table.from_pylist([row | {"error_total": np.sqrt(exact(functions)[0, 0])}])
        draws = probe_count(self.probes), within("seed", self.seed, 0, 0, 2**32)
        with equations() as (system, solves, alignment):
            writer.commit(with_totals(system, solves, alignment, writer, *draws))
        for row in writer.state.tables["global_totals"].drop_null().to_pylist():
            log.info(f"The total uncertainty of {row['name']} is {row['error_total']:.3g}.")
        return sql(statement("covariance/summary")).to_arrow_table()


def _solved_ids(root: Path, sql: Sql, sources: Iterable[int]) -> Ints:
    try:
        source_ids = np.array([operator.index(each) for each in sources], np.int64)
    except (TypeError, OverflowError):
        raise InputError("sources must be a list of source_ids, which are 64-bit integers") from None
    if not 0 < len(source_ids) <= MAX_JOINT_SOURCES:
        raise InputError(f"give 1 to {MAX_JOINT_SOURCES} sources, not {len(source_ids):,}")
    query = statement("covariance/statuses", source_ids=", ".join(map(str, source_ids)))
    statuses = dict(sql(query).fetchall())
    for index, each in enumerate(source_ids):
        if each in source_ids[:index]:
            raise InputError(f"source {each} is given twice")
        if each not in statuses:
            raise InputError(f"{root} has no source {each}")
        if statuses[each] != "ok":
            raise InputError(f"{root}: source {each} has no solution: {statuses[each]}")
    return source_ids


def _mean(
    root: Path, sql: Sql, name: str, where: str | None, weighted: bool
) -> tuple[Functions, dict[str, Any]]:
    condition = "true" if where is None else where
    try:
        duckdb.SQLExpression(condition)  # refuses all but one expression
        query = statement("covariance/rows_of_mean", name=name, condition=condition)
        rows = sql(query).to_arrow_table()
    except duckdb.Error as error:
        raise InputError(f"where {where!r}: {error}") from None
    if not rows.num_rows:
        raise InputError(f"{root}: no source with a solution meets the condition {condition!r}")
    source_ids, values, errors = (column.to_numpy() for column in rows.columns)
    weights = errors**-2 if weighted else np.ones(len(errors))
    weights /= weights.sum()
    row = {"name": name, "n_sources": len(values), "mean": weights @ values}
    return Functions.weighted_sum(source_ids, name, weights), row | {
        "error": np.linalg.norm(weights * errors)
    }


def _elements(source_ids: Ints, covariance: Floats) -> pa.Table:
    first, second = np.indices(covariance.shape).reshape(2, -1)
    errors = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    return pa.table(
        {
            "source_id": source_ids[first // 5],
            "parameter": np.array(PARAMETERS)[first % 5],
            "other_source_id": source_ids[second // 5],
            "other_parameter": np.array(PARAMETERS)[second % 5],
            "covariance": covariance.ravel(),
            "correlation": (covariance / np.outer(errors, errors)).ravel(),
        }
    )
