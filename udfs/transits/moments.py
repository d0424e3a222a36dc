"""The blocks' own normal matrices, for a table whose rows are all that there is."""

import numpy as np

from ..support.jit import Floats, Ints, Singles, kernel
from .layout import BASIS_SLOT, CELL_SLOT, FULL_SCALE, GRADIENT_SCALE, Table
from .product import U, rows_of


@kernel
def add_moments(interval: Ints, weight: Singles, attitude: Ints, moments: Floats) -> None:
    """From rows of three angles, each at one instant, to the moments of ``assemble_band``."""
    count, flat = U(moments.shape[2]), moments.reshape(-1)
    width, products = count // U(2) + U(2), np.zeros(12)
    for row in range(U(len(weight))):
        x = attitude[row * width] / FULL_SCALE
        gradient = (row + U(1)) * width - U(3)
        for low in range(U(3)):
            weighted = weight[row] / GRADIENT_SCALE**2 * attitude[gradient + low]
            for high in range(low, U(3)):
                products[low * (U(7) - low) // U(2) + high] = weighted * attitude[gradient + high]
        for four in range(U(3)):
            at = (U(interval[row]) * U(3) + four) * count * U(4)
            a, b = products[U(4) * four], products[U(4) * four + U(1)]
            c, d = products[U(4) * four + U(2)], products[U(4) * four + U(3)]
            for _ in range(count):
                flat[at] += a
                flat[at + U(1)] += b
                flat[at + U(2)] += c
                flat[at + U(3)] += d
                a, b, c, d = a * x, b * x, c * x, d * x
                at += U(4)


@kernel
def add_cell_products(table: Table, functions: Ints, products: Floats) -> None:
    """For an effect with these functions, products[parameter, k] pairs it with its cell's function k."""
    at, width = 0, len(functions)
    cells, values = table.cell[functions[0, CELL_SLOT]], np.ones(width)
    basis, weight = table.basis, table.weight  # Taken out of the tuple once, they need no reference counts.
    for source in range(len(table.n_rows)):
        start, stop = rows_of(functions[0], table.n_along[source], table.n_rows[source])
        for row in range(np.uint64(at) + start, np.uint64(at) + stop):
            for j in range(width):
                if functions[j, BASIS_SLOT] >= 0:
                    values[j] = basis[np.uint64(functions[j, BASIS_SLOT]), row]
            for j in range(np.uint64(width)):
                weighted = weight[row] * values[j]
                for k in range(np.uint64(width)):
                    products[cells[row] + j, k] += weighted * values[k]
        at += table.n_rows[source]
