"""Run a compiled jackknife over a tile of groups at a time, and sum what it writes.

The loop is from `reduction.refitting`. It fills a tile whose rows are `COUNTED`, `LEFT`
and then each estimate's changes, with a column for each group.
"""

from ..._base.arrays import Floats, Ints, Numbers
from .cell_sums import REFUSED, TILE, sum_cells
from .compiling import helper, kernel, smaller
from .lanes import WIDTH, assume, load, repeat, store, totals
from .parents import call_loop

COUNTED, LEFT, CHANGES = range(3)  # The first two are 1 for a group that is done, or that is not.
STRIDE = TILE + 8  # A tile's width. With a power of two, its rows would evict each other.


@helper
def _add_powers(tile: Floats, count: int, start: int, powers: Floats, largest: Floats) -> None:
    """Add to `powers[j]` the sums of the first, second and fourth powers of `tile[j]`.

    The tile is searched for `largest[j]` only if one change may make up most of its squares.
    """
    for j in range(len(powers)):
        first = second = fourth = repeat(0.0)
        for i in range(0, count, WIDTH):
            change = load(tile, (j, i))
            square = change * change
            first, second, fourth = first + change, second + square, fourth + square * square
        sums = totals(first, second, fourth, 0.0)
        store(powers, (j, 0), load(powers, (j, 0)) + sums)
        store(largest, (len(powers), 0), sums)
        squares, fourths = largest[len(powers), 1], largest[len(powers), 2]
        if fourths > 0.1 * squares * squares and squares > largest[j, 0] * largest[j, 0]:
            _note_largest(tile, count, start, j, largest)


@helper
def _note_largest(tile: Floats, count: int, start: int, j: int, largest: Floats) -> None:
    """Keep in `largest[j]` the change of `tile[j]` that is furthest from 0, and its group."""
    for i in range(count):
        if abs(tile[j, i]) > abs(largest[j, 0]):
            largest[j, 0], largest[j, 1] = tile[j, i], start + i


@helper
def _add_products(tile: Floats, count: int, products: Floats) -> None:
    """Add the products of the first changes, in blocks that cover the upper triangle."""
    for j in range(0, len(products), WIDTH):
        for k in range(0, j + WIDTH, 2):
            a = b = c = d = e = f = g = h = repeat(0.0)
            for i in range(0, count, WIDTH):
                u, v = load(tile, (CHANGES + k, i)), load(tile, (CHANGES + k + 1, i))
                w, x = load(tile, (CHANGES + j, i)), load(tile, (CHANGES + j + 1, i))
                y, z = load(tile, (CHANGES + j + 2, i)), load(tile, (CHANGES + j + 3, i))
                a, b, c, d = a + u * w, b + u * x, c + u * y, d + u * z
                e, f, g, h = e + v * w, f + v * x, g + v * y, h + v * z
            store(products, (k, j), load(products, (k, j)) + totals(a, b, c, d))
            store(products, (k + 1, j), load(products, (k + 1, j)) + totals(e, f, g, h))


@kernel
def sum_refits(
    y: Numbers | None,
    offsets: Ints,
    inputs: Floats,
    weights: Floats,
    loop: int,
    settings: Floats,
    tile: Floats,
    powers: Floats,
    products: Floats,
    largest: Floats,
    columns: Ints,
    changes: Floats,
    counted: Numbers,
    left: Numbers,
) -> bool:
    """Add to `powers` and `products`, and overwrite `counted` and `left` for each group.

    `largest` is as in `_note_largest`, and needs a spare row. The changes are copied to their
    `columns` of `changes`, if that has any rows.

    `inputs` has a row for each group, or with `y` is room for a tile of cells. It needs `WIDTH`
    spare rows, as does `weights` if the loop reads any. Returns False if `sum_cells` refuses.
    """
    assume(tile.shape[1] == STRIDE)
    for start in range(0, len(left), TILE):
        count, first = smaller(TILE, len(left) - start), start
        if y is not None:
            first = 0
            if sum_cells(y, offsets[start : start + count + 1], inputs) == REFUSED:
                return False
        call_loop(loop, inputs[first:], count, weights[start:], settings, 0.0, tile)
        _add_powers(tile, count, start, powers, largest)
        _add_products(tile, count, products)
        for i in range(count):
            counted[start + i], left[start + i] = tile[COUNTED, i] > 0.0, tile[LEFT, i] > 0.0
        for i in range(count if len(changes) else 0):
            for j in range(len(columns)):
                changes[start + i, columns[j]] = tile[CHANGES + j, i]
    return True
