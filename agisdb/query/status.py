"""A database in a few lines: its sizes, its last solve, the result, and what to be wary of."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from html import escape
from typing import Any

from ..errors import AgisError
from ..store.state import STATE_FILE, State
from .summary.figures import Sample
from .summary.misfit import misfit_caution
from .summary.result import Result

_NAME_WIDTH, _CELL_WIDTH = 24, 10


@dataclass(frozen=True)
class Scaling:
    """Of a simulation whose few sources need wider fields and a slower spin."""

    scale: float
    field_width_deg: float
    spin_arcsec_s: float

    @classmethod
    def of(cls, state: State) -> "Scaling | None":
        if "simulation" not in state.tables:
            return None
        values = {row["name"]: row["value"] for row in state.tables["simulation"].to_pylist()}
        names = ("simulation.scale", "actual.field_width_deg", "actual.spin_arcsec_s")
        scaling = cls(*(float(values[name]) for name in names))
        return scaling if scaling.scale < 1 else None

    def __str__(self) -> str:
        return (
            f"by {self.scale:.3g}: fields {self.field_width_deg:.3g}° wide, "
            f"spin {self.spin_arcsec_s:.3g} arcsec/s"
        )

    @property
    def notice(self) -> str:
        return f"The mission is scaled {self}. Systematic errors differ at full scale."


def cautions_of(state: State) -> list[str]:
    """Those of the status, without the work of its figures."""
    return _with_noted(misfit_caution(state, Sample.of(state)), state)


def _with_noted(caution: str | None, state: State) -> list[str]:
    return [*filter(None, [caution]), *state.notes.get("cautions", [])]


def _result_and_cautions(state: State) -> tuple[Result | None, list[str]]:
    try:
        result = Result.of(state)
    except AgisError as error:  # the status of a damaged database is still worth having
        return None, _with_noted(f"The solution cannot be read: {error}", state)
    return result, _with_noted(result.misfit if result else None, state)


@dataclass(frozen=True, repr=False)
class Status:
    path: str
    kind: str
    simulated: bool
    n_sources: int
    n_observations: int
    n_partitions: int
    n_attitude_coefficients: int
    n_calibration_parameters: int
    ref_epoch: float
    size_bytes: int
    iteration: int
    passes: int
    seconds: float
    blocks: str | None
    weights: str | None
    scheme: str | None
    parallax_update_rse_mas: float | None
    stop_reason: str | None
    scaling: Scaling | None = None
    result: Result | None = field(default=None, hash=False)
    cautions: list[str] = field(default_factory=list, hash=False)
    prior: str | None = None

    @classmethod
    def of(cls, state: State) -> "Status":
        tables = state.tables
        history, partitions = tables["iterations"].to_pylist(), tables["partitions"]
        last = history[-1] if history else {}
        result, cautions = _result_and_cautions(state)
        return cls(
            path=str(state.root),
            kind=state.notes["kind"],
            simulated=state.notes["has_truth"],
            n_sources=int(partitions["n_sources"].to_numpy().sum()),
            n_observations=int(partitions["n_observations"].to_numpy().sum()),
            n_partitions=partitions.num_rows,
            n_attitude_coefficients=tables["attitude"].num_rows,
            n_calibration_parameters=tables["calibration"].num_rows,
            ref_epoch=state.settings.mission.ref_epoch,
            size_bytes=sum(entry.bytes for entry in state.files) + (state.root / STATE_FILE).stat().st_size,
            iteration=state.iteration,
            passes=sum(row["passes"] or 0 for row in history),
            seconds=sum(row["seconds"] or 0.0 for row in history),
            parallax_update_rse_mas=last.get("parallax_update_rse"),
            **{name: last.get(name) for name in ("blocks", "weights", "scheme", "stop_reason")},
            scaling=Scaling.of(state),
            result=result,
            cautions=cautions,
            prior="{name}, for {n_sources:,} sources".format(**state.notes["prior"])
            if state.has("prior")
            else None,
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _lines(self) -> dict[str, str]:
        lines = {
            "database": self.path,
            "holds": "simulated " * self.simulated + self.kind,
            **({"scaled": str(self.scaling)} if self.scaling else {}),
            "sources": f"{self.n_sources:,}",
            "observations": f"{self.n_observations:,}",
            "partitions": f"{self.n_partitions:,}",
            "attitude coefficients": f"{self.n_attitude_coefficients:,}",
            "calibration parameters": f"{self.n_calibration_parameters:,}",
            "reference epoch": f"J{self.ref_epoch}",
            "size": f"{self.size_bytes / 1e6:,.1f} MB",
        }
        if not self.iteration:
            return lines | {"last iteration": "0 (not solved)"}
        lines["last iteration"] = f"{self.iteration} ({self.passes} passes, {self.seconds:,.1f} s)"
        lines["solved with"] = f"blocks {self.blocks}, weights {self.weights}, scheme {self.scheme}"
        if self.prior:
            lines["prior"] = self.prior
        if self.parallax_update_rse_mas is not None:
            lines["parallax updates"] = f"{1000 * self.parallax_update_rse_mas:.3g} µas"
        return lines | {"stop reason": self.stop_reason or "none: it is running, or was interrupted"}

    def _result_lines(self) -> dict[str, str]:
        if self.result is None:
            return {}
        rows = self.result.by_parameter()
        aligned = {name: "".join(f"{cell:>{_CELL_WIDTH}}" for cell in cells) for name, cells in rows.items()}
        return self.result.lines(self.n_sources) | aligned

    def _all_lines(self) -> list[tuple[str, str]]:
        lines = self._lines() | self._result_lines()
        return [*lines.items(), *(("caution", text) for text in self.cautions)]

    def summary(self) -> str:
        """The result alone, as `agisdb solve` prints it."""
        return _text(self._result_lines().items())

    def __repr__(self) -> str:
        return _text(self._all_lines())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left; white-space: pre-wrap; font-family: monospace">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', escape(name))}{cell('td', escape(value))}</tr>"
            for name, value in self._all_lines()
        )
        return f"<table>{''.join(rows)}</table>"


def _text(lines: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<{_NAME_WIDTH}}{value}" for name, value in lines)
