"""The view of the rows in time. Shards agree on one scale of time, and one of sampling weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints, read_only
from .._compiled.reduction.sums import Groups, Portion
from .._data.grouping.series import cuts_by_rows
from .shards import Samples
from .time_scale import TimeScale, common_scale


class Series(NamedTuple):
    """Some outermost groups' rows as CSR arrays, in order of time within each cell.

    A cell or a group may have no rows.
    """

    times: Ints
    y: Floats
    cells: Ints  # Gives each cell its rows.
    groups: Ints  # Gives each outermost group its cells.
    weights: Floats  # One for each outermost group, and at most 1.

    @property
    def cell_weights(self) -> Floats:
        """The weight of each cell's outermost group."""
        sizes = np.diff(self.groups)
        return read_only(self.weights if (sizes == 1).all() else self.weights.repeat(sizes))


def row_bounds(groups: Groups) -> Ints:
    """The timed row at which each group starts, and then where the last one ends."""
    timed = groups.portion.timed
    assert timed is not None
    if groups.portion.cells.top == 1:
        return timed.offsets[groups.start : groups.stop + 1]
    return timed.offsets[groups.cell_bounds]


def cuts_of(groups: Groups, rows: int) -> list[int]:
    """`PlainSums.cuts` for blocks of about so many timed rows."""
    return [groups.start + cut for cut in cuts_by_rows(row_bounds(groups), rows)]


class Timeline(NamedTuple):
    """What all shards must agree on."""

    scale: TimeScale
    largest_weight: float

    def series(self, groups: Groups) -> Series:
        """The rows of some groups."""
        timed, cell_bounds = groups.portion.timed, groups.cell_bounds
        assert timed is not None
        offsets = timed.offsets[cell_bounds[0] : cell_bounds[-1] + 1]
        rows = slice(offsets[0], offsets[-1])
        times = self.scale.steps(timed.times[rows])
        bounds = offsets - offsets[0], cell_bounds - cell_bounds[0]
        weights = groups.weights / self.largest_weight
        return Series(*map(read_only, (times, timed.y[rows], *bounds, weights)))

    def span_in(self, portion: Portion) -> int:
        """The steps from a portion's earliest time to its latest."""
        assert portion.timed is not None
        if portion.timed.extremes is None:
            return 0
        earliest, latest = self.scale.steps(np.array(portion.timed.extremes)).tolist()
        return int(latest - earliest)


def timeline_of(samples: Samples) -> Timeline:
    """The common scales of the shards, from what the first visit found."""
    parts = [seen for facts in samples.time_facts for seen in facts.times]
    scale = common_scale(parts, samples.model)
    largest = max((weight for _, weight in samples.time_facts), default=0.0)
    return Timeline(scale, largest or 1.0)
