"""What a solve says of its parameters: errors, statuses, diagnostic effects, and what is undetermined."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.source_files import with_columns
from ...models.sources import column
from ...normal.degeneracy import UNDETERMINED, WEAK, some_parameters_of, undetermined_caution
from ...normal.krylov import Goal, Stop
from ...store.state import State
from ..blocks.term_model import global_names
from ..blocks.terms import ModelBlock
from ..system import ReducedSystem
from ..table_plan import Detail
from . import degeneracy

log = logging.getLogger("agisdb")

HARMLESS_SHARE = 0.005  # Gaps always leave a few weak knot intervals, which the view attitude marks.
DIAGNOSTIC_GOAL = Goal(1e-6, negligible_gain=1e-12)
SINGULAR_STEPS = 40  # A solve with an undetermined effect might never end, so it gets only these.


def describe_parameters(system: ReducedSystem) -> None:
    """Formal errors, each block on its own, and statuses."""
    if system.normal.attitude is not None:
        uncertainty = system.normal.attitude.uncertainty()
        system.estimate.state = system.state.with_tables(attitude_errors=uncertainty)
        weak = int(uncertainty["undetermined"].to_numpy().sum())
        if weak > HARMLESS_SHARE * uncertainty.num_rows:
            log.warning(
                f"The attitude is undetermined about some axis in {weak:,} of {uncertainty.num_rows:,} "
                "knot intervals (see the view attitude). A longer attitude.knot_interval_s, "
                "or min_transits_per_interval, would help."
            )
    for name, block in system.term_blocks.items():
        system.estimate.state = _described(system, system.state, name, block, block.terms)


def _described(
    system: ReducedSystem, state: State, name: str, block: ModelBlock, terms: Sequence[int]
) -> State:
    """The state with the errors, counts and statuses of some of a block's terms."""
    assert system.counts is not None
    model, table_name = system.unknowns.model, "calibration" if name == "C" else "global_parameters"
    table, first = state.tables[table_name], 0 if name == "C" else model.n_calibration
    term_of = np.searchsorted(model.offsets, block.index, side="right") - 1
    kept = np.isin(term_of, terms) & (block.index < model.size - 1)
    statuses = block.statuses(system.counts)
    columns = {}
    for title, values in (
        ("error", block.errors()),
        ("n_obs", system.counts[block.index]),
        ("status", statuses),
    ):
        merged = np.array(table[title].to_numpy(zero_copy_only=False))
        merged[block.index[kept] - first] = values[kept]
        columns[title] = pa.array(merged, table[title].type, from_pandas=True)
    for term in np.unique(term_of[kept]):
        own = statuses[term_of == term]
        for status in sorted(set(own) - {"ok"}):
            count = int(np.sum(own == status))
            if status == "no observations" and count < len(own):  # as a sky mapper's in the other field
                continue
            what = f"{count:,} of the {len(own):,} parameters of {model.effects[term].name!r}"
            log.warning(
                f"{what} have the status {status!r}, and keep their value (see the view {table_name})."
            )
    return state.with_tables(**{table_name: with_columns(table, columns)})


def estimate_diagnostics(system: ReducedSystem, detail: Detail) -> list[str]:
    """Store the values that the diagnostic effects would take if solved with all else; return any cautions.

    A fit to the residuals alone would miss the part of an effect that sources and attitude have taken up.
    """
    terms = [k for k, effect in enumerate(system.unknowns.model.effects) if effect.diagnostic]
    if not terms:
        return []
    wider = ReducedSystem(
        system.state, system.estimate.writer, system.executor, system.options, diagnostics=True
    )
    system.drop_table()
    rhs = wider.look(table=detail)
    wider.add_coarse_correction()
    wider.estimate.state = _described(wider, system.state, "C", wider.term_blocks["C"], terms)
    cautions = mark_degenerate(wider, terms)
    model, table = wider.unknowns.model, wider.state.tables["calibration"]
    is_diagnostic = np.zeros(model.n_calibration, bool)
    for term in terms:
        is_diagnostic[model.span(term)] = True
    is_determined = is_diagnostic & table["error"].is_valid().to_numpy(zero_copy_only=False)
    is_singular = bool(cautions) and (is_diagnostic & ~is_determined).any()
    goal = DIAGNOSTIC_GOAL._replace(most_steps=SINGULAR_STEPS) if is_singular else DIAGNOSTIC_GOAL
    solution = wider.normal.solve(rhs[None], goal)
    wider.drop_table()
    system.estimate.passes += wider.estimate.passes
    found = solution.values[0, wider.unknowns.n_attitude :][: model.n_calibration]
    columns = {"value": np.where(is_diagnostic, found, table["value"].to_numpy())}
    if solution.stop is not Stop.CONVERGED and is_determined.any():
        columns["error"] = pc.if_else(is_determined, None, table["error"])
        columns["status"] = pc.if_else(is_determined, "not converged", table["status"])
        names = ", ".join(repr(model.effects[term].name) for term in terms)
        cautions.append(
            f"The solve for the diagnostic effects ({names}) has not converged, so their values are wrong in "
            "part. The attitude, the sources or another effect can nearly take them up: constrain them, or "
            "give them fewer cells."
        )
    system.estimate.state = system.state.with_tables(calibration=with_columns(table, columns))
    return cautions


def mark_degenerate(system: ReducedSystem, terms: Sequence[int]) -> list[str]:
    """Give a status to these terms' parameters where formal errors mislead, and return a caution for each."""
    model, state, cautions = system.unknowns.model, system.state, []
    tables = {name: state.tables[name] for name in ("calibration", "global_parameters")}
    errors, statuses = (
        np.concatenate([table[name].to_numpy(zero_copy_only=False) for table in tables.values()])
        for name in ("error", "status")
    )
    judged = np.full(model.size, np.nan)
    for term in terms:
        judged[model.span(term)] = np.append(errors, np.nan)[model.span(term)]
    found = degeneracy.weakness(system, terms, judged)
    if found is None:
        return []
    inflation = found.inflation[:-1]
    statuses[inflation > WEAK] = "weak"
    lost = inflation > UNDETERMINED
    statuses[lost], errors[lost] = "undetermined", np.nan
    for term in terms:
        span = model.span(term)
        if len(weak := np.flatnonzero(inflation[span] > WEAK)):
            if term < model.n_effects:
                what = some_parameters_of(model.effects[term].name, len(weak), span.stop - span.start)
            else:
                what = ", ".join(
                    np.array(global_names(state.settings))[weak + span.start - model.n_calibration]
                )
            is_diagnostic = model.effects[term].diagnostic
            worst = float(inflation[span].max())
            cautions.append(_degeneracy_caution(what, found.taken_up_by, worst, is_diagnostic))
    parts = (slice(model.n_calibration), slice(model.n_calibration, None))
    for (name, table), part in zip(tables.items(), parts, strict=True):
        columns = {
            "error": pa.array(errors[part], from_pandas=True),
            "status": pa.array(statuses[part], pa.string()),
        }
        tables[name] = with_columns(table, columns)
    system.estimate.state = state.with_tables(**tables)
    return cautions


def _degeneracy_caution(what: str, taker: str, inflation: float, is_diagnostic: bool) -> str:
    if inflation > UNDETERMINED:
        harm = "its value is arbitrary" if is_diagnostic else "both are arbitrary in part"
        return undetermined_caution(what, taker, harm)
    first = "Once it is no longer diagnostic, " * is_diagnostic
    return (
        f"The data barely tell {what} from {taker}: the formal error is too small by a factor of "
        f"{int(inflation)} or more. {first}`agisdb covariance` gives the total errors."
    )


def typical_residual_mas(state: State) -> float:
    """A weighted rms, over one partition."""
    fits = state.partitions[0].table("fits", columns=("objective", "mean_weight", "n_obs_al"))
    objective, weight, count = (column(fits, name) for name in fits.column_names)
    return float(np.sqrt(objective.sum() / (weight @ count))) if weight @ count else np.inf
