"""Accumulate sums for each innermost group. Memory follows the cells, never the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..arrays import Floats, Ints, Words, aligned, read_only
from ..arrow import null_mask
from ..kernels.cells import FIELDS, LINKS, REFUSED, SOME_DROPPED, add_cells, add_rows, sum_cells
from ..kernels.lanes import WIDTH
from ..options import Model
from ..sources.columns import refuse_infinity
from ..threads import Stage
from .keys import runs
from .paths import Paths


@dataclass
class Part:
    """Rows, or cells of rows, on their way in.

    `values` has a vector of rows or a matrix of cells for each outcome. With
    `bounds`, there is a key for each run of rows between them.
    """

    ids: Sequence[pa.Array]
    keys: Sequence[Words]
    values: list[Floats]
    bounds: Ints | None = None
    done: float = 0.0
    codes: Ints = field(init=False)  # The cell of each key.
    count: int = 0  # Of all cells, with this part's.
    new: int = 0  # How many of the last keys are new cells in order, and so need no adding.
    in_place: bool = False  # Whether those were summed straight into their cells.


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
        """Find the keys of some rows, and their runs if they have few."""
        keys = self.paths.keys(ids)
        if masks := [null_mask(column) for column in ids[self.by :] if column.null_count]:
            lacking = np.logical_or.reduce(masks)
            outcomes = [read_only(np.where(lacking, np.nan, y)) for y in outcomes]
        bounds, keys = runs(keys, most=len(ids[0]) // 3) or (None, keys)
        return Part(ids, keys, list(outcomes), bounds, done)

    def stages(self) -> tuple[Stage, ...]:
        """The pipeline that takes in parts."""
        return Stage(self._number, in_order=True), Stage(self._sum), Stage(self._add, in_order=True)

    def _number(self, part: Part) -> Part:
        known = self.paths.count
        part.codes = self.paths.number(part.ids, part.keys, part.bounds)
        part.count = self.paths.count
        # In sorted data only the first run may go on from the part before.
        if part.bounds is not None and part.count - known == len(part.codes) - (
            part.codes[0] < known
        ):
            part.new = part.count - known
            # With room for this part, no earlier one will move the cells.
            part.in_place = part.count + WIDTH <= len(self._stored[-1])
        return part

    def _sum(self, part: Part) -> Part:
        for outcome, (name, y) in enumerate(zip(self.outcomes, part.values, strict=True)):
            if part.bounds is None:
                if y.ndim == 1:
                    refuse_infinity(name, y)
                continue
            bounds, links = read_only(part.bounds), np.empty(LINKS, np.int64)
            apart = len(part.codes) - part.new * part.in_place
            part.values[outcome] = sums = aligned((apart, FIELDS), np.empty)
            place = self._stored[outcome][part.count - part.new : part.count]
            status = sum_cells(y, bounds[: apart + 1], links, sums)
            status = max(status, sum_cells(y, bounds[apart:], links, place))
            if status == REFUSED:
                refuse_infinity(name, y)
            if status == SOME_DROPPED:
                self.any_dropped = True
        return part

    def _add(self, part: Part) -> None:
        count, old = part.count, len(part.codes) - part.new
        for outcome, values in enumerate(part.values):
            stored = self._stored[outcome]
            if count + WIDTH > len(stored):
                # Room that is never touched costs nothing, so guess how many runs are to come.
                expected = min(1.1 / part.done, 64.0) if part.done and part.new else 2.0
                grown = aligned((int(max(count * expected, 1.5 * count)) + WIDTH, FIELDS))
                grown[: len(stored)] = stored
                stored = self._stored[outcome] = grown
            if old and (add_rows if values.ndim == 1 else add_cells)(
                values[:old], part.codes, stored
            ):
                self.any_dropped = True
            if len(values) > old:
                stored[count - part.new : count] = values[old:]
