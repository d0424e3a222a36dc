"""What a posterior adds to a catalogue, and its table of samples."""

from typing import Any

import numpy as np
import pyarrow as pa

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
    ]
)
SAMPLE_LISTS = pa.schema(
    [("source_id", pa.int64()), *((name, pa.list_(pa.field("l", pa.float64()))) for name in SAMPLED)]
)
FAILED = {"posterior_ess": 0.0, "flag_posterior_poor": True}


def _is_at_limit(posterior: Posterior, name: str, limits: tuple[float, float]) -> bool:
    logarithms = np.log(posterior.elements[name])
    low, high = np.log(posterior.percentiles(name, PERCENTS))[[0, -1]]
    near = min(AT_LIMIT_WITHIN * (high - low) / 2, 0.2)
    is_near = (logarithms < np.log(limits[0]) + near) | (logarithms > np.log(limits[1]) - near)
    return bool(posterior.weighted.weights[is_near].sum() > AT_LIMIT_SHARE)


def row_of(posterior: Posterior, prior: OrbitPrior) -> dict[str, Any]:
    """An infinite percentile, of the mass function of a star with no distance, is left out."""
    row: dict[str, Any] = {
        f"{name}_p{percent}": value
        for name in SUMMARISED
        for percent, value in zip(PERCENTS, posterior.percentiles(name, PERCENTS), strict=True)
        if np.isfinite(value)
    }
    is_at_limit = _is_at_limit(posterior, "period", prior.periods)
    is_at_limit |= _is_at_limit(posterior, "semi_major_axis", prior.sizes)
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
