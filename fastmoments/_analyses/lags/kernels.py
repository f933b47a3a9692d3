"""Sums over the pairs of rows of one innermost group that lie some lag apart.

A pair has an earlier value and a change, each less its lag's centre. The later
value is their sum. A *record* holds the weighted sums of some pairs of one lag.
"""

from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.compiling import helper, kernel, smaller
from ..._compiled.kernels.lanes import WIDTH, if_missing, load, repeat, store, store_columns

PAIRS, WEIGHT, WEIGHT_SQUARED, EARLIER, PRODUCT, CHANGE1, CHANGE2, CHANGE3, CHANGE4 = range(9)
PAIR_FIELDS = 9
EXAMPLES = 9  # Pairs of a lag, from as many outermost groups. Their medians are its centres.
OF_EARLIER, OF_CHANGE = range(2)  # The columns of a lag's examples, and of its centres.
FOUND, TAKEN, NEXT_GROUP = range(3)  # The columns of `count_pairs`.
GROUP, SLOT = range(2)  # The columns of `owners` in `sum_pairs`.


@helper
def _slot_of(lag: int, lags: Ints) -> int:
    """The position of a lag that is at most the last of `lags`, or -1."""
    if lags[len(lags) - 1] - lags[0] == len(lags) - 1:
        return int(lag - lags[0]) if lag >= lags[0] else -1
    low, high = 0, len(lags) - 1
    while low < high:
        middle = (low + high) >> 1
        if lags[middle] < lag:
            low = middle + 1
        else:
            high = middle
    return low if lags[low] == lag else -1


@helper
def _add_pair(records: Floats, row: int, weight: float, earlier: float, change: float) -> None:
    square = change * change
    records[row, PAIRS] += 1.0
    records[row, WEIGHT] += weight
    records[row, WEIGHT_SQUARED] += weight * weight
    records[row, EARLIER] += weight * earlier
    records[row, PRODUCT] += weight * earlier * (earlier + change)
    records[row, CHANGE1] += weight * change
    records[row, CHANGE2] += weight * square
    records[row, CHANGE3] += weight * square * change
    records[row, CHANGE4] += weight * square * square


@kernel
def sum_pairs(
    times: Ints,
    y: Floats,
    bounds: Ints,
    groups: Ints,
    weights: Floats,
    lags: Ints,
    centres: Floats,
    by_group: bool,
    newest: Ints,
    records: Floats,
    owners: Ints,
) -> int:
    """Make a record for each lag that occurs, or each lag of each group, and count them.

    `groups` gives each outermost group its cells, and `bounds` each cell its rows,
    in which `times` increase. `lags` increase, and `centres` is (lags, 2).
    `newest` has a -1 for each lag, and is overwritten. `records` (at least as many
    as are made, PAIR_FIELDS) holds zeros. `owners` gets each one's group and slot.
    """
    count = oldest = 0
    least, most = lags[0], lags[len(lags) - 1]
    for group in range(len(groups) - 1):
        if by_group:
            oldest = count
        for cell in range(groups[group], groups[group + 1]):
            first, stop = bounds[cell], bounds[cell + 1]
            for i in range(bounds[cell], stop):
                while first < stop and times[first] - times[i] < least:
                    first += 1
                for j in range(first, stop):
                    if times[j] - times[i] > most:
                        break
                    slot = _slot_of(times[j] - times[i], lags)
                    if slot < 0:
                        continue
                    if newest[slot] < oldest:
                        newest[slot] = count
                        owners[count, GROUP], owners[count, SLOT] = group, slot
                        count += 1
                    earlier = y[i] - centres[slot, OF_EARLIER]
                    change = y[j] - y[i] - centres[slot, OF_CHANGE]
                    _add_pair(records, newest[slot], weights[group], earlier, change)
    return count


@kernel
def count_pairs(
    times: Ints, y: Floats, bounds: Ints, groups: Ints, reach: int, counts: Ints, examples: Floats
) -> None:
    """Count the pairs that are at most `reach` rows apart, and keep each lag's first examples.

    `counts[lag]` has the pairs, the examples, and the first group that may give another.
    """
    for group in range(len(groups) - 1):
        for cell in range(groups[group], groups[group + 1]):
            stop = bounds[cell + 1]
            for i in range(bounds[cell], stop):
                j = i + 1
                while j < stop and j - i <= reach and times[j] - times[i] < len(counts):
                    lag = times[j] - times[i]
                    counts[lag, FOUND] += 1
                    taken = counts[lag, TAKEN]
                    if taken < EXAMPLES and counts[lag, NEXT_GROUP] <= group:
                        examples[lag, taken, OF_EARLIER] = y[i]
                        examples[lag, taken, OF_CHANGE] = y[j] - y[i]
                        counts[lag, TAKEN] = taken + 1
                        counts[lag, NEXT_GROUP] = group + 1
                    j += 1


@kernel
def longest_span(times: Ints, bounds: Ints) -> int:
    """The most steps that a cell covers, from its first time to its last."""
    longest = 0
    for cell in range(len(bounds) - 1):
        start, stop = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])
        span = times[stop - np.uint64(1)] - times[start] + 1 if start < stop else 0
        longest = span if span > longest else longest
    return longest


@helper
def _lay_out(times: Ints, y: Floats, bounds: Ints, grid: Floats, spans: Ints) -> None:
    """Put each cell in a lane of `grid`, at its times less its first. Gaps are NaN.

    Each row of `grid` takes `WIDTH` cells, and `spans` gets the steps that they cover.
    """
    for row in range(len(grid)):
        spans[row] = 0
        for place in range(0, grid.shape[1], WIDTH):
            store(grid, (row, place), repeat(np.nan))
    for cell in range(smaller(len(bounds) - 1, WIDTH * len(grid))):
        start, stop = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])
        if start < stop:
            row, lane, first = cell // WIDTH, cell % WIDTH, times[start]
            for i in range(start, stop):
                grid[np.uint64(row), np.uint64((times[i] - first) * WIDTH + lane)] = y[i]
            span = times[stop - np.uint64(1)] - first + 1
            spans[row] = span if span > spans[row] else spans[row]


@helper
def _lane_records(
    grid: Floats, row: int, span: int, lag: int, centres: tuple[float, float], weights: Any
) -> tuple[Any, ...]:
    """The fields of a record at one lag, with a lane for each cell in a row of the grid."""
    pairs = earliers = products = change1 = change2 = change3 = change4 = repeat(0.0)
    for step in range(span - lag):
        value = load(grid, (row, step * WIDTH))
        gap = load(grid, (row, (step + lag) * WIDTH)) - value
        earlier = if_missing(gap, 0.0, value - centres[OF_EARLIER])
        change = if_missing(gap, 0.0, gap - centres[OF_CHANGE])
        square = change * change
        pairs, earliers = pairs + if_missing(gap, 0.0, 1.0), earliers + earlier
        products += earlier * (earlier + change)
        change1, change2 = change1 + change, change2 + square
        change3, change4 = change3 + square * change, change4 + square * square
    counts = pairs, weights * pairs, weights * weights * pairs
    changes = weights * change1, weights * change2, weights * change3, weights * change4
    return (*counts, weights * earliers, weights * products, *changes)


@kernel
def sum_pairs_on_grid(
    times: Ints,
    y: Floats,
    bounds: Ints,
    weights: Floats,
    lags: Ints,
    centres: Floats,
    grid: Floats,
    spans: Ints,
    lanes: Floats,
    records: Floats,
) -> None:
    """`sum_pairs` for cells with few gaps, which it takes `WIDTH` at a time.

    `weights` has one for each cell, and then zeros up to whole lanes. `records` is overwritten
    with one for each lag and, within that, each of `weights`. If it is empty, the sums are added
    to `lanes`, of shape (lags, PAIR_FIELDS * WIDTH). `grid` and `spans` are scratch.
    """
    for tile in range(0, len(weights), WIDTH * len(grid)):
        _lay_out(times, y, bounds[tile:], grid, spans)
        for row in range(smaller(len(grid), (len(weights) - tile) // WIDTH)):
            first = tile + WIDTH * row
            weight = load(weights, first)
            for slot in range(len(lags)):
                centre = centres[slot, OF_EARLIER], centres[slot, OF_CHANGE]
                sums = _lane_records(grid, row, spans[row], lags[slot], centre, weight)
                if len(records):  # The last two blocks overlap.
                    record = slot * len(weights) + first
                    store_columns(records, (record, 0), sums[0:4])
                    store_columns(records, (record, 4), sums[4:8])
                    store_columns(records, (record, 5), sums[5:9])
                else:
                    for field in range(PAIR_FIELDS):
                        place = slot, field * WIDTH
                        store(lanes, place, load(lanes, place) + sums[field])
