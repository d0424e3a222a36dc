"""The blocks' own normal matrices, for a table whose rows are all that there is."""

import numpy as np

from ..support.jit import Floats, Ints, Singles, kernel
from .layout import BASIS_SLOT, CELL_SLOT, FULL_SCALE, GRADIENT_SCALE, Table
from .product import rows_of


@kernel
def add_moments(interval: Ints, weight: Singles, attitude: Ints, moments: Floats) -> None:
    """From rows of three angles, each at one instant, to the moments of ``assemble_band``."""
    powers = np.zeros(moments.shape[2])
    width = len(powers) // 2 + 2
    for row in range(len(weight)):
        x, gradient = attitude[row * width] / FULL_SCALE, (row + 1) * width - 3
        powers[0] = weight[row] / GRADIENT_SCALE**2
        for power in range(1, len(powers)):
            powers[power] = powers[power - 1] * x
        for low in range(3):
            for high in range(low, 3):
                place = low * (7 - low) // 2 + high
                product = np.float64(attitude[gradient + low]) * attitude[gradient + high]
                for power in range(len(powers)):
                    moments[interval[row], place // 4, power, place % 4] += product * powers[power]


@kernel
def add_cell_products(table: Table, functions: Ints, products: Floats) -> None:
    """For an effect with these functions, products[parameter, k] pairs it with its cell's function k."""
    at, width = 0, len(functions)
    cells, values = table.cell[functions[0, CELL_SLOT]], np.ones(width)
    for source in range(len(table.n_rows)):
        start, stop = rows_of(functions[0], table.n_along[source], table.n_rows[source])
        for row in range(np.uint64(at) + start, np.uint64(at) + stop):
            for j in range(width):
                if functions[j, BASIS_SLOT] >= 0:
                    values[j] = table.basis[np.uint64(functions[j, BASIS_SLOT]), row]
            for j in range(np.uint64(width)):
                weighted = table.weight[row] * values[j]
                for k in range(np.uint64(width)):
                    products[cells[row] + j, k] += weighted * values[k]
        at += table.n_rows[source]
