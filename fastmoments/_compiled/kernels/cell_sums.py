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
from .compiling import helper, kernel, section
from .lanes import (
    LINE,
    SPAN,
    WIDE,
    all_less,
    assume,
    count_missing,
    first_present,
    if_less,
    if_missing,
    lane_numbers,
    lengths_between,
    load,
    load_columns,
    load_wide,
    lowest_bit,
    matches,
    opaque,
    prefetch,
    prefetch_far,
    rarely,
    repeat,
    span_of_bytes,
    store,
    store_columns,
    totals,
    wide_lane_numbers,
)

SUM1, SUM2, SUM3, SUM4, COUNT, CENTRE, DROPPED = range(7)
FIELDS = 8  # One spare, so that a cell is one cache line.
OK, SOME_DROPPED, REFUSED = range(3)  # The last for a bad offset or code, or an infinity.

TILE = 128  # Cells that pass from one loop to the next inside the cache.
_SHORT = 64 // WIDE  # Cells of up to this many vectors are sorted by length.
_ONE, _ALL = np.uint64(1), ~np.uint64(0)
_STRETCH = 1024
_PEEK = 32  # The first rows of a tile after its tiny cells, which show whether to expect gaps.
_CACHED = 4096  # So few cells stay in the cache.
_AHEAD = 768  # Rows between the one being read and the one being prefetched.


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


@section
def _with_length(lengths: Numbers, wanted: int) -> Any:
    """A bit for each cell that has this length."""
    return matches(lengths, 0, np.uint8(wanted), np.uint8(255))


@helper
def _sum_tiny_cells(y: Numbers, offsets: Ints, cells: Floats) -> bool:
    """Sum `WIDE` cells of 1 to 8 rows, one to a lane. Return False if a sum is not finite."""
    for line in range(WIDE * 3 // 4):
        prefetch(y, offsets[0] + _AHEAD + line * LINE)
    n = lengths_between(offsets)
    centre, y1, y2, y3 = load_columns(y, offsets)
    y4, y5, y6, y7 = load_columns(y[4:], offsets)
    zero = wide_lane_numbers() * 0.0
    s1 = if_less(1.0, n, y1 - centre, centre - centre)
    s2 = s1 * s1
    s3, s4 = s2 * s1, s2 * s2
    p1, p2, p3, p4 = _powers(if_less(2.0, n, y2 - centre, 0.0), if_less(3.0, n, y3 - centre, 0.0))
    q1, q2, q3, q4 = _powers(if_less(4.0, n, y4 - centre, 0.0), if_less(5.0, n, y5 - centre, 0.0))
    r1, r2, r3, r4 = _powers(if_less(6.0, n, y6 - centre, 0.0), if_less(7.0, n, y7 - centre, 0.0))
    s4 = (s4 + p4) + (q4 + r4)
    sums = ((s1 + p1) + (q1 + r1), (s2 + p2) + (q2 + r2), (s3 + p3) + (q3 + r3), s4)
    store_columns(cells, (0, SUM1), sums)
    store_columns(cells, (0, COUNT), (n, centre, zero, zero))
    return all_less(s4, inf)


@helper
def _sum_short_cells(
    y: Numbers, offsets: Ints, lengths: Numbers, wanted: Any, gaps: Any, cells: Floats
) -> bool:
    """Sum the short cells that have a bit in `wanted`. Return False if any sum is not finite.

    In their own order, each cell's loop would end in a mispredicted branch, which
    costs more than its arithmetic. So all cells with the same number of vectors go
    together, while the rows after them are fetched in order.
    """
    ahead, check = offsets[len(offsets) - 1], repeat(0.0)
    for vectors in range(_SHORT):
        left, whole = _with_length(lengths, vectors) & wanted, vectors * WIDE
        last_rows = wide_lane_numbers() + whole
        while left:
            at, left = lowest_bit(left), left & (left - _ONE)
            start, stop = offsets[at], offsets[at + _ONE]
            first, missing = start, 0
            if gaps:
                first += first_present(load_wide(y, start))
                while y[np.uint64(first)] != y[np.uint64(first)] and first < stop:
                    first += 1
            n, centre = np.float64(stop - start), y[np.uint64(first)]
            values = load_wide(y, start + whole)
            s1 = if_less(last_rows, n, values - centre, 0.0)
            if gaps:
                missing = count_missing(if_less(last_rows, n, values, 0.0))
                s1 = if_missing(values, 0.0, s1)
            s2 = s1 * s1
            s3, s4 = s2 * s1, s2 * s2
            prefetch(y, ahead)
            row = 0
            while row < whole:
                values = load_wide(y, start + row)
                x = values - centre
                if gaps:
                    x, missing = if_missing(values, 0.0, x), missing + count_missing(values)
                square = x * x
                s1, s2, s3, s4 = s1 + x, s2 + square, s3 + square * x, s4 + square * square
                row = opaque(row + WIDE)
                prefetch(y, ahead + row)
            ahead += whole + WIDE
            sums = totals(s1, s2, s3, s4)
            check += sums
            store(cells, (at, SUM1), sums)
            cells[at, COUNT], cells[at, CENTRE], cells[at, DROPPED] = n, centre, 0.0
            if gaps:
                cells[at, COUNT], cells[at, DROPPED] = n - missing, missing
                if first >= stop:
                    cells[at, CENTRE] = 0.0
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
        if end + 2 * WIDE <= len(y):
            v1 = v2 = v3 = v4 = wide_lane_numbers() * 0.0
            row, present = start, end - start
            while row + 2 * WIDE <= end:
                for line in range(0, 2 * WIDE, LINE):
                    prefetch(y, row + line + _AHEAD)
                a, b = load_wide(y, row), load_wide(y, row + WIDE)
                if gaps:
                    present -= count_missing(a) + count_missing(b)
                    a, b = if_missing(a, centre, a), if_missing(b, centre, b)
                p1, p2, p3, p4 = _powers(a - centre, b - centre)
                v1, v2, v3, v4, row = v1 + p1, v2 + p2, v3 + p3, v4 + p4, row + 2 * WIDE
            left = (end - row) - wide_lane_numbers()
            a = if_less(0.0, left, load_wide(y, row), centre)
            b = if_less(WIDE, left, load_wide(y, row + WIDE), centre)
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
def sum_cells(y: Numbers, offsets: Ints, cells: Floats) -> int:
    """Overwrite the start of `cells` with those of `y` between `offsets`; return a status.

    Each offset is checked before it indexes anything. Cells are taken `SPAN` at a time,
    so that a set of them is a word with a bit for each.
    """
    assume(cells.shape[1] == FIELDS)
    status, lengths = OK, span_of_bytes()
    room = len(y) - _SHORT * WIDE  # A last vector reads past its cell.
    for first in range(0, len(offsets) - 1, SPAN):
        bounds, tile = offsets[first : first + SPAN + 1], cells[first:]
        count = len(bounds) - 1
        # Among long cells, leaving the short ones for later would break the stream of rows.
        mostly_short = bounds[count] - bounds[0] < _SHORT * WIDE * count
        sorted_below = np.uint64(room if mostly_short and room > 0 else 0)
        for i in range(count):  # A cell's length is its vectors before the last, up to `_SHORT`.
            vectors = np.uint64(bounds[i + 1] - bounds[i] - 1) // np.uint64(WIDE)
            is_short = (vectors < np.uint64(_SHORT)) & (np.uint64(bounds[i]) < sorted_below)
            lengths[i] = vectors if is_short else np.uint64(_SHORT)

        left = _ALL >> np.uint64(SPAN - count)
        tiny = left & (_with_length(lengths, 0) | _with_length(lengths, 8 // WIDE - 1))
        done, group = np.uint64(0), np.uint64(2**WIDE - 1)
        while group and tiny & group == group and _sum_tiny_cells(y, bounds[done:], tile[done:]):
            left, group, done = left ^ group, group << np.uint64(WIDE), done + np.uint64(WIDE)
        if not left:
            continue

        row, end, gaps = bounds[done], bounds[count], False
        while 0 <= row < room and row + WIDE <= end and row < bounds[done] + _PEEK:
            gaps, row = gaps | (count_missing(load_wide(y, row)) > 0), row + WIDE
        if gaps:
            status = SOME_DROPPED
        if gaps:  # Each call is compiled without the other's branches.
            finite = _sum_short_cells(y, bounds, lengths, left, np.bool_(True), tile)
        else:
            finite = _sum_short_cells(y, bounds, lengths, left, np.bool_(False), tile)

        # What remains is long, empty, near the end of `y` or not finite.
        if finite:
            left &= _with_length(lengths, _SHORT)
        while left:
            at, left = lowest_bit(left), left & (left - _ONE)
            start, stop = bounds[at], bounds[at + _ONE]
            if lengths[at] < _SHORT and tile[at, SUM4] < inf:
                continue
            if not 0 <= start <= stop <= len(y):
                return REFUSED
            if not _sum_cell(y, start, stop, gaps or not finite, tile, at):
                return REFUSED
            if tile[at, DROPPED]:
                status = SOME_DROPPED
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
