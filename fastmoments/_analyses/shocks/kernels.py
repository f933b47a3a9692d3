"""Sums of the powers of two differences, a and b, that have a single shock in common.

    permanent    a = y(t) - y(previous)    b = y(after) - y(before previous)
    transitory   a = y(t) - y(before)      b = y(t) - y(after)

A *window* is the four waves that one shock needs, and `ends[wave, shock]` lists them as above.
The number after the last wave stands for one that does not exist. A cell's values are spread over
an array that is NaN elsewhere, so a or b is NaN unless the cell has the whole window.
"""

from math import nan
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from ..._compiled.kernels.compiling import helper, kernel
from ..._compiled.kernels.lanes import WIDTH, if_less, if_missing, load, repeat, store, totals
from ..lags.kernels import EXAMPLES

PERMANENT, TRANSITORY = range(2)
A, B = range(2)
POWERS = WIDTH * WIDTH  # The sum of a^i b^j is at 4 j + i, for i and j to 3 and i + j to 4.
# A wave's row of sums starts with these, and goes on with (shocks, layers, POWERS). *Leavers* have
# the transitory shock's a, but not its b. A sample's counts are spread over its waves.
LEAVERS, LEAVERS_A, LEAVERS_A2, LEAVERS_A4, ROWS_USED, GROUPS_USED = range(6)
FIRST_POWER = 2 * WIDTH
_SPARSEST = 12  # A tile takes no more cells once it has so many places for each of their rows.

# Some cells side by side, with a column for each. The values by wave, which start as NaN; marks
# by wave, which start as 0; the powers of the weights, which start as 1; and the rows used.
Tile = tuple[Floats, Floats, Floats, Floats]


@helper
def differences(values: Floats, ends: Numbers, wave: int, shock: int) -> tuple[float, float]:
    """A cell's a and b, from its values by wave."""
    a = values[ends[wave, shock, 0]] - values[ends[wave, shock, 1]]
    return a, values[ends[wave, shock, 2]] - values[ends[wave, shock, 3]]


@kernel
def find_examples(
    times: Ints,
    y: Floats,
    cells: Ints,
    groups: Ints,
    wave_at: Numbers,
    first_time: int,
    ends: Numbers,
    values: Floats,
    next_group: Ints,
    taken: Ints,
    examples: Floats,
    wanted: int,
) -> int:
    """Add to each window's `examples` of a and b, up to so many `wanted`, and count them.

    `examples` is (waves, shocks, 2, EXAMPLES). For each window, `taken` has their number, and
    `next_group` the first group that may give another. See `sum_windows` for the others.
    """
    found = 0
    for group in range(len(groups) - 1):
        for cell in range(groups[group], groups[group + 1]):
            start, stop = cells[cell], cells[cell + 1]
            for i in range(start, stop):
                values[wave_at[times[i] - first_time]] = y[i]
            for i in range(start, stop):
                wave = wave_at[times[i] - first_time]
                for shock in range(2):
                    (a, b), count = differences(values, ends, wave, shock), taken[wave, shock]
                    if count < EXAMPLES and next_group[wave, shock] <= group and a + b == a + b:
                        examples[wave, shock, A, count], examples[wave, shock, B, count] = a, b
                        taken[wave, shock], next_group[wave, shock] = count + 1, group + 1
                        found += 1
            for i in range(start, stop):
                values[wave_at[times[i] - first_time]] = nan
        if found == wanted:
            break
    return found


@helper
def _add_totals(sums: Floats, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(sums, at, load(sums, at) + totals(a, b, c, d))


@helper
def _add_window(tile: Tile, cells: int, waves: Any, centres: Any, layer: int, sums: Floats) -> None:
    """Add one layer of the sums of a window, whose a and b are differences of two `waves` each."""
    values, marks, factors, _ = tile
    one, two, three, four = values[waves[0]], values[waves[1]], values[waves[2]], values[waves[3]]
    s = sa = sa2 = sa3 = sb = sab = sa2b = sa3b = zero = repeat(0.0)
    sb2 = sab2 = sa2b2 = sb3 = sab3 = zero
    for i in range(0, cells, WIDTH):
        a = load(one, i) - load(two, i) - centres[A]
        b = load(three, i) - load(four, i) - centres[B]
        either = a + b
        a, b = if_missing(either, zero, a), if_missing(either, zero, b)
        w = if_missing(either, zero, load(factors, (layer, i)))
        for wave in waves:
            store(marks, (wave, i), load(marks, (wave, i)) + w)
        wa, b2 = w * a, b * b
        wa2, b3 = wa * a, b2 * b
        wa3 = wa2 * a
        s, sa, sa2, sa3 = s + w, sa + wa, sa2 + wa2, sa3 + wa3
        sb, sab, sa2b, sa3b = sb + w * b, sab + wa * b, sa2b + wa2 * b, sa3b + wa3 * b
        sb2, sab2, sa2b2 = sb2 + w * b2, sab2 + wa * b2, sa2b2 + wa2 * b2
        sb3, sab3 = sb3 + w * b3, sab3 + wa * b3
    _add_totals(sums, 0, s, sa, sa2, sa3)
    _add_totals(sums, WIDTH, sb, sab, sa2b, sa3b)
    _add_totals(sums, 2 * WIDTH, sb2, sab2, sa2b2, zero)
    _add_totals(sums, 3 * WIDTH, sb3, sab3, zero, zero)


@helper
def _add_leavers(values: Floats, cells: int, waves: Any, centre: float, sums: Floats) -> None:
    """Add the sums of the leavers at a transitory shock's window."""
    now, before, after = values[waves[0]], values[waves[1]], values[waves[3]]
    s = sa = sa2 = sa4 = zero = repeat(0.0)
    for i in range(0, cells, WIDTH):
        a = if_missing(load(after, i), load(now, i) - load(before, i) - centre, nan)
        s, a = s + if_missing(a, zero, 1.0), if_missing(a, zero, a)
        sa, sa2, sa4 = sa + a, sa2 + a * a, sa4 + (a * a) * (a * a)
    _add_totals(sums, LEAVERS, s, sa, sa2, sa4)


@helper
def _add_windows(
    tile: Tile, cells: int, lowest: int, highest: int, ends: Numbers, centres: Floats, sums: Floats
) -> None:
    """Add every window that lies between two waves."""
    values, _, factors, _ = tile
    for wave in range(lowest, highest + 1):
        for shock in range(2):
            window, row = ends[wave, shock], sums[wave]
            waves = (
                np.int64(window[0]),
                np.int64(window[1]),
                np.int64(window[2]),
                np.int64(window[3]),
            )
            about = centres[wave, shock, A], centres[wave, shock, B]
            if min(waves) >= lowest and max(waves) <= highest:
                for layer in range(len(factors)):
                    at = FIRST_POWER + (shock * len(factors) + layer) * POWERS
                    _add_window(tile, cells, waves, about, layer, row[at:])
            if shock == TRANSITORY and max(waves) < len(values):
                _add_leavers(values, cells, waves, about[A], row)


@helper
def _clear(tile: Tile, cells: int, lowest: int, highest: int) -> None:
    """Empty the tile, and count each cell's rows that lay in a window."""
    values, marks, _, used = tile
    for i in range(0, cells, WIDTH):
        count = repeat(0.0)
        for wave in range(lowest, highest + 1):
            count += if_less(0.0, load(marks, (wave, i)), 1.0, 0.0)
            store(marks, (wave, i), repeat(0.0))
            store(values, (wave, i), repeat(nan))
        store(used, i, count)


@helper
def _scatter(y: Floats, places: Numbers, flat: Floats) -> None:
    """Four are read before any is written: on many servers, a read waits for earlier writes."""
    whole = len(y) - len(y) % 4
    for i in range(0, whole, 4):
        a, b, c, d = places[i], places[i + 1], places[i + 2], places[i + 3]
        flat[a], flat[b], flat[c], flat[d] = y[i], y[i + 1], y[i + 2], y[i + 3]
    for i in range(whole, len(y)):
        flat[places[i]] = y[i]


@kernel
def sum_windows(
    times: Ints,
    y: Floats,
    cells: Ints,
    groups: Ints,
    weights: Floats,
    wave_at: Numbers,
    first_time: int,
    ends: Numbers,
    centres: Floats,
    tile: Tile,
    flat: Floats,
    places: Numbers,
    owners: Ints,
    sums: Floats,
) -> None:
    """Add to `sums`, which has a row for each wave. Layer k has the weight to the power k.

    A time's wave is `wave_at[time - first_time]`. `centres` are taken from a and b.
    `flat` is the tile's values, `places` has room for its rows, and `owners` for its cells.
    """
    values, _, factors, used = tile
    width = values.shape[1]
    cell, group, counted = 0, 0, -1
    while cell < len(cells) - 1:
        # Fill the tile, while its cells cover enough of its waves.
        first_row, count, lowest, highest = cells[cell], 0, len(ends), 0
        while cell < len(cells) - 1 and count < width:
            while groups[group + 1] <= cell:
                group += 1
            start, stop = cells[cell], cells[cell + 1]
            if start < stop:
                low = min(lowest, int(wave_at[times[start] - first_time]))
                high = max(highest, int(wave_at[times[stop - 1] - first_time]))
                if count * (high - low) > _SPARSEST * (stop - first_row):
                    break
                for i in range(np.uint64(start), np.uint64(stop)):
                    wave = wave_at[np.uint64(times[i] - first_time)]
                    places[i - np.uint64(first_row)] = wave * width + count
                for layer in range(1, len(factors)):
                    factors[layer, count] = factors[layer - 1, count] * weights[group]
                owners[count], lowest, highest = group, low, high
                count += 1
            cell += 1
        if count == 0:
            break

        _scatter(y[first_row : cells[cell]], places, flat)
        _add_windows(tile, count, lowest, highest, ends, centres, sums)
        _clear(tile, count, lowest, highest)
        rows_used, groups_used = 0.0, 0
        for i in range(count):
            rows_used += used[i]
            latest = owners[i] if used[i] else counted
            groups_used += 1 if latest != counted else 0
            counted = latest
        sums[lowest, ROWS_USED] += rows_used
        sums[lowest, GROUPS_USED] += groups_used
