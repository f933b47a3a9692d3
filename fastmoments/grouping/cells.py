"""Accumulate sums for each innermost group. Memory follows the cells, never the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..arrays import Floats, Ints, Words, aligned, read_only
from ..arrow import null_mask
from ..kernels.cells import FIELDS, LINKS, add_cells, add_rows, sum_cells
from ..kernels.lanes import WIDTH
from ..options import Model
from ..sources.columns import refuse_infinity
from .keys import runs
from .paths import Paths


class Part(NamedTuple):
    """Rows, or cells of rows, that are ready to be added.

    `values` has a vector of rows or a matrix of cells for each outcome. If the
    cells were made from runs of rows, `starts` gives their positions in `ids`.
    """

    ids: Sequence[pa.Array]
    keys: Sequence[Words]
    values: Sequence[Floats]
    starts: Ints | None = None
    done: float = 0.0


class Cells:
    """Sums for each distinct path of ids, in order of first appearance.

    A `by` value may be missing. A row that lacks a level's id goes to a cell of
    its own path, but only as a dropped row. The first `labelled` id columns keep
    their values, which otherwise are not needed.
    """

    def __init__(self, model: Model, labelled: int) -> None:
        self.paths = Paths(len(model.ids), labelled)
        self.outcomes, self.by = model.outcomes, len(model.by)
        self.any_dropped = False
        self._stored = [aligned((WIDTH, FIELDS)) for _ in self.outcomes]

    def sums(self, outcome: int) -> Floats:
        """An outcome's cells, followed by `WIDTH` empty ones."""
        return self._stored[outcome][: self.paths.count + WIDTH]

    def prepare(self, ids: Sequence[pa.Array], outcomes: Sequence[Floats], done: float) -> Part:
        """Do all that needs no shared state. Runs of one id become cells here."""
        keys = self.paths.keys(ids)
        masks = [null_mask(column) for column in ids[self.by :] if column.null_count]
        bounds, keys = runs(keys, most=len(ids[0]) // 3) or (None, keys)
        values = []
        for name, y in zip(self.outcomes, outcomes, strict=True):
            if masks:
                y = read_only(np.where(np.logical_or.reduce(masks), np.nan, y))
            if bounds is None:
                refuse_infinity(name, y)
                values.append(y)
            else:
                values.append(aligned((len(bounds) - 1, FIELDS), np.empty))
                if sum_cells(y, read_only(bounds), np.empty(LINKS, np.int64), values[-1]):
                    refuse_infinity(name, y)
        if bounds is None:
            return Part(ids, keys, values)
        return Part(ids, keys, values, bounds[:-1], done)

    def number(self, part: Part) -> tuple[Part, Ints, int]:
        """Find a part's cells. Parts must come one at a time, in order."""
        return part, self.paths.number(part.ids, part.keys, part.starts), self.paths.count

    def add(self, numbered: tuple[Part, Ints, int]) -> None:
        """Add a part, in the same order. The next may be numbered meanwhile."""
        part, codes, count = numbered
        for outcome, values in enumerate(part.values):
            stored = self._stored[outcome]
            if count + WIDTH > len(stored):
                # Room that is never touched costs nothing, so guess how many runs are to come.
                expected = min(1.1 / part.done, 64.0) if part.done else 2.0
                grown = aligned((int(max(count * expected, 1.5 * count)) + WIDTH, FIELDS))
                grown[: len(stored)] = stored
                stored = self._stored[outcome] = grown
            if values.ndim == 1:
                self.any_dropped |= add_rows(values, codes, stored)
            else:
                self.any_dropped |= add_cells(values, codes, stored)
