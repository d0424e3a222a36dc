"""One source's weighted equations, with the five astrometric parameters eliminated.

Each equation is multiplied by the root of its weight. The five columns are made orthonormal, and whatever
lies along them is removed from the data, and later from each further column (modified Gram-Schmidt). What a
set of further columns takes off the chi-square, its gain, is then the squared length of the data along them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.jit import Floats, Index, Ints, kernel, stage, summing_stage

N_LINEAR = 5
# The rows of the scratch array. The first are the astrometric basis, the orbit's four and three derivatives.
# They are NumPy's integers, for which numba compiles a function once, and not once for each value.
ORBIT, SLOPES = np.array([N_LINEAR, N_LINEAR + 4])
DATA, RESIDUAL, EAST, NORTH, DAYS, MEAN, ANOMALY, COSINE, SINE, N_ROWS = np.arange(SLOPES + 3, SLOPES + 13)
PADDING = 16  # rows end in zeros, so that vectorised loops leave no remainder
DEPENDENT_BELOW = 1e-18  # of a column's squared length


class Means(NamedTuple):
    """The transit means of many sources, end to end."""

    offsets: Ints
    days: Floats
    design: Floats  # [5, transit]; the first two are the sine and cosine of the scan angle
    centroid_mas: Floats
    weight: Floats


@summing_stage
def dot(rows: Floats, first: int, second: int) -> float:
    total = 0.0
    for i in range(rows.shape[1]):
        total += rows[first, i] * rows[second, i]
    return total


@stage
def remove(rows: Floats, row: int, basis: int) -> float:
    """Take from a row its part along a unit row, and return the size of that part."""
    along = dot(rows, row, basis)
    for i in range(rows.shape[1]):
        rows[row, i] -= along * rows[basis, i]
    return along


@stage
def orthonormalise(rows: Floats, row: int, triangle: Floats) -> None:
    """Against all earlier rows; one that depends on them becomes zero. Fills a column of R in A = Q R."""
    removed = 0.0
    for basis in range(row):
        triangle[basis, row] = remove(rows, row, basis)
        removed += triangle[basis, row] ** 2
    left = dot(rows, row, row)
    scale = 1.0 / math.sqrt(left) if left > DEPENDENT_BELOW * removed else 0.0
    triangle[row, row] = scale  # as its reciprocal
    for i in range(rows.shape[1]):
        rows[row, i] *= scale


@stage
def middle_and_span(means: Means, source: int) -> tuple[float, float]:
    """In days. The transits may be in any order."""
    first, last = math.inf, -math.inf
    for i in range(means.offsets[source], means.offsets[source + 1]):
        first, last = min(first, means.days[i]), max(last, means.days[i])
    return 0.5 * (first + last), last - first


@kernel
def projected(means: Means, source: Index, origin_days: float) -> tuple[Floats, Floats]:
    """The scratch rows, with times counted from an origin, and the triangle R."""
    start, n = means.offsets[source], means.offsets[source + 1] - means.offsets[source]
    rows, triangle = np.zeros((N_ROWS, -(-n // PADDING) * PADDING)), np.zeros((SLOPES, SLOPES))
    for i in range(n):
        root = math.sqrt(means.weight[start + i])
        for j in range(N_LINEAR):
            rows[j, i] = root * means.design[j, start + i]
        rows[EAST, i], rows[NORTH, i] = rows[0, i], rows[1, i]
        rows[DATA, i], rows[DAYS, i] = (
            root * means.centroid_mas[start + i],
            means.days[start + i] - origin_days,
        )
    for j in range(N_LINEAR):
        orthonormalise(rows, j, triangle)
        remove(rows, DATA, j)
    return rows, triangle


@kernel
def polynomial_chi2(means: Means) -> Floats:
    """[source, 3]: with five parameters, with an acceleration, and with its derivative too."""
    chi2 = np.zeros((means.offsets.size - 1, 3))
    for source in range(len(chi2)):
        rows, triangle = projected(means, source, np.float64(0.0))
        for row in range(ORBIT, SLOPES):
            order, way = divmod(row - ORBIT, 2)
            chi2[source, order] = chi2[source, order] if way else dot(rows, DATA, DATA)
            for i in range(rows.shape[1]):
                rows[row, i] = rows[EAST + way, i] * rows[DAYS, i] ** 2 * (rows[DAYS, i] if order else 1.0)
            orthonormalise(rows, row, triangle)
            remove(rows, DATA, row)
        chi2[source, 2] = dot(rows, DATA, DATA)
    return chi2
