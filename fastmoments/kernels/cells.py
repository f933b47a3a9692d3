"""From rows to cells. A cell is an innermost group.

`cells` arrays have shape (cells, FIELDS). A cell holds its count, a centre, and
the sums of the first four powers of `y - centre`. The centre starts as the
cell's first value, which keeps constant data exact and takes one pass. If that
value is an outlier, cancellation costs about a factor of the count, so the
centre moves to the running mean at least every `_STRETCH` rows.
"""

from math import inf
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Numbers
from .compiling import helper, kernel
from .lanes import (
    WIDTH,
    all_less,
    fold,
    if_less,
    lane_numbers,
    load,
    load_runs,
    prefetch,
    repeat,
    store,
    store_rows,
    transpose,
)

SUM1, SUM2, SUM3, SUM4, COUNT, CENTRE, DROPPED = range(7)
FIELDS = 8  # One spare, so that a cell is one vector and one cache line.
OK, BAD_OFFSETS, INFINITE = range(3)

_SHORT = 48  # Cells of up to this many rows go eight at a time, one to a lane.
_STRETCH = 1024
_AHEAD = 384  # Rows between the one being read and the one being prefetched.


@helper
def shifted(n: Any, s1: Any, s2: Any, s3: Any, s4: Any, by: Any) -> tuple[Any, Any, Any, Any]:
    """Turn the power sums of `x` into those of `x + by`. Takes numbers or lanes."""
    move = n * by
    return (
        s1 + move,
        s2 + by * (2.0 * s1 + move),
        s3 + by * (3.0 * s2 + by * (3.0 * s1 + move)),
        s4 + by * (4.0 * s3 + by * (6.0 * s2 + by * (4.0 * s1 + move))),
    )


@helper
def _sum_eight_cells(y: Numbers, offsets: Ints, first: int, cells: Floats, at: int) -> bool:
    """Sum eight short cells of finite values. Return False if they are anything else.

    One cell after another would cost a mispredicted loop and a reduction each.
    """
    start, stop = offsets[first], offsets[first + WIDTH]
    left = sizes = load(offsets, first + 1) - load(offsets, first)
    inside = start >= 0 and stop < len(y) - _SHORT  # Idle lanes read on past their cell.
    if not (inside and all_less(-1.0, sizes) and all_less(sizes, _SHORT + 1.0)):
        return False
    zero = centre = s1 = s2 = s3 = s4 = repeat(0.0)
    row = 0
    while True:
        block = transpose(load_runs(y, offsets, first, row))
        if row == 0:
            centre = block[0]
        for value in block:
            prefetch(y, start + _AHEAD + row * WIDTH)
            x = if_less(0.0, left, value - centre, 0.0)
            square = x * x
            s1, s2, s3, s4 = s1 + x, s2 + square, s3 + square * x, s4 + square * square
            left -= 1.0
            row += 1
        if all_less(left, 1.0):
            break
    store_rows(cells, (at, 0), transpose((s1, s2, s3, s4, sizes, centre, zero, zero)))
    return all_less(s4, inf)


@helper
def _sum_cell(y: Numbers, start: int, stop: int, cells: Floats, at: int) -> bool:
    """Sum one cell of any length, passing over NaN. Return False at an infinity."""
    rows = stop - start
    while start < stop and y[start] != y[start]:
        start += 1
    centre = np.float64(y[start]) if start < stop else 0.0
    n = s1 = s2 = s3 = s4 = 0.0
    while start < stop:
        end = start + _STRETCH if stop - start > _STRETCH else stop
        if end + WIDTH <= len(y):
            v1 = v2 = v3 = v4 = repeat(0.0)
            left = (end - start) - lane_numbers()
            for row in range(start, end, WIDTH):
                prefetch(y, row + _AHEAD)
                x = if_less(0.0, left, load(y, row) - centre, 0.0)
                square = x * x
                v1, v2, v3, v4 = v1 + x, v2 + square, v3 + square * x, v4 + square * square
                left -= WIDTH
            if all_less(v4, inf):
                store(cells, (at, 0), fold(fold(fold(v1, v2), fold(v3, v4)), 0.0))
                n, s1, s2 = n + (end - start), s1 + cells[at, SUM1], s2 + cells[at, SUM2]
                s3, s4 = s3 + cells[at, SUM3], s4 + cells[at, SUM4]
                start = end
        while start < end:  # A NaN, an infinity or the end of `y`: go row by row.
            value = np.float64(y[start])
            if value - value == 0.0:
                d = value - centre
                n += 1.0
                s1, s2, s3, s4 = s1 + d, s2 + d * d, s3 + d * d * d, s4 + d * d * (d * d)
            elif value == value:
                return False
            start += 1
        if start < stop:
            mean = centre + s1 / n
            s1, s2, s3, s4 = shifted(n, s1, s2, s3, s4, centre - mean)
            centre = mean
    cells[at, SUM1], cells[at, SUM2], cells[at, SUM3], cells[at, SUM4] = s1, s2, s3, s4
    cells[at, COUNT], cells[at, CENTRE], cells[at, DROPPED] = n, centre, rows - n
    return True


@kernel
def sum_cells(y: Numbers, offsets: Ints, first: int, last: int, cells: Floats) -> int:
    """Overwrite the start of `cells` with cells `first` to `last` of `y`; return a status.

    Each offset is checked before it indexes anything.
    """
    cell = first
    while cell < last:
        end = cell + WIDTH
        if end > last:
            end = last
        elif _sum_eight_cells(y, offsets, cell, cells, cell - first):
            cell = end
        while cell < end:
            start, stop = offsets[cell], offsets[cell + 1]
            if start < 0 or stop < start or stop > len(y):
                return BAD_OFFSETS
            if not _sum_cell(y, start, stop, cells, cell - first):
                return INFINITE
            cell += 1
    return OK


@kernel
def add_rows(y: Floats, codes: Ints, stored: Floats) -> bool:
    """Add each `y[i]`, which is not infinite, to `stored[codes[i]]`. Return whether any is NaN."""
    any_dropped = False
    for i in range(len(y)):
        if i + 32 < len(y):
            prefetch(stored, codes[i + 32] * FIELDS)
        at, value = np.uint64(codes[i]), y[i]
        if value != value:
            stored[at, DROPPED] += 1.0
            any_dropped = True
            continue
        n = stored[at, COUNT] + 1.0
        centre = value if n == 1.0 else stored[at, CENTRE]
        x = value - centre
        square = x * x
        s1, s2 = stored[at, SUM1] + x, stored[at, SUM2] + square
        s3, s4 = stored[at, SUM3] + square * x, stored[at, SUM4] + square * square
        if np.int64(n) % _STRETCH == 0:
            mean = centre + s1 / n
            s1, s2, s3, s4 = shifted(n, s1, s2, s3, s4, centre - mean)
            centre = mean
        stored[at, COUNT], stored[at, CENTRE] = n, centre
        stored[at, SUM1], stored[at, SUM2], stored[at, SUM3], stored[at, SUM4] = s1, s2, s3, s4
    return any_dropped


@kernel
def add_cells(parts: Floats, codes: Ints, stored: Floats) -> bool:
    """Merge each `parts[i]` into `stored[codes[i]]`. Return whether any has dropped rows."""
    any_dropped = False
    for i in range(len(parts)):
        if i + 16 < len(parts):
            prefetch(stored, codes[i + 16] * FIELDS)
        at = codes[i]
        n, m = stored[at, COUNT], parts[i, COUNT]
        dropped = stored[at, DROPPED] + parts[i, DROPPED]
        if n == 0.0:
            store(stored, (at, 0), load(parts, (i, 0)))
        elif m > 0.0:
            a, b = stored[at, CENTRE], parts[i, CENTRE]
            mean = a + (stored[at, SUM1] + parts[i, SUM1] + m * (b - a)) / (n + m)
            a1, a2, a3, a4 = shifted(
                n, stored[at, SUM1], stored[at, SUM2], stored[at, SUM3], stored[at, SUM4], a - mean
            )
            b1, b2, b3, b4 = shifted(
                m, parts[i, SUM1], parts[i, SUM2], parts[i, SUM3], parts[i, SUM4], b - mean
            )
            stored[at, COUNT], stored[at, CENTRE] = n + m, mean
            stored[at, SUM1], stored[at, SUM2] = a1 + b1, a2 + b2
            stored[at, SUM3], stored[at, SUM4] = a3 + b3, a4 + b4
        stored[at, DROPPED] = dropped
        any_dropped |= dropped > 0.0
    return any_dropped
