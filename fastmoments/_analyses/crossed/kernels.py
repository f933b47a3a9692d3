"""Sweeps over crossed cells. `equations` explains the symbols.

A sweep takes the cells of some units of the first factor, as `Design.sweep` hands them over. It
reads a table of each factor, with a row for each unit, and adds to a row of sums for each unit
of each factor, and to some totals.
"""

from typing import Any

from ..._base.arrays import Floats, Ints, Words
from ..._compiled.kernels.compiling import helper, kernel

# Where the cells of each unit of the first factor start and stop; and each cell's unit of the
# second, 1/N, and mean. Positions have no sign, which spares a test at each use.
Cells = tuple[Words, Words, Words, Floats, Floats]
Pair = tuple[Floats, Floats]  # An array for each factor.
Components = tuple[float, float, float, float]  # The factors', the interaction's, the residual's.
# An order is given as the length of a tuple. That is part of its type, so each gets its own code.
Power = tuple[int, ...]

# The columns of a factor's table.
NORMALISER = 0  # Makes the weights of a unit's cells add up to 1.
MEAN = 1  # r_i, less g/2
SHARE = 2  # H_i: the weight of its cells in g.
CENTRING = 3  # p_i: its weight in the mean of the r.
IN_CENTRE = 4  # P_i: the loading of its effect in the mean of the other factor's means.
ASSUMED = 5  # What its cells add to V(d), under the assumed variances.
ESTIMATED = 6  # The same, under the estimated ones.
COLUMNS = 7

# The columns of each unit's sums in `sum_means`.
PRECISION, WEIGHTED_SUM, WEIGHT_IN_G = range(3)
# In `sum_loadings`: the powers of the loadings of the other factor, the interaction and the
# residual in d; those of the last two in the unit's mean; and P.
OTHER_IN_D, INTERACTION_IN_D, RESIDUAL_IN_D, INTERACTION_IN_MEAN, RESIDUAL_IN_MEAN, P = range(6)
# In `sum_deviations`: q/V(d)^order, and the powers of the other factor's loadings in the unit's x.
WEIGHT_OF_CELLS, OTHER_IN_X = range(2)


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
def _weights(
    weighting: Any, tables: Pair, i: int, j: int, inverse_size: float
) -> tuple[float, float, float]:
    """A cell's u, v and h. `weighting` has the assumed variances, and what normalises h."""
    u, v, h = _precisions(weighting[0], inverse_size)
    return u * tables[0][i, NORMALISER], v * tables[1][j, NORMALISER], h * weighting[1]


@helper
def _cell_loading(u: float, v: float, h: float, order: int) -> float:
    """The power of a cell's loading in its d, less what the sums of its units count for it."""
    counted = _power(h - u, order) + _power(h - v, order) - _power(h, order)
    return _power(1.0 - u - v + h, order) - counted


@helper
def _variance_of_d(
    variances: Components, column: int, tables: Pair, i: int, j: int, loading: float, inverse: float
) -> float:
    return tables[0][i, column] + tables[1][j, column] + loading * _noise(variances, inverse)


@helper
def _add_mean(sums: Floats, unit: int, precision: float, mean: float, h: float) -> None:
    sums[unit, PRECISION] += precision
    sums[unit, WEIGHTED_SUM] += precision * mean
    sums[unit, WEIGHT_IN_G] += h


@kernel
def sum_means(units: Any, cells: Cells, sums: Pair, totals: Floats, assumed: Components) -> None:
    """By unit: its cells' precisions, those times their means, and their h. In all: h·mean."""
    starts, stops, seconds, inverse_sizes, means = cells
    total = 0.0
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            u, v, h = _precisions(assumed, inverse_sizes[cell])
            _add_mean(sums[0], i, u, means[cell], h)
            _add_mean(sums[1], seconds[cell], v, means[cell], h)
            total += h * means[cell]
    totals[0] = total


@helper
def _add_loadings(
    sums: Floats, unit: int, u: float, h: float, other_share: float, per_row: float, order: int
) -> None:
    in_mean, in_d = _power(u, order), _power(h - u, order) - _power(h, order)
    sums[unit, OTHER_IN_D] += _power(other_share - u, order) - _power(other_share, order)
    sums[unit, INTERACTION_IN_D] += in_d
    sums[unit, RESIDUAL_IN_D] += in_d * per_row
    sums[unit, INTERACTION_IN_MEAN] += in_mean
    sums[unit, RESIDUAL_IN_MEAN] += in_mean * per_row


@kernel
def sum_loadings(
    units: Any, cells: Cells, sums: Pair, totals: Floats, weighting: Any, tables: Pair, power: Power
) -> None:
    """Sum the powers of loadings by unit. In all: those of the interaction and residual in g."""
    starts, stops, seconds, inverse_sizes, _ = cells
    (first, second), order = tables, len(power)
    interaction = residual = 0.0
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j, per_row = seconds[cell], _power(inverse_sizes[cell], order - 1)
            u, v, h = _weights(weighting, tables, i, j, inverse_sizes[cell])
            _add_loadings(sums[0], i, u, h, second[j, SHARE], per_row, order)
            _add_loadings(sums[1], j, v, h, first[i, SHARE], per_row, order)
            sums[0][i, P] += second[j, CENTRING] * v
            sums[1][j, P] += first[i, CENTRING] * u
            interaction += _power(h, order)
            residual += _power(h, order) * per_row
    totals[0], totals[1] = interaction, residual


@kernel
def sum_deviations(
    units: Any,
    cells: Cells,
    sums: Pair,
    totals: Floats,
    weighting: Any,
    tables: Pair,
    power: Power,
    estimated: Components,
    terms: Floats,
) -> None:
    """Sum the cells' statistic. At order 4, each x⁴ is less 3 times its squared variance.

    In all: the statistic, q, and the cells' own part in its last two coefficients.
    Unless `terms` is empty, its four rows are overwritten with q, x, 1/V(d) and the variance of x.
    """
    starts, stops, seconds, inverse_sizes, means = cells
    (first, second), order = tables, len(power)
    statistic = freedom = interaction = residual = 0.0
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j, inverse = seconds[cell], inverse_sizes[cell]
            u, v, h = _weights(weighting, tables, i, j, inverse)
            q, square = (1.0 - u) * (1.0 - v), _cell_loading(u, v, h, 2)
            assumed = _variance_of_d(weighting[0], ASSUMED, tables, i, j, square, inverse)
            # A unit's only cell has a weight of 1, but for rounding, and says nothing.
            scale = 1.0 / assumed if u < 1.0 - 1e-12 and v < 1.0 - 1e-12 else 0.0
            x = (means[cell] - first[i, MEAN] - second[j, MEAN]) * scale
            statistic += q * _power(x, order)
            freedom += q
            if order == 4:
                variance = _variance_of_d(estimated, ESTIMATED, tables, i, j, square, inverse)
                variance *= scale * scale
                statistic -= 3.0 * q * variance * variance
                if len(terms):
                    terms[0, cell], terms[1, cell] = q, x
                    terms[2, cell], terms[3, cell] = scale, variance
            weight = q * _power(scale, order)
            loading = weight * _cell_loading(u, v, h, order)
            interaction += loading
            residual += loading * _power(inverse, order - 1)
            of_second, of_first = -second[j, IN_CENTRE], -first[i, IN_CENTRE]
            sums[0][i, WEIGHT_OF_CELLS] += weight
            sums[1][j, WEIGHT_OF_CELLS] += weight
            sums[0][i, OTHER_IN_X] += _power(u + of_second, order) - _power(of_second, order)
            sums[1][j, OTHER_IN_X] += _power(v + of_first, order) - _power(of_first, order)
    totals[0], totals[1], totals[2], totals[3] = statistic, freedom, interaction, residual


@kernel
def sum_slopes(
    units: Any,
    cells: Cells,
    sums: Pair,
    totals: Floats,
    weighting: Any,
    tables: Pair,
    estimated: Components,
    in_means: tuple[Pair, Pair],
    in_d: Floats,
    in_g: float,
) -> None:
    """Sum the slopes of the three statistics, and of the sum of squares, in the cells' means.

    `in_means` has two slopes in each unit's mean: of its factor's statistic, and of the cells'.
    `in_d` and `in_g` are those of the cells' statistic in each d and in g. By unit: the four
    slopes. In all: their 4 by 4 products, each times the variance of the cell's noise.
    """
    starts, stops, seconds, inverse_sizes, means = cells
    (first, first_in_d), (second, second_in_d) = in_means
    for i in range(units[0], units[1]):
        for cell in range(starts[i], stops[i]):
            j, noise = seconds[cell], _noise(estimated, inverse_sizes[cell])
            u, v, h = _weights(weighting, tables, i, j, inverse_sizes[cell])
            of_cells = in_d[cell] + u * first_in_d[i] + v * second_in_d[j] + h * in_g
            slopes = u * first[i], v * second[j], of_cells, 2.0 * means[cell]
            for row in range(4):
                sums[0][i, row] += slopes[row]
                sums[1][j, row] += slopes[row]
                for column in range(4):
                    totals[4 * row + column] += noise * slopes[row] * slopes[column]
