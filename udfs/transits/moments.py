"""The attitude's own normal matrix, for a table whose rows are all that there is."""

import numpy as np

from ..support.jit import Floats, Ints, Singles, kernel
from .layout import FULL_SCALE, GRADIENT_SCALE


@kernel
def add_moments(interval: Ints, weight: Singles, attitude: Ints, moments: Floats) -> None:
    """From rows of three angles, each at one instant, to the moments of ``assemble_band``."""
    powers = np.zeros(moments.shape[2])
    width = len(powers) // 2 + 2
    for row in range(len(weight)):
        x, gradient = attitude[row * width] / FULL_SCALE, attitude[(row + 1) * width - 3 :]
        powers[0] = weight[row] / GRADIENT_SCALE**2
        for power in range(1, len(powers)):
            powers[power] = powers[power - 1] * x
        for low in range(3):
            for high in range(low, 3):
                place, product = low * (7 - low) // 2 + high, np.float64(gradient[low]) * gradient[high]
                for power in range(len(powers)):
                    moments[interval[row], place // 4, power, place % 4] += product * powers[power]
