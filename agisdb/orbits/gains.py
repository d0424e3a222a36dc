"""What trial signals take off a chi-square, beside any number of parameters that are already fitted.

A trial is two functions of time, x and y, each with a free amplitude east and north. This is the general and
slower counterpart of the search's compiled grid, which allows for the five astrometric parameters alone.
"""

import numpy as np

from ..udfs.support.jit import Floats

RIDGE = 1e-9  # Of the trace of a trial's normal matrix.


def gains_of(x: Floats, y: Floats, ways: Floats, basis: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """The gains [trial], and the amplitudes [trial, 4] of x east, x north, y east and y north.

    ``x`` and ``y`` are [trial, transit]. ``ways`` has the scan direction's east and north parts, times the
    root of the weight. ``basis`` has orthonormal rows, and ``residual`` lies outside them.
    """
    factors = (ways[:, None] * np.vstack([residual, basis])).reshape(-1, len(residual)).T
    sums = np.concatenate([(each @ factors).reshape(len(each), 2, -1) for each in (x, y)], axis=1)
    pulls, along = sums[:, :, 0], sums[:, :, 1:]
    squares = (ways[:, None] * ways).reshape(4, -1).T
    xx, xy, yy = ((product @ squares).reshape(-1, 2, 2) for product in (x * x, x * y, y * y))
    normal = np.block([[xx, xy], [xy, yy]])
    ridge = RIDGE * np.einsum("nii->n", normal)[:, None, None] * np.eye(4)
    amplitudes = np.linalg.solve(normal - along @ along.swapaxes(1, 2) + ridge, pulls[..., None])[..., 0]
    return (amplitudes * pulls).sum(axis=1), amplitudes
