"""The inner loops of the grid: sums over transits for eight trial orbits at once, kept in registers.

Each transit looks up eight values of x and eight of y, side by side in two tables. Single precision
throughout; there is no bounds check.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..support.lanes import LANES, Code

TRIALS = 64  # the length of a row of sums


def _sums(n_factors: int, quadratic: bool) -> Any:
    """``(out, at, factors, x, y, start, places)``: for each function u and each factor c, in that order,
    a row of ``out`` from ``at`` gets the sum over i of factors[i, c] u[start + places[i] + lane].

    The functions are x and y, or else x², x y and y².
    """

    def generate(*arguments: Any) -> None:
        code = Code(*arguments)
        out, at, factors, xs, ys, start, places = code.args
        builder, zeros = code.builder, ir.Constant(ir.VectorType(ir.FloatType(), LANES), [0.0] * LANES)
        totals = [code.variable(zeros) for _ in range(n_factors * (2 + quadratic))]
        with code.loop(places.size) as transit:
            place = builder.add(start, code.element(places, transit))
            x, y = code.load(xs, place, LANES), code.load(ys, place, LANES)
            functions = [code.product(x, x), code.product(x, y), code.product(y, y)] if quadratic else [x, y]
            for c in range(n_factors):
                factor = code.element(factors, code.plus(code.times(transit, n_factors), c))
                for total, values in zip(totals[c::n_factors], functions, strict=True):
                    term = code.product(code.splat(factor, LANES), values)
                    builder.store(code.total(builder.load(total), term), total)
        for row, total in enumerate(totals):
            code.store(builder.load(total), out, code.plus(at, row * TRIALS))

    def typed(typing: Any, out: Any, at: Any, factors: Any, x: Any, y: Any, start: Any, places: Any) -> Any:
        assert places.dtype == types.int64
        return types.void(out, types.intp, factors, x, y, types.intp, places), generate

    return intrinsic(typed)


linear_sums, quadratic_sums = _sums(6, False), _sums(3, True)
