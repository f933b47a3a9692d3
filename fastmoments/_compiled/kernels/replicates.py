"""The jackknife's loops. BLAS would start threads of its own for its products."""

from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from .compiling import helper, kernel, smaller
from .lanes import (
    WIDE,
    WIDTH,
    all_less,
    if_less,
    load,
    load_wide,
    rarely,
    repeat,
    store,
    store_columns,
    wide_lane_numbers,
)

POWERS = (1, 2, 4)
_TILE_ROWS = 128  # So many rows are summed while they are in the cache.


@helper
def _merge(a: Floats, b: Floats, sums: int, out: Floats) -> None:
    """Add two rows' first `sums` columns, and take the larger of the others."""
    whole = sums - sums % WIDTH
    for j in range(0, whole, WIDTH):
        store(out, j, load(a, j) + load(b, j))
    for j in range(np.uint64(whole), np.uint64(len(out))):
        out[j] = a[j] + b[j] if j < sums else a[j] if a[j] > b[j] else b[j]


@kernel
def add_runs(rows: Floats, bounds: Ints, sums: int, totals: Floats) -> None:
    """Merge into `totals` each run of rows, which are so many plain sums and then maxima."""
    for run in range(len(bounds) - 1):
        for i in range(bounds[run], bounds[run + 1]):
            _merge(totals[run], rows[i], sums, totals[run])


@kernel
def add_all_but_each(rows: Floats, bounds: Ints, outside: Floats, sums: int, rest: Floats) -> None:
    """`merging.merge_all_but_each` for rows of plain sums, which maxima may follow.

    `rest` needs a spare row at its end.
    """
    after = rest[len(rest) - 1]
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        for j in range(len(after)):
            rest[start, j] = outside[run, j]
        for i in range(start + 1, stop):
            _merge(rest[i - 1], rows[i - 1], sums, rest[i])
        after[:] = 0.0
        for i in range(stop - 1, start, -1):
            _merge(after, rows[i], sums, after)
            _merge(rest[i - 1], after, sums, rest[i - 1])


@kernel
def sum_changes(
    values: Floats,
    present: Numbers,
    bounds: Ints,
    full: Floats,
    scale: Floats,
    sums: Floats,
    counts: Floats,
    farthest: Floats,
) -> None:
    """Overwrite `values` with their scaled changes, and add to `sums[3 s + k]` their `POWERS[k]`.

    Sample `s` has the rows from `bounds[s]` to `bounds[s + 1]`. A row changes by its difference
    from `full[s]`, or by 0 if it is not present. All widths are whole lanes. Add to `counts[s]` the
    number of its rows that are present. `farthest[3 s + k]` start as 0, and become each column's
    largest squared change, the row that has it, and that row's value.
    """
    for sample in range(len(bounds) - 1):
        at = 3 * sample
        for start in range(bounds[sample], bounds[sample + 1], _TILE_ROWS):
            stop = smaller(start + _TILE_ROWS, bounds[sample + 1])
            for i in range(start, stop):
                counts[sample] += present[i]
            for j in range(0, values.shape[1], WIDTH):
                centre, factor = load(full, (sample, j)), load(scale, (sample, j))
                first = second = fourth = repeat(0.0)
                most = load(farthest, (at, j))
                for i in range(np.uint64(start), np.uint64(stop)):
                    value = load(values, (i, j))
                    change = if_less(0.0, np.float64(present[i]), (value - centre) * factor, 0.0)
                    store(values, (i, j), change)
                    square = change * change
                    first, second, fourth = (
                        first + change,
                        second + square,
                        fourth + square * square,
                    )
                    if rarely(not all_less(if_less(most, square, 1.0, 0.0), 0.5)):
                        for k, new in enumerate((square, repeat(i), value)):
                            store(
                                farthest,
                                (at + k, j),
                                if_less(most, square, new, load(farthest, (at + k, j))),
                            )
                        most = load(farthest, (at, j))
                for k, power in enumerate((first, second, fourth)):
                    store(sums, (at + k, j), load(sums, (at + k, j)) + power)


@helper
def _add_block(out: Floats, row: int, column: int, done: int, block: Any, scratch: Floats) -> None:
    """Add four columns of `WIDE` rows to `out`, but for the first rows, which are `done`."""
    store_columns(scratch, (0, 0), block)
    for k in range(done, WIDE):
        store(out, (row + k, column), load(out, (row + k, column)) + load(scratch, (k, 0)))


@kernel
def add_products(values: Floats, bounds: Ints, out: Floats, scratch: Floats) -> None:
    """Add X'X of each run of rows between `bounds` to its square in `out`, which stacks them.

    X has as many first columns as `out`, which are whole lanes, and `WIDE` or more. Only the
    blocks on and below the diagonal are sure to be written. `scratch` is shaped (WIDE, WIDTH).
    """
    size = out.shape[1]
    for run in range(len(bounds) - 1):
        for start in range(bounds[run], bounds[run + 1], _TILE_ROWS):
            stop = smaller(start + _TILE_ROWS, bounds[run + 1])
            for j in range(0, size, 2 * WIDE):
                first, second = smaller(j, size - WIDE), smaller(j + WIDE, size - WIDE)
                for k in range(0, second + WIDE, WIDTH):
                    a = b = c = d = e = f = g = h = wide_lane_numbers() * 0.0
                    for i in range(np.uint64(start), np.uint64(stop)):
                        u, v = load_wide(values, (i, first)), load_wide(values, (i, second))
                        w, x = values[i, k], values[i, k + 1]
                        y, z = values[i, k + 2], values[i, k + 3]
                        a, b, c, d = a + u * w, b + u * x, c + u * y, d + u * z
                        e, f, g, h = e + v * w, f + v * x, g + v * y, h + v * z
                    top = run * size
                    _add_block(out, top + first, k, j - first, (a, b, c, d), scratch)
                    _add_block(out, top + second, k, j + WIDE - second, (e, f, g, h), scratch)


@kernel
def place_changes(
    changes: Floats,
    present: Numbers,
    bounds: Ints,
    numbers: Ints,
    first: int,
    places: Ints,
    markers: Ints,
    matrix: Floats,
) -> None:
    """Copy each row of `changes` to that of its number less `first`, if `matrix` has one.

    Run `r` of the rows has its column `j` go to `places[r, j]`, unless that is -1, and a 1 to
    `markers[r]`.
    """
    for run in range(len(bounds) - 1):
        for i in range(bounds[run], bounds[run + 1]):
            row = numbers[i] - first
            if 0 <= row < len(matrix) and present[i]:
                matrix[row, markers[run]] = 1.0
                for j in range(places.shape[1]):
                    if places[run, j] >= 0:
                        matrix[np.uint64(row), np.uint64(places[run, j])] = changes[i, j]
