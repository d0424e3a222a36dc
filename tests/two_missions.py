"""Two missions with known attitudes, against a dense solution of all their observations by ERFA and NumPy."""

from itertools import combinations

import numpy as np
import pandas as pd
from simulated import Simulated

import agisdb

NAMES = ["ra", "dec", "parallax", "pmra", "pmdec"]
ERRORS = [f"{name}_error" for name in NAMES]
BARNARD = {"parallax": 547.0, "pmra": -801.0, "pmdec": 10_362.0, "radial_velocity": -110.0}


def sky(count):
    """With a star as near and fast as any, and one that passes the pole."""
    rng = np.random.default_rng(1)
    stars = pd.DataFrame(
        {
            "source_id": 1 + np.arange(count),
            "ref_epoch": 2016.0,
            "ra": rng.uniform(0, 360, count),
            "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
            "parallax": rng.uniform(1, 50, count),
            "phot_g_mean_mag": rng.uniform(12, 19, count),
        }
        | {name: rng.normal(0, 60, count) for name in ("pmra", "pmdec", "radial_velocity")}
    )
    stars.loc[0, list(BARNARD)] = list(BARNARD.values())
    stars.loc[1, ["dec", "pmra", "pmdec"]] = 89.995, 500.0, 900.0
    return stars


def offsets_mas(found, origin):
    steps = found[NAMES] - origin[NAMES]
    steps["ra"] = ((steps.ra + 180) % 360 - 180) * 3.6e6 * np.cos(np.radians(origin.dec))
    return steps.assign(dec=steps.dec * 3.6e6).to_numpy()


def equations(mission, stars, ref_epoch):
    """By source, of unit weight: five derivatives and the residual, about these stars at this epoch."""
    stars, sigmas = stars.loc[mission.sources.source_id].reset_index(), ["sigma_al", "sigma_ac"]
    mission.sources["radial_velocity"], mission.ref_epoch = stars.radial_velocity, ref_epoch
    attitude = mission.attitude()
    mission.attitude = lambda: attitude

    def residuals(moved):
        mission.truth = moved
        return np.nan_to_num(
            np.concatenate(mission.offsets()) / mission.observations[sigmas].to_numpy().T.ravel()
        )

    here, units = residuals(stars), [1 / 3.6e6 / np.cos(np.radians(stars.dec)), 1 / 3.6e6, 1, 1, 1]
    moved = [stars.assign(**{name: stars[name] + unit}) for name, unit in zip(NAMES, units, strict=True)]
    # A step in ra turns the axes of the proper motion, which is to stay the same vector.
    turn = np.radians(units[0]) * np.sin(np.radians(stars.dec))
    moved[0] = moved[0].assign(pmra=stars.pmra + turn * stars.pmdec, pmdec=stars.pmdec - turn * stars.pmra)
    rows = np.column_stack([*(here - residuals(each) for each in moved), here])
    return {each: rows[np.tile(mission.owner, 2) == k] for k, each in enumerate(stars.source_id)}


def least_squares(rows):
    step, chi2, _, _ = np.linalg.lstsq(rows[:, :5], rows[:, 5])
    return step, np.linalg.inv(rows[:, :5].T @ rows[:, :5]), chi2[0]


def comparison(folder, count, years):
    """For each source, the largest differences from the dense solution: in its errors, or as they are."""
    sky(count).to_parquet(folder / "sky.parquet")
    configs, missions, prior, told = [], [], None, None
    for start, noise_mas in ((1995, 1.0), (2020, 0.3)):
        simulation = {"sky": str(folder / "sky.parquet"), "start_year": start, "years": years, "scale": 0.001}
        simulation |= {
            "noise": True,
            "inject": [],
            "noise_curve": [[12, noise_mas, 5], [19, 3 * noise_mas, 9]],
        }
        configs.append({"simulation": simulation, "attitude": {"initial_error_mas": 0}})
        missions.append(Simulated(simulation, sources=count, attitude={"initial_error_mas": 0}))
        database = agisdb.simulate(folder / f"{start}.agis", config=configs[-1], sources=count)
        database.solve("S", weights="formal", prior=prior)
        prior = database.sql("FROM catalogue").df()
        agisdb.forecast(config=configs[-1], sources=count, prior=told, out=(told := folder / f"{start}.csv"))
    joint, forecast = prior.set_index("source_id"), pd.read_csv(told).set_index("source_id")
    both = [equations(each, joint, joint.ref_epoch.iloc[0]) for each in missions]
    rows = {}
    for source, ours in joint.iterrows():
        step, covariance, chi2 = least_squares(np.vstack([each[source] for each in both]))
        errors, rise = (
            np.sqrt(covariance.diagonal()),
            chi2 - sum(least_squares(each[source])[2] for each in both),
        )
        rows[source] = {
            "values": np.abs(step / errors).max(),
            "errors": np.abs(ours[ERRORS] / errors - 1).max(),
            "correlations": max(
                abs(ours[f"{NAMES[i]}_{NAMES[j]}_corr"] - covariance[i, j] / (errors[i] * errors[j]))
                for i, j in combinations(range(5), 2)
            ),
            "chi2": abs(ours.prior_chi2 - rise),
            "forecast": np.abs(forecast.loc[source, ERRORS] / errors - 1).max(),
            "prior_chi2": ours.prior_chi2,
            "prior_dof": ours.prior_dof,
        }
    return pd.DataFrame(rows).T
