"""Least squares on dummies, from the codes of the strata alone.

`codes` has shape (factors, strata). The values of all factors are numbered in
one series, so that a code is a position in a vector of `effects`. The first
factor is the *absorbed* one, whose effects are plain means.
"""

from math import inf, sqrt
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints, Words
from .compiling import helper, kernel, section, smaller
from .lanes import floats_at, prefetch
from .least_squares import FIRST, OFFSET, WEIGHT, Codes, dot

STRETCH = 1024  # Residuals that stay in the first cache. It must be a power of 2.
_AHEAD = 16  # Strata that are being fetched while one is added.


@kernel
def code_integers(
    values: Ints, lowest: int, span: int, outer: Codes, table: Codes, codes: Codes, firsts: Ints
) -> int:
    """Overwrite `codes` with numbers in order of first appearance; return how many there are.

    What is numbered is each value with its `outer` code, if there are any. `table` starts as -1,
    and has `span` places for each such code, for the values from the `lowest` on. `firsts` gets
    the position at which each code first stands. Returns 0 if a value has no place.
    """
    count = 0
    for i in range(len(values)):
        place = np.uint64(values[i] - lowest)
        if place >= np.uint64(span):
            return 0
        if len(outer):
            place += np.uint64(outer[i] * span)
        code = table[place]
        if code < 0:
            code = table[place] = np.int32(count)
            firsts[count] = i
            count += 1
        codes[i] = code
    return count


@kernel
def subtract_effects(values: Floats, codes: Codes, effects: Floats) -> None:
    """Subtract `effects[codes]` from `values`, for one factor."""
    for i in range(len(values)):
        values[i] -= effects[np.uint32(codes[i])]


@kernel
def sum_residuals(
    values: Floats,
    weights: Floats,
    codes: Codes,
    effects: Floats,
    strata: tuple[int, int],
    factors: tuple[int, int],
    sums: Floats,
    scratch: Floats,
) -> None:
    """Add the weighted residuals of a range of strata to `sums`, at a range of their codes.

    A residual is the stratum's value, or 0 if `values` is empty, less its effects. `scratch`
    has the length `STRETCH`.
    """
    (first, stop), (first_factor, stop_factor) = strata, factors
    for start in range(first, stop, len(scratch)):
        residuals = scratch[: smaller(len(scratch), stop - start)]
        tile_values, tile_weights = values[start:], weights[start:]
        for i in range(len(residuals)):
            residuals[i] = tile_values[i] if len(values) else 0.0
        for factor in range(len(codes)):
            tile_codes = codes[factor][start:]
            for i in range(len(residuals)):
                residuals[i] -= effects[np.uint32(tile_codes[i])]
        # Neighbours often have one code, and each addition would wait for the one before.
        step = STRETCH // 4 + 1 if len(residuals) == STRETCH else 1
        for factor in range(first_factor, stop_factor):
            tile_codes = codes[factor][start:]
            for i in range(len(residuals)):
                at = np.uint64((i * step) & (STRETCH - 1))
                sums[np.uint32(tile_codes[at])] += tile_weights[at] * residuals[at]


@kernel
def centre_runs(
    columns: Ints,
    weights: Floats,
    kinds: Codes,
    words: Words,
    bounds: Ints,
    used: Floats,
    rows: Floats,
    means: Floats,
    hashes: Words,
) -> bool:
    """Take its mean out of each run of rows between `bounds`. False if a value is infinite.

    `used` gets the weights, which are 0 for a row with a NaN, and `rows` the centred columns.
    `means` gets a column for each run, laid out as a stored stratum. `hashes` gets the sum of
    `words[kinds]` over the rows that count. No `weights` means 1.
    """
    for i in range(len(used)):
        used[i] = 1.0
    for i in range(len(weights)):
        used[i] = weights[i] if weights[i] > 0.0 else 0.0
    for j in range(len(columns)):
        column, infinite = floats_at(columns[j], 0, len(used)), False
        for i in range(len(used)):
            used[i] = used[i] if column[i] == column[i] else 0.0
            infinite |= abs(column[i]) == inf
        if infinite:
            return False
    for run in range(len(hashes)):
        start, stop = np.uint64(bounds[run]), np.uint64(bounds[run + 1])
        lead = start
        while not used[lead] and lead + np.uint64(1) < stop:
            lead += np.uint64(1)
        for j in range(len(columns)):
            column, centred = floats_at(columns[j], 0, len(used)), rows[j]
            first, weight, total, pattern = column[lead], 0.0, 0.0, np.uint64(0)
            for at in range(start, stop):
                if used[at]:
                    weight += used[at]
                    total += used[at] * (column[at] - first)
                    pattern += words[np.uint32(kinds[at])]
            offset = total / weight if weight else 0.0
            for at in range(start, stop):
                centred[at] = (column[at] - first) - offset
            means[WEIGHT, run], hashes[run] = weight, pattern
            means[FIRST + 2 * j, run], means[OFFSET + 2 * j, run] = first, offset
    return True


@kernel
def order_by_code(codes: Codes, bounds: Ints, order: Ints) -> None:
    """Overwrite `order` with a stable sort, and `bounds`, from zeros, with where codes start."""
    for i in range(len(codes)):
        bounds[np.uint32(codes[i])] += 1
    for code in range(1, len(bounds)):
        bounds[code] += bounds[code - 1]
    for i in range(len(codes) - 1, -1, -1):
        at = np.uint32(codes[i])
        bounds[at] -= 1
        order[np.uint64(bounds[at])] = i


@helper
def _add_exactly(sums: Floats, errors: Floats, at: Any, term: float) -> None:
    """Kahan's sum. The rounding of millions of like terms would hide a collinear dummy."""
    term -= errors[at]
    total = sums[at] + term
    errors[at] = (total - sums[at]) - term
    sums[at] = total


@section
def _subtract_means(
    dummy_weights: Floats, met: Ints, weight: float, sums: Floats, errors: Floats
) -> None:
    """Centre the products of the dummies that were `met` in one absorbed value."""
    size = len(dummy_weights)
    for a in range(len(met)):
        dummy = met[a]
        share, diagonal = dummy_weights[dummy] / weight, np.uint64(dummy * size + dummy)
        _add_exactly(sums, errors, diagonal, dummy_weights[dummy] * (1.0 - share))
        if 4 * len(met) > size:  # With few zeros, it is quicker not to pass over them.
            row, row_errors = sums[dummy * size :], errors[dummy * size :]
            for other in range(np.uint64(dummy)):
                _add_exactly(row, row_errors, other, -share * dummy_weights[other])
        else:
            for b in range(a):
                at = dummy * size + met[b] if dummy > met[b] else met[b] * size + dummy
                _add_exactly(sums, errors, np.uint64(at), -share * dummy_weights[np.uint64(met[b])])


@kernel
def cross_dummies(
    order: Ints,
    bounds: Ints,
    codes: Codes,
    weights: Floats,
    skip: int,
    dummy_weights: Floats,
    met: Ints,
    sums: Floats,
    errors: Floats,
) -> None:
    """Add the scatter of the other factors' dummies within some of the absorbed one's values.

    `order` sorts the strata by their absorbed value, which changes at `bounds`, and `skip`
    is the first code of the other factors. The scatter goes to the lower triangle of `sums`,
    a flattened square. The rest is scratch, which starts as zeros: `dummy_weights` has the
    weight of each dummy in the absorbed value at hand, and `met` lists those dummies.
    """
    for value in range(len(bounds) - 1):
        count, weight = 0, 0.0
        for position in range(bounds[value], bounds[value + 1]):
            i = np.uint64(order[np.uint64(position)])
            coming = order[np.uint64(smaller(position + _AHEAD, len(order) - 1))]
            prefetch(weights, coming)
            weight += weights[i]
            for factor in range(1, len(codes)):
                prefetch(codes[factor], coming)
                dummy = codes[factor, i] - skip
                met[count] = dummy
                is_new = dummy_weights[np.uint64(dummy)] == 0.0
                count += is_new  # An indicator, since a branch would be mispredicted.
                dummy_weights[np.uint64(dummy)] += weights[i]
                for earlier in range(1, factor):
                    at = dummy * len(dummy_weights) + codes[earlier, i] - skip
                    _add_exactly(sums, errors, np.uint64(at), weights[i])
        _subtract_means(dummy_weights, met[:count], weight, sums, errors)
        for a in range(count):
            dummy_weights[met[a]] = 0.0


@kernel
def factor_in_order(matrix: Floats, least: float) -> None:
    """Overwrite a lower triangle with its Cholesky factor.

    A column that the earlier ones leave no more than `least` of becomes zeros.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            left = matrix[i, j] - dot(matrix[i][:j], matrix[j])
            if j < i:
                matrix[i, j] = left / matrix[j, j] if matrix[j, j] else 0.0
            else:
                matrix[i, i] = sqrt(left) if left > least else 0.0


@kernel
def solve_factored(lower: Floats, vector: Floats) -> None:
    """Overwrite `vector` with its solution for such a factor, and 0 for the columns left out."""
    for i in range(len(lower)):
        vector[i] = (vector[i] - dot(lower[i][:i], vector)) / lower[i, i] if lower[i, i] else 0.0
    for i in range(len(lower) - 1, -1, -1):
        solved = vector[i] = vector[i] / lower[i, i] if lower[i, i] else 0.0
        for j in range(i):
            vector[j] -= solved * lower[i, j]


@helper
def _root(parents: Codes, code: Any) -> Any:
    while parents[code] != code:
        parents[code] = parents[parents[code]]
        code = parents[code]
    return code


@kernel
def link_codes(first: Codes, second: Codes, parents: Codes) -> None:
    """Overwrite `parents`, which starts as 0, 1, 2 ..., with the last code that each is linked to.

    Two codes are linked if they stand side by side, or through a chain of such pairs.
    """
    for i in range(len(first)):
        a, b = _root(parents, first[i]), _root(parents, second[i])
        parents[a if a < b else b] = b if a < b else a
    for code in range(len(parents) - 1, -1, -1):
        parents[code] = parents[parents[code]]
