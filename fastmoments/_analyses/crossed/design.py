"""One sample's crossed cells as CSR arrays, and sweeps over them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned
from ..._base.arrow import recycled
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import COUNT, SUM1, SUM2
from ..._compiled.kernels.lanes import WIDTH
from .kernels import Pair, transpose

BLOCK_CELLS = 1 << 17  # At least, for one thread.
_MOST_BLOCKS = 16
_GLANCE = 1 << 16  # Cells that show whether the outcome has two values.
_CELLS_PER_SUM = 32  # At least, in a block: each has sums for all units of the second factor.


def _scratch(rows: int, columns: int) -> Floats:
    return aligned((rows, columns), lambda size: recycled(size, np.float64))


@dataclass(eq=False)
class Design:
    """One sample's cells. Its values are the outcome's, less `origin` and over `unit`.

    Attributes
    ----------
    offsets, seconds
        Give each unit of the first factor its cells, and each cell its unit of the second.
    inverse_sizes, means
        Of the cells.
    repeated, repeated_at
        The cells of two or more rows, as `Nested` holds cells, and their places among all.
    units
        How many each factor has.
    """

    offsets: Ints
    seconds: Ints
    inverse_sizes: Floats
    means: Floats
    repeated: Floats
    repeated_at: Ints
    units: tuple[int, int]
    origin: float
    unit: float
    pool: Pool

    @property
    def repeats(self) -> Floats:
        """The sizes of the cells of two or more rows."""
        return self.repeated[:-WIDTH, COUNT]

    @cached_property
    def repeated_share(self) -> float:
        """The share of the rows that are not alone in their cell."""
        return float(self.repeats.sum() / self.rows[0].sum())

    @property
    def has_interaction(self) -> bool:
        """Whether enough rows tell it from the residual."""
        return self.repeated_share >= 0.25

    @property
    def has_two_values(self) -> bool:
        """Whether each row has the lowest or the highest of the cells' means, as 0/1 scores do."""
        lowest, highest = self.means.min(), self.means.max()
        # Values between two bounds have at most this variance, and reach it only at the bounds.
        most = (highest - self.means[:_GLANCE]) * (self.means[:_GLANCE] - lowest)
        at = self.repeated_at < _GLANCE
        sums, sizes = self.repeated[:-WIDTH][at], self.repeats[at]
        most[self.repeated_at[at]] -= sums[:, SUM2] / sizes - (sums[:, SUM1] / sizes) ** 2
        return bool(np.abs(most).max() < 1e-9 * (highest - lowest) ** 2)

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """For each factor, how many cells each unit has."""
        return np.diff(self.offsets), np.bincount(self.seconds)

    @cached_property
    def rows(self) -> list[Floats]:
        """For each factor, how many rows each unit has."""
        return list(map(np.add, self.cells, self.over_repeated(self.repeats - 1)))

    def over_repeated(self, values: Floats) -> list[Numbers]:
        """For each factor, each unit's sum of a value of its repeated cells."""
        firsts = np.searchsorted(self.offsets, self.repeated_at, side="right") - 1
        owners = zip((firsts, self.seconds[self.repeated_at]), self.units, strict=True)
        return [np.bincount(units, values, count) for units, count in owners]

    def transposed(self) -> "Design":
        """The same cells, with the factors swapped."""
        offsets = np.concatenate([[0], np.cumsum(self.cells[1])])
        moves, firsts = np.empty_like(self.seconds), np.empty_like(self.seconds)
        transpose(self.offsets, self.seconds, offsets[:-1].copy(), moves, firsts)

        def moved(values: Floats) -> Floats:
            in_order = np.empty_like(values)
            in_order[moves] = values
            return in_order

        inverse_sizes, means = self.pool.each(moved, [self.inverse_sizes, self.means])
        cells = offsets, firsts, inverse_sizes, means, self.repeated, moves[self.repeated_at]
        return Design(*cells, self.units[::-1], self.origin, self.unit, self.pool)

    @cached_property
    def _blocks(self) -> list[tuple[np.uint64, np.uint64]]:
        """Ranges of the first factor's units. They depend on the data alone, as the sums must."""
        cells = len(self.means)
        count = min(cells // max(BLOCK_CELLS, _CELLS_PER_SUM * self.units[1]), _MOST_BLOCKS)
        cuts = np.searchsorted(self.offsets, np.linspace(0, cells, max(count, 1) + 1))
        return list(pairwise(cuts.view(np.uint64)))

    def sweep(
        self, kernel: Callable[..., None], columns: int, totals: Any, *arguments: Any
    ) -> tuple[Pair, Floats]:
        """Run a kernel that makes so many sums for each unit, and totals of some shape."""
        offsets = self.offsets.view(np.uint64)
        values: list[Numbers] = [self.seconds.view(np.uint64), self.inverse_sizes, self.means]
        if len(self.means) < WIDTH:  # Kernels read so many cells at a time.
            values = [np.resize(column, WIDTH) for column in values]
        cells, of_first = (offsets[:-1], offsets[1:], *values), _scratch(self.units[0], columns)

        def sweep_block(units: tuple[np.uint64, np.uint64]) -> Pair:
            of_second, of_all = _scratch(self.units[1], columns), np.zeros(totals)
            of_first[units[0] : units[1]] = of_second[:] = 0.0
            kernel(units, cells, (of_first, of_second, aligned((WIDTH, WIDTH))), of_all, *arguments)
            return of_second, of_all

        of_second, of_all = zip(*self.pool.each(sweep_block, self._blocks), strict=True)
        return (of_first, reduce(iadd, of_second)), reduce(np.add, of_all)
