"""The report: one HTML page with its pictures inside."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes

from ..query.session import Session
from ..query.status import Status
from . import convergence, document, focal_plane, instrument, sky, source, tables
from .companions.candidates import candidates
from .document import MAP, PLOT, Picture, Section, templates
from .reader import Absent, Reader

_TRACK = {**PLOT, "right": 0.88}
_FOOTNOTE = (
    "RSE is the robust scatter estimate, 0.390152 times the range from the 10th to the 90th percentile. "
    "UWE is the unit weight error, and RA* is RA cos Dec."
)
_SAMPLED = " Errors and uncertainties, and the counts beside them, are from a sample of one source in {}."


class Panel(NamedTuple):
    draw: Callable[[Reader, Axes], None]
    caption: str
    sampled: str = ""  # what a large database is sampled by: sources or regions
    margins: dict[str, float] = PLOT


_CONTENTS: dict[str, tuple[list[Panel], list[Callable[[Reader], tables.Table]]]] = {
    "Convergence": (
        [
            Panel(
                convergence.convergence, "Updates should end far below the errors. New weights make a bump."
            ),
            Panel(
                convergence.update_histogram,
                "A shift from zero is a parallax zero point on the move.",
                "sources",
            ),
        ],
        [tables.iterations],
    ),
    "Sky": (
        [
            Panel(sky.density_map, "Hammer-Aitoff projection. Grey pixels are empty.", "", MAP),
            Panel(sky.update_map, "Large patches are the errors that are slowest to go.", "sources", MAP),
            Panel(sky.error_map, "Patterns here are systematic errors.", "sources", MAP),
            Panel(sky.uncertainty_map, "Set by the scanning law and the magnitudes.", "sources", MAP),
        ],
        [],
    ),
    "Precision": (
        [
            Panel(
                convergence.by_magnitude,
                "Formal uncertainties leave out those of attitude and calibration.",
                "sources",
            ),
            Panel(
                convergence.error_histogram,
                "A width above 1 is error that the formal uncertainty omits.",
                "sources",
            ),
        ],
        [tables.biases, tables.errors, tables.uncertainties, tables.failures],
    ),
    "Attitude": (
        [
            Panel(instrument.attitude_errors, "Rotations about the satellite's axes; z is the spin axis."),
            Panel(instrument.attitude_correction, "What the solution adds to the archive's attitude."),
            Panel(
                instrument.attitude_noise,
                "Scatter that the attitude spline does not follow. Peaks are disturbances.",
            ),
        ],
        [tables.frame],
    ),
    "Instrument": (
        [
            Panel(
                focal_plane.focal_plane,
                "A pattern is an effect that the calibration lacks. Pixel columns run upwards.",
                "regions",
            ),
            Panel(
                partial(focal_plane.focal_plane, statistic="scatter"),
                "Near 1 where the uncertainties, with their excess noise, are right.",
                "regions",
            ),
            Panel(instrument.basic_angle, "Preceding minus following field, in each calibration interval."),
            Panel(convergence.gamma, "The strength of light deflection: γ = 1 in general relativity."),
        ],
        [tables.calibration, tables.global_parameters],
    ),
    "Orbits": ([], [candidates]),
    "One source": (
        [
            Panel(
                source.track,
                "Each transit lies off the fitted track by its residual, along scan.",
                "",
                _TRACK,
            ),
            Panel(source.source_residuals, "Observed minus computed, and the weighted mean of each transit."),
        ],
        [],
    ),
}


def _nothing_to_see(reader: Reader, panel: Panel) -> str | None:
    """What stands in place of a plot that would show zeros, or rounding noise as if it were a pattern."""
    if panel.draw in (convergence.update_histogram, sky.update_map):
        reader.require_iterating()
        if reader.updates_are_rounding:
            return "The last parallax updates are rounding noise, and are not drawn."
    if panel.draw in (convergence.error_histogram, sky.error_map) and reader.errors_are_rounding:
        return "The parallax errors are under 0.01 µas, which is rounding noise, and are not drawn."
    if panel.draw is instrument.attitude_noise and instrument.noise_is_zero(reader):
        return "The excess attitude noise is zero throughout."
    return None


def _sampling(reader: Reader, sampled: str) -> str:
    if sampled == "sources" and reader.stride > 1:
        return f" From a sample of one source in {reader.stride:,}."
    if sampled == "regions" and reader.regions != ["true"]:
        taken, total = len(reader.regions), len(reader.state.partitions)
        return f" From a sample: the sources of {taken} of {total:,} partitions."
    return ""


def _picture(reader: Reader, panel: Panel) -> Picture:
    drawn = document.picture(partial(panel.draw, reader), panel.caption, panel.margins)
    return drawn._replace(caption=panel.caption + _sampling(reader, panel.sampled))


def _sections(reader: Reader) -> Iterator[Section]:
    for title, (panels, makers) in _CONTENTS.items():
        notes: list[str] = []
        section = Section(title, [], [], notes)
        for panel in panels:
            with suppress(Absent):
                if note := _nothing_to_see(reader, panel):
                    notes.append(note)
                else:
                    section.pictures.append(_picture(reader, panel))
        for make in makers:
            with suppress(Absent):
                if (table := make(reader)).rows:
                    section.tables.append(table)
        if section.pictures or section.tables or notes:
            yield section


def render(session: Session, version: str | None = None) -> bytes:
    """With a version, the page asks its server for newer ones."""
    reader, status = Reader(session), Status.of(session.state)
    html = (
        templates()
        .get_template("report.html")
        .render(
            name=reader.state.root.name,
            subtitle=f"{reader.state.notes['kind'].capitalize()}, {tables.progress(reader)}",
            progress=tables.progress(reader),
            headline=tables.headline(reader, status),
            cautions=status.cautions,
            notice=status.scaling.notice if status.scaling else "",
            sections=list(_sections(reader)),
            footnote=_FOOTNOTE + (_SAMPLED.format(reader.stride) if reader.stride > 1 else ""),
            version=version,
        )
    )
    return html.encode(errors="replace")


def write_report(session: Session, path: Path) -> None:
    document.check_path(path)
    document.write(render(session), path)
