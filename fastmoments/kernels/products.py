"""Sums of products, for the jackknife. BLAS would start threads of its own for them."""

from ..arrays import Floats, Ints
from .compiling import kernel
from .lanes import WIDTH, load, repeat, store, store_rows


@kernel
def sum_products(values: Floats, rows: Ints, centre: Floats, total: Floats, out: Floats) -> None:
    """Take `centre` from `values[rows]`; overwrite `total` and `out` with their sum and X'X.

    All widths are whole lanes. Only the blocks of `out` on and above the diagonal are written.
    """
    for j in range(0, len(centre), WIDTH):
        sums = repeat(0.0)
        for i in rows:
            change = load(values, (i, j)) - load(centre, j)
            store(values, (i, j), change)
            sums += change
        store(total, j, sums)
        for k in range(0, j + 1, WIDTH):
            a = b = c = d = repeat(0.0)
            for i in rows:
                change = load(values, (i, j))
                a, b = a + change * values[i, k], b + change * values[i, k + 1]
                c, d = c + change * values[i, k + 2], d + change * values[i, k + 3]
            store_rows(out, (k, j), (a, b, c, d))
