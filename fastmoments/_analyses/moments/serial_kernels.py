"""The sums of the serial check, in one sweep over each cell's rows.

A *far pair* is two rows of a cell that are more than `near` apart in time. Half the mean square of
their changes estimates the residual variance. If `near` is 0, that is the cell's own variance.
"""

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.compiling import kernel

# Of the pairs at one lag: their number and weight, and the powers of their changes.
PAIRS, WEIGHT, CHANGE1, CHANGE2, CHANGE4 = range(5)
# A cell counts by its weight times its rows less one. That is summed alone, times the cell's
# estimate of the residual variance, and times the share of its far pairs that are at the lag.
FREEDOM, RESIDUAL_SQUARES, OVERLAP = range(5, 8)
SERIAL_FIELDS = 8
_ONE = np.uint64(1)


@kernel
def sum_serial(
    times: Ints,
    y: Floats,
    bounds: Ints,
    weights: Floats,
    lag: int,
    near: int,
    centre: float,
    sums: Floats,
) -> None:
    """Add to `sums`, which has a row for each cell or one for all. Changes are less `centre`."""
    for cell in range(np.uint64(len(weights))):
        start, stop = np.uint64(bounds[cell]), np.uint64(bounds[cell + _ONE])
        pairs = change1 = change2 = change4 = far_pairs = far_squares = 0.0
        count = total = squares = 0.0  # Of the rows before `first_near`.
        first_near = partner = start
        for row in range(start + _ONE, stop):
            while times[row] - times[first_near] > near:
                value = y[first_near] - y[start]
                count, total, squares = count + 1.0, total + value, squares + value * value
                first_near += _ONE
            value = y[row] - y[start]
            far_pairs += count
            far_squares += squares + value * (count * value - 2.0 * total)
            while times[row] - times[partner] > lag:
                partner += _ONE
            paired = np.float64(times[row] - times[partner] == lag)
            change = (y[row] - y[partner] - centre) * paired
            square = change * change
            pairs, change1 = pairs + paired, change1 + change
            change2, change4 = change2 + square, change4 + square * square
        if far_pairs > 0:
            at, weight = cell if len(sums) > 1 else np.uint64(0), weights[cell]
            freedom = weight * np.float64(stop - start - _ONE)
            per_pair = freedom / far_pairs
            sums[at, PAIRS] += pairs
            sums[at, WEIGHT] += weight * pairs
            sums[at, CHANGE1] += weight * change1
            sums[at, CHANGE2] += weight * change2
            sums[at, CHANGE4] += weight * change4
            sums[at, FREEDOM] += freedom
            sums[at, RESIDUAL_SQUARES] += per_pair * far_squares / 2
            sums[at, OVERLAP] += per_pair * pairs
