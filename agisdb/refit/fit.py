"""Epoch astrometry to a catalogue with no database: the same source fit and view, on data in memory."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa

from ..arguments import InMemory
from ..engine.executor import Threads
from ..engine.passes import Job
from ..formats.side import NamedTable
from ..priors.catalogue import Prior, Tally, disagreement_caution
from .archive.reader import EpochGroup, Progress, ScatteredSourceError, epoch_groups, groups_as_they_come
from .catalogue import catalogue_of
from .importing import DR4_REF_EPOCH, warn_if_unmatched, with_velocities
from .joint import if_matched, tally_of
from .linear import fit_linear, poor_fit_caution, source_job
from .orbits.options import OrbitOptions

Inputs = Sequence[Path | InMemory]
Groups = Iterable[EpochGroup]
SEARCHES_PER_TASK = 256


def _linear_catalogue(job: Job, prior: Prior | None, group: EpochGroup) -> pa.Table:
    rows = None if prior is None else prior.of(group.sources, DR4_REF_EPOCH)
    return catalogue_of(fit_linear(job, group, rows), DR4_REF_EPOCH, job.parameters.source_model)


class _Pace:
    """Reading runs far ahead of a search, so its progress counts only for the share that is fitted too."""

    def __init__(self, report: Progress) -> None:
        self.report, self.read, self.taken, self.fitted = report, (0, 0), 0, 0

    def on_read(self, done: int, total: int) -> None:
        self.read = done, total

    def on_fitted(self, piece: pa.Table) -> pa.Table:
        self.fitted += piece.num_rows
        self.report(self.read[0] * self.fitted, self.read[1] * self.taken)
        return piece


def _pieces(
    paths: Inputs,
    fit: Callable[[EpochGroup], pa.Table],
    velocities: NamedTable | None,
    executor: Threads,
    most_sources: int | None = None,
    prior: Prior | None = None,
) -> list[pa.Table]:
    """The catalogue, in pieces. The executor's threads decode and fit, and this one joins the sources."""
    speeds = velocities.table if velocities else None
    progress, executor.on_task = executor.on_task, None
    counts, pace = Tally(), _Pace(progress if progress and most_sources else lambda *_: None)
    progress = pace.on_read if most_sources else progress

    def tasks(read: Callable[[], Groups]) -> Iterator[EpochGroup]:
        counts.clear()
        pace.taken = pace.fitted = 0
        for given in read() if prior is None else if_matched(prior, read):
            group = given._replace(sources=with_velocities(given.sources, speeds))
            if prior is not None:
                counts.update(tally_of(prior, group))
            pace.taken += group.sources.num_rows
            yield from group.parts(most_sources)

    def fitted(read: Callable[[], Groups]) -> list[pa.Table]:
        return list(map(pace.on_fitted, executor.map(fit, tasks(read))))

    try:
        pieces = fitted(partial(groups_as_they_come, paths, progress, executor.map))
    except ScatteredSourceError:
        with tempfile.TemporaryDirectory(prefix="agisdb-") as scratch:
            groups = partial(
                epoch_groups,
                paths,
                keep_others=False,
                scratch=Path(scratch),
                on_progress=progress,
                run=executor.map,
            )
            pieces = fitted(groups)
    if prior is not None:
        prior.announce(counts)
    if velocities:
        warn_if_unmatched(velocities, (piece["source_id"] for piece in pieces))
    return pieces


def refit(
    paths: Inputs,
    weights: str | None,
    model: str | None,
    all_rows: bool,
    velocities: NamedTable | None,
    executor: Threads,
    prior: Prior | None = None,
) -> list[pa.Table]:
    fit = partial(_linear_catalogue, source_job(weights, model, all_rows), prior)
    pieces = _pieces(paths, fit, velocities, executor, prior=prior)
    if pieces:
        catalogue = pa.concat_tables(pieces)
        of_prior = None if prior is None else disagreement_caution(catalogue)
        # A prior that disagrees pulls the fit off the observations too, and is then the likelier cause.
        if caution := of_prior or poor_fit_caution(catalogue, weights, all_rows):
            logging.getLogger("agisdb").warning(caution)
    return pieces


def refit_with_orbits(
    paths: Inputs,
    options: OrbitOptions,
    velocities: NamedTable | None,
    by_epoch: NamedTable | None,
    executor: Threads,
) -> list[pa.Table]:
    from .orbits import findings
    from .orbits.fit import catalogue_with_orbits, fit_orbits

    epoch_rv = by_epoch.table if by_epoch else None

    def fit(group: EpochGroup) -> pa.Table:
        return catalogue_with_orbits(fit_orbits(group, options, epoch_rv), DR4_REF_EPOCH)

    pieces = _pieces(
        paths, fit, velocities, executor, SEARCHES_PER_TASK if options.model == "orbit" else None
    )
    if by_epoch:
        warn_if_unmatched(by_epoch, (piece["source_id"] for piece in pieces))
    for doubt in findings.doubts(pa.concat_tables(pieces), options, epoch_rv):
        logging.getLogger("agisdb").warning(doubt)
    return pieces
