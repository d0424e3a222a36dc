"""The plain GROUP BY statements against the sums of the fast path."""

import shutil
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import agisdb
from agisdb.engine import passes
from agisdb.engine.executor import Threads
from agisdb.normal.blocks import records
from agisdb.solver.blocks.terms import normal_matrix
from agisdb.solver.options import SolveOptions
from agisdb.solver.system import ReducedSystem
from agisdb.udfs.linalg.attitude_normals import assemble_band
from agisdb.udfs.sums import MOMENTS


def fast_sums(database):
    state = database._session.state
    system = ReducedSystem(state, None, Threads(1), SolveOptions.of(state, blocks="SACG"))
    job = system.executor.share(system.operator.evaluating_job(matrices=True, post_fit=False))
    outcome = system.operator.run(partial(passes.evaluate, job, None))
    return system, outcome.sums, system.look(post_fit=False)


@pytest.fixture(scope="module")
def fast(unfinished):
    return fast_sums(unfinished)


def plain(table, rows, columns, size):
    """The upper triangle and the right-hand side."""
    rhs, diagonal = np.zeros(size), rows == columns
    rhs[rows[diagonal]] = np.asarray(table["rhs"])[diagonal]
    return sparse.triu(sparse.csr_array((np.asarray(table["normal"]), (rows, columns)), (size, size))), rhs


def assert_equal_sums(found, expected):
    assert abs(expected).max() > 1
    assert abs(found - expected).max() < 1e-9 * abs(expected).max()


@pytest.mark.slow
@pytest.mark.parametrize(("reference", "width"), [("law", 3), ("none", 4)])
def test_sums_by_knot(unfinished, tmp_path, reference, width):
    database = agisdb.open(shutil.copytree(unfinished.path, tmp_path / "copy.agis"))
    if reference == "none":
        database.solve("SACG", iterations=1, weights="formal", config={"attitude": {"reference": "none"}})
    system, sums, rhs = fast_sums(database)
    table, knots, size = database.table("by_knot"), system.unknowns.knots, system.unknowns.n_attitude
    rows, columns = (
        np.asarray(width * table[f"{side}spline"] + table[f"{side}component"]) for side in ("", "other_")
    )
    matrix, plain_rhs = plain(table, rows, columns, size)
    assert_equal_sums(plain_rhs, rhs[:size])
    moments = np.ascontiguousarray(records.dense(sums, MOMENTS, len(knots.first), 24 * 4))
    moments = moments.reshape(len(moments), 3, -1, 4)
    band = assemble_band(moments, knots.basis, knots.first, knots.n_coefficients, width)
    expected = sparse.diags_array([band[: size - k, k] for k in range(4 * width)], offsets=range(4 * width))
    assert_equal_sums(matrix, expected.tocsr())


def test_sums_by_cell(unfinished, fast):
    system, sums, rhs = fast
    table, model = unfinished.table("by_cell"), system.unknowns.model
    matrix, plain_rhs = plain(
        table, *(np.asarray(table[n]) for n in ("parameter", "other_parameter")), model.size
    )
    expected = sparse.triu(normal_matrix(sums, model, system.unknowns.solved_terms)).tocsr()
    for block in (slice(model.n_calibration), slice(model.n_calibration, model.size - 1)):
        assert_equal_sums(plain_rhs[block], rhs[system.unknowns.n_attitude :][block])
        assert_equal_sums(matrix.tocsr()[block, block], expected[block, block])
    query = """SELECT sum(weight * gamma_derivative * residual), any_value(parameter)
               FROM equations, global_parameters"""
    ((gamma_rhs, parameter),) = unfinished.sql(query).fetchall()
    assert gamma_rhs == pytest.approx(rhs[system.unknowns.n_attitude + parameter], rel=1e-8)


def test_sums_by_source(unfinished, fast):
    system = fast[0]
    table, partition = unfinished.table("by_source"), system.state.partitions[1]
    job = system.operator.evaluating_job(matrices=False)
    work, _ = passes.run(job, partition, passes.sources_for(job, passes.SourceTables.of(partition)))
    for place, source_id in enumerate(partition.sources["source_id"].to_numpy()[::5]):
        own = table[table["source_id"] == source_id]
        matrix, rhs = plain(own, np.asarray(own["parameter"]), np.asarray(own["other_parameter"]), 6)
        normal, step = work.normal[5 * place], work.step[5 * place, 0]
        np.testing.assert_allclose(matrix.toarray(), np.triu(normal), rtol=1e-7)
        np.testing.assert_allclose(np.linalg.solve(normal[:5, :5], rhs[:5]), step, atol=1e-8)


@pytest.mark.reference
def test_stored_normals_are_the_plain_sums_and_the_prior(refitted):
    sums, normals = refitted.table("by_source"), refitted.sql("FROM source_normals").fetchall()
    assert len(normals) == 12
    for source_id, matrix in normals:
        own, matrix = sums[sums["source_id"] == source_id], np.array(matrix)
        matrix[5, 5] -= 0.085e-3**-2
        np.testing.assert_array_equal(matrix, matrix.T)
        np.testing.assert_allclose(matrix[own["parameter"], own["other_parameter"]], own["normal"], rtol=1e-6)
