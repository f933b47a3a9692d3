"""Mergeable sums over the pairs of rows at each lag, and the statistics that they give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._base.arrays import Floats, Ints, aligned, read_only
from ..._compiled.kernels.lanes import WIDTH, whole_lanes
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals
from ..._engines.timeline import Series, Timeline, cuts_of, row_bounds
from ..._pipeline.in_time import remembered
from . import kernels
from .census import NO_WAVES, LagCensus
from .kernels import GROUP, PAIR_FIELDS, PAIRS, SLOT

LAG_STATISTICS = ("covariance", "change_mu2", "change_skewness", "change_kurtosis")
BLOCK_PAIRS = 1 << 19
_SPARSEST_GRID = 4  # Places for each row, up to which rows are laid out on a grid of times.
_GRID_ROWS = 8  # Each holds `WIDTH` cells. A row is read well after it is written.


def _grid_for(series: Series, starts: Ints) -> Floats | None:
    """Scratch for `sum_pairs_on_grid`, unless gaps would fill most of it."""
    span = len(starts) - 1 if len(starts) else kernels.longest_span(series.times, series.cells)
    lanes = whole_lanes(len(series.cells) - 1)
    if not 0 < span * lanes <= _SPARSEST_GRID * len(series.y):
        return None
    return aligned((min(lanes // WIDTH, _GRID_ROWS), span * WIDTH))


@np.errstate(all="ignore")  # Values out of range are refused later.
def _on_grid(
    series: Series, starts: Ints, grid: Floats, lags: Ints, centres: Floats, by_group: bool
) -> Floats:
    """The sums of each lag that fits on the grid: (lags, groups or 1, PAIR_FIELDS).

    Up to `WIDTH` groups without rows may follow the last.
    """
    lags, cells = read_only(lags[lags < grid.shape[1] // WIDTH]), len(series.cells) - 1
    weights = np.append(series.cell_weights, np.zeros(whole_lanes(cells) - cells))
    lanes = aligned((len(lags), PAIR_FIELDS * WIDTH))
    records = np.empty((len(lags), len(weights) if by_group else 0, PAIR_FIELDS))
    rows, scratch = (series.times, series.y, series.cells), (grid, np.empty(len(grid), np.int64))
    flat = records.reshape(-1, PAIR_FIELDS)
    later = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    kernels.sum_pairs_on_grid(*rows, weights, later, lags, centres, *scratch, lanes, flat)
    if not by_group:
        return np.asarray(lanes.reshape(-1, 1, PAIR_FIELDS, WIDTH).sum(axis=-1))
    if cells > len(series.weights):  # Every group has a cell, so some have several.
        return np.add.reduceat(records, series.groups[:-1], axis=1)
    return records


def _pair_by_pair(
    series: Series, starts: Ints, lags: Ints, centres: Floats, by_group: bool
) -> tuple[Ints, Ints, Floats]:
    """For each lag that occurs, or each lag of each group: its group, its place and its sums."""
    room = len(lags)
    if by_group:
        sizes = np.diff(series.cells)
        room = min(room * len(series.weights), int((sizes * np.minimum(sizes, room)).sum()))
    sums, owners = np.zeros((room, PAIR_FIELDS)), np.empty((room, 2), np.int64)
    newest = np.full(len(lags), -1)
    count = kernels.sum_pairs(*series, starts, lags, centres, by_group, newest, sums, owners)
    order = np.argsort(owners[:count, SLOT].astype(np.min_scalar_type(len(lags))), kind="stable")
    return owners[order, GROUP], owners[order, SLOT], sums.take(order, axis=0)


@dataclass(frozen=True)
class PairSums(PlainSums):
    """Each lag of each sample is a target. `bounds` gives the samples their lags."""

    timeline: Timeline
    bounds: Ints
    lags: Ints
    centres: Floats  # Of the earlier value and of the change.
    known: dict[Hashable, Totals] | None = field(default=None, kw_only=True)  # See `remembered`.
    width = PAIR_FIELDS

    @classmethod
    def at(cls, timeline: Timeline, censuses: Sequence[LagCensus]) -> PairSums:
        """The sums at the lags of each sample's census."""
        bounds = np.cumsum([0, *(len(census.lags) for census in censuses)])
        lags = np.concatenate([census.lags for census in censuses])
        centres = [census.centres for census in censuses if len(census.lags)]
        return cls(timeline, bounds, lags, np.concatenate([np.zeros((0, 2)), *centres]))

    def target_count(self, samples: int) -> int:
        """See `Sums`."""
        return len(self.lags)

    def cuts(self, groups: Groups) -> Sequence[int]:
        """Blocks of about as many pairs each."""
        if not (lags := self.bounds[groups.sample + 1] - self.bounds[groups.sample]):
            return ()
        bounds = row_bounds(groups)
        rows_per_group = (bounds[-1] - bounds[0]) // len(bounds) + 1
        return cuts_of(groups, max(BLOCK_PAIRS // min(lags, rows_per_group), 1))

    def series(self, groups: Groups) -> tuple[Series, Ints]:
        """Some groups' rows, and the kernels' `starts`."""
        return self.timeline.series(groups), NO_WAVES

    def _lags_of(self, sample: int) -> tuple[Ints, Floats]:
        """A sample's lags, and their centres."""
        of_sample = slice(self.bounds[sample], self.bounds[sample + 1])
        return read_only(self.lags[of_sample]), read_only(self.centres[of_sample])

    @remembered
    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        (series, starts), lags = self.series(groups), self._lags_of(groups.sample)
        if (grid := _grid_for(series, starts)) is None:
            _, places, sums = _pair_by_pair(series, starts, *lags, by_group=False)
        else:
            sums = _on_grid(series, starts, grid, *lags, by_group=False)[:, 0]
            places = np.arange(len(sums))
        return Totals(self.bounds[groups.sample] + places, sums)

    def group_sums(self, groups: Groups) -> GroupSums:
        """A group without a pair at a lag is not present there."""
        (series, starts), lags = self.series(groups), self._lags_of(groups.sample)
        if (grid := _grid_for(series, starts)) is None:
            owners, places, sums = _pair_by_pair(series, starts, *lags, by_group=True)
            bounds = np.flatnonzero(np.diff(places, prepend=-1, append=len(self.lags)))
            places, owners = places[bounds[:-1]], groups.start + owners
        else:
            records = _on_grid(series, starts, grid, *lags, by_group=True)
            places, sums = np.arange(len(records)), records.reshape(-1, PAIR_FIELDS)
            bounds = np.arange(len(records) + 1) * records.shape[1]
            owners = np.minimum(groups.start + np.arange(records.shape[1]), groups.stop - 1)
            owners = np.tile(owners, len(records))
        targets = self.bounds[groups.sample] + places
        return GroupSums(targets, bounds, sums, sums[:, PAIRS] > 0, owners)

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """A row of `LAG_STATISTICS` for each row of sums."""
        sizes, found = np.abs(self.centres).sum(axis=1)[targets], np.empty((len(sums), WIDTH))
        kernels.solve_records(np.ascontiguousarray(sums), sizes, found)
        return found
