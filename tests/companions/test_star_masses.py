import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from agisdb import InputError
from agisdb.formats.side import column_choices
from agisdb.refit.companions.star_masses import number_or_table, read_star_masses, star_mass_of

BIG = 4318465066420528001


@pytest.fixture
def file(tmp_path):
    def written(text):
        (tmp_path / "masses.csv").write_text(text)
        return tmp_path / "masses.csv"

    return written


@pytest.mark.parametrize(
    "text",
    [
        f"source_id,mass_flame,mass_flame_lower,mass_flame_upper\n{BIG},0.8,0.7,0.86\n7,1.5,,\n9,,,\n",
        f"Source,B_Mass-Flame,Mass-Flame,b_Mass-Flame\n7,,1.5,\n{BIG},0.86,0.8,0.7\n",
        f"designation,Mass [Msun],e_Mass\nGaia DR3 {BIG},0.8,0.08\nGaia DR3 7,1.5,\nGaia DR3 7,1.5,\n",
    ],
)
def test_masses_and_errors_are_found_under_the_archives_names(file, text):
    masses = read_star_masses(file(text))
    mass, error = masses.of([BIG, BIG - 1, 9, 7, BIG + 1])
    np.testing.assert_allclose(mass, [0.8, np.nan, np.nan, 1.5, np.nan])
    np.testing.assert_allclose(error, [0.08, 0, 0, 0, 0])
    assert masses.name.endswith("masses.csv")


def test_units_are_converted_and_columns_can_be_chosen(file):
    table = Table({"source_id": [7], "mass": [2 * u.Msun.to("kg")] * u.kg})
    assert read_star_masses(table).of([7])[0] == pytest.approx([2])
    with column_choices(["star_mass=own[jupiterMass]"]):
        masses = read_star_masses(file("source_id,mass,own,e_own\n7,3,1047.57,104.757\n"))
    assert star_mass_of(masses, 7) == pytest.approx((1, 0.1), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source_id,mass\n7,1\n8,0\n", "row 2.*not above zero"),
        ("source_id,mass\n7,2e30\n", r"star_mass=mass\[kg\]"),
        ("source_id,mass\n7,1\n8,1\n7,2\n", "row 3.*another mass"),
        ("source_id,mass\n7,\n", "no row has a mass"),
        ("source_id,mass,mass_err\n7,1,-1\n", "mass_err.*negative"),
        ("source_id,mass,mass_lower,mass_upper\n7,1,0.1,0.1\n", "mass_upper.*percentile"),
        ("source_id,teff\n7,5000\n", "--column star_mass="),
    ],
)
def test_a_bad_table_is_refused_with_its_place(file, text, message):
    with pytest.raises(InputError, match=f"masses.csv.*{message}"):
        read_star_masses(file(text))


def test_a_lone_percentile_gives_the_error(file):
    assert read_star_masses(file("source_id,mass,mass16\n7,1,0.9\n")).of([7])[1] == pytest.approx([0.1])


def test_a_plain_mass_beside_a_stars_is_not_taken(file):
    assert read_star_masses(file("source_id,mass,st_mass\n7,10,0.8\n")).of([7])[0] == pytest.approx([0.8])


def test_a_mass_is_a_number_or_a_table(file):
    path = file("source_id,mass\n7,1.5\n")
    assert [star_mass_of(number_or_table(each), 7) for each in (None, 2, "0.5")] == [
        (None, 0),
        (2, 0),
        (0.5, 0),
    ]
    for given in (path, str(path), [path], pd.read_csv(path)):
        assert star_mass_of(number_or_table(given), 7) == (1.5, 0)
    with pytest.raises(InputError, match=r"masses\.csv has no mass for source 8"):
        star_mass_of(number_or_table(path), 8)
