"""Sums over all pairs of directions, by their separation."""

import math

import numpy as np

from .support.jit import Floats, Ints, kernel


@kernel
def add_pair_products(directions: Floats, values: Floats, bin_of_chord: Ints, sums: Floats) -> None:
    """Add values[i, k] values[j, k] to sums[bin, k], for each pair i < j and three columns k.

    ``bin_of_chord`` gives the bin at equal steps of the chord, from 0 to 2.
    """
    steps_per_chord, by_bin = (len(bin_of_chord) - 1) / 2, np.zeros(sums.shape)
    for i in range(len(directions)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        by_bin[:] = 0.0
        for j in range(np.uint64(i)):
            cosine = x * directions[j, 0] + y * directions[j, 1] + z * directions[j, 2]
            own = np.uint64(bin_of_chord[np.uint64(steps_per_chord * math.sqrt(max(2 - 2 * cosine, 0.0)))])
            for k in range(3):
                by_bin[own, k] += values[j, k]
        for each in range(len(sums)):
            for k in range(3):
                sums[each, k] += values[i, k] * by_bin[each, k]
