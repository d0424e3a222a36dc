"""A mock catalogue: the truth, plus one draw of a forecast's errors."""

import numpy as np
import pyarrow as pa

from ..models.catalogue_columns import PARAMETERS, with_floats
from ..models.sources import columns_of, moved, state_of
from ..simulator.recipe import Recipe
from ..simulator.streams import stream
from ..udfs.support.jit import Floats
from .transits import Design


def own_errors(recipe: Recipe, covariance: Floats) -> Floats:
    """[source, 5], with these covariances. A source without a solution has a covariance of zero."""
    sizes, axes = np.linalg.eigh(covariance)
    normal = stream(recipe.noise_seed, "draw").standard_normal(sizes.shape)
    return np.einsum("nij,nj->ni", axes, normal * np.sqrt(np.maximum(sizes, 0.0)))


def mock_catalogue(design: Design, forecast: pa.Table, errors: Floats) -> pa.Table:
    """The forecast with the five parameters, and the truth beside them. Errors of NaN leave them null."""
    truth = pa.concat_tables(draw() for draw in design.partitions())
    drawn, is_solved = columns_of(moved(state_of(truth), np.nan_to_num(errors))), np.isfinite(errors[:, 0])
    columns = {name: np.where(is_solved, drawn[name], np.nan) for name in PARAMETERS}
    return with_floats(forecast, columns | {f"true_{name}": truth[name].to_numpy() for name in PARAMETERS})
