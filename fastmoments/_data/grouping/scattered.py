"""Stores for rows of many groups in no useful order.

A row's key alone sends it to one of a fixed number of partitions, and each partition
takes its rows in their order. So threads can work on different partitions at once,
and no sum depends on which thread adds a row, or when.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Numbers, Words, read_only, room
from ..._base.arrow import recycled
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import FIELDS, REFUSED, SOME_DROPPED
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.kernels.numbering import ODD
from ..._compiled.kernels.partitions import (
    PARTITIONS,
    block_partitions,
    count_partitions,
    mix_partitions,
    partition_records,
    partition_rows,
)
from .batches import KeyedBatch, occupied, span_of, width
from .index import KeyIndex, nesting_order, side_by_side
from .keys import runs, signed
from .stores import OrderedStore, Store

# Sub-batches queue at a partition, so that its cells are fetched once for several of them.
_QUEUED_BATCHES, _QUEUED_BYTES = 8, 200 << 20  # At most.
_FEW_RUNS = 4 * PARTITIONS  # With no more runs of one partition, a batch is split without a copy.
_SPARSEST = 4  # Places for each id that occurs, up to which ids count as dense.
_BLOCK = 1 << 15  # Cells that a thread gathers at a time.
_TRIAL = 1 << 14  # Keys that show how evenly the partitions would fill.


class _SubBatch(NamedTuple):
    """Those of a batch's rows or cells that belong to one partition, in their order.

    `keys` has the words of all id columns, of which each has its number in `widths`.
    """

    partition: int
    keys: Words
    widths: list[int]
    values: list[Floats]


def _records(words: Words) -> Words:
    """A column's words, key by key."""
    return read_only(np.ascontiguousarray(words.T))


def hashed_partitions(columns: Sequence[Words]) -> Numbers:
    """A partition for each key. It stays the same when a later batch needs more words."""
    partitions = recycled(columns[0].shape[1], np.uint8)
    partitions[:] = 0
    for position, words in enumerate(columns):
        multiplier = np.uint64(pow(int(ODD), position + 1, 2**64))
        mix_partitions(_records(words), multiplier, partitions)
    return partitions


def _is_infinite(values: Floats) -> bool:
    """Whether a vector of rows has an infinity. Cells were checked when they were summed."""
    return values.ndim == 1 and bool(np.isinf(values).any())


def _sorted_by_partition(
    partitions: Numbers, keys: Sequence[Words], values: Sequence[Floats]
) -> list[_SubBatch] | None:
    """Copy a batch in order of partition, by a counting sort. None if a row is infinite."""
    length, counts = len(partitions), np.zeros(PARTITIONS, np.int64)
    count_partitions(partitions, counts)
    bounds, widths = [0, *accumulate(counts.tolist())], list(map(len, keys))
    new_keys = recycled(length * sum(widths), np.uint64).reshape(length, -1)
    new_values = [recycled(y.size, np.float64).reshape(y.shape) for y in values]

    to_copy = list(zip(values, new_values, strict=True))
    if values[0].ndim == 1 and widths == [1]:  # One pass takes an outcome along.
        y, new_y = to_copy.pop(0)
        ids = _records(keys[0])[:, 0]
        if partition_rows(ids, read_only(y), partitions, np.array(bounds), new_keys[:, 0], new_y):
            return None
    else:
        for words, first_word in zip(keys, accumulate(widths, initial=0), strict=False):
            partition_records(_records(words), partitions, np.array(bounds), new_keys, first_word)
    for y, new_y in to_copy:
        if _is_infinite(y):
            return None
        source, target = (array.reshape(length, -1).view(np.uint64) for array in (y, new_y))
        partition_records(_records(source.T), partitions, np.array(bounds), target, 0)
    return [
        _SubBatch(partition, new_keys[start:stop].T, widths, [y[start:stop] for y in new_values])
        for partition, (start, stop) in enumerate(pairwise(bounds))
        if start < stop
    ]


class _PartitionedStore(ABC):
    """Each batch queues a sub-batch at every partition, and then empties a few of the queues."""

    def __init__(self) -> None:
        self._queues: list[deque[_SubBatch]] = [deque() for _ in range(PARTITIONS)]
        self._locks = [Lock() for _ in range(PARTITIONS)]
        self._period = _QUEUED_BATCHES  # Each queue is emptied once in so many batches.

    @abstractmethod
    def _split(self, keys: Sequence[Words], values: list[Floats]) -> list[_SubBatch] | None:
        """Split rows or cells by partition. None at an infinity, whose row is still known."""

    @abstractmethod
    def _add_sub_batch(self, rows: _SubBatch) -> None:
        """Add a sub-batch, while no other thread is in its partition."""

    def add(self, batch: KeyedBatch) -> bool:
        """See `Store`."""
        values, status = OrderedStore.summed_runs(batch.values, batch.bounds)
        if status == REFUSED or (sub_batches := self._split(batch.keys, values)) is None:
            return False
        batch.ticket.wait()
        for rows in sub_batches:
            self._queues[rows.partition].append(rows)
        size = sum(array.nbytes for array in (*batch.keys, *batch.values))
        self._period = period = max(min(_QUEUED_BYTES // size, self._period), 1)
        batch.ticket.release()
        for partition in range(batch.ticket.number % period, PARTITIONS, period):
            self._empty_queue(partition)
        return True

    def _empty_queue(self, partition: int) -> None:
        with self._locks[partition]:
            while self._queues[partition]:
                self._add_sub_batch(self._queues[partition].popleft())


class HashedStore(_PartitionedStore):
    """Any keys. A hash chooses their partition, which is a store of its own.

    With `whole_units`, only the outermost id is hashed. Then each partition can put
    its own cells in nesting order.
    """

    def __init__(self, columns: int, outcomes: int, whole_units: bool) -> None:
        super().__init__()
        self._stores = [OrderedStore.empty(columns, outcomes) for _ in range(PARTITIONS)]
        self._whole_units = whole_units

    def admit(self, batch: KeyedBatch) -> bool:
        """There is a place for every key."""
        return True

    def _split(self, keys: Sequence[Words], values: list[Floats]) -> list[_SubBatch] | None:
        partitions = hashed_partitions(keys[:1] if self._whole_units else keys)
        return _sorted_by_partition(partitions, keys, values)

    def _add_sub_batch(self, rows: _SubBatch) -> None:
        store = self._stores[rows.partition]
        store.add_numbered(store.index.number_stacked(rows.keys, rows.widths), rows.values)

    def gathered(self, pool: Pool) -> OrderedStore:
        """One partition after another. Each is let go once it is copied."""
        pool.each(self._empty_queue, range(PARTITIONS))
        any_dropped = any(store.any_dropped for store in self._stores)
        parts, self._stores = [store.contents() for store in self._stores], []
        starts = [0, *accumulate(len(part.values[0]) for part in parts)]
        part_widths = [list(map(len, part.keys)) for part in parts]
        widths = list(map(max, zip(*part_widths, strict=True)))
        shape = sum(widths), starts[-1]  # Text is read key by key, and numbers word by word.
        keys = (room(shape) if max(widths) == 1 else room(shape[::-1]).T).view(np.uint64)
        sums = [room((starts[-1] + WIDTH, FIELDS)) for _ in parts[0].values]

        def move(partition: int) -> None:
            part, place = parts[partition], slice(starts[partition], starts[partition + 1])
            order, columns = None, list(part.keys)
            if self._whole_units and place.start < place.stop:
                order, columns = nesting_order(columns)
            side_by_side(columns, widths, keys[:, place])
            for summed, cells in zip(part.values, sums, strict=True):
                if order is None:
                    cells[place] = summed
                else:
                    summed.take(order, axis=0, out=cells[place], mode="clip")
            part.keys, part.values = [], []

        pool.each(move, range(PARTITIONS))
        return OrderedStore(KeyIndex.of(keys, widths), sums, any_dropped)


class DirectStore(_PartitionedStore):
    """Dense integer ids. An id's value gives its cell's place, so no key is looked up."""

    def __init__(self, span: range, outcomes: int) -> None:
        super().__init__()
        self._used, self._any_dropped = span, False
        # Room that is never touched costs nothing, and later ids are mostly greater.
        self._room = range(max(span.start - len(span) // 8, -(2**63)), span.stop + 2 * len(span))
        # Each partition takes a block of 2 ** shift consecutive ids, so that they cover the span.
        self._first, self._shift = span.start, ((len(span) - 1) // PARTITIONS).bit_length()
        self._sums = [room((len(self._room) + WIDTH, FIELDS)) for _ in range(outcomes)]

    def admit(self, batch: KeyedBatch) -> bool:
        """Whether there is room for the ids."""
        span = batch.span or span_of(batch.keys)
        if span is None or span.start < self._room.start or span.stop > self._room.stop:
            return False
        self._used = _covering([self._used, span])
        return True

    def _split(self, keys: Sequence[Words], values: list[Floats]) -> list[_SubBatch] | None:
        partitions = recycled(len(values[0]), np.uint8)
        block_partitions(signed(keys), self._first, self._shift, partitions)
        if (found := runs([partitions[None]], _FEW_RUNS)) is None:
            return _sorted_by_partition(partitions, keys, values)
        if any(map(_is_infinite, values)):
            return None
        return [
            _SubBatch(int(partitions[a]), keys[0][:, a:b], [1], [y[a:b] for y in values])
            for a, b in pairwise(found[0].tolist())
        ]

    def _add_sub_batch(self, rows: _SubBatch) -> None:
        for values, cells in zip(rows.values, self._sums, strict=True):
            status = OrderedStore.add_to(cells, values, signed([rows.keys]), self._room.start)
            if status == SOME_DROPPED:
                self._any_dropped = True

    def gathered(self, pool: Pool) -> OrderedStore:
        """In order of id. Where no id is left out, the cells stay where they are."""
        pool.each(self._empty_queue, range(PARTITIONS))
        first, length = self._used.start, len(self._used)
        sums = [cells[first - self._room.start :][: length + WIDTH] for cells in self._sums]
        starts = range(0, length, _BLOCK)
        found = pool.each(lambda at: first + at + occupied(sums[0][at : at + _BLOCK]), starts)
        ids = np.concatenate(found)
        if len(ids) < length:
            with_gaps, sums = sums, [room((len(ids) + WIDTH, FIELDS)) for _ in sums]

            def move(start: int) -> None:
                block = slice(start, min(start + _BLOCK, len(ids)))
                for cells, into in zip(with_gaps, sums, strict=True):
                    cells.take(ids[block] - first, axis=0, out=into[block], mode="clip")

            pool.each(move, range(0, len(ids), _BLOCK))
        return OrderedStore(KeyIndex.of(ids.view(np.uint64)[None], [1]), sums, self._any_dropped)


def _covering(spans: Sequence[range]) -> range:
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def _dense_span(batches: Sequence[KeyedBatch]) -> range | None:
    """The span of some batches' ids, if they fill enough of it."""
    spans = [span for batch in batches if (span := batch.span or span_of(batch.keys))]
    if len(spans) < len(batches):
        return None
    span, columns = _covering(spans), [signed(batch.keys) for batch in batches]
    if width(span) > _SPARSEST * sum(map(len, columns)):
        return None
    occurs = np.zeros(len(span), bool)
    for ids in columns:
        for start in range(0, len(ids), 4 * _BLOCK):
            occurs[ids[start : start + 4 * _BLOCK] - span.start] = True
            if len(span) <= _SPARSEST * np.count_nonzero(occurs):
                return span
    return None


def _spreads_evenly(words: Words) -> bool:
    """Whether one id column gives no partition more than twice its share."""
    partitions = hashed_partitions([words[:, :_TRIAL]])
    return bool(np.bincount(partitions).max() * PARTITIONS <= 2 * len(partitions))


def store_for(batches: Sequence[KeyedBatch]) -> Store:
    """An empty store with partitions, which will admit some batches."""
    keys, outcomes = batches[-1].keys, len(batches[-1].values)
    if span := _dense_span(batches):
        return DirectStore(span, outcomes)
    return HashedStore(len(keys), outcomes, len(keys) > 1 and _spreads_evenly(keys[0]))
