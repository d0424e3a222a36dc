"""The columns that ``orbit`` and ``auto`` add to a catalogue."""

from typing import get_type_hints

import numpy as np
import pyarrow as pa

from ...udfs.orbits.refinement import MAX_ECCENTRICITY
from ...udfs.support.jit import Floats, Ints
from .elements import Elements, correlations, elements_of, error_of
from .joint import VelocityFit
from .search import N_PARAMETERS, Minima
from .solution import Solution

NEARLY_AS_GOOD = 9.0  # a rise of chi-square, in units of the reduced one if that is above 1
_LIST = pa.list_(pa.float64())
_TYPES = {int: pa.int32(), float: pa.float64(), str: pa.string(), bool: pa.bool_(), list[float]: _LIST}
VELOCITY_COLUMNS = pa.schema((name, _TYPES[kind]) for name, kind in get_type_hints(VelocityFit).items())
ORBIT_COLUMNS = pa.schema(
    [
        *((name + suffix, pa.float64()) for name in Elements._fields for suffix in ("", "_error")),
        *((name, pa.float64()) for name in ("significance", "false_alarm_probability", "second_period")),
        *(
            (f"flag_{name}", pa.bool_())
            for name in ("period_ambiguous", "period_unbounded", "eccentricity_unbounded")
        ),
        ("corr_vec", _LIST),
        ("campbell_corr_vec", _LIST),
        *VELOCITY_COLUMNS,
    ]
)


def _lists(matrix: Floats) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1]).cast(_LIST)


def orbit_columns(
    solution: Solution,
    minima: Minima,
    n_transits: Ints,
    joint: dict[int, VelocityFit],
    periods: tuple[float, float],
) -> pa.Table:
    elements = elements_of(solution)
    errors = Elements._make(each._replace(value=error_of(each.gradient, solution)) for each in elements)
    period, period_error = elements.period.value, errors.period.value
    nearly = minima.chi2 + NEARLY_AS_GOOD * np.maximum(1, minima.chi2 / (n_transits - N_PARAMETERS))
    at_limit = np.isclose(period[:, None], periods, rtol=1e-5).any(axis=1)
    numbers = [
        *(each.value for pair in zip(elements, errors, strict=True) for each in pair),
        elements.semi_major_axis.value / errors.semi_major_axis.value,
        minima.false_alarm_probability,
        np.where(minima.chi2_rival < nearly, 1 / minima.rival_frequency, np.nan),
        minima.chi2_rival < nearly,
        (minima.chi2_longest < nearly) | at_limit | (3 * period_error > period),
        elements.eccentricity.value + errors.eccentricity.value > MAX_ECCENTRICITY,
    ]
    thiele_innes, campbell = list(elements[3:7]), list(elements[7:11])
    rows = [joint[place]._asdict() if place in joint else {} for place in range(len(period))]
    return pa.table(
        [
            *(pa.array(each, from_pandas=True) for each in numbers),
            *(_lists(correlations(elements, four, solution)) for four in (thiele_innes, campbell)),
            *pa.Table.from_pylist(rows, VELOCITY_COLUMNS).columns,
        ],
        schema=ORBIT_COLUMNS,
    )
