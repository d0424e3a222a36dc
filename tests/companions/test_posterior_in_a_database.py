"""`solve --posterior` and `--prior` with orbits, and what `agisdb orbit` shows of them."""

import shutil

import numpy as np
import posteriors
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from binaries import made_up_cadences
from epoch_cases import saved
from matplotlib.figure import Figure
from PIL import Image

import agisdb
from agisdb.refit.archive import merge
from agisdb.refit.companions import solve

OPTIONS = {"model": "auto", "posterior": True, "periods": (50, 1e5)}


def catalogue(database):
    return database.sql("FROM catalogue ORDER BY source_id").to_arrow_table()


@pytest.fixture(scope="session")
def sampled(sample, imported):
    database = agisdb.open(shutil.copytree(imported.path, sample.path.with_name("sampled.agis")))
    database.solve(samples=sample.path.with_name("samples.parquet"), threads=2, **OPTIONS)
    return database


def test_a_solve_gives_the_posteriors_and_the_samples_of_fit(sample, sampled, tmp_path):
    expected = agisdb.fit(sample.path, samples=tmp_path / "samples.parquet", **OPTIONS)
    assert catalogue(sampled).to_pydict() == expected.to_pydict()
    assert expected["posterior_ess"].is_valid().to_pylist() == [True] * 5 + [False] * 3
    ours, theirs = (pq.read_table(each / "samples.parquet") for each in (sample.path.parent, tmp_path))
    assert ours.sort_by("source_id").equals(theirs.sort_by("source_id")) and len(ours) == 5 * 500
    assert sampled.table()["period_p16"].unit == "d" and sampled.check()


def test_the_mass_follows_from_a_table_of_stars(sample, sampled):
    stars = pa.table({"source_id": sample.ids[:2], "mass": [2.0, 0.5], "mass_error": [0.0, 0.1]})
    exact, rough = (
        {row["name"]: row for row in sampled.orbit(each, star_mass=stars).to_pylist()}
        for each in sample.ids[:2]
    )
    for percentile in ("p16", "p50", "p84"):
        expected = agisdb.companion_mass(exact["mass_function"][percentile], 2.0).value
        assert exact["companion_mass"][percentile] == pytest.approx(expected, rel=0.005)
    mass = rough["companion_mass"]
    assert (mass["p84"] - mass["p16"]) / 2 == pytest.approx(mass["error"], rel=0.1)
    with pytest.raises(agisdb.InputError, match="has no mass for source"):
        sampled.orbit(sample.ids[2], star_mass=stars)


def test_an_accelerating_star_gets_masses_by_period(sample, sampled, cli, tmp_path):
    rows = {row["name"]: row for row in sampled.orbit(sample.ids[3], star_mass=1.0).to_pylist()}
    # The acceleration is 1.41 mas/yr², so a circular orbit of this period has at least this mass function.
    least = (np.hypot(1, 1) / rows["parallax"]["value"]) ** 3 * (10_000 / 365.25) ** 4 / (2 * np.pi) ** 6
    shorter, longer = (rows[f"companion_mass_{each}_d"] for each in ("10000_to_30000", "30000_to_100000"))
    assert agisdb.companion_mass(least, 1.0).value < shorter["p50"] < longer["p50"] / 2
    assert rows["period"]["value"] is None
    status, printed, said = cli(
        "orbit", sampled.path, sample.ids[3], "--star-mass", 1, "--plot", tmp_path / "a.png"
    )
    assert status == 0 and "companion_mass_10000_to_30000_d" in printed and "reaches a limit" in said
    assert Image.open(tmp_path / "a.png").height > 2000


@pytest.mark.slow
def test_a_flux_ratio_is_not_applied_to_velocities_that_were_tied(sample, sampled, copy_of, caplog):
    database = copy_of(sampled)
    database.solve(epoch_rv=sample.epoch_rv, **OPTIONS)
    found, alone = (
        {row["name"]: row for row in each.orbit(sample.ids[0], star_mass=1.0, flux_ratio=0.1).to_pylist()}
        for each in (database, sampled)
    )
    assert caplog.text.count("of the astrometry alone") == 1
    for name in ("companion_mass", "period"):
        width = alone[name]["p84"] - alone[name]["p16"]
        assert found[name]["p84"] - found[name]["p16"] == pytest.approx(width, rel=0.1)


def test_the_plots_show_the_draws(sample, sampled, searched):
    ax = sampled.plot.allowed_companions(Figure().add_subplot(), source_id=sample.ids[0])
    (row,) = catalogue(sampled)[:1].to_pylist()
    assert np.percentile(ax.lines[0].get_xdata(), 84) == pytest.approx(row["period_p84"], rel=1e-3)
    panels = sampled.plot.corner(Figure().add_subplot(), source_id=sample.ids[0], star_mass=1.0).child_axes
    assert len(panels) == 21 and panels[-1].get_xlabel().startswith("Companion's mass")
    with pytest.raises(agisdb.InputError, match="solve with --posterior"):
        searched.plot.corner(Figure().add_subplot())


@pytest.mark.slow
def test_a_prior_is_stored_only_with_its_solution_and_then_stays(tmp_path, monkeypatch):
    rows, truth = posteriors.drawn_from_the_prior(made_up_cadences(), 6, 0, (9000, 9200), (5, 30))
    prior, path, fit = posteriors.hipparcos(truth)[:5], saved(rows, tmp_path / "a.parquet"), solve._fit
    monkeypatch.setattr(merge, "GROUP_OBSERVATIONS", 400)
    database = agisdb.import_files(tmp_path / "a.agis", path)
    database.solve()
    before = catalogue(database)

    def interrupted(shared, targets, partition):
        if partition.number == 1:
            raise KeyboardInterrupt
        return fit(shared, targets, partition)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solve, "CHECKPOINT_SECONDS", 0)
        patch.setattr(solve, "_fit", interrupted)
        database.solve(prior=prior, threads=1, **OPTIONS)
    assert catalogue(database).equals(before)
    expected = agisdb.fit(path, prior=prior, **OPTIONS)
    for given in (prior, None):
        database.solve(prior=given, **OPTIONS)
        assert catalogue(database).to_pydict() == expected.to_pydict()
    assert expected["prior_chi2"].null_count == 1
    query = "SELECT sqrt(avg((residual_al / centroid_pos_error_al) ^ 2)) FROM residuals"
    assert database.sql(query).fetchall()[0][0] == pytest.approx(1, abs=0.06)
    drawn = database.plot.allowed_companions(
        Figure().add_subplot(), source_id=int(truth["source_id"][0])
    ).lines[0]
    assert np.median(drawn.get_xdata()) == pytest.approx(expected["period_p50"][0].as_py(), rel=0.01)
    database.solve(prior="none", model="auto")
    assert "prior_chi2" not in catalogue(database).column_names
    other = prior.set_column(0, "source_id", pc.add(prior["source_id"], 1))
    monkeypatch.setattr(solve, "_fit", None)
    with pytest.raises(agisdb.InputError, match="matches none"):
        database.solve(prior=other, model="auto")
