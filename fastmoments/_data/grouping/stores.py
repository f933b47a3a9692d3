"""Where cells are kept while rows come in.

All start in an `OrderedStore`, in which one thread at a time numbers keys and one
adds. That suits runs and few groups, which leave little to do. Scattered rows move
the cells to one of the stores of `scattered.py`, in which all threads work at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..._base.arrays import Floats, Ints, aligned, read_only, room
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import (
    FIELDS,
    OK,
    REFUSED,
    SOME_DROPPED,
    add_cells,
    add_rows,
    sum_cells,
)
from ..._compiled.kernels.lanes import WIDTH
from .batches import KeyedBatch
from .index import KeyIndex


class Store(Protocol):
    """Cells for each outcome, and their keys."""

    def admit(self, batch: KeyedBatch) -> bool:
        """Say whether a batch can be added here, and prepare for it. Batches come in order."""

    def add(self, batch: KeyedBatch) -> bool:
        """Add an admitted batch, on any thread. Return False if it holds an infinity."""

    def gathered(self, pool: Pool) -> OrderedStore:
        """All cells, one after another."""


class OrderedStore:
    """Cells in the order of their keys' numbers. Each outcome's have `WIDTH` empty ones after."""

    def __init__(self, index: KeyIndex, sums: list[Floats], any_dropped: bool = False) -> None:
        self.index, self.sums, self.any_dropped = index, sums, any_dropped

    @classmethod
    def empty(cls, columns: int, outcomes: int) -> OrderedStore:
        """A store without cells."""
        return cls(KeyIndex(columns), [aligned((WIDTH, FIELDS)) for _ in range(outcomes)])

    @staticmethod
    def sum_runs(y: Floats, bounds: Ints, cells: Floats) -> int:
        """Overwrite the first cells with those of some runs. Return a status of `cell_sums`."""
        return sum_cells(y, read_only(bounds), cells)

    @staticmethod
    def add_to(cells: Floats, values: Floats, codes: Ints, first: int = 0) -> int:
        """Add rows or cells to `cells[codes - first]`. Return a status of `cell_sums`."""
        if values.ndim == 1:
            return add_rows(read_only(values), read_only(codes), first, cells)
        return SOME_DROPPED if add_cells(values, codes - first, cells) else OK

    @classmethod
    def summed_runs(cls, values: list[Floats], bounds: Ints | None) -> tuple[list[Floats], int]:
        """A row or a cell for each key of a batch, and the status of summing any runs."""
        if bounds is None:
            return values, OK
        sums = [aligned((len(bounds) - 1, FIELDS), np.empty) for _ in values]
        pairs = zip(values, sums, strict=True)
        return sums, max(cls.sum_runs(y, bounds, cells) for y, cells in pairs)

    def admit(self, batch: KeyedBatch) -> bool:
        """Number the keys, unless they are scattered."""
        if batch.scattered:
            return False
        known = self.index.count
        batch.codes = self.index.number(batch.keys)
        batch.count = self.index.count
        if batch.done == 1:  # No room is needed for later batches.
            self.index.expected = batch.count
        # In sorted data only the first run may go on from the batch before.
        new_keys = len(batch.codes) - 1 if batch.codes[0] < known else len(batch.codes)
        if batch.bounds is not None and batch.count - known == new_keys:
            batch.new = batch.count - known
            # Room that is never touched costs nothing, so guess how many runs are to come.
            self.index.expected = int(batch.count / max(batch.done, 1 / 64)) if batch.done else 0
            if not known:  # No earlier batch is at work on the cells.
                self._reserve(batch.count)
            # With room for this batch, no earlier one will move the cells.
            batch.in_place = batch.count + WIDTH <= len(self.sums[-1])
        return True

    def add(self, batch: KeyedBatch) -> bool:
        """Sum any runs at once, and add them when all earlier batches are in."""
        first, old = batch.count - batch.new, len(batch.codes) - batch.new
        status, bounds, fresh = OK, batch.bounds, []
        if bounds is not None and batch.new:
            # `in_place` depends on timing, so it must not change which runs are summed together.
            for y, cells in zip(batch.values, self.sums, strict=True):
                into = cells[first:] if batch.in_place else aligned((batch.new, FIELDS), np.empty)
                status = max(status, self.sum_runs(y, bounds[old:], into))
                fresh.append(into)
            bounds = bounds[: old + 1]
        values, summed = self.summed_runs(batch.values, bounds) if old else ([], OK)
        batch.ticket.wait()
        self._reserve(batch.count)
        for outcome, cells in enumerate(self.sums):
            if old:
                status = max(status, self.add_to(cells, values[outcome], batch.codes[:old]))
            if batch.new and not batch.in_place:
                cells[first : batch.count] = fresh[outcome]
        self.any_dropped |= SOME_DROPPED in (status, summed)
        return REFUSED not in (status, summed)

    def add_numbered(self, codes: Ints, values: Sequence[Floats]) -> None:
        """Add some finite rows or cells, while no other thread is in this store."""
        self._reserve(self.index.count)
        for cells, added in zip(self.sums, values, strict=True):
            self.any_dropped |= self.add_to(cells, added, codes) == SOME_DROPPED

    def _reserve(self, count: int) -> None:
        for outcome, cells in enumerate(self.sums):
            if count + WIDTH > len(cells):
                expected = int(1.1 * self.index.expected)
                wanted = max(expected, 2 * len(cells)) if expected >= count else 2 * count
                grown = room((wanted + WIDTH, FIELDS))
                grown[: len(cells)] = cells
                self.sums[outcome] = grown

    def gathered(self, pool: Pool) -> OrderedStore:
        """They are together already."""
        return self

    def contents(self) -> KeyedBatch:
        """All cells, to be added to another store."""
        return KeyedBatch(self.index.columns(), [cells[: self.index.count] for cells in self.sums])
