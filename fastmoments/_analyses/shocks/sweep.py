"""Sums with a row for each wave, whose jackknife takes one sweep over each person's rows.

Leaving a person out changes only the waves that the person has. Everything pooled is a ratio of
sums over waves, so only those waves are solved again.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned, read_only
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals
from ..lags.waves import Waves
from .cumulants import SOLVED, solve_waves, solve_without_each

_POOLED = np.zeros(0, np.int64)


class Lanes(NamedTuple):
    """The `Windows` of each wave, as four lanes."""

    ends: Numbers  # (waves, lanes, 4)
    centres: Floats  # (waves, 2 lanes): those of a, and then those of b.
    spans: Floats  # (waves, lanes)


class Swept(NamedTuple):
    """What `solve_without_each` writes."""

    rows: Floats
    owners: Ints  # -1 for a row that no unit took.
    unsafe: Numbers
    counts: Floats


class WaveSums(PlainSums):
    """Each wave of each sample is a target. `solve` takes rows of `solve_waves`, or their sums."""

    waves: Waves
    lanes: Lanes
    order: int
    paired = False
    results: Ints | None = None  # Each wave's result, or -1, unless a sample's waves are pooled.
    dense = False  # Whether a unit has a row even for the results that it does not change.

    @abstractmethod
    def in_lanes(self, sums: Floats) -> Floats:
        """Some waves' sums, as `cumulants` takes them."""

    def target_count(self, samples: int) -> int:
        """See `Sums`."""
        return len(self.waves.times)

    def group_sums(self, groups: Groups) -> GroupSums:
        """Neither the totals nor the replicates need them."""
        raise NotImplementedError

    def solved(self, in_lanes: Floats, waves: slice = slice(None)) -> Floats:
        """What `solve_waves` gives."""
        solved = aligned((len(in_lanes), SOLVED))
        solve_waves(in_lanes, self.lanes.spans[waves], self.order, self.paired, solved)
        return solved

    def sweep(
        self, groups: Groups, units: Ints, totals: Floats, room: Ints = _POOLED, share: float = 1.0
    ) -> Swept:
        """Leave out each run of cells between `units`. With `room`, each wave has so many rows."""
        own, totals = self.waves.of(groups.sample), self.in_lanes(totals)
        (series, wave_at, first), (waves, width) = self.waves.series(groups), totals.shape
        full, earlier, later = self.solved(totals, own), *np.zeros((2, waves + 1, SOLVED))
        earlier[1:], later[:-1] = full.cumsum(axis=0), full[::-1].cumsum(axis=0)[::-1]
        rows = room.sum() if len(room) else len(units) - 1
        unsafe, counts = np.zeros(len(units) - 1, bool), np.zeros((waves, WIDTH))
        swept = Swept(aligned((rows, SOLVED)), np.full(rows, -1), unsafe, counts)
        sums = aligned((waves + 1, width))
        solve_without_each(
            *series[:3],
            read_only(units - units[0]),
            series.cell_weights,
            wave_at,
            first,
            np.empty(len(series.y), np.uint32),
            (self.lanes.ends[own], self.lanes.centres[own], self.lanes.spans[own]),
            totals,
            (self.order, self.paired, share),
            (full, earlier, later),
            (np.full(waves + 1, np.nan), sums, sums[-1]),
            np.where(room > 0, room.cumsum() - room, -1),
            swept,
        )
        return swept

    def room(self, groups: Groups, sums: Floats) -> Ints:
        """For each wave of a block: at least as many rows as units change it, unless pooled."""
        return _POOLED

    def replicates(self, groups: Groups, outside: Totals) -> GroupSums:
        """See `PlainSums`. A unit that is nearly all of some sum is not subtracted from it."""
        inside, starts, units = self.block_totals(groups), groups.replicates, groups.replicate_cells
        room = self.room(groups, inside.sums)
        rows, owners, unsafe, _ = self.sweep(groups, units, outside.sums + inside.sums, room)
        for unit in np.flatnonzero(unsafe).tolist():
            start, stop = starts[unit : unit + 2].tolist()
            around = groups._replace(stop=start), groups._replace(start=stop)
            others = outside.sums + sum(self.block_totals(some).sums for some in around)
            alone = groups._replace(start=start, stop=stop), units[unit : unit + 2]
            again = self.sweep(*alone, others, room.clip(max=1), share=0.0)
            if self.results is None:
                rows[unit] = again.rows[0]
            else:
                rows[owners == unit] = again.rows[again.owners == 0]
        assert groups.portion.timed is not None
        has_rows = np.diff(groups.portion.timed.offsets[units]) > 0
        if self.results is None:
            estimates = self.solve(rows, inside.targets)
            return GroupSums(
                np.array([groups.sample]),
                np.array([0, len(rows)]),
                estimates,
                has_rows,
                starts[:-1],
            )
        results, present = self.results[inside.targets], owners >= 0
        if self.dense:
            full = self.solved(
                self.in_lanes(outside.sums + inside.sums), self.waves.of(groups.sample)
            )
            every = full[:, None].repeat(len(has_rows), axis=1)
            every[np.arange(len(room)).repeat(room)[present], owners[present]] = rows[present]
            room, rows = (results >= 0) * len(has_rows), every[results >= 0].reshape(-1, SOLVED)
            owners = np.arange(len(rows)) % len(has_rows)
            present = has_rows[owners]
        bounds, estimates = np.append(0, room[room > 0].cumsum()), self.solve(rows, inside.targets)
        return GroupSums(results[room > 0], bounds, estimates, present, starts[owners])
