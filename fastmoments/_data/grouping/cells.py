"""Accumulate sums for each innermost group. Memory follows the cells, never the rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, read_only
from ..._base.arrow import null_mask
from ..._base.threads import Pool, Stage
from ..._compiled.kernels import cell_sums as cell
from ..._compiled.kernels.lanes import WIDTH
from ..._options.model import Model
from ..sources.columns import refuse_infinity
from .batches import KeyedBatch, Ticket, prepared_batch
from .index import KeyIndex, Paths
from .stores import OrderedStore, Store

# The fields of a cell that a table holds, with the names and types of their columns.
SUMS = {
    "count": (cell.COUNT, np.int64),
    "centre": (cell.CENTRE, np.float64),
    "sum1": (cell.SUM1, np.float64),
    "sum2": (cell.SUM2, np.float64),
    "sum3": (cell.SUM3, np.float64),
    "sum4": (cell.SUM4, np.float64),
    "dropped": (cell.DROPPED, np.int64),
}


class Cells:
    """Sums for each distinct path of ids, in an order that depends on the rows alone.

    A `by` value or a tag may be missing. A row that lacks a level's id goes to a cell of
    its own path, but only as a dropped row. `paths.labels()` gives the values of the
    first `labelled` id columns. Rows go through `prepare` and `stages`; then call `gather`.
    """

    store_class, fields = OrderedStore, SUMS

    def __init__(self, model: Model, labelled: int) -> None:
        self.paths = Paths(len(model.ids), labelled)
        self.outcomes, self.by = model.outcomes, len(model.by)
        self._levels = slice(self.by, self.by + len(model.levels))
        store = self.store_class.empty(len(model.ids), len(self.outcomes))
        self.paths.index = store.index
        self._store: Store = store
        self._latest: Ticket | None = None

    @property
    def _gathered(self) -> OrderedStore:
        assert isinstance(self._store, OrderedStore), "The cells have not been gathered."
        return self._store

    @property
    def any_dropped(self) -> bool:
        """Whether any row lacked an outcome or an id."""
        return self._gathered.any_dropped

    def sums(self, outcome: int) -> Floats:
        """An outcome's cells, followed by `WIDTH` empty ones."""
        return self._gathered.sums[outcome][: self.paths.count + WIDTH]

    def prepare(
        self, ids: Sequence[pa.Array], outcomes: Sequence[Floats], done: float
    ) -> KeyedBatch:
        """Make some rows ready for `stages`. Any thread may."""
        return prepared_batch(self.paths, ids, self.usable(ids, outcomes), done)

    def usable(self, ids: Sequence[pa.Array], outcomes: Sequence[Floats]) -> list[Floats]:
        """The outcomes, with NaN in the rows that lack a level's id."""
        if masks := [null_mask(column) for column in ids[self._levels] if column.null_count]:
            lacking = np.logical_or.reduce(masks)
            return [read_only(np.where(lacking, np.nan, y)) for y in outcomes]
        return list(outcomes)

    def adopt(self, index: KeyIndex, sums: list[Floats], any_dropped: bool) -> None:
        """Take cells that were summed elsewhere, under keys that `paths` wrote."""
        self._store, self.paths.index = OrderedStore(index, sums, any_dropped), index

    def stages(self) -> tuple[Stage, ...]:
        """The pipeline that adds prepared batches."""
        return Stage(self._admit, in_order=True), Stage(self._add)

    def gather(self, pool: Pool) -> None:
        """Bring the cells together, once all rows are in."""
        self._store = store = self._store.gathered(pool)
        self.paths.index = store.index

    def _admit(self, batch: KeyedBatch) -> KeyedBatch:
        if not self._store.admit(batch):
            self._move_to_fit(batch)
            return self._admit(batch)
        batch.ticket = self._latest = Ticket(self._latest)
        return batch

    def _move_to_fit(self, batch: KeyedBatch) -> None:
        """Move the cells to a store that admits a batch."""
        from .scattered import store_for  # Small inputs start sooner without it.

        if self._latest is not None:
            self._latest.released.wait()
        self.gather(Pool(1))
        held = [self._gathered.contents()] if self.paths.count else []
        self._store, self.paths.index = store_for([*held, batch]), KeyIndex(self.paths.columns)
        for cells in held:
            self._add(self._admit(cells))

    def _add(self, batch: KeyedBatch) -> None:
        try:
            is_finite = self._store.add(batch)
        finally:
            batch.ticket.release()
        if not is_finite:
            self.refuse_infinity(batch)

    def refuse_infinity(self, batch: KeyedBatch) -> None:
        """Raise the error that names a batch's infinite value."""
        for name, y in zip(self.outcomes, batch.values, strict=True):
            refuse_infinity(name, y)
