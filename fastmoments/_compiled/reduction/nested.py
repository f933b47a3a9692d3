"""Nested data, and the blocks into which it is cut."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers

# A block holds at most about this many rows, cells, or units of any outer level.
# They keep its scratch small, and are constants so that sums never depend on the threads.
BLOCK_ROWS, BLOCK_CELLS, BLOCK_UNITS = 1 << 21, 1 << 18, 1 << 11


class BadRowsError(Exception):
    """A kernel met invalid offsets or an infinity. The caller finds out which, and where."""


class Nested(NamedTuple):
    """One outcome, in one sample or in several.

    Levels count outward: rows are level 0, cells are 1, and samples are one level above
    the outermost groups. `offsets[l]` gives each unit of level `l + 1` its members. The data
    are either `y`, or ready `cells` of shape (cells + WIDTH, FIELDS), in which case
    `offsets[0]` is unused. `weights` has a sampling weight for each outermost group.
    """

    offsets: Sequence[Numbers]
    y: Numbers | None = None
    cells: Floats | None = None
    weights: Numbers | None = None

    @property
    def top(self) -> int:
        """The level of the outermost groups."""
        return len(self.offsets) - 1

    @property
    def samples(self) -> int:
        """How many samples there are."""
        return len(self.offsets[-1]) - 1

    def spans(self, level: int, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The range that some units cover at each level from theirs inward."""
        yield level, start, stop
        innermost = 1 if self.y is None else 0
        for inner in reversed(range(innermost, level)):
            start, stop = int(self.offsets[inner][start]), int(self.offsets[inner][stop])
            if self.y is not None and inner == 0 and not 0 <= start <= stop <= len(self.y):
                raise BadRowsError
            yield inner, start, stop


class TimedRows(NamedTuple):
    """The rows of each cell that have a time, in order of it. `offsets` gives a cell its rows."""

    offsets: Ints
    times: Ints
    y: Floats
    kind: pa.DataType  # Of the times: int64 or a timestamp, or null if no row has one.
    extremes: tuple[int, int] | None = None  # The earliest and the latest time, if there are rows.

    @property
    def dated(self) -> bool:
        """Whether the times are instants, and not counts of steps."""
        return bool(pa.types.is_timestamp(self.kind))


class Block(NamedTuple):
    """Consecutive units of one level. One too large for a task has `sub_blocks`, of its members."""

    level: int
    start: int
    stop: int
    sample: int  # The one that they lie in, or the first if they are samples.
    sub_blocks: tuple[Block, ...] = ()

    def tasks(self) -> Iterator[Block]:
        """The blocks without sub-blocks at or below this one, in order."""
        if not self.sub_blocks:
            yield self
        for sub_block in self.sub_blocks:
            yield from sub_block.tasks()


def _holders(offsets: Numbers, members: Ints) -> Ints:
    """The unit that holds each member. NumPy's search would copy strided offsets whole."""
    if offsets.flags.c_contiguous and offsets.dtype.isnative:
        return np.searchsorted(offsets, members.astype(offsets.dtype), side="right") - 1
    return np.array([bisect_right(offsets, member) - 1 for member in members.tolist()])


def _is_large(data: Nested, limits: list[int], level: int, unit: int) -> bool:
    return any(b - a > limits[inner] for inner, a, b in data.spans(level, unit, unit + 1))


def _cut(
    data: Nested, limits: list[int], level: int, start: int, stop: int, sample: int | None
) -> tuple[Block, ...]:
    """Not a closure: one that calls itself would keep the data until garbage is collected."""
    cuts, large = {start, stop}, set()
    for inner, first, last in data.spans(level, start, stop):
        if last - first <= limits[inner]:
            continue
        units = np.arange(first + limits[inner], last, limits[inner])
        for offsets in data.offsets[inner:level]:
            units = _holders(offsets, units)
        for unit in set(np.clip(units, start, stop - 1).tolist()):
            cuts.add(unit)
            if _is_large(data, limits, level, unit):
                large.add(unit)
                cuts.add(unit + 1)
    blocks, members = [], data.offsets[level - 1]
    for a, b in pairwise(sorted(cuts)):
        in_sample = a if sample is None else sample
        sub_blocks: tuple[Block, ...] = ()
        if a in large:
            sub_blocks = _cut(data, limits, level - 1, int(members[a]), int(members[b]), in_sample)
        blocks.append(Block(level, a, b, in_sample, sub_blocks))
    return tuple(blocks)


def blocks_of(data: Nested, most_cells: int | None = None) -> tuple[Block, ...]:
    """Cut the samples into blocks."""
    top = data.top
    limits = [BLOCK_ROWS, min(most_cells or BLOCK_CELLS, BLOCK_CELLS), *[BLOCK_UNITS] * top]
    if data.samples == 1 and not _is_large(data, limits, top + 1, 0):
        return (Block(top + 1, 0, 1, 0),)
    return _cut(data, limits, top + 1, 0, data.samples, None)
