"""``Knots.pieces`` and ``Knots.spread`` for the inner steps of a solve, where NumPy's would cost too much."""

from ..support.jit import Floats, Ints, Singles, kernel


@kernel
def to_pieces(basis: Floats, first: Ints, coefficients: Singles, out: Singles) -> None:
    """Add to out[interval, power], whose rows may be longer than the coefficients'."""
    order = basis.shape[1]
    for interval in range(len(first)):
        for power in range(order):
            target = out[interval, power]
            for j in range(order):
                source, factor = coefficients[first[interval] + j], basis[interval, power, j]
                for k in range(len(source)):
                    target[k] += factor * source[k]


@kernel
def spread_pieces(basis: Floats, first: Ints, intervals: Ints, sums: Singles, out: Floats) -> None:
    """Add the transpose of ``to_pieces``, given the sums of some intervals."""
    order = basis.shape[1]
    for row, interval in enumerate(intervals):
        for j in range(order):
            target = out[first[interval] + j]
            for power in range(order):
                source, factor = sums[row, power], basis[interval, power, j]
                for k in range(len(target)):
                    target[k] += factor * source[k]


@kernel
def add_rows(total: Floats | Singles, places: Ints, part: Singles) -> None:
    """total[places] += part."""
    for k in range(len(places)):
        target, source = total[places[k]], part[k]
        for j in range(len(source)):
            target[j] += source[j]
