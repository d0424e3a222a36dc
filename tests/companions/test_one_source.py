"""What is asked of one source: its elements and mass, its plots, and its transits for a sampler."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from binaries import PRERELEASE, along_scan
from epoch_cases import FIVE, design, least_squares
from matplotlib.figure import Figure
from scipy.optimize import brentq

import agisdb

BH3 = 4318465066420528000


def solution(database, source_id):
    return database.sql(f"FROM catalogue WHERE source_id = {source_id}").to_arrow_table().to_pylist()[0]


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found.get_xydata().T


def by_transit(rows, **columns):
    """Weighted means of the rows that are used, by time, and their errors."""
    frame = rows.to_pandas().assign(**columns).query("used_by_agis_al")
    weight, names = frame.centroid_pos_error_al.astype(float) ** -2, ["obs_time_tcb", *columns]
    total = weight.groupby(frame.transit_id).sum()
    means = frame[names].mul(weight, axis=0).groupby(frame.transit_id).sum().div(total, axis=0)
    return means.assign(error=total**-0.5).sort_values("obs_time_tcb")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.slow
def test_the_companions_mass_obeys_keplers_law(sample, searched):
    found = searched.orbit(sample.ids[1], star_mass=0.8, star_mass_error=0.1).to_pandas().set_index("name")
    value = found.value
    function = (value.semi_major_axis / value.parallax) ** 3 / (value.period / 365.25) ** 2
    low, mass, high = (brentq(lambda m, s=s: m**3 / (m + s) ** 2 - function, 0, 99) for s in (0.7, 0.8, 0.9))
    assert value.companion_mass == pytest.approx(mass, rel=1e-4)
    assert 1 < found.error.companion_mass / ((high - low) / 2) < 1.2
    assert abs(value.period - sample.truth["period"][1]) < 3 * found.error.period
    assert (found.unit.period, found.unit.companion_mass) == ("d", "solMass")


@pytest.mark.slow
def test_the_periodogram_is_that_of_plain_least_squares(sample, imported, ax):
    imported.plot.periodogram(ax, source_id=sample.ids[1])
    rows = sample.rows_of(1)
    days = (rows["obs_time_tcb"].to_numpy() + rows["obs_time_bary_corr"].to_numpy().astype(float)) / 86400e9
    columns = dict(zip(FIVE, design(rows).T, strict=False))
    means = by_transit(rows, days=days, centroid=rows["centroid_pos_al"], **columns)
    periods, chi2 = line(ax, "Circular")
    for period, drawn in zip(periods[::97], chi2[::97], strict=True):
        waves = [f(2 * np.pi * means.days / period) * means[n] for f in (np.sin, np.cos) for n in FIVE[:2]]
        matrix = np.column_stack([means[FIVE], *waves]) / means[["error"]].to_numpy()
        assert drawn == pytest.approx(np.linalg.lstsq(matrix, means.centroid / means.error)[1][0], rel=1e-4)
    periods, chi2 = line(ax, "Eccentric")
    assert periods[chi2.argmin()] == pytest.approx(sample.truth["period"][1], rel=0.02)


@pytest.mark.slow
def test_transits_lie_on_the_orbit_moved_along_scan_by_their_residuals(sample, searched, ax):
    rows, orbit = sample.rows_of(2), solution(searched, sample.ids[2])

    def offsets(angle):
        turned = rows.drop_columns("scan_pos_angle").append_column("scan_pos_angle", [[angle] * len(rows)])
        return along_scan(turned, orbit | dict.fromkeys(FIVE, 0.0))

    residual = rows["centroid_pos_al"].to_numpy() - along_scan(rows, orbit)
    east, north = residual * design(rows)[:, :2].T + [offsets(90.0), offsets(0.0)]
    days = (rows["obs_time_tcb"].to_numpy() + rows["obs_time_bary_corr"].to_numpy().astype(float)) / 86400e9
    means = by_transit(rows, east=east, north=north, residual=residual, days=days - 7.5 * 365.25)
    searched.plot.orbit(ax, source_id=sample.ids[2])
    drawn = ax.collections[-1].get_offsets()
    assert np.abs(drawn - means[["east", "north"]].to_numpy()).max() < 1e-6 and ax.xaxis_inverted()
    by_phase = searched.plot.orbit_residuals(Figure().subplots(), source_id=sample.ids[2])
    phase, drawn = by_phase.lines[0].get_xydata().T
    turns = (means.days - orbit["t_periastron"]) / orbit["period"]
    assert (
        np.abs(drawn - means.residual).max() < 1e-6 and np.abs(phase - (turns - turns.round())).max() < 1e-6
    )


@pytest.mark.slow
def test_velocities_lie_on_their_curve(sample, searched, ax):
    searched.plot.velocities(ax, source_id=sample.ids[0])
    assert [each.get_label() for each in ax.containers] == ["a", "b"]
    phase, speed = np.vstack([each[0].get_xydata() for each in ax.containers]).T
    curve = line(ax, "Fit")
    assert np.std(speed - np.interp(phase, *curve)) < 0.07 and np.ptp(curve[1]) > 2


@pytest.mark.slow
def test_the_report_shows_the_candidates(searched, tmp_path):
    page = searched.report(tmp_path / "a.html").read_text()
    for text in ("Candidates", "The fit and the residuals of source", "With an orbit"):
        assert text in page


@pytest.mark.slow
def test_the_transits_for_a_sampler_give_the_solution_of_the_ccds(sample, imported, tmp_path):
    """By the model of Octofitter's GaiaDR4AstromObs: epochs in MJD, and angles in degrees."""
    imported.export(tmp_path / "a.csv", layout="transits", source_id=sample.ids[5])
    table, rows = pd.read_csv(tmp_path / "a.csv"), sample.rows_of(5)
    years, angle = (table.epoch - 57936.375) / 365.25, np.radians(table.scan_pos_angle)
    east, north = np.sin(angle), np.cos(angle)
    matrix = np.column_stack([east, north, table.parallax_factor_al, years * east, years * north])
    matrix /= table[["centroid_pos_error_al"]].to_numpy()
    found = np.linalg.lstsq(matrix, table.centroid_pos_al / table.centroid_pos_error_al)[0]
    expected, covariance, _ = least_squares(rows.filter(rows["used_by_agis_al"]), 5)
    assert found == pytest.approx(expected, abs=1e-6)
    assert np.linalg.inv(matrix.T @ matrix) == pytest.approx(covariance, rel=1e-5)
    assert len(table) == 60 and not table.outlier_flag.any() and set(table.ra0) == {50.0}


def test_the_transits_of_a_binary_keep_its_orbit(sample, imported, searched, copy_of, tmp_path):
    robust = copy_of(imported)
    robust.solve(weights="decay", threads=1)
    texts = set()
    for number, database in enumerate((imported, searched, robust)):
        database.export(path := tmp_path / f"{number}.csv", layout="transits", source_id=sample.ids[0])
        texts.add(path.read_text())
    assert len(texts) == 1


@pytest.mark.slow
@pytest.mark.reference
def test_a_transit_that_the_archive_lists_twice_is_one_row(tmp_path):
    database = agisdb.import_files(tmp_path / "a.agis", PRERELEASE)
    database.export(tmp_path / "a.csv", layout="transits", source_id=BH3)
    query = f"SELECT count(DISTINCT transit_id) FROM observations WHERE used_by_agis_al AND source_id = {BH3}"
    assert len(pd.read_csv(tmp_path / "a.csv")) == database.sql(query).fetchall()[0][0]


@pytest.mark.slow
def test_the_command_prints_and_draws(sample, searched, cli, tmp_path):
    result = cli("orbit", searched.path, sample.ids[0], "--star-mass", 1, "--plot", tmp_path / "a.svg")
    assert result.status == 0 and "companion_mass" in result.out and "Warning" not in result.err
    assert "Radial velocity" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("orbit {searched} 12", "has no source 12"),
        ("orbit {searched} 99999999999999999999", "64 bits"),
        ("orbit {searched} {single}", "its solution is 5p"),
        ("orbit {imported} {binary}", "run `agisdb solve`"),
        ("orbit {searched} {binary} --star-mass -1", "star_mass must be"),
        ("orbit {searched} {binary} --star-mass nan", "star_mass must be"),
        ("orbit {searched} {binary} --flux-ratio 0.1", "the star's mass is missing"),
        ("orbit {searched} {binary} --plot a.gif", ".png, .pdf, .svg"),
        ("export {searched} a.csv --as transits", "--source-id ID"),
        ("export {searched} a.csv --source-id 5", "--as transits"),
        ("limits {searched} {sparse}", "10 usable transits"),
        ("limits {searched} {single} --at 5", "within those searched"),
        ("limits {searched} {single} --at nan", "within those searched"),
        ("limits {searched} {single} --at year", "periods in days"),
        ("limits {searched} {single} --eccentricity 1", "from 0 to 0.95"),
        ("limits {searched} {single} --star-mass nan", "star_mass must be"),
    ],
)
def test_bad_requests_get_one_message(sample, imported, searched, cli, command, message):
    ids = dict(zip(("binary", "single", "sparse"), (sample.ids[k] for k in (1, 5, 7)), strict=True))
    result = cli(*command.format(imported=imported.path, searched=searched.path, **ids).split())
    assert result.status == 2 and message in result.err and result.err.count("\n") == 1


@pytest.mark.slow
def test_plots_say_what_they_lack(sample, searched, imported, ax):
    with pytest.raises(agisdb.InputError, match="solve with --epoch-rv"):
        searched.plot.velocities(ax, source_id=sample.ids[1])
    with pytest.raises(agisdb.InputError, match="no orbits"):
        imported.plot.orbit(ax)
    with pytest.raises(agisdb.InputError, match="detection_limits returns"):
        searched.plot.detection_limits(ax, limits=pa.table({"period": [1.0]}))
