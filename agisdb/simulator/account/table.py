"""The settings of a simulation, as its database keeps them."""

import json
import math

import pyarrow as pa

from ...advice import flattened
from ..recipe import Recipe


def settings_table(recipe: Recipe) -> pa.Table:
    """The view ``simulation``: every setting as it was used, and what follows from them."""
    focal_length_mm = 1000 * recipe.settings.instrument.focal_length_m
    own = recipe.simulation.model_dump(mode="json") | {
        "sources": recipe.n_sources,
        "scale": recipe.scale,
    }
    actual = {
        "field_width_deg": math.degrees(recipe.layout.width_mm / focal_length_mm),
        "spin_arcsec_s": 3600 * math.degrees(recipe.law.spin_rad_s),
    }
    values = flattened({"actual": actual, "simulation": own, **recipe.settings.model_dump(mode="json")})
    texts = [None if value is None else json.dumps(value, ensure_ascii=False) for value in values.values()]
    return pa.table({"name": list(values), "value": texts})
