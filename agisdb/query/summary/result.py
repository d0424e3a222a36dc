"""The result of a solve in a few figures, and as text."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...store.state import State
from .figures import PARAMETERS, Sample, errors_mas, medians, robust_scatters
from .misfit import misfit_caution


@dataclass(frozen=True)
class Result:
    """Medians over the solved sources. The dictionaries are by parameter, in mas and mas/yr."""

    n_solved: int
    n_sampled: int | None  # where a large database is sampled; n_solved is then an estimate
    uwe: float | None
    uncertainty_mas: dict[str, float] | None
    bias_mas: dict[str, float] | None  # of estimated minus true
    scatter_mas: dict[str, float] | None  # its RSE
    global_parameters: dict[str, tuple[float, float | None]]  # the solved ones, with formal uncertainties
    misfit: str | None
    solution_types: dict[str, int] | None = None  # the number of sources of each, after orbit or auto

    @classmethod
    def of(cls, state: State) -> Self | None:
        if not state.iteration or not state.has("fits"):
            return None
        sample, n_sources = Sample.of(state), int(state.tables["partitions"]["n_sources"].to_numpy().sum())
        count = len(sample.uwe)
        errors = errors_mas(state) if count and state.notes["has_truth"] else None
        return cls(
            n_solved=round(count * n_sources / sample.n_read),
            n_sampled=sample.n_read if sample.n_read < n_sources else None,
            uwe=float(np.median(sample.uwe)) if count else None,
            uncertainty_mas=medians(sample.uncertainty_mas) if count else None,
            bias_mas=None if errors is None else medians(errors),
            scatter_mas=None if errors is None else robust_scatters(errors),
            global_parameters={
                row["name"]: (row["value"], row["error"])
                for row in state.tables["global_parameters"].to_pylist()
                if state.is_mission and row["status"] in ("ok", "weak")
            },
            misfit=misfit_caution(state, sample),
            solution_types=state.notes["solution_types"],
        )

    def lines(self, n_sources: int) -> dict[str, str]:
        lines = {"sources solved": f"{'about ' * bool(self.n_sampled)}{self.n_solved:,} of {n_sources:,}"}
        if self.solution_types:
            lines["solution types"] = ", ".join(f"{name}: {n:,}" for name, n in self.solution_types.items())
        if self.n_sampled:
            lines["figures from"] = f"a sample of {self.n_sampled:,} sources"
        if self.uwe is None:
            return lines
        verdict = ": the fit is far worse than its errors" if self.misfit else ""
        lines["unit-weight error"] = f"{self.uwe:#.3g}".rstrip(".") + verdict
        for name, (value, error) in self.global_parameters.items():
            formal = f" ± {error:.2g} (formal)" if error else ""
            lines[name] = f"{value:.4g}{'' if 'gamma' in name else ' mas'}{formal}"
        return lines

    def by_parameter(self) -> dict[str, list[str]]:
        """The rows of a table, the first of them its header."""
        rows = {
            "median uncertainty": self.uncertainty_mas,
            "bias (median error)": self.bias_mas,
            "scatter (RSE)": self.scatter_mas,
        }
        cells = {name: [_uas(row[each]) for each in PARAMETERS] for name, row in rows.items() if row}
        return {"in µas and µas/yr": list(PARAMETERS), **cells} if cells else {}


def _uas(mas: float) -> str:
    return f"{1000 * mas:.0f}" if 0.1 <= abs(mas) < 1e4 else f"{1000 * mas:#.3g}".rstrip(".")
