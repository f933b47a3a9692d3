"""The jackknife's loops. BLAS would start threads of its own for its products."""

from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from .compiling import helper, kernel, smaller
from .lanes import WIDTH, load, repeat, store

POWERS = (1, 2, 4)
_TILE_ROWS = 128  # The products of so many rows are summed while those are in the cache.


@helper
def _combined(a: float, b: float, is_sum: bool) -> float:
    return a + b if is_sum else a if a > b else b


@kernel
def add_all_but_each(rows: Floats, bounds: Ints, outside: Floats, sums: int, rest: Floats) -> None:
    """`merging.merge_all_but_each` for rows of plain sums, which maxima may follow.

    `rest` needs a spare row at its end.
    """
    after = len(rest) - 1
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        for j in range(rows.shape[1]):
            rest[after, j] = outside[run, j]
        for i in range(start, stop):
            for j in range(rows.shape[1]):
                rest[i, j] = rest[after, j]
                rest[after, j] = _combined(rest[after, j], rows[i, j], j < sums)
        for i in range(stop - 1, start, -1):
            for j in range(rows.shape[1]):
                later = rows[i, j]
                if i < stop - 1:
                    later = _combined(rest[after, j], later, j < sums)
                rest[after, j] = later
                rest[i - 1, j] = _combined(rest[i - 1, j], later, j < sums)


@kernel
def sum_changes(
    values: Floats,
    present: Numbers,
    bounds: Ints,
    full: Floats,
    scale: Floats,
    sums: Floats,
    counts: Floats,
) -> None:
    """Overwrite `values` with their scaled changes, and `sums[3 s + k]` with sums of `POWERS[k]`.

    Sample `s` has the rows from `bounds[s]` to `bounds[s + 1]`. A row changes by its difference
    from `full[s]`, or by 0 if it is not present. All widths are whole lanes. `counts[s]` becomes
    the number of its rows that are present.
    """
    for sample in range(len(bounds) - 1):
        count = 0
        for i in range(bounds[sample], bounds[sample + 1]):
            count += 1 if present[i] else 0
        counts[sample] = count
        for j in range(0, values.shape[1], WIDTH):
            centre, factor = load(full, (sample, j)), load(scale, (sample, j))
            first = second = fourth = repeat(0.0)
            for i in range(bounds[sample], bounds[sample + 1]):
                change = (load(values, (i, j)) - centre) * factor if present[i] else repeat(0.0)
                store(values, (i, j), change)
                square = change * change
                first, second, fourth = first + change, second + square, fourth + square * square
            store(sums, (3 * sample, j), first)
            store(sums, (3 * sample + 1, j), second)
            store(sums, (3 * sample + 2, j), fourth)


@kernel
def find_farthest(
    values: Floats,
    present: Numbers,
    bounds: Ints,
    full: Floats,
    samples: Ints,
    columns: Ints,
    rows: Ints,
) -> None:
    """Overwrite `rows[k]` with the row of `samples[k]` that changes `columns[k]` the most, or -1.

    The first four arguments are as in `sum_changes`.
    """
    for k in range(len(rows)):
        sample, j = samples[k], columns[k]
        rows[k], largest = -1, 0.0
        for i in range(bounds[sample], bounds[sample + 1]):
            change = abs(values[i, j] - full[sample, j])
            if change > largest and present[i]:
                rows[k], largest = i, change


@helper
def _add_rows(out: Floats, row: int, column: int, rows: Any) -> None:
    for k in range(WIDTH):
        store(out, (row + k, column), load(out, (row + k, column)) + rows[k])


@kernel
def add_products(values: Floats, bounds: Ints, out: Floats) -> None:
    """Add X'X of each run of rows between `bounds` to its square in `out`, which stacks them.

    X has as many first columns as `out`, which are whole lanes. Only the blocks on and above the
    diagonal are sure to be written.
    """
    size = out.shape[1]
    for run in range(len(bounds) - 1):
        for start in range(bounds[run], bounds[run + 1], _TILE_ROWS):
            stop = smaller(start + _TILE_ROWS, bounds[run + 1])
            for j in range(0, size, 2 * WIDTH):
                second = smaller(j + WIDTH, size - WIDTH)
                for k in range(0, second + 1, WIDTH):
                    a = b = c = d = e = f = g = h = repeat(0.0)
                    for i in range(start, stop):
                        u, v = load(values, (i, j)), load(values, (i, second))
                        w, x = values[i, k], values[i, k + 1]
                        y, z = values[i, k + 2], values[i, k + 3]
                        a, b, c, d = a + u * w, b + u * x, c + u * y, d + u * z
                        e, f, g, h = e + v * w, f + v * x, g + v * y, h + v * z
                    _add_rows(out, run * size + k, j, (a, b, c, d))
                    if second > j:
                        _add_rows(out, run * size + k, second, (e, f, g, h))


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
