"""Mergeable sums over the members of a parent.

A *row* of sums describes any set of members. With `x` a member's mean less the
row's origin, its columns are

    ORIGIN       from which the means are measured
    MEMBERS      how many there are
    GUIDE on     series, each of the sums of w, w x, ..., w x^4 for some weight w
    then         plain sums, from the next whole lane on
    at the end   maxima

`compiler.layout` decides what the weights, sums and maxima are. Here a row's `shape`
is all that is known. The first series is that of the guide
weight. A row with no members is empty, whatever else it holds.

With two slots, a parent's sums are two consecutive rows: the rest, and then the lead,
which is one member with the largest guide weight. See `compiler.members`.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints
from .cell_sums import shifted
from .compiling import helper, kernel, section
from .lanes import WIDTH, if_less, lane_numbers, load, prefetch, repeat, store

ORIGIN, MEMBERS, GUIDE, GUIDE_X, GUIDE_XX = range(5)
SERIES = 5  # Columns in each.
REST, LEAD = range(2)  # The slots of a parent's sums.


class Shape(NamedTuple):
    """How many rows a parent's sums have, and how many series and maxima are in each row."""

    slots: int
    series: int
    maxima: int


@helper
def clear(sums: Floats, at: int, slots: int) -> None:
    """Empty the sums that start at row `at`."""
    for row in range(at, at + slots):
        for column in range(0, sums.shape[1], WIDTH):
            store(sums, (row, column), repeat(0.0))


@helper
def copy_row(sums: Floats, at: int, rows: Floats, i: int) -> None:
    """Overwrite row `at` with `rows[i]`."""
    for column in range(0, sums.shape[1], WIDTH):
        store(sums, (at, column), load(rows, (i, column)))


@helper
def _add_series(
    sums: Floats, at: int, rows: Floats, i: int, series: int, by: float, keep: float
) -> None:
    """Add row `i`'s sums of powers of `x + by` to `keep` times those of row `at`."""
    target, other = sums[np.uint64(at)], rows[np.uint64(i)]
    for number in range(series):
        # This stops LLVM from vectorising so short a loop, which only lengthens the first call.
        prefetch(other, number * SERIES)
        j = np.uint64(GUIDE + number * SERIES)
        a, b, c, d = j + np.uint64(1), j + np.uint64(2), j + np.uint64(3), j + np.uint64(4)
        s1, s2, s3, s4 = shifted(other[j], other[a], other[b], other[c], other[d], by)
        target[j] = keep * target[j] + other[j]
        target[a], target[b] = keep * target[a] + s1, keep * target[b] + s2
        target[c], target[d] = keep * target[c] + s3, keep * target[d] + s4


@section
def _add(sums: Floats, at: int, rows: Floats, i: int, series: int, maxima: int) -> None:
    """Add a row to row `at`, neither empty, keeping the origin within an SD of the mean."""
    origin, weight = sums[at, ORIGIN], sums[at, GUIDE] + rows[i, GUIDE]
    pull = sums[at, GUIDE_X] + rows[i, GUIDE_X] + rows[i, GUIDE] * (rows[i, ORIGIN] - origin)
    if pull * pull > weight * sums[at, GUIDE_XX] and weight > 0.0:
        sums[at, ORIGIN] = origin + pull / weight
        _add_series(sums, at, sums, at, series, origin - sums[at, ORIGIN], 0.0)
    _add_series(sums, at, rows, i, series, rows[i, ORIGIN] - sums[at, ORIGIN], 1.0)
    sums[at, MEMBERS] += rows[i, MEMBERS]
    first_plain = (GUIDE + series * SERIES + WIDTH - 1) & -WIDTH
    plain_left = (sums.shape[1] - maxima - first_plain) - lane_numbers()
    for column in range(first_plain, sums.shape[1], WIDTH):
        a, b = load(sums, (at, column)), load(rows, (i, column))
        store(sums, (at, column), if_less(0.0, plain_left, a + b, if_less(a, b, b, a)))
        plain_left -= WIDTH


@helper
def absorb(sums: Floats, at: int, rows: Floats, first: int, last: int, shape: Shape) -> None:
    """Add `rows[first:last]` to the sums that start at row `at`."""
    slots, series, maxima = shape
    for i in range(first, last):
        leads = slots == 2 and rows[i, MEMBERS] == 1.0 and rows[i, GUIDE] > sums[at + LEAD, GUIDE]
        source, j = (sums, at + LEAD) if leads else (rows, i)  # What joins the rest.
        if source[j, MEMBERS] > 0.0:
            if sums[at, MEMBERS] == 0.0:
                copy_row(sums, at, source, j)
            else:
                _add(sums, at, source, j, series, maxima)
        if leads:
            copy_row(sums, at + LEAD, rows, i)


@kernel
def merge_rows(rows: Floats, bounds: Ints, shape: Shape, merged: Floats) -> None:
    """Overwrite the `p`th sums in `merged` with those of `rows[bounds[p] : bounds[p + 1]]`."""
    for p in range(len(bounds) - 1):
        clear(merged, shape.slots * p, shape.slots)
        absorb(merged, shape.slots * p, rows, bounds[p], bounds[p + 1], shape)


@kernel
def merge_all_but_each(
    rows: Floats, step: int, bounds: Ints, outside: Floats, shape: Shape, merged: Floats
) -> None:
    """Overwrite the `i`th sums in `merged` with those of group `i`'s sample without that group.

    A group is `step` rows. Sample `s` has the groups from `bounds[s]` to `bounds[s + 1]`,
    and the `s`th sums in `outside`. What comes before a group is added to what comes after,
    so no digits are lost to a subtraction. `merged` needs spare sums at its end.
    """
    slots = shape.slots
    after = len(merged) - slots
    for sample in range(len(bounds) - 1):
        start, stop = bounds[sample], bounds[sample + 1]
        for i in range(start, stop):
            source, j = (outside, slots * sample) if i == start else (merged, slots * (i - 1))
            for slot in range(slots):
                copy_row(merged, slots * i + slot, source, j + slot)
            if i > start:
                absorb(merged, slots * i, rows, (i - 1) * step, i * step, shape)
        clear(merged, after, slots)
        for i in range(stop - 1, start - 1, -1):
            absorb(merged, slots * i, merged, after, after + slots, shape)
            absorb(merged, after, rows, i * step, (i + 1) * step, shape)
