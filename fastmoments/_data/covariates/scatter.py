"""The first pass: mergeable sums from which the fit follows."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._base.arrow import null_mask, take
from ..._base.threads import Pool
from ..._compiled.kernels.least_squares import Codes
from ..grouping.index import Paths
from ..rows import Rows
from ..sources.columns import BadValueError, refuse_infinity
from ..sources.fingerprint import stable_hashes
from .factors import Codebook, CodeLabels, Design, coded_factors, size_of
from .patterns import Patterned, by_pattern
from .strata import (
    InfiniteError,
    Points,
    Strata,
    concatenated,
    joined,
    numbered,
    worth_joining,
)

FEW_STRATA = 1 << 16  # So few are held without asking whether they could be joined.
FEWEST_FOR_PATTERNS = 1 << 12  # Rows in a batch.


class Scatter(NamedTuple):
    """All that a fit needs of some rows."""

    labels: list[CodeLabels]  # Of each factor.
    strata: list[Strata]
    triangles: Floats  # The scatter within strata: (outcomes, by-groups, columns, columns).
    patterned: Patterned | None = None  # If the design is by pattern.

    def sizes(self) -> list[int]:
        """How many codes each factor has. The patterns follow the units."""
        sizes = list(map(size_of, self.labels))
        sizes[-1] += self.patterned.patterns if self.patterned else 0
        return sizes

    def all_strata(self) -> list[Strata]:
        """Those of the patterns too."""
        if not self.patterned:
            return self.strata
        units, lots = size_of(self.labels[-1]), self.patterned.strata
        return self.strata + [Strata([*c[:-1], c[-1] + units], points) for c, points in lots]


def _no_scatter(design: Design, groups: int) -> Floats:
    columns = len(design.model.numeric) + 1
    return np.zeros((len(design.model.outcomes), groups, columns, columns))


def _points(design: Design, rows: Rows) -> list[Points]:
    """The rows of each outcome. Those that lack an id or a category have no weight."""
    by, levels, count = len(design.model.by), len(design.model.levels), len(rows.outcomes[0])
    weights = np.broadcast_to(1.0, count) if rows.weights is None else rows.weights
    for column in (*rows.ids[by : by + levels], *rows.categories):
        if column.null_count:
            weights = np.where(null_mask(column), 0.0, weights)
    return [Points(weights, [*rows.numeric, y]) for y in rows.outcomes]


def _scatter_by_pattern(design: Design, rows: Rows) -> Scatter | None:
    """The scatter of a batch whose units stand together, and have few patterns."""
    count, (*factors, units) = len(rows.outcomes[0]), design.ids(rows)
    runs = Paths(len(units)).runs(units, count // 2) if count >= FEWEST_FOR_PATTERNS else None
    if runs is None or len(bounds := runs[0]) < 4:
        return None
    inner = slice(int(bounds[1]), int(bounds[-2]))
    codes, labels = coded_factors(
        [[ids[inner] for ids in f] for f in factors], inner.stop - inner.start
    )
    points = [
        Points(weights[inner], [column[inner] for column in columns])
        for weights, columns, _ in _points(design, rows)
    ]
    triangles = _no_scatter(design, size_of(labels[0]))
    patterned = by_pattern(Strata(codes, points), labels, bounds[1:-1] - inner.start, triangles)
    if patterned is None:
        return None
    seen = [take(ids, bounds[:-1]) for ids in units]
    sums = ScatterSums(design)
    sums.add(_scatter_by_unit(design, rows.at(np.r_[: inner.start, inner.stop : count])))
    no_units = [ids[:0] for ids in units]
    sums.add(Scatter([*labels, no_units], [], triangles, patterned._replace(seen=[seen])))
    return sums.finish()


def scatter_of(design: Design, rows: Rows) -> Scatter:
    """The scatter of one batch. Each outcome leaves out its own missing rows."""
    if design.one_in > 1:
        outermost = rows.ids[len(design.model.by)]
        rows = rows.at(np.flatnonzero(stable_hashes(outermost) % design.one_in == 0))
    if not len(rows.outcomes[0]):
        return ScatterSums(design).finish()
    if not design.by_pattern:
        return _scatter_by_unit(design, rows)
    with suppress(InfiniteError, BadValueError):  # The usual way names the right row.
        if scatter := _scatter_by_pattern(design, rows):
            return scatter
    scatter = _scatter_by_unit(design, rows)
    none = Patterned([], 0, np.zeros_like(scatter.triangles), 0, [scatter.labels[-1]])
    return scatter._replace(patterned=none)


def _scatter_by_unit(design: Design, rows: Rows) -> Scatter:
    codes, labels = coded_factors(design.ids(rows), len(rows.outcomes[0]))
    strata, sizes = Strata(codes, _points(design, rows)), list(map(size_of, labels))
    triangles = _no_scatter(design, sizes[0])
    if not design.keeps_rows and worth_joining([strata], sizes):
        with suppress(InfiniteError):
            fewer = joined(strata, sizes[0], numbered(strata, sizes), triangles)
            return Scatter(labels, [fewer], triangles)
    names = design.model.outcomes + design.model.numeric
    for name, column in zip(names, rows.outcomes + rows.numeric, strict=True):
        refuse_infinity(name, column)
    return Scatter(labels, [strata], triangles)


def _recoded(codes: Codes, table: Ints) -> Codes:
    if len(table) == 1:
        return np.broadcast_to(np.int32(table[0]), len(codes))
    return table.astype(np.int32).take(codes)


class ScatterSums:
    """A scatter in the making."""

    def __init__(self, design: Design) -> None:
        self._design, self._books = design, list(map(Codebook, design.names()))
        self._strata: list[Strata] = []
        self._triangles = _no_scatter(design, 1)
        self._patterned = Patterned([], 0, _no_scatter(design, 1), 0, [])
        self._next_look = FEW_STRATA

    def add(self, other: Scatter) -> None:
        """Merge in the scatter of other rows."""
        if not other.strata and not (other.patterned and other.patterned.units):
            return
        tables = list(map(Codebook.codes, self._books, other.labels))
        for codes, points in other.strata:
            self._strata.append(Strata(list(map(_recoded, codes, tables)), points))
        self._triangles = self._added(self._triangles, other.triangles, tables[0])
        if other.patterned:
            self._add_patterned(other.patterned, tables)
        if (held := sum(strata.size for strata in self._strata)) > self._next_look:
            sizes = [book.size for book in self._books]
            if not self._design.keeps_rows and worth_joining(self._strata, sizes):
                every = concatenated(self._strata)
                self._strata.clear()  # Their memory is free for the join.
                self._strata = [joined(every, sizes[0], numbered(every, sizes), self._triangles)]
                held = self._strata[0].size
            self._next_look = 2 * held + FEW_STRATA

    def _add_patterned(self, other: Patterned, tables: list[Ints]) -> None:
        strata, patterns, between, units, seen = self._patterned
        for (*codes, of_pattern), points in other.strata:
            strata.append(Strata([*map(_recoded, codes, tables), of_pattern + patterns], points))
        seen += other.seen
        between = self._added(between, other.between, tables[0])
        self._patterned = Patterned(
            strata, patterns + other.patterns, between, units + other.units, seen
        )

    def _added(self, totals: Floats, triangles: Floats, groups: Ints) -> Floats:
        """Add some by-groups' triangles to the totals, which move if they need more room."""
        if (room := totals.shape[1]) < self._books[0].size:
            old, totals = totals, _no_scatter(self._design, max(self._books[0].size, 2 * room))
            totals[:, :room] = old
        if not totals[:, groups].any():
            totals[:, groups] = triangles
            return totals
        # The rows of a triangle are points with its scatter.
        points = np.concatenate([totals[:, groups], triangles], axis=2)
        roots = np.asarray(np.linalg.qr(points, mode="r"))
        signs = np.copysign(1.0, roots.diagonal(axis1=2, axis2=3))  # The kernels need no negatives.
        totals[:, groups] = roots * signs[..., None]
        return totals

    def finish(self) -> Scatter:
        """The scatter of all that was added."""
        groups, patterned = self._books[0].size, None
        if self._design.by_pattern:
            patterned = self._patterned._replace(between=self._patterned.between[:, :groups])
        labels = [book.labels() for book in self._books]
        return Scatter(labels, self._strata, self._triangles[:, :groups], patterned)


def merge_scatters(scatters: Iterable[Scatter], design: Design) -> Scatter:
    """The scatter of all the parts' rows."""
    sums = ScatterSums(design)
    for scatter in scatters:
        sums.add(scatter)
    return sums.finish()


class Means(NamedTuple):
    """The strata that are in one outcome's fit, each with its mean less its by-group's origin."""

    codes: Codes  # (factors, strata)
    weights: Floats
    values: Floats  # (columns, strata)
    origins: Floats  # (columns, by-groups)


def _in_fit(points: Points) -> slice | Ints:
    usable = points.weights > 0
    for column in points.firsts:
        usable &= column == column  # False for NaN.
    return slice(None) if usable.all() else np.flatnonzero(usable)


def means_of(scatter: Scatter, outcome: int, pool: Pool) -> Means:
    """Gather an outcome's strata. A by-group's origin is one of its points."""
    _, groups, columns, _ = scatter.triangles.shape
    every = scatter.all_strata()
    of_outcome = [strata.points[outcome] for strata in every]
    in_fit = pool.each(_in_fit, of_outcome)
    lots = list(zip([strata.codes for strata in every], of_outcome, in_fit, strict=True))
    origins = np.zeros((columns, groups))
    for codes, points, chosen in reversed(lots):
        some = slice(None, None, -1) if groups > 1 else slice(1)
        for origin, column in zip(origins, points.firsts, strict=True):
            origin[codes[0][chosen][some]] = column[chosen][some]

    ends = np.cumsum([0, *(len(points.weights[chosen]) for _, points, chosen in lots)])
    all_codes = np.empty((len(scatter.labels), ends[-1]), np.int32)
    means = Means(all_codes, np.empty(ends[-1]), np.empty((columns, ends[-1])), origins)

    def gather(lot: int) -> None:
        (codes, points, chosen), place = lots[lot], slice(ends[lot], ends[lot + 1])
        means.weights[place] = points.weights[chosen]
        for new, old in zip(all_codes, codes, strict=True):
            new[place] = old[chosen]
        group = all_codes[0, place] if groups > 1 else 0
        for j, values in enumerate(means.values[:, place]):
            np.subtract(points.firsts[j][chosen], origins[j, group], out=values)
            if points.offsets:
                values += points.offsets[j][chosen]

    pool.each(gather, range(len(lots)))
    return means
