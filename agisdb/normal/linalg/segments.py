"""Banded normal equations solved in overlapping segments (Lindegren et al. 2012, A&A 538, A78).

Each segment is the system of its own rows and `overlap` more on either side, of which only its own part
of the solution is kept. The inverse of a spline's normal matrix decays geometrically from the diagonal
(by 0.54 a knot for an evenly observed cubic), and so does the error with the overlap. To within that
error the solve is the symmetric positive semidefinite operator of the whole system.

A quaternion that turns within a knot interval decays more slowly. Agreement within 1 % of the uncertainty
takes an overlap of 12 knots at up to 5 degrees of spin a knot, and 16 at 15 degrees; there, symmetry to
1 % takes 24.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...udfs.linalg.cholesky import factorise_banded, inverse_band, solve_banded
from ...udfs.support.jit import Floats

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class _Segment(NamedTuple):
    rows: slice  # of the whole system, overlaps included
    kept: slice  # of `rows`
    factor: Floats


class SegmentedFactor:
    """Factors of band[i, k] = N[i, i + k], which is left as it is. Sizes are in rows; None is one segment."""

    def __init__(
        self, band: Floats, segment: int | None, overlap: int, tolerance: float, each: Each = map
    ) -> None:
        """``each`` maps a function over the segments, and may use threads."""
        if (segment is not None and segment < 1) or overlap < 0:
            raise InputError(
                f"Segments need a length above 0 and an overlap from 0, not {segment}, {overlap}"
            )
        size = max(len(band), 1)
        length = segment or size

        def factorised(start: int) -> _Segment:
            rows = slice(max(start - overlap, 0), start + length + overlap)
            factor = np.array(band[rows], dtype=np.float64, order="C")
            factorise_banded(factor, tolerance)
            return _Segment(rows, slice(start - rows.start, start - rows.start + length), factor)

        self._each = each
        self._segments = list(each(factorised, range(0, size, length)))
        pivots = np.concatenate([factor[kept, 0] for _, kept, factor in self._segments])
        self.undetermined = np.flatnonzero(pivots == 0.0)

    def solve(self, rhs: Floats) -> Floats:
        def solved(segment: _Segment) -> Floats:
            update = np.array(rhs[segment.rows], dtype=np.float64)
            solve_banded(segment.factor, update)
            return update[segment.kept]

        return np.concatenate(list(self._each(solved, self._segments)))

    def variances(self) -> Floats:
        """The band of the inverse, zero for the undetermined."""
        parts = self._each(lambda segment: inverse_band(segment.factor)[segment.kept], self._segments)
        return np.concatenate(list(parts))
