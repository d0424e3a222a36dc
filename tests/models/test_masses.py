import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.table import MaskedColumn

import agisdb
from agisdb.query.functions import register_functions


def mass_function(star, companion, flux_ratio):
    """Of two bodies 1 au apart, from their barycentre and their photocentre."""
    barycentre, photocentre = companion / (star + companion), flux_ratio / (1 + flux_ratio)
    return (barycentre - photocentre) ** 3 * (star + companion)


def test_the_masses_come_back_from_planets_to_black_holes():
    rng = np.random.default_rng(0)
    star, ratio = 10 ** rng.uniform(-1, 1.5, 500), 10 ** rng.uniform(-7, 4, 500)
    flux = ratio * rng.choice([0, 0.01, 0.9], 500)
    found = agisdb.companion_mass(mass_function(star, star * ratio, flux), star, flux_ratio=flux)
    np.testing.assert_allclose(found.value, star * ratio, rtol=1e-7)
    assert not found.error.any()


@pytest.mark.parametrize("companion, flux", [(0.01, 0), (0.5, 0.1), (30, 0)])
@pytest.mark.parametrize("shares", [(0.02, 0), (0, 0.02), (0.02, 0.01)])
def test_the_error_is_the_scatter_of_draws(companion, flux, shares):
    values = np.array([mass_function(0.8, companion, flux), 0.8])
    draws = np.random.default_rng(1).normal(values, values * shares, (40_000, 2))
    scatter = agisdb.companion_mass(*draws.T, flux_ratio=flux).value.std()
    assert agisdb.companion_mass(*values, *values * shares, flux).error == pytest.approx(scatter, rel=0.015)


def test_columns_of_any_kind_with_gaps_and_units():
    known = mass_function(1.0, 3.0, 0.0)
    masked = MaskedColumn([known, 0.0], mask=[False, True], unit="solMass")
    for column in (pa.chunked_array([[known, None]]), pd.Series([known, None]), masked, [known, None]):
        value = agisdb.companion_mass(column, (1 * u.solMass).to(u.kg)).value
        np.testing.assert_allclose(value, [3, np.nan])


@pytest.mark.parametrize(
    "name, value", [("star_mass", 0), ("star_mass", 1 * u.m), ("flux_ratio", -1), ("star_mass_error", "x")]
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(agisdb.InputError, match=name):
        agisdb.companion_mass(**{"mass_function": 1, "star_mass": 1, name: value})


def test_sql_gives_the_same():
    with duckdb.connect() as con:
        register_functions(con)
        found = con.sql("SELECT companion_mass(2, 0.8, 0.1), companion_mass_error(2, 0.8, 0.2, 0.05, 0.1)")
        assert found.fetchall() == [tuple(agisdb.companion_mass(2, 0.8, 0.2, 0.05, 0.1))]
