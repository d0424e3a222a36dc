"""The reduced system, and the converged solution, against a dense solve of the whole problem."""

import numpy as np
import pytest
from dense_normals import source_equations, system_of
from scipy import linalg, sparse

import agisdb
from agisdb.engine.executor import Threads
from agisdb.engine.passes import whole_batch
from agisdb.normal.blocks import coarse
from agisdb.udfs.passes import linearise_source

# Only the Sun deflects, because a product pass leaves the planets out of gamma's derivative.
CONFIG = {"simulation": {"years": 1.5}, "mission": {"deflectors": ["sun"]}}


def weighted_residuals(system):
    """In the order of `source_equations`: a source's measurements, and then their restraints."""
    job, parts = system.unknowns.setup.residual_job(system.state), []
    for partition in system.state.partitions:
        context, batch = whole_batch(job, partition)
        for index in range(len(batch.row)):
            n, rows = linearise_source(context, batch, index)[1], context.rows
            root = np.sqrt(rows.weight[:n])
            parts += [root * rows.residual[:n], root * rows.slack[:n] * context.model.restraint]
    return np.concatenate(parts)


@pytest.fixture(scope="module", params=["law", "none"])
def halfway(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "tiny.agis"
    database = agisdb.simulate(path, config=CONFIG | {"attitude": {"reference": request.param}}, sources=150)
    database.solve("SACG", scheme="hybrid", weights="formal", iterations=12)
    system = system_of(database)
    source_ids, _, own, others = zip(*source_equations(system), strict=True)
    design = sparse.hstack([sparse.block_diag(own), sparse.vstack(others)], "csr")
    normal, rhs = (design.T @ design).toarray(), design.T @ weighted_residuals(system)
    system.look()
    return database, system, source_ids, normal, rhs


@pytest.mark.slow
def test_the_right_hand_side_and_the_product_are_those_of_the_schur_complement(halfway):
    _, system, source_ids, normal, rhs = halfway
    s, y = slice(5 * len(source_ids)), slice(5 * len(source_ids), None)
    eliminate = np.linalg.solve(normal[s, s], normal[s, y]).T
    directions = np.random.default_rng(0).normal(size=(3, system.unknowns.size)) * (
        np.arange(system.unknowns.size) < system.unknowns.size - 1
    )
    product = directions @ (normal[y, y] - eliminate @ normal[s, y])
    assert np.abs(system.operator.multiply(directions) - product).max() < 1e-10 * np.abs(product).max()
    reduced = rhs[y] - eliminate @ rhs[s]
    assert np.abs(system.look() - reduced).max() < 1e-8 * np.abs(reduced).max()


@pytest.mark.slow
def test_the_converged_solution_is_the_dense_least_squares_solution(halfway):
    database, system, source_ids, normal, rhs = halfway
    query = "SELECT source_id, parallax, pmra, pmdec, ra, dec FROM catalogue"
    before, count = database.sql(query).df().set_index("source_id").loc[list(source_ids)], 5 * len(source_ids)
    frame = system.estimate.attitude.null_vectors(system.state.settings.mission.ref_epoch)
    observed = normal.diagonal()[count + system.unknowns.n_attitude :] > 0
    constraints = [linalg.null_space(frame), np.zeros((0, 0))]
    for term in range(system.unknowns.model.n_effects):
        own = observed[system.unknowns.model.span(term)]
        basis = linalg.null_space(system.unknowns.model.layouts[term].constraints.toarray()[:, own])
        constraints.append(np.eye(len(own))[:, own] @ basis)
    allowed = linalg.block_diag(np.eye(count), *constraints, np.eye(2, 1))
    step = allowed @ linalg.solve(allowed.T @ normal @ allowed, allowed.T @ rhs, assume_a="pos")
    gamma = system.unknowns.model.values(system.state)[system.unknowns.model.gamma_index] + step[-2]

    last = database.solve("SACG", weights="formal")
    after = database.sql(query).df().set_index("source_id").loc[list(source_ids)]
    change, expected = after - before, step[:count].reshape(-1, 5)
    assert np.abs(expected[:, 2]).max() > 0.01  # there was something left to do
    assert np.abs(change["parallax"] - expected[:, 2]).max() < 5e-5
    assert last.gamma_minus_one == pytest.approx(gamma, abs=2e-5)
    ra, dec = np.radians(before["ra"].to_numpy()), np.radians(before["dec"].to_numpy())
    east = np.column_stack([-np.sin(ra), np.cos(ra), 0 * ra])
    north = np.column_stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)])
    offsets = np.r_[change["ra"] * np.cos(dec), change["dec"]] * 3.6e6
    for found, columns in ((offsets, [0, 1]), (np.r_[change["pmra"], change["pmdec"]], [3, 4])):
        difference, turn = found - expected[:, columns].T.ravel(), np.vstack([north, -east])
        assert (
            np.abs(difference - turn @ np.linalg.lstsq(turn, difference)[0]).max() < 1e-4
        )  # but for the frame


@pytest.mark.slow
def test_the_coarse_correction_inverts_the_complement_of_its_patches(monkeypatch):
    monkeypatch.setattr(coarse, "LEAST_STRETCHES", 1)
    rng, rows, patches = np.random.default_rng(3), 2000, 9
    root = sparse.diags_array(
        [np.full(rows, 3.0), *rng.normal(0, 0.2, (7, rows))], offsets=range(8), shape=(rows, rows)
    )
    matrix = (root.T @ root).toarray()
    band = np.column_stack([np.pad(matrix.diagonal(k), (0, k)) for k in range(8)])
    coupling = np.kron(rng.random((rows // 4, patches)) < 0.02, np.ones((4, 5))) * rng.normal(
        size=(rows, 5 * patches)
    )
    taken = coupling.T @ np.linalg.solve(matrix, coupling)
    normals = np.tile(1.1 * np.linalg.eigvalsh(taken).max() * np.eye(5), (patches, 1, 1))
    correction = coarse.CoarseCorrection(
        band, sparse.bsr_array(coupling, blocksize=(4, 5)), normals, Threads(1)
    )
    complement = matrix - coupling @ coupling.T / ((1 + coarse.RIDGES[0]) * normals[0, 0, 0])
    rhs = rng.normal(size=rows)
    found = correction.solve(rhs, lambda vector: np.linalg.solve(matrix, vector))
    assert found == pytest.approx(np.linalg.solve(complement, rhs), abs=1e-4)
