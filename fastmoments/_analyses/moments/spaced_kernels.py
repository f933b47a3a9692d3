"""For `serial_lags`: cells that also hold sums over their spaced sets of rows.

A *spaced set* is `order` rows of a cell whose times are all more than `lags` apart. A *pattern*
lists powers: (2, 1) stands for the product y² y of two distinct rows of a set.
"""

from typing import Any

from numba.extending import intrinsic

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.cell_sums import CENTRE, COUNT, FIELDS, SUM1
from ..._compiled.kernels.compiling import helper, kernel
from ..._compiled.kernels.lanes import WIDTH, assume, emit_pick, load, repeat, store

PATTERNS = (
    *((), (1,), (2,), (3,), (4,)),
    *((1, 1), (2, 1), (3, 1), (2, 2)),
    *((1, 1, 1), (2, 1, 1), (1, 1, 1, 1)),
)
PRODUCTS = len(PATTERNS)
# After the usual fields, a cell has the sum of each pattern, with y measured from its centre.
FIRST_PATTERN, SPACED_FIELDS = FIELDS, FIELDS + PRODUCTS
ROWS_SUM = FIELDS - 1  # The spare field holds the plain sum of the rows.


@intrinsic
def _one_lane_up(_: Any, lanes: Any, first: Any) -> Any:
    """The first lane of `first`, and then the first three of `lanes`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_pick(builder, values[0], values[1], [WIDTH, 0, 1, 2])

    return lanes(lanes, first), generate


@helper
def _four_patterns(row: Floats, first: int) -> tuple[Any, Any, Any, Any]:
    at = first * WIDTH
    return (
        load(row, at),
        load(row, at + WIDTH),
        load(row, at + 2 * WIDTH),
        load(row, at + 3 * WIDTH),
    )


@helper
def _sum_spaced_sets(
    times: Ints, y: Floats, start: int, stop: int, lags: int, earlier: Floats, sums: Floats
) -> float:
    """Write to `sums[p, k]` the sum of pattern p over the sets of k + 1 rows; return that of y.

    Values are measured from the first. `earlier[i]` has those sums over the first i rows, but
    with sets of k rows in lane k. It is a ring, whose length is a power of 2.
    """
    assume(start >= 0)
    assume(earlier.shape[1] == PRODUCTS * WIDTH)
    zero, one, last_place = repeat(0.0), repeat(1.0), len(earlier) - 1
    sets = s1 = s2 = s3 = s4 = s11 = s21 = s31 = s22 = s111 = s211 = s1111 = zero
    centre, total, far = y[start], 0.0, start
    for i in range(start, stop):
        saved = earlier[(i - start) & last_place]
        store(saved, 0, _one_lane_up(sets, one))  # There is one empty set.
        so_far = s1, s2, s3, s4, s11, s21, s31, s22, s111, s211, s1111
        for p in range(PRODUCTS - 1):
            store(saved, (p + 1) * WIDTH, _one_lane_up(so_far[p], zero))
        while times[i] - times[far] > lags:
            far += 1
        assume(far >= 0)

        # Each set of the rows before `far` makes a larger one with this row.
        row = earlier[(far - start) & last_place]
        count, m1, m2, m3 = _four_patterns(row, 0)
        m4, m11, m21, m31 = _four_patterns(row, 4)
        m22, m111, m211, m1111 = _four_patterns(row, 8)
        total += y[i] - centre
        x = repeat(y[i] - centre)
        x2 = x * x
        x3 = x2 * x
        sets += count
        s1 += m1 + x * count
        s2 += m2 + x2 * count
        s3 += m3 + x3 * count
        s4 += m4 + x2 * x2 * count
        s11 += m11 + x * m1
        s21 += m21 + x * m2 + x2 * m1
        s31 += m31 + x * m3 + x3 * m1
        s22 += m22 + x2 * m2
        s111 += m111 + x * m11
        s211 += m211 + x * m21 + x2 * m11
        s1111 += m1111 + x * m111
    found = sets, s1, s2, s3, s4, s11, s21, s31, s22, s111, s211, s1111
    for p in range(PRODUCTS):
        store(sums, (p, 0), found[p])
    return total


@kernel
def spaced_cells(
    times: Ints,
    y: Floats,
    bounds: Ints,
    lags: int,
    order: int,
    earlier: Floats,
    sums: Floats,
    cells: Floats,
) -> None:
    """Fill `cells`, which start as zeros. `SUM1` is such that a cell's mean is that of its sets.

    `earlier` and `sums` are scratch. `earlier` needs `lags` + 1 rows, or as many as the largest
    cell has.
    """
    assume(sums.shape[1] == WIDTH)
    assume(order > 0)
    for number in range(len(bounds) - 1):
        cell, start, stop = cells[number], bounds[number], bounds[number + 1]
        if start == stop:
            continue
        cell[COUNT], cell[CENTRE] = stop - start, y[start]
        cell[ROWS_SUM] = _sum_spaced_sets(times, y, start, stop, lags, earlier, sums)
        for pattern in range(PRODUCTS):
            cell[FIRST_PATTERN + pattern] = sums[pattern, order - 1]
        sets, values = cell[FIRST_PATTERN], cell[FIRST_PATTERN + 1]
        if sets > 0.0:
            cell[SUM1] = cell[COUNT] * values / (order * sets)
