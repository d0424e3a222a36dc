"""The linear models of a source, fitted to observations in memory by the pass that a solve uses."""

from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..engine import flat, source_files
from ..engine.passes import Job, sources_for
from ..engine.source_files import SourceTables
from ..ingest.chunks import Chunk
from ..ingest.partitions import completed_sources
from ..models.attitude.model import zero_correction
from ..models.catalogue_columns import floats
from ..models.instrument import epoch_lines
from ..solver import configure
from ..solver.operator import INNER_TOLERANCE_ALONE
from ..solver.options import SolveOptions
from ..solver.parameters import Setup
from ..store.state import EPOCHS, State
from ..udfs.adaptors import PartitionPass
from .archive.schema import EpochGroup
from .importing import DR4_REF_EPOCH, epoch_settings

POOR_FIT_ABOVE = 1.4  # This is of the unit-weight error,
POOR_GOF_ABOVE = 5.0  # and this of the goodness of fit F2.
PERSPECTIVE_ROUNDS = 3  # the term depends on the parallax, which the first round finds


@cache
def source_job(
    weights: str | None, model: str | None, all_rows: bool, ref_epoch: float = DR4_REF_EPOCH
) -> Job:
    """With no calibration and an attitude correction of zero."""
    nothing = pa.table({"value": np.zeros(0)})
    settings = epoch_settings(0, 0, 0, {"mission": {"ref_epoch": ref_epoch}}, None)
    state = State.new(Path(), EPOCHS, settings).with_tables(
        lines=epoch_lines(np.zeros(1, np.int64)),
        source_columns=nothing,
        observation_columns=nothing,
        calibration=nothing,
        global_parameters=pa.table({"value": [0.0]}),
    )
    options, knots = (
        SolveOptions.of(state, weights=weights, model=model, all_rows=all_rows),
        configure.regular_knots(state.settings),
    )
    state = configure.with_attitude(state, zero_correction(knots))
    job = Setup(state).residual_job(state.with_notes(solution=options.as_notes()))
    return job._replace(task=job.task._replace(reweigh=options.is_robust, tolerance=INNER_TOLERANCE_ALONE))


def fit_linear(job: Job, group: EpochGroup, prior: pa.Table | None = None) -> SourceTables:
    """Sources that have a ``radial_velocity`` get the perspective term. ``prior`` has a row for each."""
    model, timeline, terms, source_model = job.parameters
    sources = completed_sources(Chunk(group.sources, group.observations))
    rows = group.observations.rename_columns({"centroid_pos_error_al": "sigma_al"}).drop_columns("strip")
    lists = flat.nested(sources, rows.append_column("line", pa.array(np.zeros(rows.num_rows, np.uint16))))
    tables = SourceTables(sources, source_files.start_astrometry(sources, True), None, prior=prior)
    is_linear = prior is None and sources["radial_velocity"].null_count == sources.num_rows
    for _ in range(1 if is_linear else PERSPECTIVE_ROUNDS):
        work = PartitionPass(model, timeline, terms, sources_for(job, tables), job.task)
        work(dict(zip(lists.column_names, lists.columns, strict=True)))
        astrometry = source_files.moved(tables.astrometry, work.step[:, 0], source_model)
        tables = tables._replace(
            astrometry=astrometry, fits=source_files.fits_table(sources["source_id"], work)
        )
    return tables


def poor_fit_caution(catalogue: pa.Table, weights: str | None, all_rows: bool) -> str | None:
    """Of sources whose errors allow for no excess noise, although their residuals have it."""
    if (weights or "").lower() in ("decay", "huber"):
        return None
    # The archive's excess noise was estimated without the rows that AGIS rejected.
    is_allowed_for = (floats(catalogue, "astrometric_excess_noise") > 0) & (not all_rows)
    scatter = floats(catalogue, "uwe")
    is_poor = (scatter > POOR_FIT_ABOVE) & (floats(catalogue, "astrometric_gof_al") > POOR_GOF_ABOVE)
    is_poor &= ~is_allowed_for
    if not is_poor.any():
        return None
    worst = int(np.argmax(np.where(is_poor, scatter, 0)))
    cause = (
        "--all-rows includes the outliers that AGIS rejected"
        if all_rows
        else "Outliers or a companion do that"
    )
    return (
        f"For {is_poor.sum():,} of {len(catalogue):,} sources uwe is above {POOR_FIT_ABOVE}, up to "
        f"{scatter[worst]:.3g} for {catalogue['source_id'][worst]}, so their parameters may be off by far "
        f"more than their errors. {cause}. --weights decay allows for outliers, and --model auto looks for "
        f"orbits."
    )
