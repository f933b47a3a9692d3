"""Sums of the powers of two differences, a and b, that have a single shock in common.

A *window* is the four waves of an a and a b: see `windows`. A *tile* sets some cells side by side,
with a row for each wave and NaN for what they lack. So a or b is NaN unless a cell has the whole
window. The loops over a tile's columns are plain enough for the compiler to vectorise them.
"""

from math import nan
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.compiling import helper, kernel
from ..._compiled.kernels.lanes import (
    WIDE,
    WIDTH,
    assume,
    first_lane,
    if_missing,
    load,
    load_wide,
    repeat,
    store,
    totals,
    wide_lane_numbers,
)
from ..lags.kernels import EXAMPLES
from .cumulants import CUBES, FOURTHS, PERSONS, SQUARED

TILE = 64  # Columns.
_SPARSEST = 12  # A tile takes no more cells once it has so many places for each of their rows.


class Tile(NamedTuple):
    """The rows of some cells, the windows of their sample, and scratch that is `TILE` wide."""

    times: Ints
    y: Floats
    cells: Ints  # Gives each cell its rows.
    groups: Ints  # Gives each outermost group its cells.
    weights: Floats  # Of each cell.
    first_time: int  # A row's wave is its time less this.
    ends: Ints  # Like `centres`, as in `Windows`.
    centres: Floats
    values: Floats  # A row for each wave and one more, which start as NaN.
    marks: Floats  # Likewise, but they start as 0. Positive for a value in some shock's window.
    terms: Floats  # For each window, a row for each of its sums.


@kernel
def find_examples(tile: Tile, next_group: Ints, taken: Ints, examples: Floats) -> None:
    """Add to each window's `examples` of a and b, which are (waves, windows, 2, EXAMPLES).

    For each window, `taken` has their number, and `next_group` the first that may give another.
    """
    y, groups = tile.values[:, 0], tile.groups
    for group in range(len(groups) - 1):
        for cell in range(groups[group], groups[group + 1]):
            low, high = fill(tile, cell, cell + 1)
            for wave in range(low, high + 1):
                for window in range(taken.shape[1]):
                    ends, count = tile.ends[wave, window], taken[wave, window]
                    a, b = y[ends[0]] - y[ends[1]], y[ends[2]] - y[ends[3]]
                    if count < EXAMPLES and next_group[wave, window] <= group and a + b == a + b:
                        examples[wave, window, 0, count], examples[wave, window, 1, count] = a, b
                        taken[wave, window], next_group[wave, window] = count + 1, group + 1
            y[low : high + 1] = nan


@helper
def room_until(tile: Tile, first: int, last: int) -> int:
    """The cell before which a tile must stop, if it starts at the `first` and may go to `last`."""
    low, high, cells = tile.first_time + len(tile.ends), tile.first_time, tile.cells
    for cell in range(first, min(first + TILE, last) if len(tile.ends) > _SPARSEST else 0):
        if cells[cell] < cells[cell + 1]:
            low = min(low, tile.times[cells[cell]])
            high = max(high, tile.times[cells[cell + 1] - 1])
            if (cell - first) * (high - low) > _SPARSEST * (cells[cell + 1] - cells[first]):
                return cell
    return min(first + TILE, last)


@helper
def fill(tile: Tile, first: int, last: int) -> tuple[int, int]:
    """Put some cells in the tile, and give their lowest and highest wave."""
    assume(tile.values.shape[1] == TILE)
    low, high, times, origin = len(tile.ends), -1, tile.times, tile.first_time
    for cell in range(np.uint64(first), np.uint64(last)):
        start, stop = np.uint64(tile.cells[cell]), np.uint64(tile.cells[cell + np.uint64(1)])
        if start < stop:
            low, high = (
                min(low, times[start] - origin),
                max(high, times[stop - np.uint64(1)] - origin),
            )
            for i in range(start, stop):
                tile.values[np.uint64(times[i] - origin), cell - np.uint64(first)] = tile.y[i]
    return low, high


@helper
def _terms(w: Any, a: Any, b: Any) -> tuple[Any, ...]:
    """Each of `TERMS` times w, for numbers or for lanes."""
    wa, wb = w * a, w * b
    aa, bb = wa * a, wb * b
    return w, wa, wb, wa * b, aa, bb, aa * b, bb * a, aa * a, aa * a * b, aa * b * b


@helper
def _write_window(
    tile: Tile, wave: int, window: int, first: int, count: int, weighted: bool
) -> None:
    values, ends, terms = tile.values, tile.ends[wave, window], tile.terms[window]
    one, two, three, four = values[ends[0]], values[ends[1]], values[ends[2]], values[ends[3]]
    centre_a, centre_b = tile.centres[wave, window, 0], tile.centres[wave, window, 1]
    weights = tile.weights[first:]
    assume(terms.shape[1] == TILE)
    for i in range(count):
        a, b = one[i] - two[i] - centre_a, three[i] - four[i] - centre_b
        present, a, b = (1.0, a, b) if a + b == a + b else (0.0, 0.0, 0.0)
        w = present * weights[i] if weighted else present
        for k, term in enumerate(_terms(w, a, b)):
            terms[k, i] = term
        if weighted:
            for k, term in enumerate(_terms(w * w, a, b)):
                terms[SQUARED + k, i] = term
            terms[PERSONS, i], terms[CUBES, i], terms[FOURTHS, i] = present, w**3, w**4


@kernel
def write_terms(tile: Tile, wave: int, window: int, first: int, count: int) -> None:
    """Overwrite the `terms` of a window, for a tile of `count` cells from the `first` on."""
    if tile.terms.shape[1] > SQUARED:  # Each case is compiled on its own.
        _write_window(tile, wave, window, first, count, True)
    else:
        _write_window(tile, wave, window, first, count, False)


@helper
def _add_window(tile: Tile, wave: int, window: int, first: int, count: int, sums: Floats) -> None:
    """Add up the `terms` of a window. Without weights, they need never be written."""
    zero = wide_lane_numbers() * 0.0
    if len(sums) > SQUARED:
        write_terms(tile, wave, window, first, count)
        for k in range(len(sums)):
            row, lanes, whole = tile.terms[window, k], zero, count - count % WIDE
            for i in range(0, whole, WIDE):
                lanes += load_wide(row, i)
            sums[k] += first_lane(totals(lanes, lanes, lanes, lanes)) + row[whole:count].sum()
        return
    values, ends, centres = tile.values, tile.ends[wave, window], tile.centres[wave, window]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = zero
    for i in range(0, count, WIDE):
        a = load_wide(values, (ends[0], i)) - load_wide(values, (ends[1], i)) - centres[0]
        b = load_wide(values, (ends[2], i)) - load_wide(values, (ends[3], i)) - centres[1]
        t = _terms(
            if_missing(a + b, 0.0, 1.0), if_missing(a + b, 0.0, a), if_missing(a + b, 0.0, b)
        )
        s0, s1, s2, s3, s4, s5 = s0 + t[0], s1 + t[1], s2 + t[2], s3 + t[3], s4 + t[4], s5 + t[5]
        s6, s7, s8, s9, s10 = s6 + t[6], s7 + t[7], s8 + t[8], s9 + t[9], s10 + t[10]
    for k, lanes in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10)):
        sums[k] += first_lane(totals(lanes, lanes, lanes, lanes))


@helper
def _mark(tile: Tile, ends: tuple[int, int, int, int], count: int) -> None:
    assume(tile.values.shape[1] == TILE and tile.marks.shape[1] == TILE)
    for i in range(0, count, WIDTH):
        lacking = repeat(0.0)
        for end in ends:
            lacking += load(tile.values, (end, i))
        for end in ends:
            store(tile.marks, (end, i), if_missing(lacking, load(tile.marks, (end, i)), 1.0))


@kernel
def sum_cells(tile: Tile, first: int, last: int, sums: Floats, used: Floats) -> tuple[int, int]:
    """Add some cells to `sums`, which are (waves, windows, sums), and give their range of waves.

    Add to `used` each cell's rows that lie in one of the first two windows of some wave.
    """
    lowest, highest = len(sums), -1
    while first < last:
        count = room_until(tile, first, last) - first
        low, high = fill(tile, first, first + count)
        for wave in range(low, high + 1):
            for window in range(sums.shape[1]):
                ends = tile.ends[wave, window]
                if max(ends[0], ends[1], ends[2], ends[3]) > high or min(ends[1], ends[3]) < low:
                    continue
                _add_window(tile, wave, window, first, count, sums[wave, window])
                if window < 2:
                    _mark(tile, (ends[0], ends[1], ends[2], ends[3]), count)
        for wave in range(low, high + 1):
            values, marks, rows = tile.values[wave], tile.marks[wave], used[first:]
            for i in range(count):
                rows[i] += marks[i] > 0.0
                values[i], marks[i] = nan, 0.0
        first, lowest, highest = first + count, min(lowest, low), max(highest, high)
    return lowest, highest
