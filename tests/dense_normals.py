"""The whole normal matrix of a tiny mission, written out row by row, and its inverse."""

import numpy as np
from scipy import linalg, sparse

from agisdb.engine.executor import Threads
from agisdb.engine.passes import whole_batch
from agisdb.solver.options import SolveOptions
from agisdb.solver.system import ReducedSystem
from agisdb.store.state import read_state
from agisdb.udfs.passes import linearise_source
from agisdb.udfs.support.tuples import ACROSS, ALONG, SOLVED


def system_of(database):
    state = read_state(database.path)
    return ReducedSystem(state, None, Threads(1), SolveOptions(**state.notes["solution"]))


def _equations(system, context, n_al, n):
    """Weighted rows for one source's five parameters and for all others; the attitude's restraint follows."""
    rows, terms, at = context.rows, context.terms, np.arange(n)
    others = np.zeros((2 * n, system.unknowns.size))
    first, splines = system.unknowns.knots.values(rows.time_ns[:n])
    for k, component in np.ndindex(splines.shape[1], system.unknowns.components):
        column, stretch = system.unknowns.components * (first + k) + component, 2 * context.model.restraint
        others[at, column] = splines[:, k] * rows.gradient[component, :n]
        others[n + at, column] = splines[:, k] * rows.spline[component, :n] * stretch
    for term, width in enumerate(terms.width):
        own = {ALONG: at[:n_al], ACROSS: at[n_al:]}.get(terms.direction[term], at)
        for k in range(width):
            column = system.unknowns.n_attitude + terms.offset[term] + rows.cell[term, own] * width + k
            others[own, column] = -rows.basis[terms.basis[term, k], own]
    root = np.sqrt(np.tile(rows.weight[:n], 2))[:, None]
    return root * np.pad(rows.design[:5, :n].T, ((0, n), (0, 0))), sparse.csr_array(root * others)


def source_equations(system):
    """For each solved source: its source_id, whether it is primary, and its two blocks of rows."""
    job = system.operator.product_job(np.zeros((1, system.unknowns.size)))
    for partition in system.state.partitions:
        context, batch = whole_batch(job, partition)
        sources = context.sources
        for index, row in enumerate(batch.row):
            if sources.status[row] == SOLVED:
                own, others = _equations(system, context, *linearise_source(context, batch, index))
                if sources.prior.size:
                    own = np.vstack([own, sources.prior[row, :, :5]])
                    others.resize(len(own), others.shape[1])
                yield partition.sources["source_id"][row].as_py(), sources.primary[row], own, others


def dense_covariance(database):
    """The source_ids, and the covariance in some frame of their parameters, and of all parameters.

    The others follow the sources', in the order of ``Unknowns``.
    """
    system = system_of(database)
    source_ids, primary, own, others = zip(*source_equations(system), strict=True)
    constraints = [
        layout.constraints.toarray()
        for layout in system.unknowns.model.layouts[: system.unknowns.model.n_effects]
    ]
    allowed = sparse.block_diag(
        [sparse.eye_array(system.unknowns.n_attitude), *map(linalg.null_space, constraints), np.eye(2, 1)],
        "csr",
    )
    # A secondary source has its own equations, but adds nothing to those of the other parameters.
    design = sparse.hstack([sparse.block_diag(own), sparse.vstack(others)], "csr")
    whole = sparse.block_diag([sparse.eye_array(5 * len(own)), allowed], "csr")
    counted = np.repeat(primary, [len(rows) for rows in own])
    normal = (whole.T @ (design[counted].T @ design[counted]) @ whole).toarray()
    # A prior on the frame gives a generalised inverse, which differs from any other by a rotation alone.
    frame = system.estimate.attitude.null_vectors(system.state.settings.mission.ref_epoch)
    attitude = slice(5 * len(own), 5 * len(own) + system.unknowns.n_attitude)
    normal[attitude, attitude] += frame.T @ frame * (not system.state.has("prior"))
    normal[np.diag_indices_from(normal)] += 1e-13 * normal.diagonal() + (normal.diagonal() == 0)
    factor = linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
    # The functions of the solved parameters that the sources' errors, and then the others', are.
    functions = sparse.lil_array(sparse.eye_array(design.shape[1]))
    alone = [np.linalg.inv(rows.T @ rows) * (not kept) for rows, kept in zip(own, primary, strict=True)]
    for k in np.flatnonzero(~np.array(primary)):
        functions[5 * k : 5 * k + 5] = np.pad(-alone[k] @ (own[k].T @ others[k]), ((0, 0), (5 * len(own), 0)))
    root = linalg.solve_triangular(factor, (functions @ whole).T.toarray(), lower=True, check_finite=False)
    covariance, sources = root.T @ root, slice(5 * len(own))
    covariance[sources, sources] += linalg.block_diag(*alone)
    return np.array(source_ids), covariance[sources, sources], covariance
