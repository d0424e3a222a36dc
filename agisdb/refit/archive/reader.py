"""Gaia DR4 epoch astrometry: any files in, groups of whole sources out, and back."""

import logging
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...arguments import InMemory, PathLike
from ...errors import AgisError, InputError
from ...formats import values
from ...formats.batches import Batch, Map, read_batches
from ...formats.faults import Fault, OtherTable
from ...formats.files import Input, InputFile, find_inputs
from . import merge as epoch_merge
from .columns import EpochSelection, is_known
from .rows import Runs, flattened
from .schema import OBSERVATIONS, SOURCES, STRIPS, EpochGroup
from .writer import write_epochs

__all__ = ["OBSERVATIONS", "SOURCES", "STRIPS", "EpochGroup", "epoch_groups", "write_epochs"]

_NAMED_BY_DATALINK = re.compile(r"(?!\w*ASTROMETRY)[A-Z_]+-Gaia")  # and as another product
_OTHER_PRODUCT = re.compile(_NAMED_BY_DATALINK.pattern + r"|EPOCH_(PHOTOMETRY|RV|SPECTRUM)|XP_|RVS|MCMC_")
_STEPS = 1000

Progress = Callable[[int, int], None]
OnOthers = Callable[[list[pa.Field], Input], None]  # hears of the further columns of an input


def epoch_groups(
    inputs: Iterable[PathLike | InMemory],
    *,
    keep_others: bool,
    scratch: Path,
    earlier: Iterable[EpochGroup] = (),
    on_progress: Progress | None = None,
    run: Map = map,
    on_others: OnOthers = lambda *_: None,
) -> Iterator[EpochGroup]:
    """Every source of the files and of `earlier`, whole and in one group. Progress is (done, total).

    Sources ascend within a group. They ascend across groups too, except from large Parquet files that have
    each source's rows together but in another order: those stream through, and leave `scratch` alone.
    `run` maps the tasks of decoding, perhaps on several threads.
    """
    files = find_inputs(inputs)
    report = on_progress or (lambda done, total: None)
    earlier = iter(earlier)
    first_earlier = next(earlier, None)
    n_rows = _rows_if_contiguous(files, keep_others) if first_earlier is None else None
    if n_rows is not None:
        pieces = _pieces(files, keep_others, run, lambda rows, _: report(rows, n_rows), on_others)
        yield from epoch_merge.contiguous_groups(pieces)
        return

    def all_pieces() -> Iterator[Runs]:
        if first_earlier is not None:
            yield _as_runs(first_earlier, keep_others)
        yield from (_as_runs(group, keep_others) for group in earlier)
        yield from _pieces(
            files,
            keep_others,
            run,
            lambda _, done: report(_STEPS * done // len(files), 2 * _STEPS),
            on_others,
        )

    with _temporary_folder(Path(scratch)) as folder:
        for group, fraction in epoch_merge.sorted_groups(all_pieces(), Path(folder)):
            yield group
            report(_STEPS + round(_STEPS * fraction), 2 * _STEPS)


class ScatteredSourceError(Exception):
    """A source has turned up again, after its group was given out."""


def groups_as_they_come(
    inputs: Iterable[PathLike | InMemory], on_progress: Progress | None, run: Map
) -> Iterator[EpochGroup]:
    """Without sorting or temporary files, for a caller that can start anew with `epoch_groups`."""
    files, report = find_inputs(inputs), on_progress or (lambda done, total: None)
    n_rows = _rows_if_contiguous(files, False)

    def on_read(rows: int, done: int) -> None:
        report(rows, n_rows) if n_rows else report(done, len(files) if len(files) > 1 else 0)

    seen: set[int] = set()
    for group in epoch_merge.contiguous_groups(_pieces(files, False, run, on_read)):
        if not seen.isdisjoint(ids := group.sources["source_id"].to_numpy().tolist()):
            raise ScatteredSourceError
        seen.update(ids)
        yield group


def _temporary_folder(scratch: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=scratch, prefix="epochs-", ignore_cleanup_errors=True)
    except OSError as error:
        raise AgisError(f"{scratch}: cannot write temporary files: {error.strerror}.") from None


def _pieces(
    inputs: Sequence[Input],
    keep_others: bool,
    run: Map,
    on_read: Progress,
    on_others: OnOthers = lambda *_: None,
) -> Iterator[Runs]:
    """Reports the rows and the inputs that are read. A download may hold other products too."""
    n_rows = n_obs = n_strangers = 0
    refusal = stranger = ""

    def pass_over(source: Input, fault: Fault) -> bool:
        nonlocal refusal, stranger, n_strangers
        if not (isinstance(fault, OtherTable) or _NAMED_BY_DATALINK.match(source.name)):
            return False
        refusal = refusal or fault.message(source)
        if not _OTHER_PRODUCT.match(source.name):
            stranger, n_strangers = stranger or fault.message(source), n_strangers + 1
        return source.among_others or bool(_OTHER_PRODUCT.match(source.name))

    def then(batch: Batch) -> tuple[list[pa.Field], Runs | None]:
        return [field for field in batch.table.schema if not is_known(field.name)], flattened(batch)

    for number, rows, (fields, runs) in read_batches(
        inputs, EpochSelection(keep_others), then, run, pass_over
    ):
        if runs is not None:
            on_others(fields, inputs[number])
            n_rows, n_obs = n_rows + rows, n_obs + len(runs.observations)
            yield runs
            on_read(n_rows, number)
    if not n_obs:
        others = f" and {len(inputs) - 1} more" if len(inputs) > 1 else ""
        empty = f"{inputs[0]}{others}: the table is empty, or has no observation with a time."
        raise InputError(stranger or refusal or empty)
    if n_strangers:
        count = "1 table is" if n_strangers == 1 else f"{n_strangers:,} tables are"
        logging.getLogger("agisdb").warning(f"{count} not epoch astrometry, and left out. {stranger}")


def _as_runs(group: EpochGroup, keep_others: bool) -> Runs:
    """A stored group, whose types may have drifted on the way through a database."""
    sources = group.sources.select(SOURCES.names).cast(SOURCES)
    strips = pc.index_in(values.whole(group.observations["strip"]).cast(pa.string()), STRIPS).cast(pa.int8())
    columns = {
        f.name: pa.DictionaryArray.from_arrays(strips, STRIPS)
        if f.name == "strip"
        else group.observations[f.name].cast(f.type)
        for f in OBSERVATIONS
    }
    if keep_others:
        columns |= {
            name: group.observations[name] for name in group.observations.column_names if name not in columns
        }
    return Runs(
        sources.append_column("origin", pa.array(np.zeros(len(sources), np.int64))), pa.table(columns)
    )


def _rows_if_contiguous(files: list[Input], keep_others: bool) -> int | None:
    """The number of rows, if all files are Parquet with like columns and each source's rows together."""
    stretches, n_rows, schema = [], 0, None
    try:
        for file in files:
            if not isinstance(file, InputFile) or file.member is not None:
                return None
            with pq.ParquetFile(file.path) as parquet:
                schema = schema or parquet.schema_arrow
                names = [
                    f.name for f in schema if values.name_key(f.name) == "sourceid" and f.type == pa.int64()
                ]
                untyped = keep_others and any(values.is_text(f.type) and not is_known(f.name) for f in schema)
                if not names or untyped or parquet.schema_arrow != schema:
                    return None
                for batch in parquet.iter_batches(2**20, columns=names[:1], use_threads=False):
                    stretches.append(_stretches(np.asarray(batch.column(0))))
                    if len(np.unique(stretches[-1])) < len(stretches[-1]):
                        return None
                n_rows += parquet.metadata.num_rows
    except (pa.ArrowException, OSError):
        return None  # another format, or damage that the full reader will explain
    ids = _stretches(np.concatenate(stretches)) if n_rows else np.empty(0)
    return n_rows if len(np.unique(ids)) == len(ids) else None


def _stretches(ids: np.ndarray) -> np.ndarray:
    return np.concatenate([ids[:1], ids[1:][ids[1:] != ids[:-1]]])
