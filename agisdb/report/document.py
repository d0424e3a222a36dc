"""An HTML page with its pictures inside, and its file."""

import base64
import hashlib
import io
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..arguments import refuse_unwritable
from ..errors import AgisError, InputError
from . import tables

SIZE_INCHES, DPI = (6.4, 4.0), 200  # twice the pixels that the page gives a picture at most
# Fixed margins: a layout engine would draw each figure twice.
PLOT = {"left": 0.125, "right": 0.96, "bottom": 0.13, "top": 0.91}
MAP = {"left": 0.03, "right": 0.99, "bottom": 0.12, "top": 0.91}


class Picture(NamedTuple):
    title: str
    caption: str
    png_base64: str


class Section(NamedTuple):
    title: str
    pictures: list[Picture]
    tables: list[tables.Table]
    notes: Sequence[str] = ()


def picture(draw: Callable[[Axes], None], caption: str, margins: dict[str, float] = PLOT) -> Picture:
    figure, png = Figure(SIZE_INCHES, DPI), io.BytesIO()
    figure.set_layout_engine("none")
    ax = figure.subplots(gridspec_kw=margins)
    draw(ax)
    FigureCanvasAgg(figure).print_png(png, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Picture(ax.get_title(), caption, base64.b64encode(png.getvalue()).decode())


@cache
def templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    # A page may run this one script, which its security policy names by the hash.
    script = (Path(__file__).parent / "templates" / "sorting.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals |= {"sorting_script": script, "sorting_hash": f"sha256-{digest}"}
    return environment


def check_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a report ends in .html")
    refuse_unwritable(path)


def write(content: bytes, path: Path) -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        raise AgisError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
