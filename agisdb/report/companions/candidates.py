"""The report's table of the sources that are not single, and the figures of the first of them."""

import base64
from functools import partial

from .. import pictures
from ..reader import Reader
from ..tables import Table, number
from .orbit import chosen
from .vetting import panels_of

MOST_ROWS, MOST_DRAWN = 1000, 12
DPI = 80
_NUMBERS = {
    "significance": "Significance",
    "period": "Period [d]",
    "eccentricity": "Eccentricity",
    "semi_major_axis": "Size [mas]",
    "parallax": "Parallax [mas]",
    "mass_function": "Mass function [M☉]",
    "period_2": "Second period [d]",
    "uwe": "UWE",
    "rival_delta_chi2": "Rival's Δχ²",
}


def _flags(row: dict) -> str:
    raised = (
        name for name, value in row.items() if value is True and name.startswith(("flag_", "variability_"))
    )
    return ", ".join(name.removeprefix("flag_").replace("_", " ") for name in raised)


def _figure(reader: Reader, source_id: int) -> str:
    plots = [partial(draw, reader, source_id=source_id) for draw in panels_of(chosen(reader, source_id))]
    return base64.b64encode(pictures.drawn(plots, "png", DPI)).decode()


def candidates(reader: Reader) -> Table:
    reader.require(reader.state.has("orbits"), "orbits")
    found = reader.step("orbits/candidates", count=MOST_ROWS).to_pylist()
    rows = [
        [
            str(row["source_id"]),
            row["solution_type"],
            *(number(row[name]) for name in _NUMBERS),
            row["rival"] or "–",
            _flags(row),
        ]
        for row in found
    ]
    title = "Candidates" + f": the {MOST_ROWS:,} most significant" * (len(rows) == MOST_ROWS)
    figures = {str(row["source_id"]): _figure(reader, row["source_id"]) for row in found[:MOST_DRAWN]}
    return Table(
        title,
        ["Source", "Type", *_NUMBERS.values(), "Rival", "Flags"],
        rows,
        is_sortable=True,
        figures=figures,
    )
