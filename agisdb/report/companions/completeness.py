"""The plot of a completeness map."""

import pyarrow as pa
from matplotlib.axes import Axes

from ...errors import InputError


def completeness(ax: Axes, table: pa.Table, level: str | None) -> None:
    raise InputError("map must be the table of that name which completeness returns")
