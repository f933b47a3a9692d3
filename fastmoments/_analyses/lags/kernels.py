"""Sums over the pairs of rows of one innermost group that lie some lag apart.

A pair has an earlier value and a change, each less its lag's centre. The later
value is their sum. A *record* holds the weighted sums of some pairs of one lag.

Each lag has a *slot*. If `starts` is not empty, then times number the waves, and each pair of
waves has a slot: those of a later wave `t` run from `starts[t]` to `starts[t + 1]`, by lag from 0.
"""

from math import nan, sqrt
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
_UNWANTED, _TOO_FAR = -1, -2  # In place of a slot.
_ROUNDING = 1e-15
_DIGITS_LEFT = 1e-11  # Of a sum, the least share that can be told from its rounding error.
RECENT = 1024  # The times that `distinct_times` remembers.


@kernel
def distinct_times(times: Ints, recent: Ints, found: Ints) -> int:
    """Write each time to `found` at least once, and count what is written.

    `recent[k]` must start as a number that is not k modulo `RECENT`.
    """
    count = 0
    for time in times:
        if recent[time & (RECENT - 1)] != time:
            recent[time & (RECENT - 1)] = time
            found[count] = time
            count += 1
    return count


@helper
def _slot_of(lag: int, lags: Ints) -> int:
    """The position of a lag among `lags`."""
    if lag > lags[len(lags) - 1]:
        return _TOO_FAR
    if lags[len(lags) - 1] - lags[0] == len(lags) - 1:
        return int(lag - lags[0]) if lag >= lags[0] else _UNWANTED
    low, high = 0, len(lags) - 1
    while low < high:
        middle = (low + high) >> 1
        if lags[middle] < lag:
            low = middle + 1
        else:
            high = middle
    return low if lags[low] == lag else _UNWANTED


@helper
def _slot_of_waves(later: int, lag: int, starts: Ints) -> int:
    """The slot of a pair of waves."""
    return int(starts[later] + lag) if starts[later] + lag < starts[later + 1] else _TOO_FAR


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
    starts: Ints,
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
    least, by_wave = lags[0], len(starts) > 0
    for group in range(len(groups) - 1):
        if by_group:
            oldest = count
        for cell in range(groups[group], groups[group + 1]):
            first, stop = bounds[cell], bounds[cell + 1]
            for i in range(bounds[cell], stop):
                while first < stop and times[first] - times[i] < least:
                    first += 1
                for j in range(first, stop):
                    lag = times[j] - times[i]
                    slot = _slot_of_waves(times[j], lag, starts) if by_wave else _slot_of(lag, lags)
                    if slot == _TOO_FAR:
                        break
                    if slot == _UNWANTED:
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
    times: Ints,
    y: Floats,
    bounds: Ints,
    groups: Ints,
    starts: Ints,
    reach: int,
    counts: Ints,
    examples: Floats,
) -> None:
    """Count the pairs that are at most `reach` rows apart, and keep each lag's first examples.

    `counts[slot]` has the pairs, the examples, and the first group that may give another. Without
    `starts`, a lag is its own slot.
    """
    for slot in range(len(counts)):
        counts[slot, NEXT_GROUP] = 0
    for group in range(len(groups) - 1):
        for cell in range(groups[group], groups[group + 1]):
            stop = bounds[cell + 1]
            for i in range(bounds[cell], stop):
                for j in range(i if len(starts) else i + 1, smaller(stop, i + reach + 1)):
                    lag = times[j] - times[i]
                    slot = _slot_of_waves(times[j], lag, starts) if len(starts) else lag
                    if not 0 <= slot < len(counts):
                        break
                    counts[slot, FOUND] += 1
                    taken = counts[slot, TAKEN]
                    if taken < EXAMPLES and counts[slot, NEXT_GROUP] <= group:
                        examples[slot, taken, OF_EARLIER] = y[i]
                        examples[slot, taken, OF_CHANGE] = y[j] - y[i]
                        counts[slot, TAKEN], counts[slot, NEXT_GROUP] = taken + 1, group + 1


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
def _lay_out(
    times: Ints, y: Floats, bounds: Ints, aligned: bool, grid: Floats, spans: Ints
) -> None:
    """Put each cell in a lane of `grid`, at its times less its first, or as they are if `aligned`.

    Each row of `grid` takes `WIDTH` cells, and `spans` gets the steps that they cover.
    Gaps are NaN.
    """
    for row in range(len(grid)):
        spans[row] = 0
        for place in range(0, grid.shape[1], WIDTH):
            store(grid, (row, place), repeat(nan))
    for cell in range(smaller(len(bounds) - 1, WIDTH * len(grid))):
        start, stop = np.uint64(bounds[cell]), np.uint64(bounds[cell + 1])
        if start < stop:
            row, lane, first = cell // WIDTH, cell % WIDTH, 0 if aligned else times[start]
            for i in range(start, stop):
                grid[np.uint64(row), np.uint64((times[i] - first) * WIDTH + lane)] = y[i]
            span = times[stop - np.uint64(1)] - first + 1
            spans[row] = span if span > spans[row] else spans[row]


@helper
def _lane_records(
    grid: Floats,
    row: int,
    steps: tuple[int, int],
    lag: int,
    centres: tuple[float, float],
    weights: Any,
) -> tuple[Any, ...]:
    """The fields of a record, from some earlier `steps`, with a lane for each cell of a row."""
    pairs = earliers = products = change1 = change2 = change3 = change4 = repeat(0.0)
    for step in range(steps[0], steps[1]):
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
    later: Ints,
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
    For pairs of waves, `later` has each slot's later wave.
    """
    for tile in range(0, len(weights), WIDTH * len(grid)):
        _lay_out(times, y, bounds[tile:], len(later) > 0, grid, spans)
        for row in range(smaller(len(grid), (len(weights) - tile) // WIDTH)):
            first = tile + WIDTH * row
            weight = load(weights, first)
            for slot in range(len(lags)):
                centre = centres[slot, OF_EARLIER], centres[slot, OF_CHANGE]
                lag = lags[slot]
                steps = (
                    (later[slot] - lag, later[slot] - lag + 1)
                    if len(later)
                    else (0, spans[row] - lag)
                )
                sums = _lane_records(grid, row, steps, lag, centre, weight)
                if len(records):  # The last two blocks overlap.
                    record = slot * len(weights) + first
                    store_columns(records, (record, 0), sums[0:4])
                    store_columns(records, (record, 4), sums[4:8])
                    store_columns(records, (record, 5), sums[5:9])
                else:
                    for field in range(PAIR_FIELDS):
                        place = slot, field * WIDTH
                        store(lanes, place, load(lanes, place) + sums[field])


@kernel
def solve_records(records: Floats, sizes: Floats, found: Floats) -> None:
    """Overwrite `found` with each record's covariance, and the change's variance and shape.

    `sizes` has the size of each record's centres, or one for all.
    """
    for i in range(len(records)):
        sums, pairs = records[i], records[i, PAIRS]
        per_weight = 1.0 / sums[WEIGHT] if pairs > 0 else nan
        earlier, product = sums[EARLIER] * per_weight, sums[PRODUCT] * per_weight
        m1, m2 = sums[CHANGE1] * per_weight, sums[CHANGE2] * per_weight
        m3, m4 = sums[CHANGE3] * per_weight, sums[CHANGE4] * per_weight
        # Without weights this is (pairs - 1) / pairs.
        bessel = 1 - sums[WEIGHT_SQUARED] * per_weight * per_weight if pairs > 1 else nan
        mu2 = 0.0 if pairs == 1 or m2 < m1 * m1 else m2 - m1 * m1
        mu3 = m3 - m1 * (3 * m2 - 2 * m1 * m1)
        mu4 = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
        # Below this a fourth moment is rounding, of the values or of the sums, and no shape.
        size = sizes[i if len(sizes) > 1 else 0] + sqrt(abs(product))
        has_shape = mu4 > max((_ROUNDING * size) ** 4, _DIGITS_LEFT * m4) and mu2 > 0
        per_mu2 = 1.0 / mu2 if has_shape else nan
        found[i, 0], found[i, 1] = (product - earlier * (earlier + m1)) / bessel, mu2
        found[i, 2], found[i, 3] = mu3 * per_mu2 * sqrt(per_mu2), mu4 * per_mu2 * per_mu2
