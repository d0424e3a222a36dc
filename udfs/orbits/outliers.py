"""What a single star's chi-square would be without its worst transits.

Leaving a transit out takes r² / (1 - leverage) off chi-square, as would a column that is 1 there alone.
"""

import numpy as np

from ..support.jit import Floats, kernel
from .projection import DATA, ORBIT, SLOPES, Means, dot, orthonormalise, projected, remove

MOST_OUTLIERS = SLOPES - ORBIT
LEAST_FREEDOM = 1e-9  # of 1 - leverage


@kernel
def chi2_without_worst(means: Means) -> Floats:
    """[source, how many are left out]: each time the worst of the rest."""
    chi2 = np.zeros((means.offsets.size - 1, MOST_OUTLIERS + 1))
    for source in range(len(chi2)):
        rows, triangle = projected(means, source, np.float64(0.0))
        chi2[source, 0] = dot(rows, DATA, DATA)
        for row in range(ORBIT, SLOPES):
            worst, most = -1, 0.0
            for i in range(rows.shape[1]):
                freedom = 1.0
                for basis in range(row):
                    freedom -= rows[basis, i] ** 2
                if freedom > LEAST_FREEDOM and rows[DATA, i] ** 2 > most * freedom:
                    worst, most = i, rows[DATA, i] ** 2 / freedom
            if worst >= 0:
                rows[row, worst] = 1.0
                orthonormalise(rows, row, triangle)
                remove(rows, DATA, row)
            chi2[source, row - ORBIT + 1] = dot(rows, DATA, DATA)
    return chi2
