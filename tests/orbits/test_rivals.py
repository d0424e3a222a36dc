"""`auto` on what looks like one dark companion, with signals made in plain NumPy."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from binaries import ELEMENTS, injected, with_bad_transits
from epoch_cases import FIVE, design
from lookalikes import (
    FLAGS,
    along_scan,
    cadences,
    errors_off,
    is_unflagged_orbit,
    lens,
    pair,
    second_orbit,
    variable,
    with_signal,
)
from matplotlib.figure import Figure
from outside import rse
from scipy import optimize

import agisdb

pytestmark = pytest.mark.reference
CLEAR = {"periods": (300, 900), "eccentricities": (0.1, 0.5), "sizes": (5, 10)}

# For each folder: the type, the true values, and what a warning must say, if there is to be one.
CASES = {
    "scan-angle-pair": ("pair", {}, None),
    "variable-mover": ("variable", {}, None),
    "microlens": (
        "lens",
        {"einstein_radius": 7.48, "einstein_time": 250, "impact_parameter": -0.12, "parallax": 0.5},
        None,
    ),
    "perspective": ("perspective", {"perspective_velocity": -110.5}, None),
    "perspective-planet": ("orbit", {"period": 1500, "semi_major_axis": 0.6}, None),
    "two-planets": (
        "orbit",
        {"period": 712, "semi_major_axis": 0.5, "period_2": 110},
        None,
    ),
    "planet-plus-outer": ("orbit", {"period": 1260, "semi_major_axis": 0.5}, None),
    "short-period": ("orbit", {}, "an orbit of under 10 days"),
    "jupiter": ("orbit", {}, "do not bound the period"),
    "faint-companion-rv": ("orbit", {"parallax": 1.5, "semi_major_axis": 0.708}, "may be luminous"),
    "luminous-sb1": ("orbit", {"mass_function_primary": 0.9**3 / 1.9**2}, "may be luminous"),
    "two-spectrographs": ("orbit", {"period": 600}, None),
}


def auto(rows, **options):
    return agisdb.fit(rows, model="auto", progress=False, **options).to_pandas()


def beside(folder):
    names = {"epoch_rv": "rv.csv", "epoch_photometry": "photometry.csv"}
    return {option: folder / name for option, name in names.items() if (folder / name).exists()}


@pytest.mark.parametrize("name", CASES)
def test_the_twelve_cases_give_their_truth_or_name_the_doubt(shared, name, caplog):
    folder, (kind, truth, said) = shared / "lookalikes" / name, CASES[name]
    row = auto(folder / "epochs.csv", jitter=True, **beside(folder)).iloc[0]
    assert row.solution_type == kind and (said in caplog.text if said else not caplog.text)
    for column, value in truth.items():
        error = row["period_error_2" if column == "period_2" else f"{column}_error"]
        assert abs(row[column] - value) < 3 * error + 0.5 * (column == "period_2"), column
    assert truth or kind != "orbit" or row[FLAGS].any()
    assert name != "two-spectrographs" or row.period_error < 0.23


@pytest.mark.parametrize("signal", [pair, variable, lens])
def test_lookalikes_are_known_for_what_they_are(signal):
    rows, truth = with_signal(signal, 60, 11)
    found = auto(rows, epoch_photometry=pa.concat_tables(truth["photometry"]) if signal is variable else None)
    assert not is_unflagged_orbit(found).any()
    assert (found.solution_type == signal.__name__)[found.solution_type != "5p"].mean() > 0.8


@pytest.mark.slow
def test_the_errors_of_lenses_are_honest():
    rows, truth = with_signal(lens, 240, 12)
    found = auto(rows)
    is_clear = found.einstein_radius > 20 * found.einstein_radius_error
    names = ("einstein_radius", "einstein_time", "impact_parameter", "t_closest", "lens_parallax")
    errors = [((found[name] - truth[name]) / found[f"{name}_error"])[is_clear] for name in names]
    assert is_clear.sum() > 70 and rse(np.concatenate(errors)) == pytest.approx(1, abs=0.15)


def test_true_orbits_stay_unflagged_and_bright_stars_noise_is_no_structure():
    found = auto(injected(cadences(), 48, 13, noise=3.0, **CLEAR | {"sizes": (15, 30)})[0])
    assert is_unflagged_orbit(found).mean() > 0.9 and (found.n_parameters == 12).mean() > 0.95


def test_two_orbits_equal_those_of_scipy():
    rows, truth = with_signal(second_orbit((60, 150), (3, 4), (0.2, 0.4)), 1, 14, **CLEAR)
    (row,), sigma = auto(rows).to_dict("records"), rows["centroid_pos_error_al"].to_numpy()
    names = [*FIVE, *ELEMENTS, *(f"{name}_2" for name in ELEMENTS)]

    def residuals(x):
        second = dict(zip(ELEMENTS, x[12:], strict=True)) | dict.fromkeys(FIVE, 0.0)
        model = along_scan(rows, dict(zip(names, x, strict=True))) + along_scan(rows, second)
        return (model - rows["centroid_pos_al"]) / sigma

    expected = optimize.least_squares(residuals, [truth[name][0] for name in names], "3-point", x_scale="jac")
    errors = dict(zip(names, np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac))), strict=True))
    assert row["n_orbits"] == 2 and row["astrometric_chi2_al"] == pytest.approx(2 * expected.cost, abs=0.01)
    for name, value in zip(names, expected.x, strict=True):
        if name.startswith(("period", "ecc", "semi", "incl", "parallax")):
            own = f"{name.removesuffix('_2')}_error_2" if name.endswith("_2") else f"{name}_error"
            assert row[name] == pytest.approx(value, abs=0.02 * errors[name])
            assert row[own] == pytest.approx(errors[name], rel=0.02)


def test_an_acceleration_beside_an_orbit_is_fitted():
    rows, truth = with_signal(lambda rows, _: (design(rows)[:, 5:7] @ [2.0, -1.0], {}), 4, 15, **CLEAR)
    found = auto(rows)
    assert (found.n_parameters == 14).all() and (errors_off(found, [truth["period"]]) < 3.5).all()
    assert (
        np.abs(found.accel_ra - 2) < 3.5 * found.accel_ra_error
    ).all() and found.accel_ra_error.max() < 0.5


@pytest.mark.parametrize("noise, outlier", [(0.03, 1.0), (0.0, 0.5)])
def test_poor_fluxes_turn_no_variable_into_an_unflagged_orbit(noise, outlier):
    rows, truth = with_signal(variable, 30, 18)
    table, rng = pa.concat_tables(truth["photometry"]).to_pandas(), np.random.default_rng(0)
    table["g_transit_flux"] *= rng.normal(1, noise, len(table)) * np.where(
        table.source_id.duplicated(), 1, outlier
    )
    table["g_transit_flux_error"] += noise * table.g_transit_flux
    found = auto(rows, epoch_photometry=table)
    assert (is_unflagged_orbit(found) & ~found.variability_untested.eq(True)).sum() <= 1


def test_fluxes_that_have_nothing_to_do_with_an_orbit_do_not_flag_it():
    rows, truth = with_signal(
        lambda rows, rng: (0.0, variable(rows, rng)[1]), 24, 19, **CLEAR | {"periods": (50, 900)}
    )
    assert is_unflagged_orbit(auto(rows, epoch_photometry=pa.concat_tables(truth["photometry"]))).mean() > 0.9


def test_a_pair_beside_an_orbit_is_no_unflagged_second_orbit():
    def third_harmonic(rows, rng):
        angle = 3 * np.radians(rows["scan_pos_angle"].to_numpy()) + rng.uniform(0, 7)
        return 0.8 * np.median(rows["centroid_pos_error_al"]) * np.sin(angle), {}

    found = auto(with_signal(third_harmonic, 12, 20, **CLEAR)[0])
    assert (found.n_orbits == 2).any() and not (is_unflagged_orbit(found) & (found.n_orbits == 2)).any()


def test_bad_transits_make_no_second_orbit():
    found = auto(with_bad_transits(injected(cadences(), 24, 17, **CLEAR)[0], 2, 5))
    assert (found.n_orbits == 1).mean() > 0.9 and found.flag_poor_fit[found.n_orbits == 1].all()


def test_a_signal_that_no_model_has_is_flagged(caplog):
    def jumps(rows, rng):
        transit = np.unique(rows["transit_id"].to_numpy(), return_inverse=True)[1]
        return rng.normal(size=200)[transit] * rows["centroid_pos_error_al"].to_numpy(), {}

    assert (
        auto(with_signal(jumps, 4, 16, **CLEAR)[0], jitter=True).flag_poor_fit.all()
        and "structure" in caplog.text
    )


def test_photometry_with_gaps_or_no_match_gets_a_message_and_loses_no_source(shared, caplog):
    folder = shared / "lookalikes" / "variable-mover"
    photometry = pd.read_csv(folder / "photometry.csv")
    gappy = photometry.assign(g_transit_mag=photometry.g_transit_mag.where(photometry.index % 4 > 0))
    row = auto(folder / "epochs.csv", epoch_photometry=gappy).iloc[0]
    assert (
        row.solution_type == "variable"
        and abs(row.uwe - 1) < 0.1
        and "lacks some of the transits" in caplog.text
    )
    for name in ("transit_id", "source_id"):
        caplog.clear()
        row = auto(
            folder / "epochs.csv", epoch_photometry=photometry.assign(**{name: photometry[name] + 1})
        ).iloc[0]
        assert row.status == "ok" and row.variability_untested
        assert "no row that matches a transit" in caplog.text and "a line on the sky" in caplog.text
    arrays = pa.table(
        {
            "source_id": [163],
            "transit_id": [photometry.transit_id.tolist()],
            "g_transit_flux": [(10 ** (-0.4 * photometry.g_transit_mag)).tolist()],
        }
    )
    assert auto(folder / "epochs.csv", epoch_photometry=arrays).solution_type[0] == "variable"


@pytest.mark.parametrize(
    "name",
    [
        "scan-angle-pair",
        "variable-mover",
        "microlens",
        "perspective",
        "perspective-planet",
        "two-planets",
        "planet-plus-outer",
    ],
)
def test_a_database_has_the_residuals_about_any_model(shared, tmp_path, name):
    folder = shared / "lookalikes" / name
    database = agisdb.import_files(tmp_path / "a.agis", folder / "epochs.csv", progress=False)
    database.solve(model="auto", progress=False, **beside(folder))
    (row,) = database.sql("FROM catalogue").to_arrow_table().to_pylist()
    ((chi2,),) = database.sql(
        "SELECT sum((residual_al / centroid_pos_error_al) ^ 2) FROM residuals"
    ).fetchall()
    assert chi2 == pytest.approx(row["astrometric_chi2_al"], rel=1e-4) and abs(row["uwe"] - 1) < 0.07
    assert (
        database.status().result.uwe == pytest.approx(row["uwe"])
        and len(database.orbit(row["source_id"])) > 4
    )


def test_a_luminous_companion_is_weighed_by_its_velocities(shared, tmp_path):
    folder = shared / "lookalikes" / "luminous-sb1"
    database = agisdb.import_files(tmp_path / "a.agis", folder / "epochs.csv", progress=False)
    database.solve(model="auto", progress=False, **beside(folder))
    found = database.orbit(5, star_mass=1.0).to_pandas().set_index("name")
    assert abs(found.value.companion_mass - 0.9) < 3 * found.error.companion_mass < 0.03
    assert found.value.flux_ratio == pytest.approx(0.6, abs=0.03)


def test_the_plots_show_what_a_single_star_leaves(shared, tmp_path):
    folder = shared / "lookalikes" / "variable-mover"
    database = agisdb.import_files(tmp_path / "a.agis", folder / "epochs.csv", progress=False)
    database.solve(model="auto", progress=False, **beside(folder))
    rows = pd.read_csv(folder / "epochs.csv").merge(pd.read_csv(folder / "photometry.csv"))
    matrix = design(pa.table(rows))[:, :5]
    rows["left"] = rows.centroid_pos_al - matrix @ np.linalg.lstsq(matrix, rows.centroid_pos_al)[0]
    means = rows.groupby("transit_id").mean()
    flux = 10 ** (-0.4 * means.g_transit_mag)
    for name, places in (
        ("residuals_by_flux", flux / flux.median()),
        ("residuals_by_scan_angle", means.scan_pos_angle),
    ):
        grey = getattr(database.plot, name)(Figure().subplots(), source_id=163).lines[0]
        assert grey.get_xydata() == pytest.approx(np.column_stack([places, means.left]), abs=1e-4)
    assert (
        database.plot.residual_periodogram(Figure().subplots(), source_id=163).lines[0].get_ydata().max() < 30
    )
