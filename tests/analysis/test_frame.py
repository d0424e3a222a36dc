import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from agisdb.analysis.frame import rotation as frame
from agisdb.analysis.frame.rotation import FrameRotation
from agisdb.models.attitude.quaternions import attitude_null_vectors
from agisdb.models.sphere import source_null_vectors
from agisdb.models.units import MAS

EPOCH = 2016.0


def sky(n=200):
    """States with both poles, a near pole and a fast star among them."""
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    ra[:4], dec[:4] = [10, 200, 33, 0], [90, -90, 90 - 1e-7, 0]
    p, _, r = frame.triad(ra, dec)
    state = np.column_stack([r, p, rng.normal(0, 30, (n, 6))])
    state[4, 7] = 10_000
    return state


def attitude(n=200):
    rng = np.random.default_rng(2)
    return rng.normal(size=(n, 4)), rng.uniform(2014, 2019, n)


def seen(state, quaternions, years):
    """Each source in the axes of the instrument, in mas."""
    r, p = state[:, :3], state[:, 3:6]
    u = r + (p * state[:, 7:8] + np.cross(r, p) * state[:, 8:9]) * MAS * (years - EPOCH)[:, None]
    return Rotation.from_quat(quaternions).inv().apply(u / np.linalg.norm(u, axis=1)[:, None]) / MAS


def test_the_signs_are_the_papers():
    zero = np.zeros(1)
    rotation = FrameRotation([0, 2, 3], [0, 5, 7], EPOCH)
    ra, dec, pmra, pmdec = frame.rotate_sources(zero, zero, zero, zero, rotation, EPOCH)
    assert np.concatenate([(ra - 360) * 3.6e6, dec * 3.6e6, pmra, pmdec]) == pytest.approx(
        [-3, 2, -7, 5], abs=1e-6
    )


@pytest.mark.parametrize(("orientation", "spin"), [(1.0, 1.0), (100.0, 10.0), (2e8, 1.0)])
def test_rotating_sources_and_attitude_changes_no_field_angle(orientation, spin):
    state, (quaternions, years) = sky(), attitude()
    rotation = FrameRotation(orientation * np.array([1, -0.7, 0.4]), spin * np.array([0.3, 1, -0.8]), 2015.0)
    rotated, turned = (
        frame.rotate_state(state, rotation, EPOCH),
        frame.rotate_attitude(quaternions, years, rotation),
    )
    change = np.abs(seen(rotated, turned, years) - seen(state, quaternions, years))
    # A path that is straight in one frame bends in a spinning one, by the product of spin and motion.
    rate = np.linalg.norm(rotation.spin_mas_yr)
    bend = MAS * rate * (np.hypot(state[:, 7], state[:, 8]) + rate) * (years - EPOCH) ** 2
    assert np.all(change.max(axis=1) < bend + 1e-6)
    assert np.linalg.norm(turned, axis=1) == pytest.approx(np.linalg.norm(quaternions, axis=1), rel=1e-14)
    assert np.array_equal(rotated[:, [6, 9, 10, 11]], state[:, [6, 9, 10, 11]])
    assert rotated[:, 3:6] == pytest.approx(frame.triad(*frame.ra_dec(rotated[:, :3]))[0], abs=1e-14)


@pytest.mark.parametrize("k", range(6))
def test_null_vectors_are_the_derivatives_of_the_rotation_and_change_no_field_angle(k):
    state, (quaternions, years) = sky(), attitude()
    r, p = state[:, :3], state[:, 3:6]
    of_attitude = attitude_null_vectors(quaternions, years, 2015.0)[k]
    of_sources = source_null_vectors(r, p, EPOCH, 2015.0)[k]
    rotation = FrameRotation(*np.eye(6)[k].reshape(2, 3), 2015.0)
    assert frame.rotate_attitude(quaternions, years, rotation) == pytest.approx(
        quaternions + of_attitude, abs=5e-15
    )
    state[:, 7:9] = 0
    moved = state.copy()
    moved[:, :3] += MAS * (p * of_sources[:, :1] + np.cross(r, p) * of_sources[:, 1:2])
    moved[:, 6:9] += of_sources[:, 2:]
    assert seen(moved, quaternions + of_attitude, years) == pytest.approx(
        seen(state, quaternions, years), abs=1e-6
    )


@pytest.mark.parametrize("size", [5, 6])
def test_covariances_turn_as_proper_motions_do_and_normal_matrices_with_them(size):
    state = sky()
    rotation = FrameRotation([3e7, -1e8, 5e7], [0, 0, 0], EPOCH)
    turns = frame.triad_turns(state[:, :3], state[:, 3:6], rotation, EPOCH)

    def covariance(rows):
        vector = rows[:, [7, 8, 6, 7, 8, 9][:size]]
        return vector[:, :, None] * vector[:, None, :] / 1e4 + np.eye(size)

    before, after = covariance(state), covariance(frame.rotate_state(state, rotation, EPOCH))
    assert frame.rotate_covariances(before, turns) == pytest.approx(after, abs=1e-9)
    assert frame.rotate_covariances(np.linalg.inv(before), turns) == pytest.approx(
        np.linalg.inv(after), abs=1e-9
    )
