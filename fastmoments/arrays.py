"""Names for the array types that the layers pass to each other."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Numbers = NDArray[Any]


def read_only(array: Numbers) -> Numbers:
    """View an array as read-only, so that writable input compiles no second kernel."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, int], make: Callable[[int], Floats] = np.zeros) -> Floats:
    """A matrix that starts on a cache line, so that no vector straddles two."""
    size = shape[0] * shape[1]
    flat = make(size + 7)
    skip = -flat.ctypes.data % 64 // 8
    return flat[skip : skip + size].reshape(shape)
