"""A shortcut for within fits, where each unit's rows stand together.

A unit's *pattern* is the categories of its rows, such as the years in which it was seen. Dummies
have the same mean in all units of one pattern. So once each unit's rows are centred, a dummy
for each pattern does the work of one for each unit, and a few strata stand for all rows.

That holds only for units that are whole. A batch's first and last may not be, and are left to
the usual way. Whether any other recurs is known only at the end: see `Patterned.is_valid`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Words, read_only
from ..._base.arrow import recycled
from ..._compiled.kernels.dummy_sums import centre_runs
from ..._compiled.kernels.least_squares import Codes
from ..grouping.index import KeyIndex
from .factors import Codebook, CodeLabels, Design, size_of
from .strata import InfiniteError, Points, Strata, addresses, given_weights, joined, numbered


class Patterned(NamedTuple):
    """The units that were summed by pattern. The last factor of `strata` is the pattern."""

    strata: list[Strata]
    patterns: int
    between: Floats  # The scatter of units' means within patterns, shaped as `Scatter.triangles`.
    units: int
    seen: list[CodeLabels]  # Each batch's units, whichever way they were summed.

    def is_valid(self, design: Design, other_units: int) -> bool:
        """Whether none of these units has rows elsewhere, given how many others there are."""
        if not self.units:
            return True
        by, names = len(design.model.by), design.names()[-1]
        book = Codebook(names[by:] + names[:by])  # In this order, sorted ids need no hashing.
        for labels in self.seen:
            book.codes(labels[by:] + labels[:by])
        return book.size == self.units + other_units


def _centred(
    points: Points, kinds: Codes, words: Words, bounds: Ints
) -> tuple[Points, Points, Words]:
    """The rows less their runs' means, those means, and a hash of each run's pattern."""
    columns, count, runs = len(points.firsts), len(kinds), len(bounds) - 1
    used, rows = recycled(count, np.float64), recycled(columns * count, np.float64)
    means, hashes = np.empty((2 * columns + 1, runs)), np.empty(runs, np.uint64)
    given, rows = (addresses(points.firsts, count), given_weights(points)), rows.reshape(-1, count)
    if not centre_runs(*given, kinds, words, bounds, used, rows, means, hashes):
        raise InfiniteError
    return Points(used, list(rows)), Points.of(means), hashes


def by_pattern(
    rows: Strata, labels: Sequence[CodeLabels], bounds: Ints, triangles: Floats
) -> Patterned | None:
    """Sum rows whose units lie between `bounds`, unless they have too many patterns.

    `rows` lacks the units' codes. The scatter within strata is added to `triangles`.
    """
    sizes = list(map(size_of, labels))
    kinds, kind_count = numbered(rows, sizes)  # A kind is a combination of categories.
    kinds = read_only(np.ascontiguousarray(kinds))
    words = np.random.default_rng(0).integers(2**64, size=kind_count, dtype=np.uint64)
    groups, between = rows.codes[0], np.zeros_like(triangles)
    lots, patterns_so_far = [], 0
    for outcome, points in enumerate(rows.points):
        centred, means, hashes = _centred(points, kinds, words, bounds)
        index = KeyIndex(1)
        patterns = index.number([hashes[None]]).astype(np.int32)
        if (count := index.count * kind_count) > rows.size // 2:
            return None
        numbers = (patterns * kind_count).repeat(np.diff(bounds)) + kinds
        ours = slice(outcome, outcome + 1)
        of_rows = Strata([*rows.codes, numbers], [centred])
        (*codes, numbers), (found,) = joined(of_rows, sizes[0], (numbers, count), triangles[ours])
        of_units = Strata([groups[bounds[:-1]], patterns], [means])
        (_, used), (centres,) = joined(of_units, sizes[0], (patterns, index.count), between[ours])

        patterns = numbers // kind_count
        centres = centres.at(np.searchsorted(used, patterns))
        parts = zip(centres.offsets, found.firsts, found.offsets, strict=True)
        offsets = [centre + (first + offset) for centre, first, offset in parts]
        # Each outcome has its own patterns, whose strata have no weight for the others.
        every = [Points(np.zeros(len(patterns)), centres.firsts, offsets)] * len(rows.points)
        every[outcome] = Points(found.weights, centres.firsts, offsets)
        lots.append(Strata([*codes, patterns + patterns_so_far], every))
        patterns_so_far += index.count
    return Patterned(lots, patterns_so_far, between, len(bounds) - 1, [])
