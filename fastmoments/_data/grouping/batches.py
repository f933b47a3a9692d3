"""Make a batch of rows as small as its ids allow. This needs nothing but the batch.

Rows in runs get a key for each run. Rows of few groups are summed into cells at
once. What is left is scattered: many groups, in no useful order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Words, aligned, read_only
from ..._base.threads import Gate
from ..._compiled.kernels.cell_sums import COUNT, DROPPED, FIELDS, REFUSED, add_rows
from .index import KeyIndex, Paths
from .keys import hashes, runs, signed

LARGE = 1 << 19  # Rows. A smaller batch takes the plain path, which has least to compile.
_SAMPLE = 1 << 13  # The first rows of a large batch, by which it is judged.
_ROWS_PER_RUN = 3  # With fewer, runs save nothing.
_ROWS_PER_CELL = 16  # With this many, a batch is worth summing on its own.


class Ticket:
    """A batch's number in the order of the data. It must be released, even after an error."""

    def __init__(self, previous: Ticket | None) -> None:
        self.number: int = previous.number + 1 if previous else 0
        self.released: Gate = Gate()
        self._previous_released = previous.released if previous else None

    def wait(self) -> None:
        """Return once the tickets of all earlier batches are released."""
        if self._previous_released:
            self._previous_released.wait()

    def release(self) -> None:
        """Let the next batch go on."""
        self.wait()
        self.released.open()


@dataclass
class KeyedBatch:
    """A batch of rows, or of cells, that is ready to be added to a store.

    `values` has a vector of rows or a matrix of cells for each outcome. With
    `bounds`, there is a key for each run of rows between them.
    """

    keys: Sequence[Words]
    values: list[Floats]
    bounds: Ints | None = None
    done: float = 0.0
    scattered: bool = False
    span: range | None = None  # Of the ids, if they are one integer each and it is known yet.
    ticket: Ticket = field(init=False)
    # These are `OrderedStore`'s.
    codes: Ints = field(init=False)  # The cell of each key.
    count: int = 0  # Of all cells, with this batch's.
    new: int = 0  # How many of the last keys are new cells in order, and so need no adding.
    in_place: bool = False  # Whether those are summed straight into their cells.


def span_of(keys: Sequence[Words]) -> range | None:
    """From the least key to the greatest, if each is a single word."""
    if len(keys) > 1 or len(keys[0]) > 1:
        return None
    return range(int(signed(keys).min()), int(signed(keys).max()) + 1)


def occupied(cells: Floats) -> Ints:
    """The positions of the cells to which a row came."""
    return np.flatnonzero(cells[:, COUNT] + cells[:, DROPPED] > 0)


def width(span: range) -> int:
    """`len`, which stops at 63 bits."""
    return span.stop - span.start


def _count_runs(values: Words) -> int:
    return 1 + int(np.count_nonzero(values[1:] != values[:-1]))


def _count_distinct(values: Words) -> int:
    return _count_runs(np.sort(values))


def _is_clustered(outermost: Words) -> bool:
    """Whether units come one after another. That order is worth keeping, however short they are."""
    sample = hashes([outermost])
    count = _count_runs(sample)
    return count < 0.9 * len(sample) and count < 1.1 * _count_distinct(sample)


def _summed(rows: KeyedBatch, codes: Ints, span: range) -> list[Floats] | None:
    """A cell for each code in a span. None at a code outside it, or at an infinity."""
    sums = [aligned((len(span), FIELDS)) for _ in rows.values]
    for y, cells in zip(rows.values, sums, strict=True):
        if add_rows(read_only(y), read_only(codes), span.start, cells) == REFUSED:
            return None
    return sums


def _summed_by_value(rows: KeyedBatch, span: range) -> KeyedBatch | None:
    """The cells of a batch, if its ids lie in a span and that is short."""
    if width(span) > len(rows.values[0]) // _ROWS_PER_CELL:
        return None
    if (sums := _summed(rows, signed(rows.keys), span)) is None:
        return None
    ids = span.start + occupied(sums[0])
    return KeyedBatch([ids.view(np.uint64)[None]], [cells[ids - span.start] for cells in sums])


def _without_runs(rows: KeyedBatch) -> KeyedBatch:
    """Sum a large batch if it has few groups, or else see whether it is scattered.

    A batch with an infinity stays as it is, for the store to report.
    """
    sample = [words[:, :_SAMPLE] for words in rows.keys]
    if (seen := span_of(sample)) and width(seen) < 2**32:
        margin = len(seen) // 16 + 1  # A good guess at the span saves a pass over the ids.
        guess = range(max(seen.start - margin, -(2**63)), seen.stop + margin)
        if cells := _summed_by_value(rows, guess):
            return cells
        rows.span = span_of(rows.keys)
        if rows.span and (cells := _summed_by_value(rows, rows.span)):
            return cells
    if _is_clustered(sample[0]):
        return rows
    if _count_distinct(hashes(sample)) > 0.85 * sample[0].shape[1]:
        rows.scattered = True
        return rows
    index = KeyIndex(len(rows.keys))
    codes = index.number(rows.keys)
    if (sums := _summed(rows, codes, range(index.count))) is None:
        return rows
    return KeyedBatch(index.columns(), sums, scattered=index.count > len(codes) // _ROWS_PER_CELL)


def in_runs_or_rows(
    paths: Paths, ids: Sequence[pa.Array], rows: list[Floats], done: float
) -> KeyedBatch:
    """Give a key to each run of rows if they come in runs, and otherwise to each row."""
    length = len(ids[0])
    if length < LARGE:
        keys = paths.keys(ids)
        bounds, keys = runs(keys, length // _ROWS_PER_RUN) or (None, keys)
        return KeyedBatch(keys, rows, bounds, done)
    first = paths.keys([column[:_SAMPLE] for column in ids])
    starts_in_runs = runs(first, first[0].shape[1] * 9 // 10) is not None
    if starts_in_runs and (found := paths.runs(ids, length // _ROWS_PER_RUN)):
        return KeyedBatch(found[1], rows, found[0], done)
    return KeyedBatch(paths.keys(ids), rows, None, done)


def prepared_batch(
    paths: Paths, ids: Sequence[pa.Array], rows: list[Floats], done: float
) -> KeyedBatch:
    """Give keys to some rows, and sum them if that pays. `rows` has a vector for each outcome."""
    batch = in_runs_or_rows(paths, ids, rows, done)
    return _without_runs(batch) if batch.bounds is None and len(ids[0]) >= LARGE else batch
