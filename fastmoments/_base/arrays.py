"""Names for the array types that the layers pass to each other."""

import mmap
from collections.abc import Callable
from contextlib import suppress
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Numbers = NDArray[Any]

_HUGE_PAGE = 1 << 21
_SMALL = 1024  # Values. With fewer, aligning them takes longer than it saves.


def read_only(array: Numbers) -> Numbers:
    """View an array as read-only, so that writable input compiles no second kernel."""
    view = array.view()
    view.setflags(write=False)
    return view


def aligned(shape: tuple[int, int], make: Callable[[int], Floats] = np.zeros) -> Floats:
    """A matrix that starts on a cache line, so that no vector straddles two, unless it is small."""
    size = shape[0] * shape[1]
    if size < _SMALL:
        return make(size).reshape(shape)
    flat = make(size + 7)
    skip = -addressof(c_char.from_buffer(flat)) % 64 // 8  # type: ignore[arg-type]
    return flat[skip : skip + size].reshape(shape)


def room(shape: tuple[int, int]) -> Floats:
    """`aligned` zeros that take no memory until they are written to.

    They lie on huge pages where Linux allows it, which are several times quicker to
    touch first. NumPy asks for those only from 4 MB on, and does not align them.
    """
    size = 8 * shape[0] * shape[1]
    if size < _HUGE_PAGE // 2 or not hasattr(mmap, "MADV_HUGEPAGE"):
        return aligned(shape)
    try:
        pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError(f"Unable to allocate {size / 1e6:,.0f} MB") from None
    with suppress(OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    flat = np.frombuffer(pages, np.uint8)
    skip = -flat.ctypes.data % _HUGE_PAGE
    return flat[skip : skip + size].view(np.float64).reshape(shape)
