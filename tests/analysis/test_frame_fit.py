import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.transform import Rotation

from agisdb.analysis.frame.fit import fit_frame, frame_gain
from agisdb.models.sphere import dot, ra_dec, source_null_vectors, triad
from agisdb.models.units import MAS

EPOCH = 2016.0
TRUTH = np.array([100.0, -70.0, 40.0, 3.0, -8.0, 5.0, 0.05, -0.03, 0.02])
KINDS = {
    "non-rotating": [],
    "position": ["ra", "dec", "ref_epoch"],
    "absolute motion": ["ra", "dec", "pmra", "pmdec", "ref_epoch"],
    "relative motion": ["ra", "dec", "pmra", "pmdec", "ref_epoch", "pm_relative"],
    "motion alone": ["pmra", "pmdec", "pm_relative"],
}


def columns(r, motion):
    ra, dec = ra_dec(r)
    p, q, _ = triad(ra, dec)
    return {"ra": ra, "dec": dec, "pmra": dot(motion, p), "pmdec": dot(motion, q)}


def tables(kind, *, n=400, noise=0.0, outliers=0.0, seed=0, truth=TRUTH):
    """A catalogue in a frame that is off by `truth`, and a reference from 16 years before."""
    rng = np.random.default_rng(seed)
    r = Rotation.random(n, rng=rng).apply([0.0, 0, 1])
    if kind != "motion alone":
        r[0] = [0, 0, 1]
    own = np.cross(r, rng.normal(0, 20, (n, 3))) * ("motion" in kind)
    motion = own + (truth[6:] - r * (r @ truth[6:])[:, None]) * (kind != "absolute motion")
    then = r - 16 * MAS * motion
    then /= np.linalg.norm(then, axis=1)[:, None]
    ids = 2**62 + np.arange(n)
    reference = columns(then, own + 16 * MAS * r * dot(own, own)[:, None])
    reference |= {"ref_epoch": np.full(n, EPOCH - 16), "pm_relative": np.full(n, True)}
    errors = noise * rng.normal(size=(2, n, 3))
    errors[:, : int(outliers * n)] += np.array([30.0, 20, 10]) * (noise or 1)
    r = r + MAS * np.cross(r, errors[0])
    turn = Rotation.from_rotvec(truth[:3] * MAS)
    r, motion = turn.apply(r), turn.apply(motion + np.cross(r, errors[1]))
    catalogue = columns(r, motion + np.cross(truth[3:6], r))
    catalogue |= {f"{name}_error": np.full(n, noise) for name in catalogue if noise}
    shuffled = pa.table({"source_id": ids} | catalogue).take(rng.permutation(n))
    return shuffled, pa.table({"source_id": ids} | {name: reference[name] for name in KINDS[kind]})


def unknowns(fit):
    return np.concatenate([fit.rotation.orientation_mas, fit.rotation.spin_mas_yr, fit.acceleration_mas_yr])


def truth_for(kind):
    """A frame with no position to hold it keeps its orientation, so none is injected."""
    return TRUTH * np.repeat(["ra" in KINDS[kind], True, kind != "absolute motion"], 3)


@pytest.mark.parametrize("outliers", [0.0, 0.05])
@pytest.mark.parametrize("kind", KINDS)
def test_noise_free_frames_come_back_to_a_nanoarcsecond(kind, outliers):
    truth = truth_for(kind)
    fit = fit_frame(*tables(kind, outliers=outliers, truth=truth), EPOCH, acceleration=True)
    assert unknowns(fit) == pytest.approx(truth, abs=1e-6)
    assert len(fit.undetermined) == np.count_nonzero(truth == 0)
    assert fit.n_sources == 400
    assert set(2**62 + np.arange(int(400 * outliers))) <= set(fit.outlier_ids)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_with_noise_and_outliers_the_errors_are_as_stated(kind):
    truth, pulls = truth_for(kind), []
    for seed in range(20):
        fit = fit_frame(
            *tables(kind, noise=0.05, outliers=0.05, seed=seed, truth=truth), EPOCH, acceleration=True
        )
        pulls.append((unknowns(fit) - truth)[truth != 0] / fit.errors[truth != 0])
        assert 19 <= fit.n_outliers <= 22
    assert 0.91 < np.sqrt(np.mean(np.square(pulls))) < 1.09


def test_outliers_spoil_a_fit_that_is_not_robust():
    fit = fit_frame(*tables("position", noise=0.05, outliers=0.05), EPOCH, acceleration=True, robust=False)
    assert np.abs((unknowns(fit) - TRUTH) / fit.errors).max() > 10
    assert fit.n_outliers == 0


def test_an_outlier_with_tiny_errors_does_not_hold_the_fit():
    catalogue, reference = tables("position", noise=0.05, outliers=0.005)
    tiny = np.where(catalogue["source_id"].to_numpy() < 2**62 + 2, 1e-5, 0.05)
    catalogue = pa.table(catalogue.to_pydict() | {"ra_error": tiny, "dec_error": tiny})
    assert unknowns(fit_frame(catalogue, reference, EPOCH, acceleration=True)) == pytest.approx(
        TRUTH, abs=0.015
    )


def test_kinds_mix_in_one_table():
    parts = [
        tables(kind, n=30, seed=k) for k, kind in enumerate(["non-rotating", "position", "absolute motion"])
    ]
    renumbered = [
        [table.set_column(0, "source_id", [table["source_id"].to_numpy() + 100 * k]) for table in pair]
        for k, pair in enumerate(parts)
    ]
    catalogue, reference = (
        pa.concat_tables(side, promote_options="default") for side in zip(*renumbered, strict=True)
    )
    fit = fit_frame(catalogue, reference, EPOCH, acceleration=True)
    assert (fit.n_non_rotating, fit.n_position, fit.n_proper_motion) == (30, 30, 30)
    assert unknowns(fit) == pytest.approx(TRUTH, abs=1e-6)


@pytest.mark.parametrize(("n", "left"), [(0, 6), (1, 2), (2, 0)])
def test_what_too_few_sources_cannot_fix_is_named_and_left_at_zero(n, left):
    catalogue, reference = tables("position", n=5)
    fit = fit_frame(catalogue, reference.slice(1, n), EPOCH)
    assert len(fit.undetermined) == left == np.count_nonzero(unknowns(fit)[:6] == 0)
    assert np.isfinite(fit.covariance).all()


def test_a_catalogue_of_positions_alone_gives_the_orientation():
    catalogue, reference = tables("position", truth=TRUTH * np.repeat([1, 1, 0], 3))
    fit = fit_frame(catalogue.select(["source_id", "ra", "dec"]), reference, EPOCH)
    assert fit.undetermined == ("spin_x", "spin_y", "spin_z")
    assert fit.rotation.orientation_mas == pytest.approx(TRUTH[:3], abs=1e-6)


def test_the_gain_is_that_of_dense_generalised_least_squares():
    catalogue, reference = tables("position", n=12, noise=0.3, truth=np.zeros(9))
    catalogue = catalogue.sort_by("source_id").append_column("ra_pmdec_corr", [np.full(12, 0.6)])
    reference = pa.table(reference.to_pydict() | {"ra_error": [0.2] * 12, "dec_error": [0.4] * 12})
    ids, gain, from_reference = frame_gain(catalogue, reference, EPOCH)
    p, _, r = triad(catalogue["ra"].to_numpy(), catalogue["dec"].to_numpy())
    null = source_null_vectors(r, p).reshape(6, -1)
    ours, theirs = 0.09 * np.eye(5), np.diag([0.04, 0.16, 0, 0, 0])
    ours[0, 4] = ours[4, 0] = 0.6 * 0.09
    weight = np.kron(np.eye(12), np.linalg.inv(ours + theirs))
    dense = -np.linalg.solve(null @ weight @ null.T, null @ weight)
    assert ids.tolist() == reference["source_id"].to_pylist()
    assert gain.reshape(6, -1) == pytest.approx(dense, abs=1e-8)
    assert from_reference == pytest.approx(dense @ np.kron(np.eye(12), theirs) @ dense.T, abs=1e-9)
    fit = fit_frame(catalogue, reference, EPOCH, robust=False)
    assert fit.covariance[:6, :6] == pytest.approx(np.linalg.inv(null @ weight @ null.T), abs=1e-9)
