import numba
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, least_squares

import agisdb
from agisdb.models.units import MAS
from agisdb.solver.parameters import NO_EPHEMERIS
from agisdb.udfs import source_fit
from agisdb.udfs.support.tuples import Model, Terms, new_rows, scratch_length
from agisdb.udfs.weights import DECAY, HUBER, downweights

ZERO = np.zeros(5)
MODEL = Model(False, 0, 1.0, NO_EPHEMERIS, ZERO, 0.0, 0.0, 0.0, ZERO, ZERO, 0, 0.0, 5, ZERO, False, False)


@numba.njit
def _iterate(model, mode, load, n, rows):
    excess = source_fit.inner_iteration(model, mode, 1e-9, load, np.nan, rows.residual, n, n, rows)
    source_fit.fit(model, load, 0.0, 5, n, rows)
    q_at_zero = source_fit.misfit(mode, 0.0, n, rows)[0]
    source_fit.fit(model, load, excess, 5, n, rows)
    return excess, q_at_zero


def robust_fit(design, residual, variance, mode=DECAY):
    n = len(residual)
    rows = new_rows(scratch_length(n), Terms(*[np.zeros(1)] * len(Terms._fields)))
    rows.design[:5, :n], rows.residual[:n], rows.noise[:n], rows.downweight[:] = (
        design.T,
        residual,
        variance,
        1,
    )
    excess, q_at_zero = _iterate(MODEL, mode, np.zeros(5), n, rows)
    return rows.step[:5], excess, rows.downweight[:n], rows.normal[:5, :5], q_at_zero


@pytest.mark.slow
@pytest.mark.parametrize("mode", [DECAY, HUBER])
@pytest.mark.parametrize("seed", range(6))
def test_the_result_is_a_fixed_point_of_the_papers_equations(seed, mode):
    rng = np.random.default_rng(seed)
    design, variance, truth = rng.normal(size=(300, 5)), rng.uniform(0.5, 2, 300), rng.normal(0, 100, 5)
    residual = design @ truth + rng.normal(0, np.sqrt(variance + seed % 2 * 4))
    residual[:6] += 300 if seed < 4 else 12
    step, excess, down, *_ = robust_fit(design, residual, variance, mode)

    decay = downweights((residual - design @ step) / np.sqrt(variance + excess), DECAY)

    def solution(y):
        root = np.sqrt(down / (variance + y))
        return np.linalg.lstsq(design * root[:, None], residual * root)[:2]

    def misfit(y):
        left = residual - design @ solution(y)[0]
        return np.sum(decay * left**2 / (variance + y)) - (np.sum(decay >= 0.2) - 5)

    assert excess == pytest.approx(brentq(misfit, 0, 1e3) if misfit(0) > 0 else 0, abs=1e-6)
    assert step == pytest.approx(solution(excess)[0], abs=1e-9)
    assert down == pytest.approx(
        downweights((residual - design @ step) / np.sqrt(variance + excess), mode), abs=1e-7
    )
    assert np.abs(step - truth).max() < 0.6


@pytest.mark.parametrize("sigmas", [10, 50, 1e6])
def test_hubers_fit_is_scipys_and_outliers_give_no_excess_noise(sigmas):
    rng = np.random.default_rng(0)
    design, residual = rng.normal(size=(600, 5)), rng.normal(size=600)
    residual[:6] += sigmas
    step, excess, *_ = robust_fit(design, residual, np.ones(600), HUBER)
    scipys = least_squares(
        lambda x: design @ x - residual,
        np.zeros(5),
        lambda x: design,
        loss="huber",
        f_scale=2,
        ftol=None,
        xtol=1e-14,
    )
    assert excess < 0.05 and step == pytest.approx(scipys.x, abs=1e-3)


@pytest.mark.reference
def test_huber_survives_one_gross_centroid(shared, tmp_path):
    agisdb.fit(shared / "cases" / "huber-gross-outlier" / "epochs.csv", tmp_path / "fit.csv", weights="huber")
    (found,) = pd.read_csv(tmp_path / "fit.csv").itertuples()
    assert (found.parallax, found.parallax_error) == (
        pytest.approx(20, abs=0.005),
        pytest.approx(0.011, abs=5e-4),
    )


def test_downweights_have_their_stated_values():
    assert downweights(np.array([2.0, -3.0, 10.0]), DECAY) == pytest.approx([1, np.exp(-1), 0.0357], abs=1e-4)
    assert downweights(np.array([-2.0, 10.0, 100.0]), HUBER) == pytest.approx([1, 0.2, 0.02])


@pytest.mark.reference
def test_operational_agis(shared):
    folder = shared / "dr4" / "agis"
    rows = pd.read_csv(folder / "robust_equations.csv").query("fprsDirectionIndex == 0")
    expected = pd.read_csv(folder / "robust_results.csv").iloc[0]
    design = rows[[f"coefficients_{k}" for k in range(5)]].to_numpy() / [1, 1, MAS, MAS, MAS]
    residual, variance = rows["rhs_value"].to_numpy() / MAS, rows["observationVariance"].to_numpy() / MAS**2
    step, excess, down, normal, q_at_zero = robust_fit(design, residual, variance)
    good = down >= 0.2
    freedom, chi2 = good.sum() - 5, np.sum((residual - design @ step)[good] ** 2 / variance[good])
    start, names = pd.read_csv(folder / "robust_start.csv").iloc[0], ["varpi", "muAlphaStar", "muDelta"]
    found = dict(zip(names, start[names].to_numpy(float) + step[2:], strict=True))
    errors = [f"{name}Error" for name in ("alphaStar", "delta", *names)]
    found |= dict(zip(errors, np.sqrt(np.diag(np.linalg.inv(normal))), strict=True))
    found |= {
        "excessNoise": np.sqrt(excess) * MAS,
        "excessNoiseSig": (q_at_zero - freedom) / np.sqrt(2 * freedom),
        "chi2Al": chi2,
        "f2": np.sqrt(4.5 * freedom) * (np.cbrt(chi2 / freedom) + 2 / (9 * freedom) - 1),
        "nObsAl": good.sum(),
        "nOutliersAl": (~good).sum(),
    }
    print(max(abs(value / expected[name] - 1) for name, value in found.items()))
    assert found == pytest.approx(expected[list(found)].to_dict(), rel=1e-5, abs=0)
