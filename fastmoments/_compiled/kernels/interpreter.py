"""Run a straight-line arithmetic program over many rows. See `compiler.bytecode`."""

from math import nan

from ..._base.arrays import Floats, Ints
from .compiling import kernel, smaller
from .lanes import (
    WIDTH,
    assume,
    if_less,
    load,
    load_columns,
    repeat,
    square_root,
    store,
    store_rows,
)

OPERATIONS = (
    *("add", "multiply", "setting", "one", "divide", "root"),
    *("maximum", "exceeds", "if_positive", "only_if"),
)
_ADD, _MULTIPLY, _SETTING, _ONE, _DIVIDE, _ROOT, _MAXIMUM, _EXCEEDS, _IF_POSITIVE, _ = range(10)
_OPERATION, _TARGET, _A, _B = range(4)  # The columns of `code`.
_F, _G = range(2)  # The columns of `factors`.
BUNDLE = 32  # Rows that each instruction handles before the next one is decoded.


@kernel
def run_program(
    code: Ints,
    factors: Floats,
    flat: Floats,
    width: int,
    settings: Floats,
    registers: Floats,
    out: Floats,
) -> None:
    """Overwrite each `out[i]` with a program's results for row `i` of `flat`.

    `registers`, shaped (registers, BUNDLE), starts with the inputs, followed by
    the outputs. A step operates on register a times f, and on register b times g.
    `settings` has a single row, or one for each row. `out` is padded to whole lanes both ways.
    """
    assume(registers.shape[1] == BUNDLE)
    rows = len(flat) // width
    for first in range(0, rows, BUNDLE):
        count = smaller(BUNDLE, rows - first)
        for i in range(0, count, WIDTH):
            # Lanes beyond the last row repeat it: each comparison is an indicator.
            a, last = (first + i) * width, (rows - 1) * width
            b = a + width * (a < last)
            c = b + width * (b < last)
            d = c + width * (c < last)
            for j in range(0, width, WIDTH):
                store_rows(registers, (j, i), load_columns(flat, (a + j, b + j, c + j, d + j)))
        for step in range(len(code)):
            operation, target = code[step, _OPERATION], code[step, _TARGET]
            a, b = code[step, _A], code[step, _B]
            f, g = factors[step, _F], factors[step, _G]
            if operation == _ADD:
                for i in range(0, count, WIDTH):
                    u, v = load(registers, (a, i)), load(registers, (b, i))
                    store(registers, (target, i), f * u + g * v)
            elif operation == _MULTIPLY:
                for i in range(0, count, WIDTH):
                    store(registers, (target, i), load(registers, (a, i)) * load(registers, (b, i)))
            elif operation == _SETTING and len(settings) == 1:
                for i in range(0, count, WIDTH):
                    store(registers, (target, i), repeat(settings[0, a]))
            elif operation == _SETTING:
                for i in range(count):
                    registers[target, i] = settings[first + i, a]
            else:
                for i in range(0, count, WIDTH):
                    u, v = f * load(registers, (a, i)), g * load(registers, (b, i))
                    if operation == _ONE:
                        value = repeat(1.0)
                    elif operation == _DIVIDE:
                        value = u / v
                    elif operation == _ROOT:
                        value = square_root(u)
                    elif operation == _MAXIMUM:
                        value = if_less(u, v, v, u)
                    elif operation == _EXCEEDS:
                        value = if_less(v, u, 1.0, 0.0)
                    else:
                        value = if_less(0.0, v, u, nan if operation == _IF_POSITIVE else 0.0)
                    store(registers, (target, i), value)
        for i in range(0, count, WIDTH):
            for j in range(0, out.shape[1], WIDTH):
                store_rows(out, (first + i, j), load_columns(registers, (width + j, i)))
