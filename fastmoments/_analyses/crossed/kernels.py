"""Sweeps over crossed cells. `equations` explains the symbols.

A sweep takes the cells of some units of the first factor, as `Design.sweep` hands them over. It
reads a table of each factor, with a row for each unit, and adds to a row of sums for each unit
of each factor, and to some totals. `weighting` is that of `equations.Equations`.

The sweeps for the estimates take four cells at a time, in the lanes of a vector. The helpers with
the formulas take lanes or plain numbers alike.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Words
from ..._compiled.kernels.compiling import helper, kernel, smaller
from ..._compiled.kernels.lanes import (
    WIDTH,
    if_less,
    lane_numbers,
    load,
    load_columns,
    store,
    store_columns,
)
from ..._compiled.kernels.lanes import totals as totals_of

# Where the cells of each unit of the first factor start and stop; and each cell's unit of the
# second, 1/N, and mean. Positions have no sign, which spares a test at each use.
Cells = tuple[Words, Words, Words, Floats, Floats]
Sums = tuple[Floats, Floats, Floats]  # Of each factor's units; and a square of scratch.
Pair = tuple[Floats, Floats]  # An array for each factor.
Components = tuple[float, float, float, float]  # The factors', the interaction's, the residual's.
# An order is given as the length of a tuple. That is part of its type, so each gets its own code.
Power = tuple[int, ...]
ByOrder = tuple[Any, Any, Any]  # A number, or an array, for each of the orders 2, 3 and 4.

# The columns of a factor's table.
NORMALISER = 0  # Makes the weights of a unit's cells add up to 1.
MEAN = 1  # r_i, less g/2
SHARE = 2  # H_i: the weight of its cells in g.
CENTRING = 3  # p_i: its weight in the mean of the r.
IN_CENTRE = 4  # P_i: the loading of its effect in the mean of the other factor's means.
ASSUMED = 5  # What its cells add to V(d), under the assumed variances.
ESTIMATED = 6  # The same, under the estimated ones.
COLUMNS = 8  # One spare, so that a row is one cache line.
_WHOLE = 1.0 - 1e-12  # A unit's only cell has a weight of 1, but for rounding, and says nothing.

# The columns of each unit's sums in `sum_means`.
PRECISION, WEIGHTED_SUM, WEIGHT_IN_G = range(3)
# In `sum_loadings`: P, and the powers of components' loadings in d and in the unit's mean. Those
# of the interaction are summed only if there are columns for them.
P, OTHER_IN_D, RESIDUAL_IN_D, RESIDUAL_IN_MEAN, INTERACTION_IN_D, INTERACTION_IN_MEAN = range(6)
# In `sum_deviations`: q/V(d)^order, and the powers of the other factor's loadings in the unit's x.
WEIGHT_OF_CELLS, OTHER_IN_X = range(2)
# In `sum_scatter`: what the unit's cells add to the other factor's statistic and to the cells', and
# the sum of the squares of the latter.
TO_OTHER, TO_CELLS, TO_CELLS_SQUARED = range(3)


@kernel
def find_cells(
    offsets: Ints, seconds: Ints, y: Floats, latest: Ints, cells: Any, later: tuple[Ints, Ints]
) -> int:
    """Find the cells among each unit's rows, and return how many rows are not their cell's first.

    `latest` is -1 for each second unit, and comes to hold its latest cell. Overwrite `cells` with
    each unit's offset, and each cell's second unit and first value. Overwrite `later` with those
    other rows and their cells.
    """
    (cell_offsets, cell_seconds, values), (later_rows, later_cells) = cells, later
    count = others = cell_offsets[0] = 0
    for i in range(len(offsets) - 1):
        first = count
        for row in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            j = np.uint64(seconds[row])
            if y[row] != y[row]:
                continue
            if latest[j] < first:
                latest[j], cell_seconds[count], values[count] = count, j, y[row]
                count += 1
            else:
                later_rows[others], later_cells[others] = row, latest[j]
                others += 1
        cell_offsets[i + 1] = count
    return others


@kernel
def transpose(offsets: Ints, seconds: Ints, places: Ints, moves: Ints, firsts: Ints) -> None:
    """Sort the cells by their second unit, whose next free place is in `places`.

    Overwrite `moves` with each cell's new place, and `firsts` with each place's first unit.
    """
    for i in range(len(offsets) - 1):
        for cell in range(offsets[i], offsets[i + 1]):
            moves[cell] = place = places[seconds[cell]]
            places[seconds[cell]] += 1
            firsts[place] = i


@helper
def _power(x: float, order: int) -> float:
    square = x * x
    if order < 3:
        return square if order == 2 else x
    return square * (x if order == 3 else square)


@helper
def _noise(variances: Components, inverse_size: float) -> float:
    """The variance of a cell's mean, given both effects."""
    return variances[2] + variances[3] * inverse_size


@helper
def _precisions(assumed: Components, inverse_size: float) -> tuple[float, float, float]:
    """A cell's u, v and h, before they are made to add up to 1."""
    noise = _noise(assumed, inverse_size)
    return 1.0 / (assumed[1] + noise), 1.0 / (assumed[0] + noise), 1.0 / noise


@helper
def _weights(weighting: Any, first: Any, second: Any, inverse_size: Any) -> tuple[Any, Any, Any]:
    """A cell's u, v and h, from its units' rows of the tables."""
    u, v, h = _precisions(weighting[0], inverse_size)
    return u * first[NORMALISER], v * second[NORMALISER], h * weighting[1]


@helper
def _cell_loading(u: float, v: float, h: float, order: int) -> float:
    """The power of a cell's loading in its d, less what the sums of its units count for it."""
    counted = _power(h - u, order) + _power(h - v, order) - _power(h, order)
    return _power(1.0 - u - v + h, order) - counted


@helper
def _d(weighting: Any, first: Any, second: Any, inverse: Any, mean: Any) -> tuple[Any, Any, Any]:
    """A cell's d, and its variance under the assumed variances and under the estimated ones."""
    (assumed, _, estimated), (u, v, h) = weighting, _weights(weighting, first, second, inverse)
    square = _cell_loading(u, v, h, 2)
    return (
        mean - first[MEAN] - second[MEAN],
        first[ASSUMED] + second[ASSUMED] + square * _noise(assumed, inverse),
        first[ESTIMATED] + second[ESTIMATED] + square * _noise(estimated, inverse),
    )


@helper
def _term(weighting: Any, first: Any, second: Any, inverse: float, mean: float) -> Any:
    """A cell's q, its x, the 1/V(d) in x, and the variance of x under the estimates."""
    u, v, _ = _weights(weighting, first, second, inverse)
    d, assumed, estimated = _d(weighting, first, second, inverse, mean)
    scale = 1.0 / assumed if u < _WHOLE and v < _WHOLE else 0.0
    return (1.0 - u) * (1.0 - v), d * scale, scale, estimated * scale * scale


class _Four(NamedTuple):
    """Four consecutive cells. `counts` is 1 in the lanes of those that are wanted, and else 0."""

    seconds: Any
    inverse_sizes: Any
    means: Any
    counts: Any


@helper
def _four(cells: Cells, start: Any, stop: Any) -> _Four:
    """The first cells from `start` to `stop`. There must be four cells in all."""
    _, _, seconds, inverse_sizes, means = cells
    start, stop = np.int64(start), np.int64(stop)
    at = np.uint64(smaller(start, len(means) - WIDTH))
    places = lane_numbers() + float(at)
    counts = if_less(places, float(start), 0.0, if_less(places, float(stop), 1.0, 0.0))
    j = seconds[at : at + np.uint64(WIDTH)]
    return _Four((j[0], j[1], j[2], j[3]), load(inverse_sizes, at), load(means, at), counts)


@helper
def _rows(table: Floats, units: Any) -> Any:
    """Four units' rows of a flattened table, as lanes for each column."""
    a, b, c, d = units
    a, b, c, d = (
        np.int64(a) * COLUMNS,
        np.int64(b) * COLUMNS,
        np.int64(c) * COLUMNS,
        np.int64(d) * COLUMNS,
    )
    return load_columns(table, (a, b, c, d)) + load_columns(table, (a + 4, b + 4, c + 4, d + 4))


@helper
def _add(sums: Sums, i: Any, seconds: Any, column: int, to_first: Any, to_second: Any) -> None:
    """Add to four columns of the sums of four cells' units."""
    (first, second, scratch), (a, b, c, d) = sums, to_first
    at = np.int64(i), np.int64(column)
    store(first, at, load(first, at) + totals_of(a, b, c, d))
    store_columns(scratch, (0, 0), to_second)
    for lane in range(WIDTH):
        at = np.int64(seconds[lane]), np.int64(column)
        store(second, at, load(second, at) + load(scratch, (lane, 0)))


@kernel
def sum_means(units: Any, cells: Cells, sums: Sums, totals: Floats, assumed: Components) -> None:
    """By unit: its cells' precisions, those times their means, and their h. In all: h·mean."""
    total = zero = 0.0 * lane_numbers()
    for i in range(units[0], units[1]):
        for start in range(cells[0][i], cells[1][i], np.uint64(WIDTH)):
            seconds, inverse, mean, counts = _four(cells, start, cells[1][i])
            u, v, h = _precisions(assumed, inverse)
            u, v, h = u * counts, v * counts, h * counts
            _add(sums, i, seconds, 0, (u, u * mean, h, zero), (v, v * mean, h, zero))
            total += h * mean
    store(totals, 0, totals_of(total, zero, zero, zero))


@helper
def _loadings(u: Any, h: Any, other: Any, w: Any, per_row: Any, order: int) -> tuple[Any, Any]:
    """A cell's part in a unit's sums. It has the weight `w` in the `other` unit's mean."""
    in_mean, in_d = _power(u, order), _power(h - u, order) - _power(h, order)
    other_in_d = _power(other[SHARE] - u, order) - _power(other[SHARE], order)
    first_four = other[CENTRING] * w, other_in_d, in_d * per_row, in_mean * per_row
    return first_four, (in_d, in_mean, 0.0 * u, 0.0 * u)


@kernel
def sum_loadings(
    units: Any, cells: Cells, sums: Sums, totals: Floats, weighting: Any, tables: Pair, power: Power
) -> None:
    """Sum the powers of loadings by unit. In all: those of the interaction and residual in g."""
    order = len(power)
    interaction = residual = 0.0 * lane_numbers()
    for i in range(units[0], units[1]):
        for start in range(cells[0][i], cells[1][i], np.uint64(WIDTH)):
            seconds, inverse, _, counts = _four(cells, start, cells[1][i])
            first, second = tables[0][i], _rows(tables[1], seconds)
            u, v, h = _weights(weighting, first, second, inverse)
            u, v, h, per_row = u * counts, v * counts, h * counts, _power(inverse, order - 1)
            to_first = _loadings(u, h, second, v, per_row, order)
            to_second = _loadings(v, h, first, u, per_row, order)
            _add(sums, i, seconds, 0, to_first[0], to_second[0])
            if sums[0].shape[1] > WIDTH:
                _add(sums, i, seconds, WIDTH, to_first[1], to_second[1])
            interaction += _power(h, order)
            residual += _power(h, order) * per_row
    store(totals, 0, totals_of(interaction, residual, residual, residual))


@kernel
def sum_deviations(
    units: Any, cells: Cells, sums: Sums, totals: Floats, weighting: Any, tables: Pair, power: Power
) -> None:
    """Sum the cells' statistic. At order 4, each x⁴ is less 3 times its squared variance.

    In all: the statistic, q, and the cells' own part in its last two coefficients.
    """
    order = len(power)
    statistic = freedom = interaction = residual = zero = 0.0 * lane_numbers()
    for i in range(units[0], units[1]):
        for start in range(cells[0][i], cells[1][i], np.uint64(WIDTH)):
            seconds, inverse, mean, counts = _four(cells, start, cells[1][i])
            first, second = tables[0][i], _rows(tables[1], seconds)
            u, v, h = _weights(weighting, first, second, inverse)
            d, assumed, estimated = _d(weighting, first, second, inverse, mean)
            q = (1.0 - u) * (1.0 - v) * counts
            scale = if_less(u, _WHOLE, if_less(v, _WHOLE, 1.0 / assumed, 0.0), 0.0)
            weight = q * _power(if_less(0.0, counts, scale, 0.0), order)
            statistic += weight * _power(d, order)
            if order == 4:
                statistic -= 3.0 * weight * estimated * estimated
            freedom += q
            loading = weight * _cell_loading(u, v, h, order)
            interaction += loading
            residual += loading * _power(inverse, order - 1)
            in_first = _power(u - second[IN_CENTRE], order) - _power(0.0 - second[IN_CENTRE], order)
            in_second = _power(v - first[IN_CENTRE], order) - _power(0.0 - first[IN_CENTRE], order)
            to_first = weight, in_first * counts, zero, zero
            _add(sums, i, seconds, 0, to_first, (weight, in_second * counts, zero, zero))
    store(totals, 0, totals_of(statistic, freedom, interaction, residual))


def parts_of_terms(terms: Any, shape: Any) -> tuple[ByOrder, ByOrder, ByOrder, ByOrder]:
    """What the errors need of a `_term`, or of arrays of them. `errors.Shape` describes `shape`.

    These are the statistic's slope in the term's d, with its part of degree k over √k; the term's
    deviation from its expectation; q·SD^k; and the variance that normality gives the deviation.
    """
    q, x, scale, variance = terms
    variance = np.maximum(variance, 0.0)
    sd, square = np.sqrt(variance), x * x
    # Hermite's polynomials: each power of x, less what normality makes of its lower powers.
    second, third = square - variance, x * (square - 3 * variance)
    fourth = square * (square - 6 * variance) + 3 * variance * variance
    slopes = (
        q * scale * (sqrt(2) * x),
        q * scale * (sqrt(3) * second + 3 * variance),
        q * scale * (2 * third + 12 / sqrt(2) * (variance - shape.typical_variance) * x),
    )
    sizes = q * variance, q * variance * sd, q * variance * variance
    deviations = (
        q * second - shape.second * sizes[0],
        q * third - shape.third * sizes[1],
        q * fourth - shape.fourth * sizes[2] - 4 * shape.third * sizes[1] * x,  # For the centre.
    )
    weight = q * q * variance
    if_normal = 2 * weight * square, 3 * weight * second * second, 4 * weight * third * third
    return slopes, deviations, sizes, if_normal


_parts = helper(parts_of_terms)


@kernel
def sum_terms(
    units: Any, cells: Cells, sums: Sums, totals: Floats, weighting: Any, tables: Pair, shape: Any
) -> None:
    """Sum `parts_of_terms` by order: the slopes by unit, and the other three in all."""
    starts, stops, seconds, inverse_sizes, means = cells
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j = seconds[cell]
            term = _term(weighting, tables[0][i], tables[1][j], inverse_sizes[cell], means[cell])
            slopes, deviations, sizes, if_normal = _parts(term, shape)
            for k in range(3):
                sums[0][i, k] += slopes[k]
                sums[1][j, k] += slopes[k]
                totals[0, k] += deviations[k]
                totals[1, k] += sizes[k]
                totals[2, k] += if_normal[k]


@helper
def _add_influences(sums: Floats, unit: int, on_other: float, on_cells: float, w: float) -> None:
    """The cell has the weight `w` in its other unit's mean, whose remaining d it moves too."""
    on_cells /= 1.0 - w
    sums[unit, TO_OTHER] += on_other * w
    sums[unit, TO_CELLS] += on_cells
    sums[unit, TO_CELLS_SQUARED] += on_cells * on_cells


@kernel
def sum_scatter(
    units: Any,
    cells: Cells,
    sums: Sums,
    totals: Floats,
    weighting: Any,
    tables: Pair,
    shape: Any,
    slopes: Pair,
) -> None:
    """In all: the products of the terms' deviations of each two orders, and last fourth powers.

    The sums by unit are of order 2. `slopes` are those of each factor's statistic in its means.
    """
    starts, stops, seconds, inverse_sizes, means = cells
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j = seconds[cell]
            u, v, _ = _weights(weighting, tables[0][i], tables[1][j], inverse_sizes[cell])
            term = _term(weighting, tables[0][i], tables[1][j], inverse_sizes[cell], means[cell])
            deviations = _parts(term, shape)[1]
            if term[2]:
                d = means[cell] - tables[0][i, MEAN] - tables[1][j, MEAN]
                _add_influences(sums[0], i, slopes[1][j] * d, deviations[0], v)
                _add_influences(sums[1], j, slopes[0][i] * d, deviations[0], u)
            for k in range(3):
                for other in range(3):
                    totals[k, other] += deviations[k] * deviations[other]
                totals[3, k] += _power(deviations[k], 4)


@kernel
def sum_slopes(
    units: Any,
    cells: Cells,
    sums: Sums,
    totals: Floats,
    weighting: Any,
    tables: Pair,
    shape: Any,
    order: int,
    variances: Components,
    in_means: tuple[Pair, Pair],
    in_g: float,
) -> None:
    """Sum the slopes of the three statistics, and of the sum of squares, in the cells' means.

    `in_means` has two slopes in each unit's mean: of its factor's statistic, and of the cells'.
    `in_g` is that of the cells' statistic in g. By unit: the four slopes. In all: the lower
    triangle of their products, each times the variance of the cell's noise.
    """
    starts, stops, seconds, inverse_sizes, means = cells
    (first, first_in_d), (second, second_in_d) = in_means
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j, noise = seconds[cell], _noise(variances, inverse_sizes[cell])
            u, v, h = _weights(weighting, tables[0][i], tables[1][j], inverse_sizes[cell])
            term = _term(weighting, tables[0][i], tables[1][j], inverse_sizes[cell], means[cell])
            in_d = _parts(term, shape)[0][order - 2]
            of_cells = in_d + u * first_in_d[i] + v * second_in_d[j] + h * in_g
            slopes = u * first[i], v * second[j], of_cells, 2.0 * means[cell]
            for row in range(4):
                sums[0][i, row] += slopes[row]
                sums[1][j, row] += slopes[row]
                for column in range(row + 1):
                    totals[row, column] += noise * slopes[row] * slopes[column]
