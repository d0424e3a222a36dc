"""The transit table against its plain statement and the exact operator, and the scheme against the others."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import sparse

import agisdb
from agisdb.engine import transits
from agisdb.engine.executor import Threads
from agisdb.engine.passes import Outcome
from agisdb.engine.updates import Histogram
from agisdb.normal.krylov import Goal
from agisdb.normal.table import operator
from agisdb.solver import table_plan
from agisdb.solver.options import SolveOptions
from agisdb.solver.schemes.checkpoint import Checkpoint
from agisdb.solver.system import Evaluation, ReducedSystem
from agisdb.solver.table import TableFiles
from agisdb.solver.weights.renewal import Weights
from agisdb.sql import statement
from agisdb.store.folder import writing

QUERY = "SELECT delta_ra, delta_dec, delta_parallax, delta_pmra, delta_pmdec FROM errors ORDER BY source_id"
IN_SQL = [
    {"preset": "large_scale_al", "interval_days": 600},
    {"preset": "small_scale_al", "columns_per_cell": 1000},
    {"name": "colour", "cells": ["fov", "phot_g_mean_mag > 15"], "basis": ["nu_eff - 1.43", "sin(mu / 300)"]},
]


@contextmanager
def on_two_levels(database, blocks):
    with writing(database.path) as writer:
        options = SolveOptions.of(writer.state, blocks, weights="formal")
        system = ReducedSystem(writer.state, writer, Threads(1), options)
        system.look(table=table_plan.Detail.COMPACT)
        yield system
        system.drop_table()


def copy_of(database, folder):
    return agisdb.open(shutil.copytree(database.path, folder))


def errors_uas(database):
    return 1000 * database.sql(QUERY).df().to_numpy()


def passes_of(database):
    return database.sql("SELECT sum(passes) FROM iterations").fetchall()[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize(("reference", "tolerance"), [("none", 1e-4), ("law", 0.02)])
def test_the_table_is_that_of_the_plain_statement(tiny, monkeypatch, reference, order, tolerance):
    """With a reference, the table keeps a product of means in place of the mean of a product."""
    monkeypatch.setitem(table_plan.FINENESS, table_plan.Detail.COMPACT, 0.0)  # The statement cuts no transit.
    attitude = {"reference": reference, "order": order}
    database = tiny({"attitude": attitude, "calibration": [], "simulation": {"years": 1}}, sources=100)
    database.solve("S", weights="formal")
    rows = database.sql(statement("normals/by_transit")).df()
    with on_two_levels(database, "SA") as system:
        count, components = system.unknowns.n_attitude, system.unknowns.components
        direction = np.random.default_rng(1).normal(size=(1, system.unknowns.size))
        found = system.normal.table.from_rows(direction, transits.multiply, system.state.partitions)[
            0, :count
        ]
        tables = [transits.load(system.normal.table.place, each)[0] for each in system.state.partitions]
        assert sum(each.weight.sum(dtype=float) for each in tables) == pytest.approx(rows.weight.sum(), 1e-6)
    expected = np.zeros(count)
    for _, own in rows.groupby("source_id"):
        values, design = np.stack(own.attitude_derivatives), np.stack(own.source_derivatives)[:, :5]
        columns = components * own.first_spline.to_numpy()[:, None] + np.arange(values.shape[1])
        starts = np.arange(0, values.size + 1, values.shape[1])
        by_attitude = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(own), count))
        root = np.sqrt(own.weight.to_numpy())
        step = np.linalg.lstsq(root[:, None] * design, root * (by_attitude @ direction[0, :count]))[0]
        expected -= by_attitude.T @ (root**2 * (design @ step))
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    config = {"simulation": {"years": 2}, "calibration": IN_SQL}
    return agisdb.simulate(tmp_path_factory.mktemp("levels") / "start.agis", config=config, sources=500)


@pytest.fixture(scope="module")
def by_hybrid(start, once):
    def make(path):
        database = copy_of(start, path)
        database.solve("SACG", scheme="hybrid", weights="formal")

    return once("by_hybrid", make)


@pytest.mark.slow
def test_the_default_reaches_the_answer_of_the_full_model_in_few_passes(start, by_hybrid, tmp_path):
    database, seen = copy_of(start, tmp_path / "two.agis"), []
    last = database.solve("SACG", weights="formal", callback=seen.append)
    assert (last.scheme, last.stop_reason) == ("two-level", "converged") and last.parallax_update_rse < 1e-6
    assert sum(each.passes for each in seen[:-1]) < 9 and all(each.inner_steps for each in seen)
    assert np.abs(errors_uas(database) - errors_uas(by_hybrid)).max() < 0.03
    assert not list((database.path / "scratch").glob("*"))


@pytest.mark.slow
def test_robust_weights_take_few_tables(start, tmp_path, monkeypatch):
    database, written = copy_of(start, tmp_path / "robust.agis"), []
    begin = TableFiles.begin
    monkeypatch.setattr(TableFiles, "begin", lambda *given: written.append(1) or begin(*given))
    last = database.solve("SAC", weights="decay")
    assert (last.stop_reason, last.step) == ("converged", "two-level")
    assert len(written) <= 6 and passes_of(database) < 18
    assert database.sql("SELECT max(excess_noise_al) FROM attitude_noise").fetchall() == [(0,)]


@pytest.mark.slow
def test_the_table_is_symmetric_and_solves_nearly_as_the_passes_do(by_hybrid):
    with on_two_levels(by_hybrid, "SACG") as system:
        drawn = np.random.default_rng(2).normal(size=(2, system.unknowns.size))
        steps = np.array([system.normal.precondition(row) for row in drawn * (system.look() != 0)])
        products, rhs = steps @ system.normal.table.multiply(steps).T, system.operator.multiply(steps)
        assert abs(products[0, 1] - products[1, 0]) < 1e-5 * np.sqrt(products[0, 0] * products[1, 1])

        def error(found):
            return np.sqrt(
                np.sum(system.operator.multiply(found - steps) * (found - steps)) / np.sum(rhs * steps)
            )

        assert error(system.normal.solve_on_table(rhs, Goal(1e-3)).values) < 0.03
        assert error(system.normal.solve(rhs, Goal(1e-4)).values) < 1e-4


def test_a_streamed_table_gives_the_same_bits_as_a_mapped_one(start, tmp_path, monkeypatch):
    mapped, streamed = (copy_of(start, tmp_path / name) for name in ("a.agis", "b.agis"))
    mapped.solve(weights="formal", iterations=2, threads=1)
    monkeypatch.setattr(operator, "MOST_MAPPED_BYTES", 0)
    streamed.solve(weights="formal", iterations=2, threads=3)
    assert np.array_equal(errors_uas(mapped), errors_uas(streamed))


@pytest.mark.slow
def test_cutting_heavy_transits_saves_passes(tiny, tmp_path, monkeypatch):
    fine = tiny({"simulation": {"sky": "galaxy"}}, sources=600)
    whole = copy_of(fine, tmp_path / "whole.agis")
    fine.solve(weights="formal")
    monkeypatch.setitem(table_plan.FINENESS, table_plan.Detail.COMPACT, 0.0)
    whole.solve(weights="formal")
    assert passes_of(fine) < 0.7 * passes_of(whole)


@pytest.mark.slow
def test_the_default_goes_on_with_a_stopped_hybrid_solve_and_takes_any_order(start, tmp_path):
    database = copy_of(start, tmp_path / "stopped.agis")
    database.solve("SA", scheme="hybrid", iterations=1)
    assert database.solve("SA", iterations=1).scheme == "hybrid"
    assert database.solve("SAG", order="SACG", iterations=1).scheme == "hybrid"
    assert database.solve("SA", iterations=1).scheme == "two-level"


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("reference", ["none", "law"])
def test_many_directions_at_once_are_like_one_at_a_time(tiny, reference, order):
    attitude = {"reference": reference, "order": order}
    database = tiny({"attitude": attitude, "calibration": IN_SQL, "simulation": {"years": 1}}, sources=100)
    database.solve("S", weights="formal")
    with on_two_levels(database, "SACG") as system:
        directions = np.random.default_rng(2).normal(size=(3, system.unknowns.size))
        first = system.state.partitions[0]
        for of in (
            system.normal.table.multiply,
            lambda some: transits.responses(system.normal.table.share(some), first),
        ):
            together, singly = of(directions), [of(each[None]) for each in directions]
            singly = np.concatenate(singly, axis=together.ndim - 2)
            assert np.nanmax(np.abs(together - singly)) < 1e-5 * np.nanmax(np.abs(singly))


def test_the_weights_do_not_freeze_on_the_small_move_of_a_shortened_step():
    moves = Histogram.of(np.random.default_rng(0).normal(0, 5e-4, 1000))
    here = Evaluation(np.zeros(0), Outcome(significance=moves))
    for share, is_frozen in ((1.0, True), (0.05, False)):
        checkpoint = Checkpoint(Weights(frozen=False, renewals=3))
        checkpoint.count(here, "two-level", share)
        assert checkpoint.weights.frozen == is_frozen
