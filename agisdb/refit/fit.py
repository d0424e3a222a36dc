"""Epoch astrometry to a catalogue with no database: the same source fit and view, on data in memory."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..arguments import InMemory
from ..engine.executor import Threads
from ..engine.passes import Job
from ..errors import InputError
from ..formats.side import NamedTable
from ..priors.catalogue import Prior, Tally, disagreement_caution
from .archive.reader import EpochGroup, Progress, ScatteredSourceError, epoch_groups, groups_as_they_come
from .catalogue import catalogue_of
from .importing import DR4_REF_EPOCH, warn_if_unmatched, with_velocities
from .joint import if_matched, tally_of
from .linear import fit_linear, poor_fit_caution, source_job
from .orbits.options import OrbitOptions
from .spool import Piece, Spool

Inputs = Sequence[Path | InMemory]
Groups = Iterable[EpochGroup]


def _linear_catalogue(job: Job, prior: Prior | None, group: EpochGroup) -> Piece:
    rows = None if prior is None else prior.of(group.sources, DR4_REF_EPOCH)
    return Piece(catalogue_of(fit_linear(job, group, rows), DR4_REF_EPOCH, job.parameters.source_model))


class _Pace:
    """Reading runs far ahead of a search, so its progress counts only for the share that is fitted too."""

    def __init__(self, report: Progress) -> None:
        self.report, self.read, self.taken, self.fitted = report, (0, 0), 0, 0

    def on_read(self, done: int, total: int) -> None:
        self.read = done, total

    def on_fitted(self, piece: Piece) -> Piece:
        self.fitted += piece.catalogue.num_rows
        self.report(self.read[0] * self.fitted, self.read[1] * self.taken)
        return piece


def _fill(
    spool: Spool,
    paths: Inputs,
    fit: Callable[[EpochGroup], Piece],
    velocities: NamedTable | None,
    executor: Threads,
    most_sources: int | None = None,
    prior: Prior | None = None,
    judge: Callable[[pa.Table], Any] = lambda _: None,
) -> list[Any]:
    """Returns what ``judge`` makes of each piece of the catalogue.

    The executor's threads decode and fit, and this one joins the sources.
    """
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

    def fitted(read: Callable[[], Groups]) -> list[Any]:
        spool.clear()
        judgements = []
        for piece in executor.map(fit, tasks(read)):
            spool.add(pace.on_fitted(piece))
            judgements.append(judge(piece.catalogue))
        return judgements

    try:
        judgements = fitted(partial(groups_as_they_come, paths, progress, executor.map))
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
            judgements = fitted(groups)
    if not spool.kept:
        raise InputError(f"{paths[0]}: there are no observations")
    if prior is not None:
        prior.announce(counts)
    if velocities:
        warn_if_unmatched(velocities, [spool.summary["source_id"]])
    return judgements


def refit(
    spool: Spool,
    paths: Inputs,
    weights: str | None,
    model: str | None,
    all_rows: bool,
    velocities: NamedTable | None,
    executor: Threads,
    prior: Prior | None = None,
) -> None:
    fit = partial(_linear_catalogue, source_job(weights, model, all_rows), prior)
    _fill(spool, paths, fit, velocities, executor, prior=prior)
    of_prior = None if prior is None else disagreement_caution(spool.summary)
    # A prior that disagrees pulls the fit off the observations too, and is then the likelier cause.
    if caution := of_prior or poor_fit_caution(spool.summary, weights, all_rows):
        logging.getLogger("agisdb").warning(caution)


def refit_with_orbits(
    spool: Spool,
    paths: Inputs,
    options: OrbitOptions,
    executor: Threads,
    velocities: NamedTable | None = None,
    epoch_rv: NamedTable | None = None,
    photometry: NamedTable | None = None,
    prior: Prior | None = None,
) -> None:
    from .orbits import findings
    from .orbits.fit import catalogue_with_orbits, fit_orbits
    from .orbits.models import Beside

    beside = Beside(epoch_rv.table if epoch_rv else None, photometry.table if photometry else None)

    def fit(group: EpochGroup) -> Piece:
        rows = None if prior is None else prior.of(group.sources, DR4_REF_EPOCH)
        fits = fit_orbits(group, options, beside._replace(prior=rows))
        return Piece(catalogue_with_orbits(fits, DR4_REF_EPOCH), fits.samples)

    judge = partial(findings.tally, options=options, epoch_rv=beside.epoch_rv)
    tallies = _fill(spool, paths, fit, velocities, executor, options.sources_per_task, prior, judge)
    if epoch_rv:
        warn_if_unmatched(epoch_rv, [spool.summary["source_id"]])
    of_prior = None if prior is None else disagreement_caution(spool.summary)
    for doubt in filter(None, [of_prior, *findings.worded(tallies)]):
        logging.getLogger("agisdb").warning(doubt)
