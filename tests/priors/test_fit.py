"""Priors on epoch astrometry, against least squares in NumPy; and priors as people have them."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import Table
from epoch_cases import FIRST_ID, NINE, design, made_up

import agisdb

NAMES = ["ra", "dec", "parallax", "pmra", "pmdec"]
ERRORS = [f"{name}_error" for name in NAMES]
COUNT, YEARS, RA0, DEC0 = 12, -26.25, 40.0, 10.0
ROOT = np.random.default_rng(3).normal(size=(5, 9)) / 3
COVARIANCE = ROOT @ ROOT.T


def epochs(transits=40):
    rows = made_up(COUNT, transits)
    return rows.append_column("ra0", [np.full(len(rows), RA0)]).append_column(
        "dec0", [np.full(len(rows), DEC0)]
    )


def carried(parameters):
    """From the parameters now to the five of the prior's epoch."""
    t, matrix = YEARS, np.eye(5, 9)
    for axis in range(2):
        matrix[axis, 3 + axis :: 2], matrix[3 + axis, 5 + axis :: 2] = (t, t**2 / 2, t**3 / 6), (t, t**2 / 2)
    return matrix[:, :parameters]


def catalogue(values):
    errors = np.sqrt(COVARIANCE.diagonal())
    rows = pd.DataFrame(values, columns=NAMES).assign(
        source_id=FIRST_ID + 128 * np.arange(COUNT),
        ref_epoch=2017.5 + YEARS,
        **dict(zip(ERRORS, errors, strict=True)),
        **{
            f"{NAMES[i]}_{NAMES[j]}_corr": COVARIANCE[i, j] / (errors[i] * errors[j])
            for i, j in combinations(range(5), 2)
        },
    )
    return rows.assign(ra=RA0 + rows.ra / 3.6e6 / np.cos(np.radians(DEC0)), dec=DEC0 + rows.dec / 3.6e6)


def fit(rows, prior=None, model="5p", **options):
    return agisdb.fit(rows, model=model, prior=prior, all_rows=True, **options).to_pandas()


@pytest.fixture(scope="module")
def values():
    own = fit(epochs())[NINE[:5]].to_numpy()
    return own @ carried(5).T + np.random.default_rng(0).normal(size=(COUNT, 9)) @ ROOT.T


@pytest.mark.parametrize(
    ("parameters", "transits", "measured"),
    [
        (5, 40, range(5)),
        (7, 40, range(5)),
        (9, 40, range(5)),
        (5, 40, [0, 1]),
        (5, 40, [2]),
        (5, 3, range(5)),
    ],
)
def test_a_fit_is_the_least_squares_solution_of_both(values, parameters, transits, measured):
    rows, measured = epochs(transits), list(measured)
    absent = [name + end for k, name in enumerate(NAMES) if k not in measured for end in ("", "_error")]
    found = fit(rows, catalogue(values).drop(columns=absent), f"{parameters}p", weights="formal")
    whiten = np.linalg.inv(np.linalg.cholesky(COVARIANCE[np.ix_(measured, measured)]))
    for k, ours in found.iterrows():
        own = rows.slice(3 * transits * k, 3 * transits)
        observed = np.column_stack([design(own)[:, :parameters], own["centroid_pos_al"]])
        observed /= own["centroid_pos_error_al"].to_numpy()[:, None]
        both = np.vstack([observed, whiten @ np.column_stack([carried(parameters), values[k]])[measured]])
        solution, (chi2,), _, _ = np.linalg.lstsq(both[:, :-1], both[:, -1])
        errors = np.sqrt(np.linalg.inv(both[:, :-1].T @ both[:, :-1]).diagonal())
        assert np.abs((ours[NINE[:parameters]] - solution) / errors).max() < 1e-3
        assert list(ours[ERRORS]) == pytest.approx(errors[:5], 1e-5)
        alone, _, rank, _ = np.linalg.lstsq(observed[:, :-1], observed[:, -1], rcond=1e-5)
        assert ours.prior_dof == len(measured) - (parameters - rank)
        assert ours.prior_chi2 == pytest.approx(chi2 - np.sum((observed @ [*alone, -1]) ** 2), 1e-4, 1e-3)


def test_a_companion_shows_in_the_chi_square_and_costs_no_observations(values, caplog):
    pulled = values + np.outer(np.arange(COUNT) == 0, [200, 0, 0, 0, 0])
    alone, joint = (fit(epochs(), prior, "6p", weights="decay") for prior in (None, catalogue(pulled)[:-1]))
    assert (
        joint.prior_chi2[0] > 1000 and joint.prior_chi2[1:].max() < 25 and pd.isna(joint.prior_chi2.iloc[-1])
    )
    for name in ("astrometric_excess_noise", "astrometric_n_good_obs_al"):
        assert list(joint[name]) == pytest.approx(list(alone[name]), abs=1e-5)
    (warning,) = caplog.messages
    assert warning.startswith(f"1 of {COUNT - 1} sources disagrees with the prior, and {FIRST_ID} most")


def test_a_database_gives_the_same_and_drops_the_prior_aloud(values, tmp_path, caplog):
    database, columns = agisdb.import_files(tmp_path / "a.agis", epochs()), [*NAMES, *ERRORS, "prior_chi2"]
    database.solve(model="5p", all_rows=True, prior=catalogue(values))
    found = database.sql("FROM catalogue ORDER BY source_id").df()
    np.testing.assert_allclose(found[columns], fit(epochs(), catalogue(values))[columns], 1e-6, 1e-7)
    database.solve(model="auto")
    assert database.table()["prior_dof"].tolist() == found.prior_dof.tolist()
    agisdb.import_files(database.path, epochs())
    assert "is dropped" in caplog.text and database.status().prior is None


def test_tables_in_memory_and_declared_units_give_the_same(values, tmp_path):
    prior = catalogue(values)
    table = Table.from_pandas(prior[::-1])
    table["ra"], table["parallax_error"] = (
        np.radians(table["ra"]) * units.rad,
        table["parallax_error"] * 1e3 * units.uas,
    )
    table["pmra"] = table["pmra"] / 1000 * units.arcsec / units.yr
    table.write(tmp_path / "prior.vot", format="votable")
    expected = fit(epochs(), prior).prior_chi2
    for given in (table, tmp_path / "prior.vot", pa.Table.from_pandas(prior)):
        assert list(fit(epochs(), given).prior_chi2) == pytest.approx(list(expected), 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ref_epoch": 2000.0}, "Most sources disagree"),
        ({"ref_epoch": 2016.0}, "they count twice"),
        ({"ra_dec_corr": np.nan}, "lack ra_dec_corr"),
        ({"pmra_error": np.nan}, "no pmra_error, so their pmra is not used"),
        ({"parallax": 300.0, "pmra": 3000.0}, "no radial velocity"),
        ({"source_id": [FIRST_ID, *range(COUNT - 1)]}, "Most of its rows match none"),
    ],
)
def test_what_may_mislead_gets_a_warning(values, change, message, caplog):
    fit(epochs(), catalogue(values).assign(**change))
    assert message in caplog.text


def test_without_a_reference_point_the_position_is_left_out(values, caplog):
    assert set(fit(made_up(COUNT), catalogue(values)).prior_dof) == {3} and "no ra0 and dec0" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_id": range(COUNT)}, "matches none of the 12 sources"),
        ({"source_id": FIRST_ID}, "row 2.*appears twice"),
        ({"ref_epoch": np.nan}, "ref_epoch.*missing"),
        ({"ra_dec_corr": 1.0}, "no covariance matrix"),
        ({"parallax": np.nan}, "without parallax"),
        ({"dec_error": 0.0}, "too small for an error"),
        (dict.fromkeys(ERRORS, np.nan), "says nothing"),
    ],
)
def test_a_bad_prior_is_refused_before_any_fit(values, change, message, monkeypatch, caplog):
    monkeypatch.setattr("agisdb.refit.fit.fit_linear", None)
    with pytest.raises(agisdb.InputError, match=message):
        fit(epochs(), catalogue(values).drop(columns="ra_pmra_corr").assign(**change))
    assert not caplog.text


def test_a_prior_of_a_late_source_is_found(values, monkeypatch):
    monkeypatch.setattr("agisdb.refit.archive.merge.GROUP_OBSERVATIONS", 500)
    assert list(fit(epochs(), catalogue(values)[-1:]).prior_dof.notna()) == [False] * (COUNT - 1) + [True]


@pytest.mark.slow
def test_a_forecast_of_other_stars_is_refused(values, monkeypatch):
    monkeypatch.setattr("agisdb.design.results.work_out", None)
    with pytest.raises(agisdb.InputError, match=r"matches none .* set simulation\.sky"):
        agisdb.forecast(prior=catalogue(values))
