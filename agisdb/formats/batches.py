"""Inputs in, typed batches out, in the inputs' order.

The work comes in tasks that may run side by side: one block of a large input, or a bundle of small files, of
which like neighbours are decoded as one table. Tasks are cut by size alone, so no result depends on how
they are run.
"""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .columns import Column, Plan, Selection, converted
from .faults import Fault, OtherTable, in_column
from .files import Input, InputFile
from .readers.detect import stored_tables
from .readers.stored import Block, Constant

BUNDLE_BYTES = 2**23
BUNDLE_FILES = 256
SMALL_FILE_BYTES = 2**21

Result = TypeVar("Result")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # keeps the order
log = logging.getLogger("agisdb")


class Batch(NamedTuple):
    """Rows with the types and units that were asked for, and null for whatever is missing."""

    table: pa.Table
    numbers: list[int]  # of the inputs that they come from
    counts: list[int]  # the rows from each
    doubt: Callable[[Fault], None]  # for what deserves a warning only


class _Piece(NamedTuple):
    number: int
    block: Block
    plan: Plan
    stated: dict[Column, Constant]
    warning: str | None

    @property
    def kind(self) -> Hashable:
        units = tuple((column.name, value.unit) for column, value in self.stated.items())
        return self.block.kind, self.plan.names, units, self.warning


class _Failure(NamedTuple):
    number: int
    error: Fault | InputError


class _Done(NamedTuple, Generic[Result]):
    numbers: list[int]
    counts: list[int]
    result: Result
    doubts: list[Fault]


def read_batches(
    inputs: Sequence[Input],
    selection: Selection,
    then: Callable[[Batch], Result],
    run: Map = map,
    pass_over: Callable[[Input, Fault], bool] = lambda *_: False,
) -> Iterator[tuple[int, int, Result]]:
    """What `then` makes of each batch, after the number of its last input and its number of rows.

    `then` runs within the tasks. If it finds fault with a batch, the inputs are tried one by one, so that
    the message names the right one. `pass_over` says whether an input with a fault may be left out.
    """
    current = rows_before = 0
    doubts = _Doubts()
    for outcomes in run(partial(_outcomes, selection, then), _tasks(inputs, selection)):
        for outcome in outcomes:
            first = outcome.number if isinstance(outcome, _Failure) else outcome.numbers[0]
            source, rows_before = inputs[first], rows_before if first == current else 0
            if isinstance(outcome, _Failure):
                error = outcome.error
                if isinstance(error, Fault) and pass_over(source, error):
                    continue
                raise InputError(error.message(source, rows_before)) if isinstance(error, Fault) else error
            doubts.add(outcome, source, rows_before)
            current = outcome.numbers[-1]
            rows_before = outcome.counts[-1] + (rows_before if first == current else 0)
            yield current, sum(outcome.counts), outcome.result
    doubts.tell()


class _Doubts:
    """One warning for each kind, however many inputs give cause."""

    def __init__(self) -> None:
        self.first: dict[Hashable, str] = {}
        self.last: dict[Hashable, int] = {}
        self.inputs: Counter[Hashable] = Counter()

    def add(self, done: _Done[Any], source: Input, rows_before: int) -> None:
        for doubt in done.doubts:
            kind = doubt.column or doubt.cause
            self.first.setdefault(kind, doubt.message(source, rows_before))
            self.inputs[kind] += sum(number != self.last.get(kind) for number in done.numbers)
            self.last[kind] = done.numbers[-1]

    def tell(self) -> None:
        for kind, message in self.first.items():
            more = self.inputs[kind] - 1
            log.warning(message + f" The same goes for {more:,} more input{'s' * (more > 1)}." * bool(more))


def _tasks(inputs: Sequence[Input], selection: Selection) -> Iterator[Iterable[_Piece | _Failure]]:
    """A bundle's files are opened only within its task."""

    def bundled(numbers: range) -> Iterator[_Piece | _Failure]:
        return (piece for number in numbers for piece in _pieces(number, inputs[number], selection))

    first = size = 0
    for number, source in enumerate(inputs):
        is_small = isinstance(source, InputFile) and source.size <= SMALL_FILE_BYTES
        if number > first and (not is_small or size >= BUNDLE_BYTES or number - first >= BUNDLE_FILES):
            yield bundled(range(first, number))
            first, size = number, 0
        if is_small and isinstance(source, InputFile):
            size += source.size
        else:
            yield from ([piece] for piece in _pieces(number, source, selection))
            first = number + 1
    if first < len(inputs):
        yield bundled(range(first, len(inputs)))


def _pieces(number: int, source: Input, selection: Selection) -> Iterator[_Piece | _Failure]:
    try:
        with stored_tables(source) as tables:
            if not tables:
                raise OtherTable("the file holds no table")
            for table in selection.relevant(source, tables):
                plan, stated = selection.plan(table.names), selection.stated(source, table)
                for block in table.blocks(plan.choice):
                    yield _Piece(number, block, plan, stated, table.warning)
    except (Fault, InputError) as error:
        yield _Failure(number, error)


def _outcomes(
    selection: Selection, then: Callable[[Batch], Result], pieces: Iterable[_Piece | _Failure]
) -> list[_Done[Result] | _Failure]:
    outcomes: list[_Done[Result] | _Failure] = []
    alike: list[_Piece] = []
    for piece in pieces:
        joins = isinstance(piece, _Piece) and alike and piece.number != alike[-1].number
        if alike and not (joins and isinstance(piece, _Piece) and piece.kind == alike[-1].kind):
            outcomes += _tried(alike, selection, then)
            alike = []
        if isinstance(piece, _Piece):
            alike.append(piece)
        else:
            outcomes.append(piece)
    return outcomes + (_tried(alike, selection, then) if alike else [])


def _tried(
    pieces: list[_Piece], selection: Selection, then: Callable[[Batch], Result]
) -> list[_Done[Result] | _Failure]:
    try:
        return [_done(pieces, selection, then)]
    except Fault as fault:
        if len(pieces) == 1:
            return [_Failure(pieces[0].number, fault)]
    return [outcome for piece in pieces for outcome in _tried([piece], selection, then)]


def _done(pieces: list[_Piece], selection: Selection, then: Callable[[Batch], Result]) -> _Done[Result]:
    first, numbers = pieces[0], [piece.number for piece in pieces]
    doubts = [Fault(first.warning)] if first.warning else []

    def doubt(fault: Fault) -> None:
        if len(pieces) > 1:
            raise fault
        doubts.append(fault)

    def unreadable(fault: Fault) -> None:
        doubt(Fault(f"{fault.cause}, so this optional column is not used", fault.index, fault.column))

    raw, counts = first.block.decode([piece.block.content for piece in pieces])
    table = selection.typed((raw, counts), first.plan, unreadable)
    for column, (_, unit) in first.stated.items():
        with in_column(column.name):
            each = converted(
                pa.array([piece.stated[column].text for piece in pieces]), unit, column, [1] * len(pieces)
            )
        table = table.append_column(column.name, each.take(np.repeat(np.arange(len(pieces)), counts)))
    return _Done(numbers, counts, then(Batch(table, numbers, counts, doubt)), doubts)
