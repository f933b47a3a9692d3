"""Hashes of ids, and a few sums of them that tell whether two passes saw the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pyarrow as pa

from ..._base.arrays import Words, read_only
from ..._base.arrow import floats, null_mask, text_buffers, values
from ..._compiled.kernels.numbering import ODD, hash_texts
from .columns import Column, Role

_NOISE = 1e-12  # A query that sums on several threads differs by this much between runs, at most.


def _added(first: Sequence[float], second: Sequence[float]) -> tuple[float, ...]:
    return tuple(a + b for a, b in zip_longest(first, second, fillvalue=0.0))


@dataclass(frozen=True)
class Fingerprint:
    """Sums over rows, so that neither their order nor their split into parts matters."""

    rows: int = 0
    exact: int = 0  # Of hashes of each row's ids, or of each file's size and time.
    sums: tuple[float, ...] = ()  # For each column of numbers, weighted by the row's hash.
    sizes: tuple[float, ...] = ()  # The same, of absolute values.

    def __add__(self, other: Fingerprint) -> Fingerprint:
        rows, exact = self.rows + other.rows, (self.exact + other.exact) % 2**64
        sums, sizes = _added(self.sums, other.sums), _added(self.sizes, other.sizes)
        return Fingerprint(rows, exact, sums, sizes)

    def matches(self, other: Fingerprint) -> bool:
        """Whether the rows are the same, but for rounding in their numbers."""
        columns = zip(self.sums, other.sums, self.sizes, strict=False)
        differs = any(abs(first - second) > _NOISE * size for first, second, size in columns)
        return (self.rows, self.exact) == (other.rows, other.exact) and not differs


def stable_hashes(ids: pa.Array) -> Words:
    """A well-mixed number for each standardized id, which depends on nothing but the id.

    pandas' hashes will not do: in some versions those of text with NUL depend on
    which other texts are present.
    """
    if ids.null_count == len(ids):
        return np.zeros(len(ids), np.uint64)
    if pa.types.is_dictionary(ids.type):
        return np.where(null_mask(ids), 0, stable_hashes(ids.dictionary)[ids.indices.fill_null(0)])
    if pa.types.is_decimal(ids.type):
        ids = ids.cast(pa.large_string())
    if ids.type in (pa.large_string(), pa.large_binary()):
        hashes = np.empty(len(ids), np.uint64)
        offsets, data = text_buffers(ids)
        hash_texts(offsets, read_only(data), hashes)
    else:
        ids = ids.cast(pa.int64()) if ids.type == pa.bool_() else ids
        hashes = values(ids, f"u{ids.type.bit_width // 8}").astype(np.uint64)
    for _ in range(2):
        hashes *= ODD
        hashes ^= hashes >> np.uint64(32)
    if ids.null_count:
        hashes[null_mask(ids)] = 0
    return hashes


def fingerprint_of(columns: Sequence[Column], arrays: Sequence[pa.Array]) -> Fingerprint:
    """The fingerprint of some standardized rows."""
    hashes, numbers = np.ones(len(arrays[0]), np.uint64), []
    for column, array in zip(columns, arrays, strict=True):
        if column.role is Role.ID or array.type == pa.int64():
            hashes += stable_hashes(array) + null_mask(array)
        else:
            finite = np.isfinite(y := floats(array))
            numbers.append(y if finite.all() else np.where(finite, y, 0.0))
            hashes += finite.view(np.uint8)  # Which values are missing must not change.
        hashes *= ODD
        hashes ^= hashes >> np.uint64(32)
    weights = hashes.view(np.int64) * 2.0**-63
    with np.errstate(all="ignore"):  # Numbers that overflow here are refused elsewhere.
        terms = [weights * column for column in numbers]
        sums = tuple(float(term.sum()) for term in terms)
        sizes = tuple(float(np.abs(term, out=term).sum()) for term in terms)
    return Fingerprint(len(hashes), int(hashes.sum()), sums, sizes)
