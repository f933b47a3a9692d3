"""The loops over the rows of a probe, which is a made-up outcome."""

import numpy as np

from ..._base.arrays import Floats, Ints, Words
from .compiling import kernel
from .numbering import ODD

TABLE_BITS = 12


@kernel
def draw_rows(
    seeds: Words, offsets: Ints, table: Floats, effects: Floats, scales: Floats, values: Floats
) -> None:
    """Overwrite each row with its cell's effect, plus its cell's scale times a random entry.

    `table` has 2 ** TABLE_BITS entries. A row's entry follows from its cell's seed and from its
    place in the cell, whose rows lie between `offsets`.
    """
    for cell in range(len(seeds)):
        state, effect, scale = seeds[cell], effects[cell], scales[cell]
        for row in range(np.uint64(offsets[cell]), np.uint64(offsets[cell + 1])):
            if scale == 0.0:
                values[row] = effect
                continue
            state += ODD
            mixed = (state ^ (state >> np.uint64(31))) * ODD
            mixed = (mixed ^ (mixed >> np.uint64(29))) * ODD
            values[row] = effect + scale * table[mixed >> np.uint64(64 - TABLE_BITS)]


@kernel
def subtract_multiple(values: Floats, multiple: float, column: Floats) -> None:
    """Subtract a multiple of a column from `values`, without a copy of either."""
    for i in range(len(values)):
        values[i] -= multiple * column[i]
