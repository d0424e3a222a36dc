"""Plots as a picture file, for the command line."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arguments import refuse_unwritable
from ..errors import InputError
from ..query.export import refuse_database_folder
from . import document

SUFFIXES = (".png", ".pdf", ".svg")
PANEL_INCHES, DPI = (6.0, 4.2), 110
LARGE_ROWS = 2
Plot = Callable[[Axes], object]


def check_path(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name of a picture ends in one of {', '.join(SUFFIXES)}")
    refuse_database_folder(path)
    refuse_unwritable(path)


def drawn(plots: Sequence[Plot], format: str, dpi: int = DPI, large: Plot | None = None) -> bytes:
    """Two side by side. A ``large`` one comes below them, and fills the width."""
    columns, rows = min(len(plots), 2), -(-len(plots) // 2)
    all_rows = rows + LARGE_ROWS * (large is not None)
    figure = Figure((PANEL_INCHES[0] * columns, PANEL_INCHES[1] * all_rows), dpi)
    # Fixed margins, in inches: a layout engine would draw the figure twice.
    width, height = figure.get_size_inches()
    bottom = 0.6 if large is None else 0.9
    figure.subplots_adjust(
        0.95 / width, bottom / height, 1 - 0.85 / width, 1 - 0.4 / height, wspace=0.32, hspace=0.32
    )
    for place, draw in enumerate(plots, 1):
        draw(figure.add_subplot(all_rows, columns, place))
    if large is not None:
        large(figure.add_subplot(all_rows, columns, (rows * columns + 1, all_rows * columns)))
    figure.savefig(content := io.BytesIO(), format=format)
    return content.getvalue()


def write(plots: Sequence[Plot], path: Path, large: Plot | None = None) -> None:
    document.write(drawn(plots, path.suffix[1:].lower(), large=large), path)
