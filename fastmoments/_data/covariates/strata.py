"""Strata, and how those with the same codes become one.

Two strata may have the same codes, and a row is a stratum too. So joining is
never needed, and is done only where it at least halves their number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Words, aligned, read_only
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.kernels.least_squares import (
    FIRST,
    MARGIN,
    OFFSET,
    SPARE_ROWS,
    WEIGHT,
    Codes,
    add_to_mixed_strata,
    add_to_strata,
)
from ..._compiled.kernels.numbering import ODD
from ..grouping.index import KeyIndex
from .factors import sorting

_SCRATCH_VALUES = 3000  # Three quarters of a small first cache.
_MOST_MIXED = 32  # By-groups whose sheets stay in the second cache.
_ONE_IN = 64  # The share of the keys from which their number is estimated.


class Points(NamedTuple):
    """One outcome's strata. The columns are the numeric covariates and then the outcome.

    A mean is `firsts + offsets`, which keeps the digits that a large constant would
    cost. A stratum with a NaN, or without a positive weight, is not in the fit.
    """

    weights: Floats
    firsts: Sequence[Floats]
    offsets: Sequence[Floats] = ()  # None at all for single rows.

    @classmethod
    def of(cls, stored: Floats) -> Points:
        """From the kernels' layout, with a column for each stratum."""
        return cls(stored[WEIGHT], list(stored[FIRST::2]), list(stored[OFFSET::2]))

    def at(self, positions: Ints) -> Points:
        """Some of the points."""
        firsts = [column.take(positions) for column in self.firsts]
        offsets = [column.take(positions) for column in self.offsets]
        return Points(self.weights[positions], firsts, offsets)


class Strata(NamedTuple):
    """The codes of each factor, by-groups first, and the points of each outcome."""

    codes: Sequence[Codes]
    points: Sequence[Points]

    @property
    def size(self) -> int:
        """How many strata there are."""
        return len(self.codes[0])


class InfiniteError(Exception):
    """A point has an infinite value."""


def addresses(columns: Sequence[Floats], length: int) -> Ints:
    """Where some vectors lie. The caller must hold on to them while a kernel reads there."""
    for column in columns:
        if column.shape != (length,) or column.dtype != np.float64 or not column.flags.c_contiguous:
            raise TypeError(f"A kernel needs {length} consecutive float64 values.")
    return np.array([column.ctypes.data for column in columns], np.int64)


def _scratch(columns: int) -> tuple[Floats, Floats]:
    """A kernel's work space. Rows a power of two apart would compete for places in the cache."""
    rows = columns + SPARE_ROWS
    tile = max(_SCRATCH_VALUES // rows // 16 * 16, 64)
    return aligned((rows, tile + MARGIN)), np.zeros((2, columns + WIDTH))


def _sampled(codes: Sequence[Codes]) -> Words:
    """Hashes of one in `_ONE_IN` of the combinations of codes, as often as each occurs."""
    hashes = np.zeros(len(codes[0]), np.uint64)
    for column in codes[1:] or codes:  # The other factors tell the by-group.
        hashes += column.view(np.uint32)
        hashes *= ODD
    return hashes[hashes < np.uint64(2**64 // _ONE_IN)]


def worth_joining(some: Sequence[Strata], sizes: Sequence[int]) -> bool:
    """Whether at most about half of these strata have distinct codes."""
    half = sum(strata.size for strata in some) / 2
    if prod(sizes[1:] or sizes) <= half or max(sizes) > half:
        return max(sizes) <= half
    sample = np.sort(np.concatenate([_sampled(strata.codes) for strata in some]))
    return bool(np.count_nonzero(np.diff(sample)) * _ONE_IN <= half)


def numbered(strata: Strata, sizes: Sequence[int]) -> tuple[Codes, int]:
    """A number that strata share if their codes are the same, and a bound on those numbers."""
    numbers, count = strata.codes[-1], sizes[-1]
    for codes, size in zip(strata.codes[1:-1], sizes[1:-1], strict=True):
        if count * size <= strata.size:
            numbers, count = numbers * size + codes, count * size
        else:
            index, pairs = KeyIndex(1), numbers.astype(np.int64) * size + codes
            numbers = index.number([pairs.view(np.uint64)[None]]).astype(np.int32)
            count = index.count
    return numbers, count


def given_weights(points: Points) -> Floats:
    """The weights as kernels take them: none if all are 1."""
    unweighted = points.weights.strides == (0,) and points.weights[0] == 1
    return read_only(np.ascontiguousarray(points.weights[: 0 if unweighted else None]))


def joined(strata: Strata, groups: int, numbering: tuple[Codes, int], triangles: Floats) -> Strata:
    """One stratum for each number, in order of those. `numbering` is as `numbered` gives it.

    The scatter within them is added to `triangles`: (outcomes, by-groups, columns, columns).
    """
    (numbers, count), columns = numbering, triangles.shape[-1]
    are_by_groups = len(strata.codes) == 1 and not strata.points[0].offsets
    is_mixed = 1 < groups <= _MOST_MIXED
    order, bounds = None, np.array([0, strata.size])
    if groups > _MOST_MIXED:
        order, bounds = sorting(strata.codes[0], groups)
    if are_by_groups and not is_mixed:
        numbers = numbers[:0]
    elif order is not None:
        numbers = numbers.take(order)
    numbers, places = read_only(np.ascontiguousarray(numbers)), np.zeros(count, np.int64)
    stored = np.zeros((len(strata.points), count, 1 + 2 * columns))
    for points, sums, by_group in zip(strata.points, stored, triangles, strict=True):
        ordered = points if order is None else points.at(order)
        firsts, offsets = (
            addresses(ordered.firsts, strata.size),
            addresses(ordered.offsets, strata.size),
        )
        sheet, work = _scratch(columns)
        given: tuple[Any, ...] = firsts, offsets, given_weights(ordered), numbers
        if is_mixed:
            rows, width = sheet.shape
            waiting = aligned((groups * rows, 2 * width - MARGIN)).reshape(groups, rows, -1)
            filled, slots = np.zeros(groups, np.int64), np.empty(width, np.int64)
            of_groups = read_only(np.ascontiguousarray(strata.codes[0]))
            given += of_groups, waiting, waiting.ravel(), filled, slots
        else:
            given += (bounds,)
        add: Callable[..., bool] = add_to_mixed_strata if is_mixed else add_to_strata
        if not add(*given, sums, places, by_group[:groups], sheet, work):
            raise InfiniteError

    used = np.flatnonzero(stored[:, :, WEIGHT].any(axis=0))
    places = places[used] if order is None else order[places[used]]
    points_of = [Points.of(np.ascontiguousarray(sums.take(used, axis=0).T)) for sums in stored]
    return Strata([codes[places] for codes in strata.codes], points_of)


def concatenated(some: Sequence[Strata]) -> Strata:
    """Several lots of strata as one."""

    def points(lots: Sequence[Points]) -> Points:
        zeros = ([np.zeros(len(lot.weights))] * len(lot.firsts) for lot in lots)
        offsets = [lot.offsets or none for lot, none in zip(lots, zeros, strict=True)]
        return Points(
            np.concatenate([lot.weights for lot in lots]),
            list(map(np.concatenate, zip(*(lot.firsts for lot in lots), strict=True))),
            list(map(np.concatenate, zip(*offsets, strict=True))),
        )

    codes = map(np.concatenate, zip(*(strata.codes for strata in some), strict=True))
    return Strata(list(codes), list(map(points, zip(*(s.points for s in some), strict=True))))
