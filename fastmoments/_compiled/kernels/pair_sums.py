"""From the rows of two outcomes, y and z, to cells that hold their cross-products.

A pair's cell is as large as one outcome's (see `cell_sums`), and has its `COUNT` and `DROPPED` in
the same places. It counts the rows that have both outcomes. For those it holds the two means, and
the sums of the squares and products of the deviations from them.
"""

from math import inf
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints
from .cell_sums import CENTRE, COUNT, DROPPED, FIELDS, OK, REFUSED, SOME_DROPPED, SUM2, SUM3, SUM4
from .compiling import helper, kernel, smaller
from .lanes import assume, prefetch_far, rarely

MEAN_Y, MEAN_Z, YY, ZZ, YZ = CENTRE, FIELDS - 1, SUM2, SUM3, SUM4
# Rows are summed about the first of so many. If that one is an outlier, cancellation costs no
# more than this factor in precision.
_STRETCH = 256
_AHEAD = 16  # Cells between the one being added to and the one being fetched.


@helper
def _merge(cells: Floats, at: Any, n: Any, y: Any, z: Any, yy: Any, zz: Any, yz: Any) -> None:
    """Add `n` rows with the means y and z to a cell, by the formula of Chan, Golub and LeVeque."""
    before = cells[at, COUNT]
    share, dy, dz = n / (before + n), y - cells[at, MEAN_Y], z - cells[at, MEAN_Z]
    cells[at, COUNT] = before + n
    cells[at, MEAN_Y] += dy * share
    cells[at, MEAN_Z] += dz * share
    cells[at, YY] += yy + before * share * dy * dy
    cells[at, ZZ] += zz + before * share * dz * dz
    cells[at, YZ] += yz + before * share * dy * dz


@helper
def _are_finite(y: Any, z: Any) -> bool:
    return y - y == z - z  # Otherwise a side is NaN.


@helper
def _status(y: Any, z: Any) -> int:
    """Of a row in which some value is not finite."""
    return REFUSED if abs(y) == inf or abs(z) == inf else SOME_DROPPED


@kernel
def sum_pair_cells(y: Floats, z: Floats, offsets: Ints, cells: Floats) -> int:
    """Overwrite the start of `cells` with those of the rows between `offsets`; return a status."""
    assume(cells.shape[1] == FIELDS)
    status = OK
    for at in range(np.uint64(len(offsets) - 1)):
        row, stop = np.uint64(offsets[at]), np.uint64(offsets[at + np.uint64(1)])
        for field in range(FIELDS):
            cells[at, field] = 0.0
        while row < stop:
            first_y, first_z, n = y[row], z[row], 0.0
            sum_y = sum_z = yy = zz = yz = 0.0
            end = smaller(stop, row + np.uint64(_STRETCH))
            while row < end:
                if rarely(not _are_finite(y[row], z[row])):
                    status = max(status, _status(y[row], z[row]))
                    cells[at, DROPPED] += 1.0
                    row += np.uint64(1)
                    if n:
                        continue
                    break  # The next row becomes the first.
                dy, dz = y[row] - first_y, z[row] - first_z
                n, sum_y, sum_z, row = n + 1.0, sum_y + dy, sum_z + dz, row + np.uint64(1)
                yy, zz, yz = yy + dy * dy, zz + dz * dz, yz + dy * dz
            if n:
                dy, dz = sum_y / n, sum_z / n
                yy, zz, yz = yy - dy * sum_y, zz - dz * sum_z, yz - dy * sum_z
                _merge(cells, at, n, first_y + dy, first_z + dz, yy, zz, yz)
    return status


@kernel
def add_pair_rows(y: Floats, z: Floats, codes: Ints, cells: Floats) -> int:
    """Add each row to `cells[codes[i]]`; return a status."""
    assume(cells.shape[1] == FIELDS)
    status = OK
    for i in range(len(codes)):
        if i + _AHEAD < len(codes):
            prefetch_far(cells, codes[i + _AHEAD] * FIELDS)
        if rarely(not _are_finite(y[i], z[i])):
            status = max(status, _status(y[i], z[i]))
            cells[codes[i], DROPPED] += 1.0
        else:
            _merge(cells, codes[i], 1.0, y[i], z[i], 0.0, 0.0, 0.0)
    return status


@kernel
def add_pair_cells(parts: Floats, codes: Ints, cells: Floats) -> int:
    """Merge each `parts[i]` into `cells[codes[i]]`; return a status."""
    status = OK
    for i in range(len(parts)):
        if parts[i, COUNT]:
            n, y, z = parts[i, COUNT], parts[i, MEAN_Y], parts[i, MEAN_Z]
            _merge(cells, codes[i], n, y, z, parts[i, YY], parts[i, ZZ], parts[i, YZ])
        if parts[i, DROPPED]:
            cells[codes[i], DROPPED] += parts[i, DROPPED]
            status = SOME_DROPPED
    return status
