"""A mission simulated with ERFA and SciPy alone."""

import numpy as np
import pandas as pd
import pytest

import agisdb


def rse(values):
    return 0.390152 * np.diff(np.quantile(values, [0.1, 0.9]))[0]


def vectors(table):
    """Each source's direction, east and north, and its proper motion."""
    ra, dec = np.radians(table["ra"].to_numpy()), np.radians(table["dec"].to_numpy())
    r = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    p = np.column_stack([-np.sin(ra), np.cos(ra), 0 * ra])
    q = np.cross(r, p)
    return r, p, q, p * table[["pmra"]].to_numpy() + q * table[["pmdec"]].to_numpy()


@pytest.mark.slow
@pytest.mark.reference
def test_it_is_solved_to_a_fraction_of_a_microarcsecond(shared, tmp_path, cli):
    folder, path = shared / "mission-erfa", tmp_path / "erfa.agis"
    assert cli("import", path, folder).status == 0
    assert cli("solve", path, "--blocks", "SACG", "--weights", "formal").status == 0
    database, truth = agisdb.open(path), pd.read_parquet(folder / "truth" / "sources.parquet")
    found = database.sql("FROM catalogue").df().set_index("source_id").loc[truth["source_id"]]
    (r, p, q, motion), (true_r, _, _, true_motion) = vectors(found), vectors(truth)
    shifts = (np.degrees(r - true_r) * 3.6e6, motion - true_motion)
    errors = [np.sum(shift * axis, axis=1) for shift in shifts for axis in (p, q)]
    errors_uas = 1000 * np.array([*errors, found["parallax"].to_numpy() - truth["parallax"].to_numpy()])
    true_calibration = pd.read_csv(folder / "truth" / "calibration.csv")
    both = true_calibration.merge(
        database.sql("FROM calibration").df(), on=list(true_calibration.columns[:-1])
    )
    calibration_uas = 1000 * rse(both["value_x"] - both["value_y"])
    ((passes,),) = database.sql("SELECT sum(passes) FROM iterations").fetchall()
    ((gamma_minus_one,),) = database.sql("SELECT value FROM global_parameters").fetchall()
    print(
        [rse(each) for each in errors_uas], np.abs(errors_uas).max(), calibration_uas, gamma_minus_one, passes
    )
    assert max(map(rse, errors_uas)) < 0.015 and np.abs(errors_uas).max() < 0.08
    assert len(both) == len(true_calibration) and calibration_uas < 0.035
    assert abs(gamma_minus_one) < 6e-7 and passes <= 10  # that much of gamma moves a star by 0.001 µas
