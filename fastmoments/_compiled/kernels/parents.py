"""From rows or cells to the sums that the cells' parents need.

The arithmetic is in a loop that `compiler.machine_code` generates from the formulas.
This file feeds that loop a tile of cells at a time, and merges what it returns.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._base.arrays import Floats, Ints, Numbers
from .cell_sums import CENTRE, COUNT, FIELDS, REFUSED, SUM1, TILE, sum_cells
from .compiling import kernel, section, smaller
from .lanes import assume
from .merging import GUIDE, GUIDE_X, GUIDE_XX, MEMBERS, Shape, absorb, clear

_POINTER = ir.DoubleType().as_pointer()
LOOP_TYPE = ir.FunctionType(
    ir.VoidType(), [_POINTER, ir.IntType(64), _POINTER, _POINTER, ir.DoubleType(), _POINTER]
)
_DOMINANT = 0.9  # A member with more of a row's guide weight must be summed alone.
_OFF_CENTRE = 0.95  # The most of a row's sum of squares that may be due to its origin.
# Each new origin gains 15 digits. A second one is enough, unless formulas rescale the outcome.
_MOST_ORIGINS = 24


@intrinsic
def call_loop(
    _: Any, loop: Any, cells: Any, count: Any, weights: Any, settings: Any, origin: Any, row: Any
) -> Any:
    """Call the function at the address `loop`, with a pointer for each array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, *arguments = (
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        builder.call(builder.inttoptr(address, LOOP_TYPE.as_pointer()), arguments)

    return types.none(
        types.intp, cells, types.int64, weights, settings, types.float64, row
    ), generate


@section
def _add_cells(
    loop: int,
    cells: Floats,
    weights: Floats,
    settings: Floats,
    count: int,
    shape: Shape,
    sums: Floats,
    at: int,
) -> None:
    """Add the first `count` cells, at most a tile, to the sums that start at row `at`."""
    has_lead, spare = shape.slots == 2, len(sums) - 1
    start, stop = 0, count
    while start < count:
        if cells[start, COUNT] == 0.0:
            start, stop = start + 1, count
            continue
        in_place = sums[at, MEMBERS] == 0.0 and not has_lead
        row = sums[at if in_place else spare]

        # Among so few, the first mean is nearly always a good origin. If not, sum again.
        origin = cells[start, CENTRE] + cells[start, SUM1] / cells[start, COUNT]
        for _ in range(_MOST_ORIGINS):
            call_loop(loop, cells[start:], stop - start, weights[start:], settings, origin, row)
            weight, pull, squares = row[GUIDE], row[GUIDE_X], row[GUIDE_XX]
            if not pull * pull > _OFF_CENTRE * weight * squares or origin + pull / weight == origin:
                break
            origin += pull / weight

        # With a lead, the last column is the largest guide weight.
        if has_lead and row[MEMBERS] > 1.0 and row[len(row) - 1] > _DOMINANT * row[GUIDE]:
            stop = (start + stop) // 2
            continue
        if not in_place:
            absorb(sums, at, sums, spare, spare + 1, shape)
        start, stop = stop, count


@kernel
def sum_parents(
    y: Numbers | None,
    offsets: Ints,
    cells: Floats,
    weights: Floats,
    bounds: Ints,
    loop: int,
    settings: Floats,
    shape: Shape,
    sums: Floats,
) -> bool:
    """Overwrite the `p`th sums with those over cells `bounds[p]` to `bounds[p + 1]`.

    With `y`, the cells are made from it a tile at a time, in `cells`. Without, `cells`
    holds them already. `cells` needs `WIDTH` spare ones at its end, and so does `weights`
    if the loop reads any. `sums` needs a spare row. `settings` has a single row, or one
    for each parent. Returns False if `sum_cells` refuses.
    """
    if y is not None:
        assume(cells.shape[1] == FIELDS)
    slots, last = shape.slots, bounds[len(bounds) - 1]
    base, ready = 0, bounds[0]  # The first cell in `cells`, and the end of the tile.
    for p in range(len(bounds) - 1):
        start, stop = bounds[p], bounds[p + 1]
        parent_settings = settings[p if len(settings) > 1 else 0]
        clear(sums, slots * p, slots)
        while start < stop:
            if start == ready:
                ready = smaller(start + TILE, last)
                if y is not None:
                    base = start
                    if sum_cells(y, offsets[start : ready + 1], cells) == REFUSED:
                        return False
            count = smaller(stop, ready) - start
            tile = cells[start - base :]
            _add_cells(loop, tile, weights[start:], parent_settings, count, shape, sums, slots * p)
            start += count
    return True
