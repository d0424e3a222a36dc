"""What a posterior adds to a catalogue, and its table of samples."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...udfs.support.jit import Floats
from .prior import OrbitPrior
from .result import SUMMARISED, Posterior

PERCENTS = (16, 50, 84)
POOR_BELOW_ESS = 200.0
EVIDENT_ABOVE = 5.0  # The logarithm of a Bayes factor.
# A posterior reaches a limit if this share of it is within so many of its half-widths of the limit.
AT_LIMIT_SHARE, AT_LIMIT_WITHIN = 0.02, 0.25
SAMPLES = 500  # For each source.
SAMPLED = (
    *SUMMARISED,
    "t_periastron",
    "arg_periastron",
    "pos_ascending_node",
    "rv_jitter",
    "rv_amplitude_ratio",
)
POSTERIOR_COLUMNS = pa.schema(
    [
        *((f"{name}_p{percent}", pa.float64()) for name in SUMMARISED for percent in PERCENTS),
        ("log_bayes_factor", pa.float64()),
        ("posterior_ess", pa.float64()),
        ("flag_posterior_poor", pa.bool_()),
        ("flag_posterior_at_limit", pa.bool_()),
        ("flag_posterior_misfit", pa.bool_()),
        ("posterior_rv_tied", pa.bool_()),
    ]
)
SAMPLE_LISTS = pa.schema(
    [("source_id", pa.int64()), *((name, pa.list_(pa.field("l", pa.float64()))) for name in SAMPLED)]
)
FAILED = {"posterior_ess": 0.0, "flag_posterior_poor": True}


def _is_at_limit(values: Floats, weights: Floats, percentiles: Floats, limits: tuple[float, float]) -> bool:
    near = min((percentiles[-1] / percentiles[0]) ** (AT_LIMIT_WITHIN / 2), 1.2)
    return bool(weights @ ((values < limits[0] * near) | (values > limits[1] / near)) > AT_LIMIT_SHARE)


def row_of(posterior: Posterior, prior: OrbitPrior) -> dict[str, Any]:
    """An infinite percentile, of the mass function of a star with no distance, is left out."""
    found = {name: posterior.percentiles(name, PERCENTS) for name in SUMMARISED}
    row: dict[str, Any] = {
        f"{name}_p{percent}": value
        for name, values in found.items()
        for percent, value in zip(PERCENTS, values, strict=True)
        if np.isfinite(value)
    }
    is_at_limit = any(
        _is_at_limit(posterior.elements[name], posterior.weighted.weights, found[name], limits)
        for name, limits in (("period", prior.periods), ("semi_major_axis", prior.sizes))
    )
    if posterior.node_rad is not None:
        row |= {
            "flag_posterior_misfit": posterior.is_misfit,
            "posterior_rv_tied": posterior.amplitude_ratio is None,
        }
    return row | {
        "log_bayes_factor": posterior.log_bayes_factor,
        "posterior_ess": posterior.ess,
        "flag_posterior_poor": posterior.ess < POOR_BELOW_ESS,
        "flag_posterior_at_limit": is_at_limit and posterior.log_bayes_factor > EVIDENT_ABOVE,
    }


def one_row_each(lists: pa.Table) -> pa.Table:
    """The samples, from a table of ``SAMPLE_LISTS``. What is not finite becomes null."""
    ids = np.repeat(lists["source_id"].to_numpy(), SAMPLES)
    columns = (lists[name].combine_chunks().flatten().to_numpy(zero_copy_only=False) for name in SAMPLED)
    return pa.table([ids, *(pa.array(each, mask=~np.isfinite(each)) for each in columns)], lists.column_names)
