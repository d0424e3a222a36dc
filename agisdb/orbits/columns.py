"""The columns that ``orbit`` and ``auto`` add to a catalogue."""

from typing import Any, get_type_hints

import numpy as np
import pyarrow as pa

from ..udfs.orbits.refinement import MAX_ECCENTRICITY
from ..udfs.support.jit import Floats, Ints
from .elements import Elements, correlations, elements_of, error_of
from .joint.report import VelocityFit
from .search import N_PARAMETERS, Minima
from .solution import Solution
from .terms import RIVALS

NEARLY_AS_GOOD = 9.0  # A rise of chi-square, in units of the reduced one if that is above 1.
OPEN_ENDED = 16.0  # The same for the longest period, which stands for a wide range of them.
LINE_WITHIN_ERRORS = 3.0
_LIST = pa.list_(pa.field("l", pa.float64()))  # The items are named as DuckDB names them.
_TYPES = {int: pa.int32(), float: pa.float64(), str: pa.string(), bool: pa.bool_(), list[float]: _LIST}
_OF_ANY_ORBIT = [
    *((name + suffix, pa.float64()) for name in Elements._fields for suffix in ("", "_error")),
    *((name, pa.float64()) for name in ("significance", "false_alarm_probability", "second_period")),
    *(
        (f"flag_{name}", pa.bool_())
        for name in ("period_ambiguous", "period_unbounded", "eccentricity_unbounded")
    ),
]
# Those whose names start with "stored" serve the views of residuals, and are not shown.
ORBIT_COLUMNS = pa.schema(
    [
        ("source_id", pa.int64()),
        ("solution_type", pa.string()),
        *_OF_ANY_ORBIT,
        ("corr_vec", _LIST),
        ("campbell_corr_vec", _LIST),
        *((name, _TYPES[kind]) for name, kind in get_type_hints(VelocityFit).items()),
        ("n_orbits", pa.int32()),
        ("n_parameters", pa.int32()),
        ("rival", pa.string()),
        ("rival_delta_chi2", pa.float64()),
        ("flag_rival", pa.bool_()),
        ("flag_poor_fit", pa.bool_()),
        ("flag_prior_only", pa.bool_()),
        ("variability_untested", pa.bool_()),
        ("n_transits_with_flux", pa.int32()),
        *((f"{name}_2", kind) for name, kind in _OF_ANY_ORBIT),
        *(
            (name + suffix, pa.float64())
            for kind in RIVALS
            for name in kind.COLUMNS
            for suffix in ("", "_error")
        ),
        ("stored_terms", pa.string()),
    ]
)


def table_of(columns: dict[str, Any], count: int) -> pa.Table:
    """With all the ``ORBIT_COLUMNS``: null where one is not given, and for NaN."""
    arrays = [
        pa.nulls(count, field.type)
        if (given := columns.get(field.name)) is None
        else given
        if isinstance(given, pa.Array | pa.ChunkedArray)
        else pa.array(given, field.type, from_pandas=True)
        for field in ORBIT_COLUMNS
    ]
    return pa.table(arrays, schema=ORBIT_COLUMNS)


def by_column(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row.get(name) for row in rows] for name in {name for row in rows for name in row}}


def completed(stored: pa.Table) -> pa.Table:
    """A table of format 3, in which a source has one orbit or none, with the later columns."""
    if "n_orbits" in stored.column_names:
        return stored
    has_orbit = stored["period"].is_valid().to_numpy()
    counts = {
        "n_orbits": has_orbit.astype(np.int32),
        "n_parameters": np.where(has_orbit, N_PARAMETERS, np.nan),
    }
    return table_of(dict(zip(stored.column_names, stored.columns, strict=True)) | counts, len(stored))


def _lists(matrix: Floats) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1]).cast(_LIST)


def orbit_columns(
    solution: Solution, minima: Minima, n_transits: Ints, periods: tuple[float, float]
) -> dict[str, Any]:
    """Of one orbit of each source. ``variability_untested`` says only that it looks like a line."""
    elements = elements_of(solution)
    errors = Elements._make(each._replace(value=error_of(each.gradient, solution)) for each in elements)
    period, period_error = elements.period.value, errors.period.value
    unit = np.maximum(1, minima.chi2 / (n_transits - N_PARAMETERS))
    nearly = minima.chi2 + NEARLY_AS_GOOD * unit
    at_limit = np.isclose(period[:, None], periods, rtol=1e-5).any(axis=1)
    is_radial = elements.eccentricity.value + errors.eccentricity.value > MAX_ECCENTRICITY
    numbers = [
        *(each.value for pair in zip(elements, errors, strict=True) for each in pair),
        elements.semi_major_axis.value / errors.semi_major_axis.value,
        minima.false_alarm_probability,
        np.where(minima.chi2_rival < nearly, 1 / minima.rival_frequency, np.nan),
        minima.chi2_rival < nearly,
        (minima.chi2_longest < minima.chi2 + OPEN_ENDED * unit) | at_limit | (3 * period_error > period),
        is_radial,
    ]
    from_edge_on = np.abs(elements.inclination.value - 90)
    return {name: values for (name, _), values in zip(_OF_ANY_ORBIT, numbers, strict=True)} | {
        "corr_vec": _lists(correlations(elements, list(elements[3:7]), solution)),
        "campbell_corr_vec": _lists(correlations(elements, list(elements[7:11]), solution)),
        "variability_untested": is_radial
        | (from_edge_on < np.maximum(LINE_WITHIN_ERRORS * errors.inclination.value, 1)),
    }
