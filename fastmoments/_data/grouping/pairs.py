"""Cells for pairs of outcomes, which hold cross-products in place of one outcome's powers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, read_only
from ..._compiled.kernels.pair_sums import MEAN_Z, add_pair_cells, add_pair_rows, sum_pair_cells
from ..._options.model import Model
from ..sources.columns import refuse_infinity
from .batches import KeyedBatch, in_runs_or_rows
from .cells import SUMS, Cells
from .stores import OrderedStore


class _PairStore(OrderedStore):
    """The rows of a pair are a tuple of two vectors."""

    @staticmethod
    def sum_runs(rows: Any, bounds: Ints, cells: Floats) -> int:
        return sum_pair_cells(rows[0], rows[1], read_only(bounds), cells)

    @staticmethod
    def add_to(cells: Floats, values: Any, codes: Ints, first: int = 0) -> int:
        if isinstance(values, tuple):
            return add_pair_rows(values[0], values[1], read_only(codes), cells)
        return add_pair_cells(values, read_only(codes), cells)


class PairCells(Cells):
    """The cells of a model whose outcomes are pairs. Rows are never treated as scattered."""

    store_class = _PairStore
    fields = SUMS | {"second_mean": (MEAN_Z, np.float64)}

    def __init__(self, model: Model, labelled: int) -> None:
        super().__init__(model, labelled)
        assert model.pairing is not None
        self._pairing = model.pairing

    def prepare(
        self, ids: Sequence[pa.Array], outcomes: Sequence[Floats], done: float
    ) -> KeyedBatch:
        """See `Cells`. The outcomes are those that are read."""
        columns = [read_only(np.ascontiguousarray(y)) for y in self.usable(ids, outcomes)]
        rows: list[Any] = [(columns[y], columns[z]) for y, z in self._pairing.positions]
        return in_runs_or_rows(self.paths, ids, rows, done)

    def refuse_infinity(self, batch: KeyedBatch) -> None:
        """See `Cells`."""
        for positions, rows in zip(self._pairing.positions, batch.values, strict=True):
            for position, column in zip(positions, rows, strict=True):
                refuse_infinity(self._pairing.outcomes[position], column)


def cells_for(model: Model, labelled: int) -> Cells:
    """Empty cells of the kind that a model needs."""
    return (PairCells if model.pairing else Cells)(model, labelled)
