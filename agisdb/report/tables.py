"""The report's tables and headline figures, as text."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..query.status import Status
from .reader import Reader
from .style import PARAMETERS


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    folded: bool = False
    is_sortable: bool = False
    figures: Mapping[str, str] = MappingProxyType({})  # By the first cell of a row: a PNG, in base 64.


def number(value: float | None, scale: float = 1.0, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    value *= scale
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"
    return (text if value else "0").replace("-", "−")


def headline(reader: Reader, status: Status) -> list[tuple[str, str]]:
    facts = [("Sources", f"{reader.n_sources:,}"), ("CCD observations", f"{reader.n_observations:,}")]
    for last in reader.iterations.to_pylist()[-1:]:
        facts.append(("Solved", f"{reader.total('n_sources', 'ok'):,}"))
        facts.append(("Primary", f"{reader.total('n_primary'):,}"))
        if last["parallax_update_rse"] is not None:
            facts.append(("Parallax updates, RSE", f"{number(last['parallax_update_rse'], 1e3, 2)} µas"))
    if status.result and (counts := status.result.solution_types):
        facts.append(("With an orbit", f"{counts.get('orbit', 0):,}"))
        facts.append(("Accelerating", f"{counts.get('7p', 0) + counts.get('9p', 0):,}"))
    if status.result and status.result.uwe is not None:
        facts.append(("UWE, median", number(status.result.uwe)))
    if reader.has_truth and reader.total("n_sources", "ok"):
        (spread,) = reader.step("spread", view="errors", column="delta_parallax").to_pylist()
        facts.append(("Parallax bias, median", f"{number(spread['median'], 1e3)} µas"))
        facts.append(("Parallax errors, RSE", f"{number(spread['rse'], 1e3)} µas"))
    return facts


def progress(reader: Reader) -> str:
    for last in reader.iterations.to_pylist()[-1:]:
        return f"iteration {last['iteration']}: {last['stop_reason'] or 'not finished'}"
    return "not solved"


def iterations(reader: Reader) -> Table:
    header = [
        "Iteration",
        "Step",
        "Blocks",
        "Weights",
        "Seconds",
        "Objective",
        "Parallax updates [µas]",
        "Stop",
    ]
    rows = [
        [
            *(str(row[name]) for name in ("iteration", "step", "blocks", "weights")),
            number(row["seconds"], digits=2),
            number(row["objective"], digits=9),
            number(row["parallax_update_rse"], 1e3),
            row["stop_reason"] or "",
        ]
        for row in reader.iterations.to_pylist()
    ]
    return Table("All iterations", header, rows, folded=True)


def _by_magnitude(title: str, ratio: str, found: list[dict[str, Any]]) -> Table:
    header = ["G [mag]", "Sources", *(f"{name} [µas{per}]" for name, per in PARAMETERS.values()), ratio]
    rows = [
        [
            "unknown" if row["magnitude"] is None else f"{row['magnitude']:g} to {row['magnitude'] + 1:g}",
            f"{row['n']:,}",
            *(number(row[name], 1e3) for name in PARAMETERS),
            number(row["ratio"]),
        ]
        for row in found
    ]
    return Table(title, header, rows)


def errors(reader: Reader) -> Table:
    reader.require_truth()
    found = reader.step("errors_by_magnitude", statistic="rse").to_pylist()
    return _by_magnitude("Scatter by magnitude (RSE of the errors)", "Normalised parallax", found)


def biases(reader: Reader) -> Table:
    reader.require_truth()
    found = reader.step("errors_by_magnitude", statistic="median").to_pylist()
    return _by_magnitude("Bias by magnitude (median error)", "Normalised parallax", found)


def uncertainties(reader: Reader) -> Table:
    found = reader.step("uncertainties_by_magnitude").to_pylist()
    return _by_magnitude("Formal uncertainties by magnitude (median)", "UWE", found)


def failures(reader: Reader) -> Table:
    reader.require(reader.state.iteration, "iteration")
    found = [row for row in reader.step("census").to_pylist() if row["status"] != "ok"]
    rows = [[row["status"], f"{row['n_sources']:,}"] for row in found]
    return Table("Sources without a solution", ["Status", "Sources"], rows)


def calibration(reader: Reader) -> Table:
    header = [
        "Effect",
        "Direction",
        "Applied",
        "Parameters",
        "Observed",
        "RMS [µas]",
        "Median uncertainty [µas]",
    ]
    rows = [
        [
            row["effect"],
            row["direction"].upper(),
            "yes" if row["applied"] else "no",
            f"{row['n']:,}",
            f"{row['n_observed']:,}",
            number(row["rms"], 1e3),
            number(row["error"], 1e3),
        ]
        for row in reader.step("instrument/calibration").to_pylist()
    ]
    return Table("Calibration", header, rows)


def global_parameters(reader: Reader) -> Table:
    reader.require(reader.has_solved("G"), "solved global parameters")
    rows = [
        [row["name"], number(row["value"]), number(row["error"]), "" if "gamma" in row["name"] else "mas"]
        for row in reader.query("FROM global_parameters").to_pylist()
    ]
    return Table("Global parameters", ["Name", "Value", "Formal uncertainty", "Unit"], rows)


def frame(reader: Reader) -> Table:
    rows = [
        [
            f"{name.capitalize()} [{unit}]",
            *(
                f"{number(round(last[f'{name}_{k}'], 6), 1e3)} ± {number(last[f'{name}_{k}_error'], 1e3)}"
                for k in "xyz"
            ),
            f"{last['n_sources']:,}",
        ]
        for last in reader.query("FROM frame_rotations").to_pylist()[-1:]
        for name, unit in (("orientation", "µas"), ("spin", "µas/yr"))
        if last[f"{name}_x"] is not None
    ]
    return Table("Last rotation to the reference frame", ["", "X", "Y", "Z", "Reference sources"], rows)
