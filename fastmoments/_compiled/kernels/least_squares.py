"""Least squares in one pass: each stratum's mean, and the scatter about those means.

Columns are given by their addresses, so that one compiled kernel reads any number
of them where they lie. A *sheet* has a row for each column, and holds a *tile* of
its values, inside the first cache. A *triangle* is the upper triangular root R of
a scatter matrix R'R. Keeping the root avoids the normal equations, which lose
twice the digits.

A sheet starts as zeros, and so does its `work`, shaped (2, columns + WIDTH).

A stratum is stored as its weight and then two numbers for each column: its first value, and the
*offset* of its mean from that value.
"""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.arrays import Floats, Ints
from .compiling import helper, kernel, section, smaller
from .lanes import (
    WIDTH,
    first_lane,
    floats_at,
    if_less,
    load,
    prefetch_far,
    repeat,
    square_root,
    store,
    totals,
)

Codes = NDArray[np.int32]

# The rows of a sheet after those of the columns. The first of them stays zero.
SPARE_ROWS = 4
_WEIGHTS, _SHARES, _SCALES = -3, -2, -1
_MULTIPLES, _PRODUCTS = 0, 1  # The rows of `work`. See `_sweep`.
WEIGHT, FIRST, OFFSET = 0, 1, 2  # In a stored stratum. Each later column's are 2 further on.
MARGIN = 8  # A sheet is this much wider than its tile.
_LINE = 8  # Values in a line of the cache.
_STRETCH = 256  # Sums that stay in the first cache while each column is added.


@helper
def _total(lanes: Any) -> float:
    total: float = first_lane(totals(lanes, lanes, lanes, lanes))
    return total


@helper
def dot(a: Floats, b: Floats) -> float:
    """The inner product of `a` and the start of `b`, added in a fixed order."""
    s = t = u = v = repeat(0.0)
    i = 0
    while i + 4 * WIDTH <= len(a):
        s += load(a, i) * load(b, i)
        t += load(a, i + WIDTH) * load(b, i + WIDTH)
        u += load(a, i + 2 * WIDTH) * load(b, i + 2 * WIDTH)
        v += load(a, i + 3 * WIDTH) * load(b, i + 3 * WIDTH)
        i += 4 * WIDTH
    total = _total((s + t) + (u + v))
    for rest in range(np.uint64(i), np.uint64(len(a))):
        total += a[rest] * b[rest]
    return total


@section
def _sweep(
    sheet: Floats, count: int, pivot: Floats, first: int, work: Floats, coming: Floats
) -> None:
    """Subtract `work[_MULTIPLES]` times the pivot from each column from the `first` on.

    `work[_PRODUCTS]` gets their products with the first, which the next reflection needs.
    Meanwhile the values that are `coming` are fetched from memory.
    """
    zeros, lead, times = len(sheet) - SPARE_ROWS, sheet[first], work[_MULTIPLES]
    for k in range(first, zeros, WIDTH):
        a, b = sheet[k], sheet[smaller(k + 1, zeros)]
        c, d = sheet[smaller(k + 2, zeros)], sheet[smaller(k + 3, zeros)]
        of_a, of_b, of_c, of_d = times[k], times[k + 1], times[k + 2], times[k + 3]
        with_a = with_b = with_c = with_d = repeat(0.0)
        for i in range(0, count, WIDTH):
            prefetch_far(coming, i)
            old = load(pivot, i)
            new_a, new_b = load(a, i) - of_a * old, load(b, i) - of_b * old
            new_c, new_d = load(c, i) - of_c * old, load(d, i) - of_d * old
            new = new_a if k == first else load(lead, i)
            store(a, i, new_a)
            store(b, i, new_b)
            store(c, i, new_c)
            store(d, i, new_d)
            with_a, with_b = with_a + new_a * new, with_b + new_b * new
            with_c, with_d = with_c + new_c * new, with_d + new_d * new
        store(work[_PRODUCTS], k, totals(with_a, with_b, with_c, with_d))


@kernel
def _reflect(
    columns: Ints, start: int, count: int, sheet: Floats, work: Floats, triangle: Floats
) -> None:
    """Add the scatter of a tile's vectors to a triangle, by a Householder step for each column.

    The vectors are those of the sheet, less `_MULTIPLES` of its scales, which end as zeros.
    The `columns` are only fetched, so that their next tile arrives while this one is worked on.
    """
    for j in range(len(sheet)):
        store(sheet[j], count, repeat(0.0))
    for j in range(len(triangle)):
        coming = floats_at(columns[j], start + count, count)
        _sweep(sheet, count, sheet[j - 1 if j else _SCALES], j, work, coming)
        squares, corner = work[_PRODUCTS, j], triangle[j, j]
        work[_MULTIPLES, j] = 0.0
        if squares == 0.0:
            for k in range(j + 1, len(triangle)):
                work[_MULTIPLES, k] = 0.0
            continue
        length = triangle[j, j] = sqrt(corner * corner + squares)
        for k in range(j + 1, len(triangle)):
            old = triangle[j, k]
            new = triangle[j, k] = (corner * old + work[_PRODUCTS, k]) / length
            work[_MULTIPLES, k] = (old + new) / (corner + length)


@section
def _fill(columns: Ints, given: Floats, start: int, count: int, sheet: Floats) -> bool:
    """Copy a tile, with a weight of 0 for points to pass over. False if a value is infinite."""
    weights, tile_weights = sheet[_WEIGHTS], given[start:]
    for i in range(count):
        weights[i] = 1.0
    for i in range(count if len(given) else 0):
        weights[i] = tile_weights[i] if tile_weights[i] > 0.0 else 0.0
    store(weights, count, repeat(0.0))
    for j in range(len(columns)):
        column, copy = floats_at(columns[j], start, count), sheet[j]
        lines, sums = count - count % _LINE, repeat(0.0)
        for i in range(0, lines, _LINE):
            low, high = load(column, i), load(column, i + WIDTH)
            store(copy, i, low)
            store(copy, i + WIDTH, high)
            sums += low + high
        for i in range(lines if abs(_total(sums)) < inf else 0, count):
            copy[i] = column[i]
            if abs(column[i]) == inf:
                return False
            if column[i] != column[i]:
                weights[i] = 0.0
    return True


@section
def _centre_together(count: int, stratum: Floats, sheet: Floats, work: Floats) -> None:
    """`_centre_apart` for a tile of one stratum, whose points need not wait for each other."""
    weights, scales, sums = sheet[_WEIGHTS], sheet[_SCALES], repeat(0.0)
    for i in range(0, count, WIDTH):
        store(scales, i, square_root(load(weights, i)))
        sums += load(weights, i)
    before, added = stratum[WEIGHT], _total(sums)
    stratum[WEIGHT], share = before + added, added / (before + added) if added else 0.0
    for j in range(len(sheet) - SPARE_ROWS):
        column = sheet[j]
        for i in range(count - 1 if before == 0.0 else -1, -1, -1):
            if weights[i] > 0.0:
                stratum[FIRST + 2 * j] = column[i]
        first, mean, sums = stratum[FIRST + 2 * j], stratum[OFFSET + 2 * j], repeat(0.0)
        for i in range(0, count, WIDTH):
            scale = load(scales, i)
            gaps = if_less(0.0, scale, ((load(column, i) - first) - mean) * scale, 0.0)
            store(column, i, gaps)
            sums += gaps * scale
        shift = _total(sums) / added if added else 0.0
        stratum[OFFSET + 2 * j] = mean + shift * share
        # About this centre, the tile has its own scatter and that of its mean's move.
        work[_MULTIPLES, j] = shift * (1.0 - sqrt(1.0 - share))


@section
def _centre_apart(
    offsets: Ints, start: int, strata: Codes, stored: Floats, places: Ints, sheet: Floats
) -> None:
    """Move the means, and leave vectors in the sheet that have the new scatter (Welford)."""
    count, columns = len(strata), len(sheet) - SPARE_ROWS
    weights, shares, scales = sheet[_WEIGHTS], sheet[_SHARES], sheet[_SCALES]
    for i in range(count):
        at = np.uint32(strata[i])
        before = scales[i] = stored[at, WEIGHT]
        stored[at, WEIGHT] = before + weights[i]
        if before == 0.0 and weights[i] > 0.0:
            places[at] = start + i
            for j in range(columns):
                stored[at, FIRST + 2 * j] = sheet[j, i]
    for i in range(0, count, WIDTH):
        weight, earlier = load(weights, i), load(scales, i)
        share = if_less(0.0, weight, weight / (earlier + weight), 0.0)
        store(shares, i, share)
        store(scales, i, square_root(earlier * share))
    for j in range(columns):
        column, more = sheet[j], floats_at(offsets[j] if len(offsets) else 0, start, count)
        first, mean = np.uint64(FIRST + 2 * j), np.uint64(OFFSET + 2 * j)
        for i in range(count):
            if not weights[i] > 0.0:
                column[i] = 0.0
                continue
            at = np.uint32(strata[i])
            gap = column[i] - stored[at, first]
            if len(offsets):
                gap += more[i]
            gap -= stored[at, mean]
            stored[at, mean] += gap * shares[i]
            column[i] = gap * scales[i]


@kernel
def add_to_strata(
    columns: Ints,
    offsets: Ints,
    weights: Floats,
    strata: Codes,
    bounds: Ints,
    stored: Floats,
    places: Ints,
    triangles: Floats,
    sheet: Floats,
    work: Floats,
) -> bool:
    """Add points to their strata, and the scatter within strata to `triangles`.

    A point is `columns + offsets`. Those from `bounds[g]` to `bounds[g + 1]` are in
    by-group `g`. No `offsets` means 0, no `weights` 1, and no `strata` that the
    by-groups are the strata, which needs no `offsets`. Points with a NaN or without a
    positive weight are passed over. `stored` has a row for each stratum, and `places`
    gets the position of one of its points.

    Returns False, with the work half done, on meeting an infinite value.
    """
    tile = sheet.shape[1] - MARGIN
    for group in range(len(triangles)):
        for start in range(bounds[group], bounds[group + 1], tile):
            count = smaller(tile, bounds[group + 1] - start)
            if not _fill(columns, weights, start, count, sheet):
                return False
            if len(strata):
                _centre_apart(offsets, start, strata[start : start + count], stored, places, sheet)
            else:
                places[group] = start
                _centre_together(count, stored[group], sheet, work)
            _reflect(columns, start, count, sheet, work, triangles[group])
    return True


@kernel
def add_to_mixed_strata(
    columns: Ints,
    offsets: Ints,
    weights: Floats,
    strata: Codes,
    groups: Codes,
    waiting: Floats,
    flat: Floats,
    filled: Ints,
    slots: Ints,
    stored: Floats,
    places: Ints,
    triangles: Floats,
    sheet: Floats,
    work: Floats,
) -> bool:
    """`add_to_strata` for points of a few by-groups in any order, which spares them a sort.

    Each by-group's vectors are `waiting` in a sheet of its own, two tiles wide, until they make
    a tile. `flat` is those sheets as one vector, `filled` counts from zeros,
    and `slots` is scratch.
    """
    tile = sheet.shape[1] - MARGIN
    width, sheet_size = waiting.shape[2], waiting.shape[1] * waiting.shape[2]
    for start in range(0, len(strata), tile):
        count, tile_groups = smaller(tile, len(strata) - start), groups[start:]
        if not _fill(columns, weights, start, count, sheet):
            return False
        _centre_apart(offsets, start, strata[start : start + count], stored, places, sheet)
        for i in range(count):
            at = np.uint32(tile_groups[i])
            slots[i] = at * sheet_size + filled[at]
            filled[at] += 1
        for j in range(len(columns)):
            vectors, rows = sheet[j], flat[j * width :]
            for i in range(count):
                rows[np.uint64(slots[i])] = vectors[i]
        for group in range(len(filled)):
            if filled[group] >= tile or start + count == len(strata):
                _reflect(columns, start, filled[group], waiting[group], work, triangles[group])
                filled[group] = 0
    return True


@kernel
def combine_columns(
    columns: Ints,
    groups: Codes,
    origins: Floats,
    multipliers: Floats,
    intercepts: Floats,
    sums: Floats,
) -> None:
    """Overwrite `sums` with those of `(column - origin) * multiplier`, less the intercept.

    `origins` and `multipliers` have shape (columns, by-groups). No `groups` means all 0.
    """
    for start in range(0, len(sums), _STRETCH):
        stretch, group = sums[start : start + _STRETCH], groups[start:]
        for i in range(len(stretch)):
            stretch[i] = -intercepts[np.uint32(group[i]) if len(groups) else np.uint32(0)]
        for j in range(len(columns)):
            column = floats_at(columns[j], start, len(stretch))
            if len(groups):
                for i in range(len(stretch)):
                    at = np.uint32(group[i])
                    stretch[i] += (column[i] - origins[j, at]) * multipliers[j, at]
            else:
                origin, multiplier = origins[j, 0], multipliers[j, 0]
                lines = len(stretch) - len(stretch) % _LINE
                for i in range(0, lines, _LINE):
                    prefetch_far(column, _STRETCH + i)
                    for half in i, i + WIDTH:
                        added = (load(column, half) - origin) * multiplier
                        store(stretch, half, load(stretch, half) + added)
                for i in range(lines, len(stretch)):
                    stretch[i] += (column[i] - origin) * multiplier
