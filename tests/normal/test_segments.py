import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from agisdb.errors import InputError
from agisdb.normal.linalg.segments import SegmentedFactor

KNOTS = 200


def attitude_system(degrees_a_knot=15.0, gaps=()):
    """A spinning quaternion spline seen in two fields, along scan and ten times worse across."""
    rng = np.random.default_rng(0)
    time = rng.uniform(0, KNOTS, 20 * KNOTS)
    for start, stop in gaps:
        time = time[(time < start) | (time > stop)]
    splines = BSpline.design_matrix(time, np.arange(-3.0, KNOTS + 4), 3)
    spin = Rotation.from_rotvec(np.outer(np.radians(degrees_a_knot) * time, [0, 0, 1]))
    quaternion = (Rotation.from_rotvec([0.3, 0.8, -0.5]) * spin).as_quat()
    vector, scalar = quaternion[:, :3], quaternion[:, 3:]
    field = np.radians(rng.choice([-53.25, 53.25], len(time)))
    along = np.tile([0.0, 0.0, 1.0], (len(time), 1))
    across = 0.1 * np.column_stack([np.sin(field), -np.cos(field), 0 * field])
    partials = [
        2 * np.column_stack([scalar * axis + np.cross(vector, axis), -np.sum(vector * axis, axis=1)])
        for axis in (along, across)
    ]
    spread = sparse.kron(splines, np.ones((1, 4)), format="csr")
    design = sparse.vstack([spread * np.tile(part, KNOTS + 3) for part in [*partials, 2e-3 * quaternion]])
    normal = (design.T @ design).toarray()
    band = np.column_stack([np.pad(np.diagonal(normal, k), (0, k)) for k in range(16)])
    return normal, band, design.T @ rng.normal(size=design.shape[0])


def test_unsegmented_is_the_dense_solution():
    normal, band, rhs = attitude_system()
    before = band.copy(), rhs.copy()
    factor = SegmentedFactor(band, None, 0, 1e-12)
    inverse = np.linalg.inv(normal)
    assert np.abs((factor.solve(rhs) - inverse @ rhs) / np.sqrt(np.diag(inverse))).max() < 1e-6
    assert_allclose(factor.variances()[:, 0], np.diag(inverse), rtol=1e-6)
    assert len(factor.undetermined) == 0
    assert_array_equal(band, before[0])
    assert_array_equal(rhs, before[1])


@pytest.mark.parametrize(("degrees_a_knot", "overlap_knots"), [(0.5, 12), (5.0, 12), (15.0, 16)])
@pytest.mark.parametrize("gaps", [(), ((47, 58), (99, 101))])
def test_segments_agree_within_a_hundredth_of_the_uncertainty(gaps, degrees_a_knot, overlap_knots):
    _, band, rhs = attitude_system(degrees_a_knot, gaps)
    whole, cut = (SegmentedFactor(band, rows, 4 * overlap_knots, 1e-12) for rows in (None, 4 * 25))
    variance = whole.variances()[:, 0]
    assert np.all(np.abs(cut.solve(rhs) - whole.solve(rhs)) <= 0.01 * np.sqrt(variance))
    assert_allclose(cut.variances()[:, 0], variance, rtol=0.01)
    assert_array_equal(cut.undetermined, whole.undetermined)
    assert set(np.flatnonzero(band[:, 0] == 0)) <= set(cut.undetermined)


def test_segmented_solve_is_nearly_symmetric_and_definite():
    normal, band, _ = attitude_system()
    factor = SegmentedFactor(band, 4 * 25, 4 * 24, 1e-12)
    root = np.linalg.cholesky(normal)
    whitened = root.T @ np.column_stack([factor.solve(column) for column in root.T])
    assert np.linalg.norm(whitened - np.eye(len(root)), 2) < 0.01


@pytest.mark.parametrize(("segment", "overlap"), [(0, 4), (8, -1)])
def test_bad_sizes(segment, overlap):
    with pytest.raises(InputError, match="Segments need"):
        SegmentedFactor(np.ones((4, 1)), segment, overlap, 1e-12)
