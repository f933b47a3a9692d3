"""Apply a filter and compute the terms, batch by batch, and count the rows that this costs."""

import threading
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.arrays import read_only
from ..._base.arrow import first_true, floats, recycled, values
from ..labels import Tally
from ..sources.columns import (
    MISSING_REMEDY,
    BadValueError,
    Column,
    Operand,
    Role,
    refuse_infinity,
    refuse_missing,
)
from .comparing import Comparer
from .computing import Columns, surely_finite
from .parsing import Term

Batch = Mapping[Column, pa.Array]
_LARGE = 1 << 17  # Rows. Fewer are not worth loading a kernel for.


def _columns_of(term: Term) -> list[Column]:
    numbers: list[Column] = [Operand(name, Role.NUMBER) for name in term.numbers]
    return numbers + [Column(name, Role.ID) for name in term.labels]


def _filtered(column: pa.Array, kept: pa.Array, count: int) -> pa.Array:
    """The `count` rows that are kept. Arrow takes several times as long over plain numbers."""
    if count == len(column):
        return column
    is_plain = column.type in (pa.int64(), pa.float64()) and not column.null_count
    if not is_plain or len(column) < _LARGE or kept.offset:
        return column.filter(kept)
    from .kernels import copy_marked

    marks = np.frombuffer(kept.buffers()[1], np.uint8)
    found = recycled(len(column), np.uint64)[:count]  # One size for all batches spares new pages.
    copy_marked(values(column, np.uint64), read_only(marks), found)
    return pa.Array.from_buffers(column.type, count, [None, pa.py_buffer(found)])


class Selection:
    """Makes the `wanted` columns, some of them terms, from the `needed` ones. Threads may share it.

    With `strict`, a missing value is an error, except in a row that the condition rules out.
    """

    def __init__(
        self,
        wanted: Sequence[Column],
        terms: Mapping[str, Term],
        condition: Term | None,
        comparer: Comparer,
        strict: bool,
    ) -> None:
        self._wanted, self._terms, self._condition = wanted, terms, condition
        self._by = [Column(name, Role.ID) for name in comparer.model.by]
        self._comparer, self._strict = comparer, strict
        used = [column for column in wanted if column.name not in terms]
        used += [column for term in terms.values() for column in _columns_of(term)]
        self._used = list(dict.fromkeys(used))
        self.needed = list(dict.fromkeys(used + (_columns_of(condition) if condition else [])))
        every = [*terms.values(), *filter(None, [condition])]
        self.undecided = list(dict.fromkeys(name for term in every for name in term.undecided))
        self._ranked = [name for term in every for name in term.ranked]
        self._in_terms = {name for term in terms.values() for name in term.numbers}
        self.tally, self._lock = Tally(), threading.Lock()

    def _by_role(self, batch: Batch) -> Columns:
        numbers, labels = (
            {column.name: array for column, array in batch.items() if column.role is role}
            for role in (Role.NUMBER, Role.ID)
        )
        return Columns(numbers, labels, self._comparer)

    def _count(self, batch: Batch, marked: pa.Array, term: str | None) -> None:
        count = marked.true_count
        counts = {(): count} if count else {}
        if counts and self._by:
            table = pa.table({str(i): batch[c].filter(marked) for i, c in enumerate(self._by)})
            names = table.column_names
            found = table.group_by(names, use_threads=False).aggregate([([], "count_all")])
            labels = zip(*(found[name].to_pylist() for name in names), strict=True)
            counts = dict(zip(labels, found["count_all"].to_pylist(), strict=True))
        with self._lock:
            self.tally.update({(label, term): count for label, count in counts.items()})

    def kept(self, batch: Batch) -> pa.Array | None:
        """Which rows meet the condition; None if there is none."""
        self._comparer.check_types(self.undecided, self._ranked)
        holds = None if self._condition is None else self._by_role(batch).truth(self._condition)
        if self._strict:
            among = None if holds is None else holds.fill_null(True)
            refuse_missing([column.name for column in batch], list(batch.values()), among)
        if holds is None:
            return None
        holds = holds.fill_null(False) if holds.null_count else holds
        self._count(batch, pc.invert(holds), None)
        return holds

    def _computed(self, term: Term, role: Role, batch: Batch) -> pa.Array:
        columns = self._by_role(batch)
        found = columns.category(term) if role is Role.ID else columns.number(term)
        if found.null_count:
            undefined = pc.and_(found.is_null(), columns.complete(term))
            if self._strict and (row := first_true(undefined)) is not None:
                raise BadValueError(term.text, row, "is not defined", MISSING_REMEDY)
            self._count(batch, undefined, term.text)
        return found

    def arrays(self, batch: Batch, kept: pa.Array | None) -> list[pa.Array]:
        """The wanted columns of the rows that are kept. Errors count only those rows."""
        if kept is not None:
            count = kept.true_count
            batch = {column: _filtered(batch[column], kept, count) for column in self._used}
        for name in self._in_terms:  # Whoever sums the other columns refuses their infinities.
            array = batch[Column(name, Role.NUMBER)]
            if array.type == pa.float64() and not surely_finite(array):
                refuse_infinity(name, floats(array))
        return [
            self._computed(self._terms[column.name], column.role, batch)
            if column.name in self._terms
            else batch[column]
            for column in self._wanted
        ]
