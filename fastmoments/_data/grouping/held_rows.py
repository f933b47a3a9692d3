"""Keep rows that have a time until all are in, and then make their cells and series.

A row is kept as its time, its outcomes, and the number of its cell. Rows in runs share a number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers, Words, read_only, room
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import FIELDS, SOME_DROPPED, sum_cells
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.kernels.ordering import count_rows, move_runs, place_runs
from ..._compiled.reduction.nested import TimedRows
from ..._compiled.reduction.sums import as_bounds
from ..._options.model import Model
from ..sources.columns import refuse_infinity
from .batches import span_of, width
from .cells import Cells
from .clusters import ordered
from .index import KeyIndex
from .keys import runs, signed
from .rounded_weights import weights_vary, with_even_weights
from .samples import Shard, shard_of
from .series import series_of, stored_times, sweeps, vector

_SAMPLE = 1 << 12  # The first rows of a batch, which show whether it comes in runs.
_MOVED_ROWS, _TASK_MOVES = 1 << 14, 64
_SPARSEST = 4  # Places for each id that occurs, up to which ids count as dense.
_SINGLE_ROWS = as_bounds([])


class TimedBatch(NamedTuple):
    """Rows with a key for each run between `bounds`, or for each row if there are no bounds."""

    keys: Sequence[Words]
    bounds: Ints
    times: pa.Array
    outcomes: list[Floats]


@dataclass
class _Runs:
    """A batch's runs. `numbers` are those of their cells, and later their places among all rows."""

    numbers: Numbers
    bounds: Ints


class _DenseIds:
    """The numbers of known integer ids, found by value. That is quicker than by hash."""

    def __init__(self, index: KeyIndex, span: range) -> None:
        self._index, self._before = index, span.start - 1
        self._numbers = np.full(len(span) + 2, -1, np.int32)  # The ends stand for all other ids.
        self._numbers[signed(index.columns()) - self._before] = np.arange(index.count)

    @classmethod
    def of(cls, index: KeyIndex) -> "_DenseIds | None":
        """None unless an index has single integers that fill enough of their span."""
        span = span_of(index.columns())
        if span is None or span.start == -(2**63) or width(span) > _SPARSEST * index.count:
            return None
        return cls(index, span)

    def number(self, keys: Sequence[Words]) -> Numbers:
        """`KeyIndex.number`, while the numbers fit in 31 bits."""
        places = signed(keys) - self._before
        codes = self._numbers.take(places, mode="clip")
        if len(unknown := np.flatnonzero(codes < 0)):
            codes[unknown] = self._index.number([keys[0][:, unknown]])
            self._numbers.put(places[unknown], codes[unknown], mode="clip")
            self._numbers[[0, -1]] = -1
        return codes


def _as_one(chunks: list[Numbers]) -> Numbers | None:
    """Chunks as one array without a copy, if each lies where the one before it ends."""
    if any(a.ctypes.data + a.nbytes != b.ctypes.data for a, b in pairwise(chunks)):
        return None
    size = sum(chunk.nbytes for chunk in chunks)
    memory = pa.foreign_buffer(chunks[0].ctypes.data, size, base=tuple(chunks))
    return read_only(np.frombuffer(memory, chunks[0].dtype))


class _Move(NamedTuple):
    """Some rows of one batch, and the places of their runs."""

    batch: int
    rows: slice
    bounds: Ints
    places: Numbers


def _moves(batches: Sequence[_Runs]) -> list[list[_Move]]:
    """Tasks that move all runs. Single rows that go to the same region are moved together.

    Otherwise each wave of a panel would fetch all of the memory anew.
    """
    tasks, singles = [], []
    for number, batch in enumerate(batches):
        if len(batch.bounds):
            tasks.append([_Move(number, slice(None), batch.bounds, batch.numbers)])
            continue
        for start in range(0, len(batch.numbers), _MOVED_ROWS):
            rows = slice(start, start + _MOVED_ROWS)
            singles.append(_Move(number, rows, batch.bounds, batch.numbers[rows]))
    singles.sort(key=lambda move: median_low(move.places[:: _MOVED_ROWS // 8].tolist()))
    return tasks + [singles[i : i + _TASK_MOVES] for i in range(0, len(singles), _TASK_MOVES)]


def _joined(chunks: list[Numbers], moves: list[list[_Move]] | None, pool: Pool) -> Numbers:
    """One column, with any runs moved to their places. `chunks` is emptied, to save memory."""
    if moves is None and (column := _as_one(chunks)) is not None:
        return column
    starts = [0, *accumulate(map(len, chunks))]
    joined = vector(starts[-1], chunks[0].dtype.type)

    def copy(batch: int) -> None:
        joined[starts[batch] : starts[batch + 1]] = chunks[batch]

    def move(task: list[_Move]) -> None:
        for batch, rows, bounds, places in task:
            values = read_only(chunks[batch][rows].view(np.int64))
            move_runs(values, bounds, places, joined.view(np.int64))

    if moves is None:
        pool.each(copy, range(len(chunks)))
    else:
        pool.each(move, moves)
    chunks.clear()
    if len(starts) > 2:
        pa.default_memory_pool().release_unused()
    return joined


def _summed(y: Floats, offsets: Ints, pool: Pool) -> tuple[Floats, bool]:
    """The cells of some rows, and whether any row lacks its value."""
    cells = room((len(offsets) - 1 + WIDTH, FIELDS))

    def sum_block(block: tuple[int, int]) -> int:
        start, stop = block
        return sum_cells(read_only(y), offsets[start : stop + 1], cells[start:])

    return cells, SOME_DROPPED in pool.each(sum_block, sweeps(offsets))


class HeldRows:
    """Rows go through `prepare`, and then through `add` in their order. Last, call `shard`."""

    def __init__(self, model: Model) -> None:
        self._model, self._untimed = model, replace(model, time=None)
        self._cells = Cells(self._untimed, len(self._untimed.ids))
        self._index = KeyIndex(len(self._untimed.ids))
        self._deferred = 0  # So many first columns of a key are compared last.
        self._has_recurred = False  # Whether a batch has had a cell that was numbered before.
        self._dense: _DenseIds | None = None
        self._runs: list[_Runs] = []
        self._times: list[Ints] = []
        self._outcomes: list[list[Floats]] = [[] for _ in model.outcomes]
        self._kind, self._any_untimed = pa.null(), False
        # While no cell has come back: the row at which each starts, batch by batch.
        self._starts: list[Ints] | None = []
        self.rows = 0

    def prepare(self, ids: Sequence[pa.Array], outcomes: Sequence[Floats]) -> TimedBatch:
        """Give keys to some rows, whose last id is the time. Any thread may."""
        *ids, times = ids
        outcomes, paths = self._cells.usable(ids, outcomes), self._cells.paths
        for name, y in zip(self._model.outcomes, outcomes, strict=True):
            if np.isinf(y).any():
                refuse_infinity(name, y)
        first = paths.keys([column[:_SAMPLE] for column in ids])
        if runs(first, _SAMPLE * 9 // 10) and (found := paths.runs(ids, len(times))):
            return TimedBatch(found[1], as_bounds(found[0].copy()), times, outcomes)
        return TimedBatch(paths.keys(ids), _SINGLE_ROWS, times, outcomes)

    def add(self, batch: TimedBatch) -> None:
        """Number a batch's cells, and keep its rows."""
        keys, by, known = batch.keys, len(self._model.by), self._index.count
        # Keys that increase need no table. So by-values that keep changing are compared last.
        if by and not known and not runs(keys[:by], keys[0].shape[1] // 16):
            self._deferred = by
        if self._dense and len(keys[0]) == 1 and known + keys[0].shape[1] < 2**31:
            codes = self._dense.number(keys)
        else:
            codes = self._index.number([*keys[self._deferred :], *keys[: self._deferred]])
        continued = 1 if codes[0] == known - 1 else 0
        all_new = self._index.count - known == len(codes) - continued
        if self._starts is not None and all_new and len(batch.bounds):
            self._starts.append(batch.bounds[continued:-1] + self.rows)
        else:
            self._starts = None
        if known and not (all_new or self._has_recurred):
            self._has_recurred, self._dense = True, _DenseIds.of(self._index)
        self.rows += len(batch.times)
        numbers = codes.astype(np.uint32) if self.rows < 2**32 else codes
        self._runs.append(_Runs(numbers, batch.bounds))
        if batch.times.null_count < len(batch.times):
            self._kind = batch.times.type
        self._any_untimed |= batch.times.null_count > 0
        self._times.append(stored_times(batch.times))
        for chunks, y in zip(self._outcomes, batch.outcomes, strict=True):
            chunks.append(np.ascontiguousarray(y))

    def _nested_keys(self) -> tuple[Ints | None, KeyIndex]:
        """The order that nests the cells, if any is needed, and their keys in it."""
        columns = self._index.columns()
        first = len(columns) - self._deferred
        columns = columns[first:] + columns[:first]
        order, columns, _ = ordered(columns, self._cells.paths.writers, self._model)
        self._index, self._dense = KeyIndex(len(columns)), None  # Their tables can go.
        if weights_vary(columns, self._model):
            order, columns = None, self._merged(order, with_even_weights(columns, self._model))
        keys = columns[0] if len(columns) == 1 else np.concatenate(columns)
        return order, KeyIndex.of(keys, list(map(len, columns)))

    def _merged(self, order: Ints | None, columns: list[Words]) -> list[Words]:
        """Number the runs anew by keys that are in some order, and may repeat. Keep each once."""
        index = KeyIndex(len(columns))
        codes = index.number(columns)
        renumbered = np.empty_like(codes)
        renumbered[slice(None) if order is None else order] = codes
        for batch in self._runs:
            batch.numbers[:] = renumbered[batch.numbers]
        self._starts = None
        return index.columns()

    def _place_runs(self, order: Ints | None, cells: int) -> Ints:
        """Give each run its place, with the cells in some order. Return the cells' offsets."""
        sizes, offsets = vector(cells, np.int64), vector(cells + 1, np.int64)
        for batch in self._runs:
            count_rows(batch.numbers, batch.bounds, sizes)
        in_order = slice(None) if order is None else order
        np.cumsum(sizes[in_order], out=offsets[1:])
        free = sizes
        free[in_order] = offsets[:-1]
        for batch in self._runs:
            if self.rows >= 2**32:
                batch.numbers = batch.numbers.astype(np.int64)
            place_runs(batch.numbers, batch.bounds, free)
        return offsets

    def shard(self, pool: Pool, name: tuple[int, ...] = (), sorts: bool = True) -> Shard:
        """All rows as one shard. Unless it `sorts` them, its series are the rows as they came."""
        cells, moves = self._cells, None
        if not self.rows:
            return shard_of(cells, self._untimed, name)
        order, index = self._nested_keys()
        if order is None and self._starts is not None:
            offsets = as_bounds(np.concatenate([*self._starts, [self.rows]]))
        else:
            offsets = as_bounds(self._place_runs(order, index.count))
            moves = _moves(self._runs)
        times = _joined(self._times, moves, pool)
        outcomes = [_joined(chunks, moves, pool) for chunks in self._outcomes]
        self._runs.clear()
        del moves
        sums, dropped = zip(*(_summed(y, offsets, pool) for y in outcomes), strict=True)
        cells.adopt(index, list(sums), any(dropped))
        series, times = [], times if len(outcomes) == 1 else read_only(times)  # They share it.
        for y, lacks_values in zip(outcomes, dropped, strict=True):
            rows = TimedRows(offsets, times, y, self._kind)
            gaps = lacks_values or self._any_untimed
            series.append(series_of(rows, cells, self._model, gaps, pool) if sorts else rows)
        return shard_of(cells, self._untimed, name)._replace(series=series)
