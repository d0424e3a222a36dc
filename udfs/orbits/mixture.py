"""The density of a sum of Student's t distributions at many points."""

import numpy as np

from ..support.jit import Floats, kernel

_BLOCK = 256  # So many points stay in the cache while all components pass over them.


@kernel
def mixture_density(points: Floats, centres: Floats, roots: Floats, heights: Floats, power: int) -> Floats:
    """The sum over the components of height / (1 + |root (point - centre)|²)^power.

    ``points`` is [dimension, point], and each root is an upper triangle.
    """
    dimensions, count = points.shape
    density = np.zeros(count)
    along, squares, powers = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, count, _BLOCK):
        size, total = min(_BLOCK, count - start), density[start:]
        for component in range(len(centres)):
            for i in range(size):
                squares[i], powers[i] = 1.0, 1.0
            for row in range(dimensions):
                for i in range(size):
                    along[i] = 0.0
                for column in range(row, dimensions):
                    values = points[column, start:]
                    factor, centre = roots[component, row, column], centres[component, column]
                    for i in range(size):
                        along[i] += factor * (values[i] - centre)
                for i in range(size):
                    squares[i] += along[i] * along[i]
            for _ in range(power):
                for i in range(size):
                    powers[i] *= squares[i]
            height = heights[component]
            for i in range(size):
                total[i] += height / powers[i]
    return density
