"""Number distinct keys in order of first appearance, across batches.

Keys are *stacked* when the words of all their columns form one array, of shape
(words, keys). Whatever is looked up in a table lies in memory key by key.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from ..._base.arrays import Ints, Words, read_only, room
from ..._base.arrow import null_mask, recycled, text_buffers
from ..._compiled.kernels.numbering import KEY_TILE, find_text_runs, number_keys
from ..._compiled.kernels.ordering import count_rows, move_runs, place_runs
from ..._compiled.reduction.sums import as_bounds
from .keys import TEXT_TYPES, KeyWriter, all_runs, keys_at, runs

_LARGE = 1 << 20  # Keys. Smaller tables grow fourfold or more, which spares them moves.
_PAGED = 1 << 17  # Words that `room` puts on a huge page. Half as many are worth one here.


def side_by_side(columns: Sequence[Words], widths: Sequence[int], keys: Words) -> Words:
    """Stack some columns into `keys`, which are zero, with `widths` words for each."""
    for top, words in zip(accumulate(widths, initial=0), columns, strict=False):
        keys[top : top + len(words)] = words
    return keys


def _columns(keys: Words, widths: Sequence[int]) -> list[Words]:
    return [keys[a:b] for a, b in pairwise(accumulate(widths, initial=0))]


def _increasing(keys: Words) -> bool:
    """Whether each key is greater than the one before, word by word."""
    signed = keys.view(np.int64)
    greater = signed[-1, 1:] > signed[-1, :-1]
    for position in range(len(signed) - 2, -1, -1):
        later, earlier = signed[position, 1:], signed[position, :-1]
        greater = (later > earlier) | ((later == earlier) & greater)
    return bool(np.count_nonzero(greater) == len(greater))


class _Table:
    """A hash table with room for some number of keys. See `number_keys`."""

    def __init__(self, keys: Words, more: int, expected: int) -> None:
        words, count = keys.shape
        held = max(2 * count, min(expected, 16 * count)) if count < _LARGE else count
        slots = 1 << max(2 * held + more, 8).bit_length()
        size = slots + slots // 2 * words
        block = room((1, max(size, _PAGED) if size > _PAGED // 2 else size)).view(np.uint64)[0]
        self._slots, self._known = block[:slots], block[slots:size].reshape(-1, words)
        self.count = 0
        self._usual_width = (0,) * words if words <= 2 else ()
        self.number(keys, np.empty(count, np.int64))

    def keys(self) -> Words:
        """The keys so far."""
        return self._known[: self.count].T

    def number(self, keys: Words, codes: Ints) -> int:
        """Number some keys until the table is full, and return how many that were."""
        records = read_only(np.ascontiguousarray(keys.T))
        shift, scratch = 65 - len(self._slots).bit_length(), np.empty(KEY_TILE, np.uint64)
        reached, self.count = number_keys(
            records, self._usual_width, self._slots, shift, self._known, self.count, scratch, codes
        )
        return reached


class KeyIndex:
    """The keys seen so far. While they only increase none can recur, so no table is built."""

    def __init__(self, columns: int) -> None:
        self.count = 0
        self.expected = 0  # A guess at the final count, which spares the table moves.
        self._widths = [1] * columns
        self._keys: list[Words] = []  # In chunks.
        self._table: _Table | None = None
        self._in_order = True

    @classmethod
    def of(cls, keys: Words, widths: list[int]) -> KeyIndex:
        """The index of some stacked keys that are known to be distinct."""
        index = cls(len(widths))
        index.count, index._widths = keys.shape[1], widths
        index._keys, index._in_order = [keys], False
        return index

    def columns(self) -> list[Words]:
        """The words of each column, with a key for each number."""
        return _columns(self._all_keys(), self._widths)

    def _all_keys(self) -> Words:
        if len(self._keys) != 1:
            self._keys = [np.hstack([np.zeros((sum(self._widths), 0), np.uint64), *self._keys])]
        return self._keys[0]

    def _stacked(self, columns: Sequence[Words]) -> Words:
        if len(columns) == 1 and len(columns[0]) == self._widths[0]:
            return columns[0]
        shape = sum(self._widths), columns[0].shape[1]
        keys = np.zeros(shape, np.uint64, "C" if self._in_order else "F")
        return side_by_side(columns, self._widths, keys)

    def number(self, columns: Sequence[Words]) -> Ints:
        """Each key's number."""
        widths = list(map(max, self._widths, map(len, columns)))
        if widths != self._widths:
            old, self._widths, self._table = self.columns(), widths, None
            self._keys = [self._stacked(old)] if self.count else []
        return self.number_stacked(self._stacked(columns), widths)

    def number_stacked(self, keys: Words, widths: list[int]) -> Ints:
        """`number`, for keys that are stacked already."""
        if widths != self._widths:
            return self.number(_columns(keys, widths))
        if self._in_order:
            last = self._keys[-1][:, -1].view(np.int64).tolist() if self.count else []
            head = keys[:, :8].view(np.int64).T.tolist()  # Enough to refuse most disorder.
            continued = 1 if [last] == head[:1] else 0  # Keys that repeat the last one.
            new = keys[:, continued:]
            if [last, *head] == sorted([last, *head]) and _increasing(keys):
                first = self.count - continued
                self._keys += [new.copy()] if new.size else []
                self.count += new.shape[1]
                return np.arange(first, first + keys.shape[1])
            self._in_order = False
        return self._look_up(np.asfortranarray(keys))

    def _look_up(self, keys: Words) -> Ints:
        length = keys.shape[1]
        codes, position = np.empty(length, np.int64), 0
        while position < length:
            more = min(length - position, 1 << 16)
            table = self._table or _Table(self._all_keys(), more, self.expected)
            position += table.number(keys[:, position:], codes[position:])
            self._keys, self.count = [table.keys()], table.count
            self._table = table if position == length else None
        return codes


def _order_by(codes: Ints, count: int, bounds: Ints) -> Ints:
    """A stable order of some positions by the codes of their runs, by a counting sort."""
    sizes, order = np.zeros(count, np.int64), recycled(int(bounds[-1]), np.int64)
    count_rows(codes, bounds, sizes)
    place_runs(codes, bounds, sizes.cumsum() - sizes)
    move_runs(read_only(np.arange(bounds[-1])), bounds, codes, order)
    return order


def nesting_order(columns: list[Words]) -> tuple[Ints | None, list[Words]]:
    """An order that puts each unit's members together, or None if they are; and the keys in it."""
    order = None
    for depth in range(len(columns) - 1, 0, -1):
        (bounds, keys), index = all_runs(columns[:depth]), KeyIndex(depth)
        codes = index.number(keys)
        if index.count < len(codes):
            step = _order_by(codes, index.count, as_bounds(bounds))
            order = step if order is None else order[step]
            columns = [keys_at(words, step) for words in columns]
    return order, columns


class Paths:
    """The paths seen so far. `labels` gives the values of the first `labelled` columns."""

    def __init__(self, columns: int, labelled: int = 0) -> None:
        self.columns, self.index = columns, KeyIndex(columns)
        self.writers = [KeyWriter() for _ in range(columns)]
        self._labelled = labelled

    @property
    def count(self) -> int:
        """How many paths there are."""
        return self.index.count

    def keys(self, ids: Sequence[pa.Array]) -> list[Words]:
        """The words of each id column. Any thread may ask."""
        return [writer.words(column) for writer, column in zip(self.writers, ids, strict=True)]

    def runs(self, ids: Sequence[pa.Array], most: int) -> tuple[Ints, list[Words]] | None:
        """`keys.runs` of some ids. Text is compared where it lies, and written once a run."""
        if not any(column.type in TEXT_TYPES for column in ids):
            return runs(self.keys(ids), most)
        length, texts, others = len(ids[0]), [], []
        for writer, column in zip(self.writers, ids, strict=True):
            if column.type in TEXT_TYPES:
                texts.append(text_buffers(column))
                others += [null_mask(column)] if column.null_count else []
            else:
                others += list(writer.words(column))
        breaks = np.zeros(length if others or len(texts) > 1 else 0, bool)
        for other in others:
            breaks[1:] |= other[1:] != other[:-1]
        bounds = recycled(most + 1, np.int64)
        for offsets, data in texts:
            if (count := find_text_runs(offsets, read_only(data), breaks, bounds)) > most:
                return None
            if len(texts) > 1:
                breaks[bounds[:count]] = True
        bounds[count] = length
        bounds = bounds[: count + 1]
        pairs = zip(self.writers, ids, strict=True)
        return bounds, [writer.words_at(column, bounds[:-1]) for writer, column in pairs]

    def number(self, ids: Sequence[pa.Array]) -> Ints:
        """The number of each row's path."""
        return self.index.number(self.keys(ids))

    def labels(self) -> list[pa.Array]:
        """The values of the labelled columns, for each path."""
        columns = self.index.columns()[: self._labelled] if self._labelled else []
        return [writer.ids(words) for writer, words in zip(self.writers, columns, strict=False)]

    def distinct_text(self, column: int) -> pa.Array | None:
        """The distinct ids of a column, without the missing one. None unless they are text."""
        if self.writers[column].kind != pa.large_string():
            return None
        words = self.index.columns()[column]
        if self.columns > 1:
            distinct = KeyIndex(1)
            distinct.number([words])
            (words,) = distinct.columns()
        return self.writers[column].text(words)
