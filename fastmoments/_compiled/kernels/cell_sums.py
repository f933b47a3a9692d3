"""From rows to cells. A cell is an innermost group.

`cells` arrays have shape (cells, FIELDS). A cell holds its count, a centre, and
the sums of the first four powers of `y - centre`. The centre starts as the
cell's first value, which keeps constant data exact and takes one pass. If that
value is an outlier, cancellation costs about a factor of the count, so the
centre moves to the running mean at least every `_STRETCH` rows.

A missing value is NaN. Looking for it slows the loops, so they do that only with
`gaps`, once one has turned up. It then counts as the centre, which adds nothing.
"""

from math import inf
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from .compiling import helper, kernel
from .lanes import (
    WIDTH,
    all_less,
    assume,
    count_missing,
    first_present,
    if_less,
    if_missing,
    lane_numbers,
    lanes_of,
    load,
    load_columns,
    prefetch,
    prefetch_far,
    rarely,
    repeat,
    store,
    store_columns,
    totals,
)

SUM1, SUM2, SUM3, SUM4, COUNT, CENTRE, DROPPED = range(7)
FIELDS = 8  # One spare, so that a cell is one cache line.
OK, SOME_DROPPED, REFUSED = range(3)  # The last for a bad offset or code, or an infinity.

TILE = 128  # Cells that pass from one loop to the next inside the cache.
_SHORT = 16  # Cells of up to this many vectors are sorted by length.
LINKS = TILE + _SHORT  # The length of the scratch array for that.
_END = TILE
_STRETCH = 1024
_PEEK = 32  # The first rows of a tile after its tiny cells, which show whether to expect gaps.
_CACHED = 4096  # So few cells stay in the cache.
_AHEAD = 256  # Rows between the one being read and the one being prefetched.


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
def _powers(x: Any, y: Any) -> tuple[Any, Any, Any, Any]:
    """The sums of the first four powers of two values."""
    xx, yy = x * x, y * y
    return x + y, xx + yy, xx * x + yy * y, xx * xx + yy * yy


@helper
def _sum_tiny_cells(y: Numbers, offsets: Ints, i: Any, room: int, cells: Floats) -> bool:
    """Sum four cells of 1 to 8 finite values, one to a lane. Return False for anything else."""
    a, b, c, d, e = offsets[i], offsets[i + 1], offsets[i + 2], offsets[i + 3], offsets[i + 4]
    if np.uint64((b - a - 1) | (c - b - 1) | (d - c - 1) | (e - d - 1)) >= 8 or not 0 <= a < room:
        return False
    prefetch(y, a + _AHEAD)
    prefetch(y, a + _AHEAD + 8)
    prefetch(y, a + _AHEAD + 16)
    n = lanes_of(b - a, c - b, d - c, e - d)
    centre, y1, y2, y3 = load_columns(y, (a, b, c, d))
    y4, y5, y6, y7 = load_columns(y, (a + 4, b + 4, c + 4, d + 4))
    s1 = if_less(1.0, n, y1 - centre, centre - centre)
    s2 = s1 * s1
    s3, s4 = s2 * s1, s2 * s2
    p1, p2, p3, p4 = _powers(if_less(2.0, n, y2 - centre, 0.0), if_less(3.0, n, y3 - centre, 0.0))
    q1, q2, q3, q4 = _powers(if_less(4.0, n, y4 - centre, 0.0), if_less(5.0, n, y5 - centre, 0.0))
    r1, r2, r3, r4 = _powers(if_less(6.0, n, y6 - centre, 0.0), if_less(7.0, n, y7 - centre, 0.0))
    s4 = (s4 + p4) + (q4 + r4)
    sums = ((s1 + p1) + (q1 + r1), (s2 + p2) + (q2 + r2), (s3 + p3) + (q3 + r3), s4)
    store_columns(cells, (i, SUM1), sums)
    store_columns(cells, (i, COUNT), (n, centre, repeat(0.0), repeat(0.0)))
    return all_less(s4, inf)


@helper
def _sum_short_cells(y: Numbers, offsets: Ints, links: Ints, gaps: Any, cells: Floats) -> bool:
    """Sum the cells that `links` lists. Return False if any sum is not finite.

    In their own order, each cell's loop would end in a mispredicted branch, which
    costs more than its arithmetic. So all cells of one length go together, while
    the rows after them are fetched in order.
    """
    ahead, check = offsets[len(offsets) - 1], repeat(0.0)
    for vectors in range(_SHORT):
        at, whole = np.uint64(links[TILE + vectors]), vectors * WIDTH
        last_rows = lane_numbers() + whole
        while at != _END:
            start, stop = offsets[at], offsets[at + np.uint64(1)]
            first, missing = start, 0
            if gaps:
                first += first_present(load(y, start))
                while y[np.uint64(first)] != y[np.uint64(first)] and first < stop:
                    first += 1
            n, centre = np.float64(stop - start), y[np.uint64(first)]
            values = load(y, start + whole)
            s1 = if_less(last_rows, n, values - centre, 0.0)
            if gaps:
                missing = count_missing(if_less(last_rows, n, values, 0.0))
                s1 = if_missing(values, 0.0, s1)
            s2 = s1 * s1
            s3, s4 = s2 * s1, s2 * s2
            prefetch_far(y, ahead)
            row = 0
            while row < whole:
                values = load(y, start + row)
                x = values - centre
                if gaps:
                    x, missing = if_missing(values, 0.0, x), missing + count_missing(values)
                square = x * x
                s1, s2, s3, s4 = s1 + x, s2 + square, s3 + square * x, s4 + square * square
                row += WIDTH
                prefetch_far(y, ahead + row)
            ahead += whole + WIDTH
            sums = totals(s1, s2, s3, s4)
            check += sums
            store(cells, (at, SUM1), sums)
            cells[at, COUNT], cells[at, CENTRE], cells[at, DROPPED] = n, centre, 0.0
            if gaps:
                cells[at, COUNT], cells[at, DROPPED] = n - missing, missing
                if first >= stop:
                    cells[at, CENTRE] = 0.0
            at = np.uint64(links[at])
    return all_less(check, inf)


@helper
def _sum_cell(y: Numbers, start: int, stop: int, gaps: Any, cells: Floats, at: Any) -> bool:
    """Sum one cell of any length, passing over NaN. Return False at an infinity."""
    rows = stop - start
    while start < stop and y[start] != y[start]:
        start += 1
    centre = np.float64(y[start]) if start < stop else 0.0
    n = s1 = s2 = s3 = s4 = 0.0
    while start < stop:
        end = start + _STRETCH if stop - start > _STRETCH else stop
        if end + 2 * WIDTH <= len(y):
            v1 = v2 = v3 = v4 = repeat(0.0)
            row, present = start, end - start
            while row + 2 * WIDTH <= end:
                prefetch(y, row + _AHEAD)
                a, b = load(y, row), load(y, row + WIDTH)
                if gaps:
                    present -= count_missing(a) + count_missing(b)
                    a, b = if_missing(a, centre, a), if_missing(b, centre, b)
                p1, p2, p3, p4 = _powers(a - centre, b - centre)
                v1, v2, v3, v4, row = v1 + p1, v2 + p2, v3 + p3, v4 + p4, row + 2 * WIDTH
            left = (end - row) - lane_numbers()
            a = if_less(0.0, left, load(y, row), centre)
            b = if_less(WIDTH, left, load(y, row + WIDTH), centre)
            if gaps:
                present -= count_missing(a) + count_missing(b)
                a, b = if_missing(a, centre, a), if_missing(b, centre, b)
            p1, p2, p3, p4 = _powers(a - centre, b - centre)
            v1, v2, v3, v4 = v1 + p1, v2 + p2, v3 + p3, v4 + p4
            if all_less(v4, inf):
                store(cells, (at, SUM1), totals(v1, v2, v3, v4))
                n, s1, s2 = n + present, s1 + cells[at, SUM1], s2 + cells[at, SUM2]
                s3, s4 = s3 + cells[at, SUM3], s4 + cells[at, SUM4]
                start = end
            elif not gaps:
                gaps = True
                continue
        while start < end:  # An infinity, an overflow or the end of `y`: go row by row.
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
def sum_cells(y: Numbers, offsets: Ints, links: Ints, cells: Floats) -> int:
    """Overwrite the start of `cells` with those of `y` between `offsets`; return a status.

    Each offset is checked before it indexes anything. `links` is scratch: lists
    of a tile's short cells, one for each length, whose heads are at its end.
    """
    assume(cells.shape[1] == FIELDS)
    status, first = OK, 0
    room = len(y) - _SHORT * WIDTH  # A last vector reads past its cell.
    again = False  # A tile is taken twice if short cells turn out not to be finite.
    while first < len(offsets) - 1:
        bounds, tile = offsets[first : first + TILE + 1], cells[first:]
        for length in range(_SHORT):
            links[TILE + length] = _END
        done = np.int64(0)
        while done + WIDTH < len(bounds) and _sum_tiny_cells(y, bounds, done, room, tile):
            done += WIDTH
        row, end, gaps = bounds[done], bounds[len(bounds) - 1], False
        while 0 <= row < room and row + WIDTH <= end and row < bounds[done] + _PEEK:
            gaps, row = gaps | (count_missing(load(y, row)) > 0), row + WIDTH
        if gaps:
            status = SOME_DROPPED
        # Among long cells, leaving the short ones for later would break the stream of rows.
        mostly_short = end - bounds[0] < _SHORT * WIDTH * len(bounds)
        sorted_below = np.uint64(room if mostly_short and room > 0 and not again else 0)
        for i in range(np.uint64(done), np.uint64(len(bounds) - 1)):
            start, stop = bounds[i], bounds[i + np.uint64(1)]
            vectors = np.uint64(stop - start - 1) // np.uint64(WIDTH)
            if vectors < np.uint64(_SHORT) and np.uint64(start) < sorted_below:
                head = np.uint64(TILE) + vectors
                links[i], links[head] = links[head], i
                prefetch(tile, np.int64(i) * FIELDS)
            elif again and tile[i, SUM4] < inf:
                continue
            elif not (
                0 <= start <= stop <= len(y) and _sum_cell(y, start, stop, gaps | again, tile, i)
            ):
                return REFUSED
            elif tile[i, DROPPED]:
                status = SOME_DROPPED
        if gaps:  # Each call is compiled without the other's branches.
            again = not _sum_short_cells(y, bounds, links, np.bool_(True), tile)
        else:
            again = not _sum_short_cells(y, bounds, links, np.bool_(False), tile)
        first += 0 if again else TILE
    return status


@kernel
def add_rows(y: Floats, codes: Ints, first: int, stored: Floats) -> int:
    """Add each `y[i]` to `stored[codes[i] - first]`, which is checked; return a status."""
    assume(stored.shape[1] == FIELDS)
    status, lane = OK, lane_numbers()
    later_codes = codes[32 if len(stored) > _CACHED else len(codes) :]
    for i in range(len(y)):
        if i < len(later_codes):
            prefetch_far(stored, (later_codes[i] - first) * FIELDS)
        at, value = np.uint64(codes[i] - first), y[i]
        if rarely(at >= np.uint64(len(stored))):
            return REFUSED
        n, centre = stored[at, COUNT], stored[at, CENTRE]
        x = value - centre
        if rarely(np.int64(n) % _STRETCH == 0) or rarely(not x * x < inf):
            if value != value:
                stored[at, DROPPED] += 1.0
                status = SOME_DROPPED
                continue
            if value - value != 0.0:
                return REFUSED
            s1, s2, s3, s4 = stored[at, SUM1], stored[at, SUM2], stored[at, SUM3], stored[at, SUM4]
            stored[at, CENTRE] = mean = centre + s1 / n if n else value
            if n:
                s1, s2, s3, s4 = shifted(n, s1, s2, s3, s4, centre - mean)
            stored[at, SUM1], stored[at, SUM2], stored[at, SUM3], stored[at, SUM4] = s1, s2, s3, s4
            x = value - mean
        # The first four powers are (x, x, xx, xx) times (1, x, x, xx).
        factors = if_less(lane, 1.0, 1.0, if_less(lane, 3.0, x, x * x))
        store(stored, (at, SUM1), load(stored, (at, SUM1)) + if_less(lane, 2.0, x, x * x) * factors)
        stored[at, COUNT] = n + 1.0
    return status


@kernel
def add_cells(parts: Floats, codes: Ints, stored: Floats) -> bool:
    """Merge each `parts[i]` into `stored[codes[i]]`. Return whether any has dropped rows."""
    any_dropped = False
    for i in range(len(parts)):
        if i + 16 < len(parts):
            prefetch_far(stored, codes[i + 16] * FIELDS)
        at = codes[i]
        n, m = stored[at, COUNT], parts[i, COUNT]
        dropped = stored[at, DROPPED] + parts[i, DROPPED]
        if n == 0.0:
            store(stored, (at, SUM1), load(parts, (i, SUM1)))
            store(stored, (at, COUNT), load(parts, (i, COUNT)))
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
